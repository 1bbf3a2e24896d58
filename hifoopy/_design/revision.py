"""What a stabilising `initial=` shows of a plant, put into the user's own objects."""

import copy
from collections.abc import Mapping
from typing import Any

from hifoopy._diagrams.diagram import Diagram
from hifoopy._io.convert import as_process, is_plant_list
from hifoopy._plants.operator import Operator, OperatorBlock
from hifoopy._plants.operator_plant import OperatorModel


def with_operators(plant: Any, revised: Mapping[Operator, Operator]) -> Any:
    """A copy of the `plant` argument with these operators in place of the old."""

    def swapped(operators: tuple[Operator, ...]) -> tuple[Operator, ...]:
        return tuple(revised.get(each, each) for each in operators)

    if isinstance(plant, list | tuple) and (is_plant_list(plant) or isinstance(plant[0], Diagram)):
        return [with_operators(each, revised) for each in plant]
    plant = OperatorModel.of(as_process(plant)) if isinstance(plant, OperatorBlock) else plant
    if isinstance(plant, OperatorModel):
        plant = copy.copy(plant)
        plant._operators = swapped(plant._operators)
    elif isinstance(plant, Diagram):
        pulled = [
            (block._replace(operators=swapped(block.operators)), at) for block, at in plant._wiring.pulled
        ]
        plant = copy.copy(plant)
        plant._wiring = plant._wiring._replace(pulled=tuple(pulled))
    return plant
