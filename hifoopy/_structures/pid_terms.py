"""The search's view of a PID: its gradients, starts and matching."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from hifoopy._structures.intervals import Bounded, Interval
from hifoopy._structures.matching import Target
from hifoopy._structures.parametrization import GainClaim, Parametrization
from hifoopy._structures.pid_formula import GAINS, WEIGHTS, PidForm
from hifoopy._system import System
from hifoopy._typing import Array

# A pole this near the integrator's, relative to the controller's other poles, is not the filter's.
_INTEGRATOR = 1e-10
# A term with a smaller share of the response is rounding.
_NEGLIGIBLE_TERM = 1e-11


class PidTerms(Bounded):
    """Each entry of each parameter is a value. `limits` holds each parameter's low and high matrix."""

    def __init__(self, kind: str, limits: Mapping[str, tuple[Array, Array]], dt: float) -> None:
        self._kind, self._limits, self._dt = kind, limits, dt
        supports = {name: np.any(limits[name], axis=0) for name in GAINS if name in limits}
        self.form = form = PidForm(supports, "b" in limits, dt)
        intervals: dict[str, Interval] = {}
        self._positions, self._directions = {}, {}
        for name, (low, high) in limits.items():
            self._positions[name] = positions = len(intervals) + np.arange(low.size).reshape(low.shape)
            # Zero, and then a unit matrix for each tuned entry.
            self._directions[name] = 1.0 * np.equal.outer(np.append(-1, positions[low < high]), positions)
            for i, j in np.ndindex(low.shape):
                label = name if low.size == 1 else f"{name}[{i}, {j}]" if name in GAINS else f"{name}[{j}]"
                intervals[label] = Interval(float(low[i, j]), float(high[i, j]), logarithmic=name == "tf")
        super().__init__(intervals, form.ncon, form.nmeas, form.order)
        self._fed_back = np.s_[: form.ncon, form.nmeas - supports["kp"].shape[1] : form.nmeas]
        self._constant_slopes = {} if form.two_degrees else self._slopes({})

    def parameters(self, x: Array) -> dict[str, Any]:
        return {
            name: array.item() if array.size == 1 else array if name in GAINS else array[0]
            for name, array in self._arrays(self.values(x)).items()
        }

    def _arrays(self, values: dict[str, float]) -> dict[str, Array]:
        flat = np.array([*values.values()])
        return {name: flat[positions] for name, positions in self._positions.items()}

    def _values(self, arrays: Mapping[str, Any]) -> dict[str, float]:
        flat = np.empty(len(self.intervals))
        for name, positions in self._positions.items():
            flat[positions] = arrays[name]
        return dict(zip(self.intervals, flat.tolist(), strict=True))

    def _gain(self, values: dict[str, float]) -> Array:
        return self.form.gain(self._arrays(values))

    def _slopes(self, arrays: Mapping[str, Array]) -> dict[str, Array]:
        """The terms' derivatives by their gains and weights: differences, as a term is affine in each."""
        stacks = {}
        for name in self.form.states:
            weight = WEIGHTS.get(name, "")
            stacks[name] = self.form.term(name, self._directions[name], arrays.get(weight))
            if weight in arrays:
                stacks[weight] = self.form.term(name, arrays[name], self._directions[weight])
        return {name: stack[1:] - stack[0] for name, stack in stacks.items()}

    def _derivatives(self, values: dict[str, float]) -> Array:
        arrays = self._arrays(values)
        slopes = self._constant_slopes.copy() or self._slopes(arrays)
        if "kd" in arrays:
            rate = 1 / (values["tf"] + self.form.half)
            slopes |= {name: slopes[name] * rate for name in ("kd", "c") if name in slopes}
            if "tf" in self.tuned:
                slopes["tf"] = -self.form.term("kd", arrays["kd"], arrays.get("c"))[None] * rate * rate
        return np.concatenate([slopes[name] for name in self._limits if name in slopes])

    def _rate(self, scale: Array) -> float:
        """The frequency, per time unit, at which `scale` sizes the gain."""
        i, j = self.form.ncon - 1, self.form.nmeas - 1
        return float(scale[i, -1] * scale[-1, j] / scale[i, j]) / self.form.unit

    def _changes(self, values: dict[str, float], scale: Array) -> dict[str, float]:
        size, rate, tf = scale[self._fed_back], self._rate(scale), values.get("tf", 1.0)
        return self._values(
            {"kp": size, "ki": size * rate, "kd": size * (1 / rate + tf), "tf": tf, "b": 1.0, "c": 1.0}
        )

    def _propose(
        self, guess: Array, scale: Array, omega: float, rng: np.random.Generator
    ) -> dict[str, float]:
        kp, rate = guess[self._fed_back], self._rate(scale)
        if not kp.any():
            kp = scale[self._fed_back] * rng.normal(size=kp.shape)
        weights = {}
        if self.form.two_degrees:
            kp, weights = -kp, dict(zip("bc", rng.random((2, kp.shape[1])), strict=True))
        # Most good PIDs have terms of one sign, integral action below the crossover and the filter above it.
        signs, sizes = rng.choice([1.0, -1.0], 2, p=[0.8, 0.2]), 10 ** rng.uniform([-2, -1.5], [0, 0.5])
        ki, kd = kp * (signs * sizes)[:, None, None]
        tf = 10 ** rng.uniform(-2, 0.5) / rate
        return self._values({"kp": kp, "ki": ki * rate, "kd": kd / rate, "tf": tf} | weights)

    def _at_poles(self, poles: Array, rng: np.random.Generator) -> dict[str, float]:
        return {"tf": 1 / abs(rng.choice(poles))}

    @property
    def gain_claim(self) -> GainClaim:
        ends = [self._limits[name] for name in self.form.states]
        if any(low[low == high].any() for low, high in ends):  # a fixed entry cannot be scaled
            return GainClaim.NONE
        single = all(name in self.tuned and self.tuned[name].is_free for name in self.form.states)
        return GainClaim.CONTROLLER if single else GainClaim.KEPT

    def with_unit_gain(self) -> Parametrization:
        return PidTerms(self._kind, {**self._limits, "kp": (np.ones((1, 1)),) * 2}, self._dt)

    def match(self, controller: System) -> Array:
        target = Target(controller, self.order, self._dt)
        reason = f"its transfer function is not that of a {self._kind}"
        # The filter is one of the controller's poles, or is of no account because kd = 0.
        for tf in self._filters(controller, target.rate / self.form.unit):
            values = self._values(self._fit(target, tf))
            x = self.variables({name: self.tuned[name].clip(values[name]) for name in self.tuned})
            if target.is_met(self.gain(x)):
                return x
            if target.is_met(self._gain(values)):
                name = max(self.intervals, key=lambda name: self._excess(name, values[name]))
                low, high = self.intervals[name].low, self.intervals[name].high
                reason = f"its {name} = {values[name]:.6g} lies outside the bounds ({low:g}, {high:g})"
        raise ValueError(reason)

    def _fit(self, target: Target, tf: float) -> dict[str, Any]:
        """The parameters with this filter that come nearest to the target, by linear least squares."""
        form = self.form
        delta = (target.points - form.origin) / form.unit
        s = delta / (1 + form.half * delta)
        terms = {"kp": np.ones_like(s), "ki": 1 / s, "kd": s / (tf * s + 1)}
        gains = np.empty((len(form.states), form.ncon, form.nmeas))
        for i, j in np.ndindex(form.ncon, form.nmeas):
            sizes = target.sizes[:-1, i, j]
            basis = (np.array([terms[name] for name in form.states]) / sizes).view(float)
            norms = np.linalg.norm(basis, axis=1)
            shares = np.linalg.lstsq(basis.T / norms, (target.values[:-1, i, j] / sizes).view(float))[0]
            gains[:, i, j] = np.where(np.abs(shares) < _NEGLIGIBLE_TERM, 0.0, shares / norms)
        found: dict[str, Any] = dict(zip(form.states, gains, strict=True), tf=tf)
        for name in form.states if form.two_degrees else ():
            forward, backward = np.hsplit(found[name], 2)
            found[name] = -backward
            if weight := WEIGHTS.get(name):
                squares = (backward**2).sum(axis=0)
                idle = np.clip(1.0, *self._limits[weight])[0]
                found[weight] = np.divide(-(forward * backward).sum(axis=0), squares, idle, where=squares > 0)
        return found

    def _excess(self, name: str, value: float) -> float:
        inside = self.intervals[name].clip(value)
        return abs(value - inside) / (max(abs(value), abs(inside)) or 1.0)

    def _filters(self, controller: System, rate: float) -> list[float]:
        if "tf" not in self.intervals:
            return [1.0]
        decays = (self.form.origin - np.linalg.eigvals(controller.A).real) / self.form.unit
        lags = 1 / decays[decays > _INTEGRATOR * rate] - self.form.half
        return [*lags[lags > 0].tolist(), self.intervals["tf"].clip(0.1 / rate)]
