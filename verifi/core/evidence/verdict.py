"""What a leaver concludes: its doubts, the one rule that makes them a verdict, and its words."""

import math
import shlex
from collections.abc import Iterable
from enum import StrEnum
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from ..record import Count, Digest, Name, Record, Segment, few_of
from . import old_formats

LIMITS_OF_ERASED = (
    "'Erased' is a statement about one model, named by its digest. It cannot see copies kept elsewhere, or "
    "the leaver's indirect influence on other members' honest updates. It trusts the members that signed "
    "the proof: one that colludes with the server, or that the server invented before the leaver first "
    "trained, can vouch for anything."
)
LIMITS_OF_THE_PROOF = (
    "The proof trusts its signers: one that colludes with the server, or that the server invented, can vouch "
    "for anything. Only --members, with keys from the members themselves, rules out the second. It says "
    "nothing of copies, or of a leaver's indirect influence on other members' honest updates."
)
LIMITS_OF_A_WITHDRAWAL = (
    "A withdrawal erases all that the member had taught the model, and the member then trains again. That "
    "the records are gone from its data, and stay gone, rests on the member."
)
MOST_REFERENCES = 1000
LOOSEST_TOLERANCE = 0.5
MOST_UNEXPLAINED = 0.05
LARGEST_BOUND = 1e9
MIRROR_Z = -6
"""A z below this is the tracer's mirror image, which says as much about the leaver as the tracer does."""

Outcome = Literal["erased", "unproven", "inconclusive", "retained"]
AttemptNumber = Annotated[int, Field(ge=1, le=2)]
"""A case can be reopened once."""

EXIT_STATUS: dict[Outcome, int] = {"erased": 0, "retained": 3, "inconclusive": 4, "unproven": 5}
NOTHING_FOUND = ("erased", "unproven")
"""The outcomes in which the leaver's own tests have all passed."""


class Doubt(StrEnum):
    """Names one thing that stands in the way of `erased`. Receipts hold these values."""

    FOUND = "found"

    NO_PROOF = "no-proof"
    PROOF_PENDING = "proof-pending"
    UNWEIGHED = "unweighed"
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


_SERVERS_WORD = {
    Doubt.NO_PROOF,
    Doubt.PROOF_PENDING,
    Doubt.UNWEIGHED,
    Doubt.UNACCEPTED_SIGNERS,
    Doubt.UNACCEPTED_FIRST_MODEL,
}
_BY_STATUS = {"failed": Doubt.PROOF_FAILED, "pending": Doubt.PROOF_PENDING, "unavailable": Doubt.NO_PROOF}


def outcome_of(doubts: Iterable[Doubt]) -> Outcome:
    """The one rule for a verdict: it is the worst that any doubt allows, and `erased` if there is none."""
    found = set(doubts)
    if Doubt.FOUND in found:
        return "retained"
    if found - _SERVERS_WORD:
        return "inconclusive"
    return "unproven" if found else "erased"


class ProofResult(Record):
    """Says whether members' signatures account for the whole model."""

    status: Literal["verified", "failed", "pending", "unavailable"]
    """Only the proof of an earlier release can be `pending`, for want of the `missing` members."""
    reason: str
    unexplained_upper: float | None = Field(None, ge=0, le=LARGEST_BOUND)
    """The most that they leave unexplained, as a fraction of the leaver's contribution."""
    members: tuple[str, ...] = ()
    """Those whose updates the model holds."""
    signers: tuple[str, ...] = ()
    """All who are trusted: those, and every other member or witness in the chain."""
    every_round: bool = False
    """Whether every step was proven as it was taken. An earlier release proved one sum after the case."""
    missing: tuple[str, ...] = ()
    keys_checked: bool = False
    unaccepted: tuple[str, ...] = ()
    """The signers that the leaver knows of only from the server."""

    @model_validator(mode="after")
    def _has_its_bound(self) -> Self:
        most = 1 if self.every_round else MOST_UNEXPLAINED
        is_bounded = self.unexplained_upper is not None and self.unexplained_upper <= most
        if self.status == "verified" and not is_bounded:
            raise ValueError("a verified proof has a small bound")
        return self

    @property
    def doubts(self) -> list[Doubt]:
        own = [] if self.status == "verified" else [_BY_STATUS[self.status]]
        return own + ([Doubt.UNACCEPTED_SIGNERS] if self.unaccepted else [])

    def in_words(self, *, with_bound: bool = True) -> str:
        if self.status != "verified":
            return f"{self.status}. {self.reason}"
        keys = "are on the list of members" if self.keys_checked else "were not checked"
        bound = f" At most {percent_up(self.unexplained_upper or 0)} of the leaver's contribution can remain."
        return f"verified. {self.reason}{bound if with_bound else ''} The signers' keys {keys}."


def percent_up(fraction: float) -> str:
    """A bound, rounded up to a hundredth of a per cent."""
    return f"{max(1, math.ceil(10_000 * fraction)) / 100:g}%"


def accept_options(words: Iterable[str]) -> str:
    return shlex.join(part for word in words for part in ("--accept", word))


class Change(Record):
    """Gives a figure before unlearning and in the last model checked. None is unknown or not finite."""

    before: float | None
    after: float | None


class MarkerResult(Change):
    """Gives the outcome of the paper's check, which is no proof of unlearning."""

    name: str
    metric: str
    passed: bool
    unmarked: float | None = None
    took_hold: bool = False

    def in_words(self) -> str:
        if self.before is None or self.after is None:
            return f"{self.name}: not measured"
        movement = f"{self.metric} went from {self.before:.3g} to {self.after:.3g}"
        if self.name == "none":
            return f"none (on the leaver's own data, {movement})"
        if not self.took_hold:
            return f"{self.name}: the mark did not take hold, so it cannot pass ({movement})"
        if not self.passed and self.unmarked is not None:
            movement += f", against {self.unmarked:.3g} before marking"
        return f"{self.name}: {'passed' if self.passed else 'did not pass'} ({movement})"


class TracerResult(Record):
    """Says how much of the tracer from before the notice is in the last model checked."""

    z: float
    p: float
    retained: float | None
    retained_upper: float | None
    retained_lower: float | None = None
    baseline_z: float | None = None
    groups: dict[str, float] = Field(default_factory=dict)
    """The z of each group of rounds."""

    def shows_mirror(self, proof: ProofResult) -> bool:
        """In a large model even a small one stands out. Beside a proof of every round, that is bounded."""
        is_small = self.retained_upper is not None and self.retained_upper >= -MOST_UNEXPLAINED
        return min(self.groups.values(), default=0) < MIRROR_Z and not (proof.every_round and is_small)

    def in_words(self) -> str:
        before = "" if self.baseline_z is None else f", from {self.baseline_z:.1f} before unlearning"
        return f"z = {self.z:.1f} (p = {self.p:.2g}){before}"


def withdrawal_folder(number: int) -> str:
    return f"withdrawals/{number}"


class Withdrawal(Record):
    """Says how many records a member withdrew, and nothing about which."""

    number: Segment
    records: Count | None = None
    counted: bool = False
    """Whether VeriFi saw them go. Otherwise their number, and that any went, is the member's word."""
    references: tuple[Digest, ...] = Field((), max_length=MOST_REFERENCES)
    """The salted hashes of the member's own references, such as ticket numbers."""

    def in_words(self) -> str:
        amount = "1 record" if self.records == 1 else f"{self.records or 0:,} records"
        if self.counted:
            return f"{amount} withdrawn."
        unseen = "VeriFi did not see them go, so this rests on the member."
        return f"{'Records' if self.records is None else amount} withdrawn. {unseen}"


class Verdict(Record):
    """Says whether a leaver was erased, and why."""

    name: Name
    method: str | None
    """What the server says it did."""
    verdict: Outcome
    reason: str
    marker: MarkerResult | None = None
    tracer: TracerResult | None = None
    model_sha256: Digest | None = None
    metrics: dict[str, dict[str, Change]] = Field(default_factory=dict)
    """Under "data" for all of the leaver's samples, and under "markers" for the marked ones."""
    warnings: tuple[str, ...] = ()
    proof: ProofResult = ProofResult(status="unavailable", reason=old_formats.NO_PROOF)
    withdrawal: Withdrawal | None = Field(None, exclude_if=lambda withdrawal: withdrawal is None)
    """Set if the member stayed. The verdict is then about all that it had sent until that withdrawal."""
    doubts: tuple[Doubt, ...] = ()
    """All that stands in the way of `erased`. The outcome follows from these alone."""
    caveats: tuple[Caveat, ...] = ()
    supplied_model: Digest | None = None
    """The first model, if the member could not make it itself. The verdict says nothing of what it holds."""
    attempt: AttemptNumber = 1
    may_retrain: bool = True
    """Whether a retraining can still be asked for, and could give a better verdict."""

    @model_validator(mode="after")
    def _keeps_the_rule(self) -> Self:
        """However a verdict was made or read, it says no more than its own evidence allows."""
        doubts, is_released = list(self.doubts), "doubts" not in self.model_fields_set
        if is_released:
            doubts = list(map(Doubt, old_formats.doubts_in(self.verdict, self.reason, self.warnings)))
            vars(self)["caveats"] = tuple(map(Caveat, old_formats.caveats_in(self.reason)))
        if self.tracer and self.tracer.shows_mirror(self.proof):
            doubts.append(Doubt.MIRROR_IMAGE)
        doubts += self.proof.doubts
        if self.verdict != "erased" and outcome_of(doubts) not in (self.verdict, "retained"):
            unnamed = {"retained": [Doubt.FOUND], "inconclusive": [Doubt.INCOMPLETE]}
            doubts += unnamed.get(self.verdict, [] if doubts else [Doubt.INCOMPLETE])
        if is_released and (outcome := outcome_of(doubts)) != self.verdict:
            vars(self)["reason"] += old_formats.why_not(self.verdict, outcome)
        vars(self).update(doubts=tuple(dict.fromkeys(doubts)), verdict=outcome_of(doubts))
        self.model_fields_set.add("doubts")
        return self

    def beside(self, proof: ProofResult) -> "Verdict":
        """As it reads beside a proof that is worse than the one that the leaver signed for."""
        said = f"The leaver signed for more of a proof than this receipt holds: here it is {proof.status}."
        reason = f"{said} Get the original receipt." if self.is_proven else f"{self.reason} {said}"
        return Verdict.model_validate(dict(self) | {"proof": proof, "reason": reason})

    @property
    def to_accept(self) -> tuple[str, ...]:
        """What `--accept` must be given before the verdict can be `erased`."""
        first = self.supplied_model if Doubt.UNACCEPTED_FIRST_MODEL in self.doubts else None
        return (*self.proof.unaccepted, *filter(None, [first]))

    @property
    def subject(self) -> str:
        if self.withdrawal:
            return f"{self.name}, withdrawal {self.withdrawal.number}"
        return f"{self.name}, second attempt" if self.attempt > 1 else self.name

    @property
    def folder(self) -> str:
        """Where its files are, within the member's folder."""
        return withdrawal_folder(self.withdrawal.number) if self.withdrawal else ""

    @property
    def exit_status(self) -> int:
        return EXIT_STATUS[self.verdict]

    @property
    def is_proven(self) -> bool:
        return self.verdict == "erased"

    @property
    def had_nothing_to_erase(self) -> bool:
        """Whether the member's own records hold no update of this segment, and nothing else can hold it.

        That the server says it used nothing is not enough.
        """
        return set(self.doubts) - set(self.proof.doubts) in ({Doubt.NEVER_SENT}, {Doubt.NOTHING_NEW_SENT})

    @property
    def never_trained(self) -> bool:
        """As `had_nothing_to_erase`, and no earlier segment can be in the model either."""
        return self.had_nothing_to_erase and Doubt.NEVER_SENT in self.doubts

    @property
    def best_bound(self) -> float:
        """The most of the leaver's contribution that can remain."""
        by_tracer = self.tracer.retained_upper if self.tracer else None
        bound = self.proof.unexplained_upper if self.is_proven else by_tracer
        return math.inf if bound is None else bound

    def bound_in_words(self) -> str | None:
        """The one figure that is shown: the proof's for `erased`, and otherwise the tracer's."""
        if self.is_proven:
            return f"at most {percent_up(self.best_bound)} remains"
        if self.tracer is None or self.tracer.retained is None or self.tracer.retained_upper is None:
            return None
        bound = f"at most {math.ceil(100 * min(max(self.best_bound, 0.01), LARGEST_BOUND))}% remains"
        if self.verdict != "unproven":
            return f"estimated {self.tracer.retained:.0%}, {bound}"
        # The tracer cannot see what a first model holds.
        is_known = self.best_bound <= LOOSEST_TOLERANCE and Doubt.UNACCEPTED_FIRST_MODEL not in self.doubts
        return bound if is_known else None

    def proof_in_words(self) -> str:
        return self.proof.in_words(with_bound=self.is_proven)

    def qualified(self) -> str:
        """What a heading must say beside the outcome: the bound, and what it rests on."""
        if self.had_nothing_to_erase:
            return f"there was nothing {'' if self.never_trained else 'new '}to erase"
        basis = {"erased": "proven", "unproven": "by the tracer alone"}.get(self.verdict)
        bound = self.bound_in_words()
        return ", ".join(filter(None, [bound, bound and basis]))

    def headline(self) -> str:
        """The verdict, never without its bound, its marker, or what `unproven` lacks."""
        if self.had_nothing_to_erase:
            return f"{self.verdict}; {self.qualified()}"
        remarks = [self.bound_in_words(), f"marker {self.marker.in_words()}" if self.marker else None]
        if self.verdict == "unproven":
            remarks += [f"not accepted: {few_of(self.to_accept)}"] if self.to_accept else []
            if self.proof.status != "verified":
                remarks.append(f"proof {self.proof.in_words().removesuffix('.')}")
        return "; ".join([self.verdict, *filter(None, remarks)])
