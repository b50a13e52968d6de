"""What a member keeps: its secret, a record of each update, and the evidence of its case."""

import hmac
from collections.abc import Container, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Literal

from pydantic import ConfigDict, Field

from ..buffers import BufferChanges
from ..config import Config
from ..description import MODEL_FILE
from ..evidence.chain import Tally
from ..evidence.members import Roster, names_in
from ..evidence.receipt import Claim, Receipt, open_claim
from ..evidence.signing import PublicKey, SigningKey, fingerprint
from ..evidence.verdict import LOOSEST_TOLERANCE, Verdict, Withdrawal, withdrawal_folder
from ..layout import Arrays, Layout, Schema, Vector
from ..lifecycle import Phase
from ..messages import ModelVersion
from ..record import Count, Digest, Name, Record
from ..store import ModelSlot, Slot, Store
from ..summary import Findings
from .detector import Detection
from .tracer import Trace

FIRST_ATTEMPT = "attempts/1"
"""Where that goes when a second begins, in the store and in the member's folder."""
_OF_A_CASE = ("withdrawal", "phase", "evidence", "judged", "findings", "receipt", "weighings")
_MOVED = (*_OF_A_CASE, "traces")
"""What belongs to one segment."""
_COPIED = ("segment", "samples", "first", "charter", "calibrated", "irregular-norms", "gave-first-model")
"""What else a verdict rests on, and what the next segment's data is compared with."""
_OF_AN_ATTEMPT = ("judged", "findings", "receipt", "wants-retraining", "sent")
"""What a second attempt begins without."""
_DROPPED = ("history", "observed", "marks", "term", "sums", "norms")
"""What is made of the samples. Without its term, the member cannot attest the old segment even by mistake."""


class MemberSettings(Record):
    """Holds the member's own choices about leaving. The server has no say in them."""

    name: Name
    marker: str = "em"
    tracer: bool = True
    tolerance: float = Field(LOOSEST_TOLERANCE, gt=0, le=LOOSEST_TOLERANCE)
    """`erased` needs the bounds on the fraction retained within plus and minus this."""
    leave_at: int | None = Field(None, ge=1, lt=2**31)
    require_proof: bool = False
    members: dict[Name, Digest] | None = None
    """The fingerprint of each member that may sign a proof. It takes the place of the roster."""
    accept: tuple[Name, ...] = ()
    """The names of further members that may, and the digests of first models that are free of this one."""
    in_flower_app: bool = False
    """It is a mod in an app that the operator ships, so nothing here is safe from the operator."""


class FederationInfo(Record):
    """Describes the federation as this member joined it."""

    server_key: PublicKey
    config: Config
    data_schema: Schema | None = None
    layout: Layout | None = None
    scales_updates: bool = False
    """Whether a method may have this member scale its updates. It is fixed on joining."""


class Term(Record):
    """Describes the member's last update, which it keeps until it has attested that."""

    parent: Digest
    """The link whose model it trained on."""
    segment: int
    weight: int
    survival: float
    plan_round: int | None = None


class Weighing(Record):
    """Records by how much a model held less of a leaver's sum than the chain says."""

    model: Digest
    sum: Digest
    decay: float
    remaining: float
    shortfall: float
    """The fraction that is clearly lacking."""
    growth: float
    """The norms of the model and the sum, over the sum's at the notice. Rounding grows with them."""


class WithdrawalRequest(Record):
    """Holds a member's wish to withdraw records, from its command to its verdict."""

    withdrawal: Withdrawal
    salts: tuple[str, ...] = ()
    """One for each reference. They never leave the member's folder."""
    at_round: Count = 0
    asked_at: float = 0
    """By the member's clock. A process that is older may still hold the records."""
    retrain: bool = False


class DataMetrics(Record):
    """Holds what a leaver measured of one model on its own data. None is a figure that was not finite."""

    marker: float | None = None
    accuracy: float | None = None
    metrics: dict[str, dict[str, float | None]] = Field(default_factory=dict)
    unmeasured: str | None = None
    """Why there are no figures."""


class Observation(DataMetrics):
    """Holds all that a leaver found in one model."""

    stage: str
    round: int
    generation: int
    digest: Digest
    detection: Detection | None = Field(alias="reading")
    buffers: BufferChanges | None = None
    withdrawn: dict[int, float] = Field(default_factory=dict)
    """The z of each earlier segment's tracer: its highest, unless only a mirror image stands out."""


class Evidence(Record):
    """Gathers a leaver's observations, from its notice to its verdict."""

    model_config = ConfigDict(frozen=False)

    promised: int
    """How many models are due after unlearning. It is fixed at the notice."""
    sum_norm: float = 0
    """Of its contribution at the notice, if it had that."""
    unmarked: float | None = None
    marking: dict[int, float | None] = Field(default_factory=dict)
    """The marker's metric on the model received in each marking round."""
    marking_warning: str | None = None
    notice: Observation | None = None
    baseline: Observation | None = None
    checks: tuple[tuple[int, Observation], ...] = ()
    """With its index. A server cannot take a model back by sending another under the same index."""

    @property
    def reference(self) -> Observation | None:
        """The last model that held all of the leaver's updates.

        Another leaver's replay leaves out everyone who has given notice, and may come before the baseline.
        """
        if self.notice and (self.baseline is None or self.baseline.generation != self.notice.generation):
            return self.notice
        return self.baseline

    @property
    def last(self) -> Observation | None:
        return self.checks[-1][1] if self.checks else None


def _accepted_in(signed: Verdict) -> Roster:
    """A case that closed under a release without rosters has accepted the names in its verdict."""
    return dict.fromkeys(sorted(set(signed.proof.members) - set(signed.proof.unaccepted)))


class MemberState:
    """Holds all that a member stores. `state.phase()` reads a record, and `state.phase.put(...)` writes it.

    A withdrawn segment is a state too, and so is a reopened case's first attempt. Each reads as a leaver's.
    """

    def __init__(self, store: Store, path: Path, member: "MemberState | None" = None) -> None:
        """`path` names the state in messages. A withdrawn segment shares its `member`'s key and choices."""
        self.store, self.path, self.transaction, self._member = store, path, store.transaction, member
        shared = (member or self).store
        own = Slot[MemberSettings](store, "settings", MemberSettings)
        self.settings: Slot[MemberSettings] = member.settings if member else own
        self.secret = Slot[str](shared, "secret", str)
        self.roster = Slot[Roster | None](shared, "roster", dict[str, str | None], None)
        """The members that it was shown when it first trained. It is written once."""
        self.has_own_first_model = Slot[bool | None](shared, "own-first", bool, None)
        """Whether the member has made the first model itself too. None until it has tried."""
        self.first_model, self.judged_model = ModelSlot(store, "first"), ModelSlot(store, "judged")
        """The judged one is the last that it was shown after unlearning."""
        self.copy_version = Slot[ModelVersion | None](store, "model-version", ModelVersion, None)
        self.federation = Slot[FederationInfo | None](store, "charter", FederationInfo, None)
        self.gave_first_model = Slot(store, "gave-first-model", bool, False)
        self.sent_untraced = Slot(store, "calibrated", bool, False)
        self.samples = Slot[int | None](store, "samples", int, None)
        self.irregular_norms = Slot[list[str]](store, "irregular-norms", list[str], [])
        """The BatchNorm layers that the server takes for ordinary, and that here behave otherwise."""
        self.observed = Slot[list[int] | None](store, "observed", list[int], None)
        """When its marker last added to its history."""
        self.segment = Slot(store, "segment", int, 1)
        self.tally = Slot[Tally | None](shared, "tally", Tally, None)
        self.strangers_seen = Slot[list[tuple[str, str]]](shared, "strangers", list[tuple[str, str]], [])
        """The signers in any chain so far whom it had not accepted. Only a member that scales notes them."""
        self.seen_erased = Slot[list[str]](shared, "erased", list[str], [])
        self.term = Slot[Term | None](store, "term", Term, None)
        self.term_values = ModelSlot(store, "term/values")
        self.weighings = Slot[list[Weighing]](store, "weighings", list[Weighing], [])
        self.wants_to_leave = Slot(store, "wants-to-leave", bool, False)
        self.wants_retraining = Slot(store, "wants-retraining", bool, False)
        """For its departure. Beside a verdict, it waits for a second attempt."""
        self.withdrawal_request = Slot[WithdrawalRequest | None](store, "withdrawal", WithdrawalRequest, None)
        """Any process may put these three. The running client passes them on with its next reply."""
        self.attempt = Slot(store, "attempt", int, 1)
        self.phase = Slot(store, "phase", Phase, Phase.MEMBER)
        self.progress = Slot(store, "progress", str, "")
        """The latest step of the case in words, for another process to follow."""
        self.evidence = Slot[Evidence](store, "evidence", Evidence)
        self.findings = Slot[Findings | None](store, "findings", Findings, None)
        self.receipt = Slot[Receipt | None](store, "receipt", Receipt, None)
        self.owes_new_verdicts = Slot(store, "acceptance-changed", bool, False)
        """What the member accepts is no longer what it was when it signed its verdicts."""

    def secret_for(self, purpose: str) -> bytes:
        return hmac.digest(bytes.fromhex(self.secret()), purpose.encode(), "sha256")

    def signing_key(self) -> SigningKey:
        return SigningKey(self.secret_for("signing"))

    def joined(self) -> tuple[FederationInfo, Layout]:
        federation = self.federation()
        assert federation and federation.layout
        return federation, federation.layout

    def has_joined(self) -> bool:
        return self.first_model.exists()

    def has_roster(self) -> bool:
        return self.store.has("roster")

    def strangers_among(self, signers: Iterable[tuple[str, str]]) -> list[tuple[str, str]]:
        """Of these names with their fingerprints, those that the member has not accepted."""
        settings, known = self.settings(), self.roster()
        # The operator of a Flower app ships this code, so it has no need to invent anyone.
        if settings.in_flower_app and settings.members is None:
            return []
        if known is None and (signed := self.verdict()):
            known = _accepted_in(signed)
        keys = {fingerprint(self.signing_key().public), *(settings.members or {}).values()}
        known = ({} if settings.members is not None else known or {}) | dict.fromkeys(
            names_in(settings.accept)
        )
        return sorted(
            (name, key) for name, key in signers if key not in keys and known.get(name, "") not in (None, key)
        )

    def held_model(self) -> ModelVersion | None:
        """Of the copy in its folder, which its owner may have deleted."""
        version = self.copy_version()
        return version if version and (self.path / MODEL_FILE).exists() else None

    def supplied_model(self) -> str | None:
        """The first model's digest, unless the member has made that model itself."""
        return None if self.has_own_first_model() else self.joined()[1].digest(self.first_model())

    def unaccepted_first_model(self) -> str | None:
        digest = self.supplied_model() if self.has_own_first_model() is False else None
        return None if digest in self.settings().accept else digest

    def traces(self) -> list[Trace]:
        return sorted(self.store.records("traces", Trace))

    def put_trace(self, trace: Trace) -> None:
        """It replaces that of the same round: a replay has the same noise, so it finds the old update too.

        An amplitude follows from the model that was sent, so one of an unproven model replaces no proven one.
        """
        slot = Slot[Trace | None](self.store, f"traces/{trace.round}", Trace, None)
        if trace.proven or not ((earlier := slot()) and earlier.proven):
            slot.put(trace)

    def norms_in(self, number: int) -> Slot[list[float] | None]:
        """Those of its update to a proven model in that round, if a method may ask for them."""
        return Slot(self.store, f"norms/{number}", list[float], None)

    def sum(self, digest: str) -> ModelSlot:
        return ModelSlot(self.store, f"sums/{digest}")

    def sums(self) -> Iterator[Vector]:
        return (self.sum(digest)() for digest in self.store.children("sums"))

    def drop_sums(self, but: Container[str | None] = ()) -> None:
        for digest in self.store.children("sums"):
            if digest not in but:
                self.store.drop(f"sums/{digest}")

    def note_erased(self, contributions: Iterable[str]) -> None:
        if new := set(contributions) - set(known := self.seen_erased()):
            self.seen_erased.put([*known, *sorted(new)])

    def marker_arrays(self, which: Literal["marks", "history"]) -> Arrays | None:
        return self.store.arrays(which)

    def put_marker_arrays(self, which: Literal["marks", "history"], arrays: Arrays) -> None:
        self.store.put_arrays(which, arrays)

    def inventory(self, segment: int) -> Store:
        """Where the hashes of a segment's records are."""
        return self.store.under(f"inventory/{segment}")

    def is_withdrawing(self) -> bool:
        """Whether the segment's case is a withdrawal, and has begun."""
        return self.phase() != Phase.MEMBER and self.withdrawal_request() is not None

    def is_leaving(self) -> bool:
        return self.wants_to_leave() or (self.phase() != Phase.MEMBER and not self.is_withdrawing())

    @contextmanager
    def editing_evidence(self) -> Iterator[Evidence]:
        yield (evidence := self.evidence())
        self.evidence.put(evidence)

    def verdict(self) -> Verdict | None:
        findings = self.findings()
        return findings.verdict if findings else None

    def latest_verdict(self) -> Verdict | None:
        return next(filter(None, (case.verdict() for case in reversed(self.segments()))), None)

    def claim(self) -> Claim | None:
        """What the server signed, if the case is closed and it did."""
        receipt = self.receipt()
        return open_claim(receipt.claim) if receipt and receipt.claim else None

    def past_segments(self) -> "list[MemberState]":
        """Those that were withdrawn, the oldest first."""
        member = self._member or self
        return [
            MemberState(member.store.under(f"segments/{n}"), member.path / withdrawal_folder(n), member)
            for n in range(1, self.segment())
        ]

    def segments(self) -> "list[MemberState]":
        """The past ones, and then this one."""
        return [*self.past_segments(), self]

    def attempt_to_retrain(self) -> int | None:
        """The one that the member asks to be a retraining."""
        if request := self.withdrawal_request():
            return 1 if request.retrain else None
        has_verdict = self.store.has("receipt")
        if self.attempt() > 1:
            return None if has_verdict else 2  # A server that was restored from a backup must hear it again.
        return 1 + has_verdict if self.wants_retraining() else None

    def first_attempt(self) -> "MemberState | None":
        """Once a second has begun."""
        first = MemberState(self.store.under(FIRST_ATTEMPT), self.path / FIRST_ATTEMPT, self._member or self)
        return first if self.attempt() > 1 else None

    def begin_second_attempt(self) -> None:
        """It keeps the models from before unlearning, since a later one may no longer show the tracer."""
        with self.transaction():
            has_trained = any(each.traces() for each in self.segments())
            if has_trained and not self.has_roster() and (signed := self.verdict()):
                self.roster.put(_accepted_in(signed))
            for key in (*_MOVED, *_COPIED, "marks"):
                self.store.copy(key, f"{FIRST_ATTEMPT}/{key}")
            for key in _OF_AN_ATTEMPT:
                self.store.drop(key)
            self.evidence.put(self.evidence().model_copy(update={"checks": ()}))
            self.phase.put(Phase.NOTICE)
            self.attempt.put(2)

    def begin_next_segment(self) -> None:
        """In the transaction that stores the withdrawal's verdict."""
        number = self.segment()
        for key in (*_MOVED, *_COPIED):
            self.store.copy(key, f"segments/{number}/{key}")
        for key in (*_MOVED, *_DROPPED):
            self.store.drop(key)
        self.inventory(number).drop()
        self.segment.put(number + 1)
