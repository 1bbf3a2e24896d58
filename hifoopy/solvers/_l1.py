"""Gradient sampling for fun(x) + weight |x|_1, where nothing need be sampled (Que 2016, Algorithm 12).

Within a box about x, each of the q coordinates that can change sign gives the l1 norm a slope of -1 or 1.
The hull of those 2^q gradients is itself a box, so the shortest vector comes from q bounded variables.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import scipy

from hifoopy._typing import Array
from hifoopy.solvers._line_search import backtrack
from hifoopy.solvers._options import Positive, check, finite_array, positive_definite, required
from hifoopy.solvers._outcome import Status
from hifoopy.solvers._run import Sample, SolverRun, as_point, norm
from hifoopy.solvers._stopping import ITERATION_LIMIT, RadiusOptions


@dataclass(frozen=True, kw_only=True)
class L1Options(RadiusOptions):
    weight: Any = required("the factor of the l1 norm that is added to fun")
    hessian: Any = None


def l1_gs(run: SolverRun, x0: Array, options: L1Options) -> Status:
    weight = finite_array("weight", options.weight).ravel()
    if weight.size not in (1, x0.size) or weight.min() < 0:
        raise ValueError(f"weight must be one number or {x0.size}, and not negative")
    evaluate = partial(_evaluate, run, weight)
    point, secant = run.start(evaluate(x0)), 1.0
    ladder = options.ladder()
    for _ in run.iterations(ITERATION_LIMIT):
        radius = ladder[0]
        kinked = (abs(point.x) < radius) & (weight > 0)
        centre = point.g - kinked * weight * np.sign(point.x)
        g, d = _direction(centre, kinked * weight, _hessian(run, options.hessian, point.x, secant))
        run.certify(point.x, norm(g), norm(point.x[kinked]))
        stationary = norm(d) <= radius if len(ladder) == 1 else min(d.dot(d), -g.dot(d)) <= radius
        if not stationary:
            t, new, _ = backtrack(evaluate, point, d, -options.armijo * g.dot(d), options.backtrack_factor)
            s, y = new.x - point.x, new.g - point.g - weight * (np.sign(new.x) - np.sign(point.x))
            point, secant = new, s.dot(y) / s.dot(s) if s.dot(y) > 0 else secant
            if t:
                continue
        del ladder[0]
        if not ladder:
            evaluate(np.where(kinked, 0.0, point.x))
            return Status.CONVERGED if stationary else Status.STALLED
    return Status.ITERATION_LIMIT


def _evaluate(run: SolverRun, weight: Array, x: Array) -> Sample:
    fit = as_point(x, run.call(x))
    return run.record(Sample(x, fit.f + float((weight * abs(x)).sum()), fit.g + weight * np.sign(x)))


def _hessian(run: SolverRun, given: Any, x: Array, secant: float) -> Array | float:
    """The user's matrix or multiple of I, or else the curvature of fun along the last step."""
    H = given(run.shaped(x)) if callable(given) else secant if given is None else given
    if np.ndim(H):
        return positive_definite("hessian", H, x.size)
    check("hessian", H, Positive)
    return H


def _direction(centre: Array, widths: Array, H: Array | float) -> tuple[Array, Array]:
    """The g of the box centre +- widths that minimises g^T H^-1 g, and d = -H^-1 g."""
    if not isinstance(H, np.ndarray):
        g = centre - centre.clip(-widths, widths)
        return g, -g / H
    T = scipy.linalg.solve_triangular(np.linalg.cholesky(H), np.eye(len(H)), lower=True)
    g, free = centre.copy(), widths > 0
    if free.any():
        g[free] += scipy.optimize.lsq_linear(T[:, free], -T @ g, (-widths[free], widths[free]), "bvls").x
    return g, -(T @ g) @ T
