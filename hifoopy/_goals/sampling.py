"""What a continuous design's goals and constraints become on the sampled loop.

With A ≈ I + dt Ac and B ≈ dt Bc, an abscissa a becomes the radius exp(a dt), a perturbation of A shrinks by
dt, and an H2 norm by √dt. Every other goal is stated in time units, and keeps its meaning.
"""

import math
from copy import copy
from dataclasses import replace
from typing import Any

from hifoopy._goals.base import Bound, Goal, Requirement


def sampled(item: Any, dt: float) -> Any:
    """The goal or constraint that asks the same of the loop sampled with this period."""
    if isinstance(item, Bound):
        goal = item.goal
        if goal._reciprocal:
            bound = item.bound / _scale(goal, dt)
        elif _is_abscissa(goal):
            bound = goal.weight * math.exp(min(max(item.bound / goal.weight * dt, -700.0), 700.0))
        else:
            bound = item.bound * _scale(goal, dt)
        return replace(item, goal=sampled(goal, dt), bound=bound)
    if isinstance(item, Goal) and _is_abscissa(item) and item._in_users_states:
        item = copy(item)
        item._set("epsilon", item.epsilon * dt)
    return item


def continuous_cost(goal: Goal, cost: float, dt: float) -> float:
    """A cost on the sampled loop, in the terms of the continuous one."""
    if _is_abscissa(goal):
        return math.log(cost) / dt if cost else -math.inf
    return cost / _scale(goal, dt)


def band_of(item: Requirement) -> tuple[float, float]:
    """The frequencies that it concerns."""
    return getattr(item.goal if isinstance(item, Bound) else item, "_band", None) or (0.0, math.inf)


def _is_abscissa(goal: Goal) -> bool:
    return goal._measures_poles and not goal.positive


def _scale(goal: Goal, dt: float) -> float:
    if goal._reciprocal and goal._in_users_states:
        return 1 / dt
    return math.sqrt(dt) if goal._strictly_proper and not goal._specification else 1.0
