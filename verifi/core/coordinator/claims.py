"""The end of a case: the server signs its claim, delivers it, and keeps the verdict that comes back."""

import logging
from collections.abc import Iterator, Mapping
from datetime import datetime

from .. import lifecycle
from ..case import Case
from ..errors import SignatureError
from ..evidence.next_step import operators_step
from ..evidence.receipt import CLAIM_TYPE, Claim, Receipt, open_claim, verify_receipt
from ..layout import Vector
from ..messages import Close, Judged, Reply
from .actions import Action, Presence, Publish, Refuse, Revoke, Send
from .delivery import copies_that_hold
from .methods import Loop, Methods
from .prover import Prover, awaiting_witness, model_of, note, proof_of

log = logging.getLogger(__name__)

LEAVERS_NAME = "The member's name and public key, so that it cannot come back uninvited."
MEMBERS_NAME = "The member's name and public key, since it stays."
ALWAYS_STORED = (
    "The record of this case: its dates and rounds, this statement, and the member's verdict if sent.",
    "Overall figures for each round, such as the model's accuracy and how much it changed.",
    "The names of the data's classes and columns, some of which may have come from the member.",
)
LABEL_SCALE = "The label's centre and spread, coarsely rounded, which the member's data may have moved."
COLUMN_SCALES = "Each column's centre and spread, coarsely rounded, which the member's data may have moved."
LATE_UPDATE = (
    "An update that the leaver was asked for and has not sent. If it comes, it lies on the SuperLink until "
    "the server pulls and discards it."
)


class Claims:
    """Signs and delivers the claims of closed cases, for the coordinator."""

    def __init__(self, context: Loop, methods: Methods, prover: Prover, presence: Presence) -> None:
        self._context, self._state, self._methods = context, context.state, methods
        self._prover, self._presence = prover, presence

    def sign(self, case: Case, now: datetime) -> None:
        """Once the prover has closed the case in the chain."""
        key, schema, attempt = self._state.signing_key(), self._state.schema(), case.attempt
        traits = self._methods.traits(attempt.method)
        claim = Claim(
            server_key=key.public,
            name=case.name,
            client_key=case.key,
            ending=attempt.ending,
            method=attempt.method,
            removed_by_operator=case.removed_by_operator,
            notice_round=case.notice_round,
            contributed_rounds=case.contributed_rounds,
            marking_rounds=case.marking_rounds,
            unlearned_at_round=attempt.unlearned_at,
            closed_at_round=self._state.position().latest,
            closed_at=now.isoformat(timespec="seconds"),
            model_before=case.model_before,
            model_after=self._context.layout.digest(self._state.published()),
            still_stored=(
                *attempt.still_stored,
                *([LATE_UPDATE] if self._presence.awaits_late_update(case.name) else []),
                *self._prover.still_stored(case),
                *copies_that_hold(self._state, case),
                *([LABEL_SCALE] if schema and schema.label_scale else []),
                *([COLUMN_SCALES] if schema and schema.scales else []),
                MEMBERS_NAME if case.is_withdrawal else LEAVERS_NAME,
                *ALWAYS_STORED,
            ),
            notes=attempt.notes,
            retrained=traits.starts_over,
            only_negated=traits.only_negates,
            cleared_buffers=self._context.buffers.cleared_of(case),
            link=attempt.link,
            no_proof=attempt.no_proof,
            base_sha256=self._context.layout.base,
            segment=case.segment,
            is_withdrawal=case.is_withdrawal,
            received_at=case.received_time.isoformat() if case.received_time else None,
            attempt=len(case.attempts),
            provable=self._context.needs.is_provable,
            unrepaired=self._state.repair() is not None,
        )
        self._state.apply(lifecycle.ClaimSigned(claim=key.seal(claim, CLAIM_TYPE)), case)

    def offer(self, *, wait_again: bool = False) -> Iterator[Action]:
        """A member may be owed several claims. It gets one at a time, the oldest first."""
        # A leaver takes up a second attempt only once it has judged the first.
        owed = (next(e for e in case.by_attempt() if not e.settled) for case in self._state.cases())
        due = [case for case in owed if self._is_due(case, wait_again)]
        early = (
            {case.id for case in awaiting_witness(self._state) if not case.removed_by_operator} if due else ()
        )
        due = [case for case in due if case.id not in early]
        if not due:
            return
        while due:
            oldest: dict[str, Case] = {}
            due = [case for case in due if oldest.setdefault(case.name, case) is not case]
            yield from self._deliver(oldest)
        yield Publish(report=True)

    def _deliver(self, due: Mapping[str, Case]) -> Iterator[Action]:
        note(self._state, lifecycle.ClaimOffered(), *due.values())
        judged: set[str] = set()

        def take(reply: Reply, _: Vector | None) -> None:
            name, answer = reply.status.name, reply.expect(Judged)
            # A leaver that gave up has judged no claim, and that ends its case too.
            judged.add(name)
            self._keep_verdict(due[name], answer)

        tasks = {name: self._closing(case) for name, case in due.items() if not case.removed_by_operator}
        yield (send := Send("the verdict", tasks, take))
        for name, case in due.items():
            # A new invitation settles a case too, and the name is then somebody else's.
            if name in send.unanswered or self._state.case(case.id).settled:
                continue
            if name in judged or case.removed_by_operator:
                yield from self._settle(case)
            elif name in self._presence.connected:
                self._presence.absent.add(name)
                yield Refuse(name, "It failed to take its claim. Start it again to get it.")

    def _settle(self, case: Case) -> Iterator[Action]:
        """Nothing more can reach a member that has left, so that settles its withdrawals too."""
        if not (case.is_withdrawal or self._is_superseded(case)):
            yield Revoke(case.name)
        earlier = (each for each in self._state.cases() if each.key == case.key and each.id < case.id)
        with self._state.transaction():
            note(self._state, lifecycle.Settled(), case, *(() if case.is_withdrawal else earlier))

    def _is_superseded(self, case: Case) -> bool:
        return self._state.case(case.id).is_reopened != case.is_reopened

    def _is_due(self, case: Case, wait_again: bool) -> bool:
        """A leaver is waited for once, and after that its claim is kept until it connects.

        One that was removed never connects again, and is settled at once.
        """
        if case.is_open or case.removed_by_operator or not case.attempt.claim_offered:
            return not case.is_open
        is_expected = case.name in self._presence.connected or (wait_again and not case.attempt.verdict)
        return is_expected and case.name not in self._presence.absent

    def _closing(self, case: Case) -> tuple[Close, Vector | None]:
        """With the proof's model, which the leaver may have missed, if the server still has it."""
        claim, kept = case.attempt.claim, model_of(self._state, case)
        model = (kept if kept.exists() else self._state.published)() if case.attempt.link else None
        if (
            claim
            and model is not None
            and open_claim(claim).model_after != self._context.layout.digest(model)
        ):
            model = None
        proof = proof_of(self._state, case)
        return Close(claim=claim, proof=proof, is_reopened=self._is_superseded(case)), model

    def _keep_verdict(self, case: Case, answer: Judged) -> None:
        try:
            judgement = verify_receipt(Receipt(claim=case.attempt.claim, verdict=answer.verdict)).judgement
        except SignatureError as error:
            # The reply still counts, since it may ask for a second attempt.
            log.warning("The verdict of %s is not kept. %s", case.name, error.cause)
            return
        note(self._state, lifecycle.Judged(verdict=answer.verdict), case)
        if judgement:
            log.info("%s concludes: %s.", case.name, judgement.verdict.headline())
            if not self._is_superseded(case) and (step := operators_step(judgement.verdict)):
                log.info("%s", step.in_words())
