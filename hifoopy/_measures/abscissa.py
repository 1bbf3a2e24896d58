"""Measures of the eigenvalues: the spectral abscissa or radius, and any other score of a pole."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import lapack

from hifoopy._measures.pieces import RankOnePieces
from hifoopy._typing import Array

EPS = float(np.finfo(float).eps)
# Eigenvalues that nearly coalesce are computed with errors that a search would exploit. Charging each
# piece a multiple of its own rounding error stops the search while the value can still be reproduced.
ROUNDING_CHARGE = 5e4 * EPS

# The smoothing of more poles than this is narrowed: S grows with the square of their number.
FEW_POLES = 10

# Maps eigenvalues to their scores s and to weights w with ds = Re(w dλ).
Score = Callable[[Array], tuple[Array, Array]]


def real_part(poles: Array) -> tuple[Array, Array]:
    return poles.real, np.ones(len(poles))


def modulus(poles: Array) -> tuple[Array, Array]:
    return abs(poles), np.exp(-1j * np.angle(poles))


def abscissa(A: Array, sampled: bool = False) -> float:
    """The largest real part of an eigenvalue; in sampled time the largest modulus."""
    poles = np.linalg.eigvals(A)
    return float(abs(poles).max(initial=0.0) if sampled else poles.real.max(initial=-np.inf))


def is_stable(A: Array, sampled: bool = False) -> bool:
    """Whether every eigenvalue is inside the stability region by more than its rounding error."""
    if not len(A):
        return True
    # Balancing isolates eigenvalues that stand alone on the diagonal. Those are exact.
    balanced, low, high, _, _ = lapack.dgebal(A, scale=1, permute=1)
    core = balanced[low : high + 1, low : high + 1]
    alone = np.diag(balanced)
    alone = np.concatenate([alone[:low], alone[high + 1 :]])
    boundary = float(sampled)
    margin = 10 * EPS * float(np.linalg.norm(core, 1))
    return bool(((abs(alone) if sampled else alone) < boundary).all()) and (
        abscissa(core, sampled) < boundary - margin
    )


def eigenvalue_pieces(A: Array, score: Score, count: int) -> RankOnePieces:
    """The `count` eigenvalues of the closed upper half plane with the highest scores.

    A simple eigenvalue with eigenvectors y and x moves by dλ = y* dA x / (y* x).
    """
    real, imag, left, right, info = lapack.dgeev(A, lwork=64 * len(A))
    if info:
        raise np.linalg.LinAlgError("the eigenvalues did not converge")
    upper = (imag >= 0).nonzero()[0]
    poles = real[upper] + 1j * imag[upper]
    values, weights = score(poles)
    if len(upper) > count:
        keep = values.argsort()[-count:]
        upper, poles, values, weights = upper[keep], poles[keep], values[keep], weights[keep]
    # LAPACK stores the imaginary part of a complex eigenvector in the next column.
    paired = poles.imag > 0
    following, unit = upper + paired, 1j * paired[:, None]
    x = right.T[upper] + unit * right.T[following]
    y = left.T[upper] - unit * left.T[following]
    overlap = (y * x).sum(axis=1)
    overlap[overlap == 0] = EPS
    y *= (weights / overlap)[:, None]
    rounding = ((abs(y) @ abs(A)) * abs(x)).sum(axis=1)
    return RankOnePieces(values + ROUNDING_CHARGE * rounding, poles, y, x)


def smoothed_abscissa(A: Array, width: float, sampled: bool) -> tuple[float, Array]:
    """An upper bound on the abscissa or radius, within a few `width`, that is smooth in A; and its gradient.

    It is the minimum over σ of σ + width² S(σ), where S(σ) = ∫ |trace exp((A − σ)t)|² dt, or the like sum
    in sampled time. S is a symmetric function of the eigenvalues, so it stays smooth where they coalesce,
    and there the abscissa is not even Lipschitz. Unlike the smoothed abscissa of Vanbiervliet and others
    (2009), which has a Frobenius norm for the trace, it does not depend on the state coordinates.
    """
    value = 0.0

    def share(upper: Array) -> tuple[Array, Array]:
        nonlocal value
        value, weights = smoothed_shares(upper, width, sampled)
        return upper.real, weights

    pieces = eigenvalue_pieces(A, share, len(A))
    return value, (pieces.left.T @ pieces.right).real


def smoothed_shares(upper: Array, width: float, radius: bool) -> tuple[float, Array]:
    """That bound from the eigenvalues of the closed upper half plane, and w with d(bound) = Re Σ w dλ."""
    paired = upper.imag > 0
    poles = np.concatenate([upper, upper[paired].conj()])
    value, weights = _smoothed(poles, width * min(1.0, FEW_POLES / len(poles)) ** 2, radius)
    return value, weights[: len(upper)] * (1 + paired)


def _smoothed(poles: Array, width: float, sampled: bool) -> tuple[float, Array]:
    """The bound, and the weights w with d(bound) = Re Σ w dλ."""
    worst = float(abs(poles).max() if sampled else poles.real.max())
    # S is a sum of terms 1 / (σ − c), over 2, with these c.
    if sampled:
        roots = np.sqrt(poles[:, None] * poles.conj())
        centres = np.concatenate([roots, -roots], axis=1)
    else:
        centres = (poles[:, None] + poles.conj()) / 2
    sigma = worst + width / 2  # left of the minimum: the worst pole alone puts it at width / √2
    for _ in range(30):
        inverse = 1 / (sigma - centres)
        squares = inverse * inverse
        slope = 0.5 * width**2 * squares.sum().real
        # Newton's method on slope^(-1/2) = 1, which is linear for a single cluster.
        step = slope * (slope**0.5 - 1) / (0.5 * width**2 * (squares * inverse).sum().real)
        if not abs(step) > 1e-7 * width:
            break
        sigma = max(sigma + step, (sigma + worst) / 2)
    if sampled:
        weights = 2 * sigma * (1 / (sigma**2 - roots**2) ** 2) @ poles.conj()
    else:
        weights = 0.5 * squares.sum(axis=1)
    return sigma + 0.5 * width**2 * float(inverse.sum().real), width**2 * weights
