"""BFGS-GS on ever sharper smoothings of fun(x) + sum P(|D x|) (Que 2016, Algorithm 11)."""

import math
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from hifoopy._typing import Array
from hifoopy.solvers._bfgs_gs import BfgsGs, BfgsGsOptions
from hifoopy.solvers._options import Fraction, NonNegative, Positive, finite_array, required
from hifoopy.solvers._outcome import Status
from hifoopy.solvers._penalties import make_penalty
from hifoopy.solvers._run import Sample, SolverRun, as_point, norm
from hifoopy.solvers._stopping import ITERATION_LIMIT, radii

# Smoothing by mu leaves a term that should vanish at 2 mu r / sqrt(1 - r^2), where r < 1 is the share of the
# penalty's slope that the fit uses up. This many mu covers r up to 0.9998.
_ZERO_WIDTH = 100.0


@dataclass(frozen=True, kw_only=True)
class SmoothingOptions(BfgsGsOptions):
    penalty: Literal["fraction", "log", "lq", "hard", "scad", "mcp"] = required(
        "'fraction', 'log', 'lq', 'hard', 'scad' or 'mcp', which is added to fun"
    )
    weight: NonNegative = required("the penalty's lambda")
    alpha: Positive | None = None
    q: Positive | None = None
    directions: Any = None
    smoothing: Positive = 1e-2
    min_smoothing: Positive = 1e-5
    smoothing_factor: Fraction = 0.1
    tolerance: Positive = 1e-4


class _Smoothed:
    """The objective with each |z| replaced by sqrt(z^2 + 4 mu^2). The run sees the unsmoothed value."""

    def __init__(self, run: SolverRun, options: SmoothingOptions) -> None:
        n = run.best.x.size
        self.run, self.mu = run, options.smoothing
        self.penalty = make_penalty(options.penalty, options.weight, alpha=options.alpha, q=options.q)
        self.D = np.eye(n) if options.directions is None else finite_array("directions", options.directions)
        if self.D.ndim != 2 or self.D.shape[1] != n:
            raise ValueError(f"directions must be a matrix with {n} columns, not of shape {self.D.shape}")

    def __call__(self, x: Array, zeros: Array | None = None) -> Sample:
        fit = as_point(x, self.run.call(x))
        if fit.f == math.inf:
            return fit
        z = self.D @ x if zeros is None else np.where(zeros, 0.0, self.D @ x)
        t = np.hypot(z, 2 * self.mu)
        values, slopes = self.penalty(t)
        g = fit.g + (slopes * z / t) @ self.D
        self.run.record(Sample(x, fit.f + float(self.penalty(abs(z))[0].sum()), g))
        return Sample(x, fit.f + float(values.sum()), g)

    def try_exact_zeros(self, x: Array) -> None:
        """Offer the run the nearest point at which the terms that only smoothing holds open are zero."""
        z = self.D @ x
        zeros = abs(z) <= _ZERO_WIDTH * self.mu
        if zeros.any():
            self(x - np.linalg.lstsq(self.D[zeros], z[zeros])[0], zeros)


def smoothing_bfgs_gs(run: SolverRun, x0: Array, options: SmoothingOptions) -> Status:
    smoothed = _Smoothed(run, options)
    state = BfgsGs(smoothed, run.rng, run.start(smoothed(x0)), options)
    ladder = radii(options.smoothing, options.min_smoothing, options.smoothing_factor)
    for _ in run.iterations(ITERATION_LIMIT):
        state.iterate()
        length = norm(state.point.g)
        run.certify(state.point.x, length, smoothed.mu)
        goal = max(options.tolerance, options.stationarity * smoothed.mu if len(ladder) > 1 else 0.0)
        if length > goal and not state.stalled:
            continue
        del ladder[0]
        if not ladder:
            smoothed.try_exact_zeros(state.point.x)
            return Status.CONVERGED if length <= goal else Status.STALLED
        smoothed.mu = ladder[0]
        state.restart(smoothed(state.point.x))
    return Status.ITERATION_LIMIT
