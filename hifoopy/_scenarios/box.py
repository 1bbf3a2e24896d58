"""Ranges of real parameters, as the image of the unit cube, and points that cover them."""

from collections.abc import Mapping
from itertools import product

import numpy as np

from hifoopy._typing import Array

Values = tuple[float, ...]  # of a box's parameters
Range = tuple[float, float, float]  # low, nominal, high

# A range whose ends have this ratio is covered evenly in its logarithm.
DECADE = 10.0
# Every other point of a sample is moved from the centre by this factor, and then back onto the faces: at a
# worst case, most parameters are at an end of their ranges.
STRETCH = 2.0


class Box:
    def __init__(self, ranges: Mapping[str, Range]) -> None:
        self.ranges, self.size = dict(ranges), len(ranges)
        self.low, middle, self.high = np.reshape(list(ranges.values()), (-1, 3)).T
        self.nominal: Values = tuple(middle.tolist())
        ends = np.sort(abs(np.array([self.low, self.high])), axis=0)
        self._wide = (np.sign(self.low) == np.sign(self.high)) & (ends[1] >= DECADE * ends[0])

    def at(self, point: Array) -> Values:
        """The parameters at a point of the unit cube. The ends are exact."""
        low, high = self._warped(self.low), self._warped(self.high)
        values = low + point * (high - low)
        values[self._wide] = np.sign(self.low[self._wide]) * np.exp(values[self._wide])
        values = np.where(point <= 0, self.low, np.where(point >= 1, self.high, values))
        return tuple(values.clip(self.low, self.high).tolist())

    def place(self, values: Values | Array) -> Array:
        """The inverse of `at`, also for many rows of values."""
        low, high = self._warped(self.low), self._warped(self.high)
        return (self._warped(np.asarray(values)) - low) / (high - low)

    def named(self, values: Values) -> dict[str, float]:
        return dict(zip(self.ranges, values, strict=True))

    def is_corner(self, values: Values) -> bool:
        return bool(((values == self.low) | (values == self.high)).all())

    def scaled(self, factor: float) -> "Box":
        """The box, scaled about its nominal point."""
        return Box(
            {
                name: (middle + factor * (low - middle), middle, middle + factor * (high - middle))
                for name, (low, middle, high) in self.ranges.items()
            }
        )

    def scale_of(self, values: Values) -> float:
        """The least factor for which the scaled box holds these values."""
        offsets = np.subtract(values, self.nominal)
        reach = np.subtract(np.where(offsets > 0, self.high, self.low), self.nominal)
        return float(np.divide(offsets, reach, np.zeros(self.size), where=offsets != 0).max(initial=0.0))

    def corners(self, most: int) -> list[Values]:
        """All of them, or this many in opposite pairs that are evenly spread."""
        if 2**self.size <= most:
            return [self.at(np.array(corner)) for corner in product((0.0, 1.0), repeat=self.size)]
        half = np.vstack([np.zeros(self.size), _sobol(self.size, most // 2 - 1).round()])
        return [self.at(corner) for one in half for corner in (one, 1 - one)]

    def sample(self, count: int) -> list[Values]:
        """The first points of a space-filling sequence. The very first is in general position."""
        if not self.size:
            return [()]
        points = _sobol(self.size, count)
        if self.size > 1:  # by the parity of the index, since alternate points lie in alternate halves
            moved = np.bitwise_count(np.arange(count)) % 2 == 1
            points[moved] = 0.5 + STRETCH * (points[moved] - 0.5)
        return list(map(self.at, points))

    def _warped(self, values: Array) -> Array:
        return np.log(abs(values), np.array(values, float), where=self._wide)


def _sobol(size: int, count: int) -> Array:
    from scipy.stats import qmc  # which takes longer to import than all of hifoopy

    return qmc.Sobol(size, seed=0).random_base2(count.bit_length())[:count]


def in_words(parameters: Mapping[str, float], digits: int = 6) -> str:
    return ", ".join(f"{name}={value:.{digits}g}" for name, value in parameters.items())
