"""The H2 norm and its gradient, from the two Gramians."""

import math

import numpy as np
import scipy.linalg
from scipy.linalg import lapack

from hifoopy._system import System
from hifoopy._typing import Array


def h2_norm(system: System) -> float:
    """The H2 norm of a stable system; inf in continuous time unless D = 0.

    It sums the columns of C U, where U U* is the Gramian (Hammarling 1982). The trace of C U U* Cᵀ would lose
    twice as many digits where a controller nearly cancels the response.
    """
    if not system.dt and system.D.any():
        return math.inf
    square = float(np.vdot(system.D, system.D))
    A, B, C, _, dt = system.balanced()
    identity = np.eye(len(A))
    T, Q = scipy.linalg.schur(A - bool(dt) * identity, output="complex") if len(A) else (A, A)
    B, C = Q.conj().T @ B, C @ Q
    if dt and len(A):  # the bilinear transform; of the full A, it could move poles near z = −1 outside
        T, B = (lapack.ztrtrs(T + 2 * identity, M)[0] for M in (T, 2**0.5 * B))
    for k in reversed(range(len(A))):
        pole, size = complex(T[k, k]), float(np.linalg.norm(B[k]))
        if not size:
            continue
        if not pole.real < 0:
            return math.inf
        alpha = math.sqrt(-2 * pole.real)
        direction, column = B[k] * (alpha / size), np.full(k + 1, size / alpha, complex)
        if k:
            shifted = T[:k, :k] + pole.conjugate() * np.eye(k)
            column[:k] = lapack.ztrtrs(shifted, -T[:k, k] * column[k] - B[:k] @ direction.conj())[0]
            B[:k] -= np.outer(column[:k], direction)
        square += float(np.linalg.norm(C[:, : k + 1] @ column)) ** 2
    return math.sqrt(square)


def h2_squared(system: System) -> tuple[float, Array]:
    """The squared H2 norm of a stable system, and its gradient with respect to [[A, B], [C, D]].

    In continuous time D is taken to be zero.
    """
    A, B, C, D, dt = system
    n = len(A)
    P, Q = gramians(A, B, C, bool(dt)) if n else (A, A)
    CP, QB = C @ P, Q @ B
    gradient = np.zeros((n + len(C), n + B.shape[1]))
    gradient[:n, :n] = Q @ A @ P if dt else Q @ P
    gradient[:n, n:], gradient[n:, :n] = QB, CP
    value = np.vdot(CP, C)
    if dt:
        gradient[n:, n:] = D
        value += np.vdot(D, D)
    return max(float(value), 0.0), 2 * gradient


def gramians(A: Array, B: Array, C: Array, sampled: bool) -> tuple[Array, Array]:
    """Both Gramians from one Schur form."""
    if sampled:
        A, B, C, _, _ = System(A, B, C, np.zeros((len(C), B.shape[1])), True).bilinear()
    T, _, _, _, U, _, info = lapack.dgees(lambda real, imag: None, A, lwork=64 * len(A))
    if info:
        raise np.linalg.LinAlgError("the Schur form did not converge")
    B, C = U.T @ B, C @ U
    P, p_scale, _ = lapack.dtrsyl(T, T, B @ B.T, tranb="T")
    Q, q_scale, _ = lapack.dtrsyl(T, T, C.T @ C, trana="T")
    return U @ P @ U.T / -p_scale, U @ Q @ U.T / -q_scale
