"""BFGS from several starts, then gradient sampling from the best (Lewis and Overton 2013, 6.4)."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from hifoopy._typing import Array
from hifoopy.solvers._bfgs import BfgsOptions, bfgs_from, initial_matrix
from hifoopy.solvers._gs import GsOptions, Space, gradient_sampling
from hifoopy.solvers._options import Count, check, finite_array
from hifoopy.solvers._outcome import Status
from hifoopy.solvers._run import SolverRun, norm

# Beyond this many gradients an iteration, sampling would cost far more than the BFGS phase before it.
_MAX_SAMPLES = 100
# Sampling goes through three radii, as BFGS has already done the coarse work.
_RADIUS_RANGE = 0.01


@dataclass(frozen=True, kw_only=True)
class HansoOptions(BfgsOptions):
    starts: Any = 1
    samples: Count | None = None
    iterations_per_radius: Count = 100


def hanso(run: SolverRun, x0: Array, options: HansoOptions) -> Status:
    W0, status = initial_matrix(options.hess_inv0, x0.size), Status.NOT_FINITE
    for x in _starts(x0, options.starts, run.rng):
        earlier, evidence = run.best, run.evidence
        if (start := run.evaluate(x)).f == math.inf:
            continue
        try:
            outcome = bfgs_from(run, start, W0, options)
        finally:
            if run.best is earlier:
                run.evidence = evidence
        if run.best is not earlier:
            status = outcome
    if status in (Status.CONVERGED, Status.NOT_FINITE):
        return status
    sampling = GsOptions(
        radius=options.radius,
        min_radius=options.radius * _RADIUS_RANGE,
        samples=options.samples or min(2 * x0.size, _MAX_SAMPLES),
        tolerance=options.tolerance,
        iterations_per_radius=options.iterations_per_radius,
    )
    status = gradient_sampling(Space(run), sampling)
    return Status.CONVERGED if run.certificate().norm <= options.tolerance else status


def _starts(x0: Array, starts: Any, rng: np.random.Generator) -> list[Array]:
    """x0, then the given points, or Gaussian ones that spread about x0 by the size of its entries."""
    if not np.iterable(starts):
        check("starts", starts, Count)
        spread = max(1.0, norm(x0) / math.sqrt(x0.size))
        return [x0, *(x0 + spread * rng.standard_normal((starts - 1, x0.size)))]
    points = np.atleast_1d(finite_array("starts", starts))
    if points[0].size != x0.size:
        raise ValueError("starts must be a count, or a sequence of points that each have the size of x0")
    return [x0, *points.reshape(-1, x0.size)]
