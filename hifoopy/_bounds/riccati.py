"""The Riccati equation of full-information control, solved with an estimate of its own error.

A lower bound needs a solution that is certainly not too large, and to know when there is none. The library
solvers offer neither, so the stable subspace of the Hamiltonian is taken here (Zhou, Doyle, Glover 1996).
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from hifoopy._bounds.parrott import ROUNDING, Generalised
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
    frequencies: Array = np.zeros(0)
    overshoot: float = 0.0  # of its largest angle: continuous in the level, and positive once X has blown up


class FullInformation:
    """The continuous problem in which u may use x and w.

    With u changed so as to cancel all of z that it can: x' = A x + B1 w + B2 u, ‖z‖² = ‖C x + D w‖² + ‖u‖².
    """

    def __init__(self, plant: Generalised, basis: Array, B2: Array) -> None:
        """`basis` is D12, and `B2` is B2, in controls that make the former orthonormal."""
        self.basis, self.reachable, self.cancelled = basis, basis.T @ plant.C1, basis.T @ plant.D11
        self.A, self.B2 = plant.A - B2 @ self.reachable, B2
        self.B1 = plant.B1 - B2 @ self.cancelled
        rest = np.linalg.qr(basis, mode="complete")[0][:, basis.shape[1] :]
        C, D = rest.T @ plant.C1, rest.T @ plant.D11
        self._sigma2, self._V = np.linalg.eigh(D.T @ D)
        # The Hamiltonian is base + left (γ² − σ²)⁻¹ right.
        B, coupling = self.B1 @ self._V, C.T @ D @ self._V
        self._left, self._right = np.vstack([B, -coupling]), np.vstack([coupling, B]).T
        self._base = np.block([[self.A, -B2 @ B2.T], [-C.T @ C, -self.A.T]])
        self._scales, self._uncertainty = _symplectic_scales(self._base), 0.0

    @classmethod
    def if_regular(cls, plant: Generalised, time: float) -> "FullInformation | None":
        """The problem if D12 has full column rank, not counting controls that do nothing.

        D12 is judged beside `time` ‖C1‖ ‖B2‖, which is to be the size of the terms it was computed from.
        """
        dynamic = np.linalg.norm(plant.C1) * np.linalg.norm(plant.B2, axis=0) * time
        used = plant.B2.any(axis=0) | plant.D12.any(axis=0)
        B2, D12 = plant.B2[:, used], plant.D12[:, used]
        sizes = np.hypot(np.linalg.norm(D12, axis=0), dynamic[used])
        if len(D12) < len(sizes) or not sizes.all():
            return None
        U, sigma, Vt = np.linalg.svd(D12 / sizes, full_matrices=False)
        return cls(plant, U, B2 / sizes @ Vt.T / sigma) if sigma.min(initial=1.0) > _REGULAR else None

    def solve_h2(self) -> Array | None:
        """The factor at γ = ∞. Call this first: it sets the scales and the error of all levels."""
        first, n = self._scales, len(self.A)
        rough = self._subspace(self._base)
        if (factor := self._read(*rough).factor) is None:
            return None
        # Angles resolve X best where it is of order one, but scaling it there may inflate H too much.
        size = np.linalg.norm(factor / first[n:, None]) or 1.0
        moves = [] if 1 / _OFF_CENTRE < size < _OFF_CENTRE else [size, size**0.5]
        choices = [first * np.repeat([1 / move, move], n) for move in moves]
        jitter = 1 + _JITTER * np.random.default_rng(0).normal(size=self._base.shape)
        for scales in [*choices, first]:
            self._scales = scales
            turned, frequencies = rough if scales is first else self._subspace(self._base)
            again = self._subspace(self._base * jitter)[0]
            if turned is not None and again is not None:
                self._uncertainty = float(np.linalg.norm(again - turned))
                if (factor := self._read(turned, frequencies).factor) is not None:
                    return factor
        return None

    def solve(self, gamma: float) -> Solution:
        """The stabilising solution for the H∞ level `gamma`."""
        margins = gamma**2 - self._sigma2
        if margins.min(initial=1.0) <= 0:
            return Solution()
        return self._read(*self._subspace(self._base + self._left / margins @ self._right))

    def worst_disturbance(self, X: Array, gamma: float) -> tuple[Array, Array]:
        """W and N for which w = W x + N r gives ‖z‖² − γ² ‖w‖² = ‖u + B2ᵀ X x‖² − γ² ‖r‖², over all time."""
        n, margins = len(X), gamma**2 - self._sigma2
        gains = (self._right[:, :n] + self._right[:, n:] @ X) / margins[:, None]
        return self._V @ gains, self._V * (gamma / np.sqrt(margins))

    def _subspace(self, H: Array) -> tuple[Array | None, Array]:
        return _stable_subspace(H * self._scales / self._scales[:, None])

    def _read(self, turned: Array | None, frequencies: Array) -> Solution:
        if turned is None:
            return Solution(frequencies=frequencies)
        tangents, V = np.linalg.eigh((turned + turned.T) / 2)
        # The true matrix is symmetric, so its asymmetry is the part of its error that can be seen.
        seen = np.linalg.norm(turned - turned.T) / (1 + np.abs(tangents).max())
        if not max(seen, self._uncertainty) < _DOUBTFUL:
            return Solution(frequencies=frequencies)
        angles, error = np.pi / 4 + np.arctan(tangents), _SAFETY * max(seen, self._uncertainty) + ROUNDING
        overshoot = float(angles[-1] - np.pi / 2 - min(np.sqrt(error), _BEYOND * error))
        if angles[0] < -np.sqrt(error) or overshoot > 0:
            return Solution(indefinite=True, overshoot=max(overshoot, 0.0))
        roots = np.sqrt(np.tan(np.clip(angles - error, 0.0, np.pi / 2 - error)))
        return Solution(self._scales[len(V) :, None] * V * roots, overshoot=overshoot)


def _stable_subspace(H: Array) -> tuple[Array | None, Array]:
    """(X − I)(X + I)⁻¹ for the subspace [I; X], if it exists, and the frequencies of eigenvalues on the axis.

    Where X has the eigenvalue tan θ this has tan(θ − 45°), which is well conditioned for all X from 0 to ∞.
    """
    n, noise = len(H) // 2, ROUNDING * np.abs(H).max()
    _, stable, real, imaginary, U, _, failed = lapack.dgees(lambda re, im: re < 0, H, sort_t=1, lwork=64 * n)
    frequencies = np.sort(imaginary[(np.abs(real) <= _DOUBTFUL * imaginary + noise) & (imaginary >= 0)])
    X1, X2 = U[:n, :n].T, U[n:, :n].T
    _, _, turned, singular = lapack.dgesv(X1 + X2, X2 - X1)
    exists = stable == n and np.abs(real).min() > noise and not (failed or singular)
    return turned if exists else None, frequencies


def _symplectic_scales(H: Array) -> Array:
    """Scales (t, 1/t) that balance H and keep it Hamiltonian."""
    n = len(H) // 2
    (size, G), (Q, _) = np.abs(H).reshape(2, n, 2, n).max(axis=(1, 3)).tolist()
    # A block that is zero would leave the other's size open; make that one as large as A.
    level = max((G * Q) ** 0.5, ROUNDING**0.25 * size) or 1.0
    common = (G / level if G else level / Q if Q else 1.0) ** 0.5
    scales = np.array([common] * n + [1 / common] * n)
    refined = lapack.dgebal(H * scales / scales[:, None], scale=1, permute=0)[3]
    half = 2.0 ** np.round(np.log2(common * np.sqrt(refined[:n] / refined[n:])))
    return np.concatenate([half, 1 / half])
