"""Finding a given controller within a structure, whatever its realisation."""

from collections.abc import Iterator
from itertools import chain

import numpy as np

from hifoopy._measures.balance import typical_rate
from hifoopy._structures.parametrization import Parametrization
from hifoopy._system import System
from hifoopy._typing import Array

# The relative difference of two responses that still counts as the same controller.
SAME = 1e-7
# What a change of state coordinates leaves in place of a zero, beside the terms that cancel.
_NOISE = 1e-10
_RANDOM_STARTS = 12
_EVALUATIONS = 200
# Enough to try nearly every way of sharing a few poles among a few factors.
_SHARINGS = 100


class Target:
    """A controller's response at enough points to tell it from every other one of order up to `order`.

    The points lie on a ray into the unstable region, well away from integrators and resonances.
    The last row of `values` and `sizes` is for the point at infinity.
    """

    def __init__(self, controller: System, order: int, dt: float) -> None:
        self.origin = 1.0 if dt else 0.0
        A = controller.A - self.origin * np.eye(len(controller.A))
        A[np.abs(A) < _NOISE * self.origin] = 0.0  # or a sampled integrator would pass for a very slow pole
        self.rate = typical_rate(A)
        rates = np.abs(np.linalg.eigvals(A))
        low = rates[rates > 1e-3 * self.rate].min(initial=self.rate)
        radii = np.geomspace(0.03 * low, 30 * rates.max(initial=self.rate), len(A) + order + 4)
        self.points = self.origin + radii * np.exp(1j)
        states = self._states(controller)
        self.values = controller.C @ states + controller.D
        terms = np.abs(controller.C) @ np.abs(states) + np.abs(controller.D)
        sizes = np.maximum(np.abs(self.values), _NOISE / SAME * terms)
        sizes[-1] = sizes[-2:].max(axis=0)
        # An entry that is zero is compared with the largest of its point.
        sizes = np.where(sizes > 0, sizes, sizes.max(axis=(1, 2), keepdims=True))
        self.sizes = np.where(sizes > 0, sizes, 1.0)

    def _states(self, system: System) -> Array:
        states = np.linalg.solve(self.points[:, None, None] * np.eye(len(system.A)) - system.A, system.B)
        return np.concatenate([states, np.zeros_like(states[:1])])

    def errors(self, gain: Array) -> Array:
        """Real and imaginary parts of the relative differences from the controller with this K."""
        system = System.from_gain(gain, len(gain) - self.values.shape[1])
        return ((system.C @ self._states(system) + system.D - self.values) / self.sizes).ravel().view(float)

    def is_met(self, gain: Array) -> bool:
        return bool(np.abs(self.errors(gain)).max() <= SAME)

    def fit(self, structure: Parametrization, starts: list[Array]) -> Array | None:
        """Variables that give this response, by least squares from `starts` and then from random ones."""
        with np.errstate(all="ignore"):
            for start in starts:
                if self.is_met(structure.gain(start)):
                    return start
            for start in chain(starts, self.draws(structure, _RANDOM_STARTS)):
                if self.is_met(structure.gain(x := self.approach(structure, start))):
                    return x
        return None

    def approach(self, structure: Parametrization, start: Array, movable: Array | bool = True) -> Array:
        """A local least-squares fit of the variables that are `movable`."""
        from scipy.optimize import least_squares

        if (
            not structure.size
            or not np.any(movable)
            or not np.isfinite(self.errors(structure.gain(start))).all()
        ):
            return start
        steps = structure.steps(start, self.scale(structure.order)) * movable

        def errors(t: Array) -> Array:
            return np.nan_to_num(self.errors(structure.gain(start + steps * (t - 1))), nan=1 / SAME)

        # From t = 1, because the first trust region is as large as the first point.
        t = least_squares(errors, np.ones(len(start)), xtol=1e-14, gtol=None, max_nfev=_EVALUATIONS).x
        return start + steps * (t - 1)

    def scale(self, order: int) -> Array:
        """The likely size of each entry of a K with this response."""
        sizes = np.median(self.sizes, axis=0)
        states = np.full(order, self.rate**0.5)
        rows, columns = sizes.max(axis=1), sizes.max(axis=0) / sizes.max()
        return np.outer(np.append(rows, states), np.append(columns, states))

    def draws(self, structure: Parametrization, count: int) -> Iterator[Array]:
        """Random variables for a response of this size."""
        rng, order, scale = np.random.default_rng(0), structure.order, self.scale(structure.order)
        for _ in range(count):
            guess = scale * rng.normal(size=scale.shape)
            System.from_gain(guess, order).A[:] += (self.origin - self.rate) * np.eye(order)
            yield structure.draw(guess, scale, self.rate, rng)


def fit_at_poles(structure: Parametrization, controller: System, dt: float) -> Array:
    """`Parametrization.match` by least squares, from starts that already have the controller's poles."""
    target, rng = Target(controller, structure.order, dt), np.random.default_rng(0)
    poles = np.linalg.eigvals(controller.A).astype(complex) - target.origin
    poles = poles[(abs(poles + 1) < 1 if dt else poles.real < 0) & (abs(poles) > _NOISE * target.rate)]
    rates = poles / (dt * (1 + poles / 2)) if dt else poles

    def missed(x: Array) -> float:
        A = np.nan_to_num(System.from_gain(structure.gain(x), structure.order).A)
        gaps = np.abs((np.linalg.eigvals(A)[:, None] - target.origin) / poles - 1)
        return float(np.minimum(gaps.min(axis=0, initial=1.0), 1.0).sum())

    draws = target.draws(structure, _SHARINGS if len(poles) else 0)
    pairs = sorted(((structure.at_poles(x, rates, rng), x) for x in draws), key=lambda pair: missed(pair[0]))
    for start, drawn in pairs[:_RANDOM_STARTS]:
        # The poles are held at first, or a filter that has nothing to do could drift to the boundary.
        for movable in (np.isclose(start, drawn, SAME, 0), True):
            with np.errstate(all="ignore"):
                if target.is_met(structure.gain(start := target.approach(structure, start, movable))):
                    return start
    x = target.fit(structure, [])
    if x is None:
        raise ValueError("no values within the bounds were found that give its transfer function")
    return x


def padded(controller: System, order: int, dt: float, pole: float | None = None) -> System:
    """The same controller with states up to `order`, coupled to nothing; at `pole`, or else stable."""
    given = len(controller.A)
    grown = System.from_gain(np.pad(controller.as_gain(), (0, order - given)), order, dt)
    speeds = np.arange(1.0, order - given + 1)
    poles = 0.1 / speeds if dt else -typical_rate(controller.A) * speeds
    np.fill_diagonal(grown.A[given:, given:], poles if pole is None else pole)
    return grown
