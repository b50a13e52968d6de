"""A member's side of the proof: it gives `checks.py` what the member has stored, and signs what passes."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property

import numpy as np

from .. import messages
from ..errors import ProtocolError, SignatureError
from ..evidence.chain import Link, Tally, contribution_of, id_of, opened
from ..evidence.proof import Proof, attestation_of
from ..evidence.signing import fingerprint
from ..evidence.step import Arithmetic, survival_of, weight_of
from ..layout import Vector
from ..record import printable
from . import checks
from .state import MemberState, Term

log = logging.getLogger(__name__)


@contextmanager
def refusing() -> Iterator[None]:
    """A chain that fails a check makes the task wrong."""
    try:
        yield
    except SignatureError as error:
        raise ProtocolError(error.cause) from error


class Attestor:
    """Follows the chain for one message, and keeps the member's term and its sum."""

    def __init__(self, state: MemberState) -> None:
        self._state = state

    @cached_property
    def me(self) -> checks.Member:
        state, (federation, layout) = self._state, self._state.joined()
        own = state.settings().name, state.signing_key().public
        return checks.Member(*own, federation, layout, state.first_model, state.tally(), state.seen_erased())

    def checked(self, task: messages.Work | messages.Deliver, model: Vector) -> Tally:
        """Raises `ProtocolError` unless the member may train on this model, or keep it."""
        with refusing():
            tally = checks.checked_chain(task.proof, self.me)
            checks.check_proven(model, tally, self.me, requires_proof=self._state.settings().require_proof)
            if isinstance(task, messages.Work):
                checks.check_next_round(task, tally)
        return tally

    def keep(self, proof: Proof, tally: Tally) -> None:
        """Move the member's head to that of a checked proof."""
        state, before = self._state, self.me.tally
        if before and before.head == tally.head:
            return
        with state.transaction():
            state.tally.put(tally)
            if self.me.federation.scales_updates:
                keys = {each for text in proof.links for each in opened(Link, text)[1].signers}
                signers = {*state.strangers_seen(), *((name, fingerprint(key)) for name, key in keys)}
                state.strangers_seen.put(state.strangers_among(signers) or None)
            if tally.unproven and not (before and before.unproven):
                said = "%s: the model has no proof, so nothing shows what it holds. The server says: %s"
                log.info(said, self.me.name, printable(tally.unproven))
            if not tally.unproven:
                state.note_erased(tally.erased)

    def keep_term(self, task: messages.Work, tally: Tally, update: Vector, samples: int) -> str | None:
        """Only the last, so that a server cannot choose among several. Returns the sum that is at hand."""
        state, config = self._state, self.me.federation.config
        holding = tally.holdings.get(contribution_of(self.me.key, state.segment()))
        earlier = holding.sum if holding and not tally.unproven else None
        state.drop_sums(but=[earlier])
        if tally.unproven:
            state.term.put(None)
            return None
        weight = weight_of(samples, config.federation)
        survival = survival_of(samples, config, task.trains_as)
        state.term.put(
            Term(
                parent=tally.head,
                segment=state.segment(),
                weight=weight,
                survival=survival,
                plan_round=task.plan_round,
            )
        )
        state.term_values.put(Arithmetic(tally.root, self.me.layout).unfrozen(update))
        return earlier if earlier and state.sum(earlier).exists() else None

    def attest(self, task: messages.Attest, packed: Vector | None) -> messages.Attested | messages.Noted:
        state, key, signed = self._state, self._state.signing_key(), {}
        with refusing(), np.errstate(over="ignore", invalid="ignore"):
            proposed = checks.checked_proposal(
                task, np.empty(0, np.float32) if packed is None else packed, self.me
            )
            if proposed.is_witness:
                sketch = checks.checked_step(proposed, self.me)
                signed["as_witness"] = attestation_of(key, "witness", proposed.digest, sketch)
            if entry := proposed.entry:
                try:
                    sketch, total = checks.checked_entry(
                        proposed, state.term(), state.term_values, self._sum_of
                    )
                except checks.NoTermError as why:
                    log.warning("%s does not attest. %s", self.me.name, why)
                    return messages.Noted()
                if total and entry.sum:
                    # Which link is committed shows only with the next task, so the earlier sum stays too.
                    holding = proposed.steps[-1][0].holdings.get(id_of(entry))
                    with state.transaction():
                        state.sum(entry.sum).put(total)
                        state.drop_sums(but=[entry.sum, holding and holding.sum])
                signed["as_member"] = attestation_of(key, "member", proposed.digest, sketch)
        return messages.Attested.model_validate(signed)

    def _sum_of(self, digest: str) -> Vector | None:
        stored = self._state.sum(digest)
        return stored() if stored.exists() else None
