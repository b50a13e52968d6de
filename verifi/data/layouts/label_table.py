"""Reads one table that gives the classes of files: which column names them, and which labels them."""

import re
from collections import defaultdict
from collections.abc import Callable, Collection
from contextlib import suppress
from pathlib import Path

from ...core.config import DataConfig
from ...core.errors import DataError
from ..names import Split, names_labels, split_of, splits_among, words_of
from ..schemas import are_among, name_key, some
from ..source import flag_for
from ..tables.cells import is_number, plain
from ..tables.formats import read_sheet
from ..tables.labels import class_labels, has_fractions, keys_named_as_labels
from ..tables.sheet import ROW_NAMES, NoHeaderError, Sheet
from .tree import Parts

_CELLS_TRIED = 2000
_MOST_SPLITS = 6
_FILE_WORDS = frozenset({"file", "filename", "fname", "id", "image", "img", "name", "path"})


class FileIndex:
    """Looks up samples by a path, a name or a stem, or by the name of a folder that holds them."""

    def __init__(self, files: Collection[Parts], suffixes: Collection[str]) -> None:
        self.size = len(files)
        self._suffixes = suffixes
        self._by_ending: dict[Parts, list[Parts]] = defaultdict(list)
        self._by_folder: dict[str, list[Parts]] = defaultdict(list)
        for file in files:
            *folders, name = map(name_key, file)
            for key in set(self._keys(name)):
                for start in range(len(folders) + 1):
                    self._by_ending[*folders[start:], key].append(file)
            for key in {key for folder in folders for key in (folder, _as_number(folder))}:
                self._by_folder[key].append(file)

    def has_suffix(self, cell: str) -> bool:
        return self._stem(key := cell.lower()) != key

    def named(self, cell: str, by_folder_too: bool = False) -> list[Parts]:
        """All that fit best. With `by_folder_too`, a file must lie in the folder that the cell gives."""
        *folders, name = _parts_of(cell)
        for start in range(len(folders)) if by_folder_too and folders else [len(folders)]:
            for key in self._keys(name):
                if files := self._by_ending.get((*folders[start:], key)):
                    return files
        return []

    def in_folder(self, cell: str) -> list[Parts]:
        name = _parts_of(cell)[-1]
        return self._by_folder.get(name) or self._by_folder.get(_as_number(name), [])

    def _keys(self, name: str) -> tuple[str, ...]:
        return name, self._stem(name), _as_number(self._stem(name))

    def _stem(self, name: str) -> str:
        stem, dot, suffix = name.rpartition(".")
        return stem if dot + suffix in self._suffixes else name


class LabelTable:
    """Holds a table of which one column names samples, or folders of them. The `file_keys` do so best."""

    def __init__(self, sheet: Sheet, file_keys: list[str], names_folders: bool, data: DataConfig) -> None:
        self.sheet, self.file_keys, self.names_folders = sheet, file_keys, names_folders
        self._label = data.label
        others = [key for key in sheet.names if key not in file_keys]
        self._split_key = next(filter(self._names_splits, others), None)
        left_out = {self._split_key, *map(name_key, data.ignore)}
        self.candidates = [key for key in others if key not in left_out]
        """The columns that might hold the label."""
        self.named_as_labels = keys_named_as_labels(sheet, self.candidates)

    @property
    def file_key(self) -> str:
        if len(self.file_keys) > 1:
            names = [self.sheet.names[key] for key in self.file_keys]
            raise DataError(
                f"Several columns of {self.sheet.path!r} could name the files: {some(names)}.",
                f"Choose one, as in {flag_for('file_column', names[0])}",
            )
        return self.file_keys[0]

    def splits(self) -> list[Split] | None:
        """Each row's, if a column says so. A row that it puts in none is not used."""
        key = self._split_key
        return None if key is None else [split_of(cell) or "unlabelled" for cell in self.sheet.cells(key)]

    def labels(self, known: Collection[str]) -> tuple[str, list[str]]:
        """The label column's name, and each row's class. That is empty for a row that has none."""
        sheet, keys = self.sheet, self.candidates
        if self._label and name_key(self._label) in sheet.names:
            keys = [name_key(self._label)]
        elif marked := self._one_hot(keys):
            return ", ".join(sheet.names[key] for key in keys), marked
        elif self._label and len(keys) > 1:
            raise self._which_label(keys, f"has no column {self._label!r}")
        elif len(keys) > 1 and len(keys := self.holding(known) or self.named_as_labels) != 1:
            raise self._which_label(keys or self.candidates, "has several columns that could be the label")
        labels = class_labels(sheet.cells(keys[0]), known)
        if not known and len(values := set(labels)) > 10 and has_fractions(values):
            raise DataError(
                f"The label {sheet.names[keys[0]]!r} of {sheet.path!r} holds measurements, and not classes.",
                "Name another column in data.label. For a regression on files, pass a Dataset and loss=.",
            )
        return sheet.names[keys[0]], labels

    def holding(self, classes: Collection[str]) -> list[str]:
        """The columns whose values are all among these classes, or those of them that are named as labels."""
        values = ((key, set(class_labels(self.sheet.cells(key), classes)) - {""}) for key in self.candidates)
        keys = [key for key, found in values if found and are_among(found, classes)] if classes else []
        return [key for key in self.named_as_labels if key in keys] or keys

    def _which_label(self, keys: list[str], what: str) -> DataError:
        names, cells = self.sheet.names, self.sheet.cells
        best = max(keys[::-1], key=lambda key: (names_labels(names[key]), not is_number(cells(key)[0])))
        cause = f"{self.sheet.path!r} {what}: {some(names[key] for key in keys)}."
        return DataError(cause, f"Choose one, as in {flag_for('label', names[best])}")

    def _names_splits(self, key: str) -> bool:
        values = set(self.sheet.cells(key))
        is_possible = len(values) <= _MOST_SPLITS and not names_labels(self.sheet.names[key])
        return is_possible and 2 * len(splits_among(values)) >= len(values)

    def _one_hot(self, keys: list[str]) -> list[str] | None:
        """The classes, if the table has a column for each, with a single 1 in nearly every row."""
        labels = [""] * len(self.sheet.lines)
        for key in keys if len(keys) > 1 else ():
            for row, cell in enumerate(class_labels(self.sheet.cells(key))):
                if cell not in ("0", "1") or (cell == "1" and labels[row]):
                    return None
                labels[row] = self.sheet.names[key] if cell == "1" else labels[row]
        return labels if 10 * labels.count("") <= len(labels) and any(labels) else None


def read_label_table(path: Path, index: FileIndex, data: DataConfig) -> LabelTable | None:
    """None if it names no samples. A first row that names one is no header."""
    with suppress(NoHeaderError):
        table = _matched(read_sheet(path, data), index, data)
        if table is None or data.header is not None:
            return table
        name = table.sheet.names[table.file_keys[0]]
        if not (
            index.in_folder(name) if table.names_folders else index.named(name) or index.has_suffix(name)
        ):
            return table
    return _matched(read_sheet(path, data.model_copy(update={"header": False})), index, data)


def _matched(sheet: Sheet, index: FileIndex, data: DataConfig) -> LabelTable | None:
    if ROW_NAMES in sheet.chunks and not sheet.cells(ROW_NAMES)[0].isdigit():
        sheet.names[ROW_NAMES] = "(no name)"
    keys = [key for key in sheet.names if not (data.label and key == name_key(data.label))]
    if data.file_column and name_key(data.file_column) in sheet.names:
        keys = [name_key(data.file_column)]
    # Patients' folders and their slices may be numbered alike. In a tie, the folders are meant.
    fits = {
        (key, names_folders): (*fit, names_folders)
        for names_folders, find in ((False, index.named), (True, index.in_folder))
        for key in keys
        if (fit := _fit(sheet, key, index, find))
    }
    best = [each for each in fits if fits[each] == max(fits.values())]
    return LabelTable(sheet, [key for key, _ in best], best[0][1], data) if best else None


def _fit(
    sheet: Sheet, key: str, index: FileIndex, find: Callable[[str], Collection[object]]
) -> tuple[bool, float, bool] | None:
    """How well a column names samples. A member may have all of a table, and only some of its files."""
    cells = list(dict.fromkeys(filter(None, sheet.cells(key))))
    tried = cells[:: len(cells) // _CELLS_TRIED + 1]
    if not (found := [cell for cell in tried if find(cell)]):
        return None
    has_suffix, count = index.has_suffix(found[0]), round(len(found) / len(tried) * len(cells))
    is_named = not _FILE_WORDS.isdisjoint(words_of(sheet.names[key]))
    is_doubtful = 2 * count < min(len(cells), index.size)
    if find == index.in_folder:
        # A column that repeats the names of folders holds their classes.
        is_doubtful |= len(cells) < len(sheet.lines)
    elif found[0].isdigit():
        # Labels and ages are numbers too, as many files' names are.
        is_doubtful |= 2 * len(cells) < len(sheet.lines) or not (is_named or 2 * count >= index.size)
    return (has_suffix, count, is_named) if has_suffix or not is_doubtful else None


def _parts_of(cell: str) -> list[str]:
    return [name_key(part) for part in re.split(r"[/\\]+", cell) if part not in ("", ".")] or [""]


def _as_number(name: str) -> str:
    """Spreadsheets turn 007 into 7, or 7.0. No file's name starts with a slash."""
    return f"/{number.lstrip('0')}" if (number := plain(name)).isdigit() else name
