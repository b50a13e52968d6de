"""Federated learning that a participant can leave, with evidence that it was forgotten."""

import importlib.util
import os
from typing import TYPE_CHECKING

# Flower reads these when it is imported, and this file is the first of ours to run.
os.environ.setdefault("FLWR_TELEMETRY_ENABLED", "0")
os.environ.setdefault("FLWR_DISABLE_UPDATE_CHECK", "1")

if TYPE_CHECKING:
    from ._prediction_api import *  # noqa: F403
    from ._public import *  # noqa: F403
    from ._torch_api import *  # noqa: F403
else:
    _PARTS = ("._public", "._prediction_api", "._torch_api")

    def __getattr__(name: str) -> object:
        """Loads the API on first use, and PyTorch only for a name that needs it."""
        if name == "__all__":
            return sorted(each for part in _PARTS for each in importlib.import_module(part, __name__).__all__)
        # `from verifi import cli` asks here first.
        if not name.startswith("_") and not importlib.util.find_spec(f"{__name__}.{name.partition('.')[0]}"):
            for part in _PARTS:
                if name in (module := importlib.import_module(part, __name__)).__all__:
                    return getattr(module, name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return list(__getattr__("__all__"))
