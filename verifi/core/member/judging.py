"""From all of a leaver's evidence to its verdict."""

import math
from collections.abc import Callable, Mapping, Sequence

from ..buffers import cleared_by, unaccounted
from ..evidence.doubts import Caveat, Doubt
from ..evidence.receipt import Claim
from ..evidence.verdict import MIRROR_Z, NOT_MEASURED, Change, MarkerResult, ProofResult, Verdict
from ..layout import NORM_BUFFERS
from ..record import few_of
from ..summary import Checkpoint, Findings, RoundTrace
from .checks import unsafe_settings
from .conclusions import (
    Conclusion,
    MarkerRules,
    Tested,
    alarm_level,
    check_mark,
    doubt,
    found_in_part,
    judge_with_tracer,
    judge_without_tracer,
    together,
    tracer_result,
    with_proof,
)
from .state import DataMetrics, Observation, VerifierState

ACCURACY_WARNING = 0.1

Norms = Callable[[], Mapping[str, float | None]]
"""Gives the BatchNorm layers' momenta. It may have to build the model, so it is called only if need be."""

_CAVEATS = {
    Caveat.BUFFERS_BY_CLAIM: (
        "Buffers are outside the tracer and the proof: for those, this rests on the server's word."
    ),
    Caveat.OPERATORS_CODE: (
        "The operator ships this node's code, so this guards against faults, not a hostile operator."
    ),
}


class Judge:
    """Puts a leaver's evidence, the server's claim and the proof together into a verdict."""

    def __init__(
        self,
        state: VerifierState,
        claim: Claim | None,
        proof: ProofResult,
        marker: MarkerRules | None,
        norms: Norms,
    ) -> None:
        """Without a classifier there is no `marker`."""
        federation = state.federation()
        assert federation and federation.layout
        self._state = state
        self._claim = claim
        self._proof = proof
        self._marker = marker
        self._norms = norms
        self._config, self._layout = federation.config, federation.layout
        is_own = state.has_own_first_model()
        self._supplied_model = None if is_own else self._layout.digest(state.store.vector("first"))
        self._settings = state.settings()
        self._evidence = state.evidence()
        self._checks = [each for _, each in self._evidence.checks]
        self._reference = self._evidence.reference.detection if self._evidence.reference else None

    def findings(self) -> Findings:
        """The verdict on the case, with everything behind it."""
        evidence, gaps = self._evidence, self._gaps_in_records()
        if self._state.traces():
            tested = [Tested(f"the model of round {each.round}", each.detection) for each in self._checks]
            conclusion = self._conclude(
                self._checks, tested, evidence.promised, [*self._undelivered(), *gaps]
            )
        else:
            conclusion = together([*(gaps or [self._nothing_was_sent()]), *self._first_model()])
        marking = [
            Checkpoint(stage="marking", round=number - 1, marker=value, accuracy=None)
            for number, value in evidence.marking.items()
        ]
        before = self._reference.rounds if self._reference else {}
        after = evidence.last.detection.rounds if evidence.last and evidence.last.detection else {}
        return Findings(
            verdict=self._verdict(self._checks, conclusion),
            alarm_z=alarm_level(max(evidence.promised, len(self._checks))),
            checkpoints=(
                *([self._checkpoint(evidence.notice)] if evidence.notice else []),
                *marking,
                *(self._checkpoint(each) for each in (evidence.baseline, *self._checks) if each),
            ),
            traces=tuple(
                RoundTrace(round=n, marking=is_marking, z_before=before.get(n), z_after=after.get(n))
                for n, _, is_marking in self._state.traces()
            ),
            settings=self._config.with_paths(None).flat(),
        )

    def verdict_on(self, model: Observation) -> Verdict:
        """The same statistical tests for one model by itself."""
        tested = [Tested("this model", model.detection)]
        return self._verdict([model], self._conclude([model], tested, 1, self._gaps_in_records()))

    def _conclude(
        self, seen: Sequence[Observation], tested: Sequence[Tested], promised: int, gaps: Sequence[Conclusion]
    ) -> Conclusion:
        if self._claim and self._claim.method == "negation":
            # The flipped layer's tracer counts against that of the other layers, and may cancel it.
            flipped = "The server only flipped the sign of a layer, which removes nothing."
            gaps = [*gaps, doubt(Doubt.ONLY_NEGATED, flipped)]
        if unsafe := unsafe_settings(self._config):
            why = f"Under this federation's settings a proof shows nothing: {'; '.join(unsafe.values())}."
            gaps = [*gaps, doubt(Doubt.UNSAFE_SETTINGS, why)]
        if not self._settings.tracer:
            return judge_without_tracer(*self._check_mark(seen), gaps)
        traced = judge_with_tracer(self._reference, tested, promised, gaps, self._settings.tolerance)
        parts = [with_proof(traced, self._proof, self._settings.tolerance), *self._withdrawn_tracers(seen)]
        if together(parts).verdict in ("erased", "unproven"):
            parts += self._beyond_the_tracer(seen[-1])
        return together([*parts, *self._first_model()])

    def _beyond_the_tracer(self, last: Observation) -> list[Conclusion]:
        """`erased` speaks for every tensor, and for all that the member has ever sent."""
        found = [] if self._proof.status == "verified" else found_in_part(last.detection)
        unsettled = [str(each.segment()) for each in self._state.past_segments() if _may_remain(each)]
        if unsettled and not self._clears_every_segment(last):
            why = (
                f"The latest tracer is gone, but withdrawal {few_of(unsettled)} did not end in 'erased', and "
                "nothing has made up for that."
            )
            found.append(doubt(Doubt.UNSETTLED_WITHDRAWAL, why))
        if held := self._tensors_in_doubt(last):
            why = (
                "The tracer is gone from the weights, but nothing shows that this client is gone from "
                f"{few_of(held)}, which changed in training and cannot carry a tracer."
            )
            found.append(doubt(Doubt.UNTRACED_TENSORS, why))
        return found

    def _withdrawn_tracers(self, seen: Sequence[Observation]) -> list[Conclusion]:
        level, found = alarm_level(len(seen) * len(self._state.past_segments())), []
        measured = sorted((z, n) for each in seen for n, z in each.withdrawn.items())
        for z, number in {*measured[:1], *measured[-1:]}:
            where = f"from before this client's withdrawal {number} is in the model: z = {z:.1f}"
            if z > level:
                found.append(doubt(Doubt.FOUND, f"The tracer {where}, and the alarm level is {level:.1f}."))
            elif z < MIRROR_Z:
                found.append(doubt(Doubt.MIRROR_IMAGE, f"The mirror image of the tracer {where}."))
        return found

    def _first_model(self) -> list[Conclusion]:
        """Every test is made against it, so none can see what it holds."""
        if (digest := self._supplied_model) is None:
            return []
        if digest in self._settings.accept:
            return [Conclusion((), f"This client has accepted the first model, {digest}, as free of it.")]
        how = "came from this node" if self._state.store.has("gave-first-model") else "came from the server"
        why = (
            f"The first model {how}, and may hold this client's data, which no test can see. If it does not, "
            f"running the client with --accept {digest} settles it."
        )
        return [doubt(Doubt.UNACCEPTED_FIRST_MODEL, why)]

    def _clears_every_segment(self, last: Observation) -> bool:
        """A proof accounts for all weights, and BatchNorm's statistics are made anew from other members'."""
        changed = set(last.buffers.digests if last.buffers else self._layout.buffers)
        is_retrained = self._claim is not None and self._claim.method == "rt"
        return self._proof.status == "verified" and (is_retrained or changed <= set(self._layout.statistics))

    def _nothing_was_sent(self) -> Conclusion:
        past, nothing = self._state.past_segments(), "There was nothing to unlearn: this client"
        if not (past and (last := past[-1].findings())):
            return doubt(Doubt.NEVER_SENT, f"{nothing} never sent an update.")
        since = f"withdrawal {len(past)}, whose verdict is '{last.verdict.verdict}'"
        return doubt(Doubt.NOTHING_NEW_SENT, f"{nothing} has sent no update since {since}.")

    def _undelivered(self) -> list[Conclusion]:
        return [doubt(Doubt.INCOMPLETE, why) for why in self._what_the_server_left_out()]

    def _what_the_server_left_out(self) -> list[str]:
        claim, evidence = self._claim, self._evidence
        if claim and claim.ending == "free-stage":
            return ["This client left before unlearning was enabled, so nothing was unlearned."]
        if claim and claim.ending == "nothing-to-unlearn":
            return [
                "The server says that it used none of this client's updates, so there was nothing to unlearn."
            ]
        doubts = [] if claim else ["The server signed nothing for this case."]
        arrived = len({index for index, _ in evidence.checks} & set(range(evidence.promised)))
        if arrived < evidence.promised:
            doubts.append(f"Only {arrived} of the {evidence.promised} promised models arrived.")
        elif claim and evidence.last and claim.model_after != evidence.last.digest:
            doubts.append("The last model that arrived is not the one that the server signed for.")
        if evidence.baseline is None:
            doubts.append("The model from before unlearning never arrived.")
        elif claim and claim.model_before != evidence.baseline.digest:
            doubts.append("The model from before unlearning is not the one that the server signed for.")
        if claim and claim.base_sha256 != self._layout.base:
            doubts.append(
                "The server signed for other frozen weights than those that this client joined with."
            )
        if claim and claim.unlearned_at_round is None:
            doubts.append("The server did not declare that unlearning was complete.")
        return doubts

    def _gaps_in_records(self) -> list[Conclusion]:
        claimed = {*self._claim.contributed_rounds, *self._claim.marking_rounds} if self._claim else set()
        gaps = []
        if unknown := claimed - {trace.round for trace in self._state.traces()}:
            why = (
                f"This folder has no record of {len(unknown)} of the updates that the server lists, "
                "so they cannot be tested. It may have been restored from a backup."
            )
            gaps.append(doubt(Doubt.NO_RECORD, why))
        if self._state.store.record("calibrated", bool):
            why = "This client helped to calibrate cgs, with updates that carry no tracer."
            gaps.append(doubt(Doubt.INCOMPLETE, why))
        return gaps

    def _caveats(self, last: Observation) -> list[Caveat]:
        has_buffers = bool(last.buffers and last.buffers.digests)
        return [Caveat.BUFFERS_BY_CLAIM] * has_buffers + [
            Caveat.OPERATORS_CODE
        ] * self._settings.in_flower_app

    def _tensors_in_doubt(self, last: Observation) -> set[str]:
        claim, evidence, layout = self._claim, self._evidence, self._layout
        if last.buffers is None:
            # An earlier release tested that model.
            listed = claim.cleared_buffers if claim else ()
            is_retrained = claim and listed is None and claim.method == "rt"
            is_cleared = is_retrained or set(listed or ()) >= set(layout.buffers)
            return set() if is_cleared else set(layout.buffers)
        changed = set(last.buffers.digests)
        if claim is None or not changed:
            return changed
        seen = [each for each in (evidence.notice, evidence.baseline, *self._checks) if each]
        signed = next((each.buffers for each in (last, *seen) if each.digest == claim.model_after), None)
        earlier = [each.buffers for each in seen if each.buffers and each.digest != claim.model_after]
        baseline = evidence.baseline.buffers if evidence.baseline else None
        cleared = cleared_by(claim, self._config, self._norms(), baseline, signed)
        # The server's formula for these layers is wrong, so only retraining clears them.
        irregular = [] if claim.method == "rt" else self._state.irregular_norms()
        never = {*layout.frozen, *(prefix + name for prefix in irregular for name in NORM_BUFFERS)}
        return {*unaccounted(last.buffers, cleared, signed=signed, earlier=earlier), *(changed & never)}

    def _check_mark(self, seen: Sequence[Observation]) -> tuple[bool, bool]:
        if self._marker is None:
            return False, False
        baseline = self._evidence.baseline
        values = [self._evidence.unmarked, baseline.marker if baseline else None, *(m.marker for m in seen)]
        unmarked, marked, *later = (math.nan if value is None else value for value in values)
        return check_mark(self._marker, self._config.marking.threshold, unmarked, marked, later)

    def _checkpoint(self, seen: Observation) -> Checkpoint:
        result = tracer_result(seen.detection, self._reference)
        bounds = result.model_dump(include={"retained", "retained_lower", "retained_upper"}) if result else {}
        figures = seen.model_dump(include={"stage", "round", "marker", "accuracy"})
        return Checkpoint(**figures, **bounds, z=result.groups if result else {})

    def _marker_result(self, seen: Sequence[Observation]) -> MarkerResult | None:
        if self._marker is None:
            return None
        unmarked, marked = self._evidence.unmarked, (self._evidence.baseline or DataMetrics()).marker
        return MarkerResult(
            name=self._settings.marker,
            metric=self._marker.metric,
            before=marked,
            after=seen[-1].marker if seen else None,
            passed=self._check_mark(seen)[0],
            unmarked=unmarked,
            took_hold=unmarked is not None
            and marked is not None
            and self._marker.took_hold(unmarked, marked),
        )

    def _verdict(self, seen: Sequence[Observation], conclusion: Conclusion) -> Verdict:
        first, last = self._evidence.baseline or DataMetrics(), seen[-1] if seen else DataMetrics()
        request = self._state.withdrawal_request()
        subject = "The marker was" if self._marker else "The task's metrics were"
        warnings = [f"{subject} {NOT_MEASURED} {last.unmeasured}"] if last.unmeasured else []
        warnings += [self._evidence.marking_warning] if self._evidence.marking_warning else []
        if last.accuracy is not None and last.accuracy < (first.accuracy or 0) - ACCURACY_WARNING:
            fall = f"Accuracy on this client's data fell from {first.accuracy:.0%} to {last.accuracy:.0%}"
            warnings.append(f"{fall}, before it trained again." if request else f"{fall}.")
        caveats = self._caveats(seen[-1]) if conclusion.verdict in ("erased", "unproven") else []
        return Verdict(
            name=self._settings.name,
            method=self._claim.method if self._claim else None,
            verdict=conclusion.verdict,
            reason=" ".join([conclusion.reason, *(_CAVEATS[each] for each in caveats)]),
            doubts=conclusion.doubts,
            caveats=tuple(caveats),
            supplied_model=self._supplied_model,
            marker=self._marker_result(seen),
            tracer=tracer_result(seen[-1].detection if seen else None, self._reference),
            model_sha256=seen[-1].digest if seen else None,
            metrics={
                subject: {
                    name: Change(before=value, after=last.metrics.get(subject, {}).get(name))
                    for name, value in values.items()
                }
                for subject, values in first.metrics.items()
            },
            warnings=tuple(warnings),
            proof=self._proof,
            withdrawal=request.withdrawal if request else None,
        )


def _may_remain(segment: VerifierState) -> bool:
    """Whether a withdrawn segment had updates, and failed a test that a later proof does not repeat."""
    findings, claim = segment.findings(), segment.claim()
    has_updates = bool(segment.traces() or claim is None or claim.contributed_rounds)
    return has_updates and not (findings and findings.verdict.verdict in ("erased", "unproven"))
