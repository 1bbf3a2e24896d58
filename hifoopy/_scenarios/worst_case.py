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
    line: int  # points along each parameter through a leader, for what ascent cannot see
    leaders: int = 1  # for each measure
    tops: int = 0  # on a leader's lines, from which to ascend


class Leader(NamedTuple):
    """A piece of a measure at a scenario; mostly, the highest that is known near that place."""

    scenario: Scenario
    measure: int
    place: complex


QUICK = Depth(16, (8, 1), 1, 1e-4, 0)
WIDE = Depth(32, (40, 6), 1, 1e-4, 6)
THOROUGH = Depth(32, (40, 12), 5, 3e-6, 6, leaders=3, tops=2)

CHUNK = 8  # scenarios in a task
# Points this close in the unit cube are one start, and pieces this close in place are of one pole or peak.
SAME_POINT, SAME_PLACE = 0.005, 0.1
# Leaders this close share their lines. Pieces this far apart in place each have a leader, and at the last
# distance a neighbour is taken to lack the piece: a peak exists only in part of a box.
SAME_LINES, OTHER_PLACE, ABSENT = 0.03, 0.25, 0.5
# A start may rise by this share of what it falls to its lowest neighbour.
HOPE = 0.5
# The lines through the leaders, and the ascents from them, are repeated up to so often while they move.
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
        self.floors: dict[int, float] = {}  # a measure that stays below is left to a thorough search
        self.summits: dict[Scenario, None] = {}  # the ends of ascents, which are good starts for the next
        self._climbed: set[tuple[Scenario, int, int]] = set()  # with the measure and its piece
        self._crosses: dict[Scenario, list[list[Scenario]]] = {}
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
        goals = list(range(1, len(next(iter(self.readings.values())))))
        if depth is not THOROUGH:
            goals = [i for i in goals if self.worst(i)[0] >= self.floors.get(i, -math.inf)]
        for measures in ([STABILITY], goals):
            self._climb([start for i in measures for start in self._starts(i, depth.ascents)])
            if self.is_unstable and self.needs_stability:
                break
            for _ in range(PASSES):
                if depth.line and (measures is goals or depth is THOROUGH or not goals):
                    self._scan([each for i in measures for each in self._leaders(i, depth.leaders)], depth)
                self._climb([start for i in measures for start in self._starts(i, 0)])
                others = [each for i in measures for each in list(self._leaders(i, depth.leaders))[1:]]
                self._climb([self._start(each, 0.5 / depth.line) for each in others])
        if depth.ascents >= self.depth.ascents and not _is_past(deadline):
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

    def _leaders(self, measure: int, count: int) -> Iterator[Leader]:
        """The worst case, and then that of each other peak or pole that comes near it, up to `count`."""
        value, worst = self.worst(measure)
        if not math.isfinite(value):
            return
        yield (first := Leader(worst, measure, self.readings[worst][measure].places[0]))
        if count == 1 or measure == STABILITY or value < self.floors.get(measure, -math.inf):
            return
        owners = [at for at, each in self.readings.items() for _ in each[measure].values]
        pieces = (each[measure] for each in self.readings.values())
        values, places = map(np.concatenate, zip(*pieces, strict=True))
        boxes, leader = np.array([at.box for at in owners]), first
        for _ in range(count - 1):
            same = (distance(places, leader.place) < OTHER_PLACE) & (boxes == leader.scenario.box)
            values[same] = -math.inf
            if not values[i := values.argmax()] > value - self._unit(measure):
                return
            yield (leader := Leader(owners[i], measure, places[i]))

    def _scan(self, leaders: list[Leader], depth: Depth) -> None:
        """Along each parameter through each leader, and upward from its piece's other tops on those lines."""
        crosses = [self._cross(leader.scenario, depth.line) for leader in leaders]
        self.read(scenario for _, lines in crosses for line in lines for scenario in line)
        starts = []
        for (_, measure, place), (centre, lines) in zip(leaders, crosses, strict=True):
            tops = []
            for line in (line for line in lines if all(at in self.readings for at in line)):  # time may be up
                pieces = [self.readings[at][measure] for at in line]
                heights = [-math.inf, *(each.values[each.nearest(place)] for each in pieces), -math.inf]
                for at, left, height, right in zip(line, heights, heights[1:], heights[2:], strict=False):
                    if at != centre and left < height > right and height < math.inf:
                        tops.append((height, at))
            for _, at in sorted(tops, reverse=True)[: depth.tops]:
                starts.append(self._start(Leader(at, measure, place), 0.5 / depth.line))
        self._climb(starts)

    def _cross(self, through: Scenario, count: int) -> tuple[Scenario, list[list[Scenario]]]:
        """A centre, and the lines through it. Those that were read close by serve again."""
        box, index = self.boxes[through.box], through.box
        for centre in (each for each in self._crosses if each.box == index):
            if abs(box.place(centre.values) - box.place(through.values)).max(initial=0.0) < SAME_LINES:
                return centre, self._crosses[centre]
        grid, x = (
            np.transpose([box.at(np.full(box.size, t)) for t in np.linspace(0, 1, count)]),
            through.values,
        )
        self._crosses[through] = [
            [Scenario(index, (*x[:i], each, *x[i + 1 :])) for each in sorted({*row, x[i]})]
            for i, row in enumerate(grid.tolist())
        ]
        return through, self._crosses[through]

    def read(self, scenarios: Iterable[Scenario]) -> None:
        new = [each for each in dict.fromkeys(scenarios) if each not in self.readings]
        tasks = [(self.controller, new[i : i + CHUNK]) for i in range(0, len(new), CHUNK)]
        for readings in self._run(_read, tasks):
            self.readings |= readings

    def _climb(self, starts: list[Start]) -> None:
        def key(scenario: Scenario, start: Start) -> tuple[Scenario, int, int]:
            return scenario, start.measure, self.readings[scenario][start.measure].nearest(start.place)

        starts = [each for each in starts if each.box.size and key(each.scenario, each) not in self._climbed]
        if _is_past(self._deadline):
            return
        for start, (readings, end) in zip(starts, self._run(ascend, starts), strict=True):
            self.readings |= readings
            self.summits[end] = None
            self._climbed |= {key(start.scenario, start), key(end, start)}

    def _starts(self, measure: int, count: int) -> Iterator[Start]:
        """In each box the worst point, and then the most hopeful pieces, up to `count` in all."""
        for index, box in self.boxes.items():
            scenarios = [each for each in self.readings if each.box == index]
            scenarios.sort(key=lambda each: -self.readings[each][measure].values[0])
            pieces = [self.readings[each][measure] for each in scenarios]
            if not (box.size and math.isfinite(pieces[0].values[0])):
                continue
            if not count and (scenarios[0], measure, 0) in self._climbed:
                continue
            values = np.full((len(pieces), max(len(each.values) for each in pieces)), -math.inf)
            places = np.full(values.shape, 1e200, complex)
            for i, each in enumerate(pieces):
                values[i, : len(each.values)], places[i, : len(each.values)] = each
            hopes, reach = _hopes(box.place(np.array([each.values for each in scenarios])), values, places)
            hopes[0, 0] = math.inf
            for number in range(max(count, 1)):
                i, piece = map(int, np.unravel_index(hopes.argmax(), hopes.shape))
                if hopes[i, piece] == -math.inf:
                    break
                yield self._start(Leader(scenarios[i], measure, places[i, piece]), reach[i])
                hopes[i, piece] = -math.inf
                if number:  # other poles and peaks get their turn
                    hopes[distance(places, places[i, piece]) < SAME_PLACE] -= self._unit(measure)

    def _start(self, leader: Leader, reach: float) -> Start:
        scenario, measure, place = leader
        bar, tolerance = self.worst(measure)[0], self._tolerance
        if measure == STABILITY:
            bar, tolerance = max(bar, min(bar + LESS_DAMPED, 0.0)), DAMPING_TOLERANCE
        box, pieces = self.boxes[scenario.box], self.readings[scenario][measure]
        place = pieces.places[pieces.nearest(place)]
        return Start(
            self.controller, box, scenario, measure, place, reach, bar, self._unit(measure), tolerance
        )

    def _unit(self, measure: int) -> float:
        """The spread of its values, up to 1, which is large for a logarithm."""
        values = np.array([each[measure].values[0] for each in self.readings.values()])
        return min(float(np.ptp(values[np.isfinite(values)])), 1.0) or 1.0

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
    gaps = distance(places[:, None, :, None], places[near][:, :, None, :])
    beside = np.take_along_axis(values[near], gaps.argmin(axis=3), axis=2)
    beside = np.where(gaps.min(axis=3) < ABSENT, beside, np.minimum(beside, values[:, None]))
    hopes = values + HOPE * (values - beside.min(axis=1))
    hopes[~np.isfinite(hopes) | (values < beside.max(axis=1)) | repeated[:, None]] = -math.inf
    return hopes, np.minimum(np.take_along_axis(apart, near, axis=1).mean(axis=1) / 2, 0.5)
