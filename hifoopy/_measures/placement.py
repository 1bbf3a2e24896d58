"""The equations of pole placement: the characteristic polynomial at a few points, against the wanted one."""

import numpy as np

from hifoopy._typing import Array


def spread_poles(count: int, edge: float, spread: float, sampled: bool) -> Array:
    """Distinct poles with this real part, or modulus. `spread` is their distance over that from zero."""
    places = np.arange(count) - (count - 1) / 2
    return edge * (np.exp(2j * np.pi * places / count) if sampled else 1 + 1j * spread * places)


def sample_points(count: int, edge: float, sampled: bool) -> Array:
    """Enough points to fix a real monic polynomial of that degree, round the poles of `spread_poles`."""
    half = (count + 1) // 2
    circle = np.exp(1j * np.pi * (np.arange(half) + 0.5) / half)
    return 1.5 * edge * circle if sampled else edge * (1 + 1.5 * circle)


def characteristic(A: Array, points: Array, poles: Array) -> tuple[Array, Array]:
    """det(sI − A) over the polynomial with these poles, at each point; and its gradients by A."""
    shifted = points[:, None, None] * np.eye(len(A)) - A
    signs, logarithms = np.linalg.slogdet(shifted)
    ratios = signs * np.exp(logarithms - np.log(points[:, None] - poles).sum(axis=1))
    return ratios, -ratios[:, None, None] * np.linalg.inv(shifted).mT
