"""Terms joined into the one function that a solver sees."""

import contextlib
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hifoopy._goals.base import Term
from hifoopy._measures.pieces import GainPieces
from hifoopy._plants.kind import Accuracy, Context, PlantKind
from hifoopy._search.geometry import FeedbackCurve, whitened_steps
from hifoopy._search.tuning import Tuning
from hifoopy._structures.parametrization import Parametrization
from hifoopy._typing import Array
from hifoopy.solvers._minimax import Line
from hifoopy.solvers._minimax_step import Pieces

# How far to smooth the abscissas in the objective, and in the constraints, each in the solver's units.
Smoothing = tuple[float, float]
SHARP = (0.0, 0.0)


class Entry(NamedTuple):
    """A term whose pieces v enter as `factor * v + shift`, or with exp(v) for v if `exponentiate`."""

    term: Term
    factor: float
    shift: float
    exponentiate: bool = False
    bound: float | None = None  # on the cost, if it is a positive one in a constraint


class Objective:
    """Goals and constraints as pieces in the variables x, undefined where a `stable` plant's loop is not.

    For the `affine` plants, x is whole rows of the `effective` gain, which meets no D22, so that their
    geometry applies to x.
    """

    def __init__(
        self,
        tuning: Tuning,
        parametrization: Parametrization,
        goals: Sequence[Entry],
        constraints: Sequence[Entry] = (),
        stable: Sequence[PlantKind] = (),
        floor: float | None = None,
        affine: Sequence[PlantKind] = (),
        effective: Parametrization | None = None,
    ) -> None:
        self._effective = effective or parametrization
        self.tuning, self.parametrization, self._floor = tuning, parametrization, floor
        self.goals = [entry for entry in goals if not entry.term.is_void]
        self.constraints = [entry for entry in constraints if not entry.term.is_void]
        self._entries = self.goals + self.constraints
        self._stable = [plant.feedback(parametrization.order) for plant in stable]
        self._affine = {plant: plant.feedback(parametrization.order) for plant in affine if plant.nstates}
        self.smoothable = any(entry.term.goal._smoothable for entry in self._entries)
        # A goal that needs smoothing has many local optima, and so gets a longer search.
        self.rugged = any(entry.term.goal._smoothable for entry in self.goals)
        self.follows_peaks = any(entry.term.goal._follows_peaks for entry in self._entries)

    def unit(self, value: float) -> float:
        """The change of the objective that counts as 100% near `value`."""
        return 1.0 if self._floor is None else abs(value) + self._floor

    def evaluate(
        self,
        x: Array,
        near: Pieces | None = None,
        accuracy: Accuracy = Accuracy.FOLLOW,
        smoothing: Smoothing = SHARP,
    ) -> Pieces | None:
        gain = self.parametrization.gain(x)
        if not abs(gain).max() < 1e100:
            return None
        try:
            return self._pieces(x, gain, near, accuracy, smoothing)
        except (np.linalg.LinAlgError, FloatingPointError):  # ill-posed, or unstable
            return None

    def steps(self, x: Array, pieces: Pieces, scale: Array) -> Array:
        """Changes of x, as columns, that matter about equally to the objective."""
        term = self._entries[pieces.labels[pieces.values[: pieces.objectives].argmax()][0]].term
        if self.tuning.covariance_metric and term.plant in self._affine and term.goal.needs_stability:
            with contextlib.suppress(np.linalg.LinAlgError):
                if covariances := term.feedback.close(self.parametrization.gain(x)).covariances():
                    (controls, measurements), rows = covariances, self._effective.whole_rows
                    steps = whitened_steps(
                        controls[rows][:, rows], measurements, scale[rows], self.tuning.weakest_direction
                    )
                    if np.isfinite(steps).all():
                        return steps
        return np.diag(self.parametrization.steps(x, scale))

    def path(self, x: Array, d: Array, pieces: Pieces, weights: Array) -> Line:
        """The path of a step, curved for the loops and frequencies of the pieces that carry weight."""
        wanted: dict[PlantKind, tuple[list[float], list[float]]] = {}
        for (number, place), weight in zip(
            pieces.labels[: pieces.objectives], weights.tolist(), strict=False
        ):
            goal, plant = self._entries[number].term.goal, self._entries[number].term.plant
            if weight and plant in self._affine and (rate := goal._rate(place, plant.dt)) is not None:
                rates, shares = wanted.setdefault(plant, ([], []))
                rates.append(rate)
                shares.append(weight)
        if not (wanted and self.tuning.curved_steps):
            return Line(x, d)
        gain = self._effective.gain(x)
        P = np.add.reduce([self._affine[plant].loop_response(gain, *at) for plant, at in wanted.items()])
        P = P[:, self._effective.whole_rows]
        return FeedbackCurve(x, d, P, self.tuning.reach) if abs(P).max() < 1e100 else Line(x, d)

    def _pieces(
        self, x: Array, gain: Array, near: Pieces | None, accuracy: Accuracy, smoothing: Smoothing
    ) -> Pieces | None:
        loops, stability = {}, []
        for number, feedback in enumerate(self._stable):
            loop = loops[feedback.plant] = feedback.close(gain)
            reach = self.tuning.stability_reach * feedback.plant.speed
            if nearest := loop.stability_pieces(reach, self.tuning.stability_constraints):
                stability.append((-1 - number, nearest))

        known: dict[int, tuple[list[complex], float]] = {}
        if near is not None and self.follows_peaks:
            for (number, place), value in zip(near.labels, near.values.tolist(), strict=True):
                known.setdefault(number, ([], value))[0].append(place)  # a peak term lists its highest first

        found: list[tuple[int, GainPieces]] = []
        for number, (term, factor, shift, exponentiate, bound) in enumerate(self._entries):
            places: list[complex] = []
            level = 0.0
            if number in known and term.goal._follows_peaks:
                places, top = known[number]
                level = (top - shift) / factor if exponentiate else math.exp(min((top - shift) / factor, 700))
            width = smoothing[number >= len(self.goals)] / factor
            context = Context(loops.get(term.feedback.plant), places, level, accuracy, width, bound)
            values, gradients, places = term.goal._pieces(term.feedback.close(gain, context))
            if exponentiate:
                values = np.exp(values)
                gradients = gradients * values[:, None, None]
            if factor != 1:
                values, gradients = factor * values, factor * gradients
            found.append((number, GainPieces(values + shift, gradients, places)))
        objectives = sum(len(part.values) for number, part in found if number < len(self.goals))
        constraints = sum(len(part.values) for _, part in found) - objectives
        found += stability

        values, gradients, _ = found[0][1]
        if len(found) > 1:
            values, gradients = (np.concatenate([part[i] for _, part in found]) for i in (0, 1))
        gradients = self.parametrization.pull_back(x, gradients)
        if not math.isfinite(values.sum() + gradients.sum()):
            return None
        labels = [(number, place) for number, part in found for place in part.places]
        return Pieces.of(values, gradients, labels, objectives, constraints)
