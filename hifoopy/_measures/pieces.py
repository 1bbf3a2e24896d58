"""What a measure returns."""

from typing import NamedTuple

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
