"""The user's `initial=` as points of the search."""

import os
from typing import Any, NamedTuple

import numpy as np

from hifoopy import _io
from hifoopy._checks import common_dt
from hifoopy._measures.reduction import reductions
from hifoopy._plants.kind import PlantKind
from hifoopy._result.design import Design, load_design
from hifoopy._result.saved import is_saved_design
from hifoopy._search.problem import DesignProblem
from hifoopy._search.starts import padded
from hifoopy._system import System
from hifoopy._typing import Array


class Initials(NamedTuple):
    """Several values of `initial`, as `design_orders` has them."""

    values: list[Any]


def as_controllers(initial: Any, plants: list[PlantKind]) -> list[System]:
    """The `initial` argument as controllers that fit the plants."""
    values = initial.values if isinstance(initial, Initials) else [initial]
    return [_as_controller(value, plants) for value in values if value is not None]


def initial_points(
    problem: DesignProblem, controllers: list[System]
) -> tuple[list[Array], System | None, list[Array]]:
    """The starts, a controller of lower order to build on, and the points never to do worse than."""
    parametrization, free = problem.parametrization, problem.request.structure is None
    matched, guesses, parent = [], [], None
    for controller in controllers:
        order = len(controller.A)
        candidates = reductions(controller, problem.order) if order > problem.order else [controller]
        found, reason = [], None
        for candidate in candidates:
            try:
                found.append(parametrization.match(padded(problem, candidate)))
            except ValueError as error:
                reason = error
        if not found and not free and order <= problem.order:
            raise ValueError(f"initial does not fit the structure: {reason}")
        matched += found
        if free and order < problem.order:
            parent = controller
        elif not found:
            # Its reduction is not of this structure, or its direct term makes an H2 norm infinite.
            gain = candidates[0].as_gain()
            guesses.append(parametrization.draw(gain, abs(gain) + 1e-9, 1.0, np.random.default_rng(0)))
    if (suggested := getattr(parametrization, "suggested", None)) is not None:
        matched.append(suggested)
    return matched + guesses, parent, matched


def _as_controller(initial: Any, plants: list[PlantKind]) -> System:
    plant = plants[0]
    if isinstance(initial, str | os.PathLike) and not os.path.exists(os.path.expanduser(initial)):
        raise FileNotFoundError(f"initial: there is no file {os.fspath(initial)}")
    if is_saved_design(initial):
        initial = load_design(initial)
    if isinstance(initial, Design):
        controller = initial._controller
    else:
        controller = _io.as_system(initial, "initial", allow_performance=False)
    if len(controller.A):  # a static gain suits any time base
        common_dt({"plant": plant.dt, "initial": controller.dt})
    elif controller.D.shape == (1, plant.ncon) and plant.nmeas == 1 and _is_vector(initial):
        controller = System.from_gain(controller.D.T, 0)
    if controller.D.shape != (plant.ncon, plant.nmeas):
        rows, columns = controller.D.shape
        raise ValueError(
            f"initial is {rows}x{columns}, but must be {plant.ncon}x{plant.nmeas}, with a row for each "
            "control and a column for each measurement"
        )
    if not all(np.linalg.slogdet(np.eye(plant.nmeas) - each.D22 @ controller.D).sign for each in plants):
        raise ValueError("initial makes the loop ill-posed: I - D22 Dk is singular")
    return controller._replace(dt=plant.dt)


def _is_vector(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return all(map(np.isscalar, value))
    return getattr(value, "ndim", None) == 1
