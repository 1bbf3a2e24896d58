"""The closed loop of a dense plant."""

import math
from functools import cached_property

import numpy as np

from hifoopy._measures.abscissa import EPS, Score, eigenvalue_pieces, is_stable, modulus, real_part
from hifoopy._measures.h2 import gramians, h2_norm, h2_squared
from hifoopy._measures.peak_gain import band_limits, gain_at, highest_peaks, peak_pieces, textbook_piece
from hifoopy._measures.peaks import INFINITE, Band
from hifoopy._measures.pieces import GainPieces, RankOnePieces
from hifoopy._measures.response import Modes
from hifoopy._measures.weighted_gain import WeightedResponse
from hifoopy._measures.weights import Weighting
from hifoopy._plants.kind import Accuracy, ClosedLoop, Context, Feedback
from hifoopy._plants.lft import Lft
from hifoopy._system import System
from hifoopy._typing import Array

MAX_POLE_PIECES = 16
# On a plateau, a new peak can rise unseen between the samples. It does so near an old one.
SURROUNDINGS = (0.67, 0.85, 1.18, 1.5)
# Peaks within this share of the highest are marked in plots.
MARKED_PEAKS = 0.01
# A direct term this small beside the products that cancel to give it is rounding error.
CANCELLED = 1e-9
# The search takes a loop for stable when its poles are inside by this share of the fastest, and those near
# the boundary by this multiple of their condition numbers: both well above what verification asks.
STABILITY_MARGIN, POLE_ROUNDING = 1e-12, 300 * EPS


class DenseLoop(ClosedLoop):
    def __init__(
        self, feedback: Feedback, lft: Lft, gain: Array, system: System, context: Context | None = None
    ) -> None:
        self.feedback, self._lft, self.gain, self._system = feedback, lft, gain, system
        self.context = context or Context()
        self._modes: Modes | None = None
        self._peaks: dict[Band | Weighting | None, tuple[float, list[float]]] = {}

    @property
    def system(self) -> System:
        return self._system

    @property
    def modes(self) -> Modes:
        if self._modes is None:
            shared = self.context.shared
            self._modes = shared.modes if isinstance(shared, DenseLoop) else Modes(self._system.A)
        return self._modes

    @cached_property
    def poles(self) -> Array:
        return np.linalg.eigvals(self._system.A).astype(complex)

    def is_stable(self) -> bool:
        return is_stable(self._system.A, bool(self.dt))

    def peaks(self, band: Band | None) -> tuple[float, list[float]]:
        if band not in self._peaks:
            self._peaks[band] = highest_peaks(self._system, band, MARKED_PEAKS)
        return self._peaks[band]

    def h2_norm(self) -> float:
        return h2_norm(self._without_rounding_in_d())

    def weighted_peaks(self, weighting: Weighting) -> tuple[float, list[float]]:
        if weighting not in self._peaks:
            self._peaks[weighting] = self._weighted(weighting).highest_peaks(MARKED_PEAKS)
        return self._peaks[weighting]

    def unbounded_frequency(self, weighting: Weighting) -> float | None:
        return self._weighted(weighting).unbounded_frequency()

    def pole_pieces(self, score: Score) -> GainPieces:
        return self.pieces_by_gain(eigenvalue_pieces(self._system.A, score, MAX_POLE_PIECES))

    def peak_pieces(self, band: Band | None) -> GainPieces:
        _, _, level, accuracy, *_ = self.context
        arguments = self._system, self.modes, band_limits(self.dt, band)
        if accuracy is Accuracy.TEXTBOOK:
            return self.pieces_by_gain(textbook_piece(*arguments))
        return self.pieces_by_gain(peak_pieces(*arguments, self._hints(), level, accuracy is Accuracy.EXACT))

    def weighted_pieces(self, weighting: Weighting) -> GainPieces:
        response = WeightedResponse(self._system, weighting, self.feedback.plant.speed)
        exact = self.context.accuracy in (Accuracy.EXACT, Accuracy.TEXTBOOK)
        values, gradients, omega = response.pieces(self.modes, self._hints(), exact)
        count = 1 if self.context.accuracy is Accuracy.TEXTBOOK else len(values)
        by_gain = np.array([self.by_gain(gradient) for gradient in gradients[:count]])
        return GainPieces(values[:count], by_gain, omega[:count].tolist())

    def stability_pieces(self, reach: float, count: int) -> GainPieces | None:
        modes, sampled = self.modes, bool(self.dt)
        sizes = abs(modes.poles)
        margin = max(STABILITY_MARGIN * sizes.max(initial=0.0), self.feedback.plant.margin)
        heights = (sizes - 1 if sampled else modes.poles.real) + margin
        highest = heights.max(initial=-math.inf)
        if not highest < 0:
            raise FloatingPointError("the loop is unstable")
        if not highest > -reach:
            return None
        close = ((heights > -reach) & (modes.poles.imag >= 0)).nonzero()[0]
        close = close[heights[close].argsort()[-count:]]
        poles = modes.poles[close]
        chosen = np.zeros((len(heights), len(close)), complex)
        chosen[close, range(len(close))] = (modulus if sampled else real_part)(poles)[1]
        left, right = modes.solve(chosen, transposed=True).T, modes.vectors.T[close]
        pieces = self.pieces_by_gain(RankOnePieces(heights[close], poles, left, right))
        if not abs(pieces.gradients).max() < 1e100:  # a defective pole has no gradient
            return pieces._replace(gradients=np.zeros_like(pieces.gradients))
        # A cluster at the boundary could be on either side of it. No error exceeds the cluster's size.
        doubt = POLE_ROUNDING * np.vecdot(abs(left) @ abs(modes.A), abs(right))
        if (pieces.values + doubt).max() >= 0 and len(heights) > 1:
            spacing = np.partition(abs(poles[:, None] - modes.poles), 1)[:, 1]
            if (pieces.values + np.minimum(doubt, 3 * spacing)).max() >= 0:
                raise FloatingPointError("stability is in doubt")
        return pieces

    def by_gain(self, gradient: Array) -> Array:
        return self._lft.pull_back(self.gain, gradient)

    def pieces_by_gain(self, pieces: RankOnePieces) -> GainPieces:
        gradients = self._lft.pull_back_rank_one(self.gain, pieces.left, pieces.right)
        return GainPieces(pieces.values, gradients, pieces.labels.tolist())

    def covariances(self) -> tuple[Array, Array]:
        (A, B, C, _, dt), lft, n = self._system, self._lft, self._lft.nstates
        # White noise through a direct term counts over the loop's typical bandwidth.
        width = 1.0 if dt else float(np.exp(np.log(abs(np.linalg.eigvals(A))).mean()))
        P, Q = gramians(A, B, C, bool(dt))
        L, R, D12, D21 = lft.L[:n], lft.R[:, :n], lft.L[n:], lft.R[:, n:]
        return L.T @ Q @ L + width * D12.T @ D12, R @ P @ R.T + width * D21 @ D21.T

    def direct_term_cancels(self) -> bool:
        matrices, D22 = self.feedback.direct_matrices(), self.feedback.plant.D22
        if self.dt or matrices is None:
            return False
        if not self._system.D.any():
            return True
        D11, D12, D21 = matrices[-3:]
        Dk = self.gain[: D22.shape[1], : len(D22)]
        effective = Dk @ np.linalg.inv(np.eye(len(D22)) - D22 @ Dk)
        products = abs(D11) + abs(D12) @ abs(effective) @ abs(D21)
        return bool((abs(D11 + D12 @ effective @ D21) <= CANCELLED * products.max()).all())

    def _hints(self) -> list[float]:
        hints = [place.real for place in self.context.places]
        if self.context.accuracy is Accuracy.SURROUNDINGS:
            hints += [omega * factor for omega in hints if omega < INFINITE for factor in SURROUNDINGS]
        return hints

    def _without_rounding_in_d(self) -> System:
        return self._system._replace(D=0 * self._system.D) if self.direct_term_cancels() else self._system

    def _weighted(self, weighting: Weighting) -> WeightedResponse:
        system = self._system if weighting.is_proper else self._without_rounding_in_d()
        return WeightedResponse(system.balanced(), weighting, self.feedback.plant.speed)


class RoundedLoop(DenseLoop):
    """A copy of the exact loop `context.shared` with other last digits, measured as other programs do."""

    def peaks(self, band: Band | None) -> tuple[float, list[float]]:
        assert self.context.shared is not None
        frequencies = self.context.shared.peaks(band)[1]
        return gain_at(self._system.balanced(), frequencies[0] * (self.dt or 1)), frequencies

    def weighted_peaks(self, weighting: Weighting) -> tuple[float, list[float]]:
        assert self.context.shared is not None
        frequencies = self.context.shared.weighted_peaks(weighting)[1]
        return self._weighted(weighting).gain_at(min(frequencies[0] * (self.dt or 1), INFINITE)), frequencies

    def h2_norm(self) -> float:
        return h2_squared(self._system.balanced())[0] ** 0.5  # from the Gramian, and not from its factor
