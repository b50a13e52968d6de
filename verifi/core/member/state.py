"""What a member keeps: its secret, a record of each update, and the evidence of its case."""

import hmac
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import cached_property
from pathlib import Path
from typing import NoReturn, Protocol, Self

from pydantic import ConfigDict, Field, model_validator

from ..buffers import BufferChanges
from ..config import Config
from ..evidence.members import Roster
from ..evidence.receipt import Claim, Receipt, open_claim
from ..evidence.signing import PublicKey, SigningKey
from ..evidence.verdict import LOOSEST_TOLERANCE, Verdict, Withdrawal, withdrawal_folder
from ..layout import Layout, Schema
from ..lifecycle import Phase
from ..record import Count, Digest, Name, Record
from ..store import Store
from ..summary import Findings
from .detector import Detection
from .tracer import Trace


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

    @model_validator(mode="after")
    def _as_a_release_stored_it(self) -> Self:
        if "scales_updates" not in self.model_fields_set:
            vars(self)["scales_updates"] = self.config.method == "federaser"
        return self


class ShownMembers(Record):
    """Holds the roster that a member was shown when it first trained. It is written once."""

    roster: Roster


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


class VerifierState(Protocol):
    """Gives the verifier what its member has stored. A driver supplies the storage."""

    store: Store
    path: Path
    """Names the state in messages."""

    def transaction(self) -> AbstractContextManager[None]:
        """Everything inside is stored at once or not at all."""

    def settings(self) -> MemberSettings: ...

    def put_trace(self, trace: Trace) -> None:
        """It replaces that of the same round: a replay has the same noise, so it finds the old update too."""

    def traces(self) -> list[Trace]: ...

    def drop_traces(self) -> None: ...

    def segment_store(self, number: int) -> Store:
        """What `store` has under segments/NUMBER."""

    def segment(self) -> int:
        return self.store.record("segment", int) or 1

    def past_segments(self) -> "list[VerifierState]":
        """Those that were withdrawn, the oldest first."""
        return [PastSegment(self, number) for number in range(1, self.segment())]

    def segments(self) -> "list[VerifierState]":
        """The past ones, and then this one."""
        return [*self.past_segments(), self]

    def chain_start(self) -> int | None:
        """The segment's first position in the chain of rounds, if the server has said."""
        return 0 if self.segment() == 1 else self.store.record("chain-start", int)

    def withdrawal_request(self) -> WithdrawalRequest | None:
        return self.store.record("withdrawal", WithdrawalRequest)

    def ask_to_withdraw(self, request: WithdrawalRequest) -> None:
        """Any process may do this, as with `ask_to_leave`."""
        self.store.put_record("withdrawal", request)

    def is_withdrawing(self) -> bool:
        """Whether the segment's case is a withdrawal, and has begun."""
        return self.phase() != Phase.MEMBER and self.store.has("withdrawal")

    def secret_for(self, purpose: str) -> bytes:
        return hmac.digest(self._secret, purpose.encode(), "sha256")

    def signing_key(self) -> SigningKey:
        return SigningKey(self.secret_for("signing"))

    def federation(self) -> FederationInfo | None:
        return self.store.record("charter", FederationInfo)

    def put_federation(self, federation: FederationInfo) -> None:
        self.store.put_record("charter", federation)

    def has_joined(self) -> bool:
        return self.store.has("first")

    def has_own_first_model(self) -> bool | None:
        """Whether the member has made the first model itself too. None until it has tried."""
        return self.store.record("own-first", bool)

    def roster(self) -> Roster | None:
        shown = self.store.record("roster", ShownMembers)
        return shown.roster if shown else None

    def ask_to_leave(self) -> None:
        """Any process may do this. The running client gives notice with its next reply."""
        self.store.put_record("wants-to-leave", True)

    def wants_to_leave(self) -> bool:
        return bool(self.store.record("wants-to-leave", bool))

    def is_leaving(self) -> bool:
        return self.wants_to_leave() or (self.phase() != Phase.MEMBER and not self.is_withdrawing())

    def progress(self) -> str:
        """The latest step of the case in words, for another process to follow."""
        return self.store.record("progress", str) or ""

    def phase(self) -> Phase:
        return self.store.record("phase", Phase) or Phase.MEMBER

    def irregular_norms(self) -> list[str]:
        """The BatchNorm layers that the server takes for ordinary, and that here behave otherwise."""
        return self.store.record("irregular-norms", list[str]) or []

    def evidence(self) -> Evidence:
        return self.store.required("evidence", Evidence)

    @contextmanager
    def editing_evidence(self) -> Iterator[Evidence]:
        evidence = self.evidence()
        yield evidence
        self.store.put_record("evidence", evidence)

    def findings(self) -> Findings | None:
        return self.store.record("findings", Findings)

    def latest_verdict(self) -> Verdict | None:
        closed = (case.findings() for case in reversed(self.segments()))
        return next((findings.verdict for findings in closed if findings), None)

    def owe_new_verdicts(self) -> None:
        """What the member accepts is no longer what it was when it signed its verdicts, if it has any."""
        if self.latest_verdict():
            self.store.put_record("acceptance-changed", True)

    def owes_new_verdicts(self) -> bool:
        return self.store.has("acceptance-changed")

    def awaits_proof(self) -> bool:
        """Whether the case is closed, and members have yet to attest."""
        findings = self.findings()
        return findings is not None and findings.verdict.proof.status == "pending"

    def receipt(self) -> Receipt | None:
        return self.store.record("receipt", Receipt)

    def claim(self) -> Claim | None:
        """What the server signed, if the case is closed and it did."""
        receipt = self.receipt()
        return open_claim(receipt.claim) if receipt and receipt.claim else None

    @cached_property
    def _secret(self) -> bytes:
        return bytes.fromhex(self.store.required("secret", str))


class PastSegment(VerifierState):
    """Shows a withdrawn segment as a leaver's state, so that its proof can complete and models be tested."""

    def __init__(self, member: VerifierState, number: int) -> None:
        self.store, self.path = member.segment_store(number), member.path / withdrawal_folder(number)
        self._member, self._number = member, number

    def transaction(self) -> AbstractContextManager[None]:
        return self._member.transaction()

    def settings(self) -> MemberSettings:
        return self._member.settings()

    def has_own_first_model(self) -> bool | None:
        return self._member.has_own_first_model()

    def roster(self) -> Roster | None:
        return self._member.roster()

    def put_trace(self, trace: Trace) -> NoReturn:
        raise AssertionError("A withdrawn segment sends no update.")

    def traces(self) -> list[Trace]:
        return self.store.required("traces", list[Trace])

    def drop_traces(self) -> NoReturn:
        raise AssertionError("Later verdicts look for a withdrawn segment's tracer.")

    def segment_store(self, number: int) -> Store:
        return self._member.segment_store(number)

    def segment(self) -> int:
        return self._number

    def past_segments(self) -> list[VerifierState]:
        return self._member.past_segments()[: self._number - 1]

    def secret_for(self, purpose: str) -> bytes:
        return self._member.secret_for(purpose)
