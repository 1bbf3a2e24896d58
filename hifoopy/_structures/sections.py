"""The search's view of lead-lag and notch filters."""

import math
from abc import abstractmethod
from collections.abc import Mapping
from typing import Any

import numpy as np

from hifoopy._structures.intervals import Bounded, Interval
from hifoopy._structures.matching import fit_at_poles
from hifoopy._structures.parametrization import GainClaim, Parametrization
from hifoopy._system import System
from hifoopy._typing import Array

# A complex step subtracts nothing, so one this small gives the derivative to rounding.
_COMPLEX_STEP = 1e-20


class Section(Bounded):
    """One scalar filter, applied alike to each of several signals."""

    states: int

    def __init__(self, intervals: Mapping[str, Interval], signals: int, dt: float) -> None:
        super().__init__(intervals, signals, signals, self.states * signals)
        self._signals, self._dt = signals, float(dt)

    @abstractmethod
    def _scalar(self, **values: Any) -> Any:
        """K for one signal, as rows: an analytic function of the values, which may be complex."""

    def _gain(self, values: dict[str, Any]) -> Array:
        K = np.array(self._scalar(**values))
        return K if self._signals == 1 else np.kron(K, np.eye(self._signals))

    def _derivatives(self, values: dict[str, float]) -> Array:
        steps = {name: _COMPLEX_STEP * (abs(values[name]) or 1.0) for name in self.tuned}
        return np.array(
            [self._gain(values | {name: values[name] + 1j * h}).imag / h for name, h in steps.items()]
        )

    def match(self, controller: System) -> Array:
        return fit_at_poles(self, controller, self._dt)


class FirstOrder(Section):
    """gain (s/zero + 1)/(s/pole + 1). Its state is y/(s/pole + 1), as for a PID's filter."""

    states = 1

    def _scalar(self, gain: Any, zero: Any, pole: Any) -> Any:  # type: ignore[override]
        lag = 1 / pole + self._dt / 2
        ratio, rate = (1 / zero + self._dt / 2) / lag, (self._dt or 1.0) / lag
        return [[gain * ratio, gain * (1 - ratio)], [rate, bool(self._dt) - rate]]

    def _size(self, scale: Array) -> float:
        return float(scale.diagonal()[: self._signals].min())

    def _changes(self, values: dict[str, float], scale: Array) -> dict[str, float]:
        return values | {"gain": self._size(scale) / math.sqrt(max(values["pole"] / values["zero"], 1.0))}

    def _propose(
        self, guess: Array, scale: Array, omega: float, rng: np.random.Generator
    ) -> dict[str, float]:
        # A lead about the crossover, or a lag below it; either has about the guess's gain at the crossover.
        if rng.random() < 0.6:
            spread = 10 ** rng.uniform(0.1, 0.8)
            zero, pole = omega / spread, omega * spread
        else:
            zero, pole = omega * np.cumprod(10 ** rng.uniform([-1, -1.5], [0.5, -0.2]))
        gain = guess[0, 0] or self._size(scale) * rng.normal()
        return {
            "gain": gain * abs((1j * omega + pole) / (1j * omega + zero)) * zero / pole,
            "zero": zero,
            "pole": pole,
        }

    def _at_poles(self, poles: Array, rng: np.random.Generator) -> dict[str, float]:
        return {"pole": abs(rng.choice(poles))}

    @property
    def gain_claim(self) -> GainClaim:
        gain = self.intervals["gain"]
        return (
            GainClaim.NONE if gain.low == gain.high else GainClaim.FILTER if gain.is_free else GainClaim.KEPT
        )

    def with_unit_gain(self) -> Parametrization:
        return FirstOrder({**self.intervals, "gain": Interval(1.0, 1.0)}, self._signals, self._dt)


class SecondOrder(Section):
    """1 − depth H, where the band-pass H is 1 at `frequency`, and width·frequency wide.

    In sampled time H = (1 − all-pass)/2, with the all-pass as a rotation through the notch's angle and a
    reflection. Its entries keep their accuracy at any sampling rate.
    """

    states = 2

    @property
    def gain_claim(self) -> GainClaim:
        return GainClaim.NONE

    def _scalar(self, frequency: Any, depth: Any, width: Any) -> Any:  # type: ignore[override]
        band = width * frequency
        if not self._dt:
            return [[1.0, -depth, 0.0], [band, -band, -frequency], [0.0, frequency, 0.0]]
        cosine, sine = np.cos(frequency * self._dt), np.sin(frequency * self._dt)
        share = band * self._dt / (2 + band * self._dt)
        return [
            [1 - depth * share, -depth * (1 - share), 0.0],
            [2 * share * cosine, (1 - 2 * share) * cosine, -sine],
            [2 * share * sine, (1 - 2 * share) * sine, cosine],
        ]

    def _changes(self, values: dict[str, float], scale: Array) -> dict[str, float]:
        return values | {"frequency": values["frequency"] * min(values["width"], 1.0) / 2, "depth": 0.5}

    def _propose(
        self, guess: Array, scale: Array, omega: float, rng: np.random.Generator
    ) -> dict[str, float]:
        # `omega` is only near a resonance, and a wide notch feels one from further away than a narrow one.
        frequency = omega * 10 ** rng.uniform(-0.1, 0.4)
        return {"frequency": frequency, "depth": rng.uniform(0.6, 1), "width": 10 ** rng.uniform(-0.5, 0.3)}

    def _at_poles(self, poles: Array, rng: np.random.Generator) -> dict[str, float]:
        first = rng.choice(poles)
        second = first.conjugate() if first.imag else -abs(rng.choice(poles))
        product, total = (first * second).real, -(first + second).real
        frequency, half = math.sqrt(product), self._dt / 2
        if half:
            frequency, total = math.atan(half * frequency) / half, total / (1 + half * half * product)
        return {"frequency": frequency, "width": total / frequency}
