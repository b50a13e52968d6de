"""Who may sign a proof: the roster that a member was shown, and lists of keys from the members themselves."""

import re
from collections.abc import Iterable, Mapping
from typing import Annotated

from pydantic import Field

from ..errors import UsageError
from ..record import NAME_PATTERN, Digest, Name

Roster = Annotated[dict[Name, Digest | None], Field(max_length=1_000_000)]
"""The fingerprint of each member by its name. One that is only invited has none yet."""

_DIGEST = "[0-9a-fA-F]{64}"
_FIX = "Each line is a name and its fingerprint, as `verifi key DIR` prints them."


def parse_members(text: str, source: str) -> dict[str, str]:
    """Each name's fingerprint. A spreadsheet's separators and quotes do no harm, and `#` begins a comment."""
    members: dict[str, str] = {}
    for number, line in enumerate(text.splitlines(), 1):
        cells = re.findall(r"[^\s,;\"'\ufeff]+", line.partition("#")[0])
        if not cells:
            continue
        if len(cells) != 2 or not (re.fullmatch(NAME_PATTERN, cells[0]) and re.fullmatch(_DIGEST, cells[1])):
            raise UsageError(f"{source}, line {number}: {line.strip()!r:.80} is not a name and a key.", _FIX)
        name, fingerprint = cells[0], cells[1].lower()
        if members.setdefault(name, fingerprint) != fingerprint:
            raise UsageError(f"{source}, line {number}: {name} has a second key.", "Keep its current one.")
    if not members:
        raise UsageError(f"{source} lists no member.", _FIX)
    return members


def accepted(words: Iterable[str]) -> tuple[str, ...]:
    """What was given to --accept: members' names, and first models' digests."""
    for word in (found := [str(word).strip() for word in words]):
        if not re.fullmatch(NAME_PATTERN, word):
            raise UsageError(f"{word!r:.80} is no member's name or model's digest.", "Give each an --accept.")
    return tuple(dict.fromkeys(word.lower() if re.fullmatch(_DIGEST, word) else word for word in found))


def names_in(words: Iterable[str]) -> set[str]:
    """A member that is named like a model's digest must not be accepted with that model."""
    return {word for word in words if not re.fullmatch(_DIGEST, word)}


def contradiction(signers: Iterable[tuple[str, str]], members: Mapping[str, str]) -> str | None:
    """How a list of members denies that one of these names has this fingerprint."""
    names, spellings = {key: name for name, key in members.items()}, {name.casefold() for name in members}
    for name, key in signers:
        if members.get(name) == key:
            continue
        if key in names:
            return f"The key that signs as {name} is on the list of members as {names[key]}."
        if name.casefold() in spellings:
            return f"The list of members has another key for {name} than the one that signs under that name."
    return None
