"""How large each entry of the gain should be, whatever the units of the plant's signals and states."""

from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from hifoopy._plants.dense import Model
from hifoopy._typing import Array

# A path from a control to a measurement that is this weak, beside their other paths, does not set a scale.
DEAD_CHANNEL = 1e-8
EQUILIBRATIONS = 6


class Scaling(NamedTuple):
    """At the frequency `omega`, the gain controls[i] * measurements[j] changes the loop by order one.

    A controller state is driven through `measurements * coupling`, and drives through `controls / coupling`.
    """

    controls: Array
    measurements: Array
    omega: float
    coupling: float

    def entries(self, order: int) -> Array:
        """The scale of each entry of [[Dk, Ck], [Bk, Ak]]."""
        root = np.full(order, np.sqrt(self.omega))
        rows = np.concatenate([self.controls, root * self.coupling])
        return np.outer(rows, np.concatenate([self.measurements, root / self.coupling]))


class Evens(Enum):
    """What a scaling makes equal across the controls and across the measurements."""

    LOOP = auto()  # the responses from u to y
    PERFORMANCE = auto()  # those from u to z and from w to y
    MATRICES = auto()  # the balanced B and C, so that distant sensors and actuators stay weak
    NOTHING = auto()  # the user's units are often well chosen


def scaling_at(model: Model, s: complex, evens: Evens, users_states: bool) -> Scaling:
    """The scaling for the plant's response at s, a rate per sample in sampled time.

    `users_states` weighs the controller's states against the plant's as the user wrote them.
    """
    plant, scales = model.plant, model.scales
    resolvent = _solve_at(model, s, np.eye(plant.nstates))
    driven, sensed = resolvent @ model.B, model.C @ resolvent
    if plant.D11.size:
        B1, C1 = plant.B1 / scales[:, None], plant.C1 * scales
        P11, P12, P21 = C1 @ resolvent @ B1 + plant.D11, C1 @ driven + plant.D12, sensed @ B1 + plant.D21
    else:
        P11, P12, P21 = resolvent, driven, sensed
    size = np.sqrt(np.linalg.norm(P11)) or 1.0
    controls, measurements = size / _norms(P12, driven), size / _norms(P21.T, sensed.T)

    response = model.C @ driven
    squares = abs(measurements[:, None] * response * controls) ** 2
    if evens is Evens.NOTHING:
        controls, measurements = np.ones(plant.ncon), np.ones(plant.nmeas)
    elif evens is Evens.MATRICES and squares.any():
        controls, measurements = (
            1 / _norms(model.B, 1 / controls[None]),
            1 / _norms(model.C.T, 1 / measurements[None]),
        )
        controls /= np.linalg.norm(measurements[:, None] * response * controls, 2)
    elif evens is Evens.LOOP and squares.any():
        for _ in range(EQUILIBRATIONS):
            for factors, matrix in ((controls, squares), (measurements, squares.T)):
                sums = matrix.sum(axis=0)
                sums[sums <= DEAD_CHANNEL**2 * sums.max()] = sums.max()
                factors /= np.sqrt(sums)
                matrix /= sums

    weights = scales if users_states else np.ones(plant.nstates)
    out, into = (
        np.linalg.norm(weights[:, None] * driven * controls),
        np.linalg.norm(sensed.T * measurements / weights[:, None]),
    )
    omega = min(abs(s), 1.0) if model.sampled else abs(s)
    return Scaling(controls, measurements, omega, float(np.sqrt(out / into)) if out and into else 1.0)


def loop_gains(model: Model, s: complex) -> Array:
    """The size of each channel from u to y at s."""
    return abs(model.C @ _solve_at(model, s, model.B))


def _solve_at(model: Model, s: complex, B: Array) -> Array:
    try:
        return np.linalg.solve((np.exp(s) if model.sampled else s) * np.eye(len(B)) - model.A, B)
    except np.linalg.LinAlgError:  # s is a pole, to within rounding
        return _solve_at(model, 10 * s, B)


def _norms(matrix: Array, fallback: Array) -> Array:
    """The columns' norms. Those that vanish are taken from `fallback`, or else are 1."""
    norms, spare = np.linalg.norm(matrix, axis=0), np.linalg.norm(fallback, axis=0)
    return np.where(norms > 0, norms, np.where(spare > 0, spare, 1.0))
