"""An easier landscape for the first part of a descent, which fades as the descent converges.

It taxes high gain. Gain is cheap, so an untaxed descent runs off to a gain at which the other directions
freeze, and settles there short of the optimum. The last, smallest rate of tax also says when more gain
buys almost nothing.

It blurs abscissas. A sharp abscissa traps a descent wherever two poles first meet.
"""

import math
from typing import NamedTuple

import numpy as np

from hifoopy._search.objective import SHARP, Blur
from hifoopy._structures.parametrization import Parametrization
from hifoopy._typing import Array
from hifoopy.solvers._minimax_step import Pieces

# Gains are in multiples of their scale. Up to the first they are free. Beyond the last, rounding in the
# closed loop spoils the sixth digit of the value.
TAX_FREE, HIGH_GAIN, MAX_GAIN = 10.0, 3e4, 1e7
# The share of the value that multiplying the gain by e must buy, at first and at last.
FIRST_RATE, LAST_RATE, RATE_CUT = 0.1, 2e-5, 5.0
# The blur as a multiple of the rate, in objectives and in constraints, and the rate at which it ends.
OBJECTIVE_BLUR, CONSTRAINT_BLUR, LAST_BLURRED_RATE = 3.0, 0.3, 1e-4


class Relaxation(NamedTuple):
    """`rate` is relative to `unit`, a typical size of the objective."""

    rate: float = 0.0
    unit: float = 1.0
    blurred: bool = False
    free: float = TAX_FREE
    faded_at: float = math.inf  # the gain when the rate was last cut

    @property
    def tax(self) -> float:
        return self.rate * self.unit

    @property
    def blur(self) -> Blur:
        return (OBJECTIVE_BLUR * self.tax, CONSTRAINT_BLUR * self.rate) if self.blurred else SHARP

    def can_fade(self, paying: bool, unit: float) -> bool:
        return self.blurred or (paying and self.tax > LAST_RATE * unit)

    def faded(self, unit: float, gain: float) -> "Relaxation":
        rate = self.rate / RATE_CUT
        blurred = self.blurred and rate * self.unit > LAST_BLURRED_RATE * unit
        return self._replace(rate=rate, blurred=blurred, faded_at=gain)

    def holds_back(self, gain: float) -> bool:
        """Whether only the tax keeps the gain finite: it is huge, or it jumped at the last cut."""
        return gain > HIGH_GAIN or gain > 1.5 * max(self.faded_at, self.free)

    def waived(self, gain: float) -> "Relaxation":
        """With the present gain and a little more free, so that the tax does not shift a finite optimum."""
        return self._replace(free=1.1 * gain)

    def levy(self, pieces: Pieces, parametrization: Parametrization, x: Array, scale: Array) -> Pieces:
        """The pieces with tax · log(gain) added to the objective, and the originals kept as `plain`."""
        relative = parametrization.gain(x) / scale
        excess = float(np.vdot(relative, relative)) / self.free**2
        if excess <= 1:
            return pieces
        amount = 0.5 * self.tax * (math.log(excess) + 1 / excess - 1)  # sets in smoothly
        slope = relative / scale * (self.tax * (1 - 1 / excess) / (excess * self.free**2))
        return pieces.plus(amount, parametrization.pull_back(x, slope[None]))
