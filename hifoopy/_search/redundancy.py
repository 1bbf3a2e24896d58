"""The changes of a controller that only change the coordinates of its states."""

import numpy as np

from hifoopy._typing import Array

# A change of coordinates this weak, beside the strongest, acts on states that are not yet coupled.
UNCOUPLED = 1e-6


def without_redundant(steps: Array, gain: Array, order: int) -> Array:
    """Fewer combinations of the columns of `steps`, which in their metric are orthogonal to such changes.

    The change I + X of the coordinates moves the gain by [[0, −Ck X], [X Bk, X Ak − Ak X]].
    """
    (rows, columns), states = gain.shape, np.arange(order)
    changes = np.zeros((order, order, rows, columns))
    changes[states, :, rows - order + states] = gain[-order:]
    changes[:, states, :, columns - order + states] -= gain[:, -order:].T
    basis, sizes, _ = np.linalg.svd(np.linalg.solve(steps, changes.reshape(order * order, -1).T))
    return steps @ basis[:, np.count_nonzero(sizes > UNCOUPLED * sizes[0]) :]
