"""The user's `initial=` as points of the search."""

from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from hifoopy._design.controllers import as_blocks, as_controller, check_well_posed, side_by_side
from hifoopy._measures.reduction import reductions
from hifoopy._search.problem import DesignProblem
from hifoopy._search.starts import padded
from hifoopy._structures import matching
from hifoopy._structures.integrating import Integrating
from hifoopy._structures.parametrization import Parametrization
from hifoopy._system import System
from hifoopy._typing import Array

# A start without the integrators that it needs gets them below this share of the plant's slowest speed.
INTEGRAL_ACTION = 0.1


class Initials(NamedTuple):
    """Several values of `initial`, as `design_orders` has them."""

    values: list[Any]


def listed(initial: Any) -> list[Any]:
    values = initial.values if isinstance(initial, Initials) else [initial]
    return [value for value in values if value is not None]


def as_controllers(initial: Any, problem: DesignProblem) -> list[System]:
    """The `initial` argument as controllers that fit the plants."""
    return [_as_controller(value, problem) for value in listed(initial)]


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
            guesses.append(_guess(parametrization, candidates[0]))
    if (suggested := getattr(parametrization, "suggested", None)) is not None:
        matched.append(suggested)
    return matched + guesses, parent, matched


def _as_controller(initial: Any, problem: DesignProblem) -> System:
    plant = problem.plants[0]
    if places := plant.blocks(problem.order):
        blocks = as_blocks(initial, "initial", {name: at.shape for name, at in places.items()}, plant.dt)
        if problem.request.structure is not None:
            blocks = {
                name: _fitted(blocks[name], name, at.parametrization, problem) for name, at in places.items()
            }
        controller = side_by_side(blocks, plant.dt)
    else:
        controller = as_controller(initial, "initial", (plant.ncon, plant.nmeas), plant.dt)
    check_well_posed(controller, "initial", problem.plants)
    integrating = problem.request.integrating
    return _fitted(controller, "", integrating, problem) if integrating else controller


def _fitted(block: System, name: str, part: Parametrization, problem: DesignProblem) -> System:
    """The block if it is of this structure; if it has a higher order, one like it that is."""
    if isinstance(part, Integrating):
        reduced = reductions(block, part.order)[-1] if len(block.A) > part.order else block
        return part.adopted(reduced, INTEGRAL_ACTION * problem.request.slowest)
    if len(block.A) <= part.order:
        try:
            part.match(matching.padded(block, part.order, block.dt))
        except ValueError as error:
            raise ValueError(f"initial does not fit the structure of block {name!r}: {error}") from None
        return block
    candidates = reductions(block, part.order)
    for candidate in candidates:
        with suppress(ValueError):
            part.match(candidate)
            return candidate
    return System.from_gain(part.gain(_guess(part, candidates[0])), part.order, block.dt)


def _guess(parametrization: Parametrization, controller: System) -> Array:
    gain = controller.as_gain()
    return parametrization.draw(gain, abs(gain) + 1e-9, 1.0, np.random.default_rng(0))
