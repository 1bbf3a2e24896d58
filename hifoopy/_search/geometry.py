"""The feedback loop's own geometry: the curve that a step follows, and the metric that a descent starts in.

Changing the gain by Δ changes the closed loop by T12 Δ (I − T22 Δ)⁻¹ T21, which is linear not in Δ but in
Q = Δ (I − T22 Δ)⁻¹. So a straight line in Q, with a real matrix P standing in for T22 at the frequencies
that matter, follows valleys that are sharply curved in the gain itself. At high gain, where T22 is
nearly −K⁻¹ at every frequency, the stand-in is nearly exact.
"""

import math

import numpy as np
from scipy.linalg import lapack

from hifoopy._measures.h2 import gramians
from hifoopy._plants.loop import Loop
from hifoopy._system import System
from hifoopy._typing import Array
from hifoopy.solvers._minimax import Line

# The curve reaches infinite gain in a finite step. A step goes at most this share of the way there.
REACH = 0.5
# A direction counts as at least this share of the strongest, however little of the signals lies in it.
WEAKEST = 1e-3


class FeedbackCurve(Line):
    """K + t D (I + t P D)⁻¹."""

    def __init__(self, x: Array, d: Array, P: Array) -> None:
        super().__init__(x, d)
        self._D, self._P = d.reshape(P.shape[::-1]), P
        self._PD, self._identity = P @ self._D, np.eye(len(P))
        lowest = lapack.dgeev(self._PD, compute_vl=0, compute_vr=0)[0].min()
        self.longest = REACH / -lowest if lowest < 0 else math.inf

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


def loop_response(loop: Loop, gain: Array, rates: list[float], weights: list[float]) -> Array:
    """The weighted sum of T22 at real points s, which unlike points iω are never near a resonance.

    `gain` is that of the loop without its D22.
    """
    negated, identity = -loop.S - loop.L @ gain @ loop.R, np.eye(loop.nstates)
    total = np.zeros(loop.L.shape)
    for s, weight in zip(rates, weights, strict=True):
        total += (
            weight * lapack.dgesv(negated + (math.exp(min(s, 50.0)) if loop.dt else s) * identity, loop.L)[2]
        )
    return loop.R @ total


def whitened_steps(loop: Loop, system: System, omega: float, scale: Array) -> Array:
    """Changes of the gain, as columns, that disturb the stable loop `system` equally and independently.

    The size of T12 Δ T21 is estimated from two covariances: of the measurements under noise at w, and of
    the effect of the controls on z. Whitening both undoes correlations that no scaling can.
    """
    n, width = loop.nstates, 1.0 if loop.dt else omega
    P, Q = gramians(system.A, system.B, system.C, bool(loop.dt))
    L, R, D12, D21 = loop.L[:n], loop.R[:, :n], loop.L[n:], loop.R[:, n:]
    logs = np.log(scale)  # the nearest scales that are a product of one for the row and one for the column
    rows, columns = np.exp(logs.mean(axis=1)), np.exp(logs.mean(axis=0) - logs.mean())
    controls = _whitening(L.T @ Q @ L + width * D12.T @ D12, rows)
    return np.kron(controls, _whitening(R @ P @ R.T + width * D21 @ D21.T, columns))


def _whitening(covariance: Array, scales: Array) -> Array:
    values, vectors = np.linalg.eigh(covariance * scales * scales[:, None])
    values = np.maximum(values / values[-1], 0.0) + WEAKEST
    return scales[:, None] * vectors * np.sqrt(np.exp(np.log(values).mean()) / values)
