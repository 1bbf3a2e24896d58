"""From a PID's parameters to its matrices."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from hifoopy._system import System
from hifoopy._typing import Array

GAINS = ("kp", "ki", "kd")
WEIGHTS = {"kp": "b", "kd": "c"}


def pid_system(parameters: Mapping[str, Any], dt: float) -> System:
    """The controller with these `Design.parameters` of a `PID`, in the time base `dt`.

    It is u = (kp + ki/s + kd s/(tf s + 1)) y, where a gain may be a matrix, or missing with its term. If `b`
    is among the parameters, the inputs are (r, y), and u = kp (b r − y) + ki/s (r − y) + kd s/(tf s + 1)
    (c r − y), with one b and one c for each set point.

    A sampled PID uses Tustin's rule in every term, without prewarping: s = (2/dt) (z − 1)/(z + 1). So the
    same parameters with a period `dt` give the Tustin discretisation of the continuous controller.
    `PidForm` describes the states.
    """
    arrays = {name: np.atleast_2d(value) for name, value in parameters.items()}
    form = PidForm({name: arrays[name] != 0 for name in GAINS if name in arrays}, "b" in arrays, dt)
    return System.from_gain(form.gain(arrays), form.order, dt)


class PidForm:
    """The realisation of the PIDs whose gains are zero outside the masks `supports`.

    With h = dt/2 and τ = tf + h, one formula serves both time bases, δ being s or (z − 1)/dt:
    K = kp + ki h + kd/τ + ki/δ − (kd/τ)/(τ δ + 1).

    The integrators come first, then the filters. A term has a state for each error that its gain uses, ahead
    of the gain; or, if they are fewer, for each control that it drives, behind the gain.
    """

    def __init__(self, supports: Mapping[str, Array], two_degrees: bool, dt: float) -> None:
        self.half, self.unit, self.origin = (dt / 2, float(dt), 1.0) if dt else (0.0, 1.0, 0.0)
        self.ncon, errors = supports["kp"].shape
        self.nmeas, self.two_degrees = errors * (1 + two_degrees), two_degrees
        self._identity, self.order = np.eye(errors), 0
        # For each term its states, whether they are ahead of the gain, and which signals they belong to.
        self.states: dict[str, tuple[slice, bool, Array]] = {}
        for name, support in supports.items():
            used = support if support.any() else ~support
            rows, columns = np.eye(self.ncon)[used.any(axis=1)], self._identity[used.any(axis=0)]
            ahead = len(columns) <= len(rows)
            selection = (columns if ahead else rows)[: 0 if name == "kp" else None]
            self.states[name] = slice(self.order, self.order + len(selection)), ahead, selection
            self.order += len(selection)
        self._template = np.zeros((self.ncon + self.order, self.nmeas + self.order))
        np.fill_diagonal(self._template[self.ncon :, self.nmeas :], self.origin)

    def gain(self, arrays: Mapping[str, Array]) -> Array:
        """K = [[D, C], [B, A]], from parameters that are all matrices."""
        K = self._template.copy()
        for name in self.states:
            term = self.term(name, arrays[name], arrays.get(WEIGHTS.get(name, "")))
            K += term / (arrays["tf"] + self.half) if name == "kd" else term
        return K

    def term(self, name: str, gain: Array, weights: Array | None) -> Array:
        """A term's share of K, the derivative's times τ. It is affine in `gain` and in `weights`.

        Either may be a stack of matrices, and then so is the result.
        """
        errors, weighted = self._identity, gain
        if self.two_degrees:
            set_points = errors if weights is None else errors * weights
            errors = np.concatenate(np.broadcast_arrays(set_points, -errors), axis=-1)
            weighted = gain @ errors
        K = np.zeros(weighted.shape[:-2] + self._template.shape)
        K[..., : self.ncon, : self.nmeas] = weighted * self.half if name == "ki" else weighted
        if name != "kp":
            states, ahead, selection = self.states[name]
            B, C = (selection @ errors, gain @ selection.T) if ahead else (selection @ weighted, selection.T)
            rows = K[..., self.ncon + states.start : self.ncon + states.stop, :]
            columns = slice(self.nmeas + states.start, self.nmeas + states.stop)
            rows[..., : self.nmeas] = self.unit * B
            K[..., : self.ncon, columns] = C if name == "ki" else -C
            if name == "kd":
                rows[..., columns] = -self.unit * np.eye(len(selection))
        return K
