"""State scales that do not depend on the units in which a system was written."""

import numpy as np
from scipy.linalg import lapack

from hifoopy._typing import Array

_ANCHOR = 1e-3  # pull towards the start; holds the states whose scale the norm alone would send to infinity
_RIDGE = 1e-11  # keeps the graph Laplacians below invertible
_SETTLED = 0.1  # a change of log(scale²) that rounding to powers of two would hide
_LONGEST_STEP = 10.0  # in log(scale²); far from the minimum the logarithms have almost no curvature
_MAX_ITERATIONS = 40
_NEGLIGIBLE_POLE = 1e-7  # relative to the fastest; rounding moves a double integrator about this far


def balance(A: Array, B: Array, C: Array) -> Array:
    """Powers of two such that x = scales * x_balanced is a well-scaled realisation of (A, B, C).

    They minimise ‖A‖²/ω², with ω a typical pole, plus the mean of log ‖C_i‖² ‖B_j‖² over the channels
    that a path connects. That is convex in log(scales), and blind to the units of inputs and outputs.
    Unlike LAPACK's balancing it also fixes the scales of a triangular A.
    """
    if not len(A):
        return np.ones(0)
    coupling = np.abs(A) / typical_rate(A)
    coupling.flat[:: len(A) + 1] = 0.0
    start = _level_logarithms(coupling, B, C)
    rough = np.exp(start)
    log_scales = start + 0.5 * _minimise_norm(
        (coupling * rough / rough[:, None]) ** 2, (B / rough[:, None]) ** 2, (C * rough).T ** 2
    )
    scales = np.exp(log_scales - log_scales.sum() / len(A))
    if B.any() and C.any():
        scales *= np.sqrt(np.abs(B / scales[:, None]).max() / np.abs(C * scales).max())
    return 2.0 ** np.round(np.log2(scales))


def rescale(A: Array, B: Array, C: Array, scales: Array) -> tuple[Array, Array, Array]:
    """(A, B, C) in the states x / scales."""
    return A * scales / scales[:, None], B / scales[:, None], C * scales


def typical_rate(A: Array) -> float:
    """The geometric mean of the poles' moduli, leaving out integrators; 1 if there is nothing else."""
    rates = np.abs(np.linalg.eigvals(A))
    rates = rates[rates > _NEGLIGIBLE_POLE * rates.max(initial=0.0)]
    return float(np.exp(np.log(rates).sum() / len(rates))) if len(rates) else 1.0


def paths(A: Array) -> Array:
    """1 at (i, j) if state j drives state i through nonzero entries of A, or is state i; else 0."""
    linked, known = (A != 0).astype(np.float32), 0
    linked.flat[:: len(A) + 1] = 1
    while known < (known := int(np.count_nonzero(linked))) < linked.size:
        linked = np.sign(linked @ linked)  # which doubles the length of the paths
    return linked.astype(float, order="C")


def _level_logarithms(A: Array, B: Array, C: Array) -> Array:
    """The log(scales) that bring all nonzero entries nearest to 1, inputs and outputs being scaled too.

    A linear least-squares problem (Curtis and Reid 1972), so its answer follows a change of units exactly.
    """
    n, m = B.shape
    graph = np.zeros((n + m + len(C),) * 2)
    graph[:n, :n], graph[:n, n : n + m], graph[n + m :, :n] = A, B, C
    edges = graph != 0
    logs = np.log(np.abs(graph) + ~edges)
    return lapack.dgesv(_laplacian(edges * 1.0, _RIDGE), (logs.T - logs).sum(axis=0))[2][:n]


def _laplacian(weights: Array, shift: Array | float) -> Array:
    laplacian = -weights - weights.T
    laplacian.flat[:: len(weights) + 1] += shift - (1 + _RIDGE) * laplacian.sum(axis=1)
    return laplacian


def _minimise_norm(A2: Array, B2: Array, C2: Array) -> Array:
    """Newton's method in t = log(scales²), given the squared entries of A, B and Cᵀ."""
    connected = np.sign(np.sign(C2.T) @ paths(A2) @ np.sign(B2))
    weights = np.concatenate([connected.sum(axis=0), connected.sum(axis=1)]) / max(connected.sum(), 1.0)
    used = weights > 0
    signs = np.array([-1.0] * B2.shape[1] + [1.0] * C2.shape[1])[used]
    ports, weights = np.concatenate([B2, C2], axis=1)[:, used], weights[used]
    signed, ones = signs * weights, np.ones(len(A2))

    def evaluate(t: Array) -> tuple[float, Array, Array]:
        column = t[:, None]
        links, shares = A2 * np.exp(t - column), ports * np.exp(column * signs)
        norms = ones @ shares
        return ones @ links @ ones + weights @ np.log(norms) + 0.5 * _ANCHOR * (t @ t), links, shares / norms

    t = np.zeros(len(A2))
    with np.errstate(all="ignore"):  # a trial step may overflow; it is then rejected
        value, links, shares = evaluate(t)
        for _ in range(_MAX_ITERATIONS):
            gradient = ones @ links - links @ ones + shares @ signed + _ANCHOR * t
            hessian = _laplacian(links, shares @ weights + _ANCHOR) - (shares * weights) @ shares.T
            step = lapack.dgesv(hessian, -gradient)[2]
            length = float(np.abs(step).max())
            if length > _LONGEST_STEP:
                step, length = step * (_LONGEST_STEP / length), _LONGEST_STEP
            while length > _SETTLED and not (trial := evaluate(t + step))[0] < value:
                step, length = step / 2, length / 2
            if not length > _SETTLED:
                break
            while (further := evaluate(t + 2 * step))[0] < trial[0]:  # Newton creeps down an exponential
                step, trial = 2 * step, further
            t += step
            value, links, shares = trial
    return t
