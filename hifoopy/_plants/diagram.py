"""The diagram kind of plant: a dense plant whose disturbances and outputs are all its named signals.

With operators it is their `Rest`, and the plant is its `closed`.
"""

from collections import Counter
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from hifoopy._bounds.fixed_modes import FixedMode
from hifoopy._measures.balance import paths
from hifoopy._plants.kind import BlockPlace, Channel, ClosedLoop, PlantKind, Signals
from hifoopy._plants.operator import Operator, pattern_of
from hifoopy._plants.plant import Plant
from hifoopy._plants.rest import Rest
from hifoopy._plants.wiring import Wiring
from hifoopy._system import System
from hifoopy._typing import Array


class DiagramPlant(Rest):
    """`pattern` marks the entries of the gain that can be other than zero."""

    wiring: Wiring

    def __init__(
        self, wiring: Wiring, places: dict[str, BlockPlace], pattern: Array, index: int | None = None
    ) -> None:
        super().__init__(wiring.plant(places), wiring.operators, index)
        self.wiring, self._places, self._pattern = wiring, places, pattern
        self.input_names = wiring.signals + self._port_names("outputs")
        self.output_names = wiring.signals + self._port_names("inputs")
        # Another diagram of the list may have blocks that this one lacks.
        self._kept = np.concatenate(
            [np.full(place.order, name in wiring.tunable) for name, place in places.items()]
        )
        self._opened: dict[tuple[tuple[int, ...], bytes, bool], PlantKind] = {}

    @property
    def name(self) -> str:
        return "the diagram" if self.index is None else f"diagram {self.index}"

    def blocks(self, order: int) -> dict[str, BlockPlace]:
        if len(self._places) > 1:
            return self._places
        return {name: place._replace(states=slice(0, order)) for name, place in self._places.items()}

    def blocks_without_loop(self) -> dict[str, str]:
        wiring = self.wiring
        return {name: wiring.loose_ends() for name in wiring.tunable if not wiring.is_on_a_loop(name)}

    def controller_states(self, order: int) -> Array:
        return self._kept if len(self._kept) == order else super().controller_states(order)

    def channel(self, inputs: Signals = None, outputs: Signals = None) -> Channel:
        """By default from the external inputs, if there are any, to the other signals."""
        wiring, every = self.wiring, range(len(self.wiring.signals))
        return Channel(
            self._find(inputs, "inputs") or list(wiring.external or every),
            self._find(outputs, "outputs") or [i for i in every if i not in wiring.external],
        )

    def point(self, at: Signals, open: Signals = None) -> Channel:
        signals, links = self._find(at, "at"), self.wiring.links(self._find(open, "open"))
        if not (links @ paths(links)).diagonal()[signals].any():
            raise ValueError(
                f"no feedback loop of {self.name} passes through {self.wiring.listing(signals)}"
                + self._once_cut(self._find(open, "open"))
                + self.wiring.loose_ends()
            )
        return Channel(signals, signals)

    def opened(self, open: Signals, channel: Channel | None = None) -> PlantKind:
        wiring, cuts = self.wiring, sorted(self._find(open, "open"))
        if channel and channel.inputs:
            if not wiring.leads(*channel, cuts):
                raise ValueError(
                    f"no path of {self.name} leads from {wiring.listing(channel.inputs)} to "
                    f"{wiring.listing(channel.outputs)}{self._once_cut(cuts)}{wiring.loose_ends()}"
                )
        elif cuts and not any(wiring.is_on_a_loop(name, cuts) for name in wiring.tunable):
            raise ValueError(f"no tunable block of {self.name} lies on a loop{self._once_cut(cuts)}")
        return self._cut(cuts, channel)

    def transfer(self, inputs: Signals, outputs: Signals, open: Signals, controller: System) -> ClosedLoop:
        """Any channel under this controller."""
        channel, cuts = self.channel(inputs, outputs), sorted(self._find(open, "open"))
        return self._cut(cuts, channel).feedback(len(controller.A), channel).exact(controller.as_gain())

    def _find(self, chosen: Signals, argument: str) -> list[int]:
        try:
            return self.wiring.find(chosen, argument)
        except ValueError as error:
            where = f". That is {self.name} of the list; with plant=, a goal applies to one alone"
            raise ValueError(f"{error}{where * bool(self.index)}") from None

    def _cut(self, cuts: list[int], channel: Channel | None) -> PlantKind:
        if not cuts:
            return self.closed
        plant = self.wiring.plant(self._places, cuts)
        remaining = _remaining(plant, self.operators, self._pattern, channel)
        full = block_diag(*(np.ones(place.shape) for place in self._places.values()))
        most = _remaining(plant, self.operators, full, channel)
        general = bool((remaining[: len(most)] == most).all())
        key = tuple(cuts), remaining.tobytes(), general
        if key not in self._opened:  # goals that share a plant share its factors
            self._opened[key] = _Opened(self, plant, cuts, remaining, general).closed
        return self._opened[key]

    def _once_cut(self, cuts: Sequence[int]) -> str:
        return f" once it is opened at {self.wiring.listing(cuts)}" if cuts else ""

    def _port_names(self, side: str) -> tuple[str, ...]:
        """The signals on one side of the blocks, with the block's name where that is needed."""
        pairs = []
        for name, place in self._places.items():
            if name in self.wiring.tunable:
                pairs += [(name, self.wiring.signals[i]) for i in getattr(self.wiring.tunable[name], side)]
            else:
                pairs += [(name, f"{name}_{side}[{i}]") for i in range(place.shape[side == "inputs"])]
        counts = Counter(signal for _, signal in pairs)
        return tuple(signal if counts[signal] == 1 else f"{name}_{signal}" for name, signal in pairs)


class _Opened(Rest):
    """What remains of a diagram for one channel, once it is cut. Its other channels mean nothing."""

    def __init__(
        self, whole: DiagramPlant, plant: Plant, cuts: list[int], remaining: Array, general: bool
    ) -> None:
        sizes = [plant.nstates, plant.ncon, plant.nmeas, *map(len, whole.ports)]
        x, u, y, v, q, self._kept = np.split(remaining, np.cumsum(sizes))
        # An operator remains whole or not at all, and those of its ports that are cut off lead nowhere.
        every, operators = [True] * len(whole.wiring.signals), []
        w, z = list(every), list(every)
        for operator in whole.operators:
            (rows, columns), done = operator._pattern.shape, len(w) - len(every)
            operators += [operator] * (remains := bool(v[done : done + rows].any()))
            w, z = w + [remains] * rows, z + [remains] * columns
        y, v, q = y[:, None], np.r_[every, v], np.r_[every, q][:, None]
        dynamics = dict(A=plant.A[x][:, x], B=plant.B[x] * u, C=y * plant.C[:, x], D=y * plant.D * u)
        channels = dict(
            B1=(plant.B1[x] * v)[:, w], C1=(q * plant.C1[:, x])[z], D11=(q * plant.D11 * v)[z][:, w]
        )
        channels |= dict(D12=(q * plant.D12 * u)[z], D21=(y * plant.D21 * v)[:, w])
        super().__init__(Plant(**dynamics, **channels, dt=plant.dt), operators, whole.index)
        self.input_names, self.output_names = whole.input_names, whole.output_names
        self.cuts = tuple(whole.wiring.signals[i] for i in cuts)
        self._whole, self._cuts, self._in_use, self.for_any_controller = whole, cuts, u.any(), general

    @property
    def name(self) -> str:
        return f"{self._whole.name} opened at {', '.join(self.cuts)}"

    def blocks(self, order: int) -> dict[str, BlockPlace]:
        return self._whole.blocks(order)

    def blocks_without_loop(self) -> dict[str, str]:
        return {
            name: ". A goal with open= needs what remains between its signals to be stable; open the loop "
            "elsewhere, or not at all"
            for name, place in self._whole.blocks(len(self._kept)).items()
            if place.order
            and self._kept[place.states].all()
            and not self._whole.wiring.is_on_a_loop(name, self._cuts)
        }

    @cached_property
    def fixed_modes(self) -> list[FixedMode]:
        return super().fixed_modes if self.for_any_controller else []

    def controller_states(self, order: int) -> Array:
        # Only a lone block without structure changes its order, and it remains whole or not at all.
        return self._kept if len(self._kept) == order else np.full(order, self._in_use)

    def channel(self, inputs: Signals = None, outputs: Signals = None) -> Channel:
        return self._whole.channel(inputs, outputs)

    def point(self, at: Signals, open: Signals = None) -> Channel:
        return self._whole.point(at, open)


def _remaining(plant: Plant, operators: Sequence[Operator], pattern: Array, channel: Channel | None) -> Array:
    """Which of the plant's states, the controls, the measurements, v, q and the controller's states remain.

    They are those on a path along the channel, or without one, on a loop through a tunable block.
    """
    closing = pattern_of(operators)
    sizes = [plant.nstates, plant.ncon, plant.nmeas, *closing.shape, len(pattern) - plant.ncon]
    x, u, y, v, q, states = np.split(np.arange(sum(sizes)), np.cumsum(sizes[:-1]))
    count, P = len(plant.D11) - len(q), plant
    inward = np.vstack([P.B1, P.D21, P.D11[count:]])  # to (x, y, q) from (w, v)
    outward = np.hstack([P.C1, P.D12, P.D11[:, count:]])  # to (z, q) from (x, u, v)
    links, driven, read = np.zeros((sum(sizes),) * 2), [*x, *y, *q], [*x, *u, *v]
    links[np.ix_([*x, *y], [*x, *u])] = np.block([[P.A, P.B], [P.C, P.D]]) != 0
    links[np.ix_(driven, v)], links[np.ix_(q, read)] = inward[:, count:] != 0, outward[count:] != 0
    links[np.ix_([*u, *states], [*y, *states])], links[np.ix_(v, q)] = pattern, closing
    linked = paths(links) > 0
    if channel is None or not channel.inputs:
        return ((links @ linked) * linked.T)[:, u].sum(axis=1) > 0
    w, z = channel.inputs, channel.outputs
    return (linked[:, driven] @ inward[:, w].any(axis=1)) & (outward[z].any(axis=0) @ linked[read])
