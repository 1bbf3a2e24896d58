"""The characteristic matrix of x' = A x + B v, q = C x + D v, v(t) = q(t − h), and where its roots can lie.

It is N(s) = [[sI − A, −B], [−Δ C, I − Δ D]] with Δ = exp(−s h), and det N = det(sI − A) det(I − Δ G) with
G = C (sI − A)⁻¹ B + D. So no root lies where the loop gain Δ G is below 1 for all phases of Δ.
"""

import math
from collections.abc import Callable
from functools import cached_property, lru_cache

import numpy as np

from hifoopy._measures.balance import paths
from hifoopy._measures.delays.phases import Chain, spread_phases, strong_abscissa
from hifoopy._system import System, joined
from hifoopy._typing import Array

# The loop gain is sampled at these multiples of 1/h, and at the resonances of G.
LADDER = np.geomspace(0.5, 2e5, 29)
# Between the samples it may rise by this share of the gap between 1 and its limit.
RISE = 0.15
# A count's steps change log det N by less than this. It gives up after so many rounds of dividing them.
STEP, ROUNDS = 1.0, 30
# Stacks of matrices are kept below this many entries.
BATCH = 500_000


class Unresolved(np.linalg.LinAlgError):
    """The loop gain stays near or above 1 over more periods of the delays than can be followed."""


class Characteristic:
    """`phases` numbers the delays that are one and the same. Only the `ports` that lie on a loop are kept."""

    def __init__(self, system: System, delays: Array, phases: Array, thorough: bool) -> None:
        M, n = joined(*system[:4]), len(system.A)
        self.kept, self._direct = _on_loops((M != 0).tobytes(), len(M), n)
        self.ports, self.thorough = self.kept[n:] - n, thorough
        self._M = M = M if len(self.kept) == len(M) else M[np.ix_(self.kept, self.kept)]
        self.system = System(M[:n, :n], M[:n, n:], M[n:, :n], M[n:, n:])
        self.delays, self._phases = delays[self.ports], phases[self.ports]
        self.longest = float((self.delays if len(self.ports) else delays).max())

    @cached_property
    def poles(self) -> Array:
        """Those of G."""
        return np.linalg.eigvals(self.system.A).astype(complex)

    @cached_property
    def chain(self) -> Chain | None:
        """The strong abscissa of a neutral system's difference equation, with vectors as long as N."""
        if not len(direct := self._direct):
            return None
        D, groups = self.system.D[np.ix_(direct, direct)], groups_of(self._phases[direct])
        abscissa, *vectors = strong_abscissa(D, self.delays[direct], groups, self.thorough)
        padded = np.zeros((2, len(self._M)), complex)
        padded[:, len(self.system.A) + direct] = vectors
        return Chain(abscissa, *padded) if abscissa > -math.inf else None

    def matrices(self, s: Array) -> tuple[Array, Array, Array]:
        """The stacks N and dN/ds, and the factors (1, Δ) of their rows."""
        n, diagonal = len(self.system.A), np.arange(len(self._M))
        rates = np.concatenate([np.zeros(n), self.delays])
        factors = np.exp(-s[:, None] * rates)
        N = factors[:, :, None] * -self._M
        change = N * -rates[:, None]
        N[:, diagonal, diagonal] += np.where(diagonal < n, s[:, None], 1.0)
        change[:, diagonal[:n], diagonal[:n]] = 1.0
        return N, change, factors

    def log_determinant(self, s: Array) -> Array:
        """A row for each point: det N / |det N|, and the derivative of log det N, which is inf at a root."""

        def rows(s: Array) -> Array:
            N, change, _ = self.matrices(s)
            signs = np.linalg.slogdet(N)[0]
            N[singular := ~(abs(signs) > 0)] = np.eye(len(self._M))
            slopes = np.where(singular, np.inf, np.linalg.solve(N, change).trace(axis1=1, axis2=2))
            return np.stack([signs, slopes], axis=1)

        return in_batches(rows, s, len(self._M))

    def crowded(self, line: float) -> Array:
        """Rows (low, high) of the frequencies on Re s = line at which the loop gain may reach 1.

        Every root right of the line lies beside these, or next to a pole of G. The line must be right of the
        `chain`.
        """
        D, sizes = self.system.D, np.exp(-line * self.delays)[:, None]
        omega = np.union1d(LADDER / self.longest, self.poles.imag[self.poles.imag > 0])
        G, limit = response(self.system, line + 1j * omega), 0.0
        if len(self._direct):
            limit = float(abs(np.linalg.eigvals(sizes * abs(D))).max())
        if limit < 1:
            gains = sizes * abs(G) / (1 - RISE * (1 - limit))
        else:  # the signs in D matter, so its loop is closed first
            groups = groups_of(self._phases)
            delta = np.exp(1j * spread_phases(64 * len(groups), len(groups)) @ groups)[:, :, None] * sizes
            closed = abs(np.linalg.inv(np.eye(len(D)) - delta * D) * delta.mT).max(axis=0)
            gains = closed @ abs(G - D) / (1 - RISE)
        high = np.flatnonzero(~is_contractive(gains))
        edges = np.concatenate([[0.0], omega, [math.inf]])
        return np.array([edges[high], edges[high + 2]]).T

    def spaced(self, bands: Array, most: int) -> Array:
        """Frequencies that cover these bands, four for each root that the delays can put there."""
        step = math.pi / 2 / self.delays.sum()
        if not np.diff(bands).sum() < 2 * most * step:
            raise Unresolved("the loop's gain is not small over too many periods of its delays")
        ranges = [np.arange(low // step, high // step + 2) for low, high in bands.tolist()]
        return step * np.unique(np.concatenate([[], *ranges]))

    def count(self, line: float, near: Array, most: int) -> int | None:
        """The number of roots right of the line, by the argument principle; None if one lies on it.

        Roots that are `near` the line save work. Above the `crowded` frequencies each eigenvalue of I − Δ G
        stays in the right half plane, so there the argument is known without samples.
        """
        top = self.crowded(line).max(initial=LADDER[0] / self.longest)
        offsets = np.outer(abs(near.real - line), [-3, -1, -0.3, 0.3, 1, 3])
        omega = np.union1d(self.spaced(np.array([[0, top]]), most), abs(near.imag[:, None] + offsets))
        omega = np.append(omega[omega < top], top)
        samples = self.log_determinant(line + 1j * omega)
        for _ in range(ROUNDS):
            (signs, slopes), widths = samples.T, np.diff(omega)
            turns, speeds = np.angle(signs[1:] * signs[:-1].conj()), abs(slopes)
            coarse = ~(np.maximum(np.maximum(speeds[1:], speeds[:-1]) * widths / 2, abs(turns)) < STEP)
            if not coarse.any():
                break
            if not speeds.max() < math.inf or len(omega) > 20 * most:
                return None
            new = (omega[:-1][coarse, None] + widths[coarse, None] * [0.25, 0.5, 0.75]).ravel()
            omega, order = np.unique(np.append(omega, new), return_index=True)
            samples = np.concatenate([samples, self.log_determinant(line + 1j * new)])[order]
        else:
            return None
        s = line + 1j * top
        loop = np.exp(-s * self.delays)[:, None] * response(self.system, np.array([s]))[0]
        beyond = np.angle(1j / (s - self.poles)).sum() - np.angle(1 - np.linalg.eigvals(loop)).sum()
        return round(len(self.poles) / 2 - (turns.sum() + beyond) / math.pi)


def response(system: System, s: Array) -> Array:
    """C (sI − A)⁻¹ B + D, a little to the right of each point, since that may be a pole."""
    A, B, C, D, _ = system

    def stack(s: Array) -> Array:
        return C @ np.linalg.solve((s + 1e-13 * abs(s))[:, None, None] * np.eye(len(A)) - A, B[None]) + D

    return in_batches(stack, s, len(A))


def is_contractive(gains: Array) -> Array:
    """Whether each of these nonnegative matrices M has a spectral radius below 1: if (I − M)⁻¹ 1 > 0."""
    if gains.shape[1] == 1:
        return gains[:, 0, 0] < 1
    identity = np.eye(gains.shape[1]) * (1 - 1e-14)
    return np.linalg.solve(identity - gains, np.ones(len(identity))).min(axis=1) > 0


def groups_of(phases: Array) -> Array:
    """A row for each distinct phase, which marks the ports that have it."""
    return 1.0 * (np.unique(phases)[:, None] == phases)


def in_batches(function: Callable[[Array], Array], points: Array, size: int) -> Array:
    """For a function that works on one square matrix of this size for each point."""
    if (parts := 1 + len(points) * size**2 // BATCH) == 1:
        return function(points)
    return np.concatenate([function(part) for part in np.array_split(points, min(parts, len(points)))])


@lru_cache(64)
def _on_loops(pattern: bytes, size: int, n: int) -> tuple[Array, Array]:
    """The states and the ports on a loop; and those of these ports that are on a loop without states."""

    def looped(links: Array) -> Array:
        return (links @ paths(links)).diagonal() > 0

    links = 1.0 * np.frombuffer(pattern, bool).reshape(size, size)
    kept = np.flatnonzero(looped(links) | (np.arange(size) < n))
    return kept, np.flatnonzero(looped(links[np.ix_(kept[n:], kept[n:])]))
