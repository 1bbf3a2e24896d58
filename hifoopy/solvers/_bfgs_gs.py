"""BFGS that samples gradients only when it runs into trouble (Que 2016, Algorithms 5 to 9)."""

from collections import deque
from dataclasses import dataclass

import numpy as np

from hifoopy._typing import Array
from hifoopy.solvers._line_search import MAX_TRIALS, Bisection, Step
from hifoopy.solvers._metrics import InverseHessian
from hifoopy.solvers._options import (
    Count,
    CountOrZero,
    Fraction,
    FractionOrZero,
    Limit,
    NonNegative,
    Positive,
)
from hifoopy.solvers._outcome import Status
from hifoopy.solvers._qp import Direction, direction
from hifoopy.solvers._run import Evaluate, Sample, SolverRun, norm
from hifoopy.solvers._samples import SampleSet, gradients, sample
from hifoopy.solvers._stopping import ITERATION_LIMIT, hull_norm

# The thesis's bounds on the multiple of the identity from which W is built.
_SCALE_RANGE = 1e-4, 1.0
# A run that stalls again after this many random moves is held by rounding errors, not by a kink.
_PERTURBATIONS = 3
# A rise of f this small is noise. Allowing it lets the gradients, which are still accurate, go on teaching W.
_ROUNDING = 8 * np.finfo(float).eps


@dataclass(frozen=True, kw_only=True)
class BfgsGsOptions:
    tolerance: Positive = 1e-6
    radius: Positive = 0.1
    radius_factor: Fraction = 0.5
    stationarity: Positive = 1.0
    samples: Count = 100
    new_samples: Count = 5
    curvature_threshold: NonNegative = 1e-4
    armijo: FractionOrZero = 1e-8
    wolfe: Fraction = 0.9
    min_step: NonNegative = 1e-4
    max_step: Limit = 1.0
    wolfe_trials: CountOrZero = 5
    incomplete_trials: CountOrZero = 10
    damping: FractionOrZero = 0.2
    max_curvature: Positive = 100.0
    memory: Count = 100
    refresh: Count = 300


class BfgsGs:
    """The state of Algorithm 5, apart from its stopping test, which the smoothing method replaces."""

    def __init__(
        self, evaluate: Evaluate, rng: np.random.Generator, start: Sample, options: BfgsGsOptions
    ) -> None:
        self.evaluate, self.rng, self.options = evaluate, rng, options
        self.pairs: deque[tuple[Array, Array]] = deque(maxlen=options.memory)
        self.restart(start)
        self._rebuild(_inverse_norm(start.g), options.max_curvature)

    def restart(self, point: Sample) -> None:
        """Go on from `point` with the first radius and no samples, but with the curvature learnt so far."""
        self.point, self.radius, self.near = point, self.options.radius, SampleSet(self.options.samples)
        self.failures = self.age = 0

    @property
    def stalled(self) -> bool:
        """Has the search failed so long that the sample set was filled, and then wholly replaced?"""
        return self.failures * self.options.new_samples > 2 * self.options.samples

    def perturb(self) -> bool:
        """Move to a sample, as an iterate that is exactly on a kink allows no step (Algorithm 7)."""
        if not self.near.points:
            return False
        self.restart(self.near.points[-1])
        return True

    def iterate(self) -> float:
        """Take one step. Returns the measure of stationarity of equation 3.38, or inf where it is void."""
        options, old = self.options, self.point
        search = self._direction()
        complete = self.near.full
        step = self._line_search(search)
        self.point, self.failures = step.point, 0 if step.point.f < old.f else self.failures + 1
        curved = search.size >= options.curvature_threshold * norm(search.d)
        # A step that is lost in rounding counts as taken, like the thesis's d = 0.
        size = search.size if curved and (step.length or complete or not search.size) else np.inf
        measure, self.age = max(size, self.radius), self.age + 1
        if size <= options.stationarity * self.radius:
            self.radius *= options.radius_factor
            self.failures = self.age = 0
        healthy = curved and step.length >= options.min_step
        self._update_samples(old, healthy)
        self._update_metric(old, healthy, step.wolfe)
        return measure

    def _direction(self) -> Direction:
        g = self.point.g
        if not self.near.points and (square := g.dot(Wg := self.W @ g)) >= 0:
            return Direction(-Wg, g, square**0.5, np.ones(1))
        return direction(gradients([self.point, *self.near.points]), self.W.factor())

    def _line_search(self, search: Direction) -> Step:
        options, rejected = self.options, deque[Sample](maxlen=1)

        def evaluate(x: Array) -> Sample:
            if self.point.f <= (trial := self.evaluate(x)).f < np.inf:
                rejected.append(trial)
            return trial

        step = Bisection(
            evaluate,
            self.point._replace(f=self.point.f + _ROUNDING * abs(self.point.f)),
            search.d,
            options.armijo * search.size**2,
            options.wolfe,
            upper=options.max_step,
            patience=options.wolfe_trials,
            trials=MAX_TRIALS if self.near.full else options.incomplete_trials + 1,
        ).run()
        if rejected and not step.length:
            # The nearest rejected trial has the very gradient, and the curvature, that the model missed.
            self.near.points.extend(rejected)
            self._update_metric(rejected[0], healthy=True, wolfe=True)
        return step if step.length else Step(0.0, self.point)

    def _update_samples(self, old: Sample, healthy: bool) -> None:
        if healthy:
            self.near.points.clear()
            return
        if old is not self.point:
            self.near.points.append(old)
        x = self.point.x
        self.near.renew(
            x, self.radius, sample(self.evaluate, self.rng, x, self.radius, self.options.new_samples)
        )

    def _update_metric(self, other: Sample, healthy: bool, wolfe: bool) -> None:
        s, y = self.point.x - other.x, self.point.g - other.g
        if not (s.any() and y.any()):
            return
        self.pairs.append((s, y))
        if not healthy:
            self._rebuild(_inverse_norm(self.point.g), self.options.max_curvature)
        elif self.age >= self.options.refresh:
            # W never recovers from kinks that have been left behind, and the iterates then crawl.
            self._rebuild(np.median([abs(s.dot(y)) / y.dot(y) for s, y in self.pairs]), np.inf)
            self.age = 0
        elif wolfe:
            # Otherwise s^T y can be tiny or negative: W would explode, or vanish and fake convergence.
            self.W.damped_update(s, y, self.options.damping)

    def _rebuild(self, scale: float, max_curvature: float) -> None:
        """Make W anew, from a multiple of I and the latest pairs."""
        self.W = InverseHessian(np.clip(scale, *_SCALE_RANGE) * np.eye(self.point.x.size))
        for s, y in self.pairs:
            self.W.damped_update(s, y, self.options.damping, max_curvature)


def _inverse_norm(g: Array) -> float:
    return 1 / max(1.0, norm(g))


def bfgs_gs(run: SolverRun, x0: Array, options: BfgsGsOptions) -> Status:
    state = BfgsGs(run.evaluate, run.rng, run.start(run.evaluate(x0)), options)
    status, moves = Status.ITERATION_LIMIT, _PERTURBATIONS
    for _ in run.iterations(ITERATION_LIMIT):
        if state.iterate() <= options.tolerance or not state.point.g.any():
            status = Status.CONVERGED
            break
        if state.stalled and ((moves := moves - 1) < 0 or not state.perturb()):
            status = Status.STALLED
            break
    # The method's own test is in the norm of W; a certificate is Euclidean, and needs a full set of samples.
    point, radius = run.best, max(state.radius, options.tolerance)
    run.certify(
        point.x, hull_norm([point, *sample(run.evaluate, run.rng, point.x, radius, options.samples)]), radius
    )
    return status
