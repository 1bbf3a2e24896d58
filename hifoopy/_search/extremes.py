"""How fast a loop's fastest pole is, and how slowly its slowest decays, beside the plant's own.

Poles that no controller moves, such as a weight's, count on neither side. In sampled time rates are per
sample, and a pole's speed is that of its image under Tustin's rule: z = 0 is not extreme, but z = −1 is.
"""

import math
from typing import NamedTuple

import numpy as np

from hifoopy._plants.kind import NEGLIGIBLE_POLE, ClosedLoop, PlantKind, continuous_rates
from hifoopy._typing import Array


class Extremes(NamedTuple):
    """The loop's greatest speed and least decay, and what is ordinary for each."""

    speed: float = 0.0
    usual_speed: float = 1.0
    decay: float = math.inf
    usual_decay: float = 1.0

    @classmethod
    def of(cls, loop: ClosedLoop) -> "Extremes":
        loop = loop.stand_in()
        plant, sampled = loop.feedback.plant, bool(loop.dt)
        if not plant.has_matrices or not len(poles := loop.poles[is_movable(loop.poles, plant)]):
            return cls()
        speeds, decays = abs(_images(poles, sampled)[0]), -continuous_rates(poles, sampled).real
        rates = plant.rates[is_movable(np.exp(plant.rates) if sampled else plant.rates, plant)]
        rates = rates[abs(rates) > NEGLIGIBLE_POLE * abs(rates).max(initial=0.0)]
        # A plant of integrators has no speed of its own, so the loop's middle pole sets the scale.
        middle = float(np.sort(speeds)[(len(speeds) - 1) // 2])
        own_decays = -rates.real[-rates.real > NEGLIGIBLE_POLE * abs(rates)]
        usual_decay = min(abs(rates).min(initial=middle), own_decays.min(initial=middle))
        return cls(speeds.max(), abs(rates).max(initial=0.0) or middle, decays.min(), usual_decay)

    @property
    def too_fast(self) -> float:
        return self.speed / (self.usual_speed or math.inf)

    @property
    def too_slow(self) -> float:
        return self.usual_decay / self.decay if self.decay > 0 else math.inf

    @staticmethod
    def worst(loops: "list[Extremes]") -> tuple[float, float]:
        """The largest `too_fast` and `too_slow`."""
        return max(each.too_fast for each in loops), max(each.too_slow for each in loops)

    def penalty(self, loop: ClosedLoop) -> tuple[float, Array]:
        """About log(too_fast) + log(too_slow) where those exceed 1, but smooth; and its gradient."""
        value, sampled, loop = 0.0, bool(loop.dt), loop.stand_in()
        if not loop.feedback.plant.has_matrices:
            return value, np.zeros(loop.gain.shape)

        def share(upper: Array) -> tuple[Array, Array]:
            nonlocal value
            count = is_movable(upper, loop.feedback.plant) * (1 + (upper.imag > 0))
            (s, slope), decays = _images(upper, sampled), -continuous_rates(upper, sampled).real
            fast, slow = count * abs(s / self.usual_speed) ** 4, count * (self.usual_decay / decays) ** 2
            value = math.log1p(fast.sum()) / 4 + math.log1p(slow.sum()) / 2
            fast, slow = fast / (1 + fast.sum()), slow / (1 + slow.sum())
            return fast + slow, fast * slope / s + slow / decays / (
                np.where(upper, upper, 1) if sampled else 1
            )

        gradient = loop.pole_pieces(share).gradients.sum(axis=0)
        return value, gradient


def is_movable(poles: Array, plant: PlantKind) -> Array:
    """False at the pole nearest to each fixed mode. `poles` may be those of the upper half plane alone."""
    movable, upper = np.ones(len(poles), bool), (poles.imag >= 0).all()
    for mode in plant.fixed_modes:
        if movable.any() and not (upper and mode.eigenvalue.imag < 0):
            movable[np.where(movable, abs(poles - mode.eigenvalue), np.inf).argmin()] = False
    return movable


def _images(poles: Array, sampled: bool) -> tuple[Array, Array | float]:
    """The poles in continuous time, and their derivatives by the poles."""
    return (2 * (poles - 1) / (poles + 1), 4 / (poles + 1) ** 2) if sampled else (poles, 1.0)
