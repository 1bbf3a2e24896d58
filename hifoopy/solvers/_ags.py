"""Adaptive gradient sampling and its bundle form (Que 2016, Algorithms 4 and 10)."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Annotated, Literal

import numpy as np

from hifoopy._typing import Array
from hifoopy.solvers._line_search import MAX_TRIALS, ZhangHager, backtrack
from hifoopy.solvers._metrics import adapted_curvature, overestimating_factor, sampled_bfgs_factor
from hifoopy.solvers._options import (
    Count,
    CountOrZero,
    FractionOrOne,
    FractionOrZero,
    Limit,
    NonNegative,
    Positive,
)
from hifoopy.solvers._outcome import Status
from hifoopy.solvers._qp import Direction, direction, simplex_weights
from hifoopy.solvers._run import Sample, SolverRun, norm
from hifoopy.solvers._samples import SampleSet, gradients, sample
from hifoopy.solvers._stopping import ITERATION_LIMIT, LAST_RADIUS_RETRIES, RadiusOptions


@dataclass(frozen=True, kw_only=True)
class AgsOptions(RadiusOptions):
    samples: Count | None = None
    new_samples: Count | None = None
    stationarity: Positive = 10.0
    metric: Literal["identity", "lbfgs", "overestimation"] = "identity"
    min_curvature: NonNegative = 0.1
    max_curvature: Limit = 100.0
    max_stretch: Annotated[float, "a number that is at least 0.5", lambda v: v >= 0.5] = 100.0
    incomplete_backtracks: CountOrZero = 7
    nonmonotone: FractionOrZero = 0.0


@dataclass(frozen=True, kw_only=True)
class BundleOptions(AgsOptions):
    radius_factor: FractionOrOne = 0.5
    stationarity: Positive = 1.0


Refine = Callable[[Sample, Sequence[Sample], Array | float, Direction], Direction]


def ags(run: SolverRun, x0: Array, options: AgsOptions) -> Status:
    return _adaptive_sampling(run, x0, options, math.ceil(x0.size / 10), lambda *given: given[-1])


def bundle_gs(run: SolverRun, x0: Array, options: BundleOptions) -> Status:
    return _adaptive_sampling(run, x0, options, 2 * x0.size, _cutting_plane_direction)


def _adaptive_sampling(
    run: SolverRun, x0: Array, options: AgsOptions, new_samples: int, refine: Refine
) -> Status:
    point = run.start(run.evaluate(x0))
    near = SampleSet(options.samples or 2 * x0.size)
    new_samples = min(options.new_samples or new_samples, near.capacity)
    ladder = options.ladder()
    reference, mu, idle = ZhangHager(point.f, options.nonmonotone, adaptive=False), 1.0, 0
    for _ in run.iterations(ITERATION_LIMIT):
        radius = ladder[0]
        near.renew(point.x, radius, sample(run.evaluate, run.rng, point.x, radius, new_samples))
        L = _metric(point, near.points, radius, mu, options)
        steepest = direction(gradients([point, *near.points]), L)
        run.certify(point.x, norm(steepest.g), radius)
        # The thesis tests d in its metric, which lets the radius shrink long before its time when W is small.
        stationary = norm(steepest.g) ** 2 <= options.stationarity * radius**2
        if not stationary:
            search = refine(point, near.points, L, steepest)
            # Counting null steps ends them also where samples keep falling outside the domain.
            complete = near.full or idle * new_samples > near.capacity
            trials = MAX_TRIALS if complete else options.incomplete_backtracks + 1
            decrease = options.armijo * search.size**2
            step = backtrack(
                run.evaluate, point, search.d, decrease, options.backtrack_factor, trials, reference.slack
            )
            reference.update(step)
            if step.length:
                mu = adapted_curvature(mu, step.length)
                near.points.append(point)
            point, idle = step.point, 0 if step.length else idle + 1
            retry = len(ladder) == 1 and idle <= LAST_RADIUS_RETRIES
            if step.length or retry or not complete:
                continue
        # The radius has served, or rounding errors have made even a complete search fail.
        del ladder[0]
        if not ladder:
            return Status.CONVERGED if stationary else Status.STALLED
        point, idle = run.best, 0
        reference = ZhangHager(point.f, options.nonmonotone, adaptive=False)
    return Status.ITERATION_LIMIT


def _metric(
    point: Sample, samples: Sequence[Sample], radius: float, mu: float, options: AgsOptions
) -> Array | float:
    """A factor L of the inverse Hessian W = L L^T."""
    if options.metric == "lbfgs":
        lower, upper = options.min_curvature * radius**2, options.max_curvature * radius**2
        return sampled_bfgs_factor(point, samples, mu, lower, upper)
    if options.metric == "overestimation":
        return overestimating_factor(point, samples, mu, options.max_stretch)
    return 1.0


def _cutting_plane_direction(
    point: Sample, samples: Sequence[Sample], L: Array | float, steepest: Direction
) -> Direction:
    """Let each sample's plane pass through its own value, unless that puts it above f(x) (equation 4.8)."""
    points = [point, *samples]
    G = gradients(points)
    depths = np.array([point.f - other.f - other.g.dot(point.x - other.x) for other in points])
    return direction(G, L, simplex_weights(np.dot(G, L), np.maximum(depths, 0.0), start=steepest.weights))
