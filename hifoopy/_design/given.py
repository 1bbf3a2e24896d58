"""A given controller on given plants."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from hifoopy._design import arguments, assembly
from hifoopy._design.controllers import check_well_posed
from hifoopy._goals.base import Goal, Requirement
from hifoopy._search.problem import Request
from hifoopy._verify.verification import Verified


def measured(
    plant: Any,
    controller: Any,
    goals: Sequence[Goal] | None,
    constraints: Sequence[Requirement],
    nmeas: int | None,
    ncon: int | None,
) -> Verified:
    plants, given = assembly.as_given(plant, controller, nmeas, ncon)
    arguments.check_size(plants, given.order, given)
    plants = assembly.dense_where_needed(plants, goals, constraints, given)
    goals = goals or [assembly.default_goal(plants, given.order)]
    problem, x = Request(plants, list(goals), list(constraints), given).at(given.order), np.zeros(0)
    check_well_posed(problem.controller(x), "controller", problem.stabilised)
    return Verified(problem, x)
