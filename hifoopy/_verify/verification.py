"""What a controller achieves, recomputed by the exact methods from the user's own data."""

import math
import time
from collections.abc import Iterable, Sequence
from functools import cached_property
from itertools import filterfalse

import numpy as np

from hifoopy._goals.terms import ControllerPoleTerm, H2Term, Term
from hifoopy._measures.abscissa import abscissa, is_stable
from hifoopy._plants.loop import has_channels
from hifoopy._plants.plant import Plant
from hifoopy._result.design import Design, Outcome, Status
from hifoopy._search.problem import Limit, Problem, reciprocal
from hifoopy._search.runs import Standing
from hifoopy._typing import Array
from hifoopy._verify.rounding import RoundedLoop
from hifoopy.solvers import Certificate

# A constraint holds if it is violated by no more than this, relative to its bound.
FEASIBILITY = 1e-7
# With a relative rounding error up to this, other programs confirm a value to 1e-6.
ACCURACY = 4e-7
# Stricter, because the best of many points is one whose sampled error happened to be small.
RETREAT_ACCURACY = ACCURACY / 3
# The way back from an ill-conditioned controller is bisected in log(t / (1 − t)), t being the share gone.
RETREAT_RANGE, RETREAT_STEPS = (-30.0, 120.0), 9


class Verified:
    """The controller at x, measured. Raises LinAlgError if a loop is ill-posed."""

    @np.errstate(all="ignore")
    def __init__(self, problem: Problem, x: Array) -> None:
        self.problem, self.x = problem, x
        self.controller = problem.controller(x)
        gain, models = self.controller.as_gain(), problem.request.models
        if not np.isfinite(gain).all():
            raise np.linalg.LinAlgError("the controller is not finite")
        self._rounded = {model: RoundedLoop(model.plant, self.controller) for model in models}
        self.loops = [rounded.loop for rounded in self._rounded.values()]
        stable = {model: rounded.is_stable() for model, rounded in self._rounded.items()}
        self.stable = all(stable.values())

        def cost_of(term: Term) -> float:
            if term.needs_stability and term.model and not stable[term.model]:
                return math.inf
            cost = term.cost(gain)
            return math.inf if math.isnan(cost) else cost

        self.goals: list[Outcome] = []
        self.cost = -math.inf
        for term, weight in problem.objectives:
            cost = cost_of(term)
            self.cost = max(self.cost, weight * cost)
            self.goals.append(
                Outcome(term.name, _index(term), reciprocal(cost) if term.reciprocal else cost, weight)
            )
        self.costs = [cost_of(limit.term) for limit in problem.limits]
        self.constraints = list(map(_outcome, problem.limits, self.costs))
        self.violations = list(map(self._violation, problem.limits, self.costs))
        for term in problem.terms:  # so that other tools also find the H2 norm of `closed_loop` finite
            if isinstance(term, H2Term) and term.cancelled(gain):
                self.loops[term.model.index or 0].D[np.ix_(term.outputs, term.inputs)] = 0.0

    def _violation(self, limit: Limit, cost: float) -> float:
        if isinstance(limit.term, ControllerPoleTerm) and not is_stable(
            self.controller.A, self.problem.sampled
        ):
            return max(limit.violation(cost), 2 * FEASIBILITY)  # stability is strict, and has no tolerance
        return limit.violation(cost)

    @cached_property
    def error(self) -> float:
        """The relative rounding error in the value, or by which a constraint may be violated."""
        problem, errors = self.problem, [0.0]
        scale = abs(self.cost)
        if not all(term.logarithmic for term, _ in problem.objectives):  # an abscissa can be zero
            scale = max(scale, problem.landscape.unit(problem.searched(self.cost)))
        if not 0 < scale < math.inf:
            return 0.0
        for (term, weight), goal in zip(problem.objectives, self.goals, strict=True):
            cost = reciprocal(goal.value) if term.reciprocal else goal.value
            errors.append((weight * self._at_worst(term, cost, scale / weight) - self.cost) / scale)
        for limit, cost in zip(problem.limits, self.costs, strict=True):
            errors.append(limit.violation(self._at_worst(limit.term, cost, abs(limit.bound) or limit.unit)))
        return max(errors)

    @np.errstate(all="ignore")
    def _at_worst(self, term: Term, cost: float, scale: float) -> float:
        if term.model is None or math.isinf(cost):
            return cost
        return cost + self._rounded[term.model].error(term, cost, scale)

    @property
    def is_sound(self) -> bool:
        """Whether it is acceptable, and other programs will find it so, with the same value."""
        return self.rank[0] is Standing.FEASIBLE and self.error <= ACCURACY

    @property
    def abscissa(self) -> float:
        return max(abscissa(loop.A, self.problem.sampled) for loop in self.loops)

    @property
    def rank(self) -> tuple[Standing, float]:
        if self.problem.needs_stability and not self.stable:
            return Standing.UNSTABLE, self.abscissa - self.problem.sampled
        violation = max(self.violations, default=0.0) if self.cost < math.inf else math.inf
        if not violation <= FEASIBILITY:
            return Standing.INFEASIBLE, violation
        return Standing.FEASIBLE, self.problem.searched(self.cost)

    @np.errstate(all="ignore")
    def design(
        self,
        status: Status,
        message: str,
        certificate: Certificate,
        lower_bound: float | None,
        history: Sequence[tuple[float, float]],
        evaluations: int,
        elapsed: float,
        failed_starts: int,
    ) -> Design:
        problem, request = self.problem, self.problem.request
        plant, gain = request.plant, self.controller.as_gain()
        alike = all((goal.name, goal.weight) == (self.goals[0].name, 1) for goal in self.goals)
        responses = [term.response(gain) for term in problem.terms if self.stable]
        return Design(
            value=problem.shown(self.cost),
            stable=self.stable,
            success=self.stable and self.rank[0] is Standing.FEASIBLE,
            status=status,
            message=message,
            certificate=certificate,
            # Where the bound is attained, rounding may put it on the wrong side.
            lower_bound=None if lower_bound is None else problem.shown(min(lower_bound, self.cost)),
            parameters=problem.parametrization.parameters(self.x),
            history=tuple(history),
            evaluations=evaluations,
            elapsed=elapsed,
            objective=self.goals[0].name if alike else "worst weighted goal",
            goals=tuple(self.goals),
            constraints=tuple(self.constraints),
            failed_starts=failed_starts,
            _controller=self.controller,
            _loops=tuple(self.loops),
            _controller_names=(plant.output_names[-plant.nmeas :], plant.input_names[-plant.ncon :]),
            _loop_names=tuple(_loop_names(model.plant) for model in request.models),
            _responses=tuple(response for response in responses if response is not None),
            _plant_list=request.listed,
        )


def verify(problem: Problem, x: Array) -> Verified | None:
    try:
        return Verified(problem, x)
    except np.linalg.LinAlgError:
        return None


def retreat(best: Verified, earlier: Iterable[Array], deadline: float) -> list[Verified]:
    """Sound controllers on the way from `best` to the first of the `earlier` points that leads to any."""
    sound: list[Verified] = []

    def is_ill_conditioned(x: Array) -> bool:
        point = verify(best.problem, x) if time.monotonic() < deadline else None
        if point is None or point.rank[0] is not Standing.FEASIBLE:
            return False
        if point.error > RETREAT_ACCURACY:
            return True
        sound.append(point)
        return False

    for anchor in filterfalse(is_ill_conditioned, earlier):
        near, far = RETREAT_RANGE
        for _ in range(RETREAT_STEPS):
            middle = (near + far) / 2
            x = anchor + (best.x - anchor) / (1 + math.exp(middle))
            near, far = (middle, far) if is_ill_conditioned(x) else (near, middle)
        if sound:
            break
    return sound


def _index(term: Term) -> int | None:
    return term.model.index if term.model else None


def _outcome(limit: Limit, cost: float) -> Outcome:
    term, weight, bound, _, sign = limit
    if term.reciprocal:
        value, bound = reciprocal(cost), 1 / bound
        return Outcome(term.name, _index(term), value, weight, bound, value / weight - bound)
    return Outcome(term.name, _index(term), sign * cost, weight, sign * bound, bound - weight * cost)


def _loop_names(plant: Plant) -> tuple[Sequence[str], Sequence[str]]:
    if has_channels(plant):
        return plant.input_names[: -plant.ncon], plant.output_names[: -plant.nmeas]
    return plant.input_names, plant.output_names
