"""Labels the samples of a folder by the tables beside them, and settles between tables and class folders."""

import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache, partial
from pathlib import Path, PurePath

from ...core.config import DataConfig
from ...core.errors import DataError
from .. import naming
from ..folders import TABLE_SUFFIXES, TEXT_SUFFIXES
from ..naming import Split
from ..samples import Skipped
from ..schemas import are_among, name_key, some
from ..source import flag_for
from ..tables.cells import class_labels, has_fractions, is_number, plain
from ..tables.files import read_sheet
from ..tables.sheet import ROW_NAMES, NoHeaderError, NotATableError, Sheet
from .tree import Notes, Parts, Place, Places, Tree, labels_in, usual_depth

MOST_TABLES = 20

_CELLS_TRIED = 2000
_MOST_SPLITS = 6
_FILE_WORDS = frozenset({"file", "filename", "fname", "id", "image", "img", "name", "path"})
_BOX_COLUMNS = ({"xmin"}, {"x", "min"}, {"bbox"}, {"boxes"}, {"prediction", "string"})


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

    def named(self, cell: str, as_folder: bool = False, by_folder_too: bool = False) -> list[Parts]:
        """All that fit best. With `by_folder_too`, a file must lie in the folder that the cell gives."""
        parts = [name_key(part) for part in re.split(r"[/\\]+", cell) if part not in ("", ".")]
        *folders, name = parts or [""]
        if as_folder:
            return self._by_folder.get(name) or self._by_folder.get(_as_number(name), [])
        starts = range(len(folders)) if by_folder_too and folders else [len(folders)]
        endings = ((*folders[start:], key) for start in starts for key in self._keys(name))
        return next(filter(None, map(self._by_ending.get, endings)), [])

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
        split_key = next(filter(self._names_splits, others), None)
        left_out = {split_key, *map(name_key, data.ignore)}
        self.candidates = [key for key in others if key not in left_out]
        """The columns that might hold the label."""
        self.named_as_labels = sheet.named_as_labels(self.candidates)
        cells = [] if split_key is None else sheet.cells(split_key)
        self.splits: list[Split | None] = [naming.split_of(cell) or "unlabelled" for cell in cells]
        """Each row's, if a column says so. A row that it puts in none is not used."""

    @property
    def file_key(self) -> str:
        if len(self.file_keys) > 1:
            names = [self.sheet.names[key] for key in self.file_keys]
            cause = f"Several columns of {self.sheet.path!r} could name the files: {some(names)}."
            raise DataError(cause, f"Choose one, as in {flag_for('file_column', names[0])}")
        return self.file_keys[0]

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
            fix = "Name another column in data.label. For a regression on files, pass a Dataset and loss=."
            raise DataError(f"{sheet.names[keys[0]]!r} in {sheet.path!r} is a measurement, not a class.", fix)
        return sheet.names[keys[0]], labels

    def holding(self, classes: Collection[str]) -> list[str]:
        """The columns whose values are all among these classes, or those of them that are named as labels."""
        values = ((key, set(class_labels(self.sheet.cells(key), classes)) - {""}) for key in self.candidates)
        keys = [key for key, found in values if found and are_among(found, classes)] if classes else []
        return [key for key in self.named_as_labels if key in keys] or keys

    def _which_label(self, keys: list[str], what: str) -> DataError:
        names, cells = self.sheet.names, self.sheet.cells
        best = max(keys[::-1], key=lambda key: (naming.is_label(names[key]), not is_number(cells(key)[0])))
        cause = f"{self.sheet.path!r} {what}: {some(names[key] for key in keys)}."
        return DataError(cause, f"Choose one, as in {flag_for('label', names[best])}")

    def _names_splits(self, key: str) -> bool:
        values = set(self.sheet.cells(key))
        is_possible = len(values) <= _MOST_SPLITS and not naming.is_label(self.sheet.names[key])
        return is_possible and 2 * len(naming.splits_among(values)) >= len(values)

    def _one_hot(self, keys: list[str]) -> list[str] | None:
        """The classes, if the table has a column for each, with a single 1 in nearly every row."""
        labels = [""] * len(self.sheet.lines)
        for key in keys if len(keys) > 1 else ():
            for row, cell in enumerate(class_labels(self.sheet.cells(key))):
                if cell not in ("0", "1") or (cell == "1" and labels[row]):
                    return None
                labels[row] = self.sheet.names[key] if cell == "1" else labels[row]
        return labels if 10 * labels.count("") <= len(labels) and any(labels) else None


def _read_label_table(path: Path, index: FileIndex, data: DataConfig) -> LabelTable | None:
    """None if it names no samples. A first row that names one is no header."""
    with suppress(NoHeaderError):
        table = _matched(read_sheet(path, data), index, data)
        if table is None or data.header is not None:
            return table
        name, as_folder = table.sheet.names[table.file_keys[0]], table.names_folders
        if not (index.named(name, as_folder) or (index.has_suffix(name) and not as_folder)):
            return table
    return _matched(read_sheet(path, data.model_copy(update={"header": False})), index, data)


def _matched(sheet: Sheet, index: FileIndex, data: DataConfig) -> LabelTable | None:
    if ROW_NAMES in sheet.chunks and not sheet.cells(ROW_NAMES)[0].isdigit():
        sheet.names[ROW_NAMES] = "(no name)"
    keys = [key for key in sheet.names if not (data.label and key == name_key(data.label))]
    if data.file_column and name_key(data.file_column) in sheet.names:
        keys = [name_key(data.file_column)]
    # Patients' folders and their slices may be numbered alike. In a tie, the folders are meant.
    readings = [(key, as_folder) for as_folder in (False, True) for key in keys]
    fits = {each: fit for each in readings if (fit := _fit(sheet, index, *each))}
    best = [each for each in fits if fits[each] == max(fits.values())]
    return LabelTable(sheet, [key for key, _ in best], best[0][1], data) if best else None


def _fit(sheet: Sheet, index: FileIndex, key: str, as_folder: bool) -> tuple[int, ...] | None:
    """How well a column names samples. A member may have all of a table, and only some of its files."""
    cells = list(dict.fromkeys(filter(None, sheet.cells(key))))
    tried = cells[:: len(cells) // _CELLS_TRIED + 1]
    if not (found := [cell for cell in tried if index.named(cell, as_folder)]):
        return None
    has_suffix, count = index.has_suffix(found[0]), round(len(found) / len(tried) * len(cells))
    is_named = not _FILE_WORDS.isdisjoint(naming.words_of(sheet.names[key]))
    is_doubtful = 2 * count < min(len(cells), index.size)
    if as_folder:
        # A column that repeats the names of folders holds their classes.
        is_doubtful |= len(cells) < len(sheet.lines)
    elif found[0].isdigit():
        # Labels and ages are numbers too, as many files' names are.
        is_doubtful |= 2 * len(cells) < len(sheet.lines) or not (is_named or 2 * count >= index.size)
    return (has_suffix, count, is_named, as_folder) if has_suffix or not is_doubtful else None


def _as_number(name: str) -> str:
    """Spreadsheets turn 007 into 7, or 7.0. No file's name starts with a slash."""
    return f"/{number.lstrip('0')}" if (number := plain(name)).isdigit() else name


@dataclass
class TableLabels:
    """Collects what the tables say."""

    places: Places = field(default_factory=dict)
    columns: dict[Parts, str] = field(default_factory=dict)
    """The label column of each table that was used."""
    skipped: list[Skipped] = field(default_factory=list)
    notes: Notes = field(default_factory=dict)

    @property
    def tables(self) -> str:
        return " and ".join("/".join(file) for file in self.columns)

    def add(self, sample: Parts, place: Place, where: str) -> None:
        earlier = self.places.setdefault(sample, place)
        if name_key(earlier.label) != name_key(place.label):
            tables = [file[-1] for file in self.columns]
            fix = "Each file needs one class. For several, or for object detection, use --task."
            fix = f"Choose one table, as in {flag_for('label_table', tables[0])}" if len(tables) > 1 else fix
            both = f"{place.label[:60]!r} in {where!r}, and {earlier.label[:60]!r} before that"
            raise DataError(f"{'/'.join(sample)!r} is {both}.", fix)
        # What any table holds out is never trained on.
        if earlier.split == "train":
            self.places[sample] = place


class LabelTables:
    """Finds the tables in a folder that name its samples, and reads their labels."""

    def __init__(self, tree: Tree, suffixes: Collection[str], data: DataConfig) -> None:
        self._tree, self._suffixes, self._data = tree, suffixes, data
        self._index, self._splits = cache(self._index_of), tree.splits()
        self.found: dict[Parts, LabelTable] = {}
        self.errors: dict[Parts, DataError] = {}
        self.notes: Notes = {}
        for file in self._files():
            if naming.is_template(PurePath(file[-1]).stem) and not data.label_table:
                self.notes[file] = "it is a template for predictions"
                continue
            try:
                table = _read_label_table(tree.path(file), self._index((), None), data)
            except NotATableError:
                table = None
            except DataError as error:
                self.errors[file], self.notes[file] = error, error.cause
                continue
            if table and table.candidates:
                self.found[file], self.notes[file] = table, "its labels are not used"
            else:
                self.notes[file] = "it has no labels" if table else "it labels none of the files"
        label = name_key(data.label or "")
        self._with_label = [file for file, table in self.found.items() if label in table.sheet.names]
        self.are_chosen = bool(self._with_label or (data.label_table and self.found))
        """Whether the settings ask for them."""

    @property
    def look_like_labels(self) -> bool:
        return any(
            naming.is_label(name) or naming.split_of(file[-1])
            for file, table in self.found.items()
            for name in (file[-1], *(table.sheet.names[key] for key in table.candidates))
        )

    def read(self, known: Collection[str], *, only_held_out: bool = False) -> TableLabels:
        result, labelled = TableLabels(notes=dict(self.notes)), {}
        for file in self._with_label or self._labelling():
            table = self.found[file]
            if only_held_out and not (self._split_of(file) in naming.HELD_OUT and table.holding(known)):
                continue
            task = _task_of_columns(table.sheet.names.values())
            if task and not (self.are_chosen or only_held_out):
                fix = "If one column gives each image its class, name it in data.label."
                raise self._tree.refusal_of_task(task, f"see the columns of {file[-1]!r}", fix)
            labelled[file] = table.labels(known)
        any_varies = only_held_out or any(len(set(labels)) > 1 for _, labels in labelled.values())
        for file, (column, labels) in labelled.items():
            is_placeholder = len(set(labels)) == 1 and (not self._split_of(file) or labels[0] in ("0", "-1"))
            if not any(labels) or (any_varies and is_placeholder):
                result.notes[file] = "it has no labels, or the same in every row"
                continue
            result.columns[file], result.notes[file] = column, None
            sheet = self.found[file].sheet
            result.skipped += sheet.skipped
            rows = zip(sheet.lines, labels, self._samples_of(file), strict=True)
            for line, label, (samples, split) in rows:
                if not (samples and label):
                    why = "it has no label" if samples else "the file that it names is missing"
                    result.skipped.append(Skipped(f"{sheet.path}:{line}", why))
                for sample in samples if label else ():
                    place = Place(label, split or self._splits[sample[:-1]] or "train")
                    result.add(sample, place, f"{sheet.path}:{line}")
        return result

    def _files(self) -> list[Parts]:
        stems = {file[-1].rpartition(".")[0] for file in self._tree.samples}
        files = []
        for file in filter(None, self._tree.others):
            name = PurePath(file[-1])
            is_table = name.suffix.lower() in TABLE_SUFFIXES | TEXT_SUFFIXES and name.stem not in stems
            if is_table and not naming.is_prose(name.stem):
                files.append(file)
        if chosen := self._data.label_table:
            wanted = PurePath(name_key(chosen)).parts
            files = [file for file in files if tuple(map(name_key, file[-len(wanted) :])) == wanted]
        return sorted(files, key=len)[:MOST_TABLES]

    def _labelling(self) -> list[Parts]:
        """Other tables may describe the same files, so those whose columns are named as labels come first."""
        best = [file for file, table in self.found.items() if table.named_as_labels]
        best = best or [file for file in self.found if naming.is_label(file[-1]) or self._split_of(file)]
        taken = {self._split_of(file) or "train" for file in best}
        return [file for file in self.found if file in best or (self._split_of(file) or "train") not in taken]

    def _split_of(self, file: Parts) -> Split | None:
        """By its own name, by a folder that it lies in, or by one that it is named after."""
        around = naming.first_split(reversed(file[:-1])) or self._splits.get(file[:-1])
        beside = [(way[-1], split) for way, split in self._splits.items() if split and way[:-1] == file[:-1]]
        namesakes = (split for name, split in beside if name_key(file[-1]).startswith(name_key(name)))
        return naming.split_of(file[-1]) or around or next(namesakes, None)

    def _index_of(self, folder: Parts, split: Split | None) -> FileIndex:
        """The samples that a table in this folder may mean, as train/ and test/ often use the same names."""
        files = [file for file in self._tree.samples if file[: len(folder)] == folder] or self._tree.samples
        if split:
            of_split = [file for file in files if (self._splits[file[:-1]] or "train") == split]
            files = of_split or [file for file in files if self._splits[file[:-1]] in (None, "train")]
        return FileIndex(files, self._suffixes)

    def _samples_of(self, file: Parts) -> Iterator[tuple[list[Parts], Split | None]]:
        """Those of each row, with the split that the table gives them."""
        table, whole = self.found[file], self._index(file[:-1], None)
        cells = table.sheet.cells(table.file_key)
        splits = table.splits or [self._split_of(file)] * len(cells)
        has_folders = any(whole.named(cell, by_folder_too=True) for cell in cells if {"/", "\\"} & set(cell))
        find = partial(FileIndex.named, as_folder=table.names_folders, by_folder_too=has_folders)
        # Where every name is a single file's, a table may assign them to splits as it likes.
        recur = any(len({self._splits[each[:-1]] for each in find(whole, cell)}) > 1 for cell in cells)
        for cell, split in zip(cells, splits, strict=True):
            samples = find(self._index(file[:-1], split or "train") if recur else whole, cell)
            if len(samples) > 1 and not table.names_folders:
                first, second = ("/".join(each) for each in samples[:2])
                cause = f"{table.sheet.place_of(table.file_key, cell)} could be {first!r} or {second!r}."
                raise DataError(cause, "Give each file's folder and suffix in the table.")
            yield samples, split


def compare_with_tables(tree: Tree, places: Places, tables: LabelTables) -> list[str]:
    """The folders stand if the tables agree with them, or are about something else. Returns any warnings."""
    if not tables.found:
        return []
    labels, name = labels_in(places), "/".join(next(iter(tables.found)))
    are_parts = all(map(naming.is_part, labels))
    repeats_them = any(table.holding(labels) for table in tables.found.values())
    has_labels = any(table.named_as_labels for table in tables.found.values())
    warnings = _unused(tables, places, name, repeats_them=repeats_them)
    if not (are_parts or tables.look_like_labels) or (repeats_them and not has_labels):
        return warnings
    by_folders = f"For the folders' ({some(labels, 3)}): --set data.class_depth={usual_depth(places)}"
    try:
        said = tables.read(())
    except DataError as error:
        if are_parts:
            raise DataError(error.cause, f"{error.fix}\n{by_folders}") from error
        return warnings
    both = said.places.keys() & places.keys()
    pairs = {(name_key(places[file].label), name_key(said.places[file].label)) for file in both}
    is_renaming = len(pairs) == len(dict(pairs)) == len({label for _, label in pairs})
    if all(folder == label for folder, label in pairs) or (is_renaming and not (are_parts or repeats_them)):
        return _unused(tables, places, name, repeats_them=True)
    file, column = next(iter(said.columns.items()))
    is_one_column = name_key(column) in tables.found[file].sheet.names
    setting = flag_for("label", column) if is_one_column else flag_for("label_table", "/".join(file))
    cause = f"The folders of {str(tree.root)!r} and the table {file[-1]!r} give the files different classes."
    raise DataError(cause, f"For the table's ({some(labels_in(said.places), 3)}): {setting}\n{by_folders}")


def _unused(tables: LabelTables, places: Places, name: str, *, repeats_them: bool) -> list[str]:
    advice = "To use it, name its label column in data.label."
    if not repeats_them:
        return [f"{name!r} names these files, but their folders give the classes. {advice}"]
    has_no_test_set = all(place.split == "train" for place in places.values())
    for file, table in tables.found.items() if has_no_test_set else ():
        if table.splits or naming.split_of(file[-1]) in naming.HELD_OUT:
            return [f"{'/'.join(file)!r} sets files aside for testing, and the folders do not. {advice}"]
    return []


def _task_of_columns(names: Iterable[str]) -> str | None:
    """For a table beside the files."""
    columns = [set(naming.words_of(name)) for name in names]
    if any(words in ({"encoded", "pixels"}, {"rle"}, {"rle", "mask"}, {"segmentation"}) for words in columns):
        return "segmentation"
    is_box = all({word} in columns for word in ("x", "y")) and ({"width"} in columns or {"w"} in columns)
    return "object detection" if is_box or any(words in _BOX_COLUMNS for words in columns) else None
