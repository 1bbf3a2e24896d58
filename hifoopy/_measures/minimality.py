"""A quick test that spares most plants the careful search for their fixed modes."""

import numpy as np

from hifoopy._typing import Array

# A thousand times what that search takes for rounding, in the entries and in a mode's coupling.
_CLEAR = 1e-8


def is_clearly_minimal(A: Array, B: Array, C: Array) -> bool:
    """Whether the balanced system's poles are simple, and all controllable and observable beyond doubt."""
    with np.errstate(all="ignore"):
        try:
            poles, right = np.linalg.eig(A)
            left = np.linalg.inv(right)
        except np.linalg.LinAlgError:
            return False
        conditions = np.sqrt(np.vecdot(left, left).real)  # the right eigenvectors have length 1
        gaps = abs(poles[:, None] - poles)
        gaps.flat[:: len(A) + 1] = np.inf
        # Rounding mixes into each eigenvector this much of the others.
        errors = 1e-13 * abs(A).sum() * conditions * ((1 / gaps) @ conditions)
        driven = abs(left @ (B / (abs(B).sum(axis=0) + 1e-300))).max(axis=1) / conditions
        seen = abs((C / (abs(C).sum(axis=1) + 1e-300)[:, None]) @ right).max(axis=0)
        return bool((np.minimum(driven, seen) > _CLEAR + errors).all())
