"""The dense plant that has Padé models for its delays."""

import numpy as np

from hifoopy._measures.delays.pade import TRUSTED, Pade, pade
from hifoopy._plants.dense import DensePlant
from hifoopy._plants.kind import BlockPlace
from hifoopy._plants.plant import Plant
from hifoopy._plants.rest import Rest
from hifoopy._system import System
from hifoopy._typing import Array

# A fine model is accurate up to this multiple of 1/h, if so many states allow.
FINE_RADIUS, FINE_STATES = 30.0, 150


class Approximation(DensePlant):
    def __init__(self, rest: Rest, model: Pade) -> None:
        super().__init__(closed(rest.data, model), rest.index)
        self._rest, self.input_names, self.output_names = rest, rest.input_names, rest.output_names

    @property
    def name(self) -> str:
        return self._rest.name

    def blocks(self, order: int) -> dict[str, BlockPlace]:
        return self._rest.blocks(order)

    def controller_states(self, order: int) -> Array:
        return self._rest.controller_states(order)


def closed(P: Plant, model: Pade) -> Plant:
    """The plant whose last disturbances are its last performance outputs, passed through the model."""
    return partitioned(model.close(ported(P))[0], P.ncon, P.nmeas)


def fine_model(delays: Array) -> Pade:
    """The one for any controller, where a dense plant is needed."""
    return pade(tuple(delays.tolist()), FINE_RADIUS / delays.max(), TRUSTED, FINE_STATES)


def ported(P: Plant) -> System:
    """From (u, w) to (y, z)."""
    return System(
        P.A, np.hstack([P.B, P.B1]), np.vstack([P.C, P.C1]), np.block([[P.D, P.D21], [P.D12, P.D11]])
    )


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
