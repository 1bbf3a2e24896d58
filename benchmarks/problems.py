"""Seeded design problems of the kinds that users have, on which the search was not tuned."""

from typing import NamedTuple

import numpy as np

KINDS = ("flexible", "chain", "unstable", "process")
OBJECTIVES = ("hinf", "h2", "hinf", "spectral_abscissa", "distance_to_instability")


class Case(NamedTuple):
    name: str
    plant: dict[str, np.ndarray]
    order: int
    objective: str


def random_case(seed: int) -> Case:
    """Any 20 seeds in a row pair each kind of plant with each objective. Every plant can be stabilised."""
    rng, kind, objective = np.random.default_rng(seed), KINDS[seed % 4], OBJECTIVES[seed % 5]
    A, B, C = {"flexible": _flexible, "chain": _chain, "unstable": _unstable, "process": _process}[kind](rng)
    (n, m), p = B.shape, len(C)
    plant = {
        "A": A,
        "B1": np.hstack([rng.normal(size=(n, 2)), np.zeros((n, p))]),
        "B2": B,
        "C1": np.vstack([rng.normal(size=(2, n)), np.zeros((m, n))]),
        "C2": C,
        "D11": np.zeros((2 + m, 2 + p)),
        "D12": np.eye(2 + m, m, -2) * 10 ** rng.uniform(-1, 0),
        "D21": np.eye(p, 2 + p, 2) * 0.1 * (objective != "h2"),
    }
    return Case(f"{kind}{seed}", plant, int(rng.random() < 0.3), objective)


def _flexible(rng: np.random.Generator) -> tuple[np.ndarray, ...]:
    """Three lightly damped modes, with a position and a velocity sensor away from the actuator."""
    omega, zero = np.cumprod(rng.uniform(1.4, 3, 3)), np.zeros((3, 3))
    A = np.block([[zero, np.eye(3)], [-np.diag(omega**2), -0.03 * np.diag(omega)]])
    return A, np.r_[0, 0, 0, rng.normal(size=3)][:, None], np.kron(np.eye(2), rng.normal(size=3))


def _chain(rng: np.random.Generator) -> tuple[np.ndarray, ...]:
    """Three integrators behind a lag, whose state is not measured."""
    speed = 10 ** rng.uniform(0, 1)
    return np.eye(4, k=1) - speed * np.diag([0, 0, 0, 1]), speed * np.eye(4, 1, -3), np.eye(3, 4)


def _unstable(rng: np.random.Generator) -> tuple[np.ndarray, ...]:
    """A stable matrix, less a random feedback."""
    A, B, C = rng.normal(size=(6, 6)), rng.normal(size=(6, 2)), rng.normal(size=(2, 6))
    A -= (np.linalg.eigvals(A).real.max() + 0.2) * np.eye(6)
    return A - B @ rng.normal(size=(2, 2)) @ C, B, C


def _process(rng: np.random.Generator) -> tuple[np.ndarray, ...]:
    """Lags over three decades, with two controls that act nearly alike."""
    rates = 10 ** rng.uniform(-2, 1, 5)
    B = rng.normal(size=(5, 1)) + 0.05 * rng.normal(size=(5, 2))
    return rates[:, None] * (np.eye(5, k=-1) - np.eye(5)), rates[:, None] * B, rng.normal(size=(2, 5))
