"""Narrowing the controllers to those without a steady error, where the goals are infinite for any other.

A block that is given by its order gets the fewest integrators that do it. Failing that, the parameters are
tied so that each tracked channel has a steady gain of I, as a tuned gain on the set point can see to.
"""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from itertools import combinations_with_replacement, islice, product, starmap

import numpy as np
import scipy.linalg

from hifoopy._goals.base import Requirement
from hifoopy._measures.cancellation import COPIES, JITTER
from hifoopy._plants.kind import Feedback, PlantKind
from hifoopy._structures.integrating import LONGEST_CHAIN, Chains, Integrating
from hifoopy._structures.parametrization import Free, Parametrization
from hifoopy._structures.restricted import Equations, Implicit
from hifoopy._system import System
from hifoopy._typing import Array

# So many ways of placing the integrators are tried, at some milliseconds each.
MAX_TRIALS = 500
# Beside numbers of order one, this is what rounding leaves of a zero.
NEGLIGIBLE = 1e-10
# A steady gain that follows no measurement's gain by even this share is near I only through high loop gain.
SATURATED = 0.01

Loops = tuple[list[PlantKind], Parametrization]
# The plants and the whole parametrization, with these in place of some of the free blocks.
Build = Callable[[Mapping[str, Integrating]], Loops]
# The numbers of controls, measurements and states of each block that is given by its order.
FreeBlocks = Mapping[str, tuple[int, int, int]]


class OrderTooLow(ValueError):
    """The goals need more integrators than the controller has states."""


@np.errstate(all="ignore")
def narrowed(
    build: Build, free: FreeBlocks, requirements: list[Requirement]
) -> tuple[dict[str, Integrating], Parametrization | None]:
    """The free blocks that need integrators, and the whole parametrization if its parameters are tied.

    Where nothing helps, nothing is narrowed, and the goals say what they lack.
    """
    plants, whole = build({})
    for item in requirements:
        item._check(plants, whole if plants[0].blocks(0) or not free else None)
    if not (causes := _causes(plants, whole, requirements)):
        return {}, None

    def first(needs: list[Requirement], fitting: bool) -> dict[str, Integrating] | None:
        for parts in islice(_placements(free, plants[0], fitting), MAX_TRIALS):
            if not _causes(*(loops := build(parts)), needs) and not _has_idle_integrator(*loops):
                return parts
        return None

    if parts := first(requirements, fitting=True):
        return parts, None
    others = [item for item in requirements if not item._tracked(plants, whole.order)]
    placed = first(others, fitting=True) if _causes(plants, whole, others) else {}
    if placed is not None and (tied := _tied(*build(placed), requirements)):
        return placed, tied
    if parts := first(requirements, fitting=False):
        raise OrderTooLow(_too_low(causes, parts, free))
    return placed or {}, None


def _causes(plants: list[PlantKind], whole: Parametrization, requirements: list[Requirement]) -> list[str]:
    """What a steady error makes infinite, under a controller in general position."""
    found = [repr(item) for item in requirements if item._has_steady_error(plants, whole)]
    if isinstance(whole, Free | Integrating):
        found += ["The weighted error"] * any(plant.lacks_integrators(whole.generic) for plant in plants)
    return found


def _placements(free: FreeBlocks, plant: PlantKind, fitting: bool) -> Iterator[dict[str, Integrating]]:
    """Integrators in the free blocks, the fewest first: within their orders, or else beyond one."""
    most = {name: LONGEST_CHAIN * min(m, p) for name, (m, p, _) in free.items()}
    if fitting:
        most = {name: min(most[name], order) for name, (_, _, order) in free.items() if order}
    directions = {name: _unintegrated_controls(plant, name) for name in most}

    def options(name: str, count: int) -> Iterator[tuple[str, Integrating]]:
        m, p, order = free[name]
        for chains in Chains.options(m, p, count, directions[name]):
            yield name, Integrating(m, p, max(order, count), plant.dt, chains)

    for total in range(1, sum(most.values()) + 1):
        for counts in map(Counter, combinations_with_replacement(most, total)):
            within = all(count <= free[name][2] for name, count in counts.items())
            if within == fitting and all(count <= most[name] for name, count in counts.items()):
                yield from map(dict, product(*starmap(options, counts.items())))


def _unintegrated_controls(plant: PlantKind, block: str) -> Array:
    """As rows, the combinations of a block's outputs that excite none of the plant's integrators."""
    if (M := plant.feedback(0).matrices()) is None or plant.rates.all():
        return np.zeros((0, 0))
    A, B, *_ = System(M.A, M.B2, M.C2, plant.D22, plant.dt).balanced()
    B = B[:, plant.blocks(0)[block].controls] if block else B
    units = np.where(B.any(axis=0), np.linalg.norm(B, axis=0), 1.0)
    excited = scipy.linalg.null_space(A.T - plant.sampled * np.eye(len(A)), NEGLIGIBLE).T @ B / units
    rows = scipy.linalg.null_space(excited * (abs(excited) > NEGLIGIBLE), NEGLIGIBLE).T
    return rows * (abs(rows) > NEGLIGIBLE) / units


def _has_idle_integrator(plants: list[PlantKind], whole: Parametrization) -> bool:
    """Whether a closed loop keeps a pole at zero frequency: its determinant there is mere rounding error."""
    rng = np.random.default_rng(0)
    for plant in plants:
        A = plant.feedback(whole.order).exact(whole.generic).A
        copies = (A - plant.sampled * np.eye(len(A))) * (1 + rng.uniform(-JITTER, JITTER, (COPIES, *A.shape)))
        if not np.ptp(np.linalg.slogdet(copies).logabsdet) < np.log(2):
            return True
    return False


def _too_low(causes: list[str], parts: Mapping[str, Integrating], free: FreeBlocks) -> str:
    needs = [
        f"{f'the block {name!r}' if name else 'the controller'} needs {part.count} "
        f"integrator{'s' * (part.count > 1)}, so give it order {part.count} or more, not {free[name][2]}"
        for name, part in parts.items()
        if part.count > free[name][2]
    ]
    subject = " and ".join(causes) + (" are" if len(causes) > 1 else " is")
    return f"{subject} infinite unless the steady error vanishes. For that, {'; and '.join(needs)}"


def _tied(
    plants: list[PlantKind], whole: Parametrization, requirements: list[Requirement]
) -> Parametrization | None:
    channels = [
        channel
        for item in requirements
        if item._has_steady_error(plants, whole)
        for channel in item._tracked(plants, whole.order)
    ]
    if not channels:
        return None
    try:
        tied = Implicit.restrict(whole, _UnitGains(channels, whole.generic.shape), np.random.default_rng(0))
    except ValueError:
        return None
    return None if _causes(plants, tied, requirements) else tied


class _UnitGains(Equations):
    """T(0) = I for each channel T."""

    description = "the steady gain from each set point to its output must be 1"
    zeros = factors = np.zeros(0, int)

    def __init__(self, channels: list[Feedback], shape: tuple[int, int]) -> None:
        self._channels, self.shape = channels, shape

    def evaluate(self, gain: Array) -> tuple[Array, Array, Array]:
        try:
            parts = [_offsets(channel, gain) for channel in self._channels]
        except np.linalg.LinAlgError:
            size = sum(len(each.channel.inputs) ** 2 for each in self._channels)
            return np.full(size, np.nan), np.ones(size), np.zeros((size, *self.shape))
        residuals, terms, gradients = map(np.concatenate, zip(*parts, strict=True))
        return residuals, terms, gradients


def _offsets(channel: Feedback, gain: Array) -> tuple[Array, Array, Array]:
    """The entries of T(0) − I, the sizes of their terms, and their gradients by the gain."""
    loop = channel.exact(gain)
    A, B, C, D, dt = loop.system
    generator, identity = A - bool(dt) * np.eye(len(A)), np.eye(len(D))
    left = np.hstack([-np.linalg.solve(generator.T, C.T).T, identity])
    right = np.vstack([-np.linalg.solve(generator, B), identity])
    matrices = np.block([[generator, B], [C, D]])
    steady = left @ matrices @ right
    gradients = np.array([loop.by_gain(np.outer(row, column)) for row in left for column in right.T])
    if abs((gradients * gain).sum(axis=1))[:, : channel.plant.nmeas].sum() < SATURATED * abs(steady).sum():
        raise np.linalg.LinAlgError("the offset vanishes only at infinite gain")
    return (steady - identity).ravel(), (abs(left) @ abs(matrices) @ abs(right)).ravel(), gradients
