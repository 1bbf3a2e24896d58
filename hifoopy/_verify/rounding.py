"""How much of a measure is rounding error, found by forming the loop again with other last digits.

At very high gain, or where many poles nearly coalesce, two correct programs compute different values for
one controller. Error bounds overstate that a hundredfold, so it is sampled instead.
"""

import math
from collections.abc import Callable

import numpy as np

from hifoopy._goals.base import Term
from hifoopy._measures.abscissa import EPS
from hifoopy._plants.kind import ClosedLoop

# The relative change of the entries in each copy, in units of the machine precision. The first is large
# enough to move even a result that has cancelled to a last bit.
JITTERS = (100, 1, 1, 1, 1)
# A first sample that changes a measure by less than this share needs no others.
HARMLESS = 1e-11
# Poles must be inside by SAFETY times their error, which for a cluster is far above the machine precision.
# The first copy must be stable too, and needs no others if it takes less than the share CLEAR of the margin.
SAFETY, CLEAR = 10.0, 1e-3
# A pole below this share of the fastest may be lost, and come out as the same zero in every copy.
DROWNED = 1e-4 * EPS


def is_surely_stable(loop: ClosedLoop) -> bool:
    if not loop.feedback.nstates or not loop.is_stable():
        return not loop.feedback.nstates
    if not loop.feedback.plant.has_matrices:  # its own test allows for its errors
        return True
    worst = loop.abscissa()
    margin, shift = bool(loop.dt) - worst, abs(_copy(loop, 0).abscissa() - worst)
    if not CLEAR * margin < shift < margin:
        return shift < margin
    return margin > SAFETY * _change(loop, ClosedLoop.abscissa, worst, 0.0)


def rounding_error(term: Term, loop: ClosedLoop, cost: float, scale: float) -> float:
    """The uncertainty of a term's finite cost, of which the digits relative to `scale` matter."""
    if term.is_void:
        return 0.0
    change = _change(loop, term.goal.cost, cost, HARMLESS * scale)
    return change if term.goal.positive else max(change, DROWNED * abs(loop.poles.sum()))


def _change(loop: ClosedLoop, measure: Callable[[ClosedLoop], float], value: float, harmless: float) -> float:
    change = 0.0
    for index, jitter in enumerate(JITTERS):
        try:
            change = float(np.maximum(change, abs(measure(_copy(loop, index)) - value) / jitter))
        except np.linalg.LinAlgError:
            return math.inf
        if change < harmless:
            break
    return math.inf if math.isnan(change) else change


def _copy(loop: ClosedLoop, index: int) -> ClosedLoop:
    return loop.feedback.rounded(loop, np.random.default_rng(index), JITTERS[index] * EPS)
