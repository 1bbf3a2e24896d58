"""The one place where Slycot is called."""

import numpy as np
import slycot
from slycot.exceptions import SlycotError

from hifoopy._system import System
from hifoopy._typing import Array


def peak_frequency(system: System) -> float | None:
    """Where SLICOT's AB13DD finds the peak gain (rad per sample in sampled time); None if it fails."""
    A, B, C, D, dt = system
    n, (p, m) = len(A), D.shape
    # AB13DD never returns from data that are not finite, or whose squares are not.
    if not (n and all(abs(M).max() < 1e100 for M in (A, B, C, D))):
        return None
    try:
        return float(slycot.ab13dd("D" if dt else "C", "I", "S", "D", n, m, p, A, np.eye(n), B, C, D)[1])
    except SlycotError:
        return None


def balanced_realisation(A: Array, B: Array, C: Array, sampled: bool) -> tuple[Array, Array, Array] | None:
    """AB09AD's, which is minimal and ordered by Hankel singular values; None if it finds A unstable."""
    try:
        return slycot.ab09ad("D" if sampled else "C", "B", "N", *B.shape, len(C), A, B, C)[1:4]
    except SlycotError:
        return None


def minimal_realisation(A: Array, B: Array, C: Array, tolerance: float) -> tuple[Array, Array, Array]:
    """TB01PD's. It judges ranks beside the norm of all the data, so each input and output gets A's size."""
    (n, m), p, size = B.shape, len(C), np.linalg.norm(A) or 1.0
    b, c = (np.where(M.any(axis=0), np.linalg.norm(M, axis=0) / size, 1.0) for M in (B, C.T))
    # B and C double as work space, for which both need max(m, p) channels.
    B, C = (np.pad(M, ((0, 0), (0, max(m, p) - M.shape[1]))) for M in (B / b, C.T / c))
    A, B, C, order = slycot.tb01pd(n, m, p, A, B, C.T, equil="N", tol=tolerance)
    return A[:order, :order], B[:order, :m] * b, c[:, None] * C[:p, :order]
