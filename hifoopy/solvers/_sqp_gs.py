"""Sequential quadratic programming with gradient sampling, after section 5.2 of Burke et al. (2018)."""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from hifoopy._typing import Array
from hifoopy.solvers._constrained import MIN_PENALTY, PenaltyOptions, Site, Sites, steered_direction
from hifoopy.solvers._line_search import backtrack
from hifoopy.solvers._metrics import adapted_curvature
from hifoopy.solvers._options import Count, FractionOrOne, Positive
from hifoopy.solvers._outcome import Status
from hifoopy.solvers._qp import Direction, direction, simplex_weights
from hifoopy.solvers._run import Sample, SolverRun, as_point, norm, undefined
from hifoopy.solvers._samples import ball, gradients, sample
from hifoopy.solvers._stopping import ITERATION_LIMIT, LAST_RADIUS_RETRIES, RadiusOptions


@dataclass(frozen=True, kw_only=True)
class SqpGsOptions(PenaltyOptions, RadiusOptions):
    feasible: bool = False
    penalty: Positive = 0.1
    radius_factor: FractionOrOne = 0.5
    samples: Count | None = None
    stationarity: Positive = 10.0
    iterations_per_radius: Count = 100


class _Penalty:
    """Steps for f + violation / penalty."""

    def __init__(self, penalty: float, options: PenaltyOptions) -> None:
        self.penalty, self.options = penalty, options

    def direction(self, site: Site, G: Array, normals: list[Array], L: float) -> Direction:
        search, self.penalty = steered_direction(site.values, G, normals, self.penalty, L, self.options)
        return search

    def merit(self, site: Site, origin: Site) -> Sample:
        return site.merit(self.penalty)


class _Feasible(_Penalty):
    """Steps that lower the largest constraint until it holds, and then lower f while it goes on holding."""

    def direction(self, site: Site, G: Array, normals: list[Array], L: float) -> Direction:
        """Minimise the largest of the objective's change and the constraints, all linearised."""
        blocks = [block / self.penalty for block in normals]
        levels = list(site.values / self.penalty)
        if not site.violation:
            blocks, levels = [G, *blocks], [0.0, *levels]
        rows = np.vstack(blocks)
        costs = (max(levels) - np.array(levels)).repeat([len(block) for block in blocks])
        search = direction(rows, L, simplex_weights(rows * L, costs))
        # Divided by the objective's share, the combination is a gradient of the Lagrangian.
        share = 1.0 if site.violation else search.weights[: len(G)].sum()
        return search._replace(g=search.g / share if share > MIN_PENALTY else G[0])

    def merit(self, site: Site, origin: Site) -> Sample:
        x, f, g = site.objective
        if origin.violation and f < math.inf:
            return Sample(x, site.values.max() / self.penalty, g)
        return undefined(x) if site.violation else site.objective


def sqp_gs(run: SolverRun, x0: Array, options: SqpGsOptions) -> Status:
    sites = Sites(run, x0, 0.0 if options.feasible else options.constraint_tolerance)
    model = (_Feasible if options.feasible else _Penalty)(options.penalty * sites.objective_scale(), options)
    site, mu, spent, retries = sites.start, 1.0, 0, LAST_RADIUS_RETRIES
    ladder = options.ladder()
    for _ in run.iterations(ITERATION_LIMIT):
        radius, spent, origin = ladder[0], spent + 1, site
        G, normals = _sample_gradients(sites, site, radius, options.samples or 2 * x0.size)
        search = model.direction(site, G, normals, mu**-0.5)
        run.certify(site.objective.x, norm(search.g), radius)
        stationary = max(norm(search.g), norm(search.d)) ** 2 <= options.stationarity * radius**2
        step = backtrack(
            partial(_trial, sites, model, origin),
            model.merit(site, origin),
            search.d,
            options.armijo * search.size**2,
            options.backtrack_factor,
        )
        site, mu = sites.behind(step.point, origin), adapted_curvature(mu, step.length or 1.0)
        if step.length and not stationary and spent < options.iterations_per_radius:
            continue
        spent = 0
        if len(ladder) > 1:
            del ladder[0]
        elif sites.feasible(site):
            if stationary or (retries := retries - 1) < 0:
                return Status.CONVERGED if stationary else Status.STALLED
        elif model.penalty < MIN_PENALTY:
            return sites.verdict(Status.STALLED)
        else:
            model.penalty *= options.penalty_factor
    return Status.ITERATION_LIMIT


def _trial(sites: Sites, model: _Penalty, origin: Site, x: Array) -> Sample:
    return model.merit(sites.evaluate(x), origin)


def _sample_gradients(sites: Sites, site: Site, radius: float, count: int) -> tuple[Array, list[Array]]:
    """The gradients of the objective and of each constraint, each function at points of its own."""
    run, x = sites.run, site.objective.x
    # A sample of f alone says nothing of feasibility, so it cannot become the best point.
    evaluate = (lambda y: as_point(y, run.call(y))) if run.constraints else run.evaluate
    G = gradients([site.objective, *sample(evaluate, run.rng, x, radius, count)])
    normals: list[Array] = []
    for index, size in enumerate(sites.sizes):
        own = site.constraints[len(normals) : len(normals) + size]
        others = filter(None, (sites.constraint(index, y) for y in x + ball(run.rng, count, x.size, radius)))
        normals += map(gradients, zip(own, *others, strict=True))
    return G, normals
