"""Linear algebra for small real matrices, on which NumPy's checks take longer than LAPACK does."""

import math

import numpy as np
from scipy.linalg import lapack

from hifoopy._typing import Array


def norm(M: Array) -> float:
    """The Frobenius norm."""
    return math.sqrt(np.vdot(M, M).real)


def column_norms(M: Array) -> Array:
    return np.hypot.reduce(abs(M), axis=-2, initial=0.0)


def eigh(M: Array) -> tuple[Array, Array]:
    return _checked(*lapack.dsyevd(M)) if M.size else np.linalg.eigh(M)


def svd(M: Array) -> tuple[Array, Array, Array]:
    """With U and Vᵀ square."""
    return _checked(*lapack.dgesdd(M)) if M.size else np.linalg.svd(M)


def solve(A: Array, B: Array) -> Array:
    return _checked(*lapack.dgesv(A, B))[2] if B.size else B


def cholesky(M: Array) -> Array:
    return _checked(*lapack.dpotrf(M, lower=1))[0]


def joined(top_left: Array, top_right: Array, bottom_left: Array, bottom_right: Array) -> Array:
    (i, j), (k, m) = top_left.shape, bottom_right.shape
    M = np.empty((i + k, j + m))
    M[:i, :j], M[:i, j:], M[i:, :j], M[i:, j:] = top_left, top_right, bottom_left, bottom_right
    return M


def _checked(*results: Array) -> tuple:
    if results[-1]:
        raise np.linalg.LinAlgError("the factorisation failed")
    return results[:-1]
