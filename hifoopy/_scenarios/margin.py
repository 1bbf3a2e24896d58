"""The robust stability margin: how far the ranges can be scaled about the nominal point, and Δ with them."""

import math
import warnings

import numpy as np

from hifoopy._parallel.workers import Workers
from hifoopy._plants.margin import StabilityMargin
from hifoopy._scenarios.probe import STABILITY, Probe
from hifoopy._scenarios.scenarios import Scenario
from hifoopy._scenarios.worst_case import QUICK, THOROUGH, WorstCases

# The boxes that are searched for a first unstable point.
SCALES = (2.0, 4.0, 10.0)
# A point is brought this close to the boundary, and a nearer one is sought by the second share.
ACCURACY, NEARER = 1e-6, 1e-3
ROUNDS = 40


def stability_margin(
    probe: Probe, workers: Workers, searched: WorstCases
) -> tuple[StabilityMargin, Scenario | None]:
    """With the scenario of its parameters. `searched` has been through the boxes as they are."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of plants that the user never stated
        found = [_Margin(probe, workers, searched, index).least() for index in searched.boxes]
        return min(found, key=lambda each: each[0].scale)


class _Margin:
    """That of one box. An unstable point is moved in to the boundary, and the smaller box is searched."""

    def __init__(self, probe: Probe, workers: Workers, searched: WorstCases, index: int) -> None:
        self.probe, self.workers, self.index, self.box = probe, workers, index, searched.boxes[index]
        self.controller = searched.controller._replace(with_goals=False)
        self.nominal = Scenario(index, self.box.nominal)
        ours = [each for each in searched.readings if each.box == index]
        self.least_stable = max(ours, key=lambda each: searched.readings[each][STABILITY].values[0])

    def least(self) -> tuple[StabilityMargin, Scenario | None]:
        found = [(self._margin(each), each) for each in (self.nominal, self._edge()) if each]
        margin, scenario = min(found, key=lambda each: each[0].scale)
        return (margin, scenario) if margin.scale < math.inf else (StabilityMargin(math.inf), None)

    def _margin(self, scenario: Scenario) -> StabilityMargin:
        """The least factor that holds these parameters, and with them a Δ that destabilises."""
        probe, scale = self.probe, self.box.scale_of(scenario.values)
        parameters = probe.scenarios.named(scenario)
        if self._is_unstable(scenario, 0.0):
            return StabilityMargin(scale, parameters, probe.failure(scenario))
        margin = probe.margin(scenario, self.controller.gain)
        return StabilityMargin(max(scale, margin.scale), parameters, perturbation=margin.perturbation)

    def _edge(self) -> Scenario | None:
        if self._is_unstable(self.nominal, 0.0) or not self.box.size:
            return None
        self.controller = self.controller._replace(size=1.0)
        found: Scenario | None = self.least_stable
        if not self._is_unstable(self.least_stable, 1.0):
            found = next(
                filter(None, (self._unstable_within(scale, scale == SCALES[-1]) for scale in SCALES)), None
            )
        edge, clear = None, 0.0  # nothing was found at that scale
        for count in range(ROUNDS):
            if found is None:
                break
            edge = self.least_stable = self._on_the_boundary(found, self.controller.size)
            scale = min(self._margin(edge).scale, self.controller.size)
            # The least stable point may lie right at the boundary, so that a round gains little. Bisect too.
            clear, found = clear if clear < scale else 0.0, None
            if count and not (found := self._unstable_within(middle := (clear + scale) / 2, False)):
                clear = middle
            found = found or self._unstable_within(scale * (1 - NEARER), True)
        return edge

    def _unstable_within(self, scale: float, thorough: bool) -> Scenario | None:
        self.controller = self.controller._replace(size=scale)
        cases = WorstCases(
            self.probe, self.workers, self.controller, True, {self.index: self.box.scaled(scale)}
        )
        reached = self.box.scale_of(self.least_stable.values)
        cases.search(QUICK, [self._along(self.least_stable, (1 - ACCURACY) * scale / (reached or 1))])
        if thorough and not cases.is_unstable:
            cases.search(THOROUGH)
        return cases.worst(STABILITY)[1] if cases.is_unstable else None

    def _on_the_boundary(self, unstable: Scenario, size: float) -> Scenario:
        inside, outside = 0.0, 1.0
        while outside - inside > ACCURACY * outside and outside > ACCURACY**2:
            middle = (inside + outside) / 2
            inside, outside = (
                (inside, middle)
                if self._is_unstable(self._along(unstable, middle), middle * size)
                else (middle, outside)
            )
        return unstable if outside == 1 else self._along(unstable, outside)

    def _along(self, scenario: Scenario, share: float) -> Scenario:
        offsets = np.subtract(scenario.values, self.nominal.values)
        return scenario._replace(values=tuple((self.nominal.values + share * offsets).tolist()))

    def _is_unstable(self, scenario: Scenario, size: float) -> bool:
        return bool(self.probe.read(scenario, self.controller._replace(size=size))[STABILITY].values[0] > 0)
