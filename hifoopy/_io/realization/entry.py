"""One entry of a transfer matrix, in whichever form it was given.

Points of the plane are held as offsets x from where slow dynamics gather: x = s, or x = z − 1 in sampled
time. That keeps the digits of a fast-sampled pole which z itself would round away.
"""

from abc import ABC, abstractmethod
from collections.abc import Hashable

import numpy as np

from hifoopy._typing import Array

EPS = float(np.finfo(float).eps)
# The last-digit errors that a number may have gathered in sampling and in products of systems.
ULPS = 8
# Numbers are too coarse if one last digit of each can change the response by this share. The true errors
# are some ten times smaller than that bound.
MATERIAL = 1e-2


class Entry(ABC):
    """`order` states and the direct term `direct`. Entries with equal `key` have the same A and b."""

    order: int
    direct: float
    key: Hashable

    @property
    @abstractmethod
    def poles(self) -> Array:
        """Their offsets, exactly 0 for an integrator."""

    @property
    @abstractmethod
    def zeros(self) -> Array:
        """Their offsets."""

    @property
    def error_bounds(self) -> Array:
        """How far errors of `ULPS` last digits can move each pole; 0 for one that was given as such."""
        return np.zeros(self.order)

    @property
    def is_coarse(self) -> bool:
        """Whether the last digits of the given numbers decide stability, or much of the response."""
        return False

    @abstractmethod
    def with_integrators(self, count: int) -> "Entry":
        """The entry with its `count` slowest poles, which are within rounding of it, at the centre."""

    @abstractmethod
    def response(self, x: Array) -> tuple[Array, Array]:
        """The values at these offsets, and how much one last digit of each given number changes them."""

    @abstractmethod
    def realize(self, slowest: float) -> tuple[Array, Array, Array]:
        """A and the vectors b and c, with integrators scaled like poles of the speed `slowest`."""


def rates(offsets: Array, sampled: bool) -> Array:
    """The continuous-time poles, per sample in sampled time, where a delay counts as merely fast."""
    return np.log(np.where(offsets == -1, EPS, 1 + offsets) + 0j) if sampled else offsets + 0j


def frequencies(offsets: Array, sampled: bool) -> Array:
    """Where these poles or zeros bend the response."""
    return np.minimum(abs(rates(offsets, sampled)), np.pi if sampled else np.inf)


def boundary(omega: Array, sampled: bool, outside: Array | float = 0.0) -> Array:
    """The offsets of these frequencies, moved out of the stable region by the share `outside` of each."""
    s = omega * (1j + outside)
    return np.expm1(s) if sampled else s


def power_of_two(size: Array | float) -> Array:
    """The nearest one: scaling by it rounds nothing."""
    return np.exp2(np.round(np.log2(size)))


def improper(zeros: int, poles: int, where: str) -> ValueError:
    return ValueError(
        f"the transfer function{where} is improper (numerator of degree {zeros}, denominator of "
        f"degree {poles}), so it has no state-space form; add fast poles"
    )
