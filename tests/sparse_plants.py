"""Sparse plants that are small enough to compare with their dense forms."""

import numpy as np
import scipy.sparse as sp

import hifoopy as hf

NAMES = ("A", "B", "C", "D", "B1", "C1", "D11", "D12", "D21")


def second_difference(n):
    return sp.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(n, n), format="csr")


def with_noises(A, B, C, **options):
    """x' = A x + B (u + w₁), y = C x + w₂/10, z = (C x, u)."""
    (n, m), p = B.shape, len(C)
    B1, C1 = np.hstack([B, np.zeros((n, p))]), np.vstack([C, np.zeros((m, n))])
    D12, D21 = np.eye(p + m, m, -p), 0.1 * np.eye(p, m + p, m)
    return hf.SparsePlant(A, B, C, B1=B1, C1=C1, D12=D12, D21=D21, **options)


def rod(n=80, reaction=12.0, flow=0.0, wide=False):
    """Finite elements of heat in a rod, unstable if the reaction exceeds π² + flow²/4."""
    h, x = 1 / (n + 1), np.linspace(0, 1, n + 2)[1:-1]
    E = h * (sp.eye_array(n) + second_difference(n) / 6)
    A = second_difference(n) / h + reaction * E + flow / 2 * (sp.eye_array(n, k=-1) - sp.eye_array(n, k=1))
    B = 10 * h * (abs(x - 0.3) < 0.1)[:, None]
    C = 5 * h * np.array([abs(x - 0.4) < 0.1, abs(x - 0.8) < 0.1])
    if not wide:
        return with_noises(A, B, C, E=E)
    C1 = sp.vstack([sp.eye_array(n), sp.csr_array((1, n))])
    return hf.SparsePlant(A, B, C, E=E, B1=E, C1=C1, D12=np.eye(n + 1, 1, -n))


def chain(masses=50, damping=0.02):
    """Lightly damped masses on springs, with a force on one and a velocity measured next to it."""
    K, identity = -(masses**2) * second_difference(masses), sp.eye_array(masses)
    A = sp.block_array([[None, identity], [-K, -damping * (identity + K / 10)]])
    return with_noises(A, masses * np.eye(2 * masses, 1, -masses - 10), np.eye(1, 2 * masses, masses + 11))


def constrained(n=60, seed=0):
    """A rod in which every fifth node has no capacity, two share theirs, and the equations are shuffled."""
    E = sp.diags_array(1.0 * (np.arange(n) % 5 > 0)).tolil()
    E[1, 2] = E[2, 1] = -1.0
    A, rows = 20 * second_difference(n) + 0.05 * sp.eye_array(n), np.random.default_rng(seed).permutation(n)
    B, C = np.eye(n, 1, -20), np.eye(n)[[20, 33]]
    return with_noises(A[rows], B[rows], C, E=E.tocsr()[rows])


def sampled(plant, dt=0.01):
    """By the backward Euler rule, which keeps it sparse."""
    matrices = {name: getattr(plant, name) for name in NAMES}
    matrices |= {"A": plant.E, "B": dt * plant.B, "B1": dt * plant.B1}
    return hf.SparsePlant(**matrices, E=plant.E - dt * plant.A, dt=dt)


def dense(plant):
    return hf.load_plant({name: getattr(plant, name).toarray() for name in (*NAMES, "E")}, dt=plant.dt)
