"""Line searches: backtracking, and the bracketing of a weak Wolfe step."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hifoopy._typing import Array
from hifoopy.solvers._outcome import Status, Termination
from hifoopy.solvers._run import Evaluate, Sample, norm

_EPS = np.finfo(float).eps
# A step 2^100 times the expected one, with the function still falling steeply, will not be bracketed.
_MAX_STEP = 2.0**100
# Enough halvings to undo a gradient that is 1e20 too large and then to resolve a step to rounding.
MAX_TRIALS = 120


class Step(NamedTuple):
    """The outcome of a line search. A failure has length zero and the point it began at."""

    length: float
    point: Sample
    wolfe: bool = False


def backtrack(
    evaluate: Evaluate,
    start: Sample,
    d: Array,
    decrease: float,
    factor: float,
    trials: int = MAX_TRIALS,
    slack: float = 0,
) -> Step:
    """The first t of 1, factor, factor^2, ... with f(x + t d) < f(x) + slack - t decrease."""
    t, shortest = 1.0, _shortest_step(start.x, d)
    for _ in range(trials):
        if t <= shortest:
            break
        point = evaluate(start.x + t * d)
        if point.f < start.f + slack - t * decrease:
            return Step(t, point)
        t *= factor
    return Step(0.0, start)


@dataclass
class Bisection:
    """Double and bisect until f(x + t d) < f(x) - t decrease and the slope has risen by the factor `wolfe`.

    This is Algorithm 4.6 of Lewis and Overton (2013). With a finite `upper`, and sufficient decrease alone
    accepted after `patience` trials, it is Algorithm 6 of Que (2016).
    """

    evaluate: Evaluate
    start: Sample
    d: Array
    decrease: float
    wolfe: float
    upper: float = math.inf
    patience: float = math.inf
    trials: int = MAX_TRIALS

    def run(self) -> Step:
        """A Wolfe step; or if none is found, the last step that gave sufficient decrease."""
        (x, f, g), d, best = self.start, self.d, self.start
        lower, upper, shortest = 0.0, self.upper, _shortest_step(x, d)
        t, bisections = min(1.0, upper / 2), 0
        while bisections < self.trials and t - lower > max(shortest, _EPS * t):
            point = self.evaluate(x + t * d)
            if not point.f < f - t * self.decrease:
                upper = t
            elif point.g.dot(d) >= self.wolfe * g.dot(d):
                return Step(t, point, True)
            else:
                lower, best = t, point
            if lower and bisections > self.patience:
                break
            t = (lower + upper) / 2 if upper < math.inf else 2 * lower
            bisections += upper < math.inf
            if t > _MAX_STEP and not bisections:
                raise Termination(Status.UNBOUNDED)
        return Step(lower, best)


def _shortest_step(x: Array, d: Array) -> float:
    """The t up to which x + t d rounds to x in every coordinate; inf if d is zero or not finite."""
    if not 0 < norm(d) < math.inf:
        return math.inf
    return _EPS / 4 * np.fmin.reduce(abs(x / d))


class ZhangHager:
    """The slack of a nonmonotone search: a running average of past values, less the present one.

    `eta` is the weight of the past, and zero gives a monotone search. If `adaptive`, it is reached only as
    the steps get short (Helou, Santos and Simões, equation 4.1).
    """

    _HALVINGS_FOR_FULL_WEIGHT = 25

    def __init__(self, f: float, eta: float, adaptive: bool) -> None:
        self.eta, self.adaptive = eta, adaptive
        self.f, self.slack, self.Q = f, 0.0, 1.0
        self.weight = 0.0 if adaptive else eta

    def update(self, step: Step) -> None:
        past = self.weight * self.Q
        self.Q = past + 1
        self.slack = past / self.Q * (self.f + self.slack - step.point.f)
        self.f = step.point.f
        if self.adaptive and step.length:
            self.weight = self.eta * min(-math.log2(step.length) / self._HALVINGS_FOR_FULL_WEIGHT, 1.0)
