"""Sample sets: random points near the iterate, and the gradients there."""

import math
from collections import deque
from collections.abc import Iterable

import numpy as np

from hifoopy._typing import Array
from hifoopy.solvers._run import Evaluate, Sample


def ball(rng: np.random.Generator, count: int, n: int, radius: float) -> Array:
    """`count` rows drawn uniformly from the ball of that radius about the origin."""
    U = rng.standard_normal((count, n))
    return U * (radius * rng.random(count) ** (1 / n) / np.sqrt(np.einsum("ij,ij->i", U, U)))[:, None]


def sample(evaluate: Evaluate, rng: np.random.Generator, x: Array, radius: float, count: int) -> list[Sample]:
    """Evaluate at `count` uniform points of the ball about x, and keep those where all is finite."""
    return [point for y in x + ball(rng, count, x.size, radius) if (point := evaluate(y)).f < math.inf]


def gradients(points: Iterable[Sample]) -> Array:
    """The gradients as rows."""
    return np.array([point.g for point in points])


class SampleSet:
    """The latest points that lie near the iterate; the eldest makes room for a new one."""

    def __init__(self, capacity: int) -> None:
        self.capacity = capacity
        self.points: deque[Sample] = deque(maxlen=capacity)

    @property
    def full(self) -> bool:
        return len(self.points) == self.capacity

    def within(self, x: Array, radius: float) -> list[Sample]:
        """The members within `radius` of x, eldest first."""
        if not self.points:
            return []
        D = np.array([point.x for point in self.points])
        D -= x
        near = np.einsum("ij,ij->i", D, D) <= radius**2
        return [point for point, keep in zip(self.points, near.tolist(), strict=True) if keep]

    def renew(self, x: Array, radius: float, fresh: Iterable[Sample]) -> None:
        """Forget what lies outside the ball about x, and add `fresh` (Que 2016, Algorithm 4, step 2)."""
        self.points = deque([*self.within(x, radius), *fresh], self.capacity)
