"""The base of the kinds of plant that close operators round a dense rest."""

from abc import abstractmethod
from dataclasses import replace
from typing import Any, Self

import numpy as np
from scipy.linalg import block_diag

from hifoopy._bounds.fixed_modes import FixedMode
from hifoopy._measures.balance import paths
from hifoopy._plants.kind import (
    BlockPlace,
    Channel,
    ClosedLoop,
    Context,
    Feedback,
    OpenLoop,
    PlantKind,
    Signals,
)
from hifoopy._plants.model import Model
from hifoopy._plants.operator import Interconnection, Operator, owner, pattern_of
from hifoopy._plants.plant import LAYOUT, Plant
from hifoopy._plants.rest import Rest
from hifoopy._system import System
from hifoopy._typing import Array


class OperatorPlant(PlantKind):
    """It has the names, blocks and openings of its `rest`. A kind gives `serves` and `loop`.

    Until it says better, its rates are the rest's, and no fixed modes are known.
    """

    def __init__(self, rest: Rest) -> None:
        self.rest, self.operators, self.noun = rest, rest.operators, owner(rest.operators)._noun
        self.index, self.dt, self.D22 = rest.index, rest.dt, rest.D22
        self.nstates = rest.nstates + len(rest.ports.inputs)
        self.input_names, self.output_names = rest.input_names, rest.output_names
        self.wiring, self.cuts, self.for_any_controller = rest.wiring, rest.cuts, rest.for_any_controller

    @abstractmethod
    def loop(self, feedback: "OperatorFeedback", inner: ClosedLoop, exact: bool) -> ClosedLoop:
        """The operators closed round `inner`, the rest's dense loop from (w, v) to (z, q).

        That has the gain and the context, and takes gradients back to the gain. It may be unstable by itself.
        """

    def feedback(self, order: int, channel: Channel | None = None, scaled: bool = True) -> Feedback:
        return OperatorFeedback(self, order, channel or Channel(), scaled)

    @property
    def rates(self) -> Array:
        return self.rest.rates

    @property
    def default_speed(self) -> float:
        return self.rest.default_speed

    @property
    def fixed_modes(self) -> list[FixedMode]:
        return []

    def open_loop(self, s: complex) -> OpenLoop:
        P11, P12, P21, P22, *_ = self.rest.open_loop(s)
        P, (v, q) = np.block([[P11, P12], [P21, P22]]), self.rest.ports
        delta = block_diag(*(each._at(s) for each in self.operators))
        P = P + P[:, v] @ np.linalg.solve(np.eye(len(v)) - delta @ P[q][:, v], delta @ P[q])
        z, y, w, u = P[: q[0]], P[q[-1] + 1 :], slice(v[0]), slice(v[-1] + 1, None)
        identity = np.eye(self.nmeas)
        return OpenLoop(
            z[:, w], z[:, u], y[:, w], y[:, u], y[:, u], identity, y[:, u], identity, identity.sum(0)
        )

    def loop_gains(self, s: complex) -> Array:
        return abs(self.open_loop(s).P22)

    @property
    def name(self) -> str:
        return self.rest.name

    def channel(self, inputs: Signals = None, outputs: Signals = None) -> Channel:
        return self.rest.channel(inputs, outputs)

    def point(self, at: Signals, open: Signals = None) -> Channel:
        return self.rest.point(at, open)

    def opened(self, open: Signals, channel: Channel | None = None) -> PlantKind:
        opened = self.rest.opened(open, channel)
        return self if opened is self.rest else opened

    def blocks(self, order: int) -> dict[str, BlockPlace]:
        return self.rest.blocks(order)

    def blocks_without_loop(self) -> dict[str, str]:
        return self.rest.blocks_without_loop()


class OperatorFeedback(Feedback):
    plant: OperatorPlant

    def __init__(self, plant: OperatorPlant, order: int, channel: Channel, scaled: bool) -> None:
        self.plant, self.channel = plant, channel
        self.inner = plant.rest.feedback(order, plant.rest.with_ports(channel), scaled)
        self.nstates = self.inner.nstates + plant.nstates - plant.rest.nstates

    def close(self, gain: Array, context: Context | None = None) -> ClosedLoop:
        return self.plant.loop(self, self.inner.close(gain, context), exact=False)

    def exact(self, gain: Array) -> ClosedLoop:
        return self.plant.loop(self, self.inner.exact(gain), exact=True)


class OperatorModel(Model, saved_as="operators"):
    """A plant that is no diagram, whose w ends with the operators' v, and z with their q.

    If that is all of w and z, it has no performance channels.
    """

    def __init__(self, plant: Plant, operators: tuple[Operator, ...], is_a_loop: bool = False) -> None:
        if operators:
            owner(operators)
        w, z = np.subtract(plant.D11.shape[::-1], pattern_of(operators).shape).tolist()
        if min(w, z) < 0 or bool(w) != bool(z):
            raise ValueError("the operators do not fit the plant")
        self._rest, self._operators, self._w, self._z = plant, tuple(operators), w, z
        self.dt, self.ncon, self.nmeas, self._has_error = plant.dt, plant.ncon, plant.nmeas, bool(is_a_loop)

    @staticmethod
    def of(process: Interconnection) -> "OperatorModel":
        """The plant from u to y."""
        (A, B, C, D, dt), (p, m) = process.system, process.shape
        ports: dict[str, Any] = dict(B1=B[:, m:], C1=C[p:], D11=D[p:, m:], D12=D[p:, :m], D21=D[:p, m:])
        return OperatorModel(Plant(A, B[:, :m], C[:p], D[:p, :m], **ports, dt=dt or 0), process.operators)

    def __repr__(self) -> str:
        return f"<Plant with {owner(self._operators)._noun}: ncon={self.ncon}, nmeas={self.nmeas}>"

    @property
    def _is_a_loop(self) -> bool:
        return self._has_error

    def _kind(self, index: int | None, dt: float) -> PlantKind:
        plant = replace(self._rest, dt=dt)
        if self._w:
            return Rest(plant, self._operators, index).closed
        (A, B, C, D, _), m, p = self._ported(), self.ncon, self.nmeas  # w is added to u, and z = y
        channels: dict[str, Any] = dict(B1=B, C1=C, D11=D, D12=D[:, :m], D21=D[:p], dt=dt)
        closed = Rest(Plant(A, plant.B, plant.C, plant.D, **channels), self._operators, index).closed
        closed.input_names, closed.output_names = plant.input_names[-m:], plant.output_names[-p:]
        return closed

    def _process(self) -> Interconnection:
        A, B, C, D, dt = self._ported()
        x = C.any(axis=0) @ paths(A) > 0  # which leaves out the weights on performance outputs
        return Interconnection(System(A[x][:, x], B[x], C[:, x], D, dt), self._operators)

    def _held(self, period: float) -> Any:
        if not (first := owner(self._operators))._becomes_dense:
            sampled = first._behind_hold(self._rest, self._operators, period)
            return sampled and OperatorModel(*sampled, self._has_error)
        plant, kind = first._held(self._rest, self._operators, period), self._kind(None, self.dt)
        return replace(plant, input_names=kind.input_names, output_names=kind.output_names)

    def _ported(self) -> System:
        """From (u, v) to (y, q)."""
        P, v, q = self._rest, slice(self._w, None), slice(self._z, None)
        D = np.block([[P.D, P.D21[:, v]], [P.D12[q], P.D11[q, v]]])
        return System(P.A, np.hstack([P.B, P.B1[:, v]]), np.vstack([P.C, P.C1[q]]), D, P.dt)

    def _to_plain(self) -> dict[str, Any]:
        plant = {name: getattr(self._rest, name) for name in (*LAYOUT, "dt", "input_names", "output_names")}
        return {"plant": plant, "operators": self._operators, "is_a_loop": self._has_error}

    @classmethod
    def _from_plain(cls, **arguments: Any) -> Self:
        model = cls.__new__(cls)  # a subclass may take other arguments
        OperatorModel.__init__(model, Plant(**arguments.pop("plant")), **arguments)
        return model
