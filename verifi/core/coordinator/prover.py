"""The server's side of a proof: it commits to a statement when cases close, and gathers the attestations.

A proof outlives its cases. The sums that it lists are kept until their members have answered, or are erased.
"""

import functools
import logging
import math
from collections import Counter
from collections.abc import Callable, Iterator, Sequence

from .. import lifecycle
from ..case import Case
from ..errors import ProtocolError, SignatureError
from ..evidence import chain as round_chain
from ..evidence.audit import ModelFile, check_proof, no_proof
from ..evidence.chain import History, digest_of, tag_of
from ..evidence.proof import (
    LARGEST_SHRINKAGE,
    MISSING_TYPE,
    MOST_MEMBERS,
    STATEMENT_TYPE,
    Attestation,
    ListedSum,
    Missing,
    Proof,
    Statement,
    challenge_of,
    open_attestation,
)
from ..evidence.receipt import open_claim
from ..evidence.signing import Envelope
from ..evidence.sketch import PUBLIC_SIZE, rms, sketch
from ..evidence.verdict import MOST_UNEXPLAINED, ProofResult
from ..layout import Vector, norm
from ..messages import Attest, Attested, Poll, Reply
from ..record import Record, few_of
from ..store import ModelSlot
from .actions import Action, Presence, Publish, Send
from .ledger import LEDGER, Ledger
from .methods import Loop, Methods
from .state import CoordinatorState

log = logging.getLogger(__name__)

CHAIN_STORED = "A log (the chain of rounds) that shows when the member took part, and how much it counted."
ATTESTATIONS_STORED = "Its attestations in earlier receipts, each with 128 projections of its contribution."

_BATCH_BYTES = 128 << 20
_LARGEST_BATCH = 250
_MOST_USELESS_ANSWERS = 3
"""After these, a member is not asked again until it reconnects."""
_LONGEST_PAYLOAD = 6000
# Float64 differs between machines by far less.
_SKETCH_ERROR = 1e-10


class ProofProgress(Record):
    """Records how far one proof has got."""

    chain_length: int
    awaited: tuple[str, ...]
    """The members that have not answered, and still can."""
    answers: int = 0
    has_called_roll: bool = False


def proof_of(state: CoordinatorState, case: Case) -> Proof | None:
    return (
        None
        if case.attempt.proof_id is None
        else state.store.required(f"proofs/{case.attempt.proof_id}/proof", Proof)
    )


def progress_of(state: CoordinatorState, case: Case) -> ProofProgress | None:
    key = f"proofs/{case.attempt.proof_id}/progress"
    return None if case.attempt.proof_id is None else state.store.required(key, ProofProgress)


def model_of(state: CoordinatorState, case: Case) -> ModelSlot:
    """That of a removed member's receipt. A leaver keeps its own."""
    return ModelSlot(state.store, f"receipt-models/{case.id}")


class Prover:
    """Makes the proofs of closed cases, for the coordinator."""

    def __init__(self, context: Loop, methods: Methods, presence: Presence) -> None:
        self._state, self._store = context.state, context.state.store
        self._books, self._layout = context.books, context.layout
        self._methods = methods
        self._presence = presence
        self._useless_answers: Counter[str] = Counter()

    def commit(self, cases: Sequence[Case]) -> None:
        """Give closing cases one statement about the published model, or the reason why there is none."""
        reasons = {case.id: self._why_none_for(case) for case in cases}
        proven = [case for case in cases if reasons[case.id] is None]
        common = self._commit(proven) if proven else None
        for case in cases:
            why = reasons[case.id] or common
            self._state.apply(
                lifecycle.ProofBegun(proof_id=None if why else proven[0].id, no_proof=why), case
            )
            if case.removed_by_operator and not why:
                model_of(self._state, case).put(self._state.published)
        self._books.drop_unneeded_ledger()

    def gather(self, poll: Poll) -> Iterator[Action]:
        """Ask every member that is there and has yet to answer. Those that are away are waited for once."""
        for proof_id in self._open_proofs():
            progress = self._progress(proof_id)
            if not progress.has_called_roll:
                if away := set(progress.awaited) - self._presence.connected:
                    yield Send("the proof", dict.fromkeys(away, (poll, None)), unless_offline=True)
                self._update(proof_id, has_called_roll=True)
            given_up = {
                name for name, count in self._useless_answers.items() if count >= _MOST_USELESS_ANSWERS
            }
            there = self._presence.connected - self._presence.absent - given_up
            if names := [name for name in progress.awaited if name in there]:
                yield from self._ask(proof_id, names)
                yield Publish(report=not self._state.has_open_case())

    def why_none_under(self, method: str) -> str | None:
        no_sum = (
            None
            if self._methods.traits(method).is_provable
            else f"The method {method} gives no sum to attest."
        )
        return self._books.why_no_chain() or no_sum

    def welcome_back(self, name: str) -> None:
        del self._useless_answers[name]

    def history_for(self, case: Case) -> History | None:
        return None if case.attempt.proof_id is None else self._histories(case.attempt.proof_id)(case.key)

    def forget(self, cases: Sequence[Case]) -> None:
        """Nothing that was kept for an earlier proof outlives the erasure of someone who is in it."""
        leavers = [case.name for case in cases]
        self._books.forget(leavers)
        for case in cases:
            if (
                case.attempt.ending != "unlearned"
                or not self._methods.traits(case.attempt.method).is_provable
            ):
                how = case.attempt.method if case.attempt.ending == "unlearned" else "the free stage"
                self._books.note_flaw(f"A client left through {how}, and the ledger cannot say what remains.")
        for proof_id in self._open_proofs():
            self._stop_awaiting(proof_id, leavers)
        for case_id in self._store.children("receipt-models"):
            self._store.drop(f"receipt-models/{case_id}")
            earlier = self._state.case(int(case_id))
            if (audit := earlier.attempt.audit) and audit.status == "pending":
                gone = "Its model was deleted before all had attested, since it held a later leaver."
                self._state.apply(
                    lifecycle.Audited(audit=ProofResult(status="unavailable", reason=gone)), earlier
                )

    def still_stored(self, case: Case) -> list[str]:
        has_attested = self._store.has(f"attested/{case.key}")
        is_chained = bool(case.contributed_rounds) and self._books.why_no_chain() is None
        return [*([CHAIN_STORED] if is_chained else []), *([ATTESTATIONS_STORED] if has_attested else [])]

    def audit_removal(self, case: Case) -> None:
        """A member that was removed checks nothing, so the server does it for the operator."""
        if not case.removed_by_operator or not case.attempt.claim:
            return
        proof = proof_of(self._state, case)
        claim = open_claim(case.attempt.claim)
        if proof is None:
            result = no_proof(claim)
        elif (kept := model_of(self._state, case)).exists():
            model, first = (ModelFile.of(each(), self._layout) for each in (kept, self._state.first))
            result = check_proof(claim, proof, model, first, None, None)
        else:
            return
        self._state.apply(lifecycle.Audited(audit=result), case)

    def _why_none_for(self, case: Case) -> str | None:
        return (
            self.why_none_under(case.attempt.method)
            if case.attempt.ending == "unlearned"
            else "Nothing was unlearned."
        )

    def _commit(self, cases: Sequence[Case]) -> str | None:
        ledger, condition, layout = self._books.ledger, self._books.condition(), self._layout
        if ledger is None or condition.flaw:
            return condition.flaw if ledger else "The server has no ledger of the earlier rounds."
        model, first = self._state.published(), self._state.first()
        size = norm(model[: layout.weights]) + norm(first[: layout.weights])
        if condition.largest_norm > LARGEST_SHRINKAGE * size:
            return "The model was once so large that its rounding errors cannot be told from a leaver."
        listed, unrecorded = self._listed(ledger)
        if unrecorded:
            return f"The release of {few_of(unrecorded)} kept no record of some updates, so it cannot attest."
        if len(listed) > MOST_MEMBERS:
            return f"A proof has room for {MOST_MEMBERS:,} members."
        job = self._state.position().job
        is_under_way = job and self._state.position().round > job.began_after
        if job and is_under_way and any(each.name in job.leavers and each.remaining == 1 for each in listed):
            return f"{job.method} was unlearning another client, and had not told the ledger how far it was."
        head, links = self._books.head(), self._books.links()
        assert head
        try:
            live = round_chain.live_positions(links)
        except ValueError as error:
            return f"The server's chain of rounds is damaged: {error}."
        statement = Statement(
            leavers=tuple(case.key for case in cases),
            chain=head.digest,
            rounds=len(live),
            first=layout.digest(first),
            first_factor=math.prod(links[position].factor for position in live),
            model=layout.digest(model),
            tensors=layout.weight_names,
            contributions=tuple(listed),
        )
        proof_id, names = cases[0].id, tuple(each.name for each in listed)
        self._store.copy(f"{LEDGER}/books", f"proofs/{proof_id}/books")
        self._store.put_record(
            f"proofs/{proof_id}/progress", ProofProgress(chain_length=head.length, awaited=names)
        )
        self._put_proof(proof_id, self._state.signing_key().seal(statement, STATEMENT_TYPE), (), names)
        self._store.put_record("open-proofs", [*self._open_proofs(), proof_id])
        self._stop_awaiting(proof_id, sorted(set(ledger.names()) - set(names)))
        return None

    def _listed(self, ledger: Ledger) -> tuple[list[ListedSum], list[str]]:
        """The contributions that are in the model, and the members that cannot attest theirs."""
        listed, unrecorded = [], []
        for name in ledger.names():
            total, remaining, is_recorded = ledger.account(name)
            if remaining and (member := self._state.member(name)):
                listed.append(
                    ListedSum(name=name, key=member.key, digest=digest_of(total), remaining=remaining)
                )
                unrecorded += [] if is_recorded else [name]
        return listed, unrecorded

    def _ask(self, proof_id: int, names: Sequence[str]) -> Iterator[Action]:
        envelope = self._store.required(f"proofs/{proof_id}/proof", Proof).statement
        statement, challenge = (
            Statement.model_validate_json(envelope.unverified_payload()),
            challenge_of(envelope),
        )
        keys = {each.name: each.key for each in statement.contributions}
        history_of, sums = self._histories(proof_id), self._kept_sums(proof_id)
        answers: dict[str, Envelope] = {}

        def take(reply: Reply, _: Vector | None) -> None:
            name = reply.status.name
            sealed = reply.expect(Attested).attestation
            answer, sealed = _checked_answer(sealed, challenge, keys[name], sums.contribution(name))
            if answer.answer != "attested":
                log.warning(
                    "%s does not attest its contribution (%s): %r", name, answer.answer, answer.reason
                )
            answers[name] = sealed

        size = min(_LARGEST_BATCH, max(2, _BATCH_BYTES // (4 * self._layout.weights)))
        for batch in (names[start : start + size] for start in range(0, len(names), size)):
            tasks = {
                name: (Attest(statement=envelope, history=history_of(keys[name])), sums.contribution(name))
                for name in batch
            }
            yield (send := Send("the proof", tasks, take, unless_offline=True))
            self._useless_answers.update(set(batch) - send.unanswered - answers.keys())
            with self._state.transaction():
                self._keep_answers(proof_id, answers, keys)
            answers.clear()

    def _keep_answers(self, proof_id: int, answers: dict[str, Envelope], keys: dict[str, str]) -> None:
        proof = self._store.required(f"proofs/{proof_id}/proof", Proof)
        missing = Missing.model_validate_json(proof.missing.unverified_payload()).names
        attestations = (*proof.attestations, *(answers[name] for name in sorted(answers)))
        self._put_proof(proof_id, proof.statement, attestations, [n for n in missing if n not in answers])
        for name in answers:
            self._store.put_record(f"attested/{keys[name]}", True)
        self._update(proof_id, answers=len(attestations))
        self._stop_awaiting(proof_id, list(answers))
        for case in self._state.cases(settled_too=True):
            if case.attempt.proof_id == proof_id:
                self.audit_removal(case)

    def _put_proof(
        self, proof_id: int, statement: Envelope, attestations: Sequence[Envelope], missing: Sequence[str]
    ) -> None:
        record = Missing(challenge=challenge_of(statement), names=tuple(missing))
        sealed = self._state.signing_key().seal(record, MISSING_TYPE)
        proof = Proof(statement=statement, attestations=tuple(attestations), missing=sealed)
        self._store.put_record(f"proofs/{proof_id}/proof", proof)

    def _stop_awaiting(self, proof_id: int, names: Sequence[str]) -> None:
        for name in names:
            self._kept_sums(proof_id).drop(name)
        awaited = tuple(sorted(set(self._progress(proof_id).awaited) - set(names)))
        self._update(proof_id, awaited=awaited)
        if not awaited:
            self._store.drop(f"proofs/{proof_id}/books")
            self._store.put_record("open-proofs", [each for each in self._open_proofs() if each != proof_id])

    def _histories(self, proof_id: int) -> Callable[[str], History]:
        """What to send to the holder of a key: the chain as it was when the statement was made."""
        links = tuple(self._books.links()[: self._progress(proof_id).chain_length])
        positions: dict[str, list[int]] = {}
        for position, link in enumerate(links):
            for tag in link.members:
                positions.setdefault(tag, []).append(position)
        updates_at = functools.cache(self._books.updates_at)
        return lambda key: History(
            links=links, updates={each: updates_at(each) for each in positions.get(tag_of(key), ())}
        )

    def _kept_sums(self, proof_id: int) -> Ledger:
        return Ledger(self._store.under(f"proofs/{proof_id}"), self._layout.weights)

    def _open_proofs(self) -> list[int]:
        return self._store.record("open-proofs", list[int]) or []

    def _progress(self, proof_id: int) -> ProofProgress:
        return self._store.required(f"proofs/{proof_id}/progress", ProofProgress)

    def _update(self, proof_id: int, **changes: object) -> None:
        self._store.put_record(
            f"proofs/{proof_id}/progress", self._progress(proof_id).model_copy(update=changes)
        )


def _checked_answer(
    envelope: Envelope, challenge: str, key: str, total: Vector
) -> tuple[Attestation, Envelope]:
    """A false attestation would fail the proof and name nobody. Rejected, it leaves its member missing."""
    if len(envelope.payload) > _LONGEST_PAYLOAD:
        raise ProtocolError("Its attestation is far longer than one can be.")
    try:
        answer, sealed = open_attestation(envelope)
    except SignatureError as error:
        raise ProtocolError(error.cause) from error
    if (answer.challenge, answer.key) != (challenge, key):
        raise ProtocolError("Its attestation is not this member's answer to this statement.")
    if answer.answer == "attested":
        size, expected = norm(total), sketch(total, bytes.fromhex(challenge), PUBLIC_SIZE)
        mismatch = max(rms(expected - answer.sketch), abs(answer.norm - size))
        if mismatch > _SKETCH_ERROR * size or (size and answer.tolerance > MOST_UNEXPLAINED * size):
            raise ProtocolError("Its attestation does not fit the sum that it was sent.")
    return answer, sealed
