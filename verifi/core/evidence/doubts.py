"""The one rule for a verdict: it is the worst that any doubt allows, and `erased` if there is none."""

from collections.abc import Iterable
from enum import StrEnum
from typing import Literal

Outcome = Literal["erased", "unproven", "inconclusive", "retained"]

EXIT_STATUS: dict[Outcome, int] = {"erased": 0, "retained": 3, "inconclusive": 4, "unproven": 5}


class Doubt(StrEnum):
    """Names one thing that stands in the way of `erased`. Receipts hold these values."""

    FOUND = "found"

    NO_PROOF = "no-proof"
    PROOF_PENDING = "proof-pending"
    UNACCEPTED_SIGNERS = "unaccepted-signers"
    UNACCEPTED_FIRST_MODEL = "unaccepted-first-model"

    PROOF_FAILED = "proof-failed"
    NEVER_SENT = "never-sent"
    NOTHING_NEW_SENT = "nothing-new-sent"
    NO_TRACER = "no-tracer"
    NO_RECORD = "no-record"
    UNSAFE_SETTINGS = "unsafe-settings"
    TOO_FAINT = "too-faint"
    OUTSIDE_TOLERANCE = "outside-tolerance"
    FAINT_SIGN = "faint-sign"
    FOUND_IN_PART = "found-in-part"
    MIRROR_IMAGE = "mirror-image"
    ONLY_NEGATED = "only-negated"
    INCOMPARABLE = "incomparable"
    UNTRACED_TENSORS = "untraced-tensors"
    UNSETTLED_WITHDRAWAL = "unsettled-withdrawal"
    INCOMPLETE = "incomplete"

    @classmethod
    def _missing_(cls, value: object) -> "Doubt":
        """A later release's doubt is still one."""
        return cls.INCOMPLETE


class Caveat(StrEnum):
    """Names a limit that a verdict must state, and that does not change it."""

    BUFFERS_BY_CLAIM = "buffers-by-claim"
    OPERATORS_CODE = "operators-code"


_SERVERS_WORD = {Doubt.NO_PROOF, Doubt.PROOF_PENDING, Doubt.UNACCEPTED_SIGNERS, Doubt.UNACCEPTED_FIRST_MODEL}


def outcome_of(doubts: Iterable[Doubt]) -> Outcome:
    found = set(doubts)
    if Doubt.FOUND in found:
        return "retained"
    if found - _SERVERS_WORD:
        return "inconclusive"
    return "unproven" if found else "erased"
