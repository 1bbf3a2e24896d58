"""Gradient sampling (Burke, Lewis and Overton 2005), with the variants of Kiwiel and of Helou et al."""

from dataclasses import dataclass
from functools import partial
from typing import Literal

from hifoopy._typing import Array
from hifoopy.solvers._line_search import Step, ZhangHager, backtrack
from hifoopy.solvers._options import Count, FractionOrOne, FractionOrZero, Limit, NonNegative
from hifoopy.solvers._outcome import Status, Termination
from hifoopy.solvers._qp import shortest_vector
from hifoopy.solvers._run import Sample, SolverRun, norm
from hifoopy.solvers._samples import ball, gradients, sample
from hifoopy.solvers._stopping import LAST_RADIUS_RETRIES, RadiusOptions

# The paper's bound on |x|, here in units of the size of x0.
_MAX_GROWTH = 1000.0
# Barzilai-Borwein steps stay in this range, which keeps the metric bounded as the theory requires.
_SPECTRAL_RANGE = 1e-10, 1e10


@dataclass(frozen=True, kw_only=True)
class GsOptions(RadiusOptions):
    samples: Count | None = None
    tolerance: NonNegative = 1e-6
    initial_tolerance: NonNegative = 0.0
    tolerance_factor: FractionOrOne = 1.0
    iterations_per_radius: Count = 100
    step: Literal["normalized", "non-normalized", "trust-region", "barzilai-borwein"] = "normalized"
    armijo: FractionOrZero = 0.0
    max_backtracks: Count = 50
    nonmonotone: FractionOrZero = 0.0
    adaptive: bool = True
    perturbation: FractionOrZero = 0.0
    max_norm: Limit | None = None


@dataclass(frozen=True, kw_only=True)
class NonmonotoneOptions(GsOptions):
    iterations_per_radius: Count = 1000
    armijo: FractionOrZero = 1e-8
    nonmonotone: FractionOrZero = 0.85
    perturbation: FractionOrZero = 1e-6


class Space:
    """Where gradient sampling gets values and gradients: R^n and the user's function, unless overridden."""

    def __init__(self, run: SolverRun) -> None:
        self.run = run

    def move(self, origin: Array, x: Array) -> Sample:
        """The point reached from `origin` by the step x - origin."""
        return self.run.evaluate(x)

    def gradients(self, point: Sample, radius: float, count: int) -> Array:
        """Rows whose convex hull stands for the subdifferential within `radius`, the point's own first."""
        return gradients([point, *sample(self.run.evaluate, self.run.rng, point.x, radius, count)])


def gs(run: SolverRun, x0: Array, options: GsOptions) -> Status:
    run.start(run.evaluate(x0))
    return gradient_sampling(Space(run), options)


def gradient_sampling(space: Space, options: GsOptions) -> Status:
    """Descend at each radius in turn, from the run's best point."""
    sampler = _Sampler(space, options)
    *coarse, last = options.ladder()
    for k, radius in enumerate(coarse):
        sampler.descend(
            radius, max(options.initial_tolerance * options.tolerance_factor**k, options.tolerance)
        )
    return sampler.descend(last, options.tolerance, LAST_RADIUS_RETRIES)


class _Sampler:
    """As in the paper, the certificate is from the smallest radius that met the tolerance, if any did."""

    def __init__(self, space: Space, options: GsOptions) -> None:
        self.space, self.options, self.certified = space, options, False
        default_bound = _MAX_GROWTH * max(1.0, norm(space.run.best.x))
        self.bound = default_bound if options.max_norm is None else options.max_norm

    def descend(self, radius: float, goal: float, retries: int = 0) -> Status:
        """Step against the shortest vector until it is no longer than `goal`."""
        run, options, point, previous = self.space.run, self.options, self.space.run.best, None
        reference = ZhangHager(point.f, options.nonmonotone, options.adaptive)
        for k in run.iterations():
            G = self.space.gradients(point, radius, options.samples or 2 * point.x.size)
            if not len(G):
                break
            current = point._replace(g=shortest_vector(G))
            self._certify(current, radius)
            if norm(current.g) <= goal:
                return Status.CONVERGED
            alpha = _step_scale(options.step, radius, current, previous)
            step = self._line_search(current, G[0], alpha, reference.slack)
            if not step.length and (retries := retries - 1) < 0:
                break
            reference.update(step)
            previous, point = current, step.point if step.length else point
            if norm(point.x) > self.bound:
                raise Termination(Status.UNBOUNDED)
            if k + 1 == options.iterations_per_radius:
                return Status.ITERATION_LIMIT
        return Status.STALLED

    def _certify(self, current: Sample, radius: float) -> None:
        met = norm(current.g) <= self.options.tolerance
        if met or not self.certified:
            self.space.run.certify(current.x, norm(current.g), radius)
            self.certified = met

    def _line_search(self, current: Sample, gradient: Array, alpha: float, slack: float) -> Step:
        options, g = self.options, current.g
        decrease = options.armijo * alpha * g.dot(g)
        if options.perturbation:
            radius = options.perturbation * gradient.dot(g) / norm(gradient)
            g = g + ball(self.space.run.rng, 1, g.size, radius)[0]
        move, trials = partial(self.space.move, current.x), options.max_backtracks + 1
        return backtrack(move, current, -alpha * g, decrease, options.backtrack_factor, trials, slack)


def _step_scale(rule: str, radius: float, current: Sample, previous: Sample | None) -> float:
    """The multiple of the shortest vector, which is the `g` of both points, at which the search begins."""
    if rule == "non-normalized":
        return 1.0
    if rule == "barzilai-borwein" and previous is not None:
        s, y = current.x - previous.x, current.g - previous.g
        if s.dot(y) > 0:
            return min(max(s.dot(s) / s.dot(y), _SPECTRAL_RANGE[0]), _SPECTRAL_RANGE[1])
    return (radius if rule == "trust-region" else 1.0) / norm(current.g)
