"""The server's side of the proof: it has each link attested and witnessed, and closes cases in the chain."""

import logging
from collections.abc import Generator, Iterable, Iterator, Sequence, Set

import numpy as np

from .. import lifecycle
from ..case import Case, Phase, by_attempt
from ..errors import ProtocolError
from ..evidence.audit import check_receipts_own
from ..evidence.chain import Leaver, Link, Witness, id_of, name_of, opened
from ..evidence.proof import Attestation, Proof, adds_up, is_attested
from ..evidence.receipt import open_claim
from ..evidence.released_proof import ReleasedProof
from ..evidence.sketch import sketch
from ..evidence.step import Enclosure
from ..layout import Vector
from ..messages import Attest, Attested, Noted, Reply, Weigh
from ..record import few_of
from ..seeds import derive_bytes
from ..store import ModelSlot
from .actions import Action, Presence, Publish, Send
from .chain import proof_at, unwitnessed
from .collector import sent_with_links
from .methods import Loop
from .proposal import Proposal
from .state import CoordinatorState

log = logging.getLogger(__name__)

CHAIN_STORED = (
    "The proof's chain, which every member gets: when the member took part, how much it counted, digests "
    "of its contribution, and its signatures."
)
AWAITING_WITNESS = (
    "The model from before unlearning and the member's contribution, until a member has witnessed the change."
)

_NO_INTEGERS, _NO_VECTOR = np.empty(0, np.int64), np.empty(0, np.float32)


def note(state: CoordinatorState, fact: lifecycle.AfterClosing, *cases: Case) -> None:
    """For the attempts that these cases are at."""
    for case in cases:
        state.apply(lifecycle.Belated(in_hand=case, fact=fact), case)


def proof_of(state: CoordinatorState, case: Case) -> Proof | ReleasedProof | None:
    if case.attempt.proof_id is not None:
        return state.store.required(f"proofs/{case.attempt.proof_id}/proof", ReleasedProof)
    return proof_at(state, case.attempt.proof_end) if case.attempt.proof_end else None


def awaiting_witness(state: CoordinatorState) -> list[Case]:
    """The closed cases whose proof the next member that connects will complete."""
    owed = unwitnessed(state)()
    cases = by_attempt(state.cases(settled_too=True)) if owed else []
    return [case for case in cases if case.attempt.proof_end in owed]


def model_of(state: CoordinatorState, case: Case) -> ModelSlot:
    """That of the receipt of a removal, or of a second attempt, which its leaver may fetch much later."""
    return ModelSlot(state.store, f"receipt-models/{case.id}{'-2' * case.is_reopened}")


class Signatures:
    """Holds a proposed link, and the attestations that have come for it."""

    def __init__(self, link: Link) -> None:
        self.link, self.digest = link, name_of(link.text())
        self._keys = {each.name: each.key for each in link.members}
        self._as_member: dict[str, Attestation] = {}
        self._as_witness: dict[str, Attestation] = {}

    def take(self, reply: Reply, _: Vector | None) -> None:
        name, answer = reply.status.name, reply.expect(Attested)
        witness = next((each.key for each in self.link.witnesses if each.name == name), None)
        own, seen = answer.as_member, answer.as_witness
        if name in self._keys and not (own and is_attested(self._keys[name], "member", self.digest, own)):
            raise ProtocolError("It has not signed its update for this link.")
        if witness and not (seen and is_attested(witness, "witness", self.digest, seen)):
            raise ProtocolError("It has not signed this link as its witness.")
        self._as_member |= {name: own} if own and name in self._keys else {}
        self._as_witness |= {name: seen} if seen and witness else {}

    def missing(self) -> set[str]:
        witnesses = {each.name for each in self.link.witnesses}
        return (self._keys.keys() - self._as_member.keys()) | (witnesses - self._as_witness.keys())

    def in_order(self) -> tuple[Attestation, ...]:
        return *map(self._as_member.__getitem__, self._keys), *self._as_witness.values()


class Prover:
    """Gets the signatures that links need, for the coordinator and its rounds."""

    def __init__(self, context: Loop, presence: Presence) -> None:
        self._loop, self._state, self._chain = context, context.state, context.chain
        self._arithmetic, self._presence = context.chain.arithmetic, presence

    # Rounds

    def weigh(self, proposal: Proposal) -> Generator[Action, None, list[str]]:
        """Have leavers measure their sums in the model. Returns those that find too little there."""
        tally, tasks, short = self._chain.tally, {}, []
        there = {case.name for case in self._state.cases_in(Phase.UNLEARNING) if not case.removed_by_operator}
        for take in proposal.link.takes:
            holding = tally.holdings[id_of(take)]
            if take.name in there:
                model, values = self._arithmetic.unfrozen(self._state.model()), proposal.sums[id_of(take)]
                task = Weigh(decay=tally.decay_of(holding), remaining=holding.remaining)
                tasks[take.name] = task, Enclosure(_NO_INTEGERS, _NO_INTEGERS, model, [values]).packed()

        def take_answer(reply: Reply, _: Vector | None) -> None:
            if reply.expect(Noted).falls_short:
                short.append(reply.status.name)

        if tasks:
            yield Send("the test of its contribution", tasks, take_answer)
        return sorted(short)

    def attest(
        self, proposal: Proposal, has_sum: dict[str, str | None], unwilling: Set[str]
    ) -> Generator[Action, None, Signatures | set[str]]:
        """Returns the signatures, or else those who gave none or a false one."""
        link, ledger = proposal.link, self._loop.ledger
        # The leaver knows its own sum already, and with it a case needs nobody else.
        leavers = [each.name for each in link.takes if each.name in self._there()]
        others = [each.name for each in link.members] or self._there()
        witness = self._witness_among(leavers, unwilling) or self._witness_among(others, unwilling)
        signatures = Signatures(link := link.model_copy(update={"witnesses": witness}))
        if not witness:
            return signatures
        lacking = {}
        for entry in link.members:
            if ledger and (earlier := proposal.earlier_sum(entry)) and has_sum.get(entry.name) != earlier:
                lacking[entry.name] = [ledger.attested_sum(entry.name)]
        yield from self._ask(signatures, proposal, lacking)
        if missing := signatures.missing():
            log.warning(
                "%s did not attest round %d, which goes on without that.", few_of(missing), link.round
            )
            return missing
        return signatures if adds_up(link, signatures.in_order()) else self._false_in(signatures, proposal)

    def append(self, signatures: Signatures, sums: dict[str, Vector] | None = None) -> None:
        """In a transaction, and before the model changes."""
        completed = awaiting_witness(self._state) if signatures.link.witnesses else []
        digest = self._chain.append(signatures.link, signatures.in_order(), sums)
        for case in completed:
            note(self._state, lifecycle.Witnessed(proof_end=digest), case)
            self.audit_removal(self._state.case(case.id).by_attempt()[case.is_reopened])

    def catch_up(self, expected: Iterable[str] = ()) -> Iterator[Action]:
        """Find a witness for the links that have none. Those who are `expected` are waited for."""
        while self._chain.owed():
            cases = awaiting_witness(self._state)
            leavers = [case.name for case in cases if not (case.removed_by_operator or case.settled)]
            leavers = [name for name in leavers if name not in self._returned()]
            there, absent = self._there(), self._presence.absent
            candidates = [name for name in leavers if name in there] or there or {*leavers, *expected}
            if not (witness := self._witness_among(candidates, absent)):
                return
            yield from self._ask(signatures := Signatures(self._chain.link(witnesses=witness)), None, {})
            if signatures.missing() or not adds_up(signatures.link, signatures.in_order()):
                self._presence.absent.add(witness[0].name)
                continue
            with self._state.transaction():
                self.append(signatures)
            if cases:
                yield Publish()

    # Cases

    def close(self, cases: Sequence[Case]) -> None:
        """Name those as erased of whom the chain holds nothing. The others are told why there is no proof."""
        reasons = {case.id: self._why_none_for(case) for case in cases}
        erased = [Leaver(name=c.name, key=c.key, segment=c.segment) for c in cases if not reasons[c.id]]
        digest = self._chain.append(self._chain.link(erased=erased)) if erased else None
        for case in cases:
            link = None if (why := reasons[case.id]) else digest
            self._state.apply(lifecycle.Concluded(link=link, proof_end=link, no_proof=why), case)
            if (case.removed_by_operator or case.is_reopened) and link:
                model_of(self._state, case).put(self._state.published)

    def forget(self, cases: Sequence[Case]) -> None:
        """The model of an earlier removal's receipt holds these too."""
        if ledger := self._loop.ledger:
            ledger.forget([case.name for case in cases])
        self._state.store.drop("receipt-models")

    def still_stored(self, case: Case) -> list[str]:
        owed = (opened(Link, text)[1] for text in self._chain.owed())
        is_kept = case.contributed_rounds and any(link.takes or link.restarts for link in owed)
        return [CHAIN_STORED] * self._loop.needs.is_provable + [AWAITING_WITNESS] * bool(is_kept)

    def audit_removal(self, case: Case) -> None:
        """A member that was removed checks nothing, so the server does it for the operator."""
        if case.removed_by_operator and case.attempt.claim:
            result = check_receipts_own(open_claim(case.attempt.claim), proof_of(self._state, case))
            assert result
            note(self._state, lifecycle.Audited(audit=result), case)

    def _why_none_for(self, case: Case) -> str | None:
        if flaw := self._chain.tally.unproven:
            return flaw
        held = " and ".join(self._chain.tally.held(case.key, case.segment))
        how = case.attempt.method if case.attempt.ending == "unlearned" else "The free stage"
        return f"{how} left the member's updates in the model's {held}." if held else None

    # Signers

    def _there(self) -> list[str]:
        """Leavers too, until they have their verdicts."""
        leavers = (case.name for case in self._state.cases() if not case.removed_by_operator)
        able, presence = {*self._state.current_members(), *leavers}, self._presence
        there = (able & presence.connected) - presence.absent
        return sorted(there - self._returned() or there)

    def _returned(self) -> set[str]:
        """They sign only if nobody else can, since members that joined after they left do not know them."""
        return {case.name for case in self._state.cases() if case.is_reopened}

    def _witness_among(self, names: Iterable[str], unwilling: Set[str]) -> tuple[Witness, ...]:
        """They take turns by the round, as cohorts do."""
        turn = self._loop.config.seed, self._loop.round, "witness"
        name = min(set(names) - unwilling, key=lambda name: derive_bytes(*turn, name), default=None)
        member = self._state.member(name) if name else None
        return (Witness(member.name, member.key),) if member else ()

    def _ask(
        self, signatures: Signatures, proposal: Proposal | None, lacking: dict[str, list[Vector]]
    ) -> Iterator[Action]:
        link, chain = signatures.link, self._chain
        texts, [(witness, _)] = (*chain.owed(), link.text()), link.witnesses
        bounds, total = (proposal.bounds, proposal.total) if proposal else (_NO_INTEGERS, _NO_INTEGERS)
        sums: dict[str, Vector] = {}
        is_case = False
        for earlier in (opened(Link, text)[1] for text in texts[:-1]):
            sums |= {id_of(take): chain.owed_sum(id_of(take)) for take in earlier.takes}
            is_case |= bool(earlier.erased)
        sums |= proposal.sums if proposal else {}
        parent = self._arithmetic.unfrozen(chain.owed_model() if texts[1:] else self._state.model())
        plain = Enclosure(bounds, _NO_INTEGERS, _NO_VECTOR, ())
        vectors = dict.fromkeys((each.name for each in link.members), plain.packed())
        vectors |= {name: plain._replace(sums=own).packed() for name, own in lacking.items()}
        witnessed = Enclosure(bounds, total, parent, [*sums.values(), *lacking.get(witness, ())])
        vectors[witness] = witnessed.packed()
        # What is taken back or erased is checked against every contribution, which no member keeps.
        proofs = chain.proofs(list(vectors)) | chain.proofs([witness], whole=bool(sums or is_case))
        tasks = {
            name: (Attest(proof=proofs[name], links=texts), vector if len(vector) else None)
            for name, vector in vectors.items()
        }
        purpose = f"the proof of round {link.round}"
        yield from sent_with_links(chain, Send(purpose, tasks, signatures.take, unless_offline=True))

    def _false_in(self, signatures: Signatures, proposal: Proposal) -> set[str]:
        """Only now does the server compute the members' sketches itself."""
        link, false = signatures.link, set()
        for entry, attestation in zip(link.members, signatures.in_order(), strict=False):
            terms = self._arithmetic.terms(proposal.update_of(entry.name), link, proposal.bounds)
            if int(attestation.sketch, 16) != sketch(signatures.digest, terms):
                false.add(entry.name)
        false = false or {link.witnesses[0].name}
        log.warning("%s attested round %d falsely, which goes on without that.", few_of(false), link.round)
        return false
