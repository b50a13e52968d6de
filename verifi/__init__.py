"""Federated learning that a participant can leave, with evidence that it was forgotten."""

import importlib
import os
from typing import TYPE_CHECKING

# Flower reads these when it is imported, and this file is the first of ours to run.
os.environ.setdefault("FLWR_TELEMETRY_ENABLED", "0")
os.environ.setdefault("FLWR_DISABLE_UPDATE_CHECK", "1")

if TYPE_CHECKING:
    from ._public import *  # noqa: F403
else:

    def __getattr__(name: str) -> object:
        """Loads the API on first use: it needs PyTorch, and `verifi status` must not wait for that."""
        if name == "__all__" or not name.startswith("_"):
            public = importlib.import_module("._public", __name__)
            if name in (*public.__all__, "__all__"):
                return getattr(public, name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return list(__getattr__("__all__"))
