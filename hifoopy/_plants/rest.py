"""What remains of a plant once its operators are pulled out."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from hifoopy._measures.balance import balance
from hifoopy._plants.dense import DensePlant
from hifoopy._plants.kind import Channel, PlantKind
from hifoopy._plants.operator import Operator, owner, pattern_of
from hifoopy._plants.plant import Plant
from hifoopy._typing import Array


class Rest(DensePlant):
    """The dense plant with every operator at zero. In its `data`, w ends with v and z with q, unnamed."""

    def __init__(self, plant: Plant, operators: Sequence[Operator] = (), index: int | None = None) -> None:
        super().__init__(plant, index)
        self.operators, (z, w), (v, q) = tuple(operators), self.data.D11.shape, pattern_of(operators).shape
        self.ports = Channel(list(range(w - v, w)), list(range(z - q, z)))
        if operators:
            self.input_names = plant.input_names[: w - v] + plant.input_names[w:]
            self.output_names = plant.output_names[: z - q] + plant.output_names[z:]

    @cached_property
    def closed(self) -> PlantKind:
        """The plant with its operators, of their kind."""
        return owner(self.operators)._plant(self) if self.operators else self

    def with_ports(self, channel: Channel) -> Channel:
        """The channel from (w, v) to (z, q)."""
        return Channel(channel.inputs + self.ports.inputs, channel.outputs + self.ports.outputs)

    @cached_property
    def scales(self) -> Array:
        if not self.operators:
            return super().scales
        data, (v, q) = self.data, self.ports
        return balance(self._generator(), np.hstack([data.B1[:, v], data.B]), np.vstack([data.C1[q], data.C]))
