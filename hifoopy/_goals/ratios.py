"""From ratios, of which the largest is a goal's value, to the logarithmic pieces that the search wants."""

import math

import numpy as np

from hifoopy._measures.pieces import GainPieces

# A soft goal is met as well as it can be at this value. It may well be zero, or negative.
FLOOR = 1e-6
# The logarithm of a ratio this far below the largest is steep, and would only shorten the steps.
RELEVANT = 0.05


def logarithmic(ratios: GainPieces, bound: float | None) -> GainPieces:
    """Their logarithms. Below a constraint's `bound` the tangent stands in, which has no pole at zero."""
    values, gradients, places = ratios
    highest = values.max(initial=-math.inf)
    if not len(values) or (bound is None and highest <= FLOOR):
        return GainPieces(np.log([FLOOR * (bound or 1)]), np.zeros((1, *gradients.shape[1:])), [0])
    kept = (~(values < (-math.inf if bound else RELEVANT * highest))).nonzero()[0]
    values, touching = values[kept], np.maximum(values[kept], bound or 0.0)
    return GainPieces(
        np.log(touching) + (values / touching - 1),
        gradients[kept] / touching[:, None, None],
        [places[i] for i in kept.tolist()],
    )
