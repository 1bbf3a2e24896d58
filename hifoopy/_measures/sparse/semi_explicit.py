"""From E x' = A x + B w with a singular E to differential equations, then algebraic ones."""

import numpy as np
import scipy

from hifoopy._measures.sparse.descriptor import Descriptor, Factors, Sparse, random_vector, unit_scales

# A matrix whose condition number is above this, once its rows and columns are scaled, is singular.
SINGULAR = 1e13
# A set of states that E couples is rotated, if it is singular and has at most this many.
MAX_BLOCK = 1000

HIGHER_INDEX = (
    "E is singular, and the algebraic equations do not determine the algebraic variables: the index is above "
    "1. Differentiate those constraints, or eliminate them"
)


def semi_explicit(E: Sparse, A: Sparse, B: Sparse, C: Sparse, D: Sparse, dt: float) -> Descriptor:
    """The same response and poles. The states stay as they are, unless E has no zero row for a constraint."""
    for rotated in (False, True):
        if rotated:
            left, E, right = _rotated(E)
            A, B, C = left @ A @ right, left @ B, C @ right
        used = [np.asarray(abs(E).sum(axis=axis)).ravel() > 0 for axis in (1, 0)]
        rows, columns = (np.argsort(~each, kind="stable") for each in used)
        n, size = int(used[0].sum()), A.shape[0]
        if not n:
            raise ValueError("E is zero, so there are no states")
        mass = E[rows[:n]][:, columns[:n]]
        if n == used[1].sum() and is_invertible(mass):
            system = Descriptor(mass, A[rows][:, columns], B[rows], C[:, columns], D, dt)
            if n < size and not is_invertible(system.A[n:, n:]):
                raise ValueError(HIGHER_INDEX)
            return system
    raise ValueError(
        f"E is singular within a set of more than {MAX_BLOCK:,} coupled states; write each algebraic "
        "equation as a zero row of E, and each algebraic variable as a zero column"
    )


def is_invertible(M: Sparse) -> bool:
    M = _equilibrated(M)[1]
    try:
        factors = Factors(M)
    except np.linalg.LinAlgError:
        return False
    x = factors.solve(random_vector(M.shape[0], 0))
    return bool(np.linalg.norm(factors.solve(x / np.linalg.norm(x), True)) < SINGULAR)


def _equilibrated(M: Sparse) -> tuple[Sparse, Sparse, Sparse]:
    def scales(M: Sparse, axis: int) -> Sparse:
        return scipy.sparse.diags_array(unit_scales(M, axis), format="csr")

    rows = scales(M, 1)
    columns = scales(rows @ M, 0)
    return rows, rows @ M @ columns, columns


def _rotated(E: Sparse) -> tuple[Sparse, Sparse, Sparse]:
    """L, L E R and R, in which each singular block of coupled rows and columns has become diagonal."""
    (row_scales, E, column_scales), n = _equilibrated(E), E.shape[0]
    E.eliminate_zeros()
    graph = scipy.sparse.block_array([[None, E], [E.T, None]])
    labels = scipy.sparse.csgraph.connected_components(graph != 0, directed=False)[1]
    left, right, result = scipy.sparse.eye_array(n).tolil(), scipy.sparse.eye_array(n).tolil(), E.tolil()
    groups = np.split(np.argsort(labels, kind="stable"), np.cumsum(np.bincount(labels))[:-1])
    for members in (group for group in groups if 2 < len(group) <= 2 * MAX_BLOCK):
        rows, columns = members[members < n], members[members >= n] - n
        U, sigma, Vh = np.linalg.svd(E[rows][:, columns].toarray())
        kept = sigma * SINGULAR > sigma[0] * len(members)
        if kept.sum() < max(len(rows), len(columns)):
            diagonal = np.zeros((len(rows), len(columns)))
            np.fill_diagonal(diagonal, sigma * kept)
            left[np.ix_(rows, rows)], right[np.ix_(columns, columns)] = U.T, Vh.T
            result[np.ix_(rows, columns)] = diagonal
    return left.tocsr() @ row_scales, result.tocsr(), column_scales @ right.tocsr()
