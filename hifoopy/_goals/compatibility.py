"""Whether the goals, the plants and the structure make sense together. Nothing here factors a plant."""

import math

import numpy as np

from hifoopy._goals import goals
from hifoopy._goals.goals import Bound, Goal, Requirement
from hifoopy._limits import MAX_PARAMETERS, MAX_STATES
from hifoopy._measures.peak_gain import band_limits
from hifoopy._plants.loop import has_channels
from hifoopy._plants.plant import LAYOUT, Plant
from hifoopy._structures.parametrization import Parametrization
from hifoopy._system import System

# Poles that agree this well, in controllers drawn at random, are fixed by the structure.
SAME_POLE = 1e-9
LISTED_CHANNELS = 20
# Norms and Gramians multiply up to six entries, which must not overflow.
MAX_ENTRY = 1e50


def check_size(plants: list[Plant], order: int, structure: Parametrization | None = None) -> None:
    size = structure.size if structure else (plants[0].ncon + order) * (plants[0].nmeas + order)
    subject = "structure" if structure else f"order {order}"
    if size > MAX_PARAMETERS:
        raise ValueError(
            f"{subject} has {size:,} parameters for this plant, and the limit is {MAX_PARAMETERS:,}; "
            "use a lower order, or fix entries with Pattern or Decentralized"
        )
    if max(plant.nstates for plant in plants) + order > MAX_STATES:
        raise ValueError(f"{subject} takes the closed loop past the limit of {MAX_STATES:,} states")


def check_range(plant: Plant) -> None:
    for name in LAYOUT:
        if (largest := abs(getattr(plant, name)).max(initial=0.0)) > MAX_ENTRY:
            raise ValueError(
                f"plant: {name} has an entry of size {largest:.3g}, and the limit is {MAX_ENTRY:g}; "
                "use other units"
            )


def check_requirement(
    item: Requirement | Bound, plants: list[Plant], structure: Parametrization | None
) -> None:
    """Raise ValueError, with the reason, if this goal or constraint cannot apply."""
    subject, dt = goals.subject(item), plants[0].dt
    if subject.plant is not None and subject.plant >= len(plants):
        raise ValueError(
            f"{item!r} names a plant that is not there: plant= counts from 0 to {len(plants) - 1}"
        )
    band = getattr(subject, "band", None)
    if band and band[0] * dt >= math.pi:
        raise ValueError(f"the band of {item!r} lies above the Nyquist frequency, {math.pi / dt:.6g}")
    if isinstance(subject, goals.Norm):
        for i in concerned(subject, plants):
            channels(subject, plants[i], f"plant[{i}]" if len(plants) > 1 else "the plant")
    is_radius = dt and isinstance(subject, goals.SpectralAbscissa | goals.PseudospectralAbscissa)
    if is_radius and isinstance(item, Bound) and item.bound <= 0:
        raise ValueError(
            f"the constraint {item!r} cannot hold: in sampled time the goal is a radius, which is positive. "
            "To ask for a rate of decay, use PoleRegion(min_decay=...)"
        )
    if structure and structure.order and isinstance(subject, goals.StableController | goals.ControllerGain):
        _check_controller_poles(item, structure, dt)


def check_has_poles(objective: list[Goal], plants: list[Plant], order: int) -> None:
    """Raise ValueError if the objective measures only the poles of loops that have none."""
    if not order and not any(
        isinstance(goal, goals.Norm | goals.ControllerGain) or plants[i].nstates
        for goal in objective
        for i in concerned(goal, plants)
    ):
        raise ValueError(
            f"objective {objective[0]!r} measures the closed loop's poles, but a static controller "
            "on a plant without states leaves none"
        )


def concerned(requirement: Requirement, plants: list[Plant]) -> list[int]:
    """The indices of the plants to which it applies."""
    return list(range(len(plants))) if requirement.plant is None else [requirement.plant]


def channels(goal: goals.Norm, plant: Plant, which: str = "the plant") -> tuple[list[int], list[int]]:
    """The indices of the goal's disturbances and of its performance outputs."""
    if not has_channels(plant):
        raise ValueError(
            f"{goal!r} as objective or constraint needs performance channels, and {which} has none. Build "
            "them with hifoopy.mixed_sensitivity(g, w1, w2, w3), give B1 and C1, or pass nmeas and ncon"
        )
    return (
        _indices(goal.inputs, plant.input_names[: -plant.ncon], "inputs", f"disturbances of {which}"),
        _indices(
            goal.outputs, plant.output_names[: -plant.nmeas], "outputs", f"performance outputs of {which}"
        ),
    )


def _indices(chosen: goals.Channels, names: tuple[str, ...], argument: str, kind: str) -> list[int]:
    """Positions in `names`. A name such as "z" stands for all of "z[0]", "z[1]", ..."""
    if not isinstance(chosen, tuple):
        return list(range(len(names)))
    indices: list[int] = []
    for item in chosen:
        if isinstance(item, int):
            found = [item % len(names)] if -len(names) <= item < len(names) else []
        else:
            found = [i for i, name in enumerate(names) if name == item or name.startswith(item + "[")]
        if not found:
            listing = [f"{i}: {name}" for i, name in enumerate(names[:LISTED_CHANNELS])]
            listing += ["..."] * (len(names) > LISTED_CHANNELS)
            raise ValueError(f"{argument} holds {item!r}, but the {kind} are {', '.join(listing)}")
        indices += found
    if len(set(indices)) < len(indices):
        raise ValueError(f"{argument} names a channel twice: {chosen}")
    return indices


def _check_controller_poles(item: Requirement | Bound, structure: Parametrization, dt: float) -> None:
    subject = goals.subject(item)
    low, high = band_limits(dt, getattr(subject, "band", None))
    for pole in _fixed_poles(structure):
        height, omega = (abs(pole) - 1, abs(np.angle(pole))) if dt else (pole.real, abs(pole.imag))
        rounding = SAME_POLE * abs(pole)
        what = "an integrator" if pole == bool(dt) else f"a pole at {pole if pole.imag else pole.real:.6g}"
        if isinstance(subject, goals.StableController):
            if height >= -rounding:
                raise ValueError(f"the constraint {item!r} cannot hold: the structure always has {what}")
        elif abs(height) <= rounding and low <= omega <= high:
            raise ValueError(
                f"{item!r} makes no sense with this structure: it always has {what}, so its gain is infinite "
                f"at the frequency {omega / (dt or 1):.6g}. Leave that out, with band=(low, high)"
            )


def _fixed_poles(structure: Parametrization) -> list[complex]:
    """The poles that every controller of the structure has."""
    rng, spectra = np.random.default_rng(0), []
    ones = np.ones(structure.gain(np.zeros(structure.size)).shape)
    for _ in range(3):
        x = structure.draw(rng.normal(size=ones.shape), ones, 1.0, rng)
        A = System.from_gain(
            structure.gain(x + rng.normal(size=len(x)) * structure.steps(x, ones)), structure.order
        ).A
        if not np.isfinite(A).all():  # a Parametric function is undefined there
            return []
        spectra.append(np.linalg.eigvals(A).astype(complex))
    return [
        pole
        for pole in spectra[0].tolist()
        if all(abs(poles - pole).min() <= SAME_POLE * abs(pole) for poles in spectra[1:])
    ]
