"""The plants at any parameters, for the same controllers as those of one design problem."""

import re
from typing import Any

from hifoopy._checks import format_dt
from hifoopy._design import arguments, assembly
from hifoopy._diagrams.tuned import Diagrams
from hifoopy._plants.kind import PlantKind
from hifoopy._scenarios.probe import Probe
from hifoopy._scenarios.scenarios import Scenarios
from hifoopy._search.problem import DesignProblem


def in_general_position(scenarios: Scenarios) -> Any:
    """The plants by which to judge what the controller needs: the nominal ones may have a zero by chance."""
    outlines = []
    for scenario in scenarios.nominal + scenarios.generic:
        with scenarios.blaming(scenario):
            diagrams = arguments.as_diagrams(plant := scenarios.varied(scenario))
            plants = [] if diagrams else assembly.as_plants(plant, scenarios.nmeas, scenarios.ncon)
            outlines.append([_blocks(diagrams), *map(_signals, plants)])
            _compare(outlines[-1], outlines[0])
    return scenarios.varied(*scenarios.generic)


def probe_for(scenarios: Scenarios, problem: DesignProblem) -> Probe:
    """`problem` is on plants that are laid out as the user's are."""
    request = problem.request
    return Probe(scenarios, _Builder(scenarios, problem), request.goals, request.constraints, problem.order)


class _Builder:
    def __init__(self, scenarios: Scenarios, problem: DesignProblem) -> None:
        nominal, request = scenarios.varied(), problem.request
        self._sizes = scenarios.nmeas, scenarios.ncon
        self._family = request.structure or request.integrating or problem.parametrization
        diagrams = arguments.as_diagrams(nominal)
        self._blocks, self._outline = _blocks(diagrams), list[str]()
        if diagrams:
            places = problem.plants[0].blocks(problem.order)
            self._layout = diagrams.layout({name: at.parametrization for name, at in places.items()})[:2]
        self._outline = list(map(_signals, self(nominal)))

    def __call__(self, plant: Any) -> list[PlantKind]:
        """A `plant` argument that is laid out as the user's is, or that lists scenarios."""
        diagrams = arguments.as_diagrams(plant)
        _compare([_blocks(diagrams)], [self._blocks])
        plants = (
            diagrams.plants(*self._layout)
            if diagrams
            else assembly.as_kinds(plant, self._family, *self._sizes)
        )
        if len(plants) == len(self._outline):
            _compare(list(map(_signals, plants)), self._outline)
        return plants


def _blocks(diagrams: Diagrams | None) -> str:
    text = (
        f"the tunable blocks {diagrams.structures} of sizes {diagrams.shapes}" if diagrams else "no diagram"
    )
    return re.sub(" at 0x[0-9a-fA-F]+", "", text)


def _signals(plant: PlantKind) -> str:
    inputs, outputs = (", ".join(names) for names in (plant.input_names, plant.output_names))
    return f"the inputs {inputs} and the outputs {outputs}, {format_dt(plant.dt)}"


def _compare(found: list[str], nominal: list[str]) -> None:
    for new, old in zip(found, nominal, strict=False):
        if new != old:
            raise ValueError(
                f"it changed its sizes, signals or time base. It has {new:.200}; at the nominal parameters "
                f"it has {old:.200}"
            )
