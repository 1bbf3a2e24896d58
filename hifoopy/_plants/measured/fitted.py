"""The dense plant that has rational fits for its measured responses."""

import numpy as np
from scipy.linalg import block_diag

from hifoopy._plants.delay.approximation import partitioned, ported
from hifoopy._plants.dense import DensePlant
from hifoopy._plants.kind import BlockPlace, Channel, PlantKind, Signals
from hifoopy._plants.operator_plant import OperatorPlant
from hifoopy._system import System, joined
from hifoopy._typing import Array


class Fitted(DensePlant):
    """It has the names, blocks and openings of the `plant`, whose operators the `fit` stands for."""

    def __init__(self, plant: OperatorPlant, fit: System) -> None:
        super().__init__(partitioned(_closed(ported(plant.rest.data), fit), plant.ncon, plant.nmeas))
        self._plant, self.input_names, self.output_names = plant, plant.input_names, plant.output_names
        self.D22 = plant.D22  # and not the fit's, so that both have the same variables

    def channel(self, inputs: Signals = None, outputs: Signals = None) -> Channel:
        return self._plant.channel(inputs, outputs)

    def point(self, at: Signals, open: Signals = None) -> Channel:
        return self._plant.point(at, open)

    def opened(self, open: Signals, channel: Channel | None = None) -> PlantKind:
        opened = self._plant.opened(open, channel)
        return self if opened is self._plant else opened.fitted

    def blocks(self, order: int) -> dict[str, BlockPlace]:
        return self._plant.blocks(order)

    def controller_states(self, order: int) -> Array:
        return self._plant.rest.controller_states(order)


def _closed(system: System, fit: System) -> System:
    """The system with its last outputs led to its last inputs through the fit."""
    (v, q), n = fit.D.shape, len(system.A) + len(fit.A)
    M = joined(*(block_diag(*pair) for pair in zip(system[:4], fit[:4], strict=True)))
    z, w, swap = len(M) - v - q, M.shape[1] - v - q, np.roll(np.eye(v + q), q, axis=1)
    M = M[:z, :w] + M[:z, w:] @ np.linalg.solve(swap.T - M[z:, w:], M[z:, :w])
    return System(M[:n, :n], M[:n, n:], M[n:, :n], M[n:, n:], fit.dt)
