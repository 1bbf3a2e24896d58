"""Stopping tests: the ladder of sampling radii, and the convex hull of past gradients."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from hifoopy.solvers._options import Fraction, FractionOrOne, FractionOrZero, Positive
from hifoopy.solvers._qp import shortest_vector
from hifoopy.solvers._run import Evaluate, Sample, SolverRun, norm
from hifoopy.solvers._samples import SampleSet, gradients, sample

# Powers of 0.1 miss 1e-6 by a rounding error, which must not cost one more rung.
_RUNG_SLACK = 1 + 1e-9
# The past gradients and their points take at most twice this many floats, whatever n is.
_HISTORY_FLOATS = 2_000_000
_HISTORY_LENGTH = 200
# The thesis's limit, for methods that have no other.
ITERATION_LIMIT = 10_000
# A few samples may all fall on one side of a kink, so at the last radius a failed search is tried again.
LAST_RADIUS_RETRIES = 5


def radii(radius: float, min_radius: float, factor: float) -> list[float]:
    """radius, radius factor, ... down to min_radius. A factor of one keeps the radius fixed."""
    ladder = [radius]
    while factor < 1 and ladder[-1] > min_radius:
        lower = ladder[-1] * factor
        ladder.append(lower if lower > min_radius * _RUNG_SLACK else min_radius)
    return ladder


@dataclass(frozen=True, kw_only=True)
class RadiusOptions:
    """The options of every method that backtracks along directions from a shrinking ball."""

    radius: Positive = 0.1
    min_radius: Positive = 1e-6
    radius_factor: FractionOrOne = 0.1
    armijo: FractionOrZero = 1e-8
    backtrack_factor: Fraction = 0.5

    def ladder(self) -> list[float]:
        return radii(self.radius, self.min_radius, self.radius_factor)


def hull_norm(points: Sequence[Sample]) -> float:
    """The distance from zero to the convex hull of the gradients."""
    return norm(shortest_vector(gradients(points)))


class HullTest:
    """Is a convex combination of the gradients at recent iterates short? (Lewis and Overton 2013, 6.3)

    `measure` takes those iterates, the current one last, and gives that length.
    """

    def __init__(
        self,
        run: SolverRun,
        start: Sample,
        history: int | None,
        tolerance: float,
        ladder: Sequence[float],
        measure: Callable[[Sequence[Sample]], float] = hull_norm,
    ) -> None:
        n = start.x.size
        self.run, self.tolerance, self.ladder, self.measure = run, tolerance, ladder, measure
        self.recent = SampleSet(history or max(2, min(2 * n + 10, _HISTORY_LENGTH, _HISTORY_FLOATS // n)))
        self.recent.points.append(start)
        self._wait, self._stride, self._abrupt = 0, math.inf, False

    def passes(self, point: Sample) -> bool:
        """Add an iterate, and test at the smallest radius."""
        self._abrupt = self._stride > self.ladder[0]
        self._stride = norm(point.x - self.recent.points[-1].x)
        self.recent.points.append(point)
        self._wait -= 1
        if self._stride > self.ladder[-1] or self._wait > 0:
            return False
        near = self.recent.within(point.x, self.ladder[-1])
        # A large hull costs many iterations' worth of time, and changes little with each.
        self._wait = len(near) // 4
        return self.measure(near) <= self.tolerance

    def leave_kink(self, evaluate: Evaluate) -> Sample | None:
        """After a breakdown of the line search, a point to go on from, if there is hope.

        Rounding ends a run through ever shorter steps. A breakdown after a long one means instead that x lies
        exactly on a kink, as symmetric starts do, and any point nearby is free of it.
        """
        point = self.recent.points[-1]
        if not self._abrupt or self.conclude(point):
            return None
        self._stride = 0.0
        return next(iter(sample(evaluate, self.run.rng, point.x, self.ladder[0], 1)), None)

    def conclude(self, point: Sample) -> bool:
        """Certify `point` at the smallest radius at which the test holds, and say if there is one."""
        tested = 0
        for radius in reversed(self.ladder):
            near = [*self.recent.within(point.x, radius), point]
            if len(near) > tested:
                tested, length = len(near), self.measure(near)
                self.run.certify(point.x, length, max(norm(other.x - point.x) for other in near))
                if length <= self.tolerance:
                    return True
        return False
