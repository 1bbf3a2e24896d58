"""The modes that no controller can move.

A mode is fixed if the zeros of (A, B, C) cut it off, or if it becomes so when every entry changes by a tiny
fraction of itself. Neither test depends on units, so a mode that is only badly scaled is never reported.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy.linalg import lapack

from hifoopy._measures.balance import balance, paths, rescale
from hifoopy._measures.slicot import minimal_realisation
from hifoopy._typing import Array

_EPS = np.finfo(float).eps
# The relative change of the entries that counts as rounding, after a change of basis or an interconnection.
_ROUNDING = 1e-11
# Eigenvalues within this many times their error bound may be one repeated eigenvalue.
_SPREAD = 100.0
# Eigenvectors that are less independent than this give an inaccurate basis of their invariant subspace.
_INDEPENDENT = 1e-2
# The cosine below which two computed subspaces are orthogonal.
_ORTHOGONAL = 1e-7


class FixedMode(NamedTuple):
    """An eigenvalue of every closed loop, and why."""

    eigenvalue: complex
    uncontrollable: bool
    unobservable: bool


def fixed_modes(A: Array, B: Array, C: Array) -> list[FixedMode]:
    """The uncontrollable or unobservable modes, with multiplicity, from right to left."""
    A, B, C = rescale(A, B, C, balance(A, B, C))
    linked = paths(A)
    driven, seen = _connected(linked, B, C)
    core = driven & seen
    modes = _cancelled(A[core][:, core], B[core], C[:, core]) if core.any() else []
    # Each strongly connected set of states has its own eigenvalues, whatever the size of the others'.
    for block in np.unique((linked * linked.T)[~core] > 0, axis=0):
        spectrum, flags = _Spectrum(A[block][:, block]), (not driven[block].any(), not seen[block].any())
        for cluster in spectrum.clusters:
            mean = spectrum.values[cluster].mean()
            modes += [FixedMode(_rounded(mean, spectrum.norm * (block.sum() > 1)), *flags)] * len(cluster)
    return sorted(modes, key=lambda mode: (-mode.eigenvalue.real, -mode.eigenvalue.imag))


def minimal(A: Array, B: Array, C: Array) -> tuple[Array, Array, Array]:
    """A small system without its fixed modes. The other states keep their meaning where the zeros allow."""
    core = np.logical_and(*_connected(paths(A), B, C))
    A, B, C = A[core][:, core], B[core], C[:, core]
    if not len(A):
        return A, B, C
    reduced = minimal_realisation(*rescale(A, B, C, balance(A, B, C)), _ROUNDING)
    return reduced if len(reduced[0]) < len(A) else (A, B, C)


def _connected(linked: Array, B: Array, C: Array) -> tuple[Array, Array]:
    """Which states an input reaches, and which reach an output."""
    return linked @ B.any(axis=1) > 0, C.any(axis=0) @ linked > 0


class _Spectrum:
    """Eigenvalues in clusters that rounding cannot tell apart, and the clusters' invariant subspaces."""

    def __init__(self, A: Array) -> None:
        self.A, self.norm = A, float(np.linalg.norm(A, 1))
        self.values, self.left, self.right = scipy.linalg.eig(A, left=True, check_finite=False)
        gaps = np.abs(self.values[:, None] - self.values)
        nearest = (gaps + np.diag(np.full(len(A), np.inf))).min(axis=1)
        cosines = np.abs(np.vecdot(self.left.T, self.right.T))
        # The first-order error bound is infinite in an exact Jordan block, whose members lie side by side.
        radii = _SPREAD * np.minimum(
            _EPS * self.norm / np.maximum(cosines, _EPS**2), nearest + _EPS * self.norm
        )
        close = gaps <= radii
        labels = paths(close | close.T).argmax(axis=1)
        self.clusters = [np.flatnonzero(labels == label) for label in np.unique(labels)]

    @cached_property
    def _schur(self) -> tuple[Array, Array]:
        return scipy.linalg.schur(self.A, output="complex")

    def subspace(self, cluster: Array, left: bool) -> Array:
        """An orthonormal basis of the cluster's invariant subspace of A, or of A* if `left`."""
        basis, sigma, _ = np.linalg.svd((self.left if left else self.right)[:, cluster], full_matrices=False)
        if sigma[-1] > _INDEPENDENT:
            return basis
        T, U = self._schur
        distances = np.abs(T.diagonal()[:, None] - self.values[cluster]).min(axis=1)
        chosen = np.isin(np.arange(len(T)), np.argsort(distances)[: len(cluster)])
        U = lapack.ztrsen(chosen != left, T, U, job="N")[1]
        return U[:, -len(cluster) :] if left else U[:, : len(cluster)]


def _cancelled(A: Array, B: Array, C: Array) -> list[FixedMode]:
    """The fixed modes that come from cancellation rather than from zeros."""
    spectrum, B, Ct = _Spectrum(A), _unit_columns(B), _unit_columns(C.T)
    couplings = np.minimum(np.abs(B.T @ spectrum.left).max(axis=0), np.abs(Ct.T @ spectrum.right).max(axis=0))
    modes = []
    for cluster in spectrum.clusters:
        imaginary = spectrum.values[cluster].imag
        if imaginary.max() < 0 or (len(cluster) == 1 and couplings[cluster[0]] > _ROUNDING):
            continue
        W, undriven = _hidden(A, B, spectrum.subspace(cluster, left=True), spectrum.norm)
        V, unseen = _hidden(A.T, Ct, spectrum.subspace(cluster, left=False), spectrum.norm)
        # Kalman's decomposition: the unobservable directions that are not orthogonal to W are uncontrollable.
        both = int((np.linalg.svd(W.conj().T @ V, compute_uv=False) > _ORTHOGONAL).sum())
        found = [FixedMode(undriven, True, i < both) for i in range(W.shape[1])]
        found += [FixedMode(unseen.conjugate(), False, True)] * (V.shape[1] - both)
        if imaginary.min() > 0:
            modes += found + [mode._replace(eigenvalue=mode.eigenvalue.conjugate()) for mode in found]
        else:
            modes += [mode._replace(eigenvalue=complex(mode.eigenvalue.real)) for mode in found]
    return modes


def _hidden(A: Array, B: Array, subspace: Array, norm: float) -> tuple[Array, complex]:
    """The part W of a left invariant subspace with W* A = M W* and W* B = 0, and M's mean eigenvalue."""
    reached = _krylov(subspace.conj().T @ A @ subspace, subspace.conj().T @ B, norm)
    W = subspace @ np.linalg.qr(reached, mode="complete")[0][:, reached.shape[1] :]
    rows = np.where(np.abs(W) > _SPREAD * _EPS, W, 0.0).conj().T
    M, terms = rows @ A @ W, np.abs(rows) @ np.abs(A)
    M_terms = terms @ np.abs(W)
    # Each residual must be small beside the terms that cancel in it (Oettli and Prager 1964).
    invariant = np.abs(rows @ A - M @ rows) <= _ROUNDING * (terms + M_terms @ np.abs(rows)).sum(axis=0)
    undriven = np.abs(rows @ B) <= _ROUNDING * (np.abs(rows) @ np.abs(B)).sum(axis=0)
    if not (len(M) and invariant.all() and undriven.all()):
        return W[:, :0], 0j
    return W, _rounded(M.diagonal().mean(), M_terms.max())


def _krylov(A: Array, B: Array, norm: float) -> Array:
    """An orthonormal basis of the span of B, AB, …, where B's columns and A have sizes up to 1 and `norm`."""
    basis, block, size = B[:, :0], B, 1.0
    while block.size and basis.shape[1] < len(A):
        for _ in range(2):  # one pass leaves rounding errors along the basis
            block = block - basis @ (basis.conj().T @ block)
        directions, sigma, _ = np.linalg.svd(block, full_matrices=False)
        new = directions[:, sigma > _ROUNDING * size]
        basis, block, size = np.hstack([basis, new]), A @ new, norm
    return basis


def _unit_columns(M: Array) -> Array:
    norms = np.linalg.norm(M, axis=0)
    return M[:, norms > 0] / norms[norms > 0]


def _rounded(value: complex, size: float) -> complex:
    """Without the digits that are noise in a matrix of this size, so that an integrator reads 0 or 1."""
    if not size:
        return complex(value)
    unit = 2.0 ** np.ceil(np.log2(_SPREAD * _EPS * size))
    return complex(np.round(value / unit) * unit + 0.0)
