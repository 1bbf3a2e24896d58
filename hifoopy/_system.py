"""A state-space system, or samples of another, as plain arrays."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from hifoopy._typing import Array


def joined(A: Array, B: Array, C: Array, D: Array) -> Array:
    """[[A, B], [C, D]], in a fifth of the time of `numpy.block`."""
    return np.concatenate([np.concatenate([A, B], axis=1), np.concatenate([C, D], axis=1)])


class System(NamedTuple):
    """(A, B, C, D) with python-control's `dt`: 0 in continuous time, else the period or True."""

    A: Array
    B: Array
    C: Array
    D: Array
    dt: float = 0

    @property
    def poles(self) -> Array:
        return np.linalg.eigvals(self.A)

    @property
    def sizes(self) -> tuple[int, int]:
        """The numbers of outputs and inputs."""
        return self.D.shape[0], self.D.shape[1]

    def as_gain(self) -> Array:
        """This controller as the static gain [[D, C], [B, A]] of an augmented plant."""
        return joined(self.D, self.C, self.B, self.A)

    @classmethod
    def from_gain(cls, gain: Array, order: int, dt: float = 0) -> "System":
        """The inverse of `as_gain`."""
        m, p = gain.shape[0] - order, gain.shape[1] - order
        return cls(gain[m:, p:], gain[m:, :p], gain[:m, p:], gain[:m, :p], dt)

    @classmethod
    def resolvent(cls, A: Array, dt: float = 0) -> "System":
        """(sI − A)⁻¹, whose peak gain is the reciprocal of the distance to instability."""
        identity = np.eye(len(A))
        return cls(A, identity, identity, 0 * identity, dt)

    def balanced(self) -> "System":
        """The same system, with its states scaled by powers of two to even out [[A, B], [C, 0]]."""
        A, B, C, D, dt = self
        n = len(A)
        if not n:
            return self
        bordered = np.zeros((n + 1, n + 1))
        bordered[:n, :n] = A
        np.fill_diagonal(bordered, 0.0)
        # B and C count for no more than A does, whatever the units of the inputs and outputs.
        size = float(abs(A.diagonal()).max(initial=bool(dt))) or 1.0
        for border, sums in ((bordered[:n, n], abs(B).sum(axis=1)), (bordered[n, :n], abs(C).sum(axis=0))):
            border[:] = sums / (sums.max() or 1.0) * size
        scales = lapack.dgebal(bordered, scale=1, permute=0)[3]
        scales = scales[:n] / scales[n]
        return System(A * scales / scales[:, None], B / scales[:, None], C * scales, D, dt)

    def bilinear(self) -> "System":
        """The continuous system with the same Gramians, whose response at i tan(θ/2) is this one's at θ."""
        A, B, C, D, _ = self
        identity = np.eye(len(A))
        inverse = np.linalg.inv(A + identity)
        right = inverse @ B
        return System(inverse @ (A - identity), 2**0.5 * right, 2**0.5 * C @ inverse, D - C @ right)


class Samples(NamedTuple):
    """What is kept of a loop that has no state-space matrices. Any of the arrays may be empty."""

    dt: float
    poles: Array = np.zeros(0, complex)  # those that decide stability
    omega: Array = np.zeros(0)  # rising, in rad per time unit
    values: Array = np.zeros((0, 0, 0), complex)  # the response, as (omega, outputs, inputs)
    times: Array = np.zeros(0)  # rising from 0, until the response has settled
    steps: Array = np.zeros((0, 0, 0))  # the response to a unit step, as (times, outputs, inputs)

    @property
    def sizes(self) -> tuple[int, int]:
        """The numbers of outputs and inputs."""
        _, outputs, inputs = (self.values if len(self.omega) else self.steps).shape
        return outputs, inputs

    def at(self, omega: Array) -> Array:
        """The response, interpolated, and held beyond the samples."""
        return _interpolated(omega, self.omega, self.values)

    def step_at(self, times: Array) -> Array:
        return _interpolated(times, self.times, self.steps)


def _interpolated(wanted: Array, known: Array, matrices: Array) -> Array:
    entries = [np.interp(wanted, known, entry) for entry in matrices.reshape(len(known), -1).T]
    return np.transpose(entries).reshape(len(wanted), *matrices.shape[1:])
