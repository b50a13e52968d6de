"""Opens a model's file for the audit, which needs no framework."""

import hashlib
from pathlib import Path

import safetensors.numpy
from blake3 import blake3
from safetensors import SafetensorError

from ..core.errors import DataError, SignatureError
from ..core.evidence.audit import ModelFile
from ..core.layout import Arrays


def open_model(path: Path) -> ModelFile:
    """The file is hashed as a stream, so one that the server did not sign for is never held in memory."""
    if not path.is_file():
        raise DataError(f"There is no model file at {path}.", "Name a .safetensors file.")
    try:
        with path.open("rb") as file:
            digest = hashlib.file_digest(file, "sha256").hexdigest()
            file.seek(0)
            in_chain = hashlib.file_digest(file, blake3).hexdigest()  # type: ignore[type-var]
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror}.", "Check its permissions.") from error

    def tensors() -> Arrays:
        content = path.read_bytes()
        if hashlib.sha256(content).hexdigest() != digest:
            raise DataError(f"{path} changed while it was read.", "Audit a copy.")
        try:
            return safetensors.numpy.load(content)
        except (SafetensorError, KeyError, TypeError, ValueError) as error:
            raise SignatureError(f"The server signed for {path}, which is no model.") from error

    return ModelFile(digest, in_chain, tensors)
