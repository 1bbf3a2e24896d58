"""The Riccati equation of full-information control, solved with an estimate of its own error.

A lower bound needs a solution that is certainly not too large, and to know when there is none. The library
solvers offer neither, so the stable subspace of the Hamiltonian is taken here (Zhou, Doyle, Glover 1996).
"""

import math
from collections.abc import Sequence
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from hifoopy._bounds.parrott import ROUNDING, Generalised
from hifoopy._bounds.small import column_norms, eigh, joined, norm, svd
from hifoopy._typing import Array

# The least singular value of D12, beside the terms that cancel in it, that makes a problem regular.
_REGULAR = 1e-8
# A subspace with a larger error proves nothing; most often it belongs to eigenvalues on the axis.
_DOUBTFUL = 1e-6
# A relative change of the Hamiltonian's entries as large as the rounding in forming them.
_JITTER = 5e-16
_OFF_CENTRE = 10.0
# The error of the subspace is taken as this many times the part of it that can be seen.
_SAFETY = 20.0
# X has passed through infinity if its angle is beyond a right one by this multiple of that error.
_BEYOND = 1e3


class Solution(NamedTuple):
    """X ⪰ factor factorᵀ ⪰ 0. Without a factor X is `indefinite`, or in doubt at these `frequencies`."""

    factor: Array | None = None
    indefinite: bool = False
    frequencies: Sequence[float] = ()
    overshoot: float = 0.0  # of its largest angle: continuous in the level, and positive once X has blown up


class FullInformation:
    """The continuous problem in which u may use x and w.

    With u changed so as to cancel all of z that it can: x' = A x + B1 w + B2 u, ‖z‖² = ‖C x + D w‖² + ‖u‖².
    """

    def __init__(self, plant: Generalised, rotation: Array, B2: Array) -> None:
        """The first columns of the orthogonal `rotation` are D12, in the controls for which B2 is `B2`."""
        m, C, D = B2.shape[1], rotation.T.dot(plant.C1), rotation.T.dot(plant.D11)
        self.basis, self.reachable, self.cancelled = rotation[:, :m], C[:m], D[:m]
        self.A, self.B2 = plant.A - B2.dot(self.reachable), B2
        self.B1 = plant.B1 - B2.dot(self.cancelled)
        self._C, self._D, self._uncertainty = C[m:], D[m:], 0.0
        self._latest = 0.0, Solution()

    @cached_property
    def _base(self) -> Array:
        """The Hamiltonian at γ = ∞."""
        return joined(self.A, -self.B2.dot(self.B2.T), -self._C.T.dot(self._C), -self.A.T)

    @cached_property
    def _disturbance(self) -> tuple[Array, Array, Array, Array]:
        """DᵀD = V σ² Vᵀ, and the factors by which the Hamiltonian is base + left (γ² − σ²)⁻¹ right."""
        sigma2, V = eigh(self._D.T.dot(self._D))
        B, coupling = self.B1.dot(V), self._C.T.dot(self._D).dot(V)
        return sigma2, V, np.concatenate([B, -coupling]), np.concatenate([coupling, B]).T

    @classmethod
    def if_regular(cls, plant: Generalised, time: float) -> "FullInformation | None":
        """The problem if D12 has full column rank, not counting controls that do nothing.

        D12 is judged beside `time` ‖C1‖ ‖B2‖, which is to be the size of the terms it was computed from.
        """
        B2, D12, effects, sizes = plant.B2, plant.D12, column_norms(plant.B2), column_norms(plant.D12)
        used = (effects + sizes).tolist()
        sizes = np.hypot(sizes, norm(plant.C1) * time * effects)
        if not all(used):
            B2, D12, sizes = (M[..., np.flatnonzero(used)] for M in (B2, D12, sizes))
        if len(D12) < len(sizes) or not all(sizes.tolist()):
            return None
        U, sigma, Vt = svd(D12 / sizes)
        regular = all(each > _REGULAR for each in sigma.tolist())
        return cls(plant, U, (B2 / sizes).dot(Vt.T) / sigma) if regular else None

    def solve_h2(self, proving: bool = True) -> Array | None:
        """The factor at γ = ∞. Call this first: it sets the scales and the error of all levels.

        Unless it is `proving` a bound, the part of the error that cannot be seen is left out.
        """
        first, n = _symplectic_scales(self._base), len(self.A)
        self._rescale(first)
        rough = self._subspace(self._base)
        if (factor := self._read(*rough).factor) is None:
            return None
        # Angles resolve X best where it is of order one, but scaling it there may inflate H too much.
        size = norm(factor / first[n:, None]) or 1.0
        moves = [] if 1 / _OFF_CENTRE < size < _OFF_CENTRE else [size, size**0.5]
        if not (moves or proving):
            return factor
        choices = [np.concatenate([first[:n] / move, first[n:] * move]) for move in moves]
        for scales in [*choices, first]:
            self._rescale(scales)
            turned, frequencies = rough if scales is first else self._subspace(self._base)
            again = self._subspace(self._base * _jitter(2 * n))[0] if proving else turned
            if turned is not None and again is not None:
                self._uncertainty = norm(again - turned)
                if (factor := self._read(turned, frequencies).factor) is not None:
                    return factor
        return None

    def solve(self, gamma: float) -> Solution:
        """The stabilising solution for the H∞ level `gamma`."""
        sigma2, _, left, right = self._disturbance
        if len(sigma2) and gamma**2 <= sigma2[-1]:
            return Solution()
        if self._latest[0] != gamma:
            H = self._base + (left / (gamma**2 - sigma2)).dot(right)
            self._latest = gamma, self._read(*self._subspace(H))
        return self._latest[1]

    def worst_disturbance(self, X: Array, gamma: float) -> tuple[Array, Array]:
        """W and N for which w = W x + N r gives ‖z‖² − γ² ‖w‖² = ‖u + B2ᵀ X x‖² − γ² ‖r‖², over all time."""
        sigma2, V, _, right = self._disturbance
        n, margins = len(X), gamma**2 - sigma2
        return (V / margins).dot(right[:, :n] + right[:, n:].dot(X)), V * (gamma / np.sqrt(margins))

    def _rescale(self, scales: Array) -> None:
        self._ratios, self._costate_scales = scales / scales[:, None], scales[len(self.A) :, None]

    def _subspace(self, H: Array) -> tuple[Array | None, list[float]]:
        return _stable_subspace(H * self._ratios)

    def _read(self, turned: Array | None, frequencies: list[float]) -> Solution:
        if turned is None:
            return Solution(frequencies=frequencies)
        doubled, V = eigh(turned + turned.T)
        tangents = [each / 2 for each in doubled.tolist()]
        # The true matrix is symmetric, so its asymmetry is the part of its error that can be seen.
        seen = norm(turned - turned.T) / (1 + max(-tangents[0], tangents[-1]))
        if not max(seen, self._uncertainty) < _DOUBTFUL:
            return Solution(frequencies=frequencies)
        angles = [math.pi / 4 + math.atan(tangent) for tangent in tangents]
        error = _SAFETY * max(seen, self._uncertainty) + ROUNDING
        overshoot = angles[-1] - math.pi / 2 - min(math.sqrt(error), _BEYOND * error)
        if angles[0] < -math.sqrt(error) or overshoot > 0:
            return Solution(indefinite=True, overshoot=max(overshoot, 0.0))
        roots = [
            math.tan(min(angle, math.pi / 2) - error) ** 0.5 if angle > error else 0.0 for angle in angles
        ]
        return Solution(self._costate_scales * V * roots, overshoot=overshoot)


@lru_cache(maxsize=8)
def _jitter(size: int) -> Array:
    return 1 + _JITTER * np.random.default_rng(0).normal(size=(size, size))


def _stable_subspace(H: Array) -> tuple[Array | None, list[float]]:
    """(X − I)(X + I)⁻¹ for the subspace [I; X], if it exists, and the frequencies of eigenvalues on the axis.

    Where X has the eigenvalue tan θ this has tan(θ − 45°), which is well conditioned for all X from 0 to ∞.
    """
    n, noise = len(H) // 2, ROUNDING * lapack.dlange("M", H.T)
    _, stable, real, imaginary, U, _, failed = lapack.dgees(lambda re, im: re < 0, H, sort_t=1, lwork=64 * n)
    distances = list(map(abs, real.tolist()))
    frequencies = sorted(
        im
        for re, im in zip(distances, imaginary.tolist(), strict=True)
        if im >= 0 and re <= _DOUBTFUL * im + noise
    )
    if failed or stable != n or not min(distances) > noise:
        return None, frequencies
    X1, X2 = U[:n, :n].T, U[n:, :n].T
    _, _, turned, singular = lapack.dgesv(X1 + X2, X2 - X1)
    return None if singular else turned, frequencies


def _symplectic_scales(H: Array) -> Array:
    """Scales (t, 1/t) that balance H and keep it Hamiltonian."""
    n = len(H) // 2
    size, G, Q = (lapack.dlange("M", block) for block in (H[:n, :n], H[:n, n:], H[n:, :n]))
    # A block that is zero would leave the other's size open; make that one as large as A.
    level = max((G * Q) ** 0.5, ROUNDING**0.25 * size) or 1.0
    common = (G / level if G else level / Q if Q else 1.0) ** 0.5
    H = H.copy()
    H[:n, n:] /= common**2
    H[n:, :n] *= common**2
    refined = lapack.dgebal(H, scale=1, permute=0)[3]
    half = np.exp2(np.rint(np.log2(common * np.sqrt(refined[:n] / refined[n:]))))
    return np.concatenate([half, 1 / half])
