"""The sparse kind of plant. Its loops are measured on the full plant; the search sees a `Projection`."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NoReturn

import numpy as np
import scipy

from hifoopy._bounds.fixed_modes import FixedMode
from hifoopy._measures.sparse.descriptor import Descriptor, Map, in_turn
from hifoopy._measures.sparse.norms import UNSTABLE_POLES
from hifoopy._measures.sparse.spectrum import Spectrum
from hifoopy._measures.sparse.subspace import NARROW, eigenvectors, for_projection
from hifoopy._plants.kind import Channel, ClosedLoop, Context, Feedback, Need, PlantKind, Surrogate
from hifoopy._plants.sparse.analysis import TOO_WIDE
from hifoopy._plants.sparse.loop import SparseLoop
from hifoopy._plants.sparse.projection import Projection
from hifoopy._system import System
from hifoopy._typing import Array

# A unit eigenvector whose product with a unit row of C, or column of B, is below this is not coupled to it.
UNCOUPLED = 1e-12


class SparseKind(PlantKind):
    noun, serves = "sparse matrices", frozenset({Need.ABSCISSA, Need.H2, Need.PEAKS})
    nstates, has_surrogate = 100, True

    def __init__(self, model: Any, index: int | None, dt: float) -> None:
        self.model, self.index, self.dt = model, index, dt
        self.input_names, self.output_names = model.input_names, model.output_names
        self.run: Map = in_turn
        self.loops: list[SparseLoop] = []  # those under the latest gain, since each is costly

    @cached_property
    def whole(self) -> Descriptor:
        """From (w, u) to (z, y)."""
        return for_projection(replace(self.model._whole, dt=self.dt))

    @cached_property
    def ports(self) -> Descriptor:
        """From u to y."""
        whole, m, p = self.whole, self.model.ncon, self.model.nmeas
        return replace(whole, B=whole.B[:, -m:], C=whole.C[-p:], D=whole.D[-p:, -m:])

    @cached_property
    def D22(self) -> Array:  # type: ignore[override]
        return self.ports.direct(np.eye(self.model.ncon))

    @cached_property
    def spectrum(self) -> Spectrum:
        spectrum = Spectrum(self.ports, self.run)
        spectrum.search(-spectrum.margin, UNSTABLE_POLES)
        return spectrum

    @cached_property
    def rates(self) -> Array:
        rates = self.spectrum.rates(self.spectrum.both_halves)
        return np.where(abs(rates) > self.spectrum.margin, rates, 0)

    @property
    def default_speed(self) -> float:
        return 1.0 if self.dt else self.ports.radius

    @cached_property
    def fixed_modes(self) -> list[FixedMode]:
        """The unstable ones."""
        ports, poles, modes = self.ports, self.spectrum.poles, []
        for pole in poles[self.spectrum.rates(poles).real > -self.spectrum.margin]:
            found = eigenvectors(ports, pole)
            unreached = _misses(ports.B.T, ports.lifted(found.left, adjoint=True))
            unseen = _misses(ports.C, ports.lifted(found.right))
            pole = complex(pole if self.dt or abs(pole) > self.spectrum.margin else 0)
            modes += [FixedMode(pole, unreached, unseen)] * (unreached or unseen)
        return modes

    def open_loop(self, s: complex) -> NoReturn:
        raise ValueError("Uncertain cannot vary a SparsePlant; give a list of its cases as the plant")

    loop_gains = open_loop

    def refusal(self, subject: str, need: Need) -> str:
        advice = "; a SparsePlant serves Hinf, H2, SpectralAbscissa and Stabilize"
        return super().refusal(subject, need) + advice

    def check_channel(self, subject: str, need: Need | None, channel: Channel) -> None:
        if need is Need.H2 and min(map(len, channel)) > NARROW:
            raise ValueError(f"{subject} does not apply: {TOO_WIDE}; choose them with inputs= or outputs=")

    def surrogate(self, channels: Sequence[Channel], run: Map) -> Surrogate:
        self.run = run
        return Projection(self, channels)

    def feedback(self, order: int, channel: Channel | None = None, scaled: bool = True) -> Feedback:
        return SparseFeedback(self, order, channel or Channel())

    def closed(self, gain: Array, channel: Channel, own_units: bool = False) -> Descriptor:
        """The loop. Its last variables are u and y, since B K C would be dense."""
        whole = self.model._whole if own_units else self.whole
        (w, z), m, p = channel, self.ncon, self.nmeas
        Ak, Bk, Ck, Dk, _ = System.from_gain(gain, len(gain) - m)
        if not np.linalg.cond(np.eye(p) - self.D22 @ Dk) < 1e15:
            raise np.linalg.LinAlgError("the loop is ill-posed")
        sparse, n, size, k = scipy.sparse.csr_array, whole.n, whole.A.shape[0], len(Ak)
        B, C, D = whole.B[:, w], whole.C[z], whole.D

        def joined(*rows: list[Any]) -> Any:
            return scipy.sparse.block_array(
                [[M if M is None else sparse(M) for M in row] for row in rows]
            ).tocsr()

        A = joined(
            [whole.A, None, whole.B[:, -m:], None],
            [None, Ak, None, Bk],
            [None, Ck, -np.eye(m), Dk],
            [whole.C[-p:], None, D[-p:, -m:], -np.eye(p)],
        )
        B = joined([B], [(k + m, len(w))], [D[-p:][:, w]])
        C = joined([C, (len(z), k), D[z][:, -m:], (len(z), p)])
        order = np.r_[:n, size : size + k, n:size, size + k : size + k + m + p]
        E = joined([whole.E, None], [None, np.eye(k)])
        return Descriptor(E, A[order][:, order], B[order], C[:, order], D[z][:, w], self.dt, m + p)


def _misses(rows: Any, vectors: Array) -> bool:
    """Whether the rows are orthogonal to some vector in the span of these eigenvectors."""
    basis, rows = scipy.linalg.orth(vectors, 1e-4), rows.toarray()
    rows = rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-300)
    return bool(np.linalg.matrix_rank(rows @ basis, UNCOUPLED) < basis.shape[1])


class SparseFeedback(Feedback):
    plant: SparseKind

    def __init__(self, plant: SparseKind, order: int, channel: Channel) -> None:
        self.plant, self.channel, self.nstates = plant, channel, plant.nstates + order

    def close(self, gain: Array, context: Context | None = None) -> ClosedLoop:
        self.plant.open_loop(0)

    def exact(self, gain: Array) -> ClosedLoop:
        plant = self.plant
        plant.loops = [loop for loop in plant.loops if np.array_equal(loop.gain, gain)]
        for loop in plant.loops:
            if loop.feedback.channel == self.channel:
                return loop
        plant.loops.append(SparseLoop(self, gain, plant.closed(gain, self.channel), *plant.loops[:1]))
        return plant.loops[-1]

    def rounded(self, loop: ClosedLoop, rng: np.random.Generator, size: float) -> ClosedLoop:
        """Each copy would cost a whole analysis; the agreement of a projection tells as much."""
        return loop
