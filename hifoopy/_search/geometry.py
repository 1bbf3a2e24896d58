"""The metric that a descent starts in, from the feedback loop's own geometry."""

import numpy as np

from hifoopy._typing import Array


def whitened_steps(controls: Array, measurements: Array, scale: Array, weakest: float) -> Array:
    """Changes of the gain, as columns, that disturb a stable loop equally and independently.

    The size of T12 Δ T21 is estimated from two covariances: of the effect of the controls on z, and of the
    measurements under noise at w. Whitening both undoes correlations that no scaling can.
    """
    logs = np.log(scale)  # the nearest scales that are a product of one for the row and one for the column
    rows, columns = np.exp(logs.mean(axis=1)), np.exp(logs.mean(axis=0) - logs.mean())
    return np.kron(_whitening(controls, rows, weakest), _whitening(measurements, columns, weakest))


def _whitening(covariance: Array, scales: Array, weakest: float) -> Array:
    values, vectors = np.linalg.eigh(covariance * scales * scales[:, None])
    values = np.maximum(values / values[-1], 0.0) + weakest
    return scales[:, None] * vectors * np.sqrt(np.exp(np.log(values).mean()) / values)
