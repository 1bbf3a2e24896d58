"""The robust stability margin: how far the ranges can be scaled about the nominal point."""

import math
import warnings
from dataclasses import dataclass

import numpy as np

from hifoopy._parallel.workers import Workers
from hifoopy._scenarios.probe import STABILITY, Probe
from hifoopy._scenarios.scenarios import Scenario
from hifoopy._scenarios.worst_case import QUICK, THOROUGH, WorstCases

# The boxes that are searched for a first unstable point.
SCALES = (2.0, 4.0, 10.0)
# A point is brought this close to the boundary, and a nearer one is sought by the second share.
ACCURACY, NEARER = 1e-6, 1e-3
ROUNDS = 12


@dataclass(frozen=True)
class StabilityMargin:
    """How far the uncertainty can be scaled about its nominal point. Above 1, no instability was found in it.

    Attributes
    ----------
    scale : float
        The least factor at which an unstable loop was found, so that the true margin is no larger. It is inf
        if there was none up to 10, and 0 if the nominal loop is unstable.
    parameters : dict or None
        Those that destabilise, on the edge of the scaled box.
    failure : str
        If the plant's function fails at `parameters`, before any loop is unstable: its error.
    """

    scale: float
    parameters: dict[str, float] | None = None
    failure: str = ""


def stability_margin(
    probe: Probe, workers: Workers, searched: WorstCases
) -> tuple[StabilityMargin, Scenario | None]:
    """With the scenario of its parameters. `searched` has been through the boxes as they are."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of plants that the user never stated
        found = [_Margin(probe, workers, searched, index).least() for index in searched.boxes]
        scale, scenario = min(found, key=lambda each: each[0])
        if scenario is None:
            return StabilityMargin(math.inf), None
        return StabilityMargin(scale, probe.scenarios.named(scenario), probe.failure(scenario)), scenario


class _Margin:
    """That of one box. An unstable point is moved in to the boundary, and the smaller box is searched."""

    def __init__(self, probe: Probe, workers: Workers, searched: WorstCases, index: int) -> None:
        self.probe, self.workers, self.index, self.box = probe, workers, index, searched.boxes[index]
        self.controller = searched.controller._replace(with_goals=False)
        self.nominal = Scenario(index, self.box.nominal)
        ours = [each for each in searched.readings if each.box == index]
        self.least_stable = max(ours, key=lambda each: searched.readings[each][STABILITY].values[0])

    def least(self) -> tuple[float, Scenario | None]:
        if self._is_unstable(self.nominal):
            return 0.0, self.nominal
        if not self.box.size:
            return math.inf, None
        found: Scenario | None = self.least_stable
        if not self._is_unstable(self.least_stable):
            found = next(
                filter(None, (self._unstable_within(scale, scale == SCALES[-1]) for scale in SCALES)), None
            )
        scale, edge = math.inf, None
        for _ in range(ROUNDS):
            if found is None:
                break
            edge = self.least_stable = self._on_the_boundary(found)
            scale = self.box.scale_of(edge.values)
            found = self._unstable_within(scale * (1 - NEARER), True)
        return scale, edge

    def _unstable_within(self, scale: float, thorough: bool) -> Scenario | None:
        cases = WorstCases(
            self.probe, self.workers, self.controller, True, {self.index: self.box.scaled(scale)}
        )
        reached = self.box.scale_of(self.least_stable.values)
        cases.search(QUICK, [self._along(self.least_stable, (1 - ACCURACY) * scale / (reached or 1))])
        if thorough and not cases.is_unstable:
            cases.search(THOROUGH)
        return cases.worst(STABILITY)[1] if cases.is_unstable else None

    def _on_the_boundary(self, unstable: Scenario) -> Scenario:
        inside, outside = 0.0, 1.0
        while outside - inside > ACCURACY * outside and outside > ACCURACY**2:
            middle = (inside + outside) / 2
            inside, outside = (
                (inside, middle) if self._is_unstable(self._along(unstable, middle)) else (middle, outside)
            )
        return unstable if outside == 1 else self._along(unstable, outside)

    def _along(self, scenario: Scenario, share: float) -> Scenario:
        offsets = np.subtract(scenario.values, self.nominal.values)
        return scenario._replace(values=tuple((self.nominal.values + share * offsets).tolist()))

    def _is_unstable(self, scenario: Scenario) -> bool:
        return bool(self.probe.read(scenario, self.controller)[STABILITY].values[0] > 0)
