"""`evaluate`."""

import time
from dataclasses import replace
from typing import Any

import numpy as np

from hifoopy._design import arguments, assembly
from hifoopy._design.controllers import check_well_posed
from hifoopy._goals.arguments import as_constraints, as_goals
from hifoopy._parallel.tasks import one_blas_thread
from hifoopy._result.design import Design, load_design
from hifoopy._result.saved import is_saved_design
from hifoopy._result.specification import blocks_of, parameters_of
from hifoopy._search.problem import Request
from hifoopy._verify.diagnosis import verdict
from hifoopy._verify.remarks import remarks
from hifoopy._verify.verification import Verified


def evaluate(
    plant: Any,
    controller: Any,
    *,
    objective: Any = None,
    constraints: Any = (),
    nmeas: int | None = None,
    ncon: int | None = None,
) -> Design:
    """Measure a given controller, without any search.

    Parameters
    ----------
    plant
        As for `design_controller`.
    controller : matrix, system, Design or path of a saved one
        Of any order, for u = +K y. For a diagram, a mapping from each tunable block's name to such a
        controller, which need not have the block's structure; the mapping may be left out for a lone block.
    objective : goal, str or a list of them, optional
        By default as for `design_controller`, and for a diagram the spectral abscissa.
    constraints, nmeas, ncon : optional
        As for `design_controller`.

    Returns
    -------
    Design
        With the status ``EVALUATED``. An unstable loop or a missed constraint raises nothing: `stable`,
        `success` and `message` tell of it.

    Examples
    --------
    >>> design = evaluate((1, 1, 1), -3, objective="spectral_abscissa")
    >>> design.value, design.stable
    (-2.0, True)
    """
    started = time.monotonic()
    goals, limits = None if objective is None else as_goals(objective), as_constraints(constraints)
    controller = load_design(controller) if is_saved_design(controller) else controller
    with one_blas_thread, np.errstate(all="ignore"):
        plants, given = assembly.as_given(plant, controller, nmeas, ncon)
        arguments.check_size(plants, given.order, given)
        goals = goals or [assembly.default_goal(plants, given.order)]
        problem, x = Request(plants, goals, limits, given).at(given.order), np.zeros(0)
        check_well_posed(problem.controller(x), "controller", problem.stabilised)
        verified = Verified(problem, x)
        design = Design._evaluated(verified, verdict(verified) + remarks(verified), started)
    if isinstance(controller, Design) and not design._wirings and len(blocks := blocks_of(controller)) == 1:
        return replace(design, parameters=parameters_of(controller, *blocks))  # a PID stays one
    return design
