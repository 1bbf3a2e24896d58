"""The feedback loop's own geometry: the curve that a step follows, and the metric that a descent starts in.

Changing the gain by Δ changes the closed loop by T12 Δ (I − T22 Δ)⁻¹ T21, which is linear not in Δ but in
Q = Δ (I − T22 Δ)⁻¹. So a straight line in Q, with a real matrix P standing in for T22 at the frequencies
that matter, follows valleys that are sharply curved in the gain itself. At high gain, where T22 is
nearly −K⁻¹ at every frequency, the stand-in is nearly exact.
"""

import math

import numpy as np
from scipy.linalg import lapack

from hifoopy._typing import Array
from hifoopy.solvers._minimax import Line


class FeedbackCurve(Line):
    """K + t D (I + t P D)⁻¹, for at most the share `reach` of the way to infinite gain."""

    def __init__(self, x: Array, d: Array, P: Array, reach: float) -> None:
        super().__init__(x, d)
        self._D, self._P = d.reshape(P.shape[::-1]), P
        self._PD, self._identity = P @ self._D, np.eye(len(P))
        lowest = lapack.dgeev(self._PD, compute_vl=0, compute_vr=0)[0].min()
        self.longest = reach / -lowest if lowest < 0 else math.inf

    def at(self, t: float) -> tuple[Array, Array]:
        right = self._right(t)
        step = self._D @ right
        return self.x + t * step.ravel(), (step @ right).ravel()

    def carry(self, t: float, J: Array) -> Array:
        right = self._right(t)
        left = np.eye(len(self._D)) - t * self._D @ right @ self._P
        return (left @ J.T.reshape(-1, *self._D.shape) @ right).reshape(J.shape).T

    def _right(self, t: float) -> Array:
        return lapack.dgesv(self._identity + t * self._PD, self._identity)[2]


def whitened_steps(controls: Array, measurements: Array, scale: Array, weakest: float) -> Array:
    """Changes of the gain, as columns, that disturb a stable loop equally and independently.

    The size of T12 Δ T21 is estimated from two covariances: of the effect of the controls on z, and of the
    measurements under noise at w. Whitening both undoes correlations that no scaling can.
    """
    logs = np.log(scale)  # the nearest scales that are a product of one for the row and one for the column
    rows, columns = np.exp(logs.mean(axis=1)), np.exp(logs.mean(axis=0) - logs.mean())
    return np.kron(_whitening(controls, rows, weakest), _whitening(measurements, columns, weakest))


def _whitening(covariance: Array, scales: Array, weakest: float) -> Array:
    values, vectors = np.linalg.eigh(covariance * scales * scales[:, None])
    values = np.maximum(values / values[-1], 0.0) + weakest
    return scales[:, None] * vectors * np.sqrt(np.exp(np.log(values).mean()) / values)
