"""Several parametrizations, one after the other."""

from collections.abc import Sequence
from functools import reduce
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import numpy as np

from hifoopy._structures.blocks import spans
from hifoopy._structures.matching import Target, fit_at_poles
from hifoopy._structures.parametrization import GainClaim, Parametrization
from hifoopy._system import System
from hifoopy._typing import Array

# The share of a step that serves for central differences, which are then good to about its square.
_DIFFERENCE = 1e-4
# The variables can make a change of response if they reproduce it this well, relative to its size.
_REPRODUCED = 1e-6


class _Factor(NamedTuple):
    part: Parametrization
    variables: slice
    states: Array
    passing: Array  # the part's K goes into this matrix, which passes the other states through
    entries: Array  # where each entry of the part's K lies in the flattened `passing`


class Product(Parametrization):
    """The product of the parts' transfer functions. Part i has signals[i] outputs and signals[i + 1] inputs.

    K is the matrix product of the parts' K, each extended to pass the other parts' states through.
    """

    def __init__(self, parts: Sequence[Parametrization], signals: Sequence[int], dt: float) -> None:
        claims = [_claim(part, dt) for part in parts]
        keeper = claims.index(max(claims))
        parts = [
            part.with_unit_gain() if i != keeper and GainClaim.NONE < claims[i] < GainClaim.KEPT else part
            for i, part in enumerate(parts)
        ]
        # One part has the plant's shape and units.
        self._main = next((i for i, (m, p) in enumerate(pairwise(signals)) if m != p), keeper)
        self.order, self.size = sum(part.order for part in parts), sum(part.size for part in parts)
        self._ncon, self._nmeas, self._dt = signals[0], signals[-1], dt
        self._factors = []
        ranges = spans(part.size for part in parts), spans(part.order for part in parts)
        for part, m, p, variables, span in zip(parts, signals[:-1], signals[1:], *ranges, strict=True):
            states = np.arange(span.start, span.stop)
            passing = np.pad(np.eye(self.order), ((m, 0), (p, 0)))
            entries = np.ravel_multi_index(_grid(m, p, states), passing.shape)
            self._factors.append(_Factor(part, variables, states, passing, entries))
        known = [part.suggested for part in parts if part.suggested is not None]
        self.suggested = np.concatenate(known) if len(known) == len(parts) else None

    def _extended(self, x: Array) -> list[Array]:
        matrices = [factor.passing.copy() for factor in self._factors]
        for matrix, factor in zip(matrices, self._factors, strict=True):
            matrix.put(factor.entries, factor.part.gain(x[factor.variables]))
        return matrices

    def gain(self, x: Array) -> Array:
        with np.errstate(all="ignore"):
            return reduce(np.matmul, self._extended(x))

    def pull_back(self, x: Array, gradients: Array) -> Array:
        matrices, pulled = self._extended(x), []
        lefts = [*accumulate(matrices[:-1], np.matmul, initial=np.eye(len(matrices[0])))]
        for factor, left, matrix in zip(self._factors[::-1], lefts[::-1], matrices[::-1], strict=True):
            own = (left.T @ gradients).reshape(len(gradients), matrix.size).take(factor.entries, axis=1)
            pulled.append(factor.part.pull_back(x[factor.variables], own))
            gradients = gradients @ matrix.T
        return np.concatenate(pulled[::-1], axis=1)

    def _scales(self, scale: Array) -> list[Array]:
        """The main part has the scale of the whole, and the others that of a unit gain."""
        scales, roots = [], np.sqrt(scale[self._ncon :, self._nmeas :].diagonal())
        for i, (part, _, states, _, entries) in enumerate(self._factors):
            m, p = np.subtract(entries.shape, part.order)
            if i == self._main:
                scales.append(scale[_grid(m, p, states)])
            else:
                scales.append(
                    np.outer(np.append(np.ones(m), roots[states]), np.append(np.ones(p), roots[states]))
                )
        return scales

    def steps(self, x: Array, scale: Array) -> Array:
        pairs = zip(self._factors, self._scales(scale), strict=True)
        return np.concatenate([factor.part.steps(x[factor.variables], own) for factor, own in pairs])

    def draw(self, guess: Array, scale: Array, omega: float, rng: np.random.Generator) -> Array:
        drawn = []
        for i, (factor, own) in enumerate(zip(self._factors, self._scales(scale), strict=True)):
            model = guess[_grid(self._ncon, self._nmeas, factor.states)]
            if i != self._main:  # near the identity, with the guess's poles
                poles, model = (
                    System.from_gain(model, factor.part.order).A,
                    own * rng.normal(0, 0.5, own.shape),
                )
                near = System.from_gain(model, factor.part.order)
                near.A[:], near.D[:] = poles, np.eye(len(near.D))
            drawn.append(factor.part.draw(model, own, omega, rng))
        return np.concatenate(drawn)

    def at_poles(self, x: Array, poles: Array, rng: np.random.Generator) -> Array:
        return np.concatenate([f.part.at_poles(x[f.variables], poles, rng) for f in self._factors])

    def match(self, controller: System) -> Array:
        return fit_at_poles(self, controller, self._dt)

    def parameters(self, x: Array) -> dict[str, Any]:
        return {
            f"{name}_{i}": value
            for i, factor in enumerate(self._factors)
            for name, value in factor.part.parameters(x[factor.variables]).items()
        }


def _claim(part: Parametrization, dt: float) -> GainClaim:
    """The part's claim to the overall gain; none if its variables cannot just scale its response."""
    if part.gain_claim is not GainClaim.KEPT:
        return part.gain_claim
    x, steps = part.sample(np.random.default_rng(0))
    gain = part.gain(x)
    if not np.isfinite(gain).all():
        return GainClaim.NONE
    target = Target(System.from_gain(gain, part.order), part.order, dt)
    scaling = (target.values / target.sizes).ravel().view(float)
    moves = np.diag(_DIFFERENCE * steps)
    slopes = np.nan_to_num(
        [target.errors(part.gain(x + h)) - target.errors(part.gain(x - h)) for h in moves]
    ).T
    missed = slopes @ np.linalg.lstsq(slopes, scaling)[0] - scaling
    return GainClaim.KEPT if np.abs(missed).max() < _REPRODUCED else GainClaim.NONE


def _grid(m: int, p: int, states: Array) -> tuple[Array, ...]:
    """The index of an m by p controller's K that leaves only these states."""
    return np.ix_(np.append(np.arange(m), m + states), np.append(np.arange(p), p + states))
