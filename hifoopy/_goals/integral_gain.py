"""The values that `tune_pid` reports."""

import math
from dataclasses import dataclass

from hifoopy._goals.controller import ControllerGoal
from hifoopy._goals.norms import Hinf
from hifoopy._plants.kind import ClosedLoop, PlantKind


@dataclass(frozen=True, repr=False)
class IntegralGain(ControllerGoal):
    """|ki| of a single PID, whose first state is its integrator. More is better."""

    _reciprocal = True

    def _name(self, plant: PlantKind) -> str:
        return "integral gain"

    def cost(self, loop: ClosedLoop) -> float:
        ki = abs(float(loop.C[0, 0] * loop.B[0, 0])) / (loop.dt or 1)
        return 1 / ki if ki else math.inf


@dataclass(frozen=True, repr=False)
class MaximumSensitivity(Hinf):
    """‖S‖∞ itself, where `Sensitivity` gives its ratio to a bound."""

    def _name(self, plant: PlantKind) -> str:
        return "maximum sensitivity Ms"
