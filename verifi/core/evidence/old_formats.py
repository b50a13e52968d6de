"""Reads the verdicts of earlier releases, which signed sentences where there are now values."""

from collections.abc import Sequence

from .doubts import Caveat, Doubt

_NOTHING_SENT = "There was nothing to unlearn: this client "
_GAVE_FIRST_MODEL = "This node supplied the first model. Whatever that held of its data was not unlearned."
_DOUBTS = {
    "Only a tracer can show erasure.": Doubt.NO_TRACER,
    "This folder has no record of": Doubt.NO_RECORD,
    "The tracer was too faint before unlearning": Doubt.TOO_FAINT,
    "training code of the members' own may remove tracers by itself": Doubt.TOO_FAINT,
    "There is a faint sign of the tracer": Doubt.FAINT_SIGN,
    "The tracer is not found in the whole model, but it is in": Doubt.FOUND_IN_PART,
    "The server only flipped the sign of a layer": Doubt.ONLY_NEGATED,
    "cannot be compared with the one before unlearning": Doubt.INCOMPARABLE,
    "which is not within the tolerance": Doubt.OUTSIDE_TOLERANCE,
    "which changed in training and cannot carry a tracer": Doubt.UNTRACED_TENSORS,
    "did not end in 'erased', and nothing has made up for that": Doubt.UNSETTLED_WITHDRAWAL,
}
_CAVEATS = {
    "Buffers are outside the tracer and the proof": Caveat.BUFFERS_BY_CLAIM,
    "The operator ships this node's code": Caveat.OPERATORS_CODE,
}


def doubts_in(outcome: str, reason: str, warnings: Sequence[str]) -> list[Doubt]:
    doubts = [Doubt.UNACCEPTED_FIRST_MODEL] if _GAVE_FIRST_MODEL in warnings else []
    if outcome != "inconclusive":
        return doubts
    if reason.startswith(_NOTHING_SENT):
        is_new = reason == f"{_NOTHING_SENT}never sent an update."
        return [Doubt.NEVER_SENT if is_new else Doubt.NOTHING_NEW_SENT, *doubts]
    # The server's own words may follow in a reason, so only the first match counts.
    said = sorted((words for words in _DOUBTS if words in reason), key=reason.index)
    return [*(_DOUBTS[words] for words in said[:1]), *doubts]


def caveats_in(reason: str) -> tuple[Caveat, ...]:
    return tuple(caveat for words, caveat in _CAVEATS.items() if words in reason)
