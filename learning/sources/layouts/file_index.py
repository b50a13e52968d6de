"""Finds the files that the cells of a table name: with or without folders, suffix or leading zeros."""

import re
from collections import defaultdict
from collections.abc import Collection

from ...schemas import name_key
from .tree import Parts


class FileIndex:
    """Looks up samples by a path, a name or a stem, or by the name of a folder that holds them."""

    def __init__(self, files: Collection[Parts], suffixes: Collection[str]) -> None:
        self.size = len(files)
        self._suffixes = suffixes
        self._by_name: dict[tuple[str | None, str], list[Parts]] = defaultdict(list)
        self._by_folder: dict[str, list[Parts]] = defaultdict(list)
        for file in files:
            folders, name = [name_key(part) for part in file[:-1]], name_key(file[-1])
            stem = self._stem(name)
            for key in {name, stem, *([f"/{stem.lstrip('0')}"] if stem.isdigit() else [])}:
                self._by_name[None, key].append(file)
                if folders:
                    self._by_name[folders[-1], key].append(file)
            for folder in set(folders):
                self._by_folder[folder].append(file)

    def has_suffix(self, cell: str) -> bool:
        return self._stem(key := cell.lower()) != key

    def named(self, cell: str, *, by_folder_too: bool = False) -> list[Parts]:
        """All that fit best. With `by_folder_too`, a file must lie in the folder that the cell gives."""
        *folders, name = [name_key(part) for part in re.split(r"[/\\]+", cell) if part != "."] or [""]
        folder, stem = folders[-1] if folders and by_folder_too else None, self._stem(name)
        # Spreadsheets drop the zeros of 007.
        keys = (name, stem, f"/{stem.lstrip('0')}" if stem.isdigit() else name)
        files = next(filter(None, (self._by_name.get((folder, key)) for key in keys)), [])
        for depth in range(2, len(folders) + 1 if folder and len(files) > 1 else 0):
            closer = [
                file for file in files if len(file) > depth and name_key(file[-depth - 1]) == folders[-depth]
            ]
            files = closer or files
        return files

    def in_folder(self, cell: str) -> list[Parts]:
        return self._by_folder.get(name_key(re.split(r"[/\\]+", cell.rstrip("/\\"))[-1]), [])

    def _stem(self, name: str) -> str:
        stem, dot, suffix = name.rpartition(".")
        return stem if dot + suffix in self._suffixes else name
