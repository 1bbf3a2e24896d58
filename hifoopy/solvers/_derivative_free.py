"""Gradient sampling from values alone, after section 5.3 of Burke et al. (2018)."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from hifoopy._typing import Array
from hifoopy.solvers._gs import GsOptions, Space, gradient_sampling
from hifoopy.solvers._options import Fraction, NonNegative
from hifoopy.solvers._outcome import Status
from hifoopy.solvers._run import Sample, SolverRun
from hifoopy.solvers._samples import ball

_NO_GRADIENT = np.empty(0)


@dataclass(frozen=True, kw_only=True)
class DerivativeFreeOptions(GsOptions):
    mollifier: Fraction = 0.01
    tolerance: NonNegative = 1e-5


class _Differences(Space):
    """Gradients estimated by differences: of each piece if fun returns several, else of Steklov averages."""

    def __init__(self, run: SolverRun, x0: Array, mollifier: float) -> None:
        super().__init__(run)
        self.mollifier, self.pieces = mollifier, 0
        run.start(self.move(x0, x0))

    def values(self, x: Array) -> Array:
        """What fun returns, as a vector whose largest entry is f; all inf outside the domain."""
        output = _without_gradient(self.run.call(x), x.size)
        try:
            values = np.asarray(output).astype(float, casting="same_kind").ravel()
            f = float(values.max())
        except (TypeError, ValueError):
            raise TypeError(f"fun must return a number or an array of numbers, not {output!r:.80}") from None
        if not np.isfinite(values).all():
            return np.full(self.pieces or 1, math.inf)
        if self.pieces not in (0, values.size):
            raise ValueError(f"fun returned {values.size} pieces, after {self.pieces} at x0")
        self.pieces = values.size
        self.run.record(Sample(x, f, _NO_GRADIENT))
        return values

    def move(self, origin: Array, x: Array) -> Sample:
        return Sample(x, float(self.values(x).max()), _NO_GRADIENT)

    def gradients(self, point: Sample, radius: float, count: int) -> Array:
        x, width = point.x, self.mollifier * radius
        if self.pieces > 1:
            G = self._active_gradients(x, radius, width)
        else:
            centres = [x, *(x + ball(self.run.rng, count, x.size, radius))]
            G = np.array([self._steklov_gradient(y, width) for y in centres])
        return G[np.isfinite(G).all(axis=1)]

    def _jacobian(self, corner: Array, x: Array, width: float) -> Array:
        """Differences from `corner`, with one coordinate at a time set to x -+ width / 2; a row a piece."""
        columns = []
        for i in range(x.size):
            low, high = corner.copy(), corner.copy()
            low[i], high[i] = x[i] - width / 2, x[i] + width / 2
            columns.append((self.values(high) - self.values(low)) / (high[i] - low[i]))
        return np.array(columns).T

    def _steklov_gradient(self, x: Array, width: float) -> Array:
        """Gupal's unbiased estimate of the gradient of f's average over the cube of that width about x."""
        return self._jacobian(x + self.run.rng.uniform(-width / 2, width / 2, x.size), x, width)[0]

    def _active_gradients(self, x: Array, radius: float, width: float) -> Array:
        """The gradients of the pieces that can overtake the largest within the radius, largest first."""
        values = self.values(x)
        order = np.argsort(-values)
        values, J = values[order], self._jacobian(x, x, width)[order]
        return J[values[0] - values <= radius * np.linalg.norm(J - J[0], axis=1)]


def _without_gradient(output: Any, n: int) -> Any:
    """The value of a (value, gradient) pair, so that one function serves every method."""
    is_pair = isinstance(output, tuple) and len(output) == 2
    return output[0] if is_pair and (output[1] is None or np.ndim(output[1]) or n == 1) else output


def derivative_free_gs(run: SolverRun, x0: Array, options: DerivativeFreeOptions) -> Status:
    return gradient_sampling(_Differences(run, x0, options.mollifier), options)
