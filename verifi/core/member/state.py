"""What a member keeps: its secret, a record of each update, and the evidence of its case."""

import hmac
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import cached_property, partial
from pathlib import Path
from typing import Literal, TypeVar

from pydantic import ConfigDict, Field

from ..buffers import BufferChanges
from ..config import Config
from ..description import MODEL_FILE
from ..evidence.chain import Head
from ..evidence.receipt import Claim, Receipt, open_claim
from ..evidence.signing import PublicKey, SigningKey
from ..evidence.sketch import PRIVATE_SIZE, Sketch, sketch
from ..evidence.verdict import LOOSEST_TOLERANCE, Verdict, Withdrawal, withdrawal_folder
from ..layout import Arrays, Layout, Schema, Vector
from ..lifecycle import Phase
from ..messages import ModelVersion
from ..record import Count, Digest, Name, Record
from ..store import ModelSlot, Slot, Store
from ..summary import Findings
from .detector import Detection
from .tracer import Trace

T = TypeVar("T")

_MOVED = (
    "phase",
    "evidence",
    "findings",
    "receipt",
    "judged",
    "traces",
    "updates",
    "withdrawal",
    "chain-start",
)
"""What belongs to one segment. Without `updates`, the member cannot attest the old one even by mistake."""
_COPIED = ("segment", "samples", "first", "charter", "calibrated", "irregular-norms", "gave-first-model")
"""What else a verdict rests on, and what the next segment's data is compared with."""
_DROPPED = ("history", "observed", "marks")
"""What a marker has kept of the samples."""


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


class SentUpdate(Record):
    """Records what a member needs of one update to recognise a sum that holds it."""

    generation: Count
    round: Count
    head: Head
    received: Digest
    digest: Digest
    weight: float
    survival: float
    server_lr: float
    is_marking: bool
    norm: float
    received_norm: float = 0
    sketch: tuple[float, ...]
    """Private. Whoever learns its key can add to a sum unnoticed."""


class WithdrawalRequest(Record):
    """Holds a member's wish to withdraw records, from its command to its verdict."""

    withdrawal: Withdrawal
    salts: tuple[str, ...] = ()
    """One for each reference. They never leave the member's folder."""
    at_round: Count = 0
    asked_at: float = 0
    """By the member's clock. A process that is older may still hold the records."""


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


def stored(key: str, kind: type[T], default: T) -> cached_property[Slot[T]]:
    return cached_property(lambda state: Slot(state.store, key, kind, default))


def optional(key: str, kind: type[T]) -> cached_property[Slot[T | None]]:
    return cached_property(lambda state: Slot(state.store, key, kind, None))


def required(key: str, kind: type[T]) -> cached_property[Callable[[], T]]:
    return cached_property(lambda state: partial(state.store.required, key, kind))


class MemberState:
    """Holds all that a member stores. `state.phase()` reads a record, and `state.phase.put(...)` writes it.

    A withdrawn segment is a state too. It reads as a leaver's, so that its proof can complete.
    """

    settings = required("settings", MemberSettings)
    secret = required("secret", str)
    first_model = cached_property(lambda state: ModelSlot(state.store, "first"))
    judged_model = cached_property(lambda state: ModelSlot(state.store, "judged"))
    """The last one that it was shown after unlearning."""
    copy_version = optional("model-version", ModelVersion)
    federation = optional("charter", FederationInfo)
    roster = optional("roster", dict[str, str | None])
    """The members that it was shown when it first trained. It is written once."""
    has_own_first_model = optional("own-first", bool)
    """Whether the member has made the first model itself too. None until it has tried."""
    gave_first_model = stored("gave-first-model", bool, False)
    sent_untraced = stored("calibrated", bool, False)
    samples = optional("samples", int)
    irregular_norms = stored("irregular-norms", list[str], [])
    """The BatchNorm layers that the server takes for ordinary, and that here behave otherwise."""
    observed = optional("observed", list[int])
    """When its marker last added to its history."""
    segment = stored("segment", int, 1)
    chain_start = optional("chain-start", int)
    """A later segment's first position in the chain of rounds, if the server has said."""
    was_sent_wrong_sum = stored("mismatched", bool, False)
    wants_to_leave = stored("wants-to-leave", bool, False)
    withdrawal_request = optional("withdrawal", WithdrawalRequest)
    phase = stored("phase", Phase, Phase.MEMBER)
    progress = stored("progress", str, "")
    """The latest step of the case in words, for another process to follow."""
    evidence = required("evidence", Evidence)
    findings = optional("findings", Findings)
    receipt = optional("receipt", Receipt)
    owes_new_verdicts = stored("acceptance-changed", bool, False)
    """What the member accepts is no longer what it was when it signed its verdicts."""

    def __init__(self, store: Store, path: Path, member: "MemberState | None" = None) -> None:
        """`path` names the state in messages. A withdrawn segment shares its `member`'s key and choices."""
        self.store, self.path, self._member = store, path, member
        if member:
            self.settings, self.secret, self.roster = member.settings, member.secret, member.roster
            self.has_own_first_model = member.has_own_first_model

    def put_settings(self, settings: MemberSettings) -> None:
        self.store.put_record("settings", settings)

    def transaction(self) -> AbstractContextManager[None]:
        return self.store.transaction()

    def secret_for(self, purpose: str) -> bytes:
        return hmac.digest(bytes.fromhex(self.secret()), purpose.encode(), "sha256")

    def signing_key(self) -> SigningKey:
        return SigningKey(self.secret_for("signing"))

    def private_sketch(self, vector: Vector) -> Sketch:
        return sketch(vector, self.secret_for("sketch"), PRIVATE_SIZE)

    def joined(self) -> tuple[FederationInfo, Layout]:
        federation = self.federation()
        assert federation and federation.layout
        return federation, federation.layout

    def has_joined(self) -> bool:
        return self.first_model.exists()

    def has_roster(self) -> bool:
        return self.store.has("roster")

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
        """It replaces that of the same round: a replay has the same noise, so it finds the old update too."""
        self.store.put_record(f"traces/{trace.round}", trace)

    def sent_at(self, position: int) -> Slot[SentUpdate | None]:
        """The update that it sent when the chain had this length."""
        return Slot(self.store, f"updates/{position}", SentUpdate, None)

    def sent_updates(self) -> list[SentUpdate]:
        return self.store.records("updates", SentUpdate)

    def drop_sent_updates(self) -> None:
        self.store.drop("updates")

    def marker_arrays(self, which: Literal["marks", "history"]) -> Arrays | None:
        return self.store.arrays(which)

    def put_marker_arrays(self, which: Literal["marks", "history"], arrays: Arrays) -> None:
        self.store.put_arrays(which, arrays)

    def inventory(self, segment: int) -> Store:
        """Where the hashes of a segment's records are."""
        return self.store.under(f"inventory/{segment}")

    def ask_to_leave(self) -> None:
        """Any process may do this or the next. The running client gives notice with its next reply."""
        self.wants_to_leave.put(True)

    def ask_to_withdraw(self, request: WithdrawalRequest) -> None:
        self.withdrawal_request.put(request)

    def is_withdrawing(self) -> bool:
        """Whether the segment's case is a withdrawal, and has begun."""
        return self.phase() != Phase.MEMBER and self.withdrawal_request() is not None

    def is_leaving(self) -> bool:
        return self.wants_to_leave() or (self.phase() != Phase.MEMBER and not self.is_withdrawing())

    @contextmanager
    def editing_evidence(self) -> Iterator[Evidence]:
        yield (evidence := self.evidence())
        self.store.put_record("evidence", evidence)

    def open_case(self, promised: int) -> None:
        self.phase.put(Phase.NOTICE)
        self.store.put_record("evidence", Evidence(promised=promised))

    def verdict(self) -> Verdict | None:
        findings = self.findings()
        return findings.verdict if findings else None

    def latest_verdict(self) -> Verdict | None:
        return next(filter(None, (case.verdict() for case in reversed(self.segments()))), None)

    def awaits_proof(self) -> bool:
        """Whether the case is closed, and members have yet to attest."""
        return (verdict := self.verdict()) is not None and verdict.proof.status == "pending"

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

    def begin_next_segment(self) -> None:
        """In the transaction that stores the withdrawal's verdict."""
        number = self.segment()
        for key in (*_MOVED, *_COPIED):
            self.store.copy(key, f"segments/{number}/{key}")
        for key in (*_MOVED, *_DROPPED):
            self.store.drop(key)
        self.inventory(number).drop()
        self.segment.put(number + 1)
