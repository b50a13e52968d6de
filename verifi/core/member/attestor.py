"""A member's side of the proof: from its records of its updates, it vouches for their sum.

`SignatureError` says that the server has sent something that no honest one would.
"""

import itertools
import logging
import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from ..errors import ProtocolError, SignatureError
from ..evidence import chain as round_chain
from ..evidence.chain import History, digest_of, tag_of
from ..evidence.proof import ATTESTATION_TYPE, ROUNDING, Attestation, Statement, challenge_of, open_statement
from ..evidence.signing import Envelope, require
from ..evidence.sketch import PRIVATE_FACTOR, PRIVATE_SIZE, PUBLIC_SIZE, Sketch, rms, sketch
from ..evidence.verdict import ProofResult
from ..layout import Vector, norm
from ..lifecycle import Phase
from ..messages import Attest
from .state import MemberState, SentUpdate

log = logging.getLogger(__name__)

# Machines may differ in the last bits of a power or a product.
_SAME = 1e-12
_MISMATCH = "The sum that the server lists for it is not the sum of its updates."

_Term = tuple[float, SentUpdate]
"""An update, after the coefficient that the chain gives it."""


class _NoRecord(Exception):
    """The member's own records are not whole."""


class Attestor:
    """Attests the sum of a member's updates, and sizes the contribution in its own case."""

    def __init__(self, state: MemberState) -> None:
        federation, self._layout = state.joined()
        self._server_key, self._config = federation.server_key, federation.config
        self._state, self._key = state, state.signing_key()

    def attest(self, task: Attest, total: Vector) -> Envelope:
        """The signed answer to a statement, which lists `total` as this member's contribution."""
        try:
            statement = open_statement(task.statement, self._server_key)
        except SignatureError as error:
            raise ProtocolError(error.cause) from error
        challenge = challenge_of(task.statement)
        answer = partial(Attestation, challenge=challenge, key=self._key.public)
        try:
            bounds = self._check_sum(statement, task.history, total)
            public = tuple(sketch(total, bytes.fromhex(challenge), PUBLIC_SIZE).tolist())
            said = answer(answer="attested", sketch=public, norm=norm(total), **bounds)
        except (SignatureError, _NoRecord) as why:
            said = answer(answer="unable" if isinstance(why, _NoRecord) else "refused", reason=str(why))
            verb = "cannot" if isinstance(why, _NoRecord) else "refuses to"
            log.warning("%s %s attest its contribution. %s", self._state.settings().name, verb, why)
        return self._key.seal(said, ATTESTATION_TYPE)

    def size_in(self, sealed: Envelope, history: History | None) -> float | ProofResult:
        """The norm of a leaver's contribution, or what its own records say against the proof instead."""
        try:
            statement = open_statement(sealed, self._server_key)
            return self.contribution_norm(statement, history or History(links=(), updates={}))
        except SignatureError as why:
            return ProofResult(status="failed", reason=why.args[0])
        except _NoRecord as why:
            lacking = f"This client cannot size its own contribution. {why}"
            return ProofResult(status="unavailable", reason=lacking)

    def contribution_norm(self, statement: Statement, history: History) -> float:
        """Up to the notice, and as it would be had no round been replayed without this member."""
        live, tag = self._check_statement(statement, history), tag_of(self._key.public)
        links = list(enumerate(history.links))[self._chain_start() :]
        by_round = {link.round: position for position, link in links if tag in link.members}
        terms = self._terms(history, sorted(by_round.values()), live)
        return rms(_sketch_of([(part, sent) for part, sent in terms if not sent.is_marking]))

    def _check_sum(self, statement: Statement, history: History, total: Vector) -> dict[str, Any]:
        """Returns the most by which a sum that passes can be wrong, and the largest model behind it."""
        # Each answer tells the server a little about the private key, and a wrong sum is its way to ask.
        require(not self._state.was_sent_wrong_sum(), _MISMATCH)
        # An honest server's statement may arrive after the withdrawal that has overtaken it.
        if (start := self._chain_start()) and len(history.links) <= start:
            raise _NoRecord("The statement lists a segment that it has withdrawn.")
        own = [each for each in statement.contributions if each.key == self._key.public]
        is_listed = [each.name for each in own] == [self._state.settings().name]
        remains = is_listed and self._key.public not in statement.leavers
        require(remains, "The statement does not list it, once, as a member that remains.")
        is_sum = own[0].digest == digest_of(total) and np.isfinite(total).all()
        require(is_sum, "The sum that it was sent is not the listed one, or is not finite.")
        may_scale = own[0].remaining == 1 or self._state.phase() != Phase.MEMBER
        require(may_scale, "The statement scales its contribution down, and it has given no notice.")
        live = self._check_statement(statement, history)
        terms = self._terms(history, [position for position in live if position >= start], live)
        is_decayed = statement.first_factor < 1 or any(history.links[each].scale < 1 for each in live)
        allowed = _rounding_in(terms, is_decayed=is_decayed, is_sliced=own[0].remaining < 1)
        if not rms(self._state.private_sketch(total) - own[0].remaining * _sketch_of(terms)) <= allowed:
            self._state.was_sent_wrong_sum.put(True)
            raise SignatureError(_MISMATCH)
        largest = max((sent.received_norm for _, sent in terms), default=0)
        return {"tolerance": PRIVATE_FACTOR * allowed, "largest_model": largest}

    def _check_statement(self, statement: Statement, history: History) -> list[int]:
        """Compare it with what this member has stored. Returns the positions of the links that count."""
        layout, links = self._layout, history.links
        if statement.first != layout.digest(self._state.first_model()):
            raise SignatureError("The statement's first model is not the one that it got on joining.")
        if statement.tensors != layout.weight_names:
            raise SignatureError("The statement does not cover exactly the trainable tensors.")
        try:
            live = round_chain.live_positions(links)
        except ValueError as error:
            raise SignatureError(f"In the server's chain, {error}.") from error
        start = round_chain.first_head(self._server_key)
        heads = list(itertools.accumulate(links, round_chain.next_head, initial=start))
        factor = math.prod(links[position].factor for position in live)
        is_same = math.isclose(factor, statement.first_factor, rel_tol=_SAME)
        if not live or (heads[-1], len(live)) != (statement.chain, statement.rounds) or not is_same:
            raise SignatureError("The chain that it was sent is not the statement's.")
        has_decay = bool(self._config.training.weight_decay)
        if any(link.factor < 1 and not (link.members and has_decay) for link in links):
            raise SignatureError("The chain scales the model in a round that had no weight decay.")
        # Nothing from before the last rewind to the first model is in the equation.
        for sent in self._state.sent_updates():
            is_relevant = sent.generation >= links[live[0]].generation and sent.head.length < len(heads)
            if is_relevant and heads[sent.head.length] != sent.head.digest:
                raise SignatureError(
                    f"The chain is not the one that the server signed in round {sent.round}."
                )
        return live

    def _terms(self, history: History, positions: Sequence[int], live: Sequence[int]) -> list[_Term]:
        """This member's updates in those links, with the coefficients that the chain gives them."""
        factors = [history.links[position].factor * history.links[position].scale for position in live]
        decay_after = [*np.cumprod(factors[::-1])[::-1].tolist(), 1]
        terms = []
        for position in positions:
            link, used = history.links[position], history.updates.get(position, ())
            if tag_of(self._key.public) not in link.members:
                continue
            own = [each for each in used if each.key == self._key.public]
            factor = round_chain.factor_of(used, link.server_lr)
            is_whole = round_chain.digest_of_updates(used) == link.updates and len(own) == 1
            if not (is_whole and math.isclose(factor, link.factor, rel_tol=_SAME)):
                raise SignatureError(f"The updates of round {link.round} are not those in the chain.")
            sent = self._state.sent_at(position)()
            if sent is None or sent.digest != own[0].digest:
                lost = f"It has no record of its update in round {link.round}"
                raise _NoRecord(f"{lost}, as after a restore from a backup.")
            seen = sent.generation, sent.round, sent.received, sent.weight, sent.server_lr
            is_as_seen = seen == (link.generation, link.round, link.sent, own[0].weight, link.server_lr)
            if not (is_as_seen and math.isclose(sent.survival, own[0].survival, abs_tol=_SAME)):
                raise SignatureError(
                    f"The chain gives round {link.round} another model or weight than it had."
                )
            part = round_chain.coefficient(sent.weight, used, link.server_lr)
            terms.append((part * decay_after[min(link.round, len(live))], sent))
        return terms

    def _chain_start(self) -> int:
        """Its updates in earlier links were withdrawn."""
        if (start := 0 if self._state.segment() == 1 else self._state.chain_start()) is None:
            raise _NoRecord("It has no claim for its last withdrawal, which says where its segment begins.")
        return start


def _sketch_of(terms: Sequence[_Term]) -> Sketch:
    return sum((part * np.array(sent.sketch) for part, sent in terms), np.zeros(PRIVATE_SIZE))


def _rounding_in(terms: Sequence[_Term], *, is_decayed: bool, is_sliced: bool) -> float:
    """Several times what the ledger's float32 does to these terms. It must not depend on the private key.

    Each term is rounded, and so is each partial sum. Decay and slices round the sum again and again.
    """
    sizes = [part * sent.norm for part, sent in terms]
    once = 2.5 * math.hypot(*sizes) + math.hypot(*itertools.accumulate(sizes))
    return ROUNDING * once * (2 if is_decayed else 1) * (8 if is_sliced else 1)
