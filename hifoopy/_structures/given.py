"""One controller, with nothing to tune."""

from contextlib import suppress
from typing import Any

import numpy as np

from hifoopy._structures.matching import Target, padded
from hifoopy._structures.parametrization import Parametrization
from hifoopy._structures.pattern import named_matrices
from hifoopy._system import System
from hifoopy._typing import Array


class Given(Parametrization):
    """The controller exactly as it is realised. If it is of the `family`, it takes that one's parameters."""

    size, is_given = 0, True

    def __init__(self, controller: System, family: Parametrization | None = None) -> None:
        self.controller, self.order, self._family = controller, len(controller.A), family

    def gain(self, x: Array) -> Array:
        return self.controller.as_gain()

    def pull_back(self, x: Array, gradients: Array) -> Array:
        return np.zeros((len(gradients), 0))

    def steps(self, x: Array, scale: Array) -> Array:
        return np.zeros(0)

    def draw(self, guess: Array, scale: Array, omega: float, rng: np.random.Generator) -> Array:
        return np.zeros(0)

    def match(self, controller: System) -> Array:
        if not Target(controller, self.order, self.controller.dt).is_met(self.controller.as_gain()):
            raise ValueError("it is another controller")
        return np.zeros(0)

    def parameters(self, x: Array) -> dict[str, Any]:
        if self._family and self.order <= self._family.order:
            with suppress(ValueError):
                grown = padded(self.controller, self._family.order, self.controller.dt)
                return self._family.parameters(self._family.match(grown))
        return named_matrices(self.gain(x), self.order)
