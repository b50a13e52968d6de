"""A reply's file is used again only once nothing can read the reply, and is not kept for long."""

import tempfile

import numpy as np
import pytest

from support import until
from verifi.transport.channel import run_on_loop
from verifi.transport.spill import Spill


@pytest.fixture
def files(monkeypatch):
    made, make = [], tempfile.TemporaryFile
    monkeypatch.setattr(tempfile, "TemporaryFile", lambda **options: made.append(make(**options)) or made[-1])
    return made


def spilled(spill, *chunks):
    async def arriving():
        for chunk in chunks:
            if not chunk:
                raise EOFError
            yield chunk

    async def take():
        # Not as the result, which the future would keep alive.
        taken.append(await spill.take(arriving(), sum(map(len, chunks))))

    taken = []
    run_on_loop(take())
    return taken.pop()


def test_a_file_is_overwritten_only_after_its_last_view_has_gone(tmp_path, files):
    spill = Spill(tmp_path)
    spill.spare_seconds = 3600
    part = np.frombuffer(spilled(spill, b"first ", b"update"), np.uint8)[6:]
    second = spilled(spill, b"second update")
    assert part.tobytes() == b"update" and len(files) == 2
    del part
    assert spilled(spill, b"short") == b"short" and second == b"second update" and len(files) == 2

    async def close():
        spill.close()

    run_on_loop(close())
    del second
    until(lambda: all(file.closed for file in files))


def test_a_spare_file_is_closed_when_no_reply_comes(tmp_path, files):
    spill = Spill(tmp_path)
    spill.spare_seconds = 0.01
    spilled(spill, b"a leaver's last update")
    until(lambda: files[0].closed)


def test_a_reply_that_breaks_off_leaves_no_file(tmp_path, files):
    with pytest.raises(EOFError):
        spilled(Spill(tmp_path), b"half", b"")
    assert files[0].closed
