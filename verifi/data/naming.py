"""What the names of folders, files and columns say: which split, and whether they name anything at all."""

import re
from collections.abc import Collection, Iterable
from typing import Literal

Split = Literal["train", "test", "validation", "unlabelled"]

HELD_OUT: tuple[Split, ...] = ("test", "validation")
"""The first of these that has labels is the test set."""

_WORDS_OF_SPLITS: dict[Split, tuple[str, ...]] = {
    "train": ("train", "training", "trainval"),
    "test": ("test", "testing", "holdout"),
    "validation": ("val", "valid", "validation", "validate", "dev", "eval", "evaluation"),
    "unlabelled": ("unlabeled", "unlabelled"),
}
_SPLITS = {word: split for split, words in _WORDS_OF_SPLITS.items() for word in words}
_JOINED = re.compile(rf"^({'|'.join(_SPLITS)})(sets?|data|images|imgs?|labels?)$")

_CONTAINERS = frozenset(
    {"audio", "clips", "data", "dataset", "files", "frames", "image", "images", "img", "imgs", "input"}
    | {"jpeg", "jpegimages", "jpg", "photos", "pics", "pictures", "png", "recordings", "scans", "set", "sets"}
    | {"split", "wav", "wavs"}
)
_PARTS = frozenset({"batch", "chunk", "dir", "fold", "folder", "part", "shard", "subset", "vol", "volume"})
_PROSE = frozenset({"citation", "codebook", "dictionary", "licence", "license", "readme"})
_LABELS = frozenset(
    {"category", "class", "classes", "diagnosis", "dx", "label", "labels", "outcome", "target", "targets"}
    | {"truth", "y"}
)


def words_of(name: str) -> list[str]:
    """Digits and signs part words, and so does a capital after a small letter."""
    words = re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold())
    return [part for word in words for part in _JOINED.sub(r"\1 \2", word).split()]


def split_of(name: str) -> Split | None:
    """The one split that a word of the name stands for."""
    splits = {_SPLITS[word] for word in words_of(name) if word in _SPLITS}
    return splits.pop() if len(splits) == 1 else None


def splits_by_contrast(names: Collection[str]) -> dict[str, Split]:
    """`petstrain` has no word for a split, but beside `petstest` it differs in nothing else."""
    by_key, splits = {name.casefold(): name for name in names}, dict[str, Split]()
    for key, name in by_key.items():
        for word, split in _SPLITS.items() if "train" in key else ():
            if split != "train" and (other := by_key.get(re.sub("train(ing)?", word, key))):
                splits |= {name: "train", other: split}
    return splits


def is_split_alone(name: str) -> bool:
    """`test_set` names a split and nothing else, where `test_tube` may be a class."""
    return split_of(name) is not None and is_no_class(name)


def first_split(names: Iterable[str]) -> Split | None:
    return next((split_of(name) for name in names if is_split_alone(name)), None)


def is_no_class(name: str) -> bool:
    words = words_of(name)
    return bool(words) and all(word in _SPLITS or word in _CONTAINERS for word in words)


def preference_of(name: str) -> int:
    """Among several names for one split, the lowest is used: `train` before `train_augmented`."""
    return list(_SPLITS).index(key) if (key := name.strip().casefold()) in _SPLITS else len(_SPLITS)


def splits_among(names: Collection[str]) -> dict[str, Split]:
    """Of tables or sheets. A name that says more, as `blood_test` does, needs another split beside it."""
    splits = {name: split for name in names if (split := split_of(name))}
    if "train" in splits.values() and len(set(splits.values())) > 1:
        return splits
    return {name: split for name, split in splits.items() if is_split_alone(name)}


def is_label(name: str) -> bool:
    return not _LABELS.isdisjoint(words_of(name))


def is_only_label(name: str) -> bool:
    """As `class_id` does, and `age_at_diagnosis` does not."""
    return is_label(name) and set(words_of(name)) <= _LABELS | {"code", "ground", "id", "name", "true"}


def is_part(name: str) -> bool:
    """As `images_part_1` and `fold2` do."""
    words = set(words_of(name))
    return bool(words) and words <= _CONTAINERS | _PARTS and any(map(str.isdigit, name))


def is_prose(name: str) -> bool:
    return not _PROSE.isdisjoint(words_of(name))


def is_template(name: str) -> bool:
    """Of made-up labels, as competitions ship. `heart_prediction` and `forum_submissions` name a topic."""
    words = set(words_of(name))
    topic = words - {"example", "prediction", "sample", "submissions", "template", *_SPLITS}
    is_sure = any(word.endswith(("submission", "predictions")) for word in words)
    return is_sure or (not topic and not words.isdisjoint({"prediction", "submissions"}))
