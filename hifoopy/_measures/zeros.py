"""The zeros of a square system."""

import numpy as np
import scipy.linalg

from hifoopy._system import System
from hifoopy._typing import Array

# A Markov parameter this small beside the products that cancel to give it is zero.
CANCELLED = 1e-12


@np.errstate(all="ignore")
def zeros(system: System) -> Array:
    """The finite eigenvalues of the system's pencil, least first. Rounding may add very large ones."""
    A, B, C, D, _ = system.balanced()
    mass = np.diag(1.0 * (np.arange(len(A) + len(D)) < len(A)))
    roots = scipy.linalg.eigvals(np.block([[A, B], [C, D]]), mass, check_finite=False)
    roots = roots[np.isfinite(roots)]
    return roots[abs(roots).argsort()]


def zeros_and_gain(system: System) -> tuple[Array, float]:
    """The z and k of a SISO system k Π(s − z) / Π(s − p)."""
    A, B, C, D, _ = system
    gain, size, sizes = D.item(), 0.0, abs(B)
    for count in range(len(A), -1, -1):
        if abs(gain) > CANCELLED * size:
            return zeros(system)[:count], gain
        gain, size, B, sizes = (C @ B).item(), (abs(C) @ sizes).item(), A @ B, abs(A) @ sizes
    return np.empty(0, complex), 0.0
