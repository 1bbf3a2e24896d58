"""The map from the search's variables to a controller."""

from abc import ABC, abstractmethod
from enum import IntEnum, auto
from functools import cached_property
from typing import Any

import numpy as np

from hifoopy._system import System
from hifoopy._typing import Array

# Poles that agree this well, in controllers drawn at random, are fixed by the structure.
SAME_POLE = 1e-9


class GainClaim(IntEnum):
    """A claim to the overall gain of a series. The strongest keeps it, and the weaker ones give theirs up."""

    NONE = 0  # it has no gain to tune
    FILTER = auto()
    CONTROLLER = auto()
    KEPT = auto()  # it may have one, and cannot give that up


class Parametrization(ABC):
    """x ↦ K = [[Dk, Ck], [Bk, Ak]], defined for every real x: bounds are built into the map.

    A `scale` is a positive array of K's shape: the change of each entry that moves the loop by order one.
    """

    order: int
    size: int
    suggested: Array | None = None  # the user's own start, if the structure has one
    is_given = False  # it is one controller, to be measured: a goal that it cannot meet is no error
    whole_rows: Array | slice | None = None  # if x is just these rows of K, and the others are fixed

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

    def entries(self) -> tuple[Array, Array] | None:
        """If x is just some entries of K: K with those at zero, and their flat indices."""
        return None

    def parameters(self, x: Array) -> dict[str, Any]:
        """The controller in the user's terms, as floats and arrays."""
        return {}

    @property
    def gain_claim(self) -> GainClaim:
        return GainClaim.KEPT if self.size else GainClaim.NONE

    def with_unit_gain(self) -> "Parametrization":
        """The same with its overall gain held at 1. Called only if its claim is FILTER or CONTROLLER."""
        return self

    def at_poles(self, x: Array, poles: Array, rng: np.random.Generator) -> Array:
        """x with its poles moved to a random choice among these stable ones, if it knows how.

        A sampled pole is given as the s that Tustin's rule maps to it.
        """
        return x

    def sample(self, rng: np.random.Generator) -> tuple[Array, Array]:
        """An x in general position, whatever the plant, and the steps near it."""
        ones = np.ones(self.gain(np.zeros(self.size)).shape)
        x = self.draw(rng.normal(size=ones.shape), ones, 1.0, rng)
        steps = self.steps(x, ones)
        return x + rng.normal(size=len(x)) * steps, steps

    @cached_property
    def generic(self) -> Array:
        """A K in general position: what holds for it holds for all but a few."""
        return self.gain(self.sample(np.random.default_rng(0))[0])

    def aligned(self, scale: Array) -> Array:
        """A free controller's `scale`, in the state coordinates by which this one's gain is to be judged."""
        return scale

    def fixed_poles(self) -> list[complex]:
        """The poles that every controller of the structure has."""
        rng, spectra = np.random.default_rng(0), []
        for _ in range(3):
            A = System.from_gain(self.gain(self.sample(rng)[0]), self.order).A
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

    whole_rows = slice(None)

    def __init__(self, ncon: int, nmeas: int, order: int) -> None:
        self.order = order
        self.shape = (ncon + order, nmeas + order)
        self.size = self.shape[0] * self.shape[1]

    def gain(self, x: Array) -> Array:
        return x.reshape(self.shape)

    def entries(self) -> tuple[Array, Array]:
        return np.zeros(self.shape), np.arange(self.size)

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
