import os
import struct
import unicodedata
import zlib

import numpy as np
import pytest
import torch
from PIL import Image

from verifi.core.config import DataConfig
from verifi.core.errors import DataError
from verifi.data import load_server_view, load_splits, read_splits
from verifi.data.images import ImageDecoder
from verifi.data.merging import merge_schemas
from verifi.data.survey import survey


def save(path, image, **options):
    path.parent.mkdir(parents=True, exist_ok=True)
    (Image.fromarray(image) if isinstance(image, np.ndarray) else image).save(path, **options)
    return path


def folders(root, digits, *names):
    for digit, name in enumerate(names):
        for index in range(3):
            save(root / name / f"{index}.png", digits[digit][index])
    return DataConfig(source="images", path=str(root), image_size=28)


def seen(path):
    with path.open("rb") as file:
        return ImageDecoder(28, grey=False).decode(file).astype(int)


def test_labels_follow_the_federation_whatever_is_missing_or_respelled(tmp_path, digits):
    schema = read_splits(folders(tmp_path / "a", digits, "café", "dog", "zebra"), 0).schema
    respelled = folders(tmp_path / "b", digits, unicodedata.normalize("NFD", "CAFÉ"), "Zebra")
    corpus = load_splits(respelled, 0, schema)
    assert corpus.schema == schema
    assert corpus.train.labels.tolist() == [0, 0, 0, 2, 2, 2]


def test_one_classs_own_folder_does_not_turn_its_subfolder_into_a_class(tmp_path, digits):
    for index, name in enumerate(("1.png", "2.png", "holiday/3.png")):
        save(tmp_path / name, digits[0][index])
    with pytest.raises(DataError, match="2 files in no class's folder, and only 1 in one"):
        read_splits(DataConfig(source="images", path=str(tmp_path)), 0)


def test_an_unknown_class_is_named(tmp_path, digits):
    schema = read_splits(folders(tmp_path / "a", digits, "cat", "dog"), 0).schema
    with pytest.raises(DataError, match="'ferret' is not among"):
        load_splits(folders(tmp_path / "b", digits, "cat", "ferret"), 0, schema)


def test_a_server_without_data_adopts_the_union_in_any_order(tmp_path, digits):
    settings = DataConfig(source="images")
    schemas = [
        read_splits(folders(tmp_path / "a", digits, "10", "Cat"), 0).schema,
        read_splits(folders(tmp_path / "b", digits, "2", "cat"), 0).schema,
    ]
    assert load_server_view(settings, 0) == (None, None)
    assert merge_schemas(schemas, settings) == merge_schemas(schemas[::-1], settings)
    assert merge_schemas(schemas, settings).classes == ("2", "10", "cat")
    assert merge_schemas(schemas, DataConfig(classes=("cat", 10, 2, 7))).classes == ("cat", "10", "2", "7")
    with pytest.raises(DataError, match="'10'"):
        merge_schemas(schemas, DataConfig(classes=("cat", "2")))


def test_litter_and_empty_classes_are_ignored(tmp_path, digits):
    data = folders(tmp_path, digits, "cat", "dog")
    clean = survey(data)
    for litter in (".DS_Store", "cat/._a.jpg", "cat/Thumbs.db", "__MACOSX/cat/a.jpg"):
        (tmp_path / litter).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / litter).write_bytes(b"\0\5\26\7")
    save(tmp_path / ".ipynb_checkpoints/a.png", digits[0][0])
    save(tmp_path / "dog/.ipynb_checkpoints/a.png", digits[0][0])
    (tmp_path / "empty").mkdir()
    (tmp_path / "cat/loop").symlink_to(tmp_path / "cat")
    assert survey(data) == clean
    assert (clean.classes, clean.skipped) == ({"cat": 3, "dog": 3}, ())


def test_every_colour_mode_reads_as_a_viewer_shows_it(tmp_path, digits):
    grey = digits[7][0]
    picture = Image.fromarray(grey)
    upright = Image.Exif()
    upright[0x0112] = 6
    ink = np.dstack([np.zeros((28, 28, 3), np.uint8), 255 - grey])
    exact = [
        save(tmp_path / "grey.png", picture),
        save(tmp_path / "colour.bmp", picture.convert("RGB")),
        save(tmp_path / "palette.gif", picture.convert("P")),
        save(tmp_path / "alpha.png", ink),
        save(tmp_path / "cmyk.tif", picture.convert("CMYK")),
        save(tmp_path / "turned.png", picture.rotate(90), exif=upright),
        save(tmp_path / "16-bit.png", grey.astype(np.uint16) * 257),
        save(tmp_path / "16-bit.tif", grey.astype(np.uint16) * 257),
        save(tmp_path / "12-bit.tif", np.rint(grey * (4095 / 255)).astype(np.uint16)),
        save(tmp_path / "float.tif", (grey / 255).astype(np.float32)),
    ]
    for path in exact:
        assert (seen(path) == grey).all(), path.name
    lossy = [
        save(tmp_path / "turned.jpg", picture.rotate(90), exif=upright, quality=95),
        save(tmp_path / "cmyk.jpg", picture.convert("CMYK"), quality=95),
        save(tmp_path / "wide.png", picture.resize((280, 112), Image.Resampling.BICUBIC)),
    ]
    for path in lossy:
        assert np.abs(seen(path) - grey).mean() < 6, path.name


def test_the_digest_follows_pixels_and_labels_but_not_names_or_formats(tmp_path, digits):
    clean = survey(folders(tmp_path / "a", digits, "cat", "dog"))
    for digit, name in enumerate(("Cat", "dog/more")):
        for index in range(3):
            save(tmp_path / "b" / name / f"{9 - index}.TIFF", digits[digit][index])
    assert survey(DataConfig(source="images", path=str(tmp_path / "b"), image_size=28)).sha256 == clean.sha256
    assert survey(folders(tmp_path / "c", digits, "dog", "cat")).sha256 != clean.sha256


def png_claiming(width, height):
    header = b"IHDR" + struct.pack(">IIBBBBB", width, height, 8, 0, 0, 0, 0)
    return b"\x89PNG\r\n\x1a\n\0\0\0\r" + header + struct.pack(">I", zlib.crc32(header)) + b"\0\0\0\0IDAT"


def test_bad_files_are_named_with_the_reason(tmp_path, digits, caplog):
    data = folders(tmp_path, digits, "cat", "dog")
    whole = save(tmp_path / "cat/whole.JPG", digits[0][5], quality=95).read_bytes()
    bad = {
        "cut.jpg": (whole[:-150], "truncated"),
        "empty.png": (b"", "empty"),
        "page.jpg": (b"<html>", "not an image"),
        "vast.png": (png_claiming(100_000, 100_000), "limit"),
        "large.png": (png_claiming(12_000, 12_000), "12,000 x 12,000"),
        "notes.pdf": (b"%PDF", "type"),
        "sparse.tif": (b"II", "limit"),
    }
    for name, (content, _) in bad.items():
        (tmp_path / "cat" / name).write_bytes(content)
    os.truncate(tmp_path / "cat/sparse.tif", 2**30 + 1)
    found = survey(data)
    assert found.classes == {"cat": 4, "dog": 3}
    reasons = {each.path.rpartition("/")[2]: each.why for each in found.skipped}
    assert reasons.keys() == bad.keys()
    for name, (_, word) in bad.items():
        assert word in reasons[name], name
    assert len(load_splits(data, 0).train) == 7
    assert "cut.jpg" in caplog.text


def test_train_and_test_folders_are_splits_but_a_train_may_be_a_class(tmp_path, digits):
    folders(tmp_path / "split/Train", digits, "cat", "dog")
    folders(tmp_path / "split/test", digits, "dog")
    corpus = load_splits(DataConfig(source="images", path=str(tmp_path / "split")), 0)
    assert (len(corpus.train), corpus.test.labels.tolist()) == (6, [1, 1, 1])
    vehicles = folders(tmp_path / "vehicles", digits, "bus", "train")
    assert load_server_view(vehicles, 0) == (read_splits(vehicles, 0).schema, None)
    assert read_splits(vehicles, 0).schema.classes == ("bus", "train")


def test_a_test_set_alone_serves_a_server_but_no_client(tmp_path, digits):
    folders(tmp_path / "test", digits, "cat", "dog")
    data = DataConfig(source="images", path=str(tmp_path))
    assert len(load_server_view(data, 0)[1]) == 6
    with pytest.raises(DataError, match="nothing to train on"):
        load_splits(data, 0)


def test_the_cache_is_reused_until_a_file_changes(tmp_path, digits, private_cache, caplog):
    data = folders(tmp_path, digits, "cat", "dog")
    first = survey(data)
    with caplog.at_level("INFO"):
        assert survey(data) == first
        assert "Reading images" not in caplog.text
        save(tmp_path / "cat/0.png", digits[9][0])
        assert survey(data).sha256 != first.sha256
        assert "Reading images 6/6" in caplog.text
    (cached,) = private_cache.glob("decoded/*.bin")
    assert cached.parent.stat().st_mode & 0o077 == 0
    cached.write_bytes(cached.read_bytes()[:5000])
    assert survey(data).samples == 6


def test_data_is_read_without_a_usable_cache(tmp_path, digits, monkeypatch):
    data = folders(tmp_path / "data", digits, "cat", "dog")
    expected = load_splits(data, 0).train.inputs(torch.arange(6))
    (tmp_path / "file").touch()
    monkeypatch.setenv("VERIFI_CACHE", str(tmp_path / "file"))
    assert load_splits(data, 0).train.inputs(torch.arange(6)).equal(expected)


def test_a_limit_keeps_the_class_list(tmp_path, digits):
    data = folders(tmp_path, digits, "a", "b", "c").model_copy(update={"limit": 1})
    corpus = load_splits(data, 0)
    assert (len(corpus.train), corpus.schema.classes) == (1, ("a", "b", "c"))
