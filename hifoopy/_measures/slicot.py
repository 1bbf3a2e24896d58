"""The one place where Slycot is called."""

import numpy as np

from hifoopy._system import System


def peak_frequency(system: System) -> float | None:
    """Where SLICOT's AB13DD finds the peak gain (rad per sample in sampled time); None if it fails."""
    import slycot

    A, B, C, D, dt = system
    n, (p, m) = len(A), D.shape
    # AB13DD never returns from data that are not finite, or whose squares are not.
    if not (n and all(abs(M).max() < 1e100 for M in (A, B, C, D))):
        return None
    try:
        return float(slycot.ab13dd("D" if dt else "C", "I", "S", "D", n, m, p, A, np.eye(n), B, C, D)[1])
    except slycot.exceptions.SlycotError:
        return None
