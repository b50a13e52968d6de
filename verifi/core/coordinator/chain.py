"""The server's copy of the chain. Links that a rewind left behind stay, since receipts name them."""

import logging
from collections.abc import Iterator, Mapping, Sequence

from ..evidence.chain import Link, Root, Tally, name_of, opened
from ..evidence.proof import Attestation, Proof
from ..evidence.step import Arithmetic, model_digest
from ..layout import Layout, Vector
from ..record import Record
from ..store import ModelSlot, Slot
from .state import CoordinatorState

log = logging.getLogger(__name__)

CHAIN = "chain"


class StoredLink(Record):
    """Keeps a link with its attestations, since a rewind may make any link the last."""

    parent: str
    text: str
    attestations: tuple[Attestation, ...] = ()


def _ancestry(state: CoordinatorState, link: str | None) -> Iterator[tuple[str, StoredLink]]:
    """From that link back to the first."""
    while link and (stored := state.store.record(f"{CHAIN}/links/{link}", StoredLink)):
        yield link, stored
        link = stored.parent


def proof_at(state: CoordinatorState, link: str | None) -> Proof | None:
    """With the whole chain up to that link. None if no server has yet begun a chain in this folder."""
    if (root := state.store.record(f"{CHAIN}/root", str)) is None:
        return None
    links = [stored for _, stored in _ancestry(state, link)]
    texts = tuple(each.text for each in reversed(links))
    return Proof(root=root, links=texts, attestations=links[0].attestations if links else ())


def published_head(state: CoordinatorState) -> str | None:
    """The last link of the published model's proof. One that changes nothing need not wait for a witness."""
    for digest, stored in _ancestry(state, _published(state)()):
        link = opened(Link, stored.text)[1]
        if link.witnesses or link.unproven or link.takes or link.restarts or link.scale < 1:
            return digest
    return _published(state)()


def _published(state: CoordinatorState) -> Slot[str | None]:
    return Slot(state.store, f"{CHAIN}/published", str, None)


def unwitnessed(state: CoordinatorState) -> Slot[list[str]]:
    """The last links, if nobody has been there to witness them."""
    return Slot(state.store, f"{CHAIN}/owed/links", list[str], [])


class Chain:
    """Keeps the links, and gives each member those that it lacks.

    What it holds in memory follows from the stored head, so a transaction that fails leaves no trace.
    """

    _tally: Tally

    def __init__(self, state: CoordinatorState, layout: Layout, root: Root) -> None:
        """The `root` counts only if there is none yet."""
        self._state, self._store, self._layout = state, state.store.under(CHAIN), layout
        self.heads: dict[str, str | None] = {}
        """The last link that each member says it has."""
        self.owed_model = ModelSlot(self._store, "owed/model")
        """The last that has a witness, while later ones have none."""
        self._unwitnessed, self._published = unwitnessed(state), _published(state)
        with state.transaction():
            if is_new := not self._store.has("root"):
                self._store.put_record("root", root.text())
            self._root = self._store.required("root", str)
            self._start_over()
            self.arithmetic = Arithmetic(self._tally.root, layout)
            self.begins_late = is_new and state.position().latest > 0
            """Whether it has just been begun in the folder of an earlier release."""
            if self.begins_late:
                self.note_flaw("The federation began before every round was proven. Retraining changes that.")
                self.publish()

    @property
    def tally(self) -> Tally:
        """At the head. It is only to be read."""
        head, new = self._store.record("head", str) or name_of(self._root), []
        if head != self._tally.head:
            for digest, stored in _ancestry(self._state, head):
                new.append((digest, stored.text))
                if stored.parent == self._tally.head:
                    break
            else:
                self._start_over()
            self._tally = self._tally.branch()
            for digest, text in reversed(new):
                link = self._tally.add(text)
                self._texts.append(text)
                self._lengths[digest] = len(self._texts)
                self._signers |= dict.fromkeys(link.signers)
        return self._tally

    @property
    def flaw(self) -> str | None:
        """Why the model has no proof. It lasts until a rewind to before it."""
        return self.tally.unproven

    def signers(self) -> list[tuple[str, str]]:
        """Each name with its key."""
        return list(self._signers) if self.tally else []

    def owed(self) -> list[str]:
        """The links that the next witness must answer for too."""
        count = len(self._unwitnessed())
        return self._texts[-count:] if self.tally and count else []

    def owed_sum(self, contribution: str) -> Vector:
        return self._store.vector(f"owed/sums/{contribution}")

    def proofs(self, names: Sequence[str], *, whole: bool = False) -> dict[str, Proof]:
        """Of the last model that has a witness, without the links that each of these has."""
        tally, owed = self.tally, self.owed()
        end, last = len(self._texts) - len(owed), opened(Link, owed[0])[1].parent if owed else tally.head
        stored = self._store.record(f"links/{last}", StoredLink)
        found = {}
        for name in names:
            head = None if whole else self.heads.get(name)
            after = head if self._lengths.get(head or "", end + 1) <= end else None
            links = tuple(self._texts[self._lengths[after] if after else 0 : end])
            attestations = stored.attestations if stored and links else ()
            found[name] = Proof.model_construct(
                root=self._root, after=after, links=links, attestations=attestations
            )
        return found

    def append(
        self, link: Link, attestations: Sequence[Attestation] = (), sums: Mapping[str, Vector] | None = None
    ) -> str:
        """Before the model changes. Without a witness, the model and the `sums` are kept for a later one."""
        digest = name_of(text := link.text())
        with self._state.transaction():
            stored = StoredLink(parent=link.parent, text=text, attestations=tuple(attestations))
            self._store.put_record(f"links/{digest}", stored)
            self._store.put_record("head", digest)
            owed = self._unwitnessed()
            if not (link.witnesses or link.unproven):
                if not owed:
                    self._state.store.copy("model", f"{CHAIN}/owed/model")
                self._unwitnessed.put([*owed, digest])
                for contribution, values in (sums or {}).items():
                    if not self._store.has(key := f"owed/sums/{contribution}"):
                        self._store.put_vector(key, values)
            elif owed:
                self._store.drop("owed")
            if (self._published() or name_of(self._root)) == link.parent and not link.unproven:
                self._published.put(digest)
        return digest

    def link(self, model: Vector | None = None, **fields: object) -> Link:
        """One that follows the head. By default it has the head's round and model."""
        tally = self.tally
        same = {"round": tally.round, "model": tally.model, "halved": tally.halved}
        if model is not None:
            same |= {
                "model": model_digest(model, self._layout),
                "halved": self.arithmetic.halved_digest(model),
            }
        elif not self._texts:
            same["halved"] = self.arithmetic.halved_digest(self._state.first())
        return Link.model_validate(same | {"parent": tally.head} | fields)

    def note_flaw(self, why: str, model: Vector | None = None) -> None:
        """The coming `model` is not what members' updates make of the head's."""
        if not (tally := self.tally).unproven:
            log.info("From here on the model has no proof. %s", why)
            self.append(Link(parent=tally.head, round=tally.round, unproven=why[:1000]))

    def publish(self) -> None:
        """The head's model is now the published one."""
        self._published.put(self._store.record("head", str))

    def rewind(self, to_round: int, model: Vector) -> None:
        """To the last link with that round and model."""
        wanted, owed = (to_round, model_digest(model, self._layout)), self._unwitnessed()
        for digest, stored in _ancestry(self._state, self.tally.head) if to_round else ():
            link = opened(Link, stored.text)[1]
            if (link.round, link.model) == wanted and (link.witnesses or digest in owed):
                self._store.put_record("head", digest)
                kept = [] if link.witnesses else owed[: owed.index(digest) + 1]
                self._unwitnessed.put(kept) if kept else self._store.drop("owed")
                return
        self._store.drop("head")
        self._store.drop("owed")
        if wanted != (0, self._tally.root.first):
            self.note_flaw("A method went back to a model that has no proof.")

    def _start_over(self) -> None:
        self._tally = Tally.at_root(self._root)
        self._texts: list[str] = []
        self._lengths: dict[str, int] = {}
        self._signers: dict[tuple[str, str], None] = {}
