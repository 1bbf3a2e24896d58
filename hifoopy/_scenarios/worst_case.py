"""The search of the boxes for one controller's worst instability, and then for the worst of each measure.

Its tasks are pure and their results are taken in a fixed order, so it does not depend on the workers.
"""

import math
import time
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from hifoopy._parallel.tasks import Failure, TaskFunction
from hifoopy._parallel.workers import Workers
from hifoopy._scenarios.ascent import Readings, Start, ascend
from hifoopy._scenarios.box import Box
from hifoopy._scenarios.probe import STABILITY, Controller, Probe, distance
from hifoopy._scenarios.scenarios import Scenario
from hifoopy._typing import Array


class Depth(NamedTuple):
    corners: int  # at most
    sample: tuple[int, int]  # a points, and b more for each parameter
    ascents: int  # for each measure
    tolerance: float  # of an ascent
    line: int  # points along each parameter through the worst case, for what ascent cannot see


QUICK, THOROUGH = Depth(16, (8, 1), 1, 1e-4, 0), Depth(32, (48, 6), 4, 3e-6, 5)

CHUNK = 8  # scenarios in a task
# Points this close in the unit cube are one start, and pieces this close in place are of one pole or peak.
SAME_POINT, SAME_PLACE = 0.005, 0.1
# A start may rise by this share of what it falls to its lowest neighbour.
HOPE = 0.5
# An ascent from the worst point is repeated so often, if another ascent passes a worse one.
PASSES = 3
# Ascents on the poles look for one whose damping is lower by this logarithm, or unstable, to this accuracy.
LESS_DAMPED, DAMPING_TOLERANCE = 0.2, 1e-3


class WorstCases:
    """`needs_stability` says that an unstable scenario ends the search for the other measures."""

    def __init__(
        self,
        probe: Probe,
        workers: Workers,
        controller: Controller,
        needs_stability: bool,
        boxes: dict[int, Box] | None = None,
    ) -> None:
        self.probe, self.workers, self.controller = probe, workers, controller
        self.boxes = boxes or dict(enumerate(probe.scenarios.boxes))
        self.needs_stability, self.depth = needs_stability, QUICK
        self.readings: Readings = {}
        self.summits: dict[Scenario, None] = {}  # the ends of ascents, which are good starts for the next
        self._climbed: set[tuple[Scenario, int, int]] = set()  # with the measure and its piece
        self._deadline: float | None = None
        self._tolerance = math.inf

    def search(self, depth: Depth, known: Iterable[Scenario] = (), deadline: float | None = None) -> None:
        """Go on to this depth. The `known` scenarios and the quick sample are read whatever the time."""
        if depth.tolerance < self._tolerance:  # the highest are climbed further
            self._tolerance = depth.tolerance
            self._climbed = {
                (at, i, piece) for at, i, piece in self._climbed if at != self.worst(i)[1] or i == STABILITY
            }
        self._deadline = None
        self.read([*self._sample(QUICK), *known])
        self._deadline = deadline
        self.read(self._sample(depth))
        for measures in ([STABILITY], range(1, len(next(iter(self.readings.values()))))):
            self._climb(measures, depth.ascents)
            if self.is_unstable and self.needs_stability:
                break
            self.read(self._lines(measures, depth.line))
            for _ in range(PASSES):
                self._climb(measures, 0)
        if not _is_past(deadline):
            self.depth = depth

    def worst(self, measure: int) -> tuple[float, Scenario]:
        """Of equal values, that of the least stable scenario if they are infinite, else the first."""

        def severity(scenario: Scenario) -> tuple[float, float]:
            value, stability = (self.readings[scenario][i].values[0] for i in (measure, STABILITY))
            return value, stability if value == math.inf else 0.0

        scenario = max(self.readings, key=severity)
        return float(severity(scenario)[0]), scenario

    @property
    def is_unstable(self) -> bool:
        return self.worst(STABILITY)[0] > 0

    def _sample(self, depth: Depth) -> Iterator[Scenario]:
        for index, box in self.boxes.items():
            count = depth.sample[0] + depth.sample[1] * box.size
            for values in (box.nominal, *box.corners(depth.corners), *box.sample(count)):
                yield Scenario(index, values)

    def _lines(self, measures: Iterable[int], count: int) -> Iterator[Scenario]:
        for value, (index, values) in map(self.worst, measures):
            box = self.boxes[index]
            for share in np.linspace(0, 1, count if math.isfinite(value) else 0):
                for i, other in enumerate(box.at(np.full(box.size, share))):
                    yield Scenario(index, (*values[:i], other, *values[i + 1 :]))

    def read(self, scenarios: Iterable[Scenario]) -> None:
        new = [each for each in dict.fromkeys(scenarios) if each not in self.readings]
        tasks = [(self.controller, new[i : i + CHUNK]) for i in range(0, len(new), CHUNK)]
        for readings in self._run(_read, tasks):
            self.readings |= readings

    def _climb(self, measures: Iterable[int], count: int) -> None:
        """From the worst point of each measure, and from up to `count` starts in all."""
        starts = [start for i in measures for index in self.boxes for start in self._starts(index, i, count)]
        for start, (readings, end) in zip(starts, self._run(ascend, starts), strict=True):
            self.readings |= readings
            self.summits[end] = None
            for scenario in (start.scenario, end):
                piece = self.readings[scenario][start.measure].nearest(start.place)
                self._climbed.add((scenario, start.measure, piece))

    def _starts(self, index: int, measure: int, count: int) -> Iterator[Start]:
        box, scenarios = self.boxes[index], [each for each in self.readings if each.box == index]
        scenarios.sort(key=lambda each: -self.readings[each][measure].values[0])
        pieces = [self.readings[each][measure] for each in scenarios]
        if not (box.size and math.isfinite(pieces[0].values[0])) or _is_past(self._deadline):
            return
        if not count and (scenarios[0], measure, 0) in self._climbed:
            return
        values = np.full((len(pieces), max(len(each.values) for each in pieces)), -math.inf)
        places = np.full(values.shape, 1e200, complex)
        for i, each in enumerate(pieces):
            values[i, : len(each.values)], places[i, : len(each.values)] = each
        hopes, reach = _hopes(box.place(np.array([each.values for each in scenarios])), values, places)
        hopes[0, 0] = math.inf
        finite = values[np.isfinite(values[:, 0]), 0]
        unit = min(float(np.ptp(finite)), 1.0) or 1.0
        bar, tolerance = self.worst(measure)[0], self._tolerance
        if measure == STABILITY:
            bar, tolerance = max(bar, min(bar + LESS_DAMPED, 0.0)), DAMPING_TOLERANCE
        for number in range(max(count, 1)):
            i, piece = map(int, np.unravel_index(hopes.argmax(), hopes.shape))
            if hopes[i, piece] == -math.inf:
                return
            if (scenarios[i], measure, piece) not in self._climbed:
                at = scenarios[i], measure, places[i, piece], reach[i]
                yield Start(self.controller, box, *at, bar, unit, tolerance)
            hopes[i, piece] = -math.inf
            if number:  # other poles and peaks get their turn
                hopes[distance(places, places[i, piece]) < SAME_PLACE] -= unit

    def _run(self, function: TaskFunction, tasks: list[Any]) -> Iterator[Any]:
        for task, result in zip(tasks, self.workers.run(function, tasks, self._deadline), strict=True):
            yield function(self.probe, task, self._deadline) if isinstance(result, Failure) else result


def _read(probe: Probe, task: tuple[Controller, list[Scenario]], deadline: float | None) -> Readings:
    controller, scenarios = task
    with np.errstate(all="ignore"):
        return {each: probe.read(each, controller) for each in scenarios if not _is_past(deadline)}


def _is_past(deadline: float | None) -> bool:
    return deadline is not None and time.monotonic() > deadline


def _hopes(points: Array, values: Array, places: Array) -> tuple[Array, Array]:
    """How high each piece of each point may rise, and how far off the point's neighbours are.

    A piece has hope only if it is lower at all of them: Törn and Viitanen's topographical method. The points
    come highest first.
    """
    squares = (points**2).sum(axis=1)
    apart = np.sqrt(abs(squares + squares[:, None] - 2 * points @ points.T))
    repeated = np.tril(apart < SAME_POINT, -1).any(axis=1)
    apart[:, repeated] = math.inf
    np.fill_diagonal(apart, math.inf)
    near = apart.argsort(axis=1, kind="stable")[:, : min(2 * points.shape[1], 6)]
    same = distance(places[:, None, :, None], places[near][:, :, None, :]).argmin(axis=3)
    beside = np.take_along_axis(values[near], same, axis=2)
    hopes = values + HOPE * (values - beside.min(axis=1))
    hopes[~np.isfinite(hopes) | (values < beside.max(axis=1)) | repeated[:, None]] = -math.inf
    return hopes, np.minimum(np.take_along_axis(apart, near, axis=1).mean(axis=1) / 2, 0.5)
