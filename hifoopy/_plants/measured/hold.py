"""Measured responses in continuous time, under a controller that is sampled.

A staircase reaches a response through the hold's own response, with its aliases. Any other signal is smooth.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from hifoopy._plants.measured.response import MIN_SAMPLES, Response
from hifoopy._plants.operator import pattern_of
from hifoopy._plants.plant import Plant
from hifoopy._plants.sampling import held, zero_order_hold
from hifoopy._system import System
from hifoopy._typing import Array

# So many multiples of the sampling frequency are folded back, as far as the band reaches.
MAX_ALIASES = 100


def behind_hold(plant: Plant, responses: Sequence[Any], period: float) -> tuple[Plant, tuple[Any, ...]]:
    """The sampled rest, in which v is linear between samples; and the sampled responses."""
    (v, q), n, sampled = pattern_of(responses).shape, plant.nstates, held(plant, period)
    if n:
        A = np.pad(np.hstack([plant.A, plant.B1[:, -v:]]), [(0, v), (0, 0)])
        ramp = zero_order_hold(System(A, np.eye(n + v, v, -n), np.eye(n + v), np.zeros((n + v, v))), period).B
        ramp = np.pad(ramp[:n] / period, [(0, 0), (plant.B1.shape[1] - v, 0)])
        direct: dict[str, Any] = {"D11": plant.D11 + plant.C1 @ ramp, "D21": plant.D21 + plant.C @ ramp}
        sampled = replace(sampled, B1=sampled.B1 + sampled.A @ ramp - ramp, **direct)
    stepped = np.split(plant.D12[-q:].any(axis=1), np.cumsum([each._pattern.shape[1] for each in responses]))
    return sampled, tuple(_sampled(*pair, period) for pair in zip(responses, stepped, strict=False))


def _sampled(response: Response, stepped: Array, period: float) -> Response:
    nyquist, omega = math.pi / period, response.omega
    if (count := int(omega.searchsorted(nyquist))) < MIN_SAMPLES:
        raise ValueError(f"dt={period:g} is too slow: the measured band lies above its Nyquist frequency")
    if count < len(omega):
        omega = np.append(omega[: count - 1], nyquist)

    def seen(at: Array) -> Array:
        return response.at(at).values * (np.exp(-0.5j * at * period) * np.sinc(at * period / math.tau))

    values = seen(omega)
    for k in range(1, min(math.ceil(response.omega[-1] / nyquist / 2), MAX_ALIASES) + 1):
        values += seen(2 * k * nyquist + omega) + seen(2 * k * nyquist - omega).conj()
    values = np.where(stepped[:, None], values, response.at(omega).values)
    return response.replaced(omega=omega, values=values, dt=period)
