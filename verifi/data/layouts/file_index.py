"""Finds the files that the cells of a table name: with or without folders, suffix or leading zeros."""

import re
from collections import defaultdict
from collections.abc import Collection

from ..schemas import name_key
from ..tables.labels import plain
from .tree import Parts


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

    def named(self, cell: str, *, by_folder_too: bool = False) -> list[Parts]:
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


def _parts_of(cell: str) -> list[str]:
    return [name_key(part) for part in re.split(r"[/\\]+", cell) if part not in ("", ".")] or [""]


def _as_number(name: str) -> str:
    """Spreadsheets turn 007 into 7, or 7.0. No file's name starts with a slash."""
    return f"/{number.lstrip('0')}" if (number := plain(name)).isdigit() else name
