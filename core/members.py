"""A list of members' keys, which a leaver or an auditor gets from the members and not from the server."""

import re

from .errors import UsageError
from .record import NAME_PATTERN

_FIX = "Each line is a name and its fingerprint, as `verifi key DIR` prints them."


def member_line(name: str, fingerprint: str) -> str:
    return f"{name} {fingerprint}"


def parse_members(text: str, source: str) -> dict[str, str]:
    """Each name's fingerprint. A spreadsheet's separators and quotes do no harm, and `#` begins a comment."""
    members: dict[str, str] = {}
    for number, line in enumerate(text.splitlines(), 1):
        cells = re.findall(r"[^\s,;\"'\ufeff]+", line.partition("#")[0])
        if not cells:
            continue
        if len(cells) != 2 or not (
            re.fullmatch(NAME_PATTERN, cells[0]) and re.fullmatch("[0-9a-fA-F]{64}", cells[1])
        ):
            raise UsageError(f"{source}, line {number}: {line.strip()!r:.80} is not a name and a key.", _FIX)
        name, fingerprint = cells[0], cells[1].lower()
        if members.setdefault(name, fingerprint) != fingerprint:
            raise UsageError(f"{source}, line {number}: {name} has a second key.", "Keep its current one.")
    if not members:
        raise UsageError(f"{source} lists no member.", _FIX)
    return members
