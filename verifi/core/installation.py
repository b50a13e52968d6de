"""verifi-fl-slim has all of the code, but only some of the libraries that it imports."""

from collections.abc import Iterator
from contextlib import contextmanager
from traceback import walk_tb

from .errors import UsageError


@contextmanager
def saying_what_to_install() -> Iterator[None]:
    """Goes around every command, and every public function that may need more."""
    try:
        yield
    except ModuleNotFoundError as error:
        *_, (importer, _) = walk_tb(error.__traceback__)
        # What a user's own code lacks, verifi-fl may lack too.
        if not importer.f_globals.get("__name__", "").startswith("verifi."):
            raise
        raise UsageError(
            f"This needs the module {error.name}, which verifi-fl-slim does not install.",
            "Install the complete verifi-fl: the same `pip install git+URL`, without #subdirectory=slim.",
        ) from error
