"""A controller of lower order that resembles a given one, as a start."""

import numpy as np

from hifoopy._measures.abscissa import abscissa
from hifoopy._measures.slicot import balanced_realisation
from hifoopy._system import System


def reductions(controller: System, order: int) -> list[System]:
    """Its balanced truncation, which keeps the direct term, and residualisation, which keeps the DC gain."""
    A, B, C, D, dt = _by_hankel_values(controller.balanced(), order + 1)
    kept, cut = slice(order), slice(order, None)
    result = [System(A[kept, kept], B[kept], C[:, kept], D, dt)]
    settling = bool(dt) * np.eye(len(A) - order) - A[cut, cut]
    if np.linalg.cond(settling) < 1e14:
        to_cut = np.linalg.solve(settling, np.hstack([A[cut, kept], B[cut]]))
        gain = (
            np.block([[A[kept, kept], B[kept]], [C[:, kept], D]])
            + np.vstack([A[kept, cut], C[:, cut]]) @ to_cut
        )
        result.append(System(gain[kept, kept], gain[kept, cut], gain[cut, kept], gain[cut, cut], dt))
    return result


def _by_hankel_values(system: System, least: int) -> System:
    """The states in the order of their Hankel singular values; idle ones make them up to `least`.

    The poles are moved inside for that, since setting the unstable ones apart would keep them all.
    """
    A, B, C, D, dt = system
    worst, speeds = abscissa(A, bool(dt)), abs(np.linalg.eigvals(A))
    slowest = speeds[speeds > 1e-8 * speeds.max()].min() if speeds.any() else 1.0
    shift, radius = (0.0, max(1.0, 1.01 * worst)) if dt else (max(0.0, 1.1 * worst + 1e-3 * slowest), 1.0)
    if not (balanced := balanced_realisation((A - shift * np.eye(len(A))) / radius, B, C, bool(dt))):
        return system
    A, B, C = balanced
    n, idle = len(A), max(0, least - len(A))
    gain = np.pad(System(radius * A + shift * np.eye(n), B, C, D).as_gain(), (0, idle))
    result = System.from_gain(gain, n + idle, dt)
    np.fill_diagonal(result.A[n:, n:], 0.0 if dt else -slowest)
    return result
