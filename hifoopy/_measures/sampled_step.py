"""The extremes of a step response that begins as samples, and goes on as a system's."""

import numpy as np

from hifoopy._measures.step import THOROUGH, Effort, Extremum, Side, StepResponse
from hifoopy._system import Samples


def extrema_after(
    early: Samples | None, late: StepResponse, sides: list[Side], effort: Effort = THOROUGH, count: int = 1
) -> list[Extremum]:
    """As `StepResponse.extrema`. Where there are `early` samples, they count in its place."""
    if early is None:
        return late.extrema(sides, effort, count)
    end = float(early.times[-1])
    found = late.extrema([side._replace(start=max(side.start, end)) for side in sides], effort, count)
    for index, (i, j, sign, offset, scale, start) in enumerate(sides):
        if start < end:
            times = np.append(start, early.times[early.times > start])
            values = (sign * np.interp(times, early.times, early.steps[:, i, j]) - offset) / scale
            rises = np.diff(values, prepend=-np.inf, append=-np.inf) > 0
            crests = np.flatnonzero(rises[:-1] & ~rises[1:])
            crests = crests[values[crests].argsort()[-count:]]
            found += [Extremum(float(values[k]), index, float(times[k])) for k in crests]
    return sorted(found, reverse=True)
