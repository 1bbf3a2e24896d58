"""What a measure returns."""

from typing import NamedTuple

from hifoopy._kernels.pieces import GRADIENT, IMAGINARY, REAL, VALUE
from hifoopy._typing import Array


class RankOnePieces(NamedTuple):
    """The nearly active smooth pieces of a maximum, in no particular order.

    The gradient of `values[i]` with respect to the measured matrix is Re(outer(left[i], right[i])).
    `labels[i]` is a complex number that moves continuously with its piece, such as an eigenvalue.
    """

    values: Array
    labels: Array
    left: Array
    right: Array


class GainPieces(NamedTuple):
    """Such pieces with their gradients by the controller's gain K, as (pieces, rows, columns)."""

    values: Array
    gradients: Array
    places: list[complex]

    @classmethod
    def of(cls, table: Array, shape: tuple[int, ...]) -> "GainPieces":
        """From a kernel's table, for a gain of this shape."""
        places = table[:, REAL : IMAGINARY + 1].view(complex)[:, 0].tolist()
        return cls(table[:, VALUE], table[:, GRADIENT:].reshape(len(table), *shape), places)
