"""The chain: one link for each step of the model, and the rules that every link keeps.

A link is named by the digest of its text, and names its parent. So a rewind is a link with an older parent.
Everyone who reads a chain, be it the server, a member or an auditor, does so with a `Tally`.
"""

import functools
import hashlib
import math
from collections.abc import Sequence, Set
from typing import Annotated, Literal, NamedTuple, Self, TypeVar

from pydantic import ConfigDict, Field

from ..record import Count, Digest, Name, Record, Segment
from .signing import PublicKey, is_signed, parsed, require

MOST_MEMBERS = 14_000
"""In one link."""
LONGEST_LINK = 4 << 20
SMALLEST_SCALE = 0.15
SMALLEST_FACTOR = 1e-6
ROUNDING = 4 * 2.0**-24
"""What float32 does to a weight in one round, with a margin."""

Signature = Annotated[str, Field(pattern=r"^[0-9a-f]{128}$")]
Fraction = Annotated[float, Field(gt=0, le=1)]
Level = tuple[float, int]
"""A product of many factors, as a mantissa and an exponent, since a float would reach zero."""


class Signed(Record):
    """Validates a text that is known by its digest, and that every checker must read alike."""

    model_config = ConfigDict(extra="forbid")

    def text(self) -> str:
        return self.model_dump_json(exclude_defaults=True)


S = TypeVar("S", bound=Signed)


class Root(Signed):
    """Fixes what a chain starts from, and all that shapes a step."""

    server_key: PublicKey
    first: Digest
    settings: Digest
    """Of those for training, so that all members have the same."""
    server_lr: float = Field(gt=0)
    trim: float | None = Field(None, ge=0, le=0.5)
    """The fraction of the values that is dropped at each end. None for a weighted mean."""
    frozen: tuple[str, ...] = ()
    statistics: tuple[str, ...] = ()
    """The buffers of the BatchNorm layers."""
    halved: tuple[str, ...] = ()
    """The tensors that a Flower app sends as float16."""

    def cut(self, count: int) -> int:
        return cut_of(self.trim or 0, count)


def cut_of(trim: float, count: int) -> int:
    """How many of so many values are dropped at each end. The median keeps one or two."""
    return min(int(trim * count), (count - 1) // 2)


class Entry(NamedTuple):
    """Lists one member's update in a link."""

    name: Name
    key: PublicKey
    segment: Segment
    weight: Annotated[int, Field(ge=1, le=2**31)]
    survival: Annotated[float, Field(ge=0, le=1)]
    """What weight decay would have left of a weight in its training."""
    sum: Digest | None
    """Of its contribution after this link. Without one, that can never be taken back."""


class Witness(NamedTuple):
    """Names one who recomputes a link's model."""

    name: Name
    key: PublicKey


class Leaver(Signed):
    """Names a contribution that is to go."""

    name: Name
    key: PublicKey
    segment: Segment


class Take(Leaver):
    """Takes back a fraction of what remains of a contribution."""

    fraction: Fraction
    size: float = Field(ge=0, le=1e100)
    """The norm of the whole contribution, over that of the parent's weights."""
    notice: Signature | None = None
    """Its owner's. Without one, this records a removal."""


class Link(Signed):
    """Says how a model follows from its parent's."""

    parent: Digest
    round: Count
    plan_round: Count | None = None
    """The round whose learning rate its members trained at, if that is another."""
    model: Digest | None = None
    unproven: str | None = Field(None, min_length=1, max_length=1000)
    """Why no later model has a proof. Such a link says nothing else, and none follows it."""
    halved: Digest | None = None
    """Of the model as it is sent, if the root names tensors for that."""
    members: tuple[Entry, ...] = Field((), max_length=MOST_MEMBERS)
    witnesses: tuple[Witness, ...] = Field((), max_length=MOST_MEMBERS)
    """Empty if nobody was there. The next link that has any then answers for this one too."""
    total: Digest | None = None
    bounds: Digest | None = None
    """Of the lowest and the highest values that a trimmed mean keeps."""
    shifts: dict[str, Annotated[int, Field(ge=1, le=128)]] = Field(default_factory=dict)
    """By how many bits the units are coarser in the tensors whose total would not fit."""
    moves_buffers: bool = False
    """Whether the total has anything in a buffer that is not BatchNorm's."""
    restarts: bool = False
    """BatchNorm's statistics become the first model's again."""
    scale: float = Field(1, ge=SMALLEST_SCALE, le=1)
    takes: tuple[Take, ...] = Field((), max_length=MOST_MEMBERS)
    erased: tuple[Leaver, ...] = Field((), max_length=MOST_MEMBERS)

    @property
    def signers(self) -> list[tuple[str, str]]:
        """Each name with its key: the members', and then the witnesses'."""
        return [*((each.name, each.key) for each in self.members), *self.witnesses]


Part = Literal["weights", "statistics", "buffers"]


class Holding(NamedTuple):
    """Says what a model holds of one contribution."""

    name: str
    sum: str | None
    level: Level
    """The tally's, when the sum was last added to."""
    remaining: float
    in_statistics: bool
    in_buffers: bool

    @property
    def parts(self) -> list[Part]:
        held: dict[Part, object] = {"weights": self.remaining}
        held |= {"statistics": self.in_statistics, "buffers": self.in_buffers}
        return [part for part, is_held in held.items() if is_held]


def id_of(owner: Entry | Leaver) -> str:
    return contribution_of(owner.key, owner.segment)


def contribution_of(key: str, segment: int) -> str:
    return f"{key}/{segment}"


def key_in(contribution: str) -> str:
    return contribution.partition("/")[0]


def notice_of(server_key: str, segment: int) -> bytes:
    """What a member signs when it asks for a segment to be erased."""
    return f"verifi notice\0{server_key}\0{segment}".encode()


def name_of(text: str) -> str:
    """The digest by which a root or a link is known."""
    return hashlib.sha256(text.encode(errors="replace")).hexdigest()


def opened(kind: type[S], text: str) -> tuple[str, S]:
    """With its digest."""
    require(len(text) <= LONGEST_LINK, f"A link is longer than {LONGEST_LINK >> 20} MiB.")
    return _opened(kind, text)  # type: ignore[return-value]


@functools.lru_cache(maxsize=256)  # The members in one process all read the same.
def _opened(kind: type[Signed], text: str) -> tuple[str, Signed]:
    return name_of(text), parsed(kind, text.encode(errors="replace"), "proof's chain", strict=True)


def factor_of(members: Sequence[Entry], server_lr: float) -> float:
    """What a round's weight decay multiplies the first model and every contribution by."""
    lost = math.fsum(each.weight * (1 - each.survival) for each in members)
    return max(SMALLEST_FACTOR, 1 - server_lr * lost / sum(each.weight for each in members)) if lost else 1


class _Listing(NamedTuple):
    entries: dict[str, Entry]
    ids: dict[str, str]
    """Of the contributions, by their keys."""
    factor: float
    fault: str | None


@functools.lru_cache(maxsize=256)
def _listing_in(text: str, server_lr: float, is_trimmed: bool) -> _Listing:
    """What takes a pass over a link's members, so that each member in a process need not make one."""
    members, fault = opened(Link, text)[1].members, None
    ids = {each.key: id_of(each) for each in members}
    if len(ids) < len(members):
        fault = "lists a member twice"
    elif is_trimmed and any(each.weight != 1 or each.sum for each in members):
        fault = "has weights or sums, which a trimmed mean has not"
    return _Listing(dict(zip(ids.values(), members, strict=False)), ids, factor_of(members, server_lr), fault)


class Tally(Record):
    """Says what the model at the head of a chain is made of. A member follows only some contributions."""

    model_config = ConfigDict(frozen=False)

    root: Root
    head: Digest
    round: int = 0
    model: Digest
    halved: Digest | None = None
    is_witnessed: bool = True
    unproven: str | None = None
    first_factor: float = 1
    level: Level = (1, 0)
    """The product of every factor and scale so far."""
    holdings: dict[str, Holding] = Field(default_factory=dict)
    barred: dict[str, bool] = Field(default_factory=dict)
    """The contributions that can never be listed again, each with whether its case may still scale."""
    erased: tuple[str, ...] = ()

    @classmethod
    def at_root(cls, text: str) -> Self:
        digest, root = opened(Root, text)
        return cls(root=root, head=digest, model=root.first)

    def branch(self) -> Self:
        """A copy that can go on by itself."""
        return self.model_copy(update={"holdings": dict(self.holdings), "barred": dict(self.barred)})

    def decay_of(self, holding: Holding, factor: float = 1) -> float:
        """What a sum has been multiplied by since it was last added to, and then by this factor."""
        return math.ldexp(self.level[0] * factor / holding.level[0], self.level[1] - holding.level[1])

    def held(self, key: str, segment: float = math.inf) -> list[Part]:
        """The parts of the model that hold this key's segments up to that one."""
        own = (each for found, each in self.holdings.items() if _is_among(found, key, segment))
        return sorted({part for each in own for part in each.parts}, reverse=True)

    def add(self, text: str, followed: Set[str] | None = None) -> Link:
        """Go on to this link, or raise `SignatureError`. `followed` are keys and contributions, or all."""
        digest, link = opened(Link, text)
        require(link.parent == self.head and not self.unproven, "The proof's links do not form a chain.")
        self.head = digest
        if link.unproven:
            self.unproven = link.unproven
            return link
        listing = _listing_in(text, self.root.server_lr, self.root.trim is not None)
        if fault := listing.fault or self._fault_in(link):
            require(False, f"The link of round {link.round} {fault}.")
        factor = listing.factor
        if factor * link.scale != 1:
            mantissa, exponent = math.frexp(self.level[0] * (factor * link.scale))
            self.level, self.first_factor = (mantissa, self.level[1] + exponent), self.first_factor * factor
        if link.takes or link.scale < 1:
            self._take_back(link, followed)
        self._list(link, listing, followed)
        if link.restarts:
            self.holdings = {
                found: each._replace(in_statistics=False) for found, each in self.holdings.items()
            }
        for leaver in link.erased:
            is_held = self.held(leaver.key, leaver.segment)
            require(not is_held, f"A link says that {leaver.name} is erased, and the model still holds it.")
            self.barred[id_of(leaver)], self.erased = False, (*self.erased, id_of(leaver))
        vars(self).update(round=link.round, model=link.model, halved=link.halved)
        self.is_witnessed = bool(link.witnesses)
        return link

    def _fault_in(self, link: Link) -> str | None:
        members, is_trimmed = link.members, self.root.trim is not None
        if not link.model or link.round not in (self.round + 1, self.round + bool(members)):
            return "names no model, or is out of order"
        if len({id_of(each) for each in link.takes}) < len(link.takes):
            return "takes from a contribution twice"
        if (bool(link.total), bool(link.bounds)) != (bool(members), bool(members) and is_trimmed):
            return "does not name the total of its members"
        if members and not (link.witnesses and self.is_witnessed):
            return "has members, and it or its parent has no witness"
        if members and link.restarts:
            return "restarts statistics that its members trained on"
        return None

    def _take_back(self, link: Link, followed: Set[str] | None) -> None:
        """Free fractions of members that stay, or a scale in every link, would add up to free weights."""
        for take in link.takes:
            if (found := id_of(take)) not in self.barred:
                notice = notice_of(self.root.server_key, take.segment)
                is_own = take.notice is None or is_signed(take.key, notice, take.notice)
                require(is_own, f"A link has a notice that {take.name} has not signed.")
                self.barred[found] = True
            if followed is None or take.key in followed or found in followed:
                holding = self.holdings.get(found)
                is_there = holding and holding.sum and holding.remaining
                require(is_there, f"A link takes back a sum of {take.name} that the chain does not have.")
                assert holding
                self.holdings[found] = holding._replace(remaining=holding.remaining * (1 - take.fraction))
        if link.scale < 1:
            require(any(self.barred.values()), "A link scales the model, and no case allows that.")
            self.barred = dict.fromkeys(self.barred, False)

    def _list(self, link: Link, listing: _Listing, followed: Set[str] | None) -> None:
        entries, has_statistics = listing.entries, bool(self.root.statistics)
        for found in self.barred.keys() & entries.keys():
            require(False, f"A link lists {entries[found].name}, whose contribution was to go.")
        wanted = (
            entries
            if followed is None
            else {listing.ids.get(each, each) for each in followed} & entries.keys()
        )
        for found in wanted:
            entry, before = entries[found], self.holdings.get(found)
            if before and entry.sum and not before.sum:
                require(False, f"A link has a sum of {entry.name} that lacks its earlier updates.")
            in_buffers = link.moves_buffers or bool(before and before.in_buffers)
            self.holdings[found] = Holding(entry.name, entry.sum, self.level, 1, has_statistics, in_buffers)


def _is_among(contribution: str, key: str, segment: float) -> bool:
    return contribution.startswith(key) and int(contribution.partition("/")[2]) <= segment
