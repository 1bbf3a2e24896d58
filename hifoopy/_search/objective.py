"""Terms joined into the one function that a solver sees."""

import contextlib
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hifoopy._goals.terms import Context, Effort, PeakTerm, Term, TermPieces
from hifoopy._measures.abscissa import EPS, modulus, real_part
from hifoopy._measures.response import Modes
from hifoopy._plants.dense import Model, continuous_rates
from hifoopy._plants.loop import Loop
from hifoopy._search.geometry import FeedbackCurve, loop_response, whitened_steps
from hifoopy._structures.parametrization import Parametrization
from hifoopy._typing import Array
from hifoopy.solvers._minimax import Line
from hifoopy.solvers._minimax_step import Pieces

# A loop counts as stable when its poles are inside by this share of the fastest: far above rounding error.
STABILITY_MARGIN = 1e-12
# Poles closer to the boundary than this share of the plant's typical speed become walls, so that a step
# slides along the boundary instead of stopping at it.
WALL_DISTANCE, MAX_WALLS = 1e-2, 4
# Such a pole must be inside by this multiple of its condition number, well above what verification asks.
WALL_ROUNDING = 300 * EPS

# How far to smooth the abscissas in the objective, and in the constraints, each in the solver's units.
Blur = tuple[float, float]
SHARP = (0.0, 0.0)


class Entry(NamedTuple):
    """A term whose pieces v enter as `factor * v + shift`, or with exp(v) for v if `exponentiate`."""

    term: Term
    factor: float
    shift: float
    exponentiate: bool = False


class Landscape:
    """Objective and constraints as pieces in the variables x, undefined where a guarded loop is unstable."""

    def __init__(
        self,
        parametrization: Parametrization,
        objectives: Sequence[Entry],
        constraints: Sequence[Entry] = (),
        guarded: Sequence[Model] = (),
        floor: float | None = None,
        bent: Sequence[Model] = (),
    ) -> None:
        self.parametrization = parametrization
        self.objectives = [entry for entry in objectives if not entry.term.is_void]
        self.constraints = [entry for entry in constraints if not entry.term.is_void]
        self._entries = self.objectives + self.constraints
        self._guards = [(model, model.loop(parametrization.order)) for model in guarded]
        self._floor = floor
        self._loops = {model: model.loop(parametrization.order) for model in bent if model.plant.nstates}
        self.blurs = any(entry.term.blurs for entry in self._entries)
        self.follows_peaks = any(isinstance(entry.term, PeakTerm) for entry in self._entries)

    def unit(self, value: float) -> float:
        """The change of the objective that counts as 100% near `value`."""
        return 1.0 if self._floor is None else abs(value) + self._floor

    def evaluate(
        self, x: Array, near: Pieces | None = None, effort: Effort = Effort.FOLLOW, blur: Blur = SHARP
    ) -> Pieces | None:
        gain = self.parametrization.gain(x)
        if not abs(gain).max() < 1e100:
            return None
        try:
            return self._pieces(x, gain, near, effort, blur)
        except (np.linalg.LinAlgError, FloatingPointError):  # ill-posed, or a pole on the boundary
            return None

    def steps(self, x: Array, pieces: Pieces, scale: Array) -> Array:
        """Changes of x, as columns, that matter about equally to the objective."""
        term = self._entries[pieces.labels[pieces.values[: pieces.objectives].argmax()][0]].term
        if term.model in self._loops and term.needs_stability:
            assert term.model is not None
            with contextlib.suppress(np.linalg.LinAlgError):
                system = term.system(self.parametrization.gain(x))
                speeds = abs(continuous_rates(np.linalg.eigvals(system.A), term.model.sampled))
                steps = whitened_steps(term.loop, system, float(np.exp(np.log(speeds).mean())), scale)
                if np.isfinite(steps).all():
                    return steps
        return np.diag(self.parametrization.steps(x, scale))

    def bend(self, x: Array, d: Array, pieces: Pieces, weights: Array) -> Line:
        """The path of a step, bent for the loops and frequencies of the pieces that carry weight."""
        if not self._loops:
            return Line(x, d)
        wanted: dict[Model, tuple[list[float], list[float]]] = {}
        for (number, place), weight in zip(
            pieces.labels[: pieces.objectives], weights.tolist(), strict=False
        ):
            term = self._entries[number].term
            if weight and term.model in self._loops and (rate := term.rate(place)) is not None:
                rates, shares = wanted.setdefault(term.model, ([], []))
                rates.append(rate)
                shares.append(weight)
        if not wanted:
            return Line(x, d)
        gain = x.reshape(self.parametrization.gain(x).shape)
        P = np.add.reduce([loop_response(self._loops[model], gain, *at) for model, at in wanted.items()])
        return FeedbackCurve(x, d, P) if abs(P).max() < 1e100 else Line(x, d)

    def _pieces(
        self, x: Array, gain: Array, near: Pieces | None, effort: Effort, blur: Blur
    ) -> Pieces | None:
        modes: dict[Model | None, Modes] = {}
        walls = []
        for model, loop in self._guards:
            modes[model] = Modes(loop.close(gain).A)
            poles = modes[model].poles
            sizes = abs(poles)
            margin = max(STABILITY_MARGIN * sizes.max(initial=0.0), model.margin)
            heights = (sizes - 1 if model.sampled else poles.real) + margin
            highest = heights.max(initial=-math.inf)
            if not highest < 0:
                return None
            if highest > -WALL_DISTANCE * model.speed:
                walls.append((model, loop, heights))

        known: dict[int, tuple[list[complex], float]] = {}
        if near is not None and self.follows_peaks:
            for (number, place), value in zip(near.labels, near.values.tolist(), strict=True):
                known.setdefault(number, ([], value))[0].append(place)  # a peak term lists its highest first

        found: list[tuple[int, TermPieces]] = []
        for number, (term, factor, shift, exponentiate) in enumerate(self._entries):
            places: list[complex] = []
            level = 0.0
            if number in known and term.logarithmic:
                places, top = known[number]
                level = (top - shift) / factor if exponentiate else math.exp(min((top - shift) / factor, 700))
            width = blur[number >= len(self.objectives)] / factor
            values, gradients, places = term.pieces(
                gain, Context(modes.get(term.model), places, level, effort, width)
            )
            if exponentiate:
                values = np.exp(values)
                gradients = gradients * values[:, None, None]
            if factor != 1:
                values, gradients = factor * values, factor * gradients
            found.append((number, (values + shift, gradients, places)))
        objectives = sum(len(part[0]) for number, part in found if number < len(self.objectives))
        constraints = sum(len(part[0]) for _, part in found) - objectives
        for model, loop, heights in walls:
            found.append((-1 - (model.index or 0), _walls(model, loop, gain, modes[model], heights)))

        values, gradients, _ = found[0][1]
        if len(found) > 1:
            values, gradients = (np.concatenate([part[i] for _, part in found]) for i in (0, 1))
        gradients = self.parametrization.pull_back(x, gradients)
        if not math.isfinite(values.sum() + gradients.sum()):
            return None
        labels = [(number, place) for number, part in found for place in part[2]]
        return Pieces.of(values, gradients, labels, objectives, constraints)


def _walls(model: Model, loop: Loop, gain: Array, modes: Modes, heights: Array) -> TermPieces:
    close = ((heights > -WALL_DISTANCE * model.speed) & (modes.poles.imag >= 0)).nonzero()[0]
    close = close[heights[close].argsort()[-MAX_WALLS:]]
    poles = modes.poles[close]
    chosen = np.zeros((len(heights), len(close)), complex)
    chosen[close, range(len(close))] = (modulus if model.sampled else real_part)(poles)[1]
    left, right = modes.solve(chosen, transposed=True).T, modes.vectors.T[close]
    gradients = loop.pull_back_rank_one(gain, left, right)
    if not abs(gradients).max() < 1e100:  # a defective pole has no gradient
        return heights[close], np.zeros_like(gradients), poles.tolist()
    # Poles that cluster at the boundary could be on either side of it. No error exceeds the cluster's size.
    doubt = WALL_ROUNDING * np.vecdot(abs(left) @ abs(modes.A), abs(right))
    if (heights[close] + doubt).max() >= 0 and len(heights) > 1:
        spacing = np.partition(abs(poles[:, None] - modes.poles), 1)[:, 1]
        if (heights[close] + np.minimum(doubt, 3 * spacing)).max() >= 0:
            raise FloatingPointError("stability is in doubt")
    return heights[close], gradients, poles.tolist()
