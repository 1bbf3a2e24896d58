"""BFGS on an exact penalty function, with directions from its SQP model, after Burke et al. (2018, 6)."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hifoopy._typing import Array
from hifoopy.solvers._bfgs import QuasiNewtonOptions, iteration_limit
from hifoopy.solvers._constrained import (
    MIN_PENALTY,
    PenaltyOptions,
    Site,
    Sites,
    penalty_direction,
    steered_direction,
)
from hifoopy.solvers._line_search import Bisection
from hifoopy.solvers._metrics import InverseHessian
from hifoopy.solvers._outcome import Status, Termination
from hifoopy.solvers._run import Sample, SolverRun, norm
from hifoopy.solvers._samples import gradients
from hifoopy.solvers._stopping import HullTest

# After a breakdown at an infeasible point, the objective's weight falls by this factor.
_RESTART_FACTOR = 0.1


@dataclass(frozen=True, kw_only=True)
class BfgsSqpOptions(QuasiNewtonOptions, PenaltyOptions):
    pass


def bfgs_sqp(run: SolverRun, x0: Array, options: BfgsSqpOptions) -> Status:
    sites = Sites(run, x0, options.constraint_tolerance)
    site, penalty, W = sites.start, options.penalty * sites.objective_scale(), InverseHessian(np.eye(x0.size))

    def stationarity(points: Sequence[Sample]) -> float:
        """The shortest Lagrangian gradient made from these iterates, each of which carries its Jacobian."""
        stacks = gradients(points).swapaxes(0, 1)
        return norm(penalty_direction(site.values, stacks[0], list(stacks[1:]), penalty, 1.0).g)

    def merit(x: Array) -> Sample:
        return sites.evaluate(x).merit(penalty)

    test = HullTest(
        run, _with_jacobian(site), options.history, options.tolerance, options.ladder(), stationarity
    )
    status = Status.ITERATION_LIMIT
    try:
        for _ in run.iterations(iteration_limit(x0.size)):
            rows = _with_jacobian(site).g
            search, penalty = steered_direction(
                site.values, rows[:1], list(rows[1:, None]), penalty, W.factor(), options
            )
            old = site.merit(penalty)
            decrease = options.armijo * search.size**2
            try:
                _, new, wolfe = Bisection(merit, old, search.d, decrease, options.wolfe).run()
            except Termination as stop:
                # Only outside the feasible set can the penalty function fall for ever while f is bounded.
                if stop.status is not Status.UNBOUNDED or sites.feasible(sites.latest):
                    raise
                penalty *= _RESTART_FACTOR
                continue
            site = sites.behind(new, site)
            W.update(new.x - old.x, new.g - old.g)
            passes = test.passes(_with_jacobian(site))
            if wolfe and not passes:
                continue
            if not passes and (nearby := test.leave_kink(merit)):
                site = sites.behind(nearby, site)
                continue
            if sites.feasible(site) or penalty < MIN_PENALTY:
                status = Status.STALLED
                break
            penalty, W = penalty * _RESTART_FACTOR, InverseHessian(np.eye(x0.size) * penalty)
    finally:
        stationary = test.conclude(_with_jacobian(site))
    return sites.verdict(Status.CONVERGED if stationary and sites.feasible(site) else status)


def _with_jacobian(site: Site) -> Sample:
    return site.objective._replace(g=gradients([site.objective, *site.constraints]))
