"""Labels the samples of a folder by the tables beside them, and settles between tables and class folders."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cache
from pathlib import PurePath

from ...core.config import DataConfig
from ...core.errors import DataError
from ..file_types import TABLE_SUFFIXES, TEXT_SUFFIXES
from ..names import (
    HELD_OUT,
    Split,
    first_split,
    names_a_part,
    names_a_template,
    names_labels,
    names_prose,
    split_of,
)
from ..samples import Skipped
from ..schemas import name_key, some
from ..source import flag_for
from ..tables.sheet import NotATableError
from .annotations import refusal_of_task, task_of_columns
from .label_table import FileIndex, LabelTable, read_label_table
from .tree import Notes, Parts, Place, Places, Tree, labels_in, usual_depth

MOST_TABLES = 20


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
            raise DataError(
                f"{'/'.join(sample)!r} is {place.label[:60]!r} in {where!r}, "
                f"and {earlier.label[:60]!r} before that.",
                f"Choose one table, as in {flag_for('label_table', tables[0])}"
                if len(tables) > 1
                else "Each file needs one class. For several, or for object detection, use --task.",
            )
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
            if names_a_template(PurePath(file[-1]).stem) and not data.label_table:
                self.notes[file] = "it is a template for predictions"
                continue
            try:
                table = read_label_table(tree.path(file), self._index((), None), data)
            except NotATableError:
                table = None
            except DataError as error:
                self.errors[file], self.notes[file] = error, error.cause
                continue
            if table and table.candidates:
                self.found[file], self.notes[file] = table, "its labels are not used"
            else:
                self.notes[file] = "it has no labels" if table else "it labels none of the files"

    @property
    def are_chosen(self) -> bool:
        """Whether the settings ask for them."""
        label = name_key(self._data.label or "")
        return any(self._data.label_table or label in table.sheet.names for table in self.found.values())

    @property
    def look_like_labels(self) -> bool:
        return any(
            names_labels(name) or split_of(file[-1])
            for file, table in self.found.items()
            for name in (file[-1], *(table.sheet.names[key] for key in table.candidates))
        )

    def read(self, known: Collection[str], *, only_held_out: bool = False) -> TableLabels:
        result, labelled = TableLabels(notes=dict(self.notes)), {}
        for file in self._labelling():
            table = self.found[file]
            if only_held_out and not (self._split_of(file) in HELD_OUT and table.holding(known)):
                continue
            task = task_of_columns(table.sheet.names.values())
            if task and not (self.are_chosen or only_held_out):
                fix = "If one column gives each image its class, name it in data.label."
                raise refusal_of_task(self._tree.root, task, f"see the columns of {file[-1]!r}", fix)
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
            if is_table and not names_prose(name.stem):
                files.append(file)
        if chosen := self._data.label_table:
            wanted = PurePath(name_key(chosen)).parts
            files = [file for file in files if tuple(map(name_key, file[-len(wanted) :])) == wanted]
        return sorted(files, key=len)[:MOST_TABLES]

    def _labelling(self) -> list[Parts]:
        """Other tables may describe the same files, so those whose columns are named as labels come first."""
        label, found = name_key(self._data.label or ""), self.found
        if chosen := [file for file in found if label in found[file].sheet.names]:
            return chosen
        best = [file for file in found if found[file].named_as_labels]
        best = best or [file for file in found if names_labels(file[-1]) or self._split_of(file)]
        splits = {self._split_of(file) or "train" for file in best}
        return [file for file in found if file in best or (self._split_of(file) or "train") not in splits]

    def _split_of(self, file: Parts) -> Split | None:
        """By its own name, by a folder that it lies in, or by one that it is named after."""
        around = first_split(reversed(file[:-1])) or self._splits.get(file[:-1])
        namesakes = (
            split
            for folder, split in self._splits.items()
            if split and folder[:-1] == file[:-1] and name_key(file[-1]).startswith(name_key(folder[-1]))
        )
        return split_of(file[-1]) or around or next(namesakes, None)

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
        splits: Sequence[Split | None] = table.splits() or [self._split_of(file)] * len(cells)
        has_folders = any(whole.named(cell, by_folder_too=True) for cell in cells if {"/", "\\"} & set(cell))

        def find(cell: str, index: FileIndex) -> list[Parts]:
            return index.in_folder(cell) if table.names_folders else index.named(cell, has_folders)

        # Where every name is a single file's, a table may assign them to splits as it likes.
        recur = any(len({self._splits[each[:-1]] for each in find(cell, whole)}) > 1 for cell in cells)
        for cell, split in zip(cells, splits, strict=True):
            samples = find(cell, self._index(file[:-1], split or "train") if recur else whole)
            if len(samples) > 1 and not table.names_folders:
                first, second = ("/".join(each) for each in samples[:2])
                raise DataError(
                    f"{table.sheet.place_of(table.file_key, cell)} could be {first!r} or {second!r}.",
                    "Give each file's folder and suffix in the table.",
                )
            yield samples, split


def compare_with_tables(tree: Tree, places: Places, tables: LabelTables) -> list[str]:
    """The folders stand if the tables agree with them, or are about something else. Returns any warnings."""
    if not tables.found:
        return []
    labels, name = labels_in(places), "/".join(next(iter(tables.found)))
    are_parts = all(map(names_a_part, labels))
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
    raise DataError(
        f"The folders of {str(tree.root)!r} and the table {file[-1]!r} give the files different classes.",
        f"For the table's ({some(labels_in(said.places), 3)}): {setting}\n{by_folders}",
    )


def _unused(tables: LabelTables, places: Places, name: str, *, repeats_them: bool) -> list[str]:
    advice = "To use it, name its label column in data.label."
    if not repeats_them:
        return [f"{name!r} names these files, but their folders give the classes. {advice}"]
    has_no_test_set = all(place.split == "train" for place in places.values())
    for file, table in tables.found.items() if has_no_test_set else ():
        if table.splits() or split_of(file[-1]) in HELD_OUT:
            return [f"{'/'.join(file)!r} sets files aside for testing, and the folders do not. {advice}"]
    return []
