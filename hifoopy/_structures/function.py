"""A user's function from named numbers to a controller, differentiated numerically."""

import math
from collections.abc import Callable
from contextlib import suppress
from fractions import Fraction
from typing import Any

import numpy as np

from hifoopy._checks import common_dt, format_shape
from hifoopy._io import as_system
from hifoopy._structures.intervals import Bounded, Bounds, Interval
from hifoopy._structures.matching import Target
from hifoopy._structures.parametrization import align
from hifoopy._system import System
from hifoopy._typing import Array

# The relative step at which second-order differences lose as much to rounding as to curvature.
_DIFFERENCE = np.finfo(float).eps ** (1 / 3)
# Positive bounds further apart than this ratio are searched in logarithms, so that every decade is tried.
_DECADES = 100.0


class Formula:
    """The function, and the form of what it returns. `name` stands for it in messages."""

    def __init__(
        self,
        function: Callable[[dict[str, float]], Any],
        initial: dict[str, float],
        bounds: dict[str, Bounds],
        name: str,
    ) -> None:
        self._function, self.initial, self.bounds, self.name = function, initial, bounds, name
        for key, (low, high) in bounds.items():
            if not low <= initial[key] <= high:
                raise ValueError(f"initial {key} = {initial[key]} is outside its bounds {low, high}")
        # A transfer function may lose states where a coefficient is zero, so its form is read nearby.
        returned = function({key: value or self._beside_zero(key) for key, value in initial.items()})
        least, smooth = _as_controller(returned, name), _as_controller(returned, name, by_entry=True)
        self._by_entry = least.D.size == 1 or len(smooth.A) == len(least.A)
        self.first = (smooth if self._by_entry else least)._replace(dt=least.dt)

    def _beside_zero(self, name: str) -> float:
        low, high = self.bounds[name]
        return _DIFFERENCE * (min(high, 1.0) or max(low, -1.0))

    def gain(self, values: dict[str, float]) -> Array:
        """K, or NaN where the function is undefined."""
        order, gain = len(self.first.A), np.full(np.add(self.first.D.shape, len(self.first.A)), np.nan)
        with np.errstate(all="ignore"):
            try:
                returned = self._function(dict(values))
            except (ArithmeticError, np.linalg.LinAlgError):
                return gain
            # The form was right at first, so an error means other sizes, or numbers that are not finite.
            with suppress(ValueError):
                # The common forms bypass the general conversion, which costs more than a small closed loop.
                if not order and isinstance(returned, np.ndarray | list | float):
                    return np.array(returned, float).reshape(gain.shape)
                if not (order and isinstance(returned, tuple) and len(returned) == 4):
                    return _as_controller(returned, self.name, self._by_entry).as_gain().reshape(gain.shape)
                for block, matrix in zip(System.from_gain(gain, order)[:4], returned, strict=True):
                    block[:] = np.reshape(matrix, block.shape if np.size(matrix) > 1 else ())
        return gain


def _as_controller(returned: Any, name: str, by_entry: bool = False) -> System:
    """As `as_system`; `by_entry` gives each entry of a transfer function its own companion form.

    That form is smooth in the coefficients, which a minimal realisation need not be. In sampled time it is
    in powers of z − 1, as slow poles are lost in the last digits of a polynomial in z.
    """
    ratios = _ratios(returned) if by_entry else None
    if ratios is None:
        return as_system(returned, f"what {name} returns")
    m, p = len(ratios), len(ratios[0])
    order = sum(len(denominator) - 1 for row in ratios for _, denominator in row)
    (A, B, C, D, _), first = System.from_gain(np.zeros((m + order, p + order)), order), 0
    for i, j in np.ndindex(m, p):
        numerator, denominator = ratios[i][j]
        a, b = denominator / denominator[0], np.zeros(len(denominator))
        b[len(b) - len(numerator) :] = numerator / denominator[0]
        D[i, j], states = b[0], slice(first, first + len(a) - 1)
        if len(a) > 1:
            A[states, states] = np.eye(len(a) - 1, k=-1)
            A[first, states], B[first, j], C[i, states] = -a[1:], 1.0, b[1:] - b[0] * a[1:]
        first = states.stop
    return System(A + np.eye(order) if returned.dt else A, B, C, D, returned.dt)


def _ratios(system: Any) -> list[list[tuple[Array, Array]]] | None:
    """Rows of (numerator, denominator) in s or z − 1, unless the system is in state space."""
    origin = float(bool(getattr(system, "dt", 0)))
    if hasattr(system, "gain") and hasattr(system, "zeros"):
        numerator, denominator = (
            np.atleast_1d(np.poly(r - origin).real) for r in (system.zeros, system.poles)
        )
        return [[(system.gain * numerator, denominator)]]
    if not hasattr(system, "den"):
        return None

    def shifted(*ratio: Array) -> tuple[Array, Array]:
        numerator, denominator = (_taylor_shift(p) if origin else p for p in ratio)
        return numerator, denominator

    if isinstance(system.den, np.ndarray):
        return [[shifted(numerator, system.den)] for numerator in np.atleast_2d(system.num)]
    return [list(map(shifted, *row)) for row in zip(system.num, system.den, strict=True)]


def _taylor_shift(polynomial: Array) -> Array:
    """The coefficients in powers of z − 1, each rounded only once."""
    exact = np.array([Fraction(float(c)) if math.isfinite(c) else c for c in polynomial], object)
    for end in range(len(exact), 1, -1):
        exact[:end] = exact[:end].cumsum()
    return exact.astype(float)


class Function(Bounded):
    def __init__(self, formula: Formula, ncon: int, nmeas: int, dt: float) -> None:
        first, initial = formula.first, formula.initial
        if first.D.shape != (ncon, nmeas):
            raise ValueError(
                f"structure: {formula.name} returns a {format_shape(first.D.shape)} controller, but it must "
                f"be {ncon}x{nmeas}, with a row for each control and a column for each measurement"
            )
        if len(first.A):
            common_dt({"the plant": dt, f"the controller that {formula.name} returns": first.dt})
        intervals = {
            name: Interval(low, high, logarithmic=0 < _DECADES * low <= high)
            for name, (low, high) in formula.bounds.items()
        }
        super().__init__(intervals, ncon, nmeas, len(first.A))
        self._formula, self._initial, self._dt = formula, initial, dt
        self._typical = {
            name: abs(initial[name]) or min(i.high - i.low, 1.0) for name, i in self.tuned.items()
        }
        self._latest: tuple[dict[str, float] | None, Array] = None, np.empty(0)
        self.suggested = self.variables(initial)

    def _gain(self, values: dict[str, float]) -> Array:
        return self._formula.gain(values)

    def _derivatives(self, values: dict[str, float]) -> Array:
        if values != self._latest[0]:  # every goal and plant asks at the same point
            self._latest = values, np.array([self._difference(values, name) for name in self.tuned])
        return self._latest[1]

    def _difference(self, values: dict[str, float], name: str) -> Array:
        """A central difference, or a one-sided one of the same order where a side is barred."""
        interval, value = self.tuned[name], values[name]
        size = abs(value) if interval.logarithmic else max(abs(value), 0.01 * self._typical[name])
        step = min(_DIFFERENCE * size, (interval.high - interval.low) / 4)

        def at(offset: float) -> Array:
            if interval.clip(value + offset) != value + offset:
                return np.full(math.prod(self.shape), np.nan)
            return self._gain(values | {name: value + offset}).ravel()

        ahead, behind = at(step), at(-step)
        with np.errstate(all="ignore"):
            slope = (ahead - behind) / (2 * step)
            for near, h in ((ahead, step), (behind, -step)):
                if np.isfinite(slope).all():
                    return slope
                here = at(0.0)
                slope = (4 * (near - here) - (at(2 * h) - here)) / (2 * h)
        return np.where(np.isfinite(slope), slope, 0.0)

    def _changes(self, values: dict[str, float], scale: Array) -> dict[str, float]:
        gain = self._gain(values)
        scale = align(scale, np.where(np.isfinite(gain), gain, 0.0), self.order).ravel()
        changes = {}
        for name, slope in zip(self.tuned, self._derivatives(values), strict=True):
            effect, size = float(np.abs(slope / scale).max()), max(abs(values[name]), self._typical[name])
            changes[name] = 1 / effect if 0 < effect < math.inf else size
            if self._initial[name]:  # the slope of a nonlinear function says little about a far longer step
                changes[name] = min(changes[name], 10 * size)
        return changes

    def _propose(
        self, guess: Array, scale: Array, omega: float, rng: np.random.Generator
    ) -> dict[str, float]:
        changes, by_plant, values = self._changes(self._initial, scale), rng.random() < 0.5, {}
        for name, interval in self.tuned.items():
            if interval.logarithmic:
                values[name] = self._initial[name] * 10 ** rng.normal()
            elif by_plant or not self._initial[name]:
                values[name] = changes[name] * rng.normal() * 10 ** rng.uniform(-1, 0.5)
            else:
                values[name] = self._initial[name] * 10 ** rng.normal() * rng.choice([1, -1], p=[0.7, 0.3])
        return values

    def match(self, controller: System) -> Array:
        x = Target(controller, self.order, self._dt).fit(self, [self.variables(self._initial)])
        if x is None:
            raise ValueError(
                f"no values within the bounds were found at which {self._formula.name} returns it"
            )
        return x
