"""Controllers that the user writes as a function of a few numbers."""

import inspect
import math
import numbers
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from hifoopy._checks import as_array, common_dt
from hifoopy._io import as_system
from hifoopy._structures.base import Structure, align
from hifoopy._structures.intervals import UNBOUNDED, Bounded, Interval, as_bounds
from hifoopy._structures.matching import Target
from hifoopy._structures.parametrization import Parametrization
from hifoopy._system import System
from hifoopy._typing import Array

# The relative step at which second-order differences lose as much to rounding as to curvature.
_DIFFERENCE = np.finfo(float).eps ** (1 / 3)
# Positive bounds further apart than this ratio are searched in logarithms, so that every decade is tried.
_DECADES = 100.0


class Parametric(Structure):
    """The controller that a function makes of a few real numbers, with u = +K y. No gradient is needed.

    Parameters
    ----------
    function : callable
        Returns a gain matrix, a tuple (A, B, C, D), or a python-control or scipy.signal system, always of the
        same order and in the plant's time base. It takes one argument for each number, or else a single
        one: an array if `initial` is a sequence, a dict if it is a mapping. It is never called outside
        the bounds, and may return NaN where it is undefined.
    initial : float, sequence of float, or mapping from names to float
        The first start, and a hint of each number's size.
    bounds : sequence or mapping of (low, high), optional
        One pair for each number, or pairs by name. None is no bound; low = high fixes the value.

    Notes
    -----
    `Design.parameters` uses the mapping's keys, else the names of the function's arguments, else p0, p1, ….

    Examples
    --------
    >>> def lag(k, pole):
    ...     return [[-pole]], [[pole]], [[k]], [[0]]
    >>> Parametric(lag, [1, 5], bounds={"pole": (0.1, 100)})
    Parametric(lag, {'k': 1.0, 'pole': 5.0}, bounds={'pole': (0.1, 100.0)})
    """

    def __init__(self, function: Callable[..., Any], initial: Any, bounds: Any = None) -> None:
        if not callable(function):
            raise TypeError(f"function must be callable, not {function!r:.60}")
        values = as_array([*initial.values()] if isinstance(initial, Mapping) else initial, "initial")
        if values.ndim > 1 or not values.size:
            raise ValueError("initial must be a number, or a flat sequence or mapping of at least one")
        self.function = function
        self._passing, names = _convention(function, initial, values.size)
        self.initial = dict(zip(names, values.ravel().tolist(), strict=True))
        if isinstance(bounds, Iterable) and not isinstance(bounds, Mapping):
            pairs = [*bounds]
            if len(names) == 1 and len(pairs) == 2 and not isinstance(pairs[0], Iterable):
                pairs = [pairs]
            if len(pairs) != len(names):
                raise ValueError(f"bounds has {len(pairs)} pairs, but initial has {len(names)} numbers")
            bounds = dict(zip(names, pairs, strict=True))
        self.bounds = as_bounds({} if bounds is None else bounds, names)
        for name, (low, high) in self.bounds.items():
            if not low <= self.initial[name] <= high:
                raise ValueError(f"initial {name} = {self.initial[name]} is outside its bounds {low, high}")
        # A transfer function may lose states where a coefficient is zero, so its form is read nearby.
        returned = self._call(
            {name: value or self._beside_zero(name) for name, value in self.initial.items()}
        )
        least = _as_controller(returned)
        smooth = _as_controller(returned, by_entry=True)
        self._by_entry = least.D.size == 1 or len(smooth.A) == len(least.A)
        self._first = (smooth if self._by_entry else least)._replace(dt=least.dt)

    def __repr__(self) -> str:
        name = getattr(self.function, "__name__", None) or repr(self.function)
        return self._describe(name, repr(self.initial), bounds=self.bounds or None)

    def bind(self, ncon: int, nmeas: int, dt: float) -> Parametrization:
        if self._first.D.shape != (ncon, nmeas):
            rows, columns = self._first.D.shape
            raise ValueError(
                f"structure: Parametric's function returns a {rows}x{columns} controller, but it must be "
                f"{ncon}x{nmeas}, with a row for each control and a column for each measurement"
            )
        order = len(self._first.A)
        if order:
            common_dt({"the plant": dt, "the controller that Parametric's function returns": self._first.dt})
        intervals = {}
        for name in self.initial:
            low, high = self.bounds.get(name, UNBOUNDED)
            intervals[name] = Interval(low, high, logarithmic=0 < _DECADES * low <= high)
        return _Function(self._gain, self.initial, intervals, (ncon, nmeas, order), dt)

    def _beside_zero(self, name: str) -> float:
        low, high = self.bounds.get(name, UNBOUNDED)
        return _DIFFERENCE * (min(high, 1.0) or max(low, -1.0))

    def _gain(self, values: dict[str, float]) -> Array:
        """K, or NaN where the function is undefined."""
        order, gain = len(self._first.A), np.full(np.add(self._first.D.shape, len(self._first.A)), np.nan)
        with np.errstate(all="ignore"):
            try:
                returned = self._call(values)
            except (ArithmeticError, np.linalg.LinAlgError):
                return gain
            # The form was right at first, so an error means other sizes, or numbers that are not finite.
            with suppress(ValueError):
                # The common forms bypass the general conversion, which costs more than a small closed loop.
                if not order and isinstance(returned, np.ndarray | list | float):
                    return np.array(returned, float).reshape(gain.shape)
                if not (order and isinstance(returned, tuple) and len(returned) == 4):
                    return _as_controller(returned, self._by_entry).as_gain().reshape(gain.shape)
                for block, matrix in zip(System.from_gain(gain, order)[:4], returned, strict=True):
                    block[:] = np.reshape(matrix, block.shape if np.size(matrix) > 1 else ())
        return gain

    def _call(self, values: dict[str, float]) -> Any:
        match self._passing:
            case "keywords":
                return self.function(**values)
            case "dict":
                return self.function(dict(values))
            case "arguments":
                return self.function(*values.values())
        return self.function(np.array([*values.values()]))


def _convention(function: Callable[..., Any], initial: Any, count: int) -> tuple[str, list[str]]:
    """How the function takes its numbers, and their names."""
    try:
        signature = inspect.signature(function)
    except ValueError:  # some built-in functions have none
        signature = inspect.signature(lambda p: None)

    def accepts(*arguments: Any, **keywords: Any) -> bool:
        try:
            signature.bind(*arguments, **keywords)
        except TypeError:
            return False
        return True

    if isinstance(initial, Mapping):
        if not all(isinstance(name, str) for name in initial):
            raise TypeError(f"the names in initial must be strings, not {[*initial]}")
        if accepts(**initial) or accepts(initial):
            return "keywords" if accepts(**initial) else "dict", [*initial]
    else:
        numbered = [f"p{i}" for i in range(count)]
        if accepts(initial) and not isinstance(initial, numbers.Real):
            return "array", numbered
        if accepts(*numbered):
            bound = signature.bind(*numbered).arguments
            return "arguments", [*bound] if len(bound) == count else numbered
    raise TypeError(f"function takes {signature}, which does not fit initial={initial!r}")


def _as_controller(returned: Any, by_entry: bool = False) -> System:
    """As `as_system`; `by_entry` gives each entry of a transfer function its own companion form.

    That form is smooth in the coefficients, which a minimal realisation need not be.
    """
    ratios = _ratios(returned) if by_entry else None
    if ratios is None:
        return as_system(returned, "what Parametric's function returns")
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
    return System(A, B, C, D, returned.dt)


def _ratios(system: Any) -> list[list[tuple[Array, Array]]] | None:
    """Rows of (numerator, denominator), if this is a transfer function of python-control or scipy.signal."""
    if hasattr(system, "to_tf") and not hasattr(system, "A"):
        system = system.to_tf()
    if not hasattr(system, "den"):
        return None
    if isinstance(system.den, np.ndarray):
        return [[(numerator, system.den)] for numerator in np.atleast_2d(system.num)]
    return [[*zip(*row, strict=True)] for row in zip(system.num, system.den, strict=True)]


class _Function(Bounded):
    def __init__(
        self,
        function: Callable[[dict[str, float]], Array],
        initial: dict[str, float],
        intervals: dict[str, Interval],
        sizes: tuple[int, int, int],
        dt: float,
    ) -> None:
        super().__init__(intervals, *sizes)
        self._function, self._initial, self._dt = function, initial, dt
        self._typical = {
            name: abs(initial[name]) or min(i.high - i.low, 1.0) for name, i in self.tuned.items()
        }
        self._latest: tuple[dict[str, float] | None, Array] = None, np.empty(0)
        self.suggested = self.variables(initial)

    def _gain(self, values: dict[str, float]) -> Array:
        return self._function(values)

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
        x = Target(controller, self.order, self._dt).fit(self, [self.suggested])
        if x is None:
            raise ValueError(
                "no values within the bounds were found at which Parametric's function returns it"
            )
        return x
