"""What the tracer, a mark and the proof each show. Every doubt counts against `erased`."""

import math
from collections.abc import Iterator, Mapping, Sequence
from statistics import NormalDist
from typing import ClassVar, Literal, NamedTuple, Protocol

from ..evidence.overlaps import layers_out_of_line
from ..evidence.verdict import MIRROR_Z, Doubt, Outcome, ProofResult, TracerResult, accept_options, outcome_of
from ..record import few_of
from .detector import BEFORE_NOTICE, GROUPS, Amount, Detection, fraction_retained

FALSE_ALARM_RATE = 0.001
PROVEN_ALARM_RATE = 1e-6
"""Beside a proof of every round, where an alarm can only mean that a signer was false."""
_DUST = 1e-6
"""A smaller amount of tracer is rounding. It stands out only where the last member has left."""
SUSPICION_RATE = 0.01
LEAST_BASELINE_Z = 5
LARGEST_ERROR_GROWTH = 1.5

_TOO_MUCH = "A negative fraction is what subtracting too much leaves."

Tested = tuple[str, Detection | None]
"""Names a model from after unlearning, with what was detected in it."""


class Conclusion(NamedTuple):
    """Gives what one test has left in doubt, and its reason in words."""

    doubts: tuple[Doubt, ...]
    reason: str
    lacks_power: bool = False
    """The tracer saw nothing amiss, and could not have seen much."""

    @property
    def verdict(self) -> Outcome:
        return outcome_of(self.doubts)


def doubt(kind: Doubt, reason: str, *, lacks_power: bool = False) -> Conclusion:
    return Conclusion((kind,), reason, lacks_power)


def together(parts: Sequence[Conclusion]) -> Conclusion:
    """With every doubt, and the reasons that decide. `unproven` also says what has passed."""
    doubts = tuple(each for part in parts for each in part.doubts)
    outcome = outcome_of(doubts)
    reasons = (part.reason for part in parts if outcome in (part.verdict, "unproven"))
    return Conclusion(doubts, " ".join(filter(None, reasons)))


def alarm_level(models: int, rate: float = FALSE_ALARM_RATE) -> float:
    """The z at which a one-sided test fires, with the rate shared among all groups and models."""
    return -NormalDist().inv_cdf(rate / (len(GROUPS) * max(1, models)))


def tracer_result(detection: Detection | None, baseline: Detection | None) -> TracerResult | None:
    if detection is None or (amount := detection.groups.get(BEFORE_NOTICE)) is None:
        return None
    before = baseline.groups.get(BEFORE_NOTICE) if baseline else None
    retained, lower, upper = (before and fraction_retained(amount, before)) or (None, None, None)
    return TracerResult(
        z=amount.z,
        p=amount.p,
        retained=retained,
        retained_upper=upper,
        retained_lower=lower,
        baseline_z=before.z if before else None,
        groups={name: group.z for name, group in detection.groups.items()},
    )


def _findings_in(tested: Sequence[Tested], least: float = -1) -> list[tuple[float, str, str]]:
    amounts = ((a, name, label) for label, each in tested if each for name, a in each.groups.items())
    return [(a.z, name, label) for a, name, label in amounts if abs(a.z) * a.error > least]


def alarm_in(tested: Sequence[Tested], level: float, *, is_proven: bool = False) -> Conclusion | None:
    z, group, label = max(_findings_in(tested, _DUST if is_proven else -1), default=(0, "", ""))
    where = f"is in {label}: z = {z:.1f} ({group})"
    return (
        doubt(Doubt.FOUND, f"This client's tracer {where}, and the alarm level is {level:.1f}.")
        if z > level
        else None
    )


def judge_with_tracer(
    baseline: Detection | None, tested: list[Tested], promised: int, gaps: list[Conclusion], tolerance: float
) -> Conclusion:
    """`gaps` are what the server failed to deliver or sign. They cannot undo an alarm."""
    if found := alarm_in(tested, alarm_level(max(promised, len(tested)))):
        return found
    findings = _findings_in(tested)
    if findings and min(findings)[0] < MIRROR_Z:
        z, group, label = min(findings)
        mirror = f"The tracer's mirror image is in {label}: z = {z:.1f} ({group}). {_TOO_MUCH}"
        return together([*gaps, doubt(Doubt.MIRROR_IMAGE, mirror)])
    if gaps or not tested:
        return together(gaps or [doubt(Doubt.INCOMPLETE, "No model arrived after unlearning.")])
    if baseline is None or (before := baseline.groups.get(BEFORE_NOTICE)) is None:
        return doubt(Doubt.INCOMPLETE, "There is no usable model from before unlearning to compare with.")
    if found := _statistical_doubt(baseline, tested) or _too_weak(before, tested[-1][1], tolerance):
        return found
    if not min(baseline.overlaps.values(), default=0) > 0:
        no_test = "The first model was all zeros, or is no longer like the trained one, so reordered units"
        return doubt(Doubt.INCOMPARABLE, f"{no_test} could not be noticed.", lacks_power=True)
    where = tested[0][0] if len(tested) == 1 else f"any of the {len(tested)} models after unlearning"
    return Conclusion((), f"The tracer was easy to detect before unlearning, and is not found in {where}.")


def judge_without_tracer(passed: bool, stays: bool, gaps: Sequence[Conclusion]) -> Conclusion:
    if stays:
        return doubt(Doubt.FOUND, "The mark took hold, and is still in the model.")
    faded = "The mark faded, but marks also fade when a server does nothing. "
    seen = "" if gaps else faded if passed else "The mark shows nothing. "
    return together([*gaps, doubt(Doubt.NO_TRACER, f"{seen}Only a tracer can show erasure.")])


def with_proof(traced: Conclusion, proof: ProofResult, tolerance: float) -> Conclusion:
    """The proof of an earlier release makes up for the tracer's lack of power, and for nothing else."""
    if traced.lacks_power and proof.status == "verified" and (proof.unexplained_upper or 0) <= tolerance:
        faint = "The tracer is not found in it either, but was too faint to show that alone."
        traced = Conclusion((), f"The other members' signatures account for the model. {faint}")
    unseen = "A server that sets out to cheat can beat the tracer, and"
    accept = accept_options(proof.unaccepted[:5]) + (" ..." if proof.unaccepted[5:] else "")
    reasons = {
        Doubt.PROOF_FAILED: f"The proof fails. {proof.reason}",
        Doubt.NO_PROOF: f"{unseen} there is no proof.",
        Doubt.PROOF_PENDING: f"{unseen} the proof lacks {few_of(proof.missing)}.",
        Doubt.UNACCEPTED_SIGNERS: (
            f"The proof rests on {few_of(proof.unaccepted)}, whom this client has not accepted, and whom the "
            f"server may have invented. If that is not so, running it with {accept} settles it."
        ),
    }
    return together([traced, *(doubt(each, reasons[each]) for each in proof.doubts)])


def found_in_part(detection: Detection | None) -> list[Conclusion]:
    """A layer whose sign was flipped holds the tracer's mirror image, which cancels it in the others."""
    parts = detection.parts if detection else {}
    z, part = max(((z, part) for part, z in parts.items()), default=(0, ""))
    if z > alarm_level(len(parts)):
        found = f"The tracer is not found in the whole model, but it is in {part} (z = {z:.1f})."
        return [doubt(Doubt.FOUND_IN_PART, found)]
    return [_faint_sign(f"{part} (z = {z:.1f})")] if z > alarm_level(len(parts), SUSPICION_RATE) else []


def withdrawn_tracers(
    found: Sequence[Mapping[int, float]], withdrawals: int, *, is_proven: bool = False
) -> Iterator[Conclusion]:
    """From the z of each withdrawal's tracer in each model."""
    level = alarm_level(len(found) * withdrawals, PROVEN_ALARM_RATE if is_proven else FALSE_ALARM_RATE)
    measured = sorted((z, number) for each in found for number, z in each.items())
    for z, number in {*measured[:1], *measured[-1:]}:
        where = f"from before this client's withdrawal {number} is in the model: z = {z:.1f}"
        if z > level:
            yield doubt(Doubt.FOUND, f"The tracer {where}, and the alarm level is {level:.1f}.")
        elif z < MIRROR_Z and not is_proven:
            yield doubt(Doubt.MIRROR_IMAGE, f"The mirror image of the tracer {where}.")


def _faint_sign(where: str) -> Conclusion:
    return doubt(Doubt.FAINT_SIGN, f"There is a faint sign of the tracer in {where}, too weak for an alarm.")


def _statistical_doubt(baseline: Detection, tested: Sequence[Tested]) -> Conclusion | None:
    for label, detection in tested:
        if detection is None:
            unfit = f"Nothing can be measured in {label}: it is not finite, or is the untrained first model."
            return doubt(Doubt.INCOMPLETE, unfit)
        # Groups weigh rounds by their amplitudes, which a server can steer through the models that it sends.
        z = sum(detection.rounds.values()) / math.sqrt(len(detection.rounds) or 1)
        if z > alarm_level(len(tested)) or z < MIRROR_Z:
            kind, what = (Doubt.FOUND_IN_PART, "tracer") if z > 0 else (Doubt.MIRROR_IMAGE, "mirror image")
            return doubt(kind, f"With every round counted equally, the {what} is in {label}: z = {z:.1f}.")
    label, last = tested[-1]
    assert last
    # A tracer that could not be seen cannot be hidden either.
    was_clear = (before := baseline.groups[BEFORE_NOTICE]).z >= LEAST_BASELINE_Z
    unlike = f"{label.capitalize()} cannot be compared with the one before unlearning"
    if was_clear and (layers := layers_out_of_line(last.overlaps, baseline.overlaps)):
        how = "no longer lines up with the first model, as if its units were reordered or rescaled"
        return doubt(Doubt.INCOMPARABLE, f"{unlike}: {layers[0]} {how}.")
    if was_clear and (growth := last.groups[BEFORE_NOTICE].error / before.error) >= LARGEST_ERROR_GROWTH:
        how = f"it is {growth:.1f} times as noisy, which could hide the tracer"
        return doubt(Doubt.INCOMPARABLE, f"{unlike}: {how}.")
    z, group = max((amount.z, name) for name, amount in last.groups.items())
    return _faint_sign(f"{label} (z = {z:.1f}, {group})") if z > alarm_level(1, SUSPICION_RATE) else None


def _too_weak(before: Amount, last: Detection | None, tolerance: float) -> Conclusion | None:
    """Unless the tracer bounds what remains by the tolerance. Its mirror image is no lack of power."""
    assert last
    after = last.groups[BEFORE_NOTICE]
    if before.z < LEAST_BASELINE_Z or not (retained := fraction_retained(after, before)):
        kind, figures = Doubt.TOO_FAINT, f"z = {before.z:.1f}, where {LEAST_BASELINE_Z} is needed"
        reason = f"The tracer was too faint before unlearning ({figures}), so its absence shows nothing."
    elif -tolerance <= retained.lower <= retained.upper <= tolerance:
        return None
    else:
        kind, bounds = Doubt.OUTSIDE_TOLERANCE, f"between {retained.lower:.0%} and {retained.upper:.0%}"
        reason = f"The fraction retained lies {bounds}, which is not within the tolerance of {tolerance:.0%}."
    lacks_power = after.z >= -alarm_level(1, SUSPICION_RATE)
    return doubt(kind, reason if lacks_power else f"{reason} {_TOO_MUCH}", lacks_power=lacks_power)


class MarkerRules(Protocol):
    """Tells the judge how to read a marker's metric. Every `verifi.Marker` does."""

    metric: ClassVar[str]
    forgetting: ClassVar[Literal["raises", "lowers"]]
    plants: ClassVar[bool]

    def took_hold(self, unmarked: float, marked: float) -> bool: ...

    def change(self, unmarked: float, marked: float) -> float: ...


def check_mark(
    marker: MarkerRules, threshold: float, unmarked: float, marked: float, later: Sequence[float]
) -> tuple[bool, bool]:
    """The check of Gao et al.: whether the mark faded for good, and whether a planted one is still there.

    Marks also fade when the server does nothing, so passing is no proof of unlearning.
    """
    is_measured = later and all(map(math.isfinite, (unmarked, marked, *later)))
    if not (is_measured and marker.took_hold(unmarked, marked)):
        return False, False
    direction = 1 if marker.forgetting == "raises" else -1
    faded = [direction * (value - marked) >= threshold * marker.change(unmarked, marked) for value in later]
    return any(faded) and all(faded[faded.index(True) :]), marker.plants and not faded[-1]
