"""The bases of everything that is validated: settings from users, and records from disk or the wire."""

import re
from collections.abc import Iterable
from typing import Annotated

from pydantic import BaseModel, ConfigDict, Field, StringConstraints, ValidationError

from .errors import UsageError

# Names become folder names and certificate subjects, so they stay within what both allow everywhere.
NAME_PATTERN = r"^[A-Za-z0-9]([A-Za-z0-9._-]{0,62}[A-Za-z0-9])?$"

Name = Annotated[str, StringConstraints(pattern=NAME_PATTERN)]
Digest = Annotated[str, StringConstraints(pattern=r"^[0-9a-f]{64}$")]
Count = Annotated[int, Field(ge=0, lt=2**31)]
Segment = Annotated[int, Field(ge=1, lt=2**31)]
"""A member's updates up to its first withdrawal are its segment 1, and so on."""


class Record(BaseModel):
    """Validates what is stored or sent. Unknown fields are ignored, so that a later release may add some.

    An alias is the spelling that a field has on disk and on the wire.
    """

    model_config = ConfigDict(
        frozen=True, allow_inf_nan=False, defer_build=True, populate_by_name=True, serialize_by_alias=True
    )


class Settings(Record):
    """Validates what a person typed, where an unknown key is a mistake."""

    model_config = ConfigDict(extra="forbid")


def checked_name(name: str) -> str:
    """Return a client's name, or say why it cannot be one."""
    if not re.fullmatch(NAME_PATTERN, name):
        raise UsageError(
            f"{name!r} cannot be a client's name.",
            "Use up to 64 ASCII letters and digits, with dots, dashes or underscores between them.",
        )
    return name


def partition_name(index: int) -> str:
    """The name of the client that holds one partition of a benchmark set."""
    return f"client-{index}"


def partition_of(name: str, clients: int) -> int:
    names = [partition_name(index) for index in range(clients)]
    if name not in names:
        raise UsageError(f"No client is named {name!r}.", f"They are client-0 to client-{clients - 1}.")
    return names.index(name)


def first_fault(error: ValidationError) -> str:
    """One short line about why a record is invalid."""
    fault = error.errors()[0]
    place = ".".join(str(part) for part in fault["loc"])
    return f"{place}: {fault['msg']}".removeprefix(": ")[:300]


def few_of(names: Iterable[str], most: int = 5) -> str:
    listed = sorted(names)
    return ", ".join(listed[:most]) + (f" and {len(listed) - most} more" if len(listed) > most else "")


def printable(text: str) -> str:
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)
