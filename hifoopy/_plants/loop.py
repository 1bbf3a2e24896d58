"""The closed loop as a function of the gain K = [[Dk, Ck], [Bk, Ak]].

A controller of order k is a static gain on the plant augmented with k integrators, so that

    [[A, B], [C, D]] = S + L K (I − D22 K)⁻¹ R.
"""

import numpy as np
from scipy.linalg import block_diag

from hifoopy._plants.plant import Plant
from hifoopy._system import System
from hifoopy._typing import Array


class Loop:
    """The loop round `plant` from the disturbances `inputs` to the performance outputs `outputs`.

    Its states are the plant's, divided by `scales`, and then the controller's.
    """

    def __init__(
        self,
        plant: Plant,
        order: int,
        inputs: list[int] | slice = slice(0),
        outputs: list[int] | slice = slice(0),
        scales: Array | None = None,
    ) -> None:
        n, k = plant.nstates, order
        column = np.ones((n, 1)) if scales is None else scales[:, None]
        B1, C1 = plant.B1[:, inputs] / column, plant.C1[outputs] * column.T
        self.nstates, self.dt = n + k, plant.dt
        self.S = np.zeros((n + k + len(C1), n + k + B1.shape[1]))
        self.S[:n, :n] = plant.A * column.T / column
        self.S[:n, n + k :], self.S[n + k :, :n] = B1, C1
        self.S[n + k :, n + k :] = plant.D11[outputs][:, inputs]
        self.L = np.zeros((len(self.S), plant.ncon + k))
        self.L[:n, : plant.ncon], self.L[n + k :, : plant.ncon] = plant.B / column, plant.D12[outputs]
        self.R = np.zeros((plant.nmeas + k, self.S.shape[1]))
        self.R[: plant.nmeas, :n], self.R[: plant.nmeas, n + k :] = plant.C * column.T, plant.D21[:, inputs]
        self.L[n : n + k, plant.ncon :] = self.R[plant.nmeas :, n : n + k] = np.eye(k)
        self.D22 = block_diag(plant.D, np.zeros((k, k))) if plant.D.any() else None

    def close(self, gain: Array) -> System:
        """The closed loop. Raises LinAlgError where it is ill-posed."""
        S, n = self.S + self.L @ (gain @ self._sensed(gain)), self.nstates
        return System(S[:n, :n], S[:n, n:], S[n:, :n], S[n:, n:], self.dt)

    def pull_back(self, gain: Array, gradient: Array) -> Array:
        """A gradient by [[A, B], [C, D]], or by A alone, as one by the gain."""
        rows, columns = gradient.shape
        return self._driven(gain)[:rows].T @ gradient @ self._sensed(gain).T[:columns]

    def pull_back_rank_one(self, gain: Array, left: Array, right: Array) -> Array:
        """Gradients Re(outer(left[i], right[i])), by the whole system or by A alone, as ones by the gain."""
        left = left @ self._driven(gain)[: left.shape[1]]
        right = right @ self._sensed(gain).T[: right.shape[1]]
        return (left[:, :, None] * right[:, None]).real

    def _sensed(self, gain: Array) -> Array:
        if self.D22 is None:
            return self.R
        return np.linalg.solve(np.eye(len(self.R)) - self.D22 @ gain, self.R)

    def _driven(self, gain: Array) -> Array:
        if self.D22 is None:
            return self.L
        return np.linalg.solve((np.eye(len(gain)) - gain @ self.D22).T, self.L.T).T


def has_channels(plant: Plant) -> bool:
    return bool(plant.D11.size)


def feedthroughs(plant: Plant, inputs: list[int], outputs: list[int]) -> tuple[Array, Array, Array, Array]:
    """D11, D12, D21 and D22 of these channels."""
    return plant.D11[outputs][:, inputs], plant.D12[outputs], plant.D21[:, inputs], plant.D


def with_channels(plant: Plant) -> Plant:
    """The plant itself, or, if it has no performance channels, with w added to u and z = y."""
    if has_channels(plant):
        return plant
    A, B, C, D = plant.A, plant.B, plant.C, plant.D
    return Plant(A, B, C, D, B1=B, C1=C, D11=D, D12=D, D21=D, dt=plant.dt)


def close_loop(plant: Plant, controller: System) -> System:
    """The whole closed loop of `with_channels(plant)`, in the user's coordinates."""
    return Loop(with_channels(plant), len(controller.A), slice(None), slice(None)).close(controller.as_gain())
