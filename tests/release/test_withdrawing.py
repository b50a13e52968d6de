"""A member that joined under commit 9d29e312, which kept no record of its updates or its files."""

import hashlib

from own_images import bytes_of, files_holding

import verifi
from stored_folders import new_address, status_of
from support import until, warnings_in


def move_cache(cache, data):
    """That release named a cache file after the folder of the images, which is elsewhere now."""
    purpose = f"({f'{data.resolve()} train None'!a}, ImageDecoder(size=8, grey=True))"
    [file] = cache.glob("decoded/*.bin")
    file.rename(file.with_stem(hashlib.sha256(purpose.encode()).hexdigest()[:24] + file.suffixes[0]))


def test_it_withdraws(copy_of, said, in_background, blank_reports, tmp_path, monkeypatch, caplog):
    folder, data, cache = copy_of("mixed/images"), copy_of("mixed/old-data"), copy_of("mixed/cache")
    move_cache(cache, data)
    monkeypatch.setenv("VERIFI_CACHE", str(cache))
    in_background(verifi.serve, "images", folder / "server", listen="127.0.0.1:0")
    address = new_address(folder / "server", said["mixed/images/server"]["address"])
    in_background(verifi.join, folder / "new", server=address, data=copy_of("mixed/new-data"))
    # Only to learn where the server and the images are now.
    old = in_background(verifi.join, folder / "old", server=address, data=data)
    until(lambda: sorted(status_of(folder / "server")["connected"]) == ["new", "old"])
    old.stop()
    first, second, *_ = sorted(data.glob("3/*"))
    traces = bytes_of(first)
    assert files_holding(traces, cache)
    first.unlink()

    verdict = verifi.withdraw(folder / "old", records=1)
    assert (verdict.verdict, verdict.method) == ("erased", "rt"), verdict
    assert (verdict.withdrawal.records, verdict.withdrawal.counted) == (1, False)
    assert any("rests on you" in text for text in warnings_in(caplog))
    assert (status_of(folder / "old")["updates"], files_holding(traces, tmp_path)) == (12, [])

    second.unlink()
    verdict = verifi.withdraw(folder / "old")
    assert (verdict.verdict, verdict.method, verdict.withdrawal.counted) == ("erased", "unwind", True)
