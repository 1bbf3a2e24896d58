"""Removing the states that a realisation has beyond the degree of its transfer matrix.

Here A stands for A − I in sampled time, so that its eigenvalues are offsets.
"""

import numpy as np
import scipy.linalg
from scipy.linalg import lapack

from hifoopy._io.realization.degree import Cluster, Entries, TransferMatrix
from hifoopy._io.realization.entry import EPS, boundary, rates
from hifoopy._measures.balance import balance, rescale
from hifoopy._measures.slicot import minimal_realisation
from hifoopy._system import System
from hifoopy._typing import Array

# Rank tolerances of the staircase form, boldest first: repeated poles leave no clear gap.
_RANK_TOLERANCES = (1e-8, 1e-10, 1e-12, 1e-14)
# Points on the circle round a cluster, in no special direction.
_PROBES = np.exp([0.5j, 2.6j, 4.7j])

Matrices = tuple[Array, Array, Array]


def without_spare_states(system: System, entries: Entries) -> tuple[System, bool]:
    """The smallest system found to keep the response; and whether an unstable or marginal state may be spare.

    `system` has the states of `entries`, once for each column and key.
    """
    matrix = TransferMatrix(entries, system.D, bool(system.dt))
    identity = system.dt * np.eye(len(system.A))
    smallest = given = (system.A - identity, system.B, system.C)
    if any(cluster.surplus for cluster in matrix.clusters):
        smallest = rescale(*given, balance(*given))

    def consider(candidate: Matrices) -> bool:
        nonlocal smallest
        candidate = _with_marginal_poles(*candidate, matrix)
        if accepted := len(candidate[0]) < len(smallest[0]) and matrix.is_realized_by(*candidate):
            smallest = candidate
        return accepted

    # Elimination copes with stiffness and with coarse coefficients; the staircase form with crowded poles.
    finished = not any(cluster.doubtful for cluster in matrix.clusters)
    for stable in (False, True):
        if chosen := [cluster for cluster in matrix.clusters if cluster.stable == stable and cluster.surplus]:
            try:
                finished &= consider(_without_surplus(*smallest, chosen, matrix))
            except np.linalg.LinAlgError:
                finished = False
    if not finished:
        any(consider(minimal_realisation(*given, tolerance)) for tolerance in _RANK_TOLERANCES)

    A, B, C = smallest
    if len(A) == len(system.A):
        return system, any(cluster.doubtful or cluster.surplus for cluster in matrix.critical)
    doubtful = any(cluster.doubtful for cluster in matrix.critical) or any(matrix.excess(A) > 0)
    return system._replace(A=A + identity[: len(A), : len(A)], B=B, C=C), doubtful


def _without_surplus(
    A: Array, B: Array, C: Array, clusters: list[Cluster], matrix: TransferMatrix
) -> Matrices:
    """The system without each cluster's surplus: unobservable states and uncontrollable ones, in turn."""
    surplus = {cluster.label: cluster.surplus for cluster in clusters}
    # A state that is spare on both sides is counted twice, so that one round may not be enough.
    for dual in (False, True) * max(surplus.values()).bit_length():
        if not (left := [cluster for cluster in clusters if surplus[cluster.label]]):
            break
        sides = (
            _least_observable(A, B, C, left, matrix, False),
            _least_observable(A.T, C.T, B.T, left, matrix, True),
        )
        hidden, participation = [], np.zeros(len(A))
        for cluster, (V, effects), (W, others) in zip(left, sides[dual], sides[not dual], strict=True):
            # Of the directions that matter least on either side, those on this side go now.
            weakest = np.r_[effects, others].argsort()[: surplus[cluster.label]]
            if count := np.count_nonzero(weakest < len(effects)):
                surplus[cluster.label] -= int(count)
                parts = np.hstack([V[:, :count].real, V[:, :count].imag])
                hidden.append(parts @ np.linalg.svd(parts)[2][: count * (1 + cluster.paired)].T)
                participation += abs((V * np.linalg.lstsq(W.T @ V, W.T)[0].T).sum(axis=1))
        if hidden and dual:
            A, C, B = (M.T for M in _eliminate(A.T, C.T, B.T, np.hstack(hidden), participation))
        elif hidden:
            A, B, C = _eliminate(A, B, C, np.hstack(hidden), participation)
    return A, B, C


def _least_observable(
    A: Array, B: Array, C: Array, clusters: list[Cluster], matrix: TransferMatrix, dual: bool
) -> list[tuple[Array, Array]]:
    """For each cluster, a basis of its invariant subspace, and its rising effects on the response."""
    schur, result = scipy.linalg.schur(A, output="complex"), []
    labels = matrix.labels[matrix.nearest(schur[0].diagonal())]
    for cluster in clusters:
        rows, columns = (cluster.columns, cluster.rows) if dual else (cluster.rows, cluster.columns)
        T, U, _, k, *_ = lapack.ztrsen(labels == cluster.label, *schur, job="N")
        T = (T - cluster.centre * np.eye(len(A))) / cluster.radius
        # Each direction is scaled by how strongly inputs near the cluster excite it.
        drive = U.conj().T @ (B / columns) / cluster.radius
        states = [scipy.linalg.solve_triangular(z * np.eye(len(A)) - T, drive)[:k] for z in _PROBES]
        scale = abs(np.hstack(states)).max(axis=1)
        scale = np.maximum(scale, EPS * scale.max(initial=0.0))
        outputs = [C @ U[:, :k] / rows[:, None]]
        for _ in range(k - 1):
            outputs.append(outputs[-1] @ T[:k, :k])
        _, effects, Vh = np.linalg.svd(np.vstack(outputs) * scale, full_matrices=False)
        V = U[:, :k] * scale @ Vh[::-1].conj().T
        result.append((V / np.linalg.norm(V, axis=0), effects[::-1]))
    return result


def _eliminate(A: Array, B: Array, C: Array, hidden: Array, participation: Array) -> Matrices:
    """The system without the unobservable directions `hidden`.

    Elimination, unlike a rotation, keeps zeros and scales. Dropping the states that take part in those very
    modes leaves the other modes' blocks of A as they are.
    """
    order = scipy.linalg.qr(hidden.T * (participation + EPS**0.5), mode="r", pivoting=True)[1]
    dropped, kept = order[: hidden.shape[1]], np.sort(order[hidden.shape[1] :])
    shares = np.linalg.solve(hidden[dropped].T, hidden[kept].T).T
    return (A[kept] - shares @ A[dropped])[:, kept], B[kept] - shares @ B[dropped], C[:, kept]


def _with_marginal_poles(A: Array, B: Array, C: Array, matrix: TransferMatrix) -> Matrices:
    """The system with the poles back on the boundary that the entries' errors have moved off it."""
    values, left, right = scipy.linalg.eig(A, left=True)
    nearest, rate = matrix.nearest(values), rates(values, matrix.sampled)
    undamped = matrix.undamped[nearest]
    if undamped.any() and (rate.real[undamped] < 0).all():
        V, W = right[:, undamped], left[:, undamped].conj().T
        moves = boundary(rate.imag[undamped], matrix.sampled) - values[undamped]
        A = A + (V * moves @ np.linalg.lstsq(W @ V, W)[0]).real
    # An integrator is exact where A has a zero row or column, once those before it are set aside.
    states = np.arange(len(A))
    for _ in range(np.count_nonzero(matrix.poles[nearest] == 0)):
        block = A[np.ix_(states, states)]
        alone = ~(block.any(axis=0) & block.any(axis=1))
        k = alone.argmax()
        if not alone.any():
            null, basis = np.linalg.svd(block)[2][-1], np.eye(len(A))
            k = abs(null).argmax()
            basis[states, states[k]] = null / null[k]
            inverse = 2 * np.eye(len(A)) - basis
            A, B, C = inverse @ A @ basis, inverse @ B, C @ basis
            A[states, states[k]] = 0
        states = np.delete(states, k)
    return A, B, C
