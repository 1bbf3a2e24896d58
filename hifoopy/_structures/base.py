"""What every structure offers."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from hifoopy._structures.parametrization import Parametrization
from hifoopy._typing import Array


class Structure(ABC):
    """The base class of `PID`, `Pattern`, `Decentralized` and `Parametric`. All act as u = +K y."""

    @abstractmethod
    def bind(self, ncon: int, nmeas: int, dt: float) -> Parametrization:
        """The search's view of this structure, for a plant of these sizes and this time base (internal)."""

    def _describe(self, *positional: str, **keywords: Any) -> str:
        """A call of the constructor, without the keywords that are None."""
        named = (f"{name}={value!r}" for name, value in keywords.items() if value is not None)
        return f"{type(self).__name__}({', '.join([*positional, *named])})"


def align(scale: Array, gain: Array, order: int) -> Array:
    """`scale` in the controller state coordinates where it comes nearest to the nonzero entries of `gain`.

    A structure that fixes its own realisation, such as Bk = 1, moves the whole loop gain into other entries.
    """
    rows, columns = np.nonzero(gain)
    row_states, column_states = (np.eye(size)[:, size - order :] for size in gain.shape)
    incidence = row_states[rows] - column_states[columns]
    if not incidence.any():
        return scale
    logs = np.linalg.lstsq(incidence, np.log(np.abs(gain[rows, columns]) / scale[rows, columns]))[0]
    return scale * np.exp((row_states @ logs)[:, None] - column_states @ logs)
