import gzip
import hashlib
import pickle
import struct

import numpy as np
import pytest
import torch
from torchvision import datasets

from verifi.core.config import DataConfig
from verifi.core.errors import ConfigError, DataError
from verifi.data import load_server_view, load_splits
from verifi.data.survey import guess_preset, survey


def write_idx(folder, digits, suffix=""):
    folder.mkdir(parents=True, exist_ok=True)
    for take, prefix in enumerate(("train", "t10k")):
        arrays = {"images-idx3": np.stack([each[take] for each in digits]), "labels-idx1": np.arange(10)}
        for name, array in arrays.items():
            header = struct.pack(f">{array.ndim + 1}I", 0x800 + array.ndim, *array.shape)
            content = header + array.astype(np.uint8).tobytes()
            (folder / f"{prefix}-{name}-ubyte{suffix}").write_bytes(
                gzip.compress(content) if suffix else content
            )


def test_the_demos_digits_are_stratified_and_standardised():
    corpus = load_splits(DataConfig(), 0)
    assert corpus.train.labels.bincount().tolist() == [400] * 10
    assert corpus.test.labels.bincount().tolist() == [100] * 10
    pixels = corpus.test.inputs(torch.arange(1000))
    assert (pixels.min(), pixels.max()) == pytest.approx(corpus.schema.value_range)
    assert (pixels.mean(), pixels.std()) == pytest.approx((0, 1), abs=0.02)


def test_limits_are_drawn_by_the_seed():
    data = DataConfig(limit=50, test_limit=20)
    first, again, other = (load_splits(data, seed) for seed in (1, 1, 2))
    assert (len(first.train), len(first.test)) == (50, 20)
    assert first.train.rows.equal(again.train.rows) and not first.train.rows.equal(other.train.rows)
    assert load_server_view(data, 1)[1].rows.equal(first.test.rows)


@pytest.mark.parametrize(("place", "suffix"), [(".", ""), (".", ".gz"), ("MNIST/raw", "")])
def test_idx_files_hold_the_digits_that_were_written(tmp_path, digits, place, suffix):
    write_idx(tmp_path / place, digits, suffix)
    corpus = load_splits(DataConfig(source=guess_preset(str(tmp_path)), path=str(tmp_path)), 0)
    assert corpus.train.labels.tolist() == list(range(10))
    assert corpus.train.inputs(torch.arange(10)).equal(
        load_splits(DataConfig(), 0).train.inputs(torch.arange(10) * 400)
    )


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"<html>Not found</html>", "not an IDX file"),
        (struct.pack(">4I", 0x803, 10, 28, 28) + bytes(99), "promises"),
        (struct.pack(">4I", 0x803, 2**31, 28, 28), "limit"),
        (gzip.compress(bytes(99), mtime=0)[:12], "damaged"),
        (struct.pack(">4I", 0x803, 1, 28, 28) + bytes(784), "10 labels for 1 images"),
    ],
)
def test_a_damaged_idx_file_is_refused(tmp_path, digits, content, message):
    write_idx(tmp_path, digits)
    (tmp_path / "train-images-idx3-ubyte").write_bytes(content)
    with pytest.raises(DataError, match=message):
        load_splits(DataConfig(source="mnist", path=str(tmp_path)), 0)


def test_a_benchmark_is_downloaded_once_and_a_failure_leaves_nothing(tmp_path, digits, monkeypatch):
    mirror = tmp_path / "mirror"
    write_idx(mirror, digits, ".gz")
    resources = [(path.name, hashlib.md5(path.read_bytes()).hexdigest()) for path in mirror.iterdir()]

    def from_mirror(url, download_root, filename, md5):
        datasets.utils.extract_archive(mirror / filename, download_root)

    monkeypatch.setattr(datasets.MNIST, "resources", resources)
    monkeypatch.setattr(datasets.mnist, "download_and_extract_archive", from_mirror)
    data = DataConfig(source="mnist")
    mirror.rename(tmp_path / "away")
    with pytest.raises(DataError, match=r"Cannot download mnist.*data\.path"):
        load_splits(data, 0)
    (tmp_path / "away").rename(mirror)
    assert len(load_splits(data, 0).train) == 10
    mirror.rename(tmp_path / "away")
    assert len(load_splits(data, 0).test) == 10


def test_cifar_reads_the_same_from_both_published_versions(tmp_path, monkeypatch):
    binary, python = tmp_path / "a/cifar-10-batches-bin", tmp_path / "b/cifar-10-batches-py"
    binary.mkdir(parents=True)
    python.mkdir(parents=True)
    generator = np.random.default_rng(0)

    def pickled(name, value):
        (python / name).write_bytes(pickle.dumps(value))
        return [name, hashlib.md5((python / name).read_bytes()).hexdigest()]

    sums = []
    for label, name in enumerate([*(f"data_batch_{number}" for number in range(1, 6)), "test_batch"]):
        pixels = generator.integers(256, size=(2, 3072), dtype=np.uint8)
        np.insert(pixels, 0, label, axis=1).tofile(binary / f"{name}.bin")
        sums.append(pickled(name, {"data": pixels, "labels": [label] * 2}))
    _, meta_sum = pickled("batches.meta", {"label_names": list("abcdefghij")})
    from_python = DataConfig(source="cifar10", path=str(python))
    with pytest.raises(DataError, match="damaged"):
        survey(from_python)

    monkeypatch.setattr(datasets.CIFAR10, "train_list", sums[:5])
    monkeypatch.setattr(datasets.CIFAR10, "test_list", sums[5:])
    monkeypatch.setitem(datasets.CIFAR10.meta, "md5", meta_sum)
    found = survey(DataConfig(source=guess_preset(str(binary.parent)), path=str(binary.parent)))
    assert found == survey(from_python)
    assert (found.samples, found.test_samples, found.classes["dog"]) == (12, 2, 2)
    assert survey(from_python.model_copy(update={"image_size": 16})).shape == (3, 16, 16)


@pytest.mark.parametrize("source", ["isic", "covid", "imagenet-mini", "vggface-mini", "spoken-digits"])
def test_data_that_cannot_be_downloaded_says_where_to_get_it(source):
    with pytest.raises(DataError, match=r"https://.*data\.path"):
        load_splits(DataConfig(source=source), 0)


def test_the_custom_source_reads_nothing():
    assert load_server_view(DataConfig(source="custom"), 0) == (None, None)
    with pytest.raises(ConfigError, match="Python API"):
        load_splits(DataConfig(source="custom"), 0)
