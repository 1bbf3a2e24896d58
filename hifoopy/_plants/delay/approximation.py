"""The dense plant that has Padé models for its delays."""

import numpy as np

from hifoopy._measures.delays.pade import Pade
from hifoopy._plants.dense import DensePlant
from hifoopy._plants.kind import BlockPlace
from hifoopy._plants.plant import Plant
from hifoopy._plants.rest import Rest
from hifoopy._system import System
from hifoopy._typing import Array


class Approximation(DensePlant):
    def __init__(self, rest: Rest, model: Pade) -> None:
        super().__init__(closed(rest.data, model), rest.index)
        self._rest, self.input_names, self.output_names = rest, rest.input_names, rest.output_names

    def blocks(self, order: int) -> dict[str, BlockPlace]:
        return self._rest.blocks(order)

    def controller_states(self, order: int) -> Array:
        return self._rest.controller_states(order)


def closed(P: Plant, model: Pade) -> Plant:
    """The plant whose last disturbances are its last performance outputs, passed through the model."""
    m, p = P.ncon, P.nmeas
    ported = System(
        P.A, np.hstack([P.B, P.B1]), np.vstack([P.C, P.C1]), np.block([[P.D, P.D21], [P.D12, P.D11]])
    )
    return partitioned(model.close(ported)[0], m, p)


def partitioned(system: System, m: int, p: int) -> Plant:
    """The plant of a system from (u, w) to (y, z)."""
    A, B, C, D, dt = system
    return Plant(
        A,
        B[:, :m],
        C[:p],
        D[:p, :m],
        B1=B[:, m:],
        C1=C[p:],
        D11=D[p:, m:],
        D12=D[p:, :m],
        D21=D[:p, m:],
        dt=dt or 0,
    )
