"""The map from the search's variables to a controller."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from hifoopy._system import System
from hifoopy._typing import Array

# Poles that agree this well, in controllers drawn at random, are fixed by the structure.
SAME_POLE = 1e-9


class Parametrization(ABC):
    """x ↦ K = [[Dk, Ck], [Bk, Ak]], defined for every real x: bounds are built into the map.

    A `scale` is a positive array of K's shape: the change of each entry that moves the loop by order one.
    """

    order: int
    size: int
    suggested: Array | None = None  # the user's own start, if the structure has one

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

    def fixed_poles(self) -> list[complex]:
        """The poles that every controller of the structure has."""
        rng, spectra = np.random.default_rng(0), []
        ones = np.ones(self.gain(np.zeros(self.size)).shape)
        for _ in range(3):
            x = self.draw(rng.normal(size=ones.shape), ones, 1.0, rng)
            A = System.from_gain(self.gain(x + rng.normal(size=len(x)) * self.steps(x, ones)), self.order).A
            if not np.isfinite(A).all():  # a user's function is undefined there
                return []
            spectra.append(np.linalg.eigvals(A).astype(complex))
        return [
            pole
            for pole in spectra[0].tolist()
            if all(abs(poles - pole).min() <= SAME_POLE * abs(pole) for poles in spectra[1:])
        ]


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


def align(scale: Array, gain: Array, order: int) -> Array:
    """`scale` in the controller state coordinates where it comes nearest to the nonzero entries of `gain`.

    A structure that fixes its own realisation, such as Bk = 1, moves the whole loop gain into other entries.
    """
    rows, columns = np.nonzero(gain)
    row_states, column_states = (np.eye(size)[:, size - order :] for size in gain.shape)
    incidence = row_states[rows] - column_states[columns]
    if not incidence.any():
        return scale
    logs = np.linalg.lstsq(incidence, np.log(np.abs(gain[rows, columns]) / scale[rows, columns]))[0]
    return scale * np.exp((row_states @ logs)[:, None] - column_states @ logs)
