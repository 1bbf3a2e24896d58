"""The diagrams of one design, whose tunable blocks side by side are the controller."""

from collections.abc import Mapping
from copy import copy
from typing import Any

import numpy as np

from hifoopy._checks import common_dt, format_shape
from hifoopy._diagrams.diagram import Diagram
from hifoopy._limits import MAX_PARAMETERS
from hifoopy._plants.diagram import DiagramPlant
from hifoopy._plants.kind import BlockPlace, PlantKind
from hifoopy._plants.wiring import place_blocks
from hifoopy._structures import Pattern, Structure
from hifoopy._structures.blocks import Blocks
from hifoopy._structures.parametrization import Parametrization
from hifoopy._typing import Array

# An entry of a structure's gain that is zero in this many random controllers is zero in all.
PATTERN_SAMPLES = 3


class NamedBlocks(Blocks):
    """The blocks of diagrams side by side, each with its parameters under its name."""

    def __init__(self, places: Mapping[str, BlockPlace], dt: float) -> None:
        ncon, nmeas = map(sum, zip(*(place.shape for place in places.values()), strict=True))
        rows, columns = list(range(ncon)), list(range(nmeas))
        blocks = [(at.parametrization, rows[at.controls], columns[at.measurements]) for at in places.values()]
        super().__init__(blocks, ncon, nmeas, dt)
        self.names, self.is_given = list(places), all(block.part.is_given for block in self.blocks)

    def parameters(self, x: Array) -> dict[str, Any]:
        pairs = zip(self.names, self.blocks, strict=True)
        return {name: block.part.parameters(x[block.variables]) for name, block in pairs}


class Diagrams:
    """One diagram, or a list of them that share their tunable blocks by name."""

    def __init__(self, plant: Any) -> None:
        self.listed = not isinstance(plant, Diagram)
        diagrams = {f"plant[{i}]": each for i, each in enumerate(plant if self.listed else [plant])}
        self.structures: dict[str, Structure | int] = {}
        self.shapes: dict[str, tuple[int, int]] = {}
        for label, diagram in diagrams.items():
            if not isinstance(diagram, Diagram):
                raise TypeError(f"{label} is no Diagram, but others in the list are; see feedback_loop")
            for name, (inputs, outputs) in diagram._wiring.tunable.items():
                self._share(name, diagram._structures[name], (len(outputs), len(inputs)), label)
        self.dt = common_dt({label: each._wiring.fixed.dt for label, each in diagrams.items()})
        wirings = (each._wiring for each in diagrams.values())
        self.wirings = [wiring._replace(fixed=wiring.fixed._replace(dt=self.dt)) for wiring in wirings]

    @classmethod
    def of(cls, plant: Any) -> "Diagrams | None":
        """The `plant` argument, if it holds a diagram."""
        if isinstance(plant, cls):
            return plant
        items = plant if isinstance(plant, list | tuple) else [plant]
        return cls(plant) if any(isinstance(item, Diagram) for item in items) else None

    @property
    def orders(self) -> dict[str, int]:
        """Those of the blocks of which only the order is given."""
        return {name: each for name, each in self.structures.items() if isinstance(each, int)}

    @property
    def is_unstructured(self) -> bool:
        """Whether the controller is one block of which only the order is given."""
        return len(self.structures) == len(self.orders) == 1

    def at_order(self, order: int) -> "Diagrams":
        if not self.is_unstructured:
            raise ValueError(
                "design_orders varies the order of a diagram's only tunable block, stated by an order, but "
                f"the blocks are {self.structures}"
            )
        other = copy(self)
        other.structures = dict.fromkeys(self.structures, order)
        return other

    def bind(self, name: str) -> Parametrization:
        structure, (m, p) = self.structures[name], self.shapes[name]
        if isinstance(structure, int):
            if (m + structure) * (p + structure) > MAX_PARAMETERS:
                raise ValueError(f"block {name!r} passes the limit of {MAX_PARAMETERS:,} parameters")
            structure = Pattern(a=np.full((structure, structure), np.nan))
        try:
            return structure.bind(m, p, self.dt)
        except ValueError as error:
            raise ValueError(f"block {name!r}, with {p} inputs and {m} outputs: {error}") from None

    def compile(self, parts: Mapping[str, Parametrization]) -> tuple[list[PlantKind], Parametrization]:
        """The plants, and the controller's parametrization, for these parametrizations of the blocks."""
        places, pattern, whole = self.layout(parts)
        return self.plants(places, pattern), whole

    def layout(
        self, parts: Mapping[str, Parametrization]
    ) -> tuple[dict[str, BlockPlace], Array, Parametrization]:
        """Where the blocks lie, which entries of the gain can be other than zero, and its parametrization."""
        places = place_blocks(self.wirings, {name: part.order for name, part in parts.items()})
        places = {name: place._replace(parametrization=parts[name]) for name, place in places.items()}
        whole, rng = NamedBlocks(places, self.dt), np.random.default_rng(0)
        pattern = np.any([whole.gain(whole.sample(rng)[0]) != 0 for _ in range(PATTERN_SAMPLES)], axis=0)
        for place in places.values():  # a block that is switched off still closes its loop
            if not pattern[place.controls].any():
                pattern[place.controls, place.measurements] = True
        return places, pattern, whole

    def plants(self, places: dict[str, BlockPlace], pattern: Array) -> list[PlantKind]:
        return [
            DiagramPlant(wiring, places, pattern, index if self.listed else None).closed
            for index, wiring in enumerate(self.wirings)
        ]

    def _share(self, name: str, structure: Structure | int, shape: tuple[int, int], label: str) -> None:
        first, first_shape = self.structures.setdefault(name, structure), self.shapes.setdefault(name, shape)
        # A user's structure may print as nothing but its address.
        differs = repr(first) != repr(structure) and " at 0x" not in repr(first)
        if type(first) is not type(structure) or differs or shape != first_shape:
            raise ValueError(
                f"the diagrams share the block {name!r}, but it is {first!r}, {format_shape(first_shape)}, "
                f"at first and {structure!r}, {format_shape(shape)}, in {label}"
            )
