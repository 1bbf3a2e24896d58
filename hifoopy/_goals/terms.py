"""A goal on one plant, for controllers of one order: its pieces for the search, and its exact cost.

A cost is a number of which less is better: the norm, the abscissa, the reciprocal of the distance.
"""

import cmath
import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from hifoopy._bounds import norms as bounds
from hifoopy._measures.abscissa import Score, blurred_abscissa, eigenvalue_pieces, modulus, real_part
from hifoopy._measures.h2 import h2_norm, h2_squared
from hifoopy._measures.peak_gain import band_limits, highest_peaks, peak_pieces, textbook_piece
from hifoopy._measures.peaks import INFINITE, Band
from hifoopy._measures.pieces import RankOnePieces
from hifoopy._measures.pseudospectral import pseudospectral_pieces
from hifoopy._measures.response import Modes
from hifoopy._plants.dense import Model, continuous_rates
from hifoopy._plants.loop import Loop, feedthroughs
from hifoopy._plants.plant import Plant
from hifoopy._system import Response, System
from hifoopy._typing import Array

MAX_POLE_PIECES = 16
# On a plateau, a new peak can rise unseen between the samples. It does so near an old one.
SURROUNDINGS = (0.67, 0.85, 1.18, 1.5)
# Peaks within this share of the highest are marked in plots.
MARKED_PEAKS = 0.01
# A feedthrough this small beside the products that cancel to give it is rounding error.
CANCELLED = 1e-9


class Effort(Enum):
    FOLLOW = auto()  # peaks followed from a nearby point
    WARY = auto()  # and their surroundings searched
    EXACT = auto()  # and confirmed by the level-set test
    TEXTBOOK = auto()  # the highest alone, from one exact norm


class Context(NamedTuple):
    """What an evaluation can reuse: the loop's modes, and this term's pieces at a nearby point."""

    modes: Modes | None
    places: Sequence[complex]
    level: float
    effort: Effort
    blur: float


# Values, gradients by the gain, and places.
TermPieces = tuple[Array, Array, list[complex]]


class Term(ABC):
    name: str
    model: Model | None
    loop: Loop
    logarithmic = True  # the pieces are logarithms of the cost
    reciprocal = False  # users see 1 / cost
    needs_stability = True
    blurs = False  # it has a smooth stand-in

    @property
    def is_void(self) -> bool:
        """Whether it measures the states of a loop that has none."""
        return not self.loop.nstates and (self.reciprocal or not self.logarithmic)

    @abstractmethod
    def pieces(self, gain: Array, context: Context) -> TermPieces: ...

    @abstractmethod
    def cost(self, gain: Array) -> float:
        """By the exact method, from the user's own data. The loop is stable if the term needs that."""

    def system(self, gain: Array) -> System:
        """The closed loop as the search measures it."""
        return self.loop.close(gain)

    def lower_bound(self, attained: float | None) -> float | None:
        """A cost that no controller of any order can beat."""
        return None

    def rate(self, place: complex) -> float | None:
        """A real point, right of the loop's poles, that stands for the piece at `place`."""
        return None

    def response(self, gain: Array) -> Response | None:
        return None

    def _by_gain(self, gain: Array, found: RankOnePieces) -> TermPieces:
        return (
            found.values,
            self.loop.pull_back_rank_one(gain, found.left, found.right),
            found.labels.tolist(),
        )


class PoleTerm(Term):
    """The worst score of a closed-loop pole."""

    logarithmic = needs_stability = False

    def __init__(self, model: Model, order: int, name: str, score: Score | None = None) -> None:
        self.model, self.name, self.is_abscissa = model, name, score is None
        self.score = score or (modulus if model.sampled else real_part)
        self.blurs = score is None or score == RateScore("decay", model.plant.dt)
        self.loop, self._exact = model.loop(order), Loop(model.plant, order)

    def pieces(self, gain: Array, context: Context) -> TermPieces:
        A = self.loop.close(gain).A
        if not (context.blur and self.blurs):
            return self._by_gain(gain, eigenvalue_pieces(A, self.score, MAX_POLE_PIECES))
        period = 1.0 if self.is_abscissa else float(self.loop.dt or 1)
        value, gradient = blurred_abscissa(A, context.blur * period, bool(self.loop.dt))
        values, weights = self.score(np.array([value + 0j]))
        return (
            values,
            weights.real * self.loop.pull_back(gain, gradient)[None],
            [complex(value, 3 * context.blur)],
        )

    def cost(self, gain: Array) -> float:
        return self._worst(np.linalg.eigvals(self._exact.close(gain).A))

    def lower_bound(self, attained: float | None) -> float | None:
        assert self.model is not None
        if not self.model.fixed_modes:
            return 0.0 if self.model.sampled and self.is_abscissa else None
        return self._worst(np.array([mode.eigenvalue for mode in self.model.fixed_modes]))

    def rate(self, place: complex) -> float | None:
        s = cmath.log(place or 1e-9) if self.loop.dt else place
        return max(s.real, 0.0) + abs(s) or None

    def _worst(self, poles: Array) -> float:
        empty = 0.0 if self.loop.dt and self.is_abscissa else -math.inf
        return float(self.score(poles.astype(complex))[0].max(initial=empty))


class RateScore(NamedTuple):
    """A score of s, the continuous-time pole: −decay, −damping or frequency."""

    kind: str
    dt: float

    def __call__(self, poles: Array) -> tuple[Array, Array]:
        period = float(self.dt or 1)
        s = (np.log(poles + 1e-300) if self.dt else poles) / period
        size = abs(s) + 1e-300
        if self.kind == "decay":
            score, weight = real_part(s)
        elif self.kind == "frequency":
            score, weight = modulus(s)
        else:
            score = s.real / size
            weight = (1 - score * s.conj() / size) / size
        if self.dt:  # ds = dz / (z dt), except that a pole near z = 0 must not swamp the others
            weight = weight / (period * np.exp(continuous_rates(poles, True)))
        return score, weight


class PseudospectralTerm(PoleTerm):
    def __init__(self, model: Model, order: int, name: str, epsilon: float) -> None:
        super().__init__(model, order, name)
        self.loop, self.epsilon, self.blurs = self._exact, epsilon, False

    def pieces(self, gain: Array, context: Context) -> TermPieces:
        return self._by_gain(gain, self._found(gain))

    def cost(self, gain: Array) -> float:
        return float(self._found(gain).values.max()) if self.loop.nstates else super().cost(gain)

    def lower_bound(self, attained: float | None) -> float | None:
        fixed = super().lower_bound(attained)
        return None if fixed is None else fixed + self.epsilon

    def _found(self, gain: Array) -> RankOnePieces:
        return pseudospectral_pieces(self.loop.close(gain).A, self.epsilon, bool(self.loop.dt))


class ControllerPoleTerm(PoleTerm):
    """The abscissa of the controller itself."""

    def __init__(self, plant: Plant, order: int) -> None:
        self.model, self.name, self.is_abscissa = None, "controller's " + abscissa_name(plant), True
        self.score, self.blurs = modulus if plant.dt else real_part, True
        self.loop = self._exact = _controller_as_loop(plant, order)


class PeakTerm(Term):
    """The peak gain of some system that depends on the gain."""

    band: Band | None = None
    _exact: Loop

    def pieces(self, gain: Array, context: Context) -> TermPieces:
        system = self.system(gain)
        modes, band = context.modes or Modes(system.A), band_limits(system.dt, self.band)
        if context.effort is Effort.TEXTBOOK:
            found = textbook_piece(system, modes, band)
        else:
            hints = [place.real for place in context.places]
            if context.effort is Effort.WARY:
                hints += [omega * factor for omega in hints if omega < INFINITE for factor in SURROUNDINGS]
            found = peak_pieces(system, modes, band, hints, context.level, context.effort is Effort.EXACT)
        return self._by_gain(gain, self._on_loop(found))

    def cost(self, gain: Array) -> float:
        return self._peaks(gain)[1]

    def rate(self, place: complex) -> float | None:
        return place.real

    def response(self, gain: Array) -> Response:
        system, _, frequencies = self._peaks(gain)
        where = "" if self.model is None or self.model.index is None else f", plant {self.model.index}"
        return Response(self._label() + where, system, self.band, tuple(frequencies))

    _last: tuple[bytes, tuple[System, float, list[float]]] | None = None

    def _peaks(self, gain: Array) -> tuple[System, float, list[float]]:
        if self._last is None or self._last[0] != gain.tobytes():
            system = self._reported(self._exact.close(gain))
            self._last = gain.tobytes(), (system, *highest_peaks(system, self.band, MARKED_PEAKS))
        return self._last[1]

    def _label(self) -> str:
        return self.name

    def _reported(self, loop: System) -> System:
        return loop

    def _on_loop(self, found: RankOnePieces) -> RankOnePieces:
        return found


class ChannelTerm(Term):
    """A norm from chosen disturbances to chosen performance outputs."""

    model: Model

    def __init__(self, model: Model, order: int, name: str, inputs: list[int], outputs: list[int]) -> None:
        self.model, self.name, self.inputs, self.outputs = model, name, inputs, outputs
        self.loop, self._exact = model.loop(order, inputs, outputs), Loop(model.plant, order, inputs, outputs)

    def feedthroughs(self) -> tuple[Array, Array, Array, Array]:
        """D11, D12, D21 and D22 of these channels."""
        return feedthroughs(self.model.plant, self.inputs, self.outputs)

    def _matrices(self) -> tuple[Array, Array, Array, Array, Array, Array, Array, Array]:
        plant = self.model.plant
        D11, D12, D21, _ = self.feedthroughs()
        return plant.A, plant.B1[:, self.inputs], plant.B, plant.C1[self.outputs], plant.C, D11, D12, D21


class HinfTerm(ChannelTerm, PeakTerm):
    def __init__(
        self, model: Model, order: int, name: str, inputs: list[int], outputs: list[int], band: Band | None
    ) -> None:
        super().__init__(model, order, name, inputs, outputs)
        self.band = band

    def lower_bound(self, attained: float | None) -> float | None:
        dt = self.model.plant.dt
        band = self.band and (band_limits(dt, self.band) if dt else self.band)
        return bounds.hinf_bound(*self._matrices(), self.model.sampled, band, attained)


class H2Term(ChannelTerm):
    def pieces(self, gain: Array, context: Context) -> TermPieces:
        square, gradient = h2_squared(self.loop.close(gain))
        square += 1e-300
        return (
            np.array([0.5 * math.log(square)]),
            self.loop.pull_back(gain, gradient)[None] / (2 * square),
            [0],
        )

    def cost(self, gain: Array) -> float:
        return h2_norm(self._system(gain))

    def lower_bound(self, attained: float | None) -> float | None:
        return bounds.h2_bound(*self._matrices(), self.model.sampled)

    def response(self, gain: Array) -> Response:
        where = "" if self.model.index is None else f", plant {self.model.index}"
        return Response(self.name + where, self._system(gain), None, ())

    def cancelled(self, gain: Array) -> bool:
        """Whether the parametrization's zero feedthrough holds, but for rounding."""
        if self.model.sampled:
            return False
        D11, D12, D21, D22 = self.feedthroughs()
        Dk = gain[: D12.shape[1], : len(D21)]
        effective = Dk @ np.linalg.inv(np.eye(len(D22)) - D22 @ Dk)
        products = abs(D11) + abs(D12) @ abs(effective) @ abs(D21)
        return bool((abs(D11 + D12 @ effective @ D21) <= CANCELLED * products.max()).all())

    def _system(self, gain: Array) -> System:
        system = self._exact.close(gain)
        return system._replace(D=0 * system.D) if self.cancelled(gain) else system


class DistanceTerm(PeakTerm):
    """The distance to instability is the reciprocal of the resolvent's peak, in the user's states."""

    name, reciprocal = "distance to instability", True
    model: Model

    def __init__(self, model: Model, order: int) -> None:
        self.model, self.loop, self._exact = model, model.loop(order), Loop(model.plant, order)
        scales = np.concatenate([model.scales, np.ones(order)])
        self._channels = np.diag(1 / scales), np.diag(scales), np.zeros((len(scales),) * 2)

    def lower_bound(self, attained: float | None) -> float | None:
        plant = self.model.plant
        limit = bounds.distance_bound(plant.A, plant.B, plant.C, self.model.sampled)
        return 1 / limit if 0 < limit < math.inf else None

    def _label(self) -> str:
        return "resolvent norm"

    def system(self, gain: Array) -> System:
        return System(self.loop.close(gain).A, *self._channels, self.loop.dt)

    def _reported(self, loop: System) -> System:
        return System.resolvent(loop.A, loop.dt)

    def _on_loop(self, found: RankOnePieces) -> RankOnePieces:
        n = self.loop.nstates
        return RankOnePieces(found.values, found.labels, found.left[:, :n], found.right[:, :n])


class ControllerGainTerm(PeakTerm):
    name, model, needs_stability = "controller gain", None, False

    def __init__(self, plant: Plant, order: int, band: Band | None) -> None:
        self.loop = self._exact = _controller_as_loop(plant, order)
        self.band = band


def abscissa_name(plant: Plant) -> str:
    return "spectral radius" if plant.dt else "spectral abscissa"


def _controller_as_loop(plant: Plant, order: int) -> Loop:
    """The loop round y = w, z = u, which is the controller itself."""
    m, p = plant.ncon, plant.nmeas
    wires = Plant(
        [], [], [], np.zeros((p, m)), D11=np.zeros((m, p)), D12=np.eye(m), D21=np.eye(p), dt=plant.dt
    )
    return Loop(wires, order, slice(None), slice(None))
