"""Earlier names, until their importers have moved."""

from pathlib import Path
from typing import Any, ClassVar, Self

from ..core.store import Store
from .folder import FolderStore as FolderStore
from .folder import Role, StateFolder

decode: Any = StateFolder.decode


class FolderState:
    role: ClassVar[Role]
    migrate: Any

    def __init__(self, path: Path, *, durable: bool = True) -> None:
        self.path, self.folder = path, StateFolder(path, self.role, durable=durable)
        self.store: Store = self.folder.store(self.role)
        self.folder.upgrade(self.migrate)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.folder.close()
