"""Goals on the closed loop's poles."""

import cmath
import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from hifoopy._checks import number
from hifoopy._goals.base import Bound, Goal, Limit, Statement, Term
from hifoopy._measures.abscissa import modulus, real_part, smoothed_abscissa
from hifoopy._measures.pieces import GainPieces
from hifoopy._plants.kind import ClosedLoop, Feedback, PlantKind, continuous_rates
from hifoopy._typing import Array


@dataclass(frozen=True, repr=False)
class PoleGoal(Goal):
    """The highest score of a pole: here its real part, or in sampled time its modulus."""

    positive = needs_stability = False
    _measures_poles = True

    def cost(self, loop: ClosedLoop) -> float:
        return self._worst(loop.poles, loop.dt)

    def _score(self, poles: Array, dt: float) -> tuple[Array, Array]:
        """The scores s, and weights w with ds = Re(w dλ)."""
        return (modulus if dt else real_part)(poles)

    def _worst(self, poles: Array, dt: float) -> float:
        return float(self._score(poles, dt)[0].max(initial=0.0 if dt else -math.inf))

    @property
    def _smoothable(self) -> bool:
        return True

    def _name(self, plant: PlantKind) -> str:
        return abscissa_name(plant.dt)

    def _feedback(self, plant: PlantKind, order: int) -> Feedback:
        return plant.feedback(order)

    def _pieces(self, loop: ClosedLoop) -> GainPieces:
        smoothing, dt = loop.context.smoothing, loop.dt
        if not (smoothing and self._smoothable):
            return loop.pole_pieces(lambda poles: self._score(poles, dt))
        value, gradient = smoothed_abscissa(loop.A, smoothing * self._period(dt), bool(dt))
        values, weights = self._score(np.array([value + 0j]), dt)
        return GainPieces(
            values, weights.real * loop.by_gain(gradient)[None], [complex(value, 3 * smoothing)]
        )

    def _period(self, dt: float) -> float:
        """How far a pole moves for a unit change of its score."""
        return 1.0

    def _rate(self, place: complex, dt: float) -> float | None:
        s = cmath.log(place or 1e-9) if dt else place
        return max(s.real, 0.0) + abs(s) or None

    def _fixed_costs(self, term: Term) -> Array:
        plant = term.feedback.plant
        return self._score(np.array([mode.eigenvalue for mode in plant.fixed_modes], complex), plant.dt)[0]

    def _lower_bound(self, term: Term, attained: float | None) -> float | None:
        plant = term.feedback.plant
        bound = self._worst(np.array([mode.eigenvalue for mode in plant.fixed_modes], complex), plant.dt)
        return bound if bound > -math.inf else None

    def _check_bound(self, bound: Bound, dt: float) -> None:
        if dt and bound.bound <= 0:
            raise ValueError(
                f"the constraint {bound!r} cannot hold: in sampled time the goal is a radius, which is "
                "positive. To ask for a rate of decay, use PoleRegion(min_decay=...)"
            )


def abscissa_name(dt: float) -> str:
    return "spectral radius" if dt else "spectral abscissa"


@dataclass(frozen=True, repr=False)
class SpectralAbscissa(PoleGoal):
    """The largest real part of a closed-loop pole; in sampled time the largest modulus."""


@dataclass(frozen=True, repr=False)
class Stabilize(PoleGoal):
    """Any stable closed loop. The value is the spectral abscissa (sampled time: radius) reached.

    Like every goal it takes `plant`, an index into a list of plants (by default all), and `weight`.
    """

    _hard = _demands_stability = _only_stability = True

    def _limits(self, plants: list[PlantKind], order: int) -> list[Limit]:
        return []

    def _bounded(self, relation: str, bound: float) -> Bound:
        raise ValueError("Stabilize() takes no bound; use SpectralAbscissa() <= bound")


@dataclass(frozen=True, repr=False)
class _Side(PoleGoal):
    """One side of a region, by a score of s, the continuous-time pole: −decay, −damping or frequency."""

    side: Literal["slowest decay", "least damping", "fastest pole"] = "slowest decay"

    def _score(self, poles: Array, dt: float) -> tuple[Array, Array]:
        period = self._period(dt)
        s = (np.log(poles + 1e-300) if dt else poles) / period
        size = abs(s) + 1e-300
        if self.side == "slowest decay":
            score, weight = real_part(s)
        elif self.side == "fastest pole":
            score, weight = modulus(s)
        else:
            score = s.real / size
            weight = (1 - score * s.conj() / size) / size
        if dt:  # ds = dz / (z dt), except that a pole near z = 0 must not swamp the others
            weight = weight / (period * np.exp(continuous_rates(poles, True)))
        return score, weight

    def _worst(self, poles: Array, dt: float) -> float:
        return float(self._score(poles, dt)[0].max(initial=-math.inf))

    def _period(self, dt: float) -> float:
        return float(dt or 1)

    @property
    def _smoothable(self) -> bool:
        return self.side == "slowest decay"

    def _name(self, plant: PlantKind) -> str:
        return self.side


@dataclass(frozen=True, repr=False)
class PoleRegion(Statement):
    """The constraint that every closed-loop pole s lies in a region. In sampled time s = log(z) / dt.

    Parameters
    ----------
    min_decay : float, optional
        −Re s is at least this.
    min_damping : float, optional
        −Re s / |s| is at least this, which is below 1.
    max_frequency : float, optional
        |s| is at most this.
    """

    min_decay: float | None = None
    min_damping: float | None = None
    max_frequency: float | None = None

    _demands_stability = True

    def __post_init__(self) -> None:
        super().__post_init__()
        given = [
            name for name in ("min_decay", "min_damping", "max_frequency") if getattr(self, name) is not None
        ]
        if not given:
            raise ValueError("PoleRegion needs at least one of min_decay, min_damping and max_frequency")
        for name in given:
            self._set(name, number(getattr(self, name), name, minimum=0, infinite=name == "max_frequency"))
        if (self.min_damping or 0) >= 1:
            raise ValueError(f"min_damping must be below 1, not {self.min_damping}")
        if self.max_frequency is not None and self.max_frequency <= (self.min_decay or 0):
            raise ValueError(f"max_frequency must exceed min_decay and 0, or the region is empty: {self!r}")

    def _limits(self, plants: list[PlantKind], order: int) -> list[Limit]:
        speed = plants[0].speed / float(plants[0].dt or 1)
        sides = [
            (_Side("slowest decay", plant=self.plant), self.min_decay, -1.0, self.min_decay or speed),
            (_Side("least damping", plant=self.plant), self.min_damping, -1.0, 1.0),
            (_Side("fastest pole", plant=self.plant), self.max_frequency, 1.0, self.max_frequency or 1.0),
        ]
        return [
            Limit(term, sign * end, unit, sign)
            for goal, end, sign, unit in sides
            if end is not None and end < math.inf
            for term in goal._terms(plants, order)
        ]
