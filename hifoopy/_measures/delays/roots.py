"""The rightmost roots of a delay system, as pieces of the closed upper half plane.

The slow ones, where optima make roots coalesce, are the eigenvalues of a Padé model within the radius where
that is accurate. Newton's method finds the fast ones, from wherever the loop gain allows a root.
"""

import math
from typing import NamedTuple

import numpy as np

from hifoopy._measures.abscissa import eigenvalue_pieces, real_part
from hifoopy._measures.delays.characteristic import Characteristic
from hifoopy._measures.delays.pade import PRECISE, Pade, pade
from hifoopy._measures.pieces import RankOnePieces
from hifoopy._typing import Array


class Effort(NamedTuple):
    """Lengths are in units of 1/h, for the longest delay h."""

    radius: float  # within which the Padé model is exact but for rounding
    states: int  # that it may have
    depth: float  # left of the rightmost root, down to which no root is missed
    gap: float  # right of a neutral chain, within which roots may be missed; there are infinitely many
    starts: int  # of Newton's method, at most


SEARCH, REPORT = Effort(4.0, 160, 0.02, 1e-3, 400), Effort(16.0, 400, 0.1, 1e-6, 50_000)
# No line is further left than this, where the delays' gain would drown everything else in rounding.
LEFTMOST = -30.0
NEWTON_STEPS, CONVERGED, SAME_ROOT = 25, 1e-9, 1e-4


def rightmost_roots(system: Characteristic) -> RankOnePieces:
    """With gradients by [[A, B], [C, D]] of `system.system`. The last may be the strong abscissa's."""
    if not len(system.ports):
        return _eigenvalues(system.system.A)
    effort, h, chain = REPORT if system.thorough else SEARCH, system.longest, system.chain
    slow, trusted = _modelled_roots(system, effort)
    top = slow.labels.real.max(initial=LEFTMOST / h)
    line = max(top - effort.depth / h, chain.abscissa + effort.gap / h if chain else -math.inf)
    poles = system.poles[(system.poles.imag >= 0) & (abs(system.poles) >= trusted)]
    fast = _newton(system, poles[poles.real > line - 1 / h], line)
    line = max(line, fast.real.max(initial=-math.inf) - effort.depth / h)
    # Many starts mean roots further right. The line moves there, and fewer are needed.
    lowest = math.sqrt(max(trusted**2 - line**2, 0.0))
    for shift in (0.0, *(2.0 ** np.arange(-12, 6) / h)):
        bands = system.crowded(line + shift)
        bands = np.maximum(bands[bands[:, 1] > lowest], lowest)
        if np.diff(bands).sum() * system.delays.sum() < math.pi * effort.starts or not system.thorough:
            break
    starts = line + shift + 1j * system.spaced(bands, effort.starts)
    fast = np.concatenate([fast, _newton(system, starts, line)])
    fast = _distinct(fast[abs(fast) >= (1 - SAME_ROOT) * trusted], slow.labels, SAME_ROOT / h)
    parts = [slow, *([_simple_roots(system, fast)] if len(fast) else []), *chain_pieces(system)]
    return joined_pieces(parts) if len(parts) > 1 else slow


def _modelled_roots(system: Characteristic, effort: Effort) -> tuple[RankOnePieces, float]:
    """All those within some radius, and that radius."""
    for factor in (1, 3):  # a weak loop has all its roots far to the left
        radius = factor * effort.radius / system.longest
        model = pade(tuple(system.delays.tolist()), radius, PRECISE, effort.states)
        try:
            slow = slow_roots(system, model)
        except np.linalg.LinAlgError:  # the model's direct loop gain is exactly 1
            none = np.zeros((0, len(system.kept)))
            return RankOnePieces(np.zeros(0), np.zeros(0, complex), none, none), 0.0
        if len(slow.labels):
            break
    return _polished(system, slow) if system.thorough else slow, model.trusted


def slow_roots(system: Characteristic, model: Pade) -> RankOnePieces:
    """Those that the model can be trusted for."""
    closed, left, right = model.close(system.system)
    values, roots, y, x = _eigenvalues(closed.A)
    kept = abs(roots) <= model.trusted
    return RankOnePieces(values[kept], roots[kept], y[kept] @ left, x[kept] @ right.T)


def chain_pieces(system: Characteristic) -> list[RankOnePieces]:
    """The strong abscissa as a real root, if the system is neutral."""
    if not (chain := system.chain):
        return []
    value = np.array([chain.abscissa])
    return [RankOnePieces(value, value + 0j, chain.left[None], chain.right[None])]


def joined_pieces(parts: list[RankOnePieces]) -> RankOnePieces:
    return RankOnePieces(*map(np.concatenate, zip(*parts, strict=True)))


def _eigenvalues(A: Array) -> RankOnePieces:
    if not len(A):
        return RankOnePieces(np.zeros(0), np.zeros(0, complex), A, A)
    return eigenvalue_pieces(A, real_part, len(A))


def _newton(system: Characteristic, s: Array, line: float) -> Array:
    """The roots to which these points converge, unless they move far left of the line."""
    found, h = [s[:0]], system.longest
    for _ in range(NEWTON_STEPS):
        if not len(s):
            break
        step = 1 / (system.log_determinant(s)[:, 1] + 1e-300)
        s = s - step / np.maximum(abs(step) * h, 1.0)
        done = abs(step) <= CONVERGED / h + 1e-13 * abs(s)
        found.append(s[done])
        s = s[~done & (s.real > line - 2 / h)]
    roots = np.concatenate(found)
    return roots.real + 1j * np.where(abs(roots.imag) > CONVERGED / h, abs(roots.imag), 0.0)


def _polished(system: Characteristic, pieces: RankOnePieces) -> RankOnePieces:
    """After a Newton step on the true delays, but for those in a cluster, where it would add only noise."""
    roots = pieces.labels
    steps = 1 / (system.log_determinant(roots)[:, 1] + 1e-300)
    steps = np.where(roots.imag > 0, steps, steps.real)
    distances = np.sort(abs(roots[:, None] - np.concatenate([roots, roots[roots.imag > 0].conj(), [1e300]])))
    return pieces._replace(
        labels=roots - np.where(abs(steps) < SAME_ROOT * distances[:, 1:2].ravel(), steps, 0)
    )


def _distinct(roots: Array, known: Array, tolerance: float) -> Array:
    roots = roots[(roots.imag + roots.real).argsort()]
    roots = roots[abs(np.diff(roots, prepend=math.inf)) > tolerance]
    return roots[(abs(roots[:, None] - known) > tolerance).all(axis=1)]


def _simple_roots(system: Characteristic, roots: Array) -> RankOnePieces:
    """With null vectors y and x of N, a root moves by y dN x / (−y N' x)."""
    size = len(system.kept)
    left, right = np.zeros((2, len(roots), size), complex)
    top = roots.real.argsort()[-SEARCH.starts :]  # no other is asked for its gradient
    N, change, factors = system.matrices(roots[top] * (1 + 1e-12))
    start = np.cos(np.arange(size))
    y, x = np.linalg.solve(N.mT, start), np.linalg.solve(N, start)
    left[top], right[top] = y * factors / (y[:, None] @ change @ x[:, :, None])[:, 0], x
    return RankOnePieces(roots.real, roots, left, right)
