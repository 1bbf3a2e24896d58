"""The smallest singular value of z I − A, with its first and second derivatives by z."""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, lapack

from hifoopy._measures.abscissa import EPS
from hifoopy._typing import Array

ROUNDING = 4 * EPS
TINY = 1e-150  # keeps quotients, and products of two of them, finite
# Inverse iteration ends when u* v changes by less than this share. The error of sigma is far smaller.
_SETTLED = 1e-5
# The modal form has errors of this many times those of elimination, at most.
_MAX_CANCELLATION = 1e3
# With up to this many states, a singular value decomposition costs no more than the calls of that iteration.
_FEW_STATES = 12


class Expansion(NamedTuple):
    """sigma(z + d) = sigma + Re(g d) + (p |d|² + Re(c d²)) / 2, where sigma = u* (z I − A) v."""

    sigma: float
    g: complex
    p: float
    c: complex
    u: Array
    v: Array


class SigmaMin:
    """By a singular value decomposition at each point.

    That of z I − A has errors of the order of rounding times the norm of A, which may exceed sigma. The
    inverse of the balanced matrix does not, so the other only serves where that inverse overflows.
    """

    def __init__(self, A: Array) -> None:
        self.A, self._identity = A, np.eye(len(A))
        self._balanced, _, _, scale, _ = lapack.dgebal(A, scale=1)
        self._unbalance = scale[:, None] / scale

    def at(self, z: complex) -> Expansion:
        U, s, V = self._svd(z)
        u, v, sigma = U[:, 0], V[:, 0], float(s[0])
        # Perturbation theory for the Hermitian matrix [[0, M], [M*, 0]].
        a, b = (v.conj() @ U).conj(), u.conj() @ V
        near, far = -1 / np.maximum(s - sigma, ROUNDING * s + TINY), 1 / (s + (sigma + TINY))
        near[0] = 0
        p = float((abs(a) ** 2 + abs(b) ** 2) @ (near + far)) / 2
        return Expansion(sigma, complex(a[0]), p, complex((a * b) @ (near - far)), u, v)

    def _svd(self, z: complex) -> tuple[Array, Array, Array]:
        """z I − A = U diag(s) V*, with s increasing."""
        shift = z if z.imag else z.real
        solve, svd = (lapack.zgesv, lapack.zgesdd) if z.imag else (lapack.dgesv, lapack.dgesdd)
        _, _, resolvent, singular = solve(shift * self._identity - self._balanced, self._identity)
        if not singular and abs(resolvent).max() < 1 / TINY:
            V, gains, Uh, failed = svd(resolvent * self._unbalance)
            if not failed:
                return Uh.conj().T, 1 / np.maximum(gains, ROUNDING * gains[0]), V
        U, s, Vh = np.linalg.svd(shift * self._identity - self.A)
        return U[:, ::-1], np.append(0, s[-2::-1]), Vh[::-1].conj().T


class ModalSigmaMin(SigmaMin):
    """By inverse iteration on the modal form, where that is accurate and the next singular value is apart.

    A = V diag(poles) W. `conditions` are those of the poles, and infinite if V is singular.
    """

    def __init__(self, A: Array) -> None:
        super().__init__(A)
        self.poles, self.V = (M.astype(complex, copy=False) for M in np.linalg.eig(A))
        _, _, self.W, singular = lapack.zgesv(self.V, self._identity)
        usable = not singular and abs(self.W).max() < 1e100
        self.conditions = np.vecdot(self.W, self.W).real ** 0.5 if usable else np.full(len(A), np.inf)
        self._iterates = usable and len(A) > _FEW_STATES
        self._generic = np.exp(1j * np.arange(len(A)) ** 2)  # in no special direction

    def at(self, z: complex) -> Expansion:
        return (self._iterates and self._iterated(z)) or super().at(z)

    def _iterated(self, z: complex) -> Expansion | None:
        V, W, d = self.V, self.W, 1 / (z - self.poles + TINY)
        terms = float(self.conditions @ abs(d))
        if not TINY < terms < 1 / TINY:
            return None
        # Each mode starts with its own size. `row` is u*, which saves conjugating the matrices.
        v, before = V @ (d * self.conditions * self._generic), math.inf + 0j
        for _ in range(len(V) // 2):
            row = (v.conj() @ V * d) @ W
            u = row.conj() / (blas.dznrm2(row) + TINY)
            v = V @ (W @ u * d)
            gain = blas.dznrm2(v)
            if not terms < _MAX_CANCELLATION * gain:
                return None
            g = complex(blas.zdotc(u, v := v / gain))
            if abs(g - before) <= _SETTLED * abs(g):
                break
            before = g
        else:
            return None
        # The sums over the other singular values s in `SigmaMin.at`, without terms in (sigma / s)².
        r = V @ (W @ v * d)
        right, left = blas.dznrm2(r) / gain, blas.dznrm2((u.conj() @ V * d) @ W) / gain
        p = gain * (2.5 * abs(g) ** 2 - right**2 - left**2)
        return Expansion(1 / gain, g, p, 1.5 * gain * g * g - 2 * complex(blas.zdotc(u, r)), u, v)
