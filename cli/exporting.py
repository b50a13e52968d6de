"""Writes the file that an option names, and never in place of evidence or state."""

from pathlib import Path

from ..core.errors import UsageError


def export(content: bytes, path: Path, suffix: str, source: Path | None = None) -> None:
    """No receipt, model, key or database that VeriFi writes has the suffix of an export."""
    from ..storage.files import write_atomically

    if path.suffix.lower() != suffix:
        raise UsageError(f"{path} does not end in {suffix}, so it was not written.", f"Name a {suffix} file.")
    if source and path.exists() and path.samefile(source):
        raise UsageError(f"{path} is the file that was read, so it was not replaced.", "Name another file.")
    write_atomically(path, content, durable=False)
