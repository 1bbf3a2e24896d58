"""The small dense plant that stands for a sparse one in the search, and its refinement."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from hifoopy._measures.sparse.descriptor import Descriptor, random_vector
from hifoopy._measures.sparse.norms import resonances, spaced, span
from hifoopy._measures.sparse.subspace import (
    NARROW,
    NEW,
    Sample,
    Subspace,
    Wanted,
    eigenvectors,
    extended,
    is_spurious,
    sample,
    signal_basis,
    stabilised,
)
from hifoopy._plants.dense import DensePlant
from hifoopy._plants.kind import Channel, PlantKind, Signals, Surrogate
from hifoopy._plants.plant import Plant
from hifoopy._typing import Array

# The first points are this far apart, and their vectors count if this share of them is new.
FIRST_SPACING, FIRST_TOLERANCE = 30.0, 0.02
# The same share at each refinement. A projection's error goes as its square, and an evaluation's cost as the
# cube of its size, so the first refinement adds only what matters most.
TOLERANCES = (1e-2, 1e-3, 1e-5, NEW)
# So many of the rightmost poles are matched at a time, and so many singular values at a peak.
POLES, SINGULAR_VALUES = 4, 3
# Beyond this many states, a search on the projection takes too long.
MAX_SIZE = 300


class Projection(Surrogate):
    plant: "ProjectedPlant"

    def __init__(self, full: Any, channels: Sequence[Channel]) -> None:
        """Of a `SparseKind`, for goals on these channels."""
        self._full, self._subspace = full, Subspace(full.whole)
        self._refinements = 0
        self._channels = [
            channel for k, channel in enumerate(channels) if channel.inputs and channel not in channels[:k]
        ]
        spectrum = full.spectrum
        rates = spectrum.rates(spectrum.poles)
        self._match(
            full.ports, spectrum.poles[: (rates.real > -spectrum.margin).sum() + 1], FIRST_TOLERANCE / 100
        )
        slowest, fastest = span(spectrum)
        real = np.array(spaced(slowest / 2, max(fastest / FIRST_SPACING, slowest), FIRST_SPACING), complex)
        # A point at an unstable pole would add only its eigenvector.
        points = [*(np.exp(real) if full.dt else real), *map(full.ports.point, resonances(spectrum))]
        self._interpolate(full.ports, points, None, FIRST_TOLERANCE)
        for w, z in self._channels:
            whole = full.whole
            channel = replace(whole, B=whole.B[:, w], C=whole.C[z], D=whole.D[z][:, w])
            wide = min(len(w), len(z)) > NARROW
            self._interpolate(
                channel, points[:1] if wide else points, SINGULAR_VALUES, FIRST_TOLERANCE, Channel(w, z)
            )
        self.plant = self._projected()

    def refine(self, gain: Array) -> bool:
        for tolerance in TOLERANCES[min(self._refinements, len(TOLERANCES) - 1) :]:
            self._refinements += 1
            if self._refine(gain, tolerance):
                return True
        return False

    def _refine(self, gain: Array, tolerance: float) -> bool:
        full, subspace, size = self._full, self._subspace, self._size()
        loops = [loop for loop in full.loops if np.array_equal(loop.gain, gain)]
        if subspace.size > MAX_SIZE or not loops:
            return False
        order, dt, points = len(gain) - full.ncon, full.dt or 1, []
        stable = self.plant.feedback(order).exact(gain).is_stable()
        for loop in loops:
            channel, own = loop.feedback.channel, []
            for band, (_, frequencies) in loop.found_peaks.items():
                if stable:  # the projection's own peaks may be false ones
                    projected = self.plant.feedback(order, self.plant.compressed(channel)).exact(gain)
                    frequencies = frequencies + projected.peaks(band)[1][:2]
                own += [omega * dt for omega in frequencies]
            own = [full.ports.point(omega) if omega < 1e29 else np.inf for omega in _distinct(own)]
            self._interpolate(loop.descriptor, own, SINGULAR_VALUES, tolerance, channel)
            integrated = vars(loop)["response"].points if "response" in vars(loop) else []
            self._interpolate(loop.descriptor, integrated, None, 1e-3, channel)
            self._interpolate(full.ports, integrated, None, 1e-3)
            points += [point for point in own if point != np.inf]
        if not loops[0].is_stable() or any(not loop.feedback.channel.inputs for loop in loops) or not stable:
            poles = self.plant.feedback(order).exact(gain).poles
            poles = poles[poles.imag >= 0]
            poles = poles[np.argsort(-abs(poles) if full.dt else -poles.real)]
            self._match(loops[0].descriptor, loops[0].spectrum.poles[:POLES], 100 * NEW)
            points += [*loops[0].spectrum.poles[:POLES], *poles[:POLES]]
        self._interpolate(full.ports, _distinct(points), None, max(tolerance, 100 * NEW))
        if grown := self._size() > size:
            self.plant = self._projected()
        return grown

    def _size(self) -> int:
        return self._subspace.size + self._subspace.inputs.shape[1]

    def _match(self, system: Descriptor, poles: Array, tolerance: float) -> None:
        for found in self._full.run(eigenvectors, system, list(poles)):
            self._subspace.add(found, tolerance)

    def _interpolate(
        self,
        system: Descriptor,
        points: list,
        count: int | None,
        tolerance: float,
        channel: Channel | None = None,
    ) -> None:
        tasks = [Wanted(point, count) for point in points]
        for found in self._full.run(sample, system, tasks):
            self._subspace.add(self._among_all_signals(found, channel), tolerance)

    def _among_all_signals(self, found: Sample, channel: Channel | None) -> Sample:
        """Its directions in w and z, which matter only where those are compressed."""
        p, m = self._full.whole.D.shape
        wanted = channel is not None and max(m, p) > NARROW
        inputs = np.zeros((m, found.inputs.shape[1] * wanted), complex)
        outputs = np.zeros((p, found.outputs.shape[1] * wanted), complex)
        if channel and wanted:
            inputs[channel.inputs], outputs[channel.outputs] = found.inputs, found.outputs
        return found._replace(inputs=inputs, outputs=outputs)

    def _projected(self) -> "ProjectedPlant":
        full, subspace, sampled = self._full, self._subspace, bool(self._full.dt)
        whole, m, p, genuine = full.whole, full.ncon, full.nmeas, full.spectrum.both_halves
        for attempt in range(3):  # interpolation at a false pole removes it
            A, B, C = subspace.matrices()
            poles = np.linalg.eigvals(A).astype(complex)
            false = poles[is_spurious(poles, sampled, genuine) & (poles.imag >= 0)]
            if not len(false) or attempt == 2:
                break
            self._interpolate(full.ports, list(false[np.argsort(abs(false))[:POLES]]), None, 1e-3)
        A, (outputs, inputs) = stabilised(A, sampled, genuine), whole.D.shape
        if not full.has_channels:
            return ProjectedPlant(Plant(A, B, C, full.D22, dt=full.dt), full)
        # What u and y pass on directly must be kept, and so must a sample of what w does.
        to_y = np.column_stack([np.eye(outputs, p, p - outputs), random_vector(outputs, 0)])
        from_u = np.column_stack([np.eye(inputs, m, m - inputs), random_vector(inputs, 0)])
        seen = np.hstack([B.T, whole.direct(to_y, True), subspace.inputs])
        driven = np.hstack([C, whole.direct(from_u), subspace.outputs])
        W, w_groups = _compression(seen, m, [channel.inputs for channel in self._channels])
        Z, z_groups = _compression(driven, p, [channel.outputs for channel in self._channels])
        B, C, D = B @ W, Z.T @ C, Z.T @ whole.direct(W)
        blocks = dict(B1=B[:, :-m], C1=C[:-p], D11=D[:-p, :-m], D12=D[:-p, -m:], D21=D[-p:, :-m])
        plant = Plant(A, B[:, -m:], C[-p:], full.D22, **blocks, dt=full.dt)
        return ProjectedPlant(plant, full, (w_groups, z_groups))


class ProjectedPlant(DensePlant):
    """It answers to the full plant's signals. Of many it has only a few combinations, within groups."""

    def __init__(self, plant: Plant, full: PlantKind, groups: Sequence[tuple[Array, Array]] = ()) -> None:
        """For w and for z, `groups` has that of each signal of the full plant, and of each of this one."""
        super().__init__(plant, full.index)
        self._names, self._groups = full.channel_names, groups

    @property
    def channel_names(self) -> tuple[tuple[str, ...], tuple[str, ...]]:
        return self._names

    def channel(self, inputs: Signals = None, outputs: Signals = None) -> Channel:
        return self.compressed(super().channel(inputs, outputs))

    def compressed(self, channel: Channel) -> Channel:
        pairs = zip(channel, self._groups, strict=False)
        sides = [np.flatnonzero(np.isin(own, given[chosen])).tolist() for chosen, (given, own) in pairs]
        return Channel(*sides) if sides else channel


def _compression(vectors: Array, kept: int, chosen: list[list[int]]) -> tuple[Array, tuple[Array, Array]]:
    """An orthonormal basis for the columns, which mixes only signals that are chosen by the same goals.

    The last signals are `kept` as they are. With it come the group of each other signal, and of each vector.
    """
    size = len(vectors) - kept
    memberships = np.array([np.isin(np.arange(size), indices) for indices in [[], *chosen]])
    groups = np.unique(memberships, axis=1, return_inverse=True)[1].ravel()
    parts = []
    for group in range(groups.max() + 1):
        rows = np.flatnonzero(groups == group)
        basis = signal_basis(vectors[rows])
        basis = basis if basis.size else extended(basis, np.ones((len(rows), 1)))
        parts.append(np.zeros((len(vectors), basis.shape[1])))
        parts[-1][rows] = basis
    own = np.repeat(np.arange(len(parts)), [part.shape[1] for part in parts])
    return np.hstack([*parts, np.eye(len(vectors), kept, -size)]), (groups, own)


def _distinct(points: list) -> list:
    kept: list = []
    for point in points:
        if not any(abs(point - other) <= 1e-3 * abs(other) for other in kept if abs(other) < 1e29):
            kept.append(point)
    return kept
