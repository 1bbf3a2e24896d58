"""Realisations that survive rounding, and how far rounding has moved a controller.

A delta form is a `System` whose A stands for A − I, so that x grows by A x + B y in each step. At fast
sampling its entries keep the digits that A loses to the 1 on its diagonal.
"""

import numpy as np
import scipy.linalg

from hifoopy._measures.abscissa import EPS
from hifoopy._measures.balance import balance, rescale
from hifoopy._plants.kind import continuous_rates
from hifoopy._system import System
from hifoopy._typing import Array

# A singular value of A − I up to this is rounding of A: the controller has an integrator.
INTEGRATOR = 8 * EPS
# Poles are parted only by a transformation with entries up to this, as their terms cancel by that factor.
MAX_COUPLING = 30.0
# Once the response has fallen to this share of what it was at lower frequencies, it counts as no smaller.
ROLLED_OFF = 1e-3
# An error at the very frequency of a pole with less damping than this says nothing: the gain is infinite.
UNDAMPED = 1e-6
# Below this many rad per sample, the response hangs on the last digits of A.
SLOWEST = 1e-8
FREQUENCIES = 60


def delta_form(system: System) -> System:
    return system._replace(A=system.A - np.eye(len(system.A)))


def shift_form(delta: System) -> System:
    return delta._replace(A=delta.A + np.eye(len(delta.A)))


def rounded(values: Array, kind: type) -> Array:
    """To the nearest of that type; subnormal numbers, which some processors lack, to zero."""
    values = np.asarray(values, float).astype(kind).astype(float)
    return np.where(abs(values) < np.finfo(kind).tiny, 0.0, values)


def balanced(delta: System) -> System:
    """The same states, scaled exactly, by powers of two."""
    A, B, C, D, dt = delta
    return System(*rescale(A, B, C, balance(A, B, C)), D, dt)


def modal(delta: System) -> System:
    """With A block diagonal as far as that is well-conditioned, triangular beyond, and exact integrators."""
    A, B, C, D, dt = balanced(delta)
    n, done = len(A), 0

    def rotate(Q: Array) -> None:
        A[done:], B[done:] = Q.T @ A[done:], Q.T @ B[done:]
        A[:, done:], C[:, done:] = A[:, done:] @ Q, C[:, done:] @ Q

    # Null vectors find a chain of integrators to full accuracy, where eigenvalues lose half their digits.
    while done < n and (svd := np.linalg.svd(A[done:, done:])).S[-1] <= INTEGRATOR:
        rotate(svd.Vh[::-1].T)
        A[done:, done], done = 0.0, done + 1
    if done < n:
        T, Q = scipy.linalg.schur(A[done:, done:])
        rotate(Q)
        A[done:, done:] = T
    start = 0
    for end in range(1, n):
        if A[end, end - 1]:  # within a complex pair
            continue
        head, tail = slice(start, end), slice(end, n)
        X, scale, singular = scipy.linalg.lapack.dtrsyl(A[head, head], A[tail, tail], -A[head, tail], isgn=-1)
        if not singular and scale == 1 and abs(X).max() <= MAX_COUPLING:
            B[head] -= X @ B[tail]
            C[:, tail] += C[:, head] @ X
            A[head, tail], start = 0.0, end
    return balanced(System(A, B, C, D, dt))


def frequencies(delta: System, loop_poles: Array) -> Array:
    """In rad per sample, from a decade below the loop's poles and the controller's own, to Nyquist's."""
    rates = continuous_rates(np.linalg.eigvals(modal(delta).A) + 1, True)
    speeds = abs(np.r_[rates, continuous_rates(loop_poles, True)])
    grid = np.geomspace(speeds[speeds > SLOWEST].min(initial=1.0) / 10, 0.999 * np.pi, FREQUENCIES)
    peaks = rates.imag[(rates.imag > grid[0]) & (abs(rates.real) > UNDAMPED * abs(rates))]
    return np.sort(np.r_[grid, peaks])


def relative_error(exact: System, other: System, angles: Array) -> float:
    """The largest change of the response between two delta forms, whatever the units of the signals."""
    if not np.isfinite(other.as_gain()).all():
        return np.inf
    wanted, found = (_response(balanced(each), angles) for each in (exact, other))
    sizes, errors = abs(wanted), abs(found - wanted)
    for axis in (1, 2):
        typical = np.median(sizes, axis=0, keepdims=True).max(axis=axis, keepdims=True)
        sizes, errors = (each / np.where(typical > 0, typical, 1.0) for each in (sizes, errors))
    size, error = sizes.max(axis=(1, 2)), errors.max(axis=(1, 2))
    size = np.maximum(size, ROLLED_OFF * np.maximum.accumulate(size))
    return float((error / np.where(size > 0, size, 1.0)).max())


def _response(delta: System, angles: Array) -> Array:
    A, B, C, D, _ = delta
    return np.array(
        [C @ np.linalg.solve(point * np.eye(len(A)) - A, B) + D for point in np.expm1(1j * angles)]
    )
