"""Folders of images and audio, as people publish them."""

import io
import json
import random
import re
import zlib
from functools import cache

import numpy as np
import pandas as pd
import pytest
import soundfile
from PIL import Image

from support import IS_THOROUGH, ROOT
from surveys import offered, reasons, surveyed
from verifi.core.config import DataConfig
from verifi.core.errors import DataError
from verifi.data import read_splits


@cache
def png(seed, levels=256):
    file = io.BytesIO()
    Image.fromarray(np.random.default_rng(seed).integers(0, levels, (12, 12), np.uint8)).save(file, "PNG")
    return file.getvalue()


def write(root, files):
    """A name that ends in a slash stands for three images in that folder."""
    for name, content in (files if isinstance(files, dict) else dict.fromkeys(files.split())).items():
        for each in [f"{name}{number}.png" for number in range(3)] if name.endswith("/") else [name]:
            (root / each).parent.mkdir(parents=True, exist_ok=True)
            made = png(zlib.crc32(each.encode())) if content is None else content
            (root / each).write_bytes(made.encode() if isinstance(made, str) else made)
    return root


def images(names):
    return dict.fromkeys(names.split())


PETS = {"cat": 3, "dog": 3}
BOTH = {"cat": 6, "dog": 6}
LABELS = "file,label\n0.png,cat\n1.png,dog\n2.png,dog\n"
LABELLED = {"cat": 1, "dog": 2}

# The files, and then the classes, the size of the test set and what is skipped.
READ = {
    "split names": ("training_set/cat/ training_set/dog/ test_set/cat/ test_set/dog/", BOTH, 6, ""),
    "doubled splits": ("train/train/cat/ train/train/dog/ test/test/cat/ test/test/dog/", BOTH, 6, ""),
    "prefixed splits": (
        "seg_train/cat/ seg_train/dog/ seg_test/cat/ seg_test/dog/ seg_pred/",
        BOTH,
        6,
        "seg_pred",
    ),
    "enclosed": ("download/PetImages/cat/ download/PetImages/dog/ cover.png", PETS, 0, "cover.png"),
    "validation unused": ("train/cat/ train/dog/ val/cat/ test/cat/ test/dog/", BOTH, 6, "val"),
    "validation in place": ("train/cat/ train/dog/ valid/cat/ valid/dog/ test/", BOTH, 6, "test"),
    "test set of one made-up class": ("train/cat/ train/dog/ test/unknown/", PETS, 0, "test"),
    "test set beside the classes": ("cat/ dog/ test/", PETS, 0, "test"),
    "splits in the classes": ("cat/train/ cat/test/ dog/train/ dog/test/", BOTH, 6, ""),
    "subfolders of classes": ("cat/p1/ cat/p2/ dog/p3/ dog/p4/", BOTH, 0, ""),
    "a copy of the set": ("cat/ dog/ pets/cat/ pets/dog/", PETS, 0, "pets"),
    "classes of plain words": ("photos/ scans/", {"photos": 3, "scans": 3}, 0, ""),
    "a list of the classes": (
        images("n01/ n02/") | {"labels.txt": "n01\nn02\n"},
        {"n01": 3, "n02": 3},
        0,
        "labels.txt",
    ),
    "a table for the test set alone": (
        images("train/cat/ train/dog/ val/images/")
        | {"val/notes.txt": "0.png\tcat\t7\n1.png\tdog\t9\n2.png\tdog\t8\n"},
        *({"cat": 4, "dog": 5}, 3, ""),
    ),
    "made-up labels": (
        images("x/ x/3.png x/4.png")
        | {"train.csv": LABELS, "sample.csv": "file,label\n3.png,cat\n4.png,cat\n"},
        *(LABELLED, 0, "3.png 4.png sample.csv"),
    ),
    "a row in no split": (
        images("x/") | {"t.csv": ",kind,use\n0.png,cat,Training\n1.png,cat,PublicTest\n2.png,dog,\n"},
        *({"cat": 2}, 1, "2.png t.csv"),
    ),
    "one class": ("cat/images/", {"cat": 3}, 0, ""),
    "a tube is no split": (
        "bullet_train/ test_tube/ a/ b/ c/",
        dict.fromkeys(["a", "b", "bullet_train", "c", "test_tube"], 3),
        0,
        "",
    ),
    "valid is no split": ("valid/ invalid/", {"invalid": 3, "valid": 3}, 0, ""),
    "masks that are a class": ("mask/ no_mask/", {"mask": 3, "no_mask": 3}, 0, ""),
    "labels beside the files": (images("./") | {"labels.csv": LABELS}, LABELLED, 0, ""),
    "a word for a template": (images("x/") | {"pet_prediction_labels.csv": LABELS}, LABELLED, 0, ""),
    "competition": (
        images("train_images/ test_images/")
        | {
            "train.csv": LABELS,
            "test.csv": "file\n0.png\n",
            "sample_submission.csv": "file,label\n0.png,cat\n",
        },
        *(LABELLED, 0, "sample_submission.csv test.csv test_images"),
    ),
    "a training file is gone": (
        images("train/1.png train/2.png test/") | {"train.csv": LABELS},
        {"dog": 2},
        0,
        "test train.csv:2",
    ),
    "no header, and spaces": (
        images("a/") | {"list.txt": "a\\0.png cat\na\\1.png dog\n"},
        {"cat": 1, "dog": 1},
        0,
        "2.png",
    ),
    "zeros dropped": (
        images("x/007.png x/008.png") | {"y.csv": "id,kind\n7,cat\n8,NA\n"},
        {"cat": 1},
        0,
        "008.png y.csv:3",
    ),
    "a column for each class": (
        images("x/") | {"t.csv": "image,cat,dog\n0,1.0,0.0\n1,0,1\n2,0,1\n"},
        LABELLED,
        0,
        "",
    ),
    "a column of splits": (
        images("x/") | {"t.csv": "file,use,kind\n0,train,cat\n1,train,dog\n2,test,dog\n"},
        LABELLED,
        1,
        "",
    ),
    "a table that repeats the folders": (
        images("cat/a.png dog/b.png") | {"labels.csv": "file,label\na.png,cat\nb.png,dog\n"},
        {"cat": 1, "dog": 1},
        0,
        "labels.csv",
    ),
    "boxes as an extra": (
        images("cat/ dog/") | {f"{c}/{n}.txt": "0 .1 .1 .2 .2" for c in PETS for n in range(3)},
        PETS,
        0,
        "0.txt 1.txt 2.txt",
    ),
}


@pytest.mark.parametrize("layout", READ)
def test_a_layout_is_read(tmp_path, layout):
    files, classes, tests, skipped = READ[layout]
    found = surveyed(write(tmp_path, files))
    assert (found.classes, found.test_samples, sorted(reasons(found))) == (classes, tests, skipped.split())


PARTS = images("part1/a.png part1/b.png part2/c.png part2/d.png")

# The files, and the classes that each of the offered settings gives.
TWO_READINGS = {
    "sites or classes": ("north/cat/ north/dog/ south/cat/ south/dog/", ["north south", "cat dog"]),
    "a data set beside a stray folder": ("pets/cat/ pets/dog/ docs/logo.png", ["docs pets", "cat dog"]),
    "two training sets": (
        "train_1/cat/ train_1/dog/ train_2/cat/ test/dog/",
        ["test train_1 train_2", "cat dog"],
    ),
    "a vehicle or a split": ("bus/a/ train/b/ train/c/", ["bus train", "a b c"]),
    "parts or classes": (
        PARTS | {"meta.csv": "id,kind\na,cat\nb,dog\nc,cat\nd,dog\n"},
        ["cat dog", "part1 part2"],
    ),
    "a folder for each patient": (
        images("ann/ bob/ eve/") | {"t.csv": "patient,diagnosis\nann,ill\nbob,ill\neve,well\n"},
        ["ill well", "ann bob eve"],
    ),
    "patients numbered as their slices are": (
        images("train/00/flair/ train/01/flair/ train/02/flair/")
        | {"labels.csv": "id,y\n0,cat\n1.0,dog\n2,dog\n"},
        ["cat dog", "00 01 02"],
    ),
    "which column": (images("x/") | {"t.csv": "file,sex,kind\n0,f,cat\n1,m,dog\n2,f,dog\n"}, ["cat dog"]),
    "which table": (images("x/") | {"a.csv": LABELS, "b.csv": LABELS.replace("dog", "fox")}, ["cat dog"]),
    "which files": (images("x/") | {"t.csv": "a,b,label\n0,2,cat\n1,1,dog\n2,0,dog\n"}, ["cat dog"]),
}


@pytest.mark.parametrize("layout", TWO_READINGS)
def test_two_readings_are_refused_with_the_setting_for_each(tmp_path, layout):
    files, readings = TWO_READINGS[layout]
    with pytest.raises(DataError) as refusal:
        surveyed(write(tmp_path, files))
    assert [" ".join(surveyed(tmp_path, each).classes) for each in offered(refusal.value)] == readings


def test_the_federations_classes_choose_between_two_readings(tmp_path):
    write(tmp_path, TWO_READINGS["sites or classes"][0])
    assert surveyed(tmp_path, "data.classes=north,south").classes == {"north": 6, "south": 6}
    assert surveyed(tmp_path, "data.classes=cat,dog").classes == BOTH


def beside(folder, suffix, content):
    return {f"{folder}/{number}{suffix}": content for number in range(3)}


COCO = json.dumps({"images": [], "annotations": [{"bbox": [1, 2, 3, 4]}]})
BOX, MASK = "0 0.5 0.5 0.1 0.2\n", png(0, levels=2)
REFUSED = {
    "a word for labels in another name": (
        images("x/") | {"t.csv": "file,age_at_diagnosis,grade\n0,61,a\n1,70,b\n2,55,b\n"},
        "several columns",
    ),
    "no labels": ("train/ test/", "have no labels"),
    "no labels, doubled": ("train/train/ test/test/", "have no labels"),
    "no labels, one folder": ("images/", "have no labels"),
    "other classes in the test set": (
        "train/cat/ train/dog/ test/cats/ test/dogs/",
        "none of the training set's",
    ),
    "a name that two files have": (
        images("x/ x/0.jpg") | {"t.csv": "id,y\n0,a\n1,b\n2,b\n"},
        "could be 'x/0.jpg' or",
    ),
    "a damaged table": (PARTS | {"labels.csv": "file,label\na.png,cat,9\nb.png,dog\nc.png,dog\n"}, "Line 2"),
    "several labels": (images("x/") | {"labels.csv": LABELS + "0.png,dog\n"}, "needs one class"),
    "YOLO": (
        images("images/train/ images/val/") | beside("labels/train", ".txt", BOX),
        "object detection.*YOLO",
    ),
    "YOLO by split": (
        images("train/images/ valid/images/") | beside("train/labels", ".txt", BOX),
        "object detection",
    ),
    "VOC": (
        images("JPEGImages/") | beside("Annotations", ".xml", "<a><bndbox/></a>"),
        "object detection.*VOC",
    ),
    "COCO": (images("train2017/ val2017/") | {"annotations/instances.json": COCO}, "object detection.*COCO"),
    "boxes in a table": (
        images("x/") | {"t.csv": "file,class,xmin,ymin,xmax,ymax\n0.png,cat,1,1,2,2\n1.png,dog,3,3,5,6\n"},
        "object detection",
    ),
    "masks": ("images/ masks/", "segmentation"),
    "masks by split": ("train/img/ train/labels/ test/img/ test/labels/", "segmentation"),
    "masks known by their colours": (images("xrays/") | beside("gt", ".png", MASK), "segmentation"),
    "masks beside their images": (images("a/ b/") | beside("a", "_mask.png", MASK), "segmentation"),
    "HEIC": (
        {"cat/0.HEIC": "x", "dog/0.HEIC": "x", "notes.txt": "x"} | beside("c", ".heic", "x"),
        r"HEIC \(5\).*JPEG, PNG",
    ),
    "AVIF": (beside("cat", ".avif", "x"), "AVIF.*JPEG, PNG"),
    "packed": ({"pictures.zip": "x"}, "zip archive.*Unpack"),
}


@pytest.mark.parametrize("layout", REFUSED)
def test_what_cannot_be_read_is_refused_by_name(tmp_path, layout):
    files, cause = REFUSED[layout]
    with pytest.raises(DataError, match=cause):
        surveyed(write(tmp_path, files))


def test_what_is_probably_a_mistake_is_warned_of(tmp_path):
    def warnings(name, files):
        return " ".join(surveyed(write(tmp_path / name, files)).warnings)

    assert warnings("clean", "train/cat/ train/dog/ test/cat/") == ""
    assert "Every sample has the class 'holiday'" in warnings("one", "holiday/")
    assert "Only the test set has the class 'fox'" in warnings("fox", "train/cat/ test/cat/ test/fox/")
    assert "nearly one name: 'cat', 'cats'" in warnings("cats", "cat/ cats/ dog/")
    assert "class_depth=2" in warnings("groups", "colon/benign/ colon/cancer/ lung/normal/ lung/tumour/")
    divided = images("cat/a.png dog/b.png") | {"t.csv": "file,label,use\na.png,cat,train\nb.png,dog,test\n"}
    assert "sets files aside for testing" in warnings("divided", divided)
    described = images("cat/a.png dog/b.png") | {"about.csv": "file,camera\na.png,x\nb.png,x\n"}
    assert "their folders give the classes" in warnings("table", described)


def test_masks_are_skipped_once_the_class_folders_are_chosen(tmp_path):
    found = surveyed(write(tmp_path, "ill/images/ ill/masks/ well/images/ well/masks/"), "data.class_depth=1")
    assert (found.classes, list(reasons(found))) == ({"ill": 3, "well": 3}, ["masks"])


def test_a_table_labels_audio_too(tmp_path):
    for name, pitch in (("a", 3), ("b", 9)):
        for path in (
            tmp_path / "folders" / f"note {pitch}" / f"{name}.wav",
            tmp_path / "table/audio" / f"{name}.wav",
        ):
            path.parent.mkdir(parents=True, exist_ok=True)
            soundfile.write(path, np.sin(np.arange(4000) / pitch), 8000)
    (tmp_path / "table/meta.tsv").write_text("clip\tlength\tcategory\na\t1\tnote 3\nb\t1\tnote 9\n")
    found = surveyed(tmp_path / "table")
    assert (found.kind, found.label, found.sha256) == (
        "audio",
        "category",
        surveyed(tmp_path / "folders").sha256,
    )


def test_a_split_may_be_a_link(tmp_path):
    write(tmp_path, "store/cat/ store/dog/ test/cat/")
    (tmp_path / "train").symlink_to("store")
    (tmp_path / "store/cat/up").symlink_to(tmp_path)
    splits = read_splits(DataConfig(source="images", path=str(tmp_path)), 0)
    assert (len(splits.train), len(splits.test)) == (6, 3)


def documented_trees():
    """Each is drawn in a column of 25 characters."""
    for block in re.findall(r"```text\n(.*?)```", (ROOT / "docs" / "data.md").read_text(), re.DOTALL):
        for start in range(0, len(block.partition("\n")[0]), 25):
            way, files = [], []
            for line in filter(str.strip, (line[start : start + 25] for line in block.splitlines())):
                way[(len(line) - len(line.lstrip())) // 2 :] = [line.strip()]
                files += [] if way[-1].endswith("/") else ["".join(way[1:])]
            yield pytest.param(files, way[0] in ("yolo/", "coco/", "masks/"), id=way[0])


@pytest.mark.parametrize(("files", "is_refused"), list(documented_trees()))
def test_each_tree_in_the_manual_is_read_as_it_says(tmp_path, files, is_refused):
    table = "id,label\n1,cat\n2,dog\n"
    contents = {
        "X_train.csv": "a,b\n1,2\n3,4\n",
        "y_train.csv": "cat\ndog\n",
        "txt": BOX,
        "json": COCO,
        "csv": table,
    }
    write(tmp_path, {name: contents.get(name) or contents.get(name.rpartition(".")[2]) for name in files})
    if is_refused:
        with pytest.raises(DataError, match="is laid out for"):
            surveyed(tmp_path)
    else:
        assert list(surveyed(tmp_path).classes) == ["cat", "dog"]


SPLIT_NAMES = [
    *(
        ("train", "test"),
        ("training_set", "test_set"),
        ("train_images", "val_images"),
        ("seg_train", "seg_test"),
    ),
    *(("Training", "Testing"), ("trainset", "validation"), ("train2017", "val2017"), ("Train Data", "Valid")),
    *(("petsTrain", "petsTest"), ("train", "dev"), ("training-data", "eval")),
]
CLASS_NAMES = [
    ("cat", "dog", "fox"),
    ("0", "1", "2"),
    ("No DR", "mild", "sévère"),
    ("class_1", "class_2", "class_3"),
]
STRAYS = {"README.md": "Pets", "LICENSE": "x", "notes.txt": "See the paper.", "stats.csv": "a,b\nx,2\ny,4\n"}
STRAYS |= {
    "info.json": "{}",
    ".DS_Store": "x",
    "Thumbs.db": "x",
    "load.py": "pass",
    "sample_submission.csv": LABELS,
}


def generated_layout(chance, root):
    """Writes six training samples and three more. Returns the classes, and whether those three have any."""
    classes, case = chance.choice(CLASS_NAMES), chance.choice([str, str, str.upper, str.lower])
    has_splits, in_table = chance.random() < 0.7, chance.random() < 0.5
    names = (
        [case(name) for name in chance.choice(SPLIT_NAMES)] if has_splits else [chance.choice(["", "images"])]
    )
    has_test = has_splits and chance.random() < 0.6
    top = "".join(
        f"{name}/" for name in chance.sample(["archive", "Pet Images", "data", "v2"], chance.randrange(3))
    )
    top *= chance.choice([1, 1, 2])
    inner = chance.choice(["", "", "{}/", "images/"])
    stem, restarts = chance.choice(["{}", "{:03}", "img_{}", "a.b {}"]), chance.random() < 0.5
    spelling = chance.choice(["{stem}.png", "{stem}", "{folder}{stem}.png", "./{folder}{stem}"])
    files, tables = {}, {}
    for split, name in enumerate(names):
        folder = f"{name}/{inner.format(name)}" if name else ""
        is_labelled, rows = not split or has_test, []
        for sample in range(6, 9) if split else range(6):
            label, own = classes[sample % 3], stem.format(sample % 6 if restarts else sample)
            below = f"{label}/" if is_labelled and not in_table else ""
            files[f"{top}{folder}{below}{own}.png"] = png(sample)
            rows.append((spelling.format(stem=own, folder=folder), label if is_labelled else None))
        if in_table:
            place = chance.choice([f"{name}_labels", name, f"{name}/labels"]) if has_splits else "labels"
            tables[f"{top}{place}"] = chance.sample(rows, len(rows))
    for name in chance.sample(sorted(STRAYS), chance.randrange(4)):
        anywhere = chance.choice(sorted(files)).rpartition("/")[0]
        files[f"{chance.choice(['', top, anywhere])}/{name}".lstrip("/")] = STRAYS[name]
    if has_splits and chance.random() < 0.2:
        files[f"{top}cover.png"] = png(99)
    write(root, files)
    columns, suffix = (
        chance.choice([("file", "label"), ("id", "kind"), ("Image", "dx")]),
        chance.choice(list(SAVERS)),
    )
    for name, rows in tables.items():
        table = pd.DataFrame(rows, columns=columns).dropna(axis=1)
        SAVERS[suffix](table[table.columns[:: chance.choice([1, -1])]], root / f"{name}{suffix}")
    return classes, has_test


SAVERS = {
    ".csv": lambda table, path: table.to_csv(path, index=False),
    ".tsv": lambda table, path: table.to_csv(path, sep="\t"),
    ".xlsx": lambda table, path: table.to_excel(path, index=False),
    ".parquet": lambda table, path: table.to_parquet(path),
}


def test_a_generated_layout_reads_as_the_same_samples_or_is_refused(tmp_path):
    @cache
    def plainly(classes, has_test):
        files = {f"{classes[sample % 3]}/{sample}.png": png(sample) for sample in range(9 if has_test else 6)}
        return surveyed(write(tmp_path / f"{classes[0]}-{has_test}", files)).sha256

    seeds, refusals = range(5000 if IS_THOROUGH else 200), {}
    for seed in seeds:
        classes, has_test = generated_layout(random.Random(seed), tmp_path / str(seed))
        try:
            found = surveyed(tmp_path / str(seed))
        except DataError as error:
            refusals[seed] = str(error)
        else:
            assert (found.sha256, found.test_samples) == (plainly(classes, has_test), 3 * has_test), seed
    assert len(refusals) <= len(seeds) / 50, refusals
    assert all(map(offered, refusals.values())), refusals
