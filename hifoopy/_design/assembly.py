"""The user's plant and controller, as plants of their kinds and one parametrization."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from hifoopy import _io
from hifoopy._design import arguments
from hifoopy._design.controllers import as_blocks, as_controller
from hifoopy._design.narrowing import Loops, narrowed
from hifoopy._diagrams.tuned import Diagrams
from hifoopy._goals.base import Goal, Requirement
from hifoopy._goals.norms import Hinf
from hifoopy._goals.poles import SpectralAbscissa, Stabilize
from hifoopy._goals.pseudospectra import DistanceToInstability
from hifoopy._plants.dense import DensePlant
from hifoopy._plants.kind import Need, PlantKind
from hifoopy._plants.weighted import CancellingPlant
from hifoopy._structures.given import Given
from hifoopy._structures.integrating import Integrating
from hifoopy._structures.parametrization import Free, Parametrization

# The plants, the controller's parametrization unless it is wholly free, and its order.
Tuned = tuple[list[PlantKind], Parametrization | None, int]


def as_plants(plant: Any, nmeas: int | None = None, ncon: int | None = None) -> list[PlantKind]:
    """The `plant` argument, each of its kind."""
    return _io.as_kinds(plant, nmeas, ncon)


def as_tuned(
    plant: Any,
    order: int,
    structure: Any,
    nmeas: int | None,
    ncon: int | None,
    requirements: Sequence[Requirement] = (),
    initials: Sequence[Any] = (),
) -> Tuned:
    """For a search, among the controllers that leave no steady error where that would be infinite."""

    def may_add() -> bool:
        return all(_takes_integrators(plant, each, nmeas, ncon, requirements) for each in initials)

    if diagrams := arguments.as_diagrams(plant, structure=structure, nmeas=nmeas, ncon=ncon):
        return _tuned_blocks(diagrams, order, list(requirements), may_add)
    plants = as_plants(plant, nmeas, ncon)
    stated = arguments.bind(structure, plants[0], order)
    arguments.check_size(plants, order := stated.order if stated else order, stated)
    m, p, weighted = plants[0].ncon, plants[0].nmeas, _without_weights_poles(plant, plants)

    def build(parts: Mapping[str, Integrating]) -> Loops:
        return [each or kind for each, kind in zip(weighted, plants, strict=True)], (
            parts.get("") or stated or Free(m, p, order)
        )

    parts, tied = narrowed(build, {} if stated else {"": (m, p, order)}, list(requirements), may_add)
    chosen = tied or parts.get("") or stated
    return _cancelled(weighted, plants, chosen or Free(m, p, 0)), chosen, order


def as_given(plant: Any, controller: Any, nmeas: int | None, ncon: int | None) -> Loops:
    """For measuring one controller."""
    if diagrams := arguments.as_diagrams(plant, nmeas=nmeas, ncon=ncon):
        blocks = as_blocks(controller, "controller", diagrams.shapes, diagrams.dt)
        families = {name: diagrams.bind(name) for name in diagrams.structures if name not in diagrams.orders}
        return diagrams.compile({name: Given(block, families.get(name)) for name, block in blocks.items()})
    plants = as_plants(plant, nmeas, ncon)
    given = Given(as_controller(controller, "controller", plants[0].D22.T.shape, plants[0].dt))
    return _cancelled(_without_weights_poles(plant, plants), plants, given), given


def as_kinds(plant: Any, family: Parametrization, nmeas: int | None, ncon: int | None) -> list[PlantKind]:
    """Plants that are no diagrams, for controllers of this family."""
    plants = as_plants(plant, nmeas, ncon)
    return _cancelled(_without_weights_poles(plant, plants), plants, family)


def dense_where_needed(
    plants: list[PlantKind],
    goals: Sequence[Goal] | None,
    constraints: Sequence[Requirement],
    structure: Parametrization | None,
) -> list[PlantKind]:
    """Plants that only stand in for dense ones give way to those, unless they serve the same request."""
    loaders = [each.model and each.model._as_loaded() for each in plants]
    if not any(loaders):
        return plants
    if goals or all(each.has_channels for each in plants):  # or else the default goal needs matrices
        with suppress(ValueError):
            for item in (*(goals or ()), *constraints):
                item._check(plants, structure)
            return plants
    pairs = zip(plants, loaders, strict=True)
    return [DensePlant(replace(load(), dt=each.dt), each.index) if load else each for each, load in pairs]


def default_goal(plants: list[PlantKind], order: int) -> Goal:
    if plants[0].blocks(order):
        return Stabilize()
    if all(each.has_channels for each in plants):
        return Hinf()
    served = frozenset.intersection(*(each.serves for each in plants))
    if Need.MATRICES in served:
        return DistanceToInstability()
    return SpectralAbscissa() if Need.ABSCISSA in served else Stabilize()


def _tuned_blocks(
    diagrams: Diagrams, order: int, requirements: list[Requirement], may_add: Callable[[], bool]
) -> Tuned:
    stated = {name: diagrams.bind(name) for name in diagrams.structures}
    plants, whole = loops = diagrams.compile(stated)
    if order not in (0, whole.order):
        raise ValueError(f"order is {order}, but the tunable blocks have order {whole.order}; leave it out")
    arguments.check_size(plants, whole.order, None if diagrams.is_unstructured else whole)

    def build(parts: Mapping[str, Integrating]) -> Loops:
        return diagrams.compile({**stated, **parts}) if parts else loops

    free = {name: (*diagrams.shapes[name], states) for name, states in diagrams.orders.items()}
    parts, tied = narrowed(build, free, requirements, may_add)
    plants, whole = build(parts)
    lone = next(iter(parts.values()), None)
    return plants, tied or (lone if diagrams.is_unstructured else whole), whole.order


def _takes_integrators(
    plant: Any, initial: Any, nmeas: int | None, ncon: int | None, requirements: Sequence[Requirement]
) -> bool:
    """Whether a start has exact integrators, or lacks the gain. One with slow poles must stay as it is."""
    try:
        plants, given = as_given(plant, initial, nmeas, ncon)
    except (TypeError, ValueError):  # which is reported in its turn
        return False
    A = given.generic[plants[0].ncon :, plants[0].nmeas :] - plants[0].sampled * np.eye(given.order)
    singular = bool(given.order and np.linalg.matrix_rank(A) < given.order)
    return singular or any(item._wants_integrators(plants, given) for item in requirements)


def _without_weights_poles(plant: Any, plants: list[PlantKind]) -> list[CancellingPlant | None]:
    sources = plant if _io.is_plant_list(plant) else [plant] * len(plants)
    return list(map(CancellingPlant.of, sources, plants))


def _cancelled(
    weighted: list[CancellingPlant | None], plants: list[PlantKind], family: Parametrization
) -> list[PlantKind]:
    """The plants, without their weights' poles on the stability boundary if these controllers cancel them."""
    pairs = zip(weighted, plants, strict=True)
    return [each if each and each.cancels(family.generic) else kind for each, kind in pairs]
