"""How large each entry of the gain should be, whatever the units of the plant's signals and states."""

from typing import NamedTuple

import numpy as np

from hifoopy._plants.kind import PlantKind
from hifoopy._search.tuning import Equilibrate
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


def scaling_at(plant: PlantKind, s: complex, equilibrate: Equilibrate, users_states: bool) -> Scaling:
    """The scaling for the plant's response at s, a rate per sample in sampled time.

    `users_states` weighs the controller's states against the plant's as the user wrote them.
    """
    P11, P12, P21, response, driven, sensed, B, C, scales = plant.open_loop(s)
    size = np.sqrt(np.linalg.norm(P11)) or 1.0
    controls, measurements = size / _norms(P12, driven), size / _norms(P21.T, sensed.T)

    squares = abs(measurements[:, None] * response * controls) ** 2
    if equilibrate is Equilibrate.NOTHING:
        controls, measurements = np.ones(plant.ncon), np.ones(plant.nmeas)
    elif equilibrate is Equilibrate.MATRICES and squares.any():
        controls, measurements = 1 / _norms(B, 1 / controls[None]), 1 / _norms(C.T, 1 / measurements[None])
        controls /= np.linalg.norm(measurements[:, None] * response * controls, 2)
    elif equilibrate is Equilibrate.LOOP and squares.any():
        for _ in range(EQUILIBRATIONS):
            for factors, matrix in ((controls, squares), (measurements, squares.T)):
                sums = matrix.sum(axis=0)
                sums[sums <= DEAD_CHANNEL**2 * sums.max()] = sums.max()
                factors /= np.sqrt(sums)
                matrix /= sums

    weights = scales if users_states else np.ones(len(scales))
    out, into = (
        np.linalg.norm(weights[:, None] * driven * controls),
        np.linalg.norm(sensed.T * measurements / weights[:, None]),
    )
    omega = min(abs(s), 1.0) if plant.sampled else abs(s)
    return Scaling(controls, measurements, omega, float(np.sqrt(out / into)) if out and into else 1.0)


def _norms(matrix: Array, fallback: Array) -> Array:
    """The columns' norms. Those that vanish are taken from `fallback`, or else are 1."""
    norms, spare = np.linalg.norm(matrix, axis=0), np.linalg.norm(fallback, axis=0)
    return np.where(norms > 0, norms, np.where(spare > 0, spare, 1.0))
