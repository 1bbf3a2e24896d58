"""From continuous to sampled time: the zero-order hold, and Tustin's rule."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from scipy.linalg import expm

from hifoopy._measures.balance import balance, paths, rescale
from hifoopy._plants.kind import BlockPlace
from hifoopy._plants.operator import Operator, owner
from hifoopy._plants.plant import Plant
from hifoopy._plants.wiring import Wiring, place_blocks
from hifoopy._system import System

# A mode that grows by more than this in one period leaves no digits for the others.
MAX_GROWTH = 1e16


def zero_order_hold(system: System, dt: float) -> System:
    """The sampled response to held inputs, in the same states, with exact zeros where no path leads."""
    A, B, C, D, _ = system
    n, scales = len(A), balance(A, B, C)
    if not n:
        return system._replace(dt=dt)
    if np.linalg.eigvals(A).real.max() * dt > np.log(MAX_GROWTH):
        raise OverflowError("an unstable mode grows beyond all precision within one period")
    A, B, _ = rescale(A, B, C, scales)
    sizes = np.where(B.any(axis=0), abs(B).max(axis=0), 1.0)
    step = expm(np.pad(np.hstack([A * dt, B / sizes]), [(0, B.shape[1]), (0, 0)]))[:n]
    linked = paths(A)
    A, B = step[:, :n] * linked, step[:, n:] * (linked @ abs(B) > 0) * (sizes * dt)
    return System(A * scales[:, None] / scales, B * scales[:, None], C, D, dt)


def tustin(system: System, dt: float, prewarp: float = 0.0) -> System:
    """s = (z − 1) / (h (z + 1)), where h is dt/2, or keeps the response at the frequency `prewarp`.

    The states are the continuous ones, to first order in dt. LinAlgError if there is a pole at 1/h.
    """
    A, B, C, D, _ = system
    if not len(A):
        return system._replace(dt=dt)
    h, identity = np.tan(prewarp * dt / 2) / prewarp if prewarp else dt / 2, np.eye(len(A))
    inverse = np.linalg.inv(identity - h * A) * paths(A)
    return System(
        identity + 2 * h * inverse @ A, 2 * h * inverse @ B, C @ inverse, D + h * C @ inverse @ B, dt
    )


def held(plant: Plant, dt: float) -> Plant:
    """The plant with every input held, the disturbances too, and every output sampled."""
    inputs, outputs = np.hstack([plant.B1, plant.B]), np.vstack([plant.C1, plant.C])
    A, B, *_ = zero_order_hold(System(plant.A, inputs, outputs, plant.D), dt)
    return replace(plant, A=A, B1=B[:, : -plant.ncon], B=B[:, -plant.ncon :], dt=dt)


class HeldWiring(Wiring):
    """Continuous fixed blocks round tunable ones that are sampled with the `period`.

    No hold lies between two fixed blocks, so they are sampled as a whole, after any cut.
    """

    period: float

    @classmethod
    def of(cls, wiring: Wiring, period: float) -> "HeldWiring":
        result = cls(*wiring)
        result.period = period
        return result

    @property
    def operators(self) -> tuple[Operator, ...]:
        operators = super().operators
        if not operators or owner(operators)._becomes_dense:
            return ()
        if "_sampled" not in vars(self):
            whole = super().plant(place_blocks([self], dict.fromkeys(self.tunable, 0)))
            self._sampled = owner(operators)._behind_hold(whole, operators, self.period)
        return self._sampled[1] if self._sampled else operators

    def plant(self, places: Mapping[str, BlockPlace], cuts: Sequence[int] = ()) -> Plant:
        plant, operators = super().plant(places, cuts), super().operators
        if operators and not self.operators:
            return owner(operators)._held(plant, operators, self.period)
        sampled = owner(operators)._behind_hold(plant, operators, self.period) if operators else None
        return sampled[0] if sampled else held(plant, self.period)
