"""Ascent on one piece of a measure over a box: projected quasi-Newton steps, with differences for gradients.

Each point costs a call of the user's function. So a parameter that rests on an end of its range is left out
of the differences until the others have settled.
"""

import math
import time
from typing import NamedTuple

import numpy as np

from hifoopy._scenarios.box import Box
from hifoopy._scenarios.probe import Controller, Pieces, Probe
from hifoopy._scenarios.scenarios import Scenario
from hifoopy._typing import Array

# In shares of a range. It lies well between a peak's rounding error and the width of a resonance.
DIFFERENCE = 1e-5
# The first step is taken unless the measure is this flat, in its units: far from a resonance, the slope that
# leads to it is slight. A later step must promise this share of what the piece lacks of its bar.
FLAT, WORTHWHILE = 1e-7, 0.05
# Where that share is this many units, the parameters that rest on an end get no second look.
FAR = 2e-3
ITERATIONS, TRIALS = 25, 6
# A step is lengthened by this factor while it gains the share below of what its slope promises.
LONGER, STRAIGHT = 3.0, 0.7

Readings = dict[Scenario, list[Pieces]]


class Start(NamedTuple):
    """`reach` is the first step, in shares of the ranges. The piece matters if it can come near the `bar`."""

    controller: Controller
    box: Box
    scenario: Scenario
    measure: int
    place: complex
    reach: float
    bar: float
    unit: float  # a large change of the measure
    tolerance: float  # in units


def ascend(probe: Probe, start: Start, deadline: float | None) -> tuple[Readings, Scenario]:
    """Every measure at the points on the way, and the end."""
    with np.errstate(all="ignore"):
        ascent = _Ascent(probe, start)
        ascent.run(math.inf if deadline is None else deadline)
    return ascent.readings, ascent.scenario


class _Ascent:
    def __init__(self, probe: Probe, start: Start) -> None:
        self.probe, self.start, self.scenario = probe, start, start.scenario
        self.readings: Readings = {}
        self.x, self.place = start.box.place(start.scenario.values), start.place
        self.value = self._followed(self._read(start.scenario))[0]

    def run(self, deadline: float) -> None:
        every, tolerance = np.full(len(self.x), True), FLAT * self.start.unit
        gradient, complete, curvature = self._slopes(every), True, None
        for _ in range(ITERATIONS):
            if not math.isfinite(self.value + gradient.sum()) or time.monotonic() > deadline:
                return
            if curvature is None:  # the first step moves each parameter that matters equally far
                sizes = abs(gradient) + 0.01 * abs(gradient).max() + tolerance
                curvature = np.diag(sizes / self.start.reach)
            x, free, step = self.x, self._free(gradient), np.zeros(len(self.x))
            step[free] = np.linalg.solve(curvature[free][:, free], gradient[free])
            if not (gradient @ step > tolerance and self._move(step, gradient, tolerance)):
                if complete or tolerance > FAR * self.start.unit:
                    return
                gradient[~free], complete = self._slopes(~free)[~free], True
                if not (self._free(gradient) & ~free).any():
                    return
                continue
            tolerance = max(
                self.start.tolerance * self.start.unit, WORTHWHILE * (self.start.bar - self.value)
            )
            free, before = self._free(gradient), gradient
            gradient, complete = np.where(free, self._slopes(free), gradient), bool(free.all())
            curvature = _updated(curvature, (self.x - x) * free, before - gradient)

    def _free(self, gradient: Array) -> Array:
        return ~(((self.x <= 0) & (gradient <= 0)) | ((self.x >= 1) & (gradient >= 0)))

    def _move(self, step: Array, gradient: Array, tolerance: float) -> bool:
        """To a higher point on the projected line, if one is found."""
        origin, base, length, moved = self.x, self.value, min(1.0, 1 / abs(step).max()), False
        for _ in range(TRIALS):
            x = (origin + length * step).clip(0, 1)
            promised = gradient @ (x - origin)
            if (x == self.x).all() or (not moved and length * (gradient @ step) < tolerance):
                break
            scenario = self.scenario._replace(values=self.start.box.at(x))
            value, place = self._followed(self._read(scenario))
            if value > self.value:
                self.x, self.scenario, self.value, self.place, moved = x, scenario, value, place, True
                if not STRAIGHT * promised < value - base < math.inf:
                    break
                length *= LONGER
            elif moved:
                break
            else:  # to the top of the parabola
                length *= min(max(promised / (2 * (promised + base - value) + 1e-300), 0.1), 0.5)
        return moved

    def _slopes(self, chosen: Array) -> Array:
        slopes, (controller, box, scenario, measure, *_) = np.zeros(len(self.x)), self.start
        for i in np.flatnonzero(chosen):
            x, step = self.x.copy(), math.copysign(DIFFERENCE, 0.5 - self.x[i])
            x[i] += step
            beside = scenario._replace(values=box.at(x))
            value = self._followed(self.probe.follow(beside, controller, measure, self.place))[0]
            slopes[i] = (value - self.value) / step
            if value == math.inf:
                self._read(beside)
        return slopes

    def _read(self, scenario: Scenario) -> Pieces:
        if scenario not in self.readings:
            self.readings[scenario] = self.probe.read(scenario, self.start.controller)
        return self.readings[scenario][self.start.measure]

    def _followed(self, pieces: Pieces) -> tuple[float, complex]:
        i = pieces.nearest(self.place)
        return float(pieces.values[i]), pieces.places[i]


def _updated(curvature: Array, step: Array, change: Array) -> Array:
    """The BFGS update of the negated Hessian, with Powell's damping."""
    image = curvature @ step
    expected, found = step @ image, step @ change
    if not (expected > 0 and math.isfinite(found)):
        return curvature
    if found < 0.2 * expected:
        share = 0.8 * expected / (expected - found)
        change = share * change + (1 - share) * image
    return curvature - np.outer(image, image) / expected + np.outer(change, change) / (step @ change)
