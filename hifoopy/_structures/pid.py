"""P, PI, PD and PID controllers."""

import math
import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np

from hifoopy._structures.base import Analytic
from hifoopy._structures.intervals import UNBOUNDED, Bounded, Interval, as_bounds
from hifoopy._structures.matching import Target
from hifoopy._structures.parametrization import Parametrization
from hifoopy._system import System
from hifoopy._typing import Array

_GAINS = {"P": ["kp"], "PI": ["kp", "ki"], "PD": ["kp", "kd"], "PID": ["kp", "ki", "kd"]}
# A pole this near the integrator's, relative to the controller's other poles, is not the filter's.
_INTEGRATOR = 1e-10
# A term with a smaller share of the response is rounding.
_NEGLIGIBLE_TERM = 1e-11


class PID(Analytic):
    """K(s) = kp + ki/s + kd s/(tf s + 1), for one control and one measurement, with u = +K y.

    In sampled time s stands for (2/dt) (z − 1)/(z + 1), Tustin's rule; ``dt=True`` counts as a period of 1.

    Parameters
    ----------
    kind : {"PID", "PI", "PD", "P"}
        The terms to tune. The order is 2, 1, 1 and 0.
    tf : float, optional
        A fixed, positive time constant for the derivative's filter. By default it is tuned.
    bounds : mapping, optional
        (low, high) for any of "kp", "ki", "kd" and "tf". None is no bound; low = high fixes the value.

    Examples
    --------
    >>> PID("PI", bounds={"kp": (0, 10)})
    PID('PI', bounds={'kp': (0.0, 10.0)})
    """

    def __init__(
        self, kind: str = "PID", *, tf: float | None = None, bounds: Mapping[str, Any] | None = None
    ) -> None:
        if not isinstance(kind, str) or kind.upper() not in _GAINS:
            error = ValueError if isinstance(kind, str) else TypeError
            raise error(f"kind must be one of {', '.join(map(repr, _GAINS))}, not {kind!r}")
        self.kind = kind.upper()
        if tf is not None:
            if isinstance(tf, bool) or not isinstance(tf, numbers.Real):
                raise TypeError(f"tf must be a number, or None to tune it, not {tf!r}")
            if not 0 < tf < math.inf:
                raise ValueError(f"tf must be positive and finite, not {tf}: a pure derivative is improper")
            if "D" not in self.kind:
                raise ValueError(f"tf is the derivative's filter, and a {self.kind} has no derivative")
        self.tf = None if tf is None else float(tf)
        tuned = _GAINS[self.kind] + ["tf"] * ("D" in self.kind and tf is None)
        self.bounds = as_bounds({} if bounds is None else bounds, tuned)
        low, high = self.bounds.get("tf", UNBOUNDED)
        if high <= 0 or -math.inf < low < 0:
            raise ValueError(f"bounds for tf must be positive, not ({low}, {high})")
        if self.bounds.get("ki") == (0, 0):
            raise ValueError(
                "bounds fix ki at 0, which leaves an idle integrator that no loop can stabilise; "
                f"use PID({self.kind.replace('I', '')!r})"
            )

    def __repr__(self) -> str:
        return self._describe(repr(self.kind), tf=self.tf, bounds=self.bounds or None)

    def bind(self, ncon: int, nmeas: int, dt: float) -> Parametrization:
        if (ncon, nmeas) != (1, 1):
            raise ValueError(
                f"structure: a PID has one control and one measurement, not {ncon} and {nmeas}; "
                "for one PID in each loop, use Decentralized(PID())"
            )
        intervals = {name: Interval(*self.bounds.get(name, UNBOUNDED)) for name in _GAINS[self.kind]}
        if "D" in self.kind:
            low, high = (self.tf, self.tf) if self.tf else self.bounds.get("tf", UNBOUNDED)
            intervals["tf"] = Interval(max(low, 0.0), high, logarithmic=True)
        return _Terms(self.kind, intervals, dt)


class _Terms(Bounded):
    """The states are the integral of y and the filtered y.

    With h = dt/2 and τ = tf + h, one formula serves both time bases, δ being s or (z − 1)/dt:
    K = kp + ki h + kd/τ + ki/δ − (kd/τ)/(τ δ + 1).
    """

    def __init__(self, kind: str, intervals: dict[str, Interval], dt: float) -> None:
        super().__init__(intervals, 1, 1, len(kind) - 1)
        self._kind, self._dt = kind, dt
        self._half, self._unit, self._origin = (dt / 2, float(dt), 1.0) if dt else (0.0, 1.0, 0.0)
        self._template = np.zeros(self.shape)
        self._slopes = np.zeros((len(intervals), *self.shape))
        self._slopes[0, 0, 0] = 1.0
        if "I" in kind:
            self._template[1, :2] = self._unit, self._origin
            self._slopes[1, 0, :2] = self._half, 1.0
        self._tuned_rows = np.flatnonzero([name in self.tuned for name in intervals])

    def _gain(self, values: dict[str, float]) -> Array:
        K, direct = self._template.copy(), values["kp"]
        if "ki" in values:
            K[0, 1] = values["ki"]
            direct += values["ki"] * self._half
        if "kd" in values:
            lag = values["tf"] + self._half
            K[0, -1], K[-1, 0] = -values["kd"] / lag, self._unit / lag
            K[-1, -1] = self._origin - self._unit / lag
            direct += values["kd"] / lag
        K[0, 0] = direct
        return K

    def _derivatives(self, values: dict[str, float]) -> Array:
        slopes = self._slopes.copy()
        if "kd" in values:
            rate = 1 / (values["tf"] + self._half)
            gain_slope, pole_slope = values["kd"] * rate * rate, self._unit * rate * rate
            slopes[-2, 0, 0], slopes[-2, 0, -1] = rate, -rate
            slopes[-1, 0, 0], slopes[-1, 0, -1] = -gain_slope, gain_slope
            slopes[-1, -1, 0], slopes[-1, -1, -1] = -pole_slope, pole_slope
        return slopes.take(self._tuned_rows, axis=0)

    def _rate(self, scale: Array) -> float:
        """The frequency, per time unit, at which `scale` sizes the gain."""
        return float(scale[0, -1] * scale[-1, 0] / scale[0, 0]) / self._unit

    def _changes(self, values: dict[str, float], scale: Array) -> dict[str, float]:
        size, rate, tf = float(scale[0, 0]), self._rate(scale), values.get("tf", 1.0)
        return {"kp": size, "ki": size * rate, "kd": size * (1 / rate + tf), "tf": tf}

    def _propose(
        self, guess: Array, scale: Array, omega: float, rng: np.random.Generator
    ) -> dict[str, float]:
        kp, rate = float(guess[0, 0]) or float(scale[0, 0] * rng.normal()), self._rate(scale)
        # Most good PIDs have terms of one sign, integral action below the crossover and the filter above it.
        ki, kd = kp * rng.choice([1.0, -1.0], 2, p=[0.8, 0.2]) * 10 ** rng.uniform([-2, -1.5], [0, 0.5])
        return {"kp": kp, "ki": ki * rate, "kd": kd / rate, "tf": 10 ** rng.uniform(-2, 0.5) / rate}

    def match(self, controller: System) -> Array:
        target = Target(controller, self.order, self._dt)
        delta = (target.points - self._origin) / self._unit
        s, sizes = delta / (1 + self._half * delta), target.sizes.ravel()[:-1]
        reason = f"its transfer function is not that of a {self._kind}"
        # The filter is one of the controller's poles, or is of no account because kd = 0.
        for tf in self._filters(controller, target.rate / self._unit):
            terms = {"kp": np.ones_like(s), "ki": 1 / s, "kd": s / (tf * s + 1)}
            names = _GAINS[self._kind]
            basis = (np.array([terms[name] for name in names]) / sizes).view(float)
            norms = np.linalg.norm(basis, axis=1)
            shares = np.linalg.lstsq(basis.T / norms, (target.values.ravel()[:-1] / sizes).view(float))[0]
            shares[np.abs(shares) < _NEGLIGIBLE_TERM] = 0.0
            values = dict(zip(names, (shares / norms).tolist(), strict=True), tf=tf)
            x = self.variables({name: self.tuned[name].clip(values[name]) for name in self.tuned})
            if target.is_met(self.gain(x)):
                return x
            if target.is_met(self._gain(values)):
                name = max(self.intervals, key=lambda name: self._excess(name, values[name]))
                low, high = self.intervals[name].low, self.intervals[name].high
                reason = f"its {name} = {values[name]:.6g} lies outside the bounds ({low:g}, {high:g})"
        raise ValueError(reason)

    def _excess(self, name: str, value: float) -> float:
        inside = self.intervals[name].clip(value)
        return abs(value - inside) / (max(abs(value), abs(inside)) or 1.0)

    def _filters(self, controller: System, rate: float) -> list[float]:
        if "tf" not in self.intervals:
            return [1.0]
        decays = (self._origin - np.linalg.eigvals(controller.A).real) / self._unit
        lags = 1 / decays[decays > _INTEGRATOR * rate] - self._half
        return [*lags[lags > 0].tolist(), self.intervals["tf"].clip(0.1 / rate)]
