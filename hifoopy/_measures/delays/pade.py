"""Padé approximations of delays, each of an order that follows from the accuracy wanted."""

import math
from functools import lru_cache

import numpy as np
from scipy.linalg import block_diag

from hifoopy._system import System, joined
from hifoopy._typing import Array

# An approximation is trusted where its relative error is below the first, and is exact below the second.
TRUSTED, PRECISE = 1e-6, 1e-14


@lru_cache(512)
def reach(order: int, error: float) -> float:
    """The |s h| up to which the leading term of the relative error is below `error`."""
    logarithm = math.lgamma(2 * order + 1) + math.lgamma(2 * order + 2) - 2 * math.lgamma(order + 1)
    return math.exp((math.log(error) + logarithm) / (2 * order + 1))


class Pade:
    """Delays side by side, as one all-pass `system`. Its orders are even, so its direct term is I."""

    def __init__(self, delays: tuple[float, ...], orders: tuple[int, ...]) -> None:
        self.delays, self.orders = delays, orders
        self.trusted = min(reach(order, TRUSTED) / h for h, order in zip(delays, orders, strict=True))
        parts = zip(*map(_lossless, delays, orders), strict=True)
        F, G, H = (block_diag(*each) for each in parts)
        self.system = System(F, G, H, np.eye(len(delays)))

    def of_ports(self, ports: Array) -> "Pade":
        return _pade(*(tuple(each[i] for i in ports) for each in (self.delays, self.orders)))

    def close(self, system: System) -> tuple[System, Array, Array]:
        """The system with its last inputs v and outputs q closed, and the L and R of its differential.

        A change d of the given [[A, B], [C, D]] changes the result's by L d R.
        """
        (A, B, C, D, _), (F, G, H, identity, _) = system, self.system
        n, k, size = len(A), len(identity), len(A) + len(F)
        z, w = len(D) - k, D.shape[1] - k
        inverse = np.linalg.inv(identity - D[z:, w:])
        left, right = np.zeros((size + z, n + z + k)), np.zeros((n + w + k, size + w))
        left[:n, :n] = right[:n, :n] = np.eye(n)
        left[size:, n : n + z], right[n : n + w, size:] = np.eye(z), np.eye(w)
        left[:, n + z :] = np.concatenate([B[:, w:], G, D[:z, w:]]) @ inverse
        right[n + w :] = inverse @ np.concatenate([C[z:], H, D[z:, :w]], axis=1)
        rows = joined(A, B, C, D) @ right
        M = np.concatenate([rows[:n], G @ rows[n + z :], rows[n : n + z]])
        M[n:size, n:size] += F
        return System(M[:size, :size], M[:size, size:], M[size:, :size], M[size:, size:]), left, right


_pade = lru_cache(64)(Pade)


@lru_cache(512)
def pade(delays: tuple[float, ...], radius: float, error: float, states: int) -> Pade:
    """The least that has this error for |s| ≤ radius; or for a smaller radius, to keep to so many states."""
    while True:
        orders = tuple(_order(radius * h, error, states) for h in delays)
        if sum(orders) <= max(states, 2 * len(delays)):
            return _pade(delays, orders)
        radius *= 0.8


def _order(x: float, error: float, most: int) -> int:
    return next((order for order in range(2, most + 1, 2) if reach(order, error) >= x), most + 2)


def _lossless(h: float, order: int) -> tuple[Array, Array, Array]:
    """From Lambert's continued fraction of tanh(s h/2). Both Gramians are I, at any order."""
    sizes = np.sqrt(np.arange(2.0, 4 * order, 4))
    M = np.eye(order, k=1) - np.eye(order, k=-1)
    M[:1, :1] = 1.0
    inverse = np.linalg.inv(M).round() * np.outer(sizes, sizes)
    first = np.eye(order, 1) / math.sqrt(h)
    return -inverse / h, inverse @ first, first.T @ inverse
