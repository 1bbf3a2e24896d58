"""What no controller of any order can beat.

The search stops when it meets a bound, so every doubt is settled in favour of the weaker one.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from hifoopy._bounds.parrott import ROUNDING, Generalised, boundary, column_space, parrott, supremum
from hifoopy._bounds.riccati import FullInformation
from hifoopy._measures.balance import typical_rate
from hifoopy._typing import Array

_TOLERANCE = 3e-7
# Taken off every bound for the rounding errors that are not estimated.
_MARGIN = 1e-9
# A level costs two Schur forms of twice the order, about 30 eigenvalue computations.
_MAX_LEVELS = 48
_LONGEST_STRIDE = 5.0  # in log γ
_LOWEST_LEVEL = 1e-6  # beside a known one
_MAX_STATES_FOR_LEVELS = 64
_MAX_STATES_FOR_RETRIES = 100
# Poles or zeros on the boundary are moved inside by these fractions of a typical pole, until one will do.
_SHIFTS = (0.0, 1e-8, 1e-6, 1e-4, 1e-2)
# How much smaller an exact D12 may be than a computed one before the Hamiltonian drowns the plant's poles.
_CHEAP_CONTROL = 1e-4
# The bilinear map loses the digits by which a pole comes near the point that it sends to infinity.
_NEAREST_POLE = 1e-5


def hinf_bound(
    A: Array,
    B1: Array,
    B2: Array,
    C1: Array,
    C2: Array,
    D11: Array,
    D12: Array,
    D21: Array,
    sampled: bool,
    band: tuple[float, float] | None = None,
    upper: float | None = None,
) -> float:
    """A lower bound on the H∞ norm: the full-order optimum if the problem is regular, and Parrott's bound.

    `band` is in rad per time unit, or per sample. `upper` is a value that some controller attains.
    """
    plant = Generalised(A, B1, B2, C1, C2, D11, D12, D21).balanced()
    wide = max(D11.shape) > len(A) / 4
    bound = supremum(lambda points: parrott(plant, points), np.linalg.eigvals(A), sampled, band, wide)
    whole = band is None or (band[0] <= 0 and band[1] >= (np.pi if sampled else np.inf))
    settled = upper is not None and upper <= bound * (1 + _TOLERANCE)
    if (
        whole
        and not settled
        and len(A) <= _MAX_STATES_FOR_RETRIES
        and (pair := _regular_pair(plant, sampled))
    ):
        bound = _Levels(pair, bound).search(upper)
    return float(min(bound, np.inf if upper is None else upper) * (1 - _MARGIN))


def h2_bound(
    A: Array, B1: Array, B2: Array, C1: Array, C2: Array, D11: Array, D12: Array, D21: Array, sampled: bool
) -> float | None:
    """The full-order H2 optimum; if only one side is regular, the optimum with the other side perfect."""
    plant = Generalised(A, B1, B2, C1, C2, D11, D12, D21).balanced()
    pair = _regular_pair(plant, sampled)
    if pair is None:
        return None
    if pair.X is None:
        pair = pair.dual()
    cost = _sampled_h2(pair) if sampled else _continuous_h2(pair)
    return cost * (1 - _MARGIN)


def distance_bound(A: Array, B: Array, C: Array, sampled: bool) -> float:
    """An upper limit on the distance to instability.

    No controller changes v*(A − s) if v*B = 0, nor (A − s) v if C v = 0, at any s outside the stable region.
    """
    limit = 1.0 if sampled else np.inf  # no pole is further from the unit circle
    sides = []
    for M, inputs in ((A, B), (A.T, C.T)):
        basis, error = column_space(inputs, np.linalg.norm(inputs, axis=0))
        basis = basis[:, basis.any(axis=0)]
        rest = np.linalg.qr(basis, mode="complete")[0][:, basis.shape[1] :].T
        if len(rest):
            sides.append((rest, rest @ M, error))
    if not sides:
        return limit
    size = np.linalg.norm(A)

    def closeness(points: Array) -> Array:
        smallest = np.full(len(points), np.inf)
        for i in np.flatnonzero(np.isfinite(points)):
            for rest, rows, error in sides:
                sigma = np.linalg.svd(rows - points[i] * rest, compute_uv=False)[-1]
                smallest[i] = min(smallest[i], sigma + error * (size + abs(points[i])))
        return 1 / np.maximum(smallest, np.finfo(float).tiny)

    poles = np.linalg.eigvals(A)
    outside = np.abs(poles) - 1 if sampled else poles.real
    unstable = poles[(outside > 0) & (poles.imag >= 0)][:4]
    found = max(supremum(closeness, poles, sampled, None, wide=True), closeness(unstable).max(initial=0.0))
    return float(min(limit, (1 + _MARGIN) / found))


class _Pair(NamedTuple):
    """A plant, its continuous counterpart, and the control and filter problems of that, where regular.

    X and Y are factors of their H2 solutions.
    """

    plant: Generalised
    continuous: Generalised
    control: FullInformation | None
    filter: FullInformation | None
    X: Array | None
    Y: Array | None

    def dual(self) -> "_Pair":
        return _Pair(self.plant.dual(), self.continuous.dual(), self.filter, self.control, self.Y, self.X)


def _regular_pair(plant: Generalised, sampled: bool) -> _Pair | None:
    """The least shifted plant for which the most Riccati equations have solutions."""
    # The bilinear map makes D12 a difference of terms. Otherwise it is exact, and may be far smaller.
    time = 1.0 if sampled else _CHEAP_CONTROL / (float(np.linalg.norm(plant.A)) or 1.0)
    best, most = None, 0
    for shifted, continuous in _shifted_plants(plant, sampled):
        control, filter_ = (
            FullInformation.if_regular(side, time) for side in (continuous, continuous.dual())
        )
        X, Y = (problem.solve_h2() if problem else None for problem in (control, filter_))
        if (solved := (X is not None) + (Y is not None)) > most:
            problems = (None if X is None else control, None if Y is None else filter_)
            best, most = _Pair(shifted, continuous, *problems, X, Y), solved
        if solved == bool(control) + bool(filter_):
            break
    return best


def _shifted_plants(plant: Generalised, sampled: bool) -> Iterator[tuple[Generalised, Generalised]]:
    """Plants whose optima are no larger than this one's, with their continuous counterparts.

    A stable closed loop T(s) has no smaller a norm than T(s + ε), or in sampled time T(z/ρ) or T(−z).
    """
    n, rate = len(plant.A), 0.0
    if not n:
        return
    if sampled:
        poles = np.linalg.eigvals(plant.A)
        if np.abs(poles + 1).min() < min(np.abs(poles - 1).min(), 0.1):
            plant, poles = _scaled_dynamics(plant, -1.0), -poles
        if np.abs(poles + 1).min() < _NEAREST_POLE:
            plant = _scaled_dynamics(plant, 1 - 100 * _NEAREST_POLE)
    for shift in _SHIFTS if n <= _MAX_STATES_FOR_RETRIES else _SHIFTS[:1]:
        if sampled:
            shifted = _scaled_dynamics(plant, 1 - shift * min(rate, 1.0))
            continuous = plant.like(shifted.as_system().bilinear())
        else:
            shifted = continuous = plant._replace(A=plant.A - shift * rate * np.eye(n))
        yield shifted, continuous
        rate = rate or typical_rate(continuous.A)


def _scaled_dynamics(plant: Generalised, factor: float) -> Generalised:
    return plant._replace(A=factor * plant.A, B1=factor * plant.B1, B2=factor * plant.B2)


class _Levels:
    """The search for the least γ with X ⪰ 0, Y ⪰ 0 and ρ(XY) < γ² (Glover and Doyle 1988).

    `lower` rises only on proof that a level cannot be reached, so it is valid whenever the search ends.
    """

    def __init__(self, pair: _Pair, lower: float) -> None:
        self._pair, self.lower = pair, max(lower, _coupling(pair.X, pair.Y))
        self._known: dict[float, float] = {}

    def search(self, upper: float | None) -> float:
        X, Y = self._pair.X, self._pair.Y
        if len(self._pair.plant.A) > _MAX_STATES_FOR_LEVELS:
            return self.lower
        # The size of w and z, for when nothing else suggests a level.
        size = upper or max(
            np.linalg.norm(self._pair.continuous.B1.T @ X) if X is not None else 0.0,
            np.linalg.norm(self._pair.continuous.C1 @ Y) if Y is not None else 0.0,
        )
        if not (self.lower or size):
            return 0.0
        floor = np.log(max(self.lower * (1 + _TOLERANCE), _LOWEST_LEVEL * size))
        # Parrott's bound is often the optimum, but a level far below the optimum may only raise doubts.
        level, stride = floor if self.lower > size / 100 else np.log(size / 2), 0.7
        for _ in range(_MAX_LEVELS // 4):
            rising = self._excess(level) > 0
            other = level + stride if rising else max(level - stride, floor)
            if other == level:
                break
            if (self._excess(other) > 0) != rising:
                brentq(self._excess, level, other, xtol=_TOLERANCE, maxiter=_MAX_LEVELS, disp=False)
                break
            level, stride = other, min(2 * stride, _LONGEST_STRIDE)
        return self.lower

    def _excess(self, log_gamma: float) -> float:
        """Positive if this level is certainly out of reach. It tends to 1 as X or Y blows up."""
        if log_gamma not in self._known:
            self._known[log_gamma] = self._test(float(np.exp(log_gamma)))
        return self._known[log_gamma]

    def _test(self, gamma: float) -> float:
        factors = []
        for problem in filter(None, (self._pair.control, self._pair.filter)):
            factor, indefinite, frequencies = problem.solve(gamma)
            if len(frequencies):  # the Hamiltonian's imaginary eigenvalues are where Parrott's bound equals γ
                between = np.append(frequencies[0] / 2, (frequencies[1:] + frequencies[:-1]) / 2)
                self.lower = max(self.lower, parrott(self._pair.continuous, boundary(between, False)).max())
            if indefinite or self.lower > gamma:
                self.lower = max(self.lower, gamma)
                return 1.0
            factors.append(factor)
        coupling = _coupling(*factors) if len(factors) == 2 else 0.0
        # X and Y grow as γ falls, so the optimum lies between γ and the coupling.
        self.lower = max(self.lower, min(gamma, coupling))
        return 1 - (gamma / coupling) ** 2 if coupling > gamma / 2 else -3.0


def _coupling(X: Array | None, Y: Array | None) -> float:
    """The square root of ρ(XY), from factors."""
    if X is None or Y is None:
        return 0.0
    return _less_rounding(np.linalg.svd(X.T @ Y, compute_uv=False)[0], np.abs(X.T) @ np.abs(Y))


def _less_rounding(norm: float, terms: Array) -> float:
    return max(float(norm - ROUNDING * np.linalg.norm(terms)), 0.0)


def _continuous_h2(pair: _Pair) -> float:
    """The cost of full information, plus that of estimating its control."""
    control, X, Y = pair.control, pair.X, pair.Y
    assert control is not None and X is not None
    cost = np.linalg.norm(X.T @ control.B1)
    if Y is not None:
        # The one direct term that makes the norm finite supplies part of the control −F x already.
        direct = control.cancelled @ np.linalg.pinv(_unit_rows(pair.plant.D21, pair.plant.D21))
        F = control.B2.T @ X @ X.T + control.reachable - direct @ _unit_rows(pair.plant.C2, pair.plant.D21)
        cost = np.hypot(cost, np.linalg.norm(F @ Y))
    return float(cost)


def _unit_rows(M: Array, reference: Array) -> Array:
    norms = np.linalg.norm(reference, axis=1)
    return M[norms > 0] / norms[norms > 0, None]


def _sampled_h2(pair: _Pair) -> float:
    """Parrott's problem in the Frobenius norm, from (prediction error, w) to (cost to go, z)."""
    A, B1, B2, C1, C2, D11, D12, D21 = pair.plant
    assert pair.X is not None
    X, Y = pair.X.T, np.zeros((len(A), 0)) if pair.Y is None else pair.Y
    effects, readings = np.vstack([X @ B2, D12]), np.hstack([C2 @ Y, D21]).T
    (U, u_error), (V, y_error) = (column_space(M, np.linalg.norm(M, axis=0)) for M in (effects, readings))
    state, disturbance = np.vstack([X @ A, C1]) @ Y, np.vstack([X @ B1, D11])
    wanted = U.T @ np.hstack([state, disturbance])
    cost = np.hypot(
        np.linalg.norm(disturbance - U @ (U.T @ disturbance)), np.linalg.norm(wanted - wanted @ V @ V.T)
    )
    return max(
        float(cost - (u_error + y_error) * np.hypot(np.linalg.norm(state), np.linalg.norm(disturbance))), 0.0
    )
