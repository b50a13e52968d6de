"""What the two sides say. The server sets tasks, and a client only ever replies."""

from typing import Annotated, ClassVar, Literal, TypeVar

from pydantic import Field

from .config import Config
from .errors import ProtocolError
from .evidence.chain import Signature
from .evidence.members import Roster
from .evidence.proof import Attestation, Proof
from .evidence.released_proof import ReleasedProof
from .evidence.signing import Envelope, PublicKey
from .evidence.verdict import AttemptNumber
from .layout import Layout, Schema
from .record import Count, Digest, Name, Record, Segment
from .scores import Scores

PROTOCOL_VERSION = 3

NOT_FINITE = "It holds a NaN or an infinity, and so was not sent."

A = TypeVar("A")
Norm = Annotated[float, Field(ge=0, le=1e100)]


class ServerTask(Record):
    """Asks something of a client. Each kind of request is a subclass."""

    category: ClassVar[str] = "query"
    """Flower's message type."""


class Greet(ServerTask):
    """Asks a new node who it is."""

    kind: Literal["greet"] = "greet"
    nonce: str
    server_key: PublicKey
    config: Config
    wants_schema: bool
    roster: Roster | None = None
    """As of the server's start, for a member that trained before members were shown one."""

    def challenge(self, name: str) -> bytes:
        return f"verifi hello\0{self.server_key}\0{self.nonce}\0{name}".encode()


class Welcome(ServerTask):
    """Brings the first model, which a client saves before it contributes."""

    kind: Literal["welcome"] = "welcome"
    data_schema: Schema
    layout: Layout
    no_proof: str | None = None
    """Why a leaver would get none."""
    frozen_sha256: Digest | None = None
    """If set, the model comes without its frozen weights, in the hope that the client has the same."""
    shares_no_class: bool = False
    """None of the other first members has any of this client's classes."""
    scales_updates: bool = False
    """A method may later ask for updates that are scaled to norms."""


class Poll(ServerTask):
    """Gives a client that has no other task a chance to give notice."""

    kind: Literal["poll"] = "poll"
    round: Count
    finished: bool
    catching_up: bool = False
    """Rounds are being played for a member that has withdrawn records."""


class Work(ServerTask):
    """Brings a model, and asks for an `Update`."""

    category: ClassVar[str] = "train"
    round: Count
    generation: Count
    """Rises whenever the server rewinds, since a replay keeps the old round numbers."""
    proof: Proof
    plan_round: Count | None = None
    """The earlier round whose learning rate and seed it has, if a case has set the plan back."""

    @property
    def trains_as(self) -> int:
        return self.plan_round or self.round


class Train(Work):
    """Asks a member for a round of local training."""

    kind: Literal["train"] = "train"
    catching_up: bool = False
    refills: bool = False
    """Asks for BatchNorm's statistics as the member's own batches have them, with no running average."""
    target_norms: tuple[Norm, ...] | None = None
    """Asks for a short training, scaled to these norms of the trainable tensors.

    An ordinary update serves as well.
    """
    roster: Roster | None = None
    """For a member that may be training for the first time."""


class Mark(Work):
    """Asks a leaver for a round of marking."""

    kind: Literal["mark"] = "mark"


class LastUpload(Work):
    """Asks a leaver for what some methods need: an ordinary update, a trained mask, or gradient ascent."""

    kind: Literal["last-upload"] = "last-upload"
    of: Literal["update", "mask", "ascent"]


class Calibrate(Work):
    """Asks for a short training, from which `cgs` estimates an old update."""

    kind: Literal["calibrate"] = "calibrate"
    untraced: bool = False
    """The method subtracts the update, which would put a tracer's mirror image into the model."""


class Evaluate(ServerTask):
    """Brings a model to be scored on held-out samples."""

    category: ClassVar[str] = "evaluate"
    kind: Literal["evaluate"] = "evaluate"
    on_training_set: bool = False
    """Held-out samples may have classes that this member never trains on. A user's task decides itself."""


class Show(ServerTask):
    """Brings a leaver a model to test: at its notice, before unlearning, and in each checking round."""

    category: ClassVar[str] = "evaluate"
    kind: Literal["show"] = "show"
    stage: Literal["notice", "baseline", "check"]
    round: Count
    generation: Count
    index: Count = 0
    """Check 0 declares that unlearning is complete."""
    segment: Segment = 1
    attempt: AttemptNumber = 1


class Attest(ServerTask):
    """Proposes a link to its members and its witness, each with the `Enclosure` that it needs."""

    kind: Literal["attest"] = "attest"
    proof: Proof
    """Of the last model that has a witness."""
    links: tuple[str, ...] = Field(min_length=1, max_length=10_000)
    """Any that nobody was there to witness, and then the proposed one."""


class Weigh(ServerTask):
    """Brings a leaver a model and then its sum, before each slice of that is taken."""

    kind: Literal["weigh"] = "weigh"
    decay: float = Field(ge=0, le=1)
    remaining: float = Field(ge=0, le=1)
    """The model is said to hold the sum times both of these."""


class Close(ServerTask):
    """Brings a leaver the server's claim, and asks for its verdict."""

    kind: Literal["close"] = "close"
    claim: Envelope | None
    """A leaver that is offered none still ends its case, with a receipt that says so."""
    proof: Proof | ReleasedProof | None = None
    is_reopened: bool = False
    """A second attempt has begun since this claim."""


class ModelVersion(Record):
    """Tells one published model from another, without the cost of a digest."""

    round: Count
    generation: Count
    cases: Count
    """How many had closed, of members that had contributed."""
    unrepaired: bool = False
    """It has not been seen to recover from a case."""


class Deliver(ServerTask):
    """Brings a member the published model, to keep and use."""

    category: ClassVar[str] = "evaluate"
    kind: Literal["deliver"] = "deliver"
    version: ModelVersion
    proof: Proof


class Farewell(ServerTask):
    """Says that the server is stopping for good or, with a refusal, will not have this client."""

    kind: Literal["farewell"] = "farewell"
    refusal: str | None = None


class MemberStatus(Record):
    """Tells the server, with every reply, who the sender is and whether it is leaving."""

    name: Name
    notice: bool = False
    ask_at: Count | None = None
    """Poll me before this round: it lets `--leave-at` hit its round however fast rounds are."""
    joined: bool = True
    """False until it has the first model. A member that was restored from a backup may have lost that."""
    segment: Segment = 1
    withdraws: bool = False
    """It asks for that segment to be erased, and stays."""
    wants_model: bool = False
    """It keeps a copy, as a node of a Flower app and a simulated member do not."""
    model: ModelVersion | None = None
    """Of the copy that it holds."""
    head: Digest | None = None
    """The last link that it has checked."""
    signed_notice: Signature | None = None
    retrain: AttemptNumber | None = None
    """The attempt of its case that it wants to be a retraining."""

    @property
    def has_case(self) -> bool:
        return self.notice or self.withdraws


class Hello(Record):
    """Answers `Greet` with a key, and its signature of the challenge."""

    kind: Literal["hello"] = "hello"
    public_key: PublicKey
    signature: str
    data_schema: Schema | None = None
    has_task: bool = False
    base: Digest | None = None
    """Of its task's frozen weights."""
    frozen: tuple[str, ...] | None = None
    """The frozen weights in its layout, which models and updates may then omit. None if they may not."""


class LacksFrozen(Record):
    """Answers a `Welcome` without frozen weights: the client's own are others."""

    kind: Literal["lacks-frozen"] = "lacks-frozen"


class Ready(Record):
    """Answers `Welcome`: the client has saved the first model, and can train it."""

    kind: Literal["ready"] = "ready"
    samples: Annotated[Count, Field(ge=1)] | None = None
    """A task of the user's own tells only when it has trained."""


class Update(Record):
    """Answers `Work`, with the difference between the client's model and the one that it was sent."""

    kind: Literal["update"] = "update"
    round: Count
    generation: Count
    samples: Annotated[Count, Field(ge=1)]
    marking_complete: bool = False
    sum: Digest | None = None
    """Of its contribution so far, if it has that in its folder."""


class Scored(Scores):
    """Answers `Evaluate`."""

    kind: Literal["scored"] = "scored"
    samples: Annotated[Count, Field(ge=1)]


class Judged(Record):
    """Answers `Close` with the signed verdict."""

    kind: Literal["judged"] = "judged"
    verdict: Envelope


class Attested(Record):
    """Answers `Attest`, for each role that the link gives the sender."""

    kind: Literal["attested"] = "attested"
    as_member: Attestation | None = None
    as_witness: Attestation | None = None


class Noted(Record):
    """Answers a task that needs no answer, or declines one."""

    kind: Literal["noted"] = "noted"
    not_finite: bool = False
    """It takes the place of an update that held a NaN or an infinity."""
    lacks_links: bool = False
    """The task's links do not follow on from the sender's head."""
    falls_short: bool = False
    """Answers `Weigh`: the model holds clearly less than the leaver's sum."""


AnyServerTask = (
    Greet
    | Welcome
    | Poll
    | Train
    | Mark
    | LastUpload
    | Calibrate
    | Evaluate
    | Show
    | Attest
    | Weigh
    | Close
    | Deliver
    | Farewell
)
Answer = Hello | LacksFrozen | Ready | Update | Scored | Judged | Attested | Noted


class TaskMessage(Record):
    """Carries a task to a client."""

    task: AnyServerTask = Field(discriminator="kind")


class Reply(Record):
    """Carries a client's answer to the server."""

    status: MemberStatus
    answer: Answer = Field(discriminator="kind")

    def expect(self, kind: type[A]) -> A:
        if isinstance(self.answer, kind):
            return self.answer
        if isinstance(self.answer, Noted):
            raise ProtocolError(NOT_FINITE if self.answer.not_finite else "It declines the task.")
        raise ProtocolError(f"It is a '{self.answer.kind}', which does not answer the task.")
