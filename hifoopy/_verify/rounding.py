"""How much of a measure is rounding error, found by forming the loop again with other last digits.

At very high gain, or where many poles nearly coalesce, two correct programs compute different values for
one controller. Error bounds overstate that a hundredfold, so it is sampled instead.
"""

import math
from collections.abc import Callable

import numpy as np

from hifoopy._goals.terms import ChannelTerm, H2Term, PoleTerm, PseudospectralTerm, Term
from hifoopy._measures.abscissa import EPS, abscissa, is_stable
from hifoopy._measures.h2 import h2_squared
from hifoopy._measures.peak_gain import gain_at
from hifoopy._measures.pseudospectral import pseudospectral_pieces
from hifoopy._plants.loop import close_loop
from hifoopy._plants.plant import Plant
from hifoopy._system import System

# The relative change of the entries in each copy, in units of the machine precision. The first is large
# enough to move even a result that has cancelled to a last bit.
JITTERS = (100, 1, 1, 1, 1)
# A first sample that changes a measure by less than this share needs no others.
HARMLESS = 1e-11
# Poles must be inside by SAFETY times their error, which for a cluster is far above the machine precision.
# The first copy must be stable too, and needs no others if it takes less than the share CLEAR of the margin.
SAFETY, CLEAR = 10.0, 1e-3
# A pole below this share of the fastest may be lost, and come out as the same zero in every copy.
DROWNED = 1e-4 * EPS


class RoundedLoop:
    """A closed loop, and copies of it as other programs might compute them."""

    def __init__(self, plant: Plant, controller: System) -> None:
        self.plant, self.controller = plant, controller
        self.loop = close_loop(plant, controller)
        self._copies: list[System] = []

    def is_stable(self) -> bool:
        """Whether it is stable beyond doubt."""
        A, sampled = self.loop.A, bool(self.plant.dt)
        if not len(A) or not is_stable(A, sampled):
            return not len(A)
        worst = abscissa(A, sampled)
        margin, shift = sampled - worst, abs(abscissa(self._copy(0).A, sampled) - worst)
        if not CLEAR * margin < shift < margin:
            return shift < margin
        return margin > SAFETY * self._change(lambda loop: abscissa(loop.A, sampled), worst, 0.0)

    def error(self, term: Term, cost: float, scale: float) -> float:
        """The uncertainty of a term's finite cost, of which the digits relative to `scale` matter."""
        if term.is_void:
            return 0.0
        change = self._change(self._measure(term), cost, HARMLESS * scale)
        return change if term.logarithmic else max(change, DROWNED * abs(self.loop.A.trace()))

    def _change(self, measure: Callable[[System], float], value: float, harmless: float) -> float:
        change = 0.0
        for index, jitter in enumerate(JITTERS):
            try:
                change = float(np.maximum(change, abs(measure(self._copy(index)) - value) / jitter))
            except np.linalg.LinAlgError:
                return math.inf
            if change < harmless:
                break
        return math.inf if math.isnan(change) else change

    def _copy(self, index: int) -> System:
        if index == len(self._copies):
            rng, size = np.random.default_rng(index), JITTERS[index] * EPS

            def jittered(system: System) -> System:
                A, B, C, D = (M + M * rng.uniform(-size, size, M.shape) for M in system[:4])
                return System(A, B, C, D, system.dt)

            self._copies.append(jittered(close_loop(self.plant, jittered(self.controller))))
        return self._copies[index]

    def _measure(self, term: Term) -> Callable[[System], float]:
        """The term's cost, or for a peak the gain at its frequency, as a function of the whole loop."""
        if isinstance(term, PseudospectralTerm):
            return lambda loop: pseudospectral_pieces(loop.A, term.epsilon, bool(loop.dt)).values.max()
        if isinstance(term, PoleTerm):
            return lambda loop: term.score(np.linalg.eigvals(loop.A).astype(complex))[0].max()
        if isinstance(term, H2Term):  # from the Gramian, as others compute it, and not from its factor
            return lambda loop: h2_squared(_measured(term, loop))[0] ** 0.5
        response = term.response(self.controller.as_gain())
        assert response is not None
        omega = response.peaks[0] * (self.plant.dt or 1)
        return lambda loop: gain_at(_measured(term, loop), omega)


def _measured(term: Term, loop: System) -> System:
    """The system of which the term is a norm."""
    A, B, C, D, dt = loop
    if not isinstance(term, ChannelTerm):
        return System.resolvent(A, dt)
    return System(A, B[:, term.inputs], C[term.outputs], D[term.outputs][:, term.inputs], dt).balanced()
