"""A user's plant together with what the search works out about it once."""

from functools import cached_property

import numpy as np
from scipy.sparse.csgraph import connected_components

from hifoopy._bounds.fixed_modes import FixedMode, fixed_modes
from hifoopy._measures.balance import balance, rescale
from hifoopy._plants.loop import Loop
from hifoopy._plants.plant import Plant
from hifoopy._typing import Array

# Equal poles that feedback cannot reach, as in a weight, make every closed loop defective. The search moves
# them this far apart, relative to their distance from instability, so that it can use the modal form.
SEPARATION = 1e-6
# Poles slower than this share of the fastest may be integrators blurred by rounding.
NEGLIGIBLE_POLE = 1e-7
# Rounding spreads a chain of k integrators over a circle whose radius is the k-th root of this.
ROUNDING, LONGEST_CHAIN = 1e-13, 6
# A pole that no goal sees can drift to the stability boundary. The search keeps every pole this far inside,
# as a share of the plant's slowest, unless the plant has stable poles that are closer still.
USEFUL_DECAY = 1e-7


class Model:
    """`rates` are the plant's poles as continuous-time ones, per sample in sampled time."""

    def __init__(self, plant: Plant, index: int | None) -> None:
        self.plant, self.index, self.sampled = plant, index, bool(plant.dt)
        generator = plant.A - self.sampled * np.eye(plant.nstates)
        self.scales = balance(generator, plant.B, plant.C)
        self.A, self.B, self.C = rescale(plant.A, plant.B, plant.C, self.scales)
        self.poles = np.linalg.eigvals(self.A).astype(complex)
        # No scaling of the states changes the products of mirrored entries.
        size = float(np.sqrt(abs(generator * generator.T).max(initial=0.0))) or 1.0
        self.rates = _without_blur(continuous_rates(self.poles, self.sampled), max(size, self.sampled))
        speeds = abs(self.rates)
        speeds = speeds[speeds > NEGLIGIBLE_POLE * speeds.max(initial=0.0)]
        self.speeds = np.sort(speeds) if len(speeds) else np.full(1, size)
        self.speed = float(np.exp(np.log(self.speeds).mean()))
        decays = -self.rates.real[-self.rates.real > 1e-14 * self.speeds[-1]]
        self.margin = min(USEFUL_DECAY * float(self.speeds[0]), 0.5 * float(decays.min(initial=np.inf)))
        self._shifts = _separating_shifts(plant)

    @cached_property
    def fixed_modes(self) -> list[FixedMode]:
        return fixed_modes(self.plant.A, self.plant.B, self.plant.C)

    def loop(
        self, order: int, inputs: list[int] | slice = slice(0), outputs: list[int] | slice = slice(0)
    ) -> Loop:
        """The loop that the search evaluates, in balanced states."""
        loop = Loop(self.plant, order, inputs, outputs, self.scales)
        for state, shift in self._shifts.items():
            loop.S[state, state] += shift
        return loop


def continuous_rates(poles: Array, sampled: bool) -> Array:
    # A pole at z = 0 is infinitely fast; one that decays by e^-10 a sample is as good.
    return np.log(np.where(abs(poles) > np.exp(-10.0), poles, np.exp(-10.0)) + 0j) if sampled else poles


def _without_blur(rates: Array, size: float) -> Array:
    """The rates, with zero for the slowest if they are a chain of integrators blurred by rounding."""
    order = abs(rates).argsort()[:LONGEST_CHAIN]
    slowest = (rates[order] / size).tolist()
    for k in range(len(slowest), 0, -1):
        if abs(slowest[k - 1]) ** k < ROUNDING and all(
            abs(sum(rate**power for rate in slowest[:k])) < ROUNDING for power in (1, 2)
        ):
            return np.where(np.isin(np.arange(len(rates)), order[:k]), 0.0, rates)
    return rates


def _separating_shifts(plant: Plant) -> dict[int, float]:
    A = plant.A
    diagonal = A.diagonal()
    if len(set(diagonal.tolist())) == len(A):
        return {}
    _, components = connected_components(
        (A != 0) | np.outer(plant.B.any(1), plant.C.any(0)), connection="strong"
    )
    alone = (np.bincount(components)[components] == 1) & ~(plant.B.any(1) & plant.C.any(0))
    shifts: dict[int, float] = {}
    for pole in set(diagonal[alone].tolist()):
        states = np.flatnonzero(alone & (diagonal == pole))
        margin = 1 - abs(pole) if plant.dt else -pole
        offsets = np.linspace(-1, 1, len(states)) * SEPARATION * margin * (len(states) > 1)
        shifts.update(zip(states.tolist(), offsets.tolist(), strict=True))
    return shifts
