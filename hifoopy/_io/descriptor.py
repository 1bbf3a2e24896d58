"""From a descriptor system E x' = A x + B u to an ordinary one."""

from dataclasses import replace

import numpy as np
from scipy.linalg.lapack import dgesvx

from hifoopy._checks import format_shape
from hifoopy._plants.plant import Plant
from hifoopy._typing import Array


def eliminate(E: Array, plant: Plant) -> Plant:
    """Solve E x' = A x + B1 w + B u for x'."""
    if E.shape != plant.A.shape:
        raise ValueError(f"E must be {format_shape(plant.A.shape)} like A, but is {format_shape(E.shape)}")
    solution = solve_descriptor(E, np.hstack([plant.A, plant.B1, plant.B]))
    A, B1, B = np.hsplit(solution, [plant.nstates, solution.shape[1] - plant.ncon])
    return replace(plant, A=A, B1=B1, B=B)


def solve_descriptor(E: Array, right: Array) -> Array:
    """E⁻¹ times `right`."""
    # This driver equilibrates first, so an E that is merely badly scaled does not pass for singular.
    *_, solution, _, _, _, info = dgesvx(E, right)
    if info:
        raise ValueError(
            "E is singular, and descriptor systems need an invertible E; eliminate the algebraic states "
            "first, in MATLAB with [A,B,C,D] = ssdata(dss(A,B,C,D,E)); save('plant.mat','A','B','C','D')"
        )
    return solution
