"""The plants at any parameters, for the same controllers as those of one design problem."""

import re
from typing import Any

from hifoopy._checks import format_dt
from hifoopy._design import arguments, assembly
from hifoopy._plants.kind import PlantKind
from hifoopy._scenarios.probe import Probe
from hifoopy._scenarios.scenarios import Scenarios
from hifoopy._search.problem import DesignProblem


def in_general_position(scenarios: Scenarios) -> Any:
    """The plants by which to judge what the controller needs: the nominal ones may have a zero by chance."""
    for scenario in scenarios.nominal + scenarios.generic:
        with scenarios.blaming(scenario):
            plant = scenarios.varied(scenario)
            arguments.as_diagrams(plant) or assembly.as_plants(plant, scenarios.nmeas, scenarios.ncon)
    return scenarios.varied(*scenarios.generic)


def probe_for(scenarios: Scenarios, problem: DesignProblem) -> Probe:
    """`problem` is on plants that are laid out as the user's are."""
    request = problem.request
    return Probe(scenarios, _Builder(scenarios, problem), request.goals, request.constraints, problem.order)


class _Builder:
    def __init__(self, scenarios: Scenarios, problem: DesignProblem) -> None:
        self._sizes = scenarios.nmeas, scenarios.ncon
        self._family = problem.request.structure or problem.request.integrating or problem.parametrization
        self._parts = {
            name: at.parametrization for name, at in problem.plants[0].blocks(problem.order).items()
        }
        self._outline: list[str] = []
        self._blocks = ""
        with scenarios.blaming(scenarios.nominal[0]):
            self(scenarios.varied())

    def __call__(self, plant: Any) -> list[PlantKind]:
        """A `plant` argument that is laid out as the user's is, or that lists scenarios."""
        diagrams = arguments.as_diagrams(plant)
        blocks = (
            f"the tunable blocks {diagrams.structures} of sizes {diagrams.shapes}"
            if diagrams
            else "no diagram"
        )
        blocks = re.sub(" at 0x[0-9a-f]+", "", blocks, flags=re.IGNORECASE)
        self._blocks = self._blocks or blocks
        _compare([blocks], [self._blocks])
        plants = (
            diagrams.compile(self._parts)[0]
            if diagrams
            else assembly.as_kinds(plant, self._family, *self._sizes)
        )
        outline = [f"{_signals(each)}, {format_dt(each.dt)}" for each in plants]
        self._outline = self._outline or outline
        if len(outline) == len(self._outline):
            _compare(outline, self._outline)
        return plants


def _signals(plant: PlantKind) -> str:
    inputs, outputs = (", ".join(names) for names in (plant.input_names, plant.output_names))
    return f"the inputs {inputs} and the outputs {outputs}"


def _compare(found: list[str], nominal: list[str]) -> None:
    for new, old in zip(found, nominal, strict=False):
        if new != old:
            raise ValueError(
                f"it changed its sizes, signals or time base. It has {new:.200}; at the nominal parameters "
                f"it has {old:.200}"
            )
