"""The closed loop of a plant with delays: its roots, its stability, and which model gives what."""

import math
from functools import cached_property
from typing import Any

import numpy as np

from hifoopy._measures.abscissa import EPS, Score
from hifoopy._measures.delays import roots
from hifoopy._measures.delays.characteristic import Characteristic
from hifoopy._measures.delays.pade import TRUSTED, pade
from hifoopy._measures.pieces import GainPieces, RankOnePieces
from hifoopy._measures.weights import Weighting
from hifoopy._plants.delay.peaks import DelayPeaks
from hifoopy._plants.kind import ClosedLoop, Report
from hifoopy._system import System
from hifoopy._typing import Array

MAX_POLE_PIECES = 16
# The model that tests stability in the search has at most this many states; beyond it the roots are counted.
STABILITY_STATES = 48
# That for step responses is accurate up to this multiple of 1/h, if so many states allow.
STEP_RADIUS, STEP_STATES = 10.0, 80


class DelayLoop(DelayPeaks):
    @cached_property
    def characteristic(self) -> Characteristic:
        if isinstance(shared := self.context.shared, DelayLoop):
            return shared.characteristic
        (A, B, C, D, _), (w, z), plant = (
            self.inner.system,
            map(len, self.feedback.channel),
            self.feedback.plant,
        )
        return Characteristic(
            System(A, B[:, w:], C[z:], D[z:, w:]), plant.delays, plant.phases, self.is_exact
        )

    @cached_property
    def _roots(self) -> RankOnePieces:
        return roots.rightmost_roots(self.characteristic)

    @cached_property
    def poles(self) -> Array:
        """The rightmost roots. A neutral loop's strong abscissa stands among them as a real one."""
        upper = self._roots.labels
        return np.concatenate([upper, upper[upper.imag > 0].conj()])

    @cached_property
    def unstable_roots(self) -> float:
        """By the argument principle. It is inf if the loop is not strongly stable, and NaN if in doubt."""
        system = self.characteristic
        if not len(system.ports):
            return int((system.poles.real > 0).sum())
        if system.chain and system.chain.abscissa * system.longest > -roots.REPORT.gap:
            return math.inf
        try:
            count = system.count(0.0, self._nearest_roots, roots.REPORT.starts)
        except np.linalg.LinAlgError:
            count = None
        return math.nan if count is None else count

    def is_stable(self) -> bool:
        poles = self.poles
        margins = 100 * EPS * (abs(poles) + abs(self.characteristic.poles).max(initial=0.0))
        return bool((poles.real < -margins).all()) and self.unstable_roots == 0

    def instability(self) -> str:
        neutral = "strong " * bool(self.characteristic.chain)
        count = f", {self.unstable_roots} unstable roots" * (1 < self.unstable_roots < math.inf)
        return neutral + super().instability() + count

    def pole_pieces(self, score: Score) -> GainPieces:
        charged, poles, left, right = self._roots
        if not len(poles):
            raise FloatingPointError("the loop has no roots")
        values, weights = score(poles)
        values = values + abs(weights) * (charged - poles.real)
        pieces = RankOnePieces(values, poles, left * weights[:, None], right)
        return self._by_gain(pieces, values.argsort()[-MAX_POLE_PIECES:])

    def stability_pieces(self, reach: float, count: int) -> GainPieces | None:
        system, margin = self.characteristic, self.feedback.plant.margin
        if not len(system.ports):
            pieces, is_complete = self._roots, True
        else:
            if system.chain and system.chain.abscissa * system.longest > -roots.SEARCH.gap:
                raise FloatingPointError("the loop is not strongly stable")
            fastest = abs(system.poles[system.poles.real > 0]).max(initial=1 / system.longest)
            radius = min(system.crowded(0.0).max(initial=fastest), 1e3 / system.longest)
            model = pade(tuple(system.delays.tolist()), radius, TRUSTED, STABILITY_STATES)
            pieces = roots.joined_pieces([roots.slow_roots(system, model), *roots.chain_pieces(system)])
            is_complete = radius <= model.trusted
            if system.chain:
                pieces.values[-1] += roots.SEARCH.gap / system.longest
        self._nearest_roots, heights = pieces.labels, pieces.values + margin
        if not heights.max(initial=-1.0) < 0 or not (
            is_complete or system.count(0.0, pieces.labels, 10 * roots.SEARCH.starts) == 0
        ):
            raise FloatingPointError("the loop is unstable")
        close = heights.argsort()[-count:]
        close = close[heights[close] > -reach]
        return self._by_gain(pieces._replace(values=heights), close) if len(close) else None

    @cached_property
    def _nearest_roots(self) -> Array:
        if isinstance(shared := self.context.shared, DelayLoop):
            return shared._nearest_roots
        upper = self._roots.labels
        return upper[np.argsort(-upper.real)[: len(self.characteristic.kept) + 4 * MAX_POLE_PIECES]]

    def rational(self) -> ClosedLoop:
        delays = self.feedback.plant.delays
        model = pade(tuple(delays.tolist()), STEP_RADIUS / delays.max(), TRUSTED, STEP_STATES)
        feedback = self.feedback.rational(model)
        if self.is_exact:
            return feedback.exact(self.gain)
        return feedback.close(self.gain, self.context._replace(shared=None))

    def report(self, weighting: Weighting | None) -> Report | None:
        if weighting is not None:
            return None
        chain, count = self.characteristic.chain, self.unstable_roots
        details: dict[str, Any] = {"unstable_roots": count, "neutral": bool(chain)}
        message = "An argument-principle count on the exact delays confirms stability." * self.is_stable()
        if chain:
            details["chain_abscissa"] = chain.abscissa
            message += (
                " The loop is neutral, since a delayed signal feeds back directly, so its abscissa and its "
                "peaks are the strong ones, which hold under small changes of the delays."
            )
        if math.isnan(count) and self.abscissa() < 0:
            message += " The roots could not be counted, so stability is not confirmed."
        return Report(message.strip(), {}, details)

    def _by_gain(self, pieces: RankOnePieces, chosen: Array) -> GainPieces:
        """The chosen pieces, whose vectors are for the characteristic matrix."""
        kept, (w, z), n = self.characteristic.kept, map(len, self.feedback.channel), len(self.inner.system.A)
        size = n + len(self.feedback.plant.delays)
        left, right = (np.zeros((len(chosen), size + extra), complex) for extra in (z, w))
        left[:, kept + z * (kept >= n)], right[:, kept + w * (kept >= n)] = (
            pieces.left[chosen],
            pieces.right[chosen],
        )
        return self.inner.pieces_by_gain(
            RankOnePieces(pieces.values[chosen], pieces.labels[chosen], left, right)
        )
