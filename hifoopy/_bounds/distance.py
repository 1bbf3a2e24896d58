"""What no controller of any order can add to the distance to instability."""

import numpy as np

from hifoopy._bounds.parrott import MARGIN, column_space, supremum
from hifoopy._typing import Array


def distance_bound(A: Array, B: Array, C: Array, sampled: bool) -> float:
    """An upper limit on the distance to instability.

    No controller changes v*(A − s) if v*B = 0, nor (A − s) v if C v = 0, at any s outside the stable region.
    """
    limit = 1.0 if sampled else np.inf  # no pole is further from the unit circle
    sides = []
    for M, inputs in ((A, B), (A.T, C.T)):
        basis, error = column_space(inputs, np.linalg.norm(inputs, axis=0))
        basis = basis[:, basis.any(axis=0)]
        rest = np.linalg.qr(basis, mode="complete")[0][:, basis.shape[1] :].T
        if len(rest):
            sides.append((rest, rest @ M, error))
    if not sides:
        return limit
    size = np.linalg.norm(A)

    def closeness(points: Array) -> Array:
        smallest = np.full(len(points), np.inf)
        for i in np.flatnonzero(np.isfinite(points)):
            for rest, rows, error in sides:
                sigma = np.linalg.svd(rows - points[i] * rest, compute_uv=False)[-1]
                smallest[i] = min(smallest[i], sigma + error * (size + abs(points[i])))
        return 1 / np.maximum(smallest, np.finfo(float).tiny)

    poles = np.linalg.eigvals(A)
    outside = np.abs(poles) - 1 if sampled else poles.real
    unstable = poles[(outside > 0) & (poles.imag >= 0)][:4]
    found = max(supremum(closeness, poles, sampled, None, wide=True), closeness(unstable).max(initial=0.0))
    return float(min(limit, (1 + MARGIN) / found))
