"""Limits on performance that hold at each frequency by itself (Parrott 1978)."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hifoopy._bounds.small import column_norms, joined
from hifoopy._measures.balance import balance, rescale
from hifoopy._system import System
from hifoopy._typing import Array

# A generous bound on the relative error of a factorisation.
ROUNDING = 1e-14
# Taken off every bound for the rounding errors that are not estimated.
MARGIN = 1e-9
# A direction with a smaller share of an input's effect is rounding; no controller in doubles could use it.
_NO_EFFECT = 1e-15
# Skeel's bound is a worst case already, so it takes two rounding errors in place of ROUNDING.
_SKEEL = np.finfo(float).eps / ROUNDING
_GRID = 24
# The highest point is refined in at most this many batches, while that may gain more than the share _FLAT.
_REFINEMENTS, _FLAT = 8, 1e-9
# A batch's places, in shares of the way from the likeliest top to either end of the bracket.
_FAN = (0.6, 0.3, 0.1, 0.01)
# A parabola is trusted in a bracket that is this narrow, relatively, in frequency and in value.
_NARROW = 1e-2
# No balancing is needed if each state has this share of the largest entry in its row, and in its column.
_EVEN = 1e-2
# Entries in the largest temporary array.
_CHUNK = 1_000_000
# Up to this many states, a frequency costs mostly overhead.
_SMALL = 60


class Generalised(NamedTuple):
    """A plant from (w, u) to (z, y), whose D22 has no bearing on what controllers can achieve."""

    A: Array
    B1: Array
    B2: Array
    C1: Array
    C2: Array
    D11: Array
    D12: Array
    D21: Array

    def dual(self) -> "Generalised":
        A, B1, B2, C1, C2, D11, D12, D21 = self
        return Generalised(A.T, C1.T, C2.T, B1.T, B2.T, D11.T, D21.T, D12.T)

    def as_system(self) -> System:
        A, B1, B2, C1, C2, D11, D12, D21 = self
        D = joined(D11, D12, D21, np.zeros((len(C2), B2.shape[1])))
        return System(A, np.concatenate([B1, B2], axis=1), np.concatenate([C1, C2]), D)

    def like(self, system: System) -> "Generalised":
        """`system`, partitioned as this plant is."""
        (A, B, C, D, _), (z, w) = system, self.D11.shape
        return Generalised(A, B[:, :w], B[:, w:], C[:z], C[z:], D[:z, :w], D[:z, w:], D[z:, :w])

    def balanced(self) -> "Generalised":
        A, B, C, D, _ = self.as_system()
        sizes, n = abs(joined(A, B, C, 0 * D)), len(A)
        least = _EVEN * sizes.max(initial=0.0)
        np.fill_diagonal(sizes, 0.0)
        if not n or min(sizes[:n].max(axis=1).min(), sizes[:, :n].max(axis=0).min()) > least:
            return self
        return self.like(System(*rescale(A, B, C, balance(A, B, C)), D))


def parrott(plant: Generalised, points: Array) -> Array:
    """At each point s or z, the part of P11 that lies outside the range of P12, or of P21's rows."""
    A, B, C, D, _ = plant.as_system()
    (z, w), n, finite = plant.D11.shape, len(A), np.isfinite(points)
    rows = max(1, _CHUNK // (n + max(D.shape)) ** 2)
    if len(points) > rows:
        return np.concatenate([parrott(plant, points[i : i + rows]) for i in range(0, len(points), rows)])
    shifted = np.where(finite, points, 0)[:, None, None] * np.eye(n) - A
    shifted[~finite] = np.eye(n)
    try:
        resolvent = np.linalg.inv(shifted) * finite[:, None, None]
    except np.linalg.LinAlgError:  # a point is a pole, and says nothing
        values, regular = np.zeros(len(points)), np.linalg.slogdet(shifted).sign != 0
        if regular.any() and not regular.all():
            values[regular] = parrott(plant, points[regular])
        return values
    with np.errstate(all="ignore"):  # a point may be all but a pole
        states, (size_A, size_B, size_C, size_D, size_R) = resolvent @ B, map(abs, (A, B, C, D, resolvent))
        P, terms = C @ states + D, size_C @ abs(states) + size_D
        # Skeel's bound on how far rounding in s, A and the inverse can move each entry of P.
        spread = size_C @ size_R @ ((abs(shifted) + size_A) @ (size_R @ size_B)) + size_D
        sides = (P[:, :z], terms[:, :z], spread[:, :z]), (P.mT[:, :w], terms.mT[:, :w], spread.mT[:, :w])
        return np.maximum(_out_of_reach(*sides[0], w), _out_of_reach(*sides[1], z))


def _out_of_reach(P: Array, terms: Array, spread: Array, w: int) -> Array:
    """min ‖P11 + P12 Q‖ for stacked P = [P11, P12], less its rounding error."""
    sizes, spreads = column_norms(terms), _SKEEL * column_norms(spread)
    if not (finite := np.isfinite((spreads + sizes) ** 2)).all():
        usable = np.asarray(finite.all(axis=1))
        P, sizes = np.where(usable[:, None, None], P, 0.0), np.where(usable[:, None], sizes, 0.0)
    basis, error = column_space(P[:, :, w:], sizes[:, w:])
    error *= np.fmax.reduce(spreads[:, w:] / sizes[:, w:], axis=1, initial=1.0)
    rest = P[:, :, :w] - basis @ (basis.conj().mT @ P[:, :, :w])
    if rest.shape[1] < w:
        rest = rest.mT
    largest = np.sqrt(np.linalg.eigvalsh(rest.conj().mT @ rest).max(axis=1, initial=0.0))
    doubt = column_norms((error[:, None] * sizes[:, :w] + ROUNDING * spreads[:, :w]).T)
    return np.fmax(largest - doubt, 0.0)


def column_space(M: Array, sizes: Array) -> tuple[Array, Array]:
    """For stacked M with columns of about `sizes`: orthonormal bases padded with zeros, and their errors."""
    U, sigma, _ = np.linalg.svd(M / np.where(sizes > 0, sizes, 1.0)[..., None, :], full_matrices=False)
    effective = sigma > _NO_EFFECT
    return U * effective[..., None, :], ROUNDING / np.where(effective, sigma, 1.0).min(axis=-1, initial=1.0)


def boundary(omega: Array, sampled: bool) -> Array:
    """The points of the stability boundary at these frequencies."""
    if sampled:
        return np.where(omega == np.pi, -1.0, np.exp(1j * omega))
    return np.where(np.isinf(omega), np.inf, 1j * np.where(np.isinf(omega), 0.0, omega))


def supremum(
    function: Callable[[Array], Array],
    poles: Array,
    sampled: bool,
    band: tuple[float, float] | None,
    wide: bool,
) -> float:
    """The largest value found of a function of stacked boundary points, over a band that includes its ends.

    It is `wide` if each point costs a singular value decomposition of the order of the states.
    """
    top = np.pi if sampled else np.inf
    low, high = (0.0, top) if band is None else (band[0], min(band[1], top))
    if low > high:
        return 0.0
    poles = np.log(poles[poles != 0].astype(complex)) if sampled else poles
    poles = poles[(poles.imag >= 0) & (np.abs(poles) > ROUNDING * np.abs(poles).max(initial=0.0))]
    corners = np.append(np.abs(poles), [end for end in (low, high) if 0 < end < np.inf])
    slowest, fastest = (corners.min(), corners.max()) if len(corners) else (1.0, 1.0)
    share = 1 if len(poles) <= _SMALL or not wide else 6
    resonant = poles[np.argsort(np.abs(poles.real / poles))].imag[: _GRID // share]
    first, last, count = max(low, slowest / 30), min(high, fastest * 30), _GRID // share
    grid = first * (last / first) ** (np.arange(count) / (count - 1))
    # The value at a pole on the boundary is a limit, so the lowest frequency is approached in steps.
    near_zero = slowest * np.array([1e-3, 1e-5, 1e-7])[: 3 // share]
    omega = np.unique(np.clip(np.concatenate([[low, high], near_zero, grid, resonant]), low, high))
    values = function(boundary(omega, sampled))
    # Where points are dear, each batch is the likeliest top alone.
    fan, batches = (
        (_FAN, _REFINEMENTS) if not wide or len(poles) <= _SMALL // 2 else ((), 14 // min(share, 3))
    )
    for _ in range(batches):
        if not len(more := _near_top(omega, values, fan)):
            break
        omega, places = np.unique(np.concatenate([omega, more]), return_index=True)
        values = np.concatenate([values, function(boundary(more, sampled))])[places]
    return float(values.max())


def _near_top(omega: Array, values: Array, fan: tuple[float, ...]) -> Array:
    """Frequencies between the best one's neighbours, closest round the top of the parabola through them."""
    best = int(values.argmax())
    around = [max(best - 1, 0), best, min(best + 1, len(omega) - 1)]
    (left, middle, right), (before, top, after) = omega[around].tolist(), values[around].tolist()
    if not (0 < left < right < math.inf and top - min(before, after) > _FLAT * top):
        return np.zeros(0)
    a, b = math.log(left / middle), math.log(right / middle)
    centre = 0.4 * (a if -a > b else b)
    if a and b:
        rise, fall = (top - before) / -a, (top - after) / b
        vertex = (a + (b - a) * rise / (rise + fall)) / 2
        if (
            b - a < _NARROW
            and (rise + fall) / (b - a) * vertex**2 < _FLAT * top
            and top - min(before, after) < _NARROW * top
        ):
            return np.zeros(0)
        centre = vertex if fan or abs(vertex) > _NARROW * (b - a) else centre
    elif b - a < _NARROW:  # the band's end is the top
        return np.zeros(0)
    else:
        centre *= _NARROW / 10 if fan else 0.1
    return middle * np.exp([centre, *(centre + share * (end - centre) for share in fan for end in (a, b))])
