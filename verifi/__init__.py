"""Federated learning that a participant can leave, with evidence that it was forgotten."""

import os

import lazy_loader

from .core.installation import saying_what_to_install

__version__ = "0.1.0"

# Flower reads these when it is imported, and this file is the first of ours to run.
os.environ.setdefault("FLWR_TELEMETRY_ENABLED", "0")
os.environ.setdefault("FLWR_DISABLE_UPDATE_CHECK", "1")

# __init__.pyi lists the public names. Each is loaded on first use, so PyTorch only for one that needs it.
_load, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
__getattr__ = saying_what_to_install()(_load)
