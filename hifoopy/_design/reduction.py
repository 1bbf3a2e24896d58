"""A controller of lower order that resembles a given one, as a start."""

import numpy as np
from scipy.linalg import solve_continuous_lyapunov, solve_discrete_lyapunov

from hifoopy._measures.abscissa import abscissa
from hifoopy._system import System
from hifoopy._typing import Array


def reductions(controller: System, order: int) -> list[System]:
    """Its balanced truncation, which keeps the direct term, and residualisation, which keeps the DC gain."""
    A, B, C, D, dt = _balanced_realisation(controller.balanced())
    kept, cut = slice(order), slice(order, None)
    result = [System(A[kept, kept], B[kept], C[:, kept], D, dt)]
    settling = bool(dt) * np.eye(len(A) - order) - A[cut, cut]
    if np.linalg.cond(settling) < 1e14:
        to_cut = np.linalg.solve(settling, np.hstack([A[cut, kept], B[cut]]))
        gain = (
            np.block([[A[kept, kept], B[kept]], [C[:, kept], D]])
            + np.vstack([A[kept, cut], C[:, cut]]) @ to_cut
        )
        result.append(System(gain[kept, kept], gain[kept, cut], gain[cut, kept], gain[cut, cut], dt))
    return result


def _balanced_realisation(system: System) -> System:
    """The states in the order of their Hankel singular values. Unstable poles are shifted inside for that."""
    A, B, C, D, dt = system
    worst, speeds = abscissa(A, bool(dt)), abs(np.linalg.eigvals(A))
    if dt:
        stable = A / max(1.0, 1.01 * worst)
        P, Q = solve_discrete_lyapunov(stable, B @ B.T), solve_discrete_lyapunov(stable.T, C.T @ C)
    else:
        margin = 1e-3 * (speeds[speeds > 1e-8 * speeds.max()].min() if speeds.any() else 1.0)
        stable = A - max(0.0, 1.1 * worst + margin) * np.eye(len(A))
        P, Q = solve_continuous_lyapunov(stable, -B @ B.T), solve_continuous_lyapunov(stable.T, -C.T @ C)
    R, L = _root(P), _root(Q)
    U, sigma, Vh = np.linalg.svd(L.T @ R)
    weights = np.maximum(sigma, 1e-16 * sigma[0]) ** -0.5
    right, left = R @ Vh.T * weights, (L @ U * weights).T
    return System(left @ A @ right, left @ B, C @ right, D, dt)


def _root(gramian: Array) -> Array:
    """A square root, kept invertible so that a non-minimal controller has a balancing too."""
    values, vectors = np.linalg.eigh((gramian + gramian.T) / 2)
    return vectors * np.sqrt(np.maximum(values, 1e-14 * (values[-1] or 1.0)))
