"""Measures whether a model holds less of a leaver's sum than the chain says.

A weight decay in members' own training copies a little of the model, and so of the leaver, into their sums.
Taking the whole sum back then leaves its mirror image, and taking theirs back later restores the leaver.
"""

import math

import numpy as np

from ..evidence.signing import require
from ..evidence.step import Arithmetic, digest_of, model_digest
from ..layout import Vector, dot, norm
from ..messages import Weigh
from .detector import BEFORE_NOTICE, Detection, Detector
from .state import MemberState, Weighing
from .tracer import Trace, Tracer

CLEAR_Z = 4
"""A shortfall counts only beyond so many standard errors, since one of over 5% costs a retraining."""


def weighed(state: MemberState, task: Weigh, packed: Vector, tracer: Tracer) -> Weighing | None:
    """None without a tracer to look for: under --no-tracer, or after a restore from before any training."""
    tally, layout, first = state.tally(), state.joined()[1], state.first_model()
    rounds = [each.round for each in state.traces() if each.amplitude and not each.marking]
    if not (tally and rounds):
        return None
    arithmetic = Arithmetic(tally.root, layout)
    given = arithmetic.unpacked(packed, bounds=False, total=False, parent=True)
    require(len(given.sums) == 1, "It must bring one model and one sum.")
    model, [values] = arithmetic.whole(given.parent, first), given.sums
    size = norm(model[: layout.weights]) + norm(values)
    require(math.isfinite(size), "Its model or its sum is not finite.")
    # Recorded amplitudes could have been planted, in a fork. The sum has the true ones.
    traces = [Trace(each, max(0, dot(values, tracer.noise(each))), False) for each in rounds]

    def amount(times_the_sum: float, like: Detection | None = None) -> Detection | None:
        moved = model.copy()
        with np.errstate(over="ignore"):
            moved[: layout.weights] += np.float32(task.decay * (times_the_sum - task.remaining)) * values
        return Detector(moved, first, layout, tracer, like).detect(tracer, traces)

    shortfall, without = 0.0, amount(0)
    if without and (low := without.groups.get(BEFORE_NOTICE)) and low.z < -CLEAR_Z:
        high = whole.groups[BEFORE_NOTICE] if (whole := amount(1, without)) else low
        lacking, all_of_it = (-low.z - CLEAR_Z) * low.error, high.z * high.error - low.z * low.error
        shortfall = lacking / all_of_it if lacking < all_of_it else 1
    at_notice = state.evidence().sum_norm
    return Weighing(
        model=model_digest(model, layout),
        sum=digest_of(values),
        decay=task.decay,
        remaining=task.remaining,
        shortfall=shortfall,
        growth=size / at_notice if at_notice else 0,
    )
