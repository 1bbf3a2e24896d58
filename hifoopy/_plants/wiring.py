"""A block diagram as arrays and names, and the generalised plant that it makes."""

from collections.abc import Iterable, Mapping, Sequence
from difflib import get_close_matches
from typing import Any, NamedTuple

import numpy as np

from hifoopy._measures.balance import paths
from hifoopy._plants.kind import LISTED_CHANNELS, BlockPlace, Signals
from hifoopy._plants.operator import Interconnection, Operator, links_of
from hifoopy._plants.plant import Plant
from hifoopy._system import System
from hifoopy._typing import Array

# An algebraic loop whose gain is this close to 1 has lost all but a few digits of its solution.
ILL_POSED = 1e-12


class Ports(NamedTuple):
    """The signals that a block reads and drives, by their positions."""

    inputs: tuple[int, ...]
    outputs: tuple[int, ...]


class Wiring(NamedTuple):
    """Each scalar signal is its disturbance plus its source: `fixed`, another block or none."""

    signals: tuple[str, ...]
    fixed: System  # all the rational fixed blocks, from every signal to every signal
    tunable: dict[str, Ports]
    external: tuple[int, ...]  # the signals without a source
    pulled: tuple[tuple[Interconnection, Ports], ...] = ()  # the blocks that hold operators

    @property
    def operators(self) -> tuple[Operator, ...]:
        return tuple(operator for block, _ in self.pulled for operator in block.operators)

    def find(self, chosen: Signals, argument: str) -> list[int]:
        """The positions of the named signals. A vector's name stands for all its entries."""
        found: list[int] = []
        for name in (chosen,) if isinstance(chosen, int | str) else chosen or ():
            if not (positions := entries(str(name), self.signals)):
                stems = list(dict.fromkeys(map(stem, self.signals)))
                raise ValueError(
                    f"{argument} holds {name!r}, which is no signal of the diagram"
                    f"{suggestion(str(name), [*stems, *self.signals])}. Its signals are "
                    + ", ".join(stems[:LISTED_CHANNELS] + ["..."] * (len(stems) > LISTED_CHANNELS))
                )
            found += positions
        if len(set(found)) < len(found):
            raise ValueError(f"{argument} names a signal twice: {chosen}")
        return found

    def listing(self, positions: Iterable[int]) -> str:
        return ", ".join(self.signals[i] for i in positions)

    def links(self, cuts: Sequence[int] = ()) -> Array:
        """Entry (i, j) says whether one block leads from signal j to signal i."""
        links = links_of(self.fixed)
        for block, (inputs, outputs) in self.pulled:
            np.logical_or.at(links, np.ix_(outputs, inputs), block.links())
        for inputs, outputs in self.tunable.values():
            links[np.ix_(outputs, inputs)] = True
        links[list(cuts)] = False
        return links

    def is_on_a_loop(self, block: str, cuts: Sequence[int] = ()) -> bool:
        inputs, outputs = self.tunable[block]
        return bool(paths(self.links(cuts))[np.ix_(inputs, [i for i in outputs if i not in cuts])].any())

    def leads(self, inputs: list[int], outputs: list[int], cuts: Sequence[int] = ()) -> bool:
        """Whether any path leads from the disturbances at `inputs` to the signals `outputs`."""
        reached = paths(self.links(cuts))[:, inputs].sum(axis=1)
        reached[list(cuts)] = (self.links() @ reached)[list(cuts)]
        return bool(reached[outputs].any())

    @property
    def unread(self) -> list[int]:
        """The signals that lead nowhere."""
        return np.flatnonzero(~self.links().any(axis=0)).tolist()

    def loose_ends(self) -> str:
        """Where a misspelt name may have broken a path, as a sentence to append."""
        loose = ", ".join(repr(name) for name in self.tunable if not self.is_on_a_loop(name))
        if not (loose and self.external):
            return ""
        unread = f", and no block reads {self.listing(self.unread)}" if self.unread else ""
        return (
            f". Is a name misspelt? No loop holds the block {loose}; nothing drives "
            f"{self.listing(self.external)}{unread}"
        )

    def plant(self, places: Mapping[str, BlockPlace], cuts: Sequence[int] = ()) -> Plant:
        """The plant from every signal's disturbance to every signal, round the tunable blocks side by side.

        A cut signal is read at its source, and the blocks beyond the cut receive its disturbance alone.
        The operators' v follow the disturbances, and their q the signals.
        """
        if self.pulled:
            wiring, w, z = self._without_operators()
            P = wiring.plant(places, cuts)
            channels: dict[str, Any] = dict(B1=P.B1[:, w], C1=P.C1[z], D12=P.D12[z], D21=P.D21[:, w])
            return Plant(P.A, P.B, P.C, P.D, D11=P.D11[z][:, w], **channels, dt=P.dt)
        A, B, C, D, dt = self.fixed
        n, count, last = len(A), len(D), list(places.values())[-1]
        driven, measured = np.zeros((count, last.controls.stop)), np.zeros((last.measurements.stop, count))
        for name, (inputs, outputs) in self.tunable.items():
            driven[list(outputs), places[name].controls] = np.eye(len(outputs))
            measured[places[name].measurements, list(inputs)] = np.eye(len(inputs))
        # The columns are the states, the disturbances and the controls.
        passed = ~np.isin(np.arange(count), cuts)[:, None]
        sources = np.hstack([C, np.zeros_like(D), driven])
        received = self._inverse(passed * D) @ (passed * sources + np.eye(count, sources.shape[1], n))
        rates = B @ received + np.pad(A, [(0, 0), (0, sources.shape[1] - n)])
        rows = rates, np.where(passed, received, sources + D @ received), measured @ received
        (A, B1, B), (C1, D11, D12), (C, D21, D) = (np.hsplit(row, [n, n + count]) for row in rows)
        return Plant(A, B, C, D, B1=B1, C1=C1, D11=D11, D12=D12, D21=D21, dt=dt or 0)

    def _without_operators(self) -> tuple["Wiring", list[int], list[int]]:
        """One in which v and q are further signals, and the positions of the signals with v, and with q."""
        count = len(self.signals)
        reads, drives, w, z = ([*range(count)] for _ in range(4))
        for block, (inputs, outputs) in self.pulled:
            rows, columns = block.system.sizes
            v = range(count, count + columns - len(inputs))
            q = range(v.stop, count := v.stop + rows - len(outputs))
            reads, drives, w, z = [*reads, *inputs, *v], [*drives, *outputs, *q], [*w, *v], [*z, *q]
        systems = [self.fixed, *(block.system for block, _ in self.pulled)]
        signals = self.signals + ("",) * (count - len(self.signals))
        fixed = side_by_side(systems, reads, drives, count, self.fixed.dt)
        return Wiring(signals, fixed, self.tunable, self.external), w, z

    def _inverse(self, D: Array) -> Array:
        """(I − D)⁻¹, exactly zero where no path leads."""
        linked = paths(D) > 0
        loops = (linked & linked.T)[((D != 0) & linked.T).any(axis=1)]
        for loop in np.unique(loops, axis=0) if len(loops) else ():
            if abs(1 - np.linalg.eigvals(D[loop][:, loop])).min() <= ILL_POSED:
                raise ValueError(
                    f"the algebraic loop through {self.listing(np.flatnonzero(loop))} is ill-posed: its "
                    "direct gain is 1, so they have no unique value. Check its signs, or put a lag in it"
                )
        return np.linalg.inv(np.eye(len(D)) - D) * linked


def side_by_side(
    systems: Sequence[System], reads: list[int], drives: list[int], count: int, dt: Any
) -> System:
    """From each of `count` signals to each, given those at the systems' inputs and at their outputs."""
    n, i, j = 0, 0, 0
    states = sum(len(system.A) for system in systems)
    A, B, C, D = (
        np.zeros((rows, columns)) for rows in (states, len(drives)) for columns in (states, len(reads))
    )
    for (
        system
    ) in systems:  # several times faster than block_diag, and a search of a box does it at each point
        x, y, u = (
            slice(n, n := n + len(system.A)),
            slice(i, i := i + len(system.D)),
            slice(j, j := j + system.D.shape[1]),
        )
        A[x, x], B[x, u], C[y, x], D[y, u] = system[:4]
    right, left = np.eye(count)[reads], np.eye(count)[:, drives]
    return System(A, B @ right, left @ C, left @ D @ right, dt)


def place_blocks(wirings: Iterable[Wiring], orders: Mapping[str, int]) -> dict[str, BlockPlace]:
    """The tunable blocks of these orders side by side, in this sequence."""
    ports = {name: each for wiring in wirings for name, each in wiring.tunable.items()}
    places, begins = {}, [0, 0, 0]
    for name, order in orders.items():
        sizes = len(ports[name].outputs), len(ports[name].inputs), order
        ends = [begin + size for begin, size in zip(begins, sizes, strict=True)]
        places[name], begins = BlockPlace(*map(slice, begins, ends)), ends
    return places


def stem(signal: str) -> str:
    """The name of the vector of which this may be an entry."""
    return signal.partition("[")[0]


def entries(name: str, signals: Sequence[str]) -> list[int]:
    return [i for i, signal in enumerate(signals) if name in (signal, stem(signal), signal + "[0]")]


def suggestion(name: str, names: Iterable[str]) -> str:
    lowered = {each.lower(): each for each in names}
    nearest = get_close_matches(name.lower(), lowered, n=1, cutoff=0.4)
    return f" (did you mean {lowered[nearest[0]]!r}?)" if nearest else ""
