"""The plants, goals and constraints that a design remembers, to measure its controller again."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from hifoopy._diagrams.tuned import NamedBlocks
from hifoopy._goals.base import Goal, Requirement
from hifoopy._goals.plain import ForeignGoal, from_plain, to_plain
from hifoopy._plants.dense import DensePlant
from hifoopy._plants.diagram import DiagramPlant
from hifoopy._plants.kind import PlantKind
from hifoopy._plants.model import Model
from hifoopy._plants.plant import LAYOUT, Plant
from hifoopy._plants.sampling import HeldWiring, held
from hifoopy._plants.weighted import CancellingPlant
from hifoopy._plants.wiring import place_blocks
from hifoopy._search.problem import Request
from hifoopy._structures.given import Given
from hifoopy._structures.parametrization import Parametrization
from hifoopy._system import System
from hifoopy._typing import Array

# The name under which a controller that is no diagram's counts as a block.
WHOLE = ""


class PlantData(NamedTuple):
    """The arguments of a `Plant`. Its arrays are shared, so a design for each callback costs no memory."""

    matrices: dict[str, Array]
    input_names: tuple[str, ...]
    output_names: tuple[str, ...]
    weight_states: int = 0  # the first states, if they are those of weights, which the loop's zeros cancel

    @classmethod
    def of(cls, kind: PlantKind) -> "PlantData":
        plant, weight_states = kind.source
        matrices = {name: getattr(plant, name) for name in (LAYOUT if kind.has_channels else "ABCD")}
        return cls(matrices, kind.input_names, kind.output_names, weight_states)

    def plant(self, dt: float) -> Plant:
        return Plant(**self.matrices, dt=dt, input_names=self.input_names, output_names=self.output_names)


@dataclass(frozen=True, eq=False)
class Specification:
    """`plants` is empty for diagrams, whose wirings the design holds."""

    plants: tuple[PlantData | Model, ...]
    goals: tuple[Goal, ...]
    constraints: tuple[Requirement, ...]
    omitted: tuple[str, ...] = ()  # the names of the user's own goals, which saving or pickling left out

    @classmethod
    def of(cls, request: Request) -> "Specification":
        plants = tuple(plant.model or PlantData.of(plant) for plant in request.plants if plant.wiring is None)
        return cls(plants, tuple(request.goals), tuple(request.constraints))

    @classmethod
    def from_plain(cls, plants: tuple[PlantData | Model, ...], entry: Mapping[str, Any]) -> "Specification":
        omitted = list(map(str, entry["omitted"]))
        goals, constraints = (_converted(from_plain, entry[key], omitted) for key in ("goals", "constraints"))
        if not (all(isinstance(goal, Goal) for goal in goals) and all(item._hard for item in constraints)):
            raise ValueError("its goals and its constraints are mixed up")
        return cls(plants, goals, constraints, tuple(omitted))

    def to_plain(self) -> dict[str, Any]:
        """All but the plants."""
        omitted = list(self.omitted)
        goals, constraints = (
            _converted(to_plain, items, omitted) for items in (self.goals, self.constraints)
        )
        return {"goals": goals, "constraints": constraints, "omitted": omitted}

    def __reduce__(self) -> tuple[Any, ...]:
        # A user's class may be one that pickle refuses, or that the reader lacks.
        return self.from_plain, (self.plants, self.to_plain())

    def __deepcopy__(self, memo: Any) -> "Specification":
        return replace(self)


def blocks_of(design: Any) -> dict[str, System]:
    """A design's tunable blocks, or else its whole controller."""
    return design._blocks or {WHOLE: design._controller}


def parameters_of(design: Any, block: str) -> dict[str, Any]:
    return design.parameters.get(block, {}) if design._wirings else design.parameters


def loops_of(
    design: Any, blocks: Mapping[str, System], period: float = 0
) -> tuple[list[Any], Parametrization]:
    """The design's plants, behind a hold if a `period` is given, and these blocks as their controller."""
    dt, listed = period or design._controller.dt, design._plant_list
    plants: list[Any] = []
    for index, data in enumerate(design._specification.plants):
        position = index if listed else None
        if isinstance(data, Model):
            model = (data._held(period) if period else None) or data
            plants.append(
                model._plant(position, dt) if isinstance(model, Model) else DensePlant(model, position)
            )
            continue
        plant = data.plant(design._controller.dt)
        plant = held(plant, period) if period else plant
        count = data.weight_states
        plants.append(CancellingPlant(plant, count, position) if count else DensePlant(plant, position))
    if plants:
        return plants, Given(blocks[WHOLE])

    places = place_blocks(design._wirings, {name: len(block.A) for name, block in blocks.items()})
    places = {name: place._replace(parametrization=Given(blocks[name])) for name, place in places.items()}
    whole = NamedBlocks(places, dt)
    pattern = whole.gain(np.zeros(0)) != 0
    for place in places.values():  # a block that is switched off still closes its loop
        pattern[place.controls, place.measurements] |= not pattern[place.controls].any()
    for index, wiring in enumerate(design._wirings):
        wiring = HeldWiring.of(wiring, period) if period else wiring
        plants.append(DiagramPlant(wiring, places, pattern, index if listed else None).closed)
    return plants, whole


def loops_with_matrices(design: Any) -> tuple[Any, ...]:
    """Its closed loops; with matrices, which are made now, where a plant only stood in for a dense one."""
    loops, controller = list(design._loops), design._controller
    for index, data in enumerate(design._specification.plants if design._specification else ()):
        if isinstance(data, Model) and (load := data._as_loaded()):
            plant = DensePlant(replace(load(), dt=controller.dt), None)
            loops[index] = plant.feedback(design.order, plant.channel()).exact(controller.as_gain()).record()
    return tuple(loops)


def _converted(convert: Callable[[Any], Any], items: Iterable[Any], omitted: list[str]) -> tuple[Any, ...]:
    converted = []
    for item in items:
        try:
            converted.append(convert(item))
        except ForeignGoal as name:
            omitted.append(str(name))
    return tuple(converted)
