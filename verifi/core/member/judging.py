"""From a leaver's evidence, the server's claim and the proof to the verdict that the leaver signs."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence

from ..buffers import cleared_by, unaccounted
from ..evidence.audit import (
    no_proof,
)
from ..evidence.proof import Proof
from ..evidence.receipt import (
    JUDGEMENT_TYPE,
    Judgement,
    Receipt,
    claim_digest,
    open_claim,
    verify_receipt,
)
from ..evidence.released_proof import ReleasedProof
from ..evidence.verdict import (
    MOST_UNEXPLAINED,
    NOTHING_FOUND,
    Caveat,
    Change,
    Doubt,
    MarkerResult,
    ProofResult,
    Verdict,
)
from ..layout import NORM_BUFFERS, Vector
from ..messages import Close
from ..record import few_of
from ..summary import Checkpoint, Findings, RoundTrace
from . import conclusions
from .checks import unsafe_settings
from .conclusions import (
    PROVEN_ALARM_RATE,
    Conclusion,
    MarkerRules,
    alarm_level,
    doubt,
    together,
    tracer_result,
)
from .own_audit import OwnAudit, audit_chain, audit_released
from .state import DataMetrics, MemberState, Observation

ACCURACY_WARNING = 0.1

Momenta = Callable[[], Mapping[str, float | None]]
"""Gives the BatchNorm layers' momenta. It may have to build the model, so it is called only if need be."""

_OTHER_MODEL = ProofResult(status="unavailable", reason="This model came without its proof.")
_OTHER_BASE = "The server signed for other frozen weights than those that this client joined with."
_ENDINGS = {
    "free-stage": "This client left before unlearning was enabled, so nothing was unlearned.",
    "nothing-to-unlearn": "The server says that it used none of this client's updates, so there was nothing "
    "to unlearn.",
}
_CAVEATS = {
    Caveat.BUFFERS_BY_CLAIM: "Buffers are outside the tracer and the proof: for those, this rests on the "
    "server's word.",
    Caveat.OPERATORS_CODE: "The operator ships this node's code, so this guards against faults, not a "
    "hostile operator.",
}


class Judge:
    """Judges one case: a leaver's, or one withdrawal."""

    def __init__(
        self, state: MemberState, marker: MarkerRules | None, momenta: Momenta, close: Close | None = None
    ) -> None:
        """It goes by `close`, whose claim has been checked, or else by the receipt that the case has."""
        self._state, self._settings, self._evidence = state, state.settings(), state.evidence()
        self._marker, self._momenta = None if state.is_withdrawing() else marker, momenta
        federation, self._layout = state.joined()
        self._config, self._server_key = federation.config, federation.server_key
        self._supplied_model = state.supplied_model()
        self._checks = [each for _, each in self._evidence.checks]
        self._reference = self._evidence.reference.detection if self._evidence.reference else None
        self._signed = close or state.receipt() or Close(claim=None)
        self._claim = open_claim(self._signed.claim) if self._signed.claim else None
        self._earlier = verify_receipt(self._signed).judgement if isinstance(self._signed, Receipt) else None

    def sign(self, findings: Findings) -> Receipt:
        """Store these, and their receipt."""
        key, claim = self._state.signing_key(), self._signed.claim
        judgement = Judgement(
            client_key=key.public,
            server_key=self._server_key,
            claim_sha256=claim_digest(claim),
            verdict=findings.verdict,
            contribution_norm=self._earlier.contribution_norm if self._earlier else None,
        )
        receipt = Receipt(claim=claim, verdict=key.seal(judgement, JUDGEMENT_TYPE), proof=self._signed.proof)
        self._state.findings.put(findings)
        self._state.receipt.put(receipt)
        return receipt

    def findings(self) -> Findings:
        """The verdict on the case, with everything behind it."""
        evidence, gaps = self._evidence, [*self._gaps_in_records()]
        has_model = self._is_signed_for(evidence.last) and self._state.judged_model.exists()
        audit = self._audit(self._state.judged_model() if has_model else None)
        if (proof := audit.proof).every_round:
            conclusion = self._conclude_proven(self._checks, audit)
        elif self._state.traces():
            left_out = [doubt(Doubt.INCOMPLETE, why) for why in self._left_out()]
            conclusion = self._conclude([*left_out, *gaps], proof, None)
        else:
            conclusion = together([*(gaps or [self._nothing_was_sent()]), *self._first_model()])
        points = [self._checkpoint(evidence.notice)] if evidence.notice else []
        for number, value in evidence.marking.items():
            points.append(Checkpoint(stage="marking", round=number - 1, marker=value, accuracy=None))
        points += [self._checkpoint(each) for each in (evidence.baseline, *self._checks) if each]
        before = self._reference.rounds if self._reference else {}
        after = evidence.last.detection.rounds if evidence.last and evidence.last.detection else {}
        return Findings(
            verdict=self._verdict(self._checks, conclusion, proof),
            alarm_z=self._alarm_level(max(evidence.promised, len(self._checks)), proof),
            checkpoints=tuple(points),
            traces=tuple(
                RoundTrace(round=n, marking=is_marking, z_before=before.get(n), z_after=after.get(n))
                for n, _, is_marking, _ in self._state.traces()
            ),
            settings=self._config.with_paths(None).flat(),
        )

    def verdict_on(self, seen: Observation, model: Vector, beside: Proof | None) -> Verdict:
        """The same tests for any one model, also one that the member missed during its case."""
        if beside and not (self._is_signed_for(seen) and isinstance(self._signed.proof, ReleasedProof)):
            audit = audit_chain(self._state, beside, model, self._claim, is_receipts_own=False)
        else:
            audit = self._audit(model) if self._is_signed_for(seen) else OwnAudit(_OTHER_MODEL)
        if (proof := audit.proof).every_round:
            return self._verdict([seen], self._conclude_proven([seen], audit), proof)
        return self._verdict([seen], self._conclude([*self._gaps_in_records()], proof, seen), proof)

    def _is_signed_for(self, seen: Observation | None) -> bool:
        return bool(self._claim and seen and seen.digest == self._claim.model_after)

    def _audit(self, model: Vector | None) -> OwnAudit:
        """Of the receipt's own proof."""
        claim, proof = self._claim, self._signed.proof
        if claim is None or proof is None:
            return OwnAudit(no_proof(claim))
        if isinstance(proof, Proof):
            return audit_chain(self._state, proof, model, claim, is_receipts_own=True)
        return OwnAudit(audit_released(self._state, proof, model, claim, self._earlier))

    def _conclude(self, gaps: list[Conclusion], proof: ProofResult, only: Observation | None) -> Conclusion:
        """On all of the case's models, or on `only` that one."""
        seen, promised = ([only], 1) if only else (self._checks, self._evidence.promised)
        tested = [("this model" if only else f"the model of round {e.round}", e.detection) for e in seen]
        if self._claim and self._claim.only_negated:
            # The flipped layer's tracer counts against that of the other layers, and may cancel it.
            flipped = "The server only flipped the sign of a layer, which removes nothing."
            gaps = [*gaps, doubt(Doubt.ONLY_NEGATED, flipped)]
        gaps = [*gaps, *self._unsafe_settings()]
        if not self._settings.tracer:
            mark, stays = self._mark_in(seen)
            return conclusions.judge_without_tracer(bool(mark and mark.passed), stays, gaps)
        tolerance = self._settings.tolerance
        traced = conclusions.judge_with_tracer(self._reference, tested, promised, gaps, tolerance)
        parts = [conclusions.with_proof(traced, proof, tolerance)]
        parts += conclusions.withdrawn_tracers([each.withdrawn for each in seen], self._state.segment() - 1)
        if together(parts).verdict in NOTHING_FOUND:
            parts += self._beyond_the_tracer(seen[-1], is_proven=proof.status == "verified")
        return together([*parts, *self._first_model()])

    def _conclude_proven(self, seen: Sequence[Observation], audit: OwnAudit) -> Conclusion:
        """A proof of every round decides. The tracer only watches for a false signer, and for a shortfall."""
        proof = audit.proof
        tested = [(f"the model of round {e.round}" if e.round else "this model", e.detection) for e in seen]
        level = self._alarm_level(max(self._evidence.promised, len(seen)), proof)
        said = "Every round is proven, and the model holds nothing of this client."
        alarm = conclusions.alarm_in(tested, level, is_proven=True)
        parts = [conclusions.with_proof(alarm or Conclusion((), said), proof, 0), *self._unsafe_settings()]
        withdrawn = [each.withdrawn for each in seen]
        parts += conclusions.withdrawn_tracers(withdrawn, self._state.segment() - 1, is_proven=True)
        if not self._settings.tracer and self._mark_in(seen)[1]:
            parts.append(conclusions.judge_without_tracer(False, True, []))
        if audit.is_unweighed:
            why = "This client could not measure, by its tracer, how much of its sum the model held when that"
            risk = "was taken back. A weight decay may have moved some of it. Only retraining settles that."
            parts.append(doubt(Doubt.UNWEIGHED, f"{why} {risk}"))
        bound, traced = proof.unexplained_upper or 0, tracer_result(seen[-1].detection, self._reference)
        if audit.shortfall > MOST_UNEXPLAINED or (traced and traced.shows_mirror(proof)):
            why = (
                "The model held less than the sum that was taken back, and so has the tracer's mirror image."
            )
            parts.append(doubt(Doubt.MIRROR_IMAGE, why))
        elif bound > self._settings.tolerance:
            why = f"Up to {bound:.2%} may remain, which is not within the tolerance."
            parts.append(doubt(Doubt.OUTSIDE_TOLERANCE, why))
        if self._claim and self._claim.base_sha256 != self._layout.base:
            parts.append(doubt(Doubt.INCOMPLETE, _OTHER_BASE))
        return together([*parts, *self._first_model()])

    def _alarm_level(self, models: int, proof: ProofResult) -> float:
        return alarm_level(models, PROVEN_ALARM_RATE) if proof.every_round else alarm_level(models)

    def _unsafe_settings(self) -> list[Conclusion]:
        unsafe = unsafe_settings(self._config)
        why = f"Under this federation's settings a proof shows nothing: {'; '.join(unsafe.values())}."
        return [doubt(Doubt.UNSAFE_SETTINGS, why)] if unsafe else []

    def _beyond_the_tracer(self, last: Observation, *, is_proven: bool) -> Iterator[Conclusion]:
        """`erased` speaks for every tensor, and for all that the member has ever sent."""
        yield from [] if is_proven else conclusions.found_in_part(last.detection)
        unsettled = [str(each.segment()) for each in self._state.past_segments() if _may_remain(each)]
        # A proof accounts for all weights, and BatchNorm's statistics are made anew from other members'.
        changed = set(last.buffers.digests if last.buffers else self._layout.buffers)
        is_cleared = self._claim and (self._claim.retrained or changed <= set(self._layout.statistics))
        if unsettled and not (is_proven and is_cleared):
            why = f"withdrawal {few_of(unsettled)} did not end in 'erased', and nothing has made up for that"
            yield doubt(Doubt.UNSETTLED_WITHDRAWAL, f"The latest tracer is gone, but {why}.")
        if held := self._tensors_in_doubt(last):
            why = "The tracer is gone from the weights, but nothing shows that this client is gone from"
            tensors = f"{few_of(held)}, which changed in training and cannot carry a tracer"
            yield doubt(Doubt.UNTRACED_TENSORS, f"{why} {tensors}.")

    def _first_model(self) -> list[Conclusion]:
        """Every test is made against it, so none can see what it holds."""
        if (digest := self._supplied_model) is None:
            return []
        if digest in self._settings.accept:
            return [Conclusion((), f"This client has accepted the first model, {digest}, as free of it.")]
        how = "came from this node" if self._state.gave_first_model() else "came from the server"
        why = f"The first model {how}, and may hold this client's data, which no test can see."
        fix = f"If it does not, running the client with --accept {digest} settles it."
        return [doubt(Doubt.UNACCEPTED_FIRST_MODEL, f"{why} {fix}")]

    def _nothing_was_sent(self) -> Conclusion:
        past, nothing = self._state.past_segments(), "There was nothing to unlearn: this client"
        if not (past and (last := past[-1].verdict())):
            return doubt(Doubt.NEVER_SENT, f"{nothing} never sent an update.")
        since = f"withdrawal {len(past)}, whose verdict is '{last.verdict}'"
        return doubt(Doubt.NOTHING_NEW_SENT, f"{nothing} has sent no update since {since}.")

    def _left_out(self) -> Iterator[str]:
        """What the server has failed to do, deliver or sign."""
        claim, evidence = self._claim, self._evidence
        if claim and claim.ending != "unlearned":
            yield _ENDINGS[claim.ending]
            return
        if claim is None:
            yield "The server signed nothing for this case."
        arrived = len({index for index, _ in evidence.checks} & set(range(evidence.promised)))
        if arrived < evidence.promised:
            yield f"Only {arrived} of the {evidence.promised} promised models arrived."
        elif claim and not self._is_signed_for(evidence.last):
            yield "The last model that arrived is not the one that the server signed for."
        if evidence.baseline is None:
            yield "The model from before unlearning never arrived."
        elif claim and claim.model_before != evidence.baseline.digest:
            yield "The model from before unlearning is not the one that the server signed for."
        if claim and claim.base_sha256 != self._layout.base:
            yield _OTHER_BASE
        if claim and claim.unlearned_at_round is None:
            yield "The server did not declare that unlearning was complete."

    def _gaps_in_records(self) -> Iterator[Conclusion]:
        claimed = {*self._claim.contributed_rounds, *self._claim.marking_rounds} if self._claim else set()
        if unknown := claimed - {trace.round for trace in self._state.traces()}:
            lost = f"This folder has no record of {len(unknown)} of the updates that the server lists"
            why = f"{lost}, so they cannot be tested. It may have been restored from a backup."
            yield doubt(Doubt.NO_RECORD, why)
        if self._state.sent_untraced():
            why = "This client helped to calibrate cgs, with updates that carry no tracer."
            yield doubt(Doubt.INCOMPLETE, why)

    def _tensors_in_doubt(self, last: Observation) -> set[str]:
        claim, evidence, layout = self._claim, self._evidence, self._layout
        if last.buffers is None:
            # An earlier release tested that model.
            listed = claim.cleared_buffers if claim else ()
            is_retrained = claim and listed is None and claim.retrained
            is_cleared = is_retrained or set(listed or ()) >= set(layout.buffers)
            return set() if is_cleared else set(layout.buffers)
        changed = set(last.buffers.digests)
        if claim is None or not changed:
            return changed
        seen = [each for each in (evidence.notice, evidence.baseline, *self._checks) if each]
        signed = next((each.buffers for each in (last, *seen) if each.digest == claim.model_after), None)
        earlier = [each.buffers for each in seen if each.buffers and each.digest != claim.model_after]
        baseline = evidence.baseline.buffers if evidence.baseline else None
        cleared = cleared_by(claim, self._config, self._momenta(), baseline, signed)
        # The server's formula for these layers is wrong, so only retraining clears them.
        irregular = [] if claim.retrained else self._state.irregular_norms()
        never = {*layout.frozen, *(prefix + name for prefix in irregular for name in NORM_BUFFERS)}
        return {*unaccounted(last.buffers, cleared, signed=signed, earlier=earlier), *(changed & never)}

    def _checkpoint(self, seen: Observation) -> Checkpoint:
        result = tracer_result(seen.detection, self._reference)
        bounds = result.model_dump(include={"retained", "retained_lower", "retained_upper"}) if result else {}
        figures = seen.model_dump(include={"stage", "round", "marker", "accuracy"})
        return Checkpoint(**figures, **bounds, z=result.groups if result else {})

    def _mark_in(self, seen: Sequence[Observation]) -> tuple[MarkerResult | None, bool]:
        """The marker's result, and whether a planted mark is still there."""
        if (marker := self._marker) is None:
            return None, False
        unmarked, marked = self._evidence.unmarked, (self._evidence.baseline or DataMetrics()).marker
        values = [math.nan if v is None else v for v in (unmarked, marked, *(each.marker for each in seen))]
        threshold = self._config.marking.threshold
        passed, stays = conclusions.check_mark(marker, threshold, values[0], values[1], values[2:])
        result = MarkerResult(
            name=self._settings.marker,
            metric=marker.metric,
            before=marked,
            after=seen[-1].marker if seen else None,
            passed=passed,
            unmarked=unmarked,
            took_hold=unmarked is not None and marked is not None and marker.took_hold(unmarked, marked),
        )
        return result, stays

    def _verdict(self, seen: Sequence[Observation], conclusion: Conclusion, proof: ProofResult) -> Verdict:
        first, last = self._evidence.baseline or DataMetrics(), seen[-1] if seen else DataMetrics()
        request = self._state.withdrawal_request()
        subject = "The marker was" if self._marker else "The task's metrics were"
        warnings = [f"{subject} not measured. {last.unmeasured}"] if last.unmeasured else []
        warnings += [self._evidence.marking_warning] if self._evidence.marking_warning else []
        if last.accuracy is not None and last.accuracy < (first.accuracy or 0) - ACCURACY_WARNING:
            fall = f"Accuracy on this client's data fell from {first.accuracy:.0%} to {last.accuracy:.0%}"
            warnings.append(f"{fall}, before it trained again." if request else f"{fall}.")
        metrics = {}
        for of, before in first.metrics.items():
            after = last.metrics.get(of, {})
            metrics[of] = {name: Change(before=was, after=after.get(name)) for name, was in before.items()}
        caveats = []
        if conclusion.verdict in NOTHING_FOUND:
            has_buffers = seen[-1].buffers and seen[-1].buffers.digests and not proof.every_round
            caveats += [Caveat.BUFFERS_BY_CLAIM] if has_buffers else []
            caveats += [Caveat.OPERATORS_CODE] if self._settings.in_flower_app else []
        return Verdict(
            name=self._settings.name,
            method=self._claim.method if self._claim else None,
            verdict=conclusion.verdict,
            reason=" ".join([conclusion.reason, *(_CAVEATS[each] for each in caveats)]),
            doubts=conclusion.doubts,
            caveats=tuple(caveats),
            supplied_model=self._supplied_model,
            marker=self._mark_in(seen)[0],
            tracer=tracer_result(seen[-1].detection if seen else None, self._reference),
            model_sha256=seen[-1].digest if seen else None,
            metrics=metrics,
            warnings=tuple(warnings),
            proof=proof,
            withdrawal=request.withdrawal if request else None,
            attempt=self._state.attempt(),
            may_retrain=self._may_retrain(conclusion),
        )

    def _may_retrain(self, conclusion: Conclusion) -> bool:
        claim = self._claim
        is_futile = claim and (
            claim.is_retraining or (conclusion.verdict == "unproven" and not claim.provable)
        )
        return self._state.attempt() == 1 and not is_futile


def _may_remain(segment: MemberState) -> bool:
    """Whether a withdrawn segment had updates, and failed a test that a later proof does not repeat.

    `unproven` failed none. It lacked a proof of the weights, and a later `erased` needs one of all of them.
    """
    verdict, claim = segment.verdict(), segment.claim()
    has_updates = bool(segment.traces() or claim is None or claim.contributed_rounds)
    return has_updates and not (verdict and verdict.verdict in NOTHING_FOUND)
