"""How a run ends."""

from enum import IntEnum
from typing import NamedTuple


class Certificate(NamedTuple):
    """Evidence that a point is nearly Clarke stationary.

    Attributes
    ----------
    norm : float
        The length of a convex combination of gradients.
    radius : float
        All of those gradients were taken within this distance of the point.
    """

    norm: float
    radius: float


class Status(IntEnum):
    """Why a solver stopped. As in SciPy, zero means convergence."""

    CONVERGED = 0
    TARGET_REACHED = 1
    ITERATION_LIMIT = 2
    EVALUATION_LIMIT = 3
    TIME_LIMIT = 4
    CALLBACK = 5
    STALLED = 6
    UNBOUNDED = 7
    INFEASIBLE = 8
    NOT_FINITE = 9


MESSAGES = {
    Status.CONVERGED: "The stationarity test was met.",
    Status.TARGET_REACHED: "The target value was reached.",
    Status.ITERATION_LIMIT: "The iteration limit was reached. Raise it, or start again from x.",
    Status.EVALUATION_LIMIT: "The evaluation limit was reached. Raise max_evaluations to go on.",
    Status.TIME_LIMIT: "The time limit was reached. Raise max_time to go on.",
    Status.CALLBACK: "The callback asked to stop.",
    Status.STALLED: (
        "No lower point was found, but the stationarity test is not met. Rounding errors are the usual "
        "cause; if the certificate is poor, try check_gradient, or rescale the variables."
    ),
    Status.UNBOUNDED: "The iterates grow without bound: the function may have no minimiser.",
    Status.INFEASIBLE: "No feasible point was found; x violates the constraints least. Try another start.",
    Status.NOT_FINITE: "A value or gradient is not finite at x0. Start from another point.",
}


class Termination(Exception):
    """Unwinds a method, from however deep inside a line search, back to the driver."""

    def __init__(self, status: Status) -> None:
        self.status = status
