"""Seeded models and their sampled responses, for the tests and benchmarks of `Measured`."""

import control
import numpy as np

import hifoopy as hf


def random_model(seed):
    """A model of up to two inputs and outputs, its `Measured`, and its typical speed.

    It may be unstable, integrating, lightly damped and sampled; its samples may be coarse and noisy.
    """
    rng = np.random.default_rng(seed)
    speed, size = 10 ** rng.uniform(-2, 3), 1 + (rng.random() < 0.25)
    blocks = [-(10 ** rng.uniform(-1, 1, (1, 1))) for _ in range(rng.integers(1, 3))]
    for _ in range(rng.integers(0, 4)):
        damping, omega = 10 ** rng.uniform(-3, -0.2), 10 ** rng.uniform(-0.3, 1.2)
        blocks.append(omega * np.array([[-damping, 1], [-1, -damping]]))
    unstable, integrators = rng.choice(3, p=[0.5, 0.35, 0.15]), rng.choice(3, p=[0.6, 0.3, 0.1])
    if unstable:
        blocks.append(10 ** rng.uniform(-1, 0) * np.array([[0.3, 1], [-1, 0.3]])[:unstable, :unstable])
    blocks.append(0.3 * np.eye(integrators, k=1))
    A = control.append(
        *(control.ss(a, np.zeros((len(a), 1)), np.zeros((1, len(a))), 0) for a in blocks if len(a))
    ).A
    B, C = rng.normal(size=(len(A), size)), rng.normal(size=(size, len(A)))
    g = control.ss(speed * A, speed * B, C * 10 ** rng.uniform(-3, 3), 0)
    omega = speed * np.logspace(-2.5, 2.5, rng.choice([60, 150, 500]))
    if rng.random() < 0.3:
        g = g.sample(np.pi / omega[-1])
    response = g(np.exp(1j * omega * g.dt) if g.dt else 1j * omega, squeeze=False)
    noise = rng.choice([0, 0, 0.01, 0.05]) * rng.normal(size=(*response.shape, 2)) @ [1, 1j]
    return (
        g,
        hf.Measured(control.frd(response * (1 + noise), omega, g.dt), int(unstable), int(integrators)),
        speed,
    )


def unstable_poles(g, K):
    """Of the negative feedback loop."""
    poles = control.feedback(control.ss(g) * control.ss(K), np.eye(g.noutputs)).poles()
    return int((abs(poles) >= 1 if g.dt else poles.real >= 0).sum())
