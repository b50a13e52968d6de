"""Reads what earlier releases signed, which no migration can rewrite. They put words where values are now."""

from collections.abc import Sequence

from ..config import Config

NO_PROOF = "The leaver's release is older than the proof."

_DECAYED = 0.05
"""The most of a leaver's statistics that may be left, if they have decayed as slowly as they can."""
_NO_TRAINING = "Too few members were there, so some rounds had no training."
_NOTHING_SENT = "There was nothing to unlearn: this client "
_GAVE_FIRST_MODEL = "This node supplied the first model. Whatever that held of its data was not unlearned."
_DOUBTS = {
    "Only a tracer can show erasure.": "no-tracer",
    "This folder has no record of": "no-record",
    "The tracer was too faint before unlearning": "too-faint",
    "training code of the members' own may remove tracers by itself": "too-faint",
    "There is a faint sign of the tracer": "faint-sign",
    "The tracer is not found in the whole model, but it is in": "found-in-part",
    "The server only flipped the sign of a layer": "only-negated",
    "cannot be compared with the one before unlearning": "incomparable",
    "which is not within the tolerance": "outside-tolerance",
    "which changed in training and cannot carry a tracer": "untraced-tensors",
    "did not end in 'erased', and nothing has made up for that": "unsettled-withdrawal",
}
_CAVEATS = {
    "Buffers are outside the tracer and the proof": "buffers-by-claim",
    "The operator ships this node's code": "operators-code",
}


def doubts_in(outcome: str, reason: str, warnings: Sequence[str]) -> list[str]:
    doubts = ["unaccepted-first-model"] if _GAVE_FIRST_MODEL in warnings else []
    if outcome != "inconclusive":
        return doubts
    if reason.startswith(_NOTHING_SENT):
        is_new = reason == f"{_NOTHING_SENT}never sent an update."
        return ["never-sent" if is_new else "nothing-new-sent", *doubts]
    # The server's own words may follow in a reason, so only the first match counts.
    said = sorted((words for words in _DOUBTS if words in reason), key=reason.index)
    return [*(_DOUBTS[words] for words in said[:1]), *doubts]


def caveats_in(reason: str) -> list[str]:
    return [caveat for words, caveat in _CAVEATS.items() if words in reason]


def why_not(signed: str, outcome: str) -> str:
    """Follows the reason of a verdict that today's rule lowers."""
    unproven = "That rests on the server's word, and so is 'unproven'."
    why = unproven if outcome == "unproven" else "Its own figures do not show that."
    return f" An earlier release signed this as '{signed}'. {why}"


def without_cause(warning: str) -> str:
    """The cause of a failed measurement could name a path on the member's machine."""
    return "".join(warning.partition("not measured.")[:2])


def values_of_method(name: str) -> dict[str, bool]:
    return {"retrained": name == "rt", "only_negated": name == "negation"}


def has_decayed(
    momentum: float | None, batches: float | None, rounds: int, notes: Sequence[str], config: Config
) -> bool:
    """For a claim that lists no buffers: whether training has averaged a leaver out of a BatchNorm layer.

    `rounds` followed the leaver's last, and raised the layer's counter by `batches`, if that is known.
    """
    if _NO_TRAINING in notes or rounds < 1 or config.federation.server_lr != 1:
        return False
    least = float(config.training.epochs)
    mean = least if batches is None else batches / rounds
    if not (momentum and 0 < momentum <= 1 and mean >= least):
        return False
    # The slowest decay for that mean: one member has all the batches that the others can spare.
    others, keep = config.federation.per_round - 1, 1 - momentum
    most = mean + others * (mean - least)
    return bool(((others * keep**least + keep**most) / (others + 1)) ** rounds <= _DECAYED)
