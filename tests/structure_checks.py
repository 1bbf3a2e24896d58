"""Independent computations shared by the tests of structures and bounds."""

import control
import numpy as np

from hifoopy._system import System


def controller_of(parametrization, x, dt=0):
    return System.from_gain(parametrization.gain(x), parametrization.order, dt)


def response(system, points):
    A, B, C, D = system[:4]
    return np.array([C @ np.linalg.solve(s * np.eye(len(A)) - A, B) + D for s in points])


def disguised(system, rng):
    """The same transfer function in other state coordinates."""
    A, B, C, D, dt = system
    T = np.linalg.qr(rng.normal(size=A.shape))[0] * 10 ** rng.uniform(-1, 1, len(A))
    return System(np.linalg.solve(T, A @ T), np.linalg.solve(T, B), C @ T, D, dt)


def random_point(parametrization, shape, rng):
    scale = np.ones(np.add(shape, parametrization.order))
    return parametrization.draw(rng.normal(size=scale.shape), scale, 1.0, rng)


def assert_gradient(parametrization, x, rng):
    gradients = rng.normal(size=(2, *parametrization.gain(x).shape))
    differences = [
        (gradients * (parametrization.gain(x + step) - parametrization.gain(x - step))).sum(axis=(1, 2))
        / 2e-6
        for step in 1e-6 * np.eye(len(x))
    ]
    expected = np.reshape(differences, (len(x), 2)).T
    tolerance = 1e-6 * (1 + abs(expected).max(initial=0.0))
    np.testing.assert_allclose(parametrization.pull_back(x, gradients), expected, rtol=0, atol=tolerance)


def in_other_units(rng, A, B, C, decades=3):
    t, u, y = (10 ** rng.uniform(-decades, decades, size) for size in (len(A), B.shape[1], len(C)))
    return (A * t / t[:, None], B * u / t[:, None], y[:, None] * C * t), (t, u, y[:, None])


def generalised(A, B1, B2, C1, C2, D11, D12, D21, dt=0):
    D = np.block([[D11, D12], [D21, np.zeros((len(C2), B2.shape[1]))]])
    return control.ss(A, np.hstack([B1, B2]), np.vstack([C1, C2]), D, dt)
