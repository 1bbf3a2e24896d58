"""Bounded numbers as smooth functions of unbounded variables."""

import math
import numbers
from abc import abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from hifoopy._structures.parametrization import Parametrization
from hifoopy._typing import Array

Bounds = tuple[float, float]
UNBOUNDED = (-math.inf, math.inf)

# The map is stationary at a bound, so a start keeps this relative distance from it.
_NUDGE = 1e-12
# Keeps a logarithmic value positive, and its square and inverse square finite.
_LARGEST_LOG = 230.0
# Beyond this the map is undefined: rounding z would move the value by more than rounding the value does.
_LARGEST_ANGLE = 1e3


def as_bounds(bounds: Any, names: Sequence[str], arrays: Sequence[str] = ()) -> dict[str, Any]:
    """Check a mapping from some of `names` to (low, high), where None is no bound.

    The ends for those in `arrays` may be given entry by entry, and are then nested lists of one shape.
    """
    if not isinstance(bounds, Mapping):
        raise TypeError(
            f"bounds must map names to pairs, as in {{'{[*names, 'k'][0]}': (0, 10)}}, not {bounds!r}"
        )
    checked = {}
    for name, pair in bounds.items():
        if name not in names:
            raise ValueError(
                f"bounds names {name!r}, but the tuned parameters are {', '.join(names) or 'none'}"
            )
        ends = _entries(UNBOUNDED if pair is None else pair)
        if len(ends) != 2 or (ends.ndim > 1 and name not in arrays):
            raise TypeError(f"bounds for {name} must be a pair (low, high) of numbers or None, not {pair!r}")
        low, high = np.where(np.equal(ends, np.array(None)).T, UNBOUNDED, ends.T).T.astype(float)
        if not ((low <= high) & (low < math.inf) & (high > -math.inf)).all():
            raise ValueError(f"bounds for {name} leave no value: they need low <= high, but are {pair!r}")
        checked[name] = (low.tolist(), high.tolist())
    return checked


def _entries(ends: Any) -> Array:
    """The ends in one shape, if all their entries are numbers or None; else nothing."""
    try:
        stack = np.stack(np.broadcast_arrays(*(np.array(end, object) for end in ends)))
    except (TypeError, ValueError):
        return np.empty(0)
    return stack if all(end is None or isinstance(end, numbers.Real) for end in stack.flat) else np.empty(0)


class Interval:
    """z ↦ low cos² z + high sin² z, low + z², high − z² or z, for the value or for its logarithm."""

    def __init__(self, low: float, high: float, logarithmic: bool = False) -> None:
        self.low, self.high, self.logarithmic = low, high, logarithmic
        self._ends = (math.log(low) if low else -math.inf, math.log(high)) if logarithmic else (low, high)
        self._width = self._ends[1] - self._ends[0]
        self.finite, self.is_free = self._width < math.inf, (low, high) == UNBOUNDED

    def value(self, z: float) -> tuple[float, float]:
        """The value and its derivative."""
        value, slope = self._warp(z)
        if value <= self._ends[0] or value >= self._ends[1]:
            return self.low if value <= self._ends[0] else self.high, 0.0 if self.logarithmic else slope
        if self.logarithmic:
            value = math.exp(min(max(value, -_LARGEST_LOG), _LARGEST_LOG))
            return self.clip(value), slope * value
        return value, slope

    def clip(self, value: float) -> float:
        return min(max(value, self.low), self.high)

    def variable(self, value: float) -> float:
        """A z that gives this value; one beyond a bound is mirrored in it."""
        low, high = self._ends
        value = math.log(value) if self.logarithmic else value
        nearest = low if abs(value - low) <= abs(value - high) else high
        if math.isinf(nearest):
            return value
        gap = max(abs(value - nearest), _NUDGE * min(self._width, abs(nearest) or 1.0))
        if not self.finite:
            return math.sqrt(gap)
        angle = math.asin(math.sqrt(gap / self._width % 1.0))
        return angle if nearest == low else math.pi / 2 - angle

    def step(self, z: float, change: float) -> float:
        """The change of z that moves the value by about `change`."""
        if self.logarithmic:
            change = min(change / self.value(z)[0], 1.0)
        if self._ends == UNBOUNDED:
            return change
        curvature = self._width if self.finite else 1.0
        step = change / math.sqrt(self._warp(z)[1] ** 2 + curvature * change)
        return min(step, 1.0) if self.finite else step

    def _warp(self, z: float) -> tuple[float, float]:
        low, high = self._ends
        if self.finite:
            if abs(z) > _LARGEST_ANGLE:
                return math.nan, math.nan
            sine, cosine = math.sin(z), math.cos(z)
            return low * cosine * cosine + high * sine * sine, 2 * self._width * sine * cosine
        if low > -math.inf:
            return low + z * z, 2 * z
        return (high - z * z, -2 * z) if high < math.inf else (z, 1.0)


class Bounded(Parametrization):
    """K as a function of a few named values, each in its interval. One that is a point needs no variable."""

    def __init__(self, intervals: Mapping[str, Interval], ncon: int, nmeas: int, order: int) -> None:
        self.intervals, self.order, self.shape = intervals, order, (ncon + order, nmeas + order)
        self.tuned = {name: interval for name, interval in intervals.items() if interval.low < interval.high}
        self.size = len(self.tuned)
        self._lows = {name: interval.low for name, interval in intervals.items()}

    @abstractmethod
    def _gain(self, values: dict[str, float]) -> Array:
        """K."""

    @abstractmethod
    def _derivatives(self, values: dict[str, float]) -> Array:
        """For each tuned value a row: the derivative of the flattened K."""

    @abstractmethod
    def _changes(self, values: dict[str, float], scale: Array) -> dict[str, float]:
        """For each tuned value, a positive change that moves K by about `scale`."""

    @abstractmethod
    def _propose(
        self, guess: Array, scale: Array, omega: float, rng: np.random.Generator
    ) -> dict[str, float]:
        """Random values of suitable size, without regard to the bounds."""

    def _at_poles(self, poles: Array, rng: np.random.Generator) -> dict[str, float]:
        """The values that `at_poles` changes."""
        return {}

    def at_poles(self, x: Array, poles: Array, rng: np.random.Generator) -> Array:
        return self.variables(self.values(x) | self._at_poles(poles, rng))

    def gain(self, x: Array) -> Array:
        values = self.values(x)
        return self._gain(values) if math.isfinite(sum(values.values())) else np.full(self.shape, np.nan)

    def pull_back(self, x: Array, gradients: Array) -> Array:
        values, slopes = self._values_and_slopes(x)
        derivatives = self._derivatives(values).reshape(self.size, math.prod(self.shape))
        return gradients.reshape(len(gradients), derivatives.shape[1]) @ derivatives.T * slopes

    def steps(self, x: Array, scale: Array) -> Array:
        changes = self._changes(self.values(x), scale)
        return np.array([self.tuned[name].step(z, changes[name]) for name, z in self._named(x)])

    def draw(self, guess: Array, scale: Array, omega: float, rng: np.random.Generator) -> Array:
        x = self.variables(self._propose(guess, scale, omega, rng))
        # The user's box may know better than the plant's scale, or may be far too wide.
        if rng.random() < 0.5:
            finite = [interval.finite for interval in self.tuned.values()]
            x = np.where(finite, np.arcsin(np.sqrt(rng.uniform(_NUDGE, 1 - _NUDGE, self.size))), x)
        return x

    def parameters(self, x: Array) -> dict[str, Any]:
        return self.values(x)

    def values(self, x: Array) -> dict[str, float]:
        return self._values_and_slopes(x)[0]

    def variables(self, values: Mapping[str, float]) -> Array:
        """The inverse of `values`."""
        return np.array([interval.variable(values[name]) for name, interval in self.tuned.items()])

    def _values_and_slopes(self, x: Array) -> tuple[dict[str, float], list[float]]:
        values, slopes = self._lows.copy(), []
        for name, z in self._named(x):
            values[name], slope = self.tuned[name].value(z)
            slopes.append(slope)
        return values, slopes

    def _named(self, x: Array) -> Iterable[tuple[str, float]]:
        return zip(self.tuned, x.tolist(), strict=True)
