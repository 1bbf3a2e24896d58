"""The map from the search's variables to a controller."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from hifoopy._system import System
from hifoopy._typing import Array


class Parametrization(ABC):
    """x ↦ K = [[Dk, Ck], [Bk, Ak]], defined for every real x: bounds are built into the map.

    A `scale` is a positive array of K's shape: the change of each entry that moves the loop by order one.
    """

    order: int
    size: int

    @abstractmethod
    def gain(self, x: Array) -> Array:
        """K; not finite where the map is undefined."""

    @abstractmethod
    def pull_back(self, x: Array, gradients: Array) -> Array:
        """Turn gradients by K, (q, rows, columns), into gradients by x, (q, size)."""

    @abstractmethod
    def steps(self, x: Array, scale: Array) -> Array:
        """For each variable, a positive change that moves K by about `scale`."""

    @abstractmethod
    def draw(self, guess: Array, scale: Array, omega: float, rng: np.random.Generator) -> Array:
        """A random start, modelled on `guess`: a random free K of suitable size, with poles near `omega`."""

    @abstractmethod
    def match(self, controller: System) -> Array:
        """The x that gives this controller's transfer function; ValueError, with the reason, if none does."""

    def parameters(self, x: Array) -> dict[str, Any]:
        """The controller in the user's terms, as floats and arrays."""
        return {}


class Free(Parametrization):
    """Every entry of K is a variable."""

    def __init__(self, ncon: int, nmeas: int, order: int) -> None:
        self.order = order
        self.shape = (ncon + order, nmeas + order)
        self.size = self.shape[0] * self.shape[1]

    def gain(self, x: Array) -> Array:
        return x.reshape(self.shape)

    def pull_back(self, x: Array, gradients: Array) -> Array:
        return gradients.reshape(len(gradients), self.size)

    def steps(self, x: Array, scale: Array) -> Array:
        return scale.flatten()

    def draw(self, guess: Array, scale: Array, omega: float, rng: np.random.Generator) -> Array:
        return guess.flatten()

    def match(self, controller: System) -> Array:
        return controller.as_gain().flatten()

    def parameters(self, x: Array) -> dict[str, Any]:
        a, b, c, d, _ = System.from_gain(self.gain(x), self.order)
        return {"a": a, "b": b, "c": c, "d": d} if self.order else {"d": d}
