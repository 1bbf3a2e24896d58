"""A controller that was designed for some scenarios, and how much worse it is over the boxes."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

from hifoopy._design.robust.analysis import CAVEAT, Analysis
from hifoopy._design.rounds import TOLERANCE
from hifoopy._result.design import Design
from hifoopy._scenarios.probe import STABILITY
from hifoopy._scenarios.scenarios import Scenario, retold
from hifoopy._scenarios.worst_case import THOROUGH, WorstCases
from hifoopy._search.runs import Standing
from hifoopy._search.search import AT_THE_BOUND
from hifoopy._search.status import Status
from hifoopy._verify.diagnosis import CUT_SHORT
from hifoopy._verify.verification import FEASIBILITY

# A goal that stays below this share of the value, or of its bound, is searched only at the end.
INACTIVE = 0.6

_HURRIED = " There was time only for a brief search; evaluate() makes a full one."


class Worse(NamedTuple):
    """A point that is worse than the scenarios, by the share `excess`; if `hard`, in a constraint."""

    scenario: Scenario
    excess: float
    hard: bool = False


@dataclass(eq=False)
class Candidate:
    """`found` is its design for the scenarios `used`, and `acceptable` says whether it suits those."""

    analysis: Analysis
    found: Design
    acceptable: bool
    used: list[Scenario]
    cases: WorstCases
    target: float | None  # a cost
    slack: float
    is_initial: bool = False

    def __post_init__(self) -> None:
        problem, attained = self.analysis.problem, {}
        levels = [problem.shown(self.found.value)] * len(problem.goals) + [
            each.bound for each in problem.limits
        ]
        for measure, (term, level) in enumerate(zip(problem.terms, levels, strict=True), STABILITY + 1):
            if term.goal.positive and 0 < level < math.inf:
                self.cases.floors[measure] = math.log(INACTIVE * level / term.goal.weight)
                if measure <= len(problem.goals):  # a constraint is confirmed at every point
                    attained[measure] = math.log(level / term.goal.weight)
        self.cases.controller = self.cases.controller._replace(attained=attained)

    @property
    def rank(self) -> tuple[Standing, float]:
        if self.cases.needs_stability and self.cases.is_unstable:
            return Standing.UNSTABLE, self.cases.worst(STABILITY)[0]
        value = max([self._searched(self.found.value), *(value for value, _ in self._goals())])
        violation = max((each.excess for each in self._violations()), default=0.0)
        if violation or not (self.acceptable and value < math.inf):
            return Standing.INFEASIBLE, violation if self.acceptable and violation else math.inf
        return Standing.FEASIBLE, value

    @property
    def needs_stability(self) -> bool:
        return self.cases.needs_stability

    @property
    def meets_target(self) -> bool:
        problem = self.analysis.problem
        if self.target is None:
            return problem.request.only_stabilise and self.rank[0] is Standing.FEASIBLE
        return self.rank <= (Standing.FEASIBLE, problem.searched(self.target))

    def worse(self) -> list[Worse]:
        """The worst instability if there is one; else the worst case of each goal and constraint."""
        if self.cases.needs_stability and self.cases.is_unstable:
            return [Worse(self.cases.worst(STABILITY)[1], math.inf)]
        if self.meets_target:
            return []
        problem, level = self.analysis.problem, self._searched(self.found.value)
        unit = problem.objective.unit(level)
        allowed = level + TOLERANCE * unit
        if self.found.best_value != self.found.value:  # it must stay within the slack
            allowed = max(level, self._searched(self.found.best_value) + math.log1p(self.slack) * unit)
            allowed = min(allowed, level + TOLERANCE * unit)
        if self.cases.is_unstable and self.found.stable:  # an abscissa must keep its sign
            allowed = level
        goals = [] if problem.request.only_stabilise and self.target is None else self._goals()
        return [
            *(Worse(at, (value - level) / unit) for value, at in goals if value > allowed),
            *self._violations(),
        ]

    def beats(self, other: "Candidate") -> bool:
        """By more than the tolerance and the slack; for a controller that the user gave, at all."""
        standing, value = other.rank
        share = 0.0 if self.is_initial else TOLERANCE + other.slack
        bar = math.inf if standing else value - share * self.analysis.problem.objective.unit(value)
        return self.rank < (Standing.FEASIBLE, bar)

    def design(self, ending: Status | None, is_last: bool) -> Design:
        """Without an `ending`, the rounds have converged or failed."""
        found, problem, scenarios = self.found, self.analysis.problem, self.analysis.scenarios
        status = ending or (found.status if is_last else Status.CONVERGED)
        if ending is None and self.meets_target:
            status = Status.TARGET_REACHED
        elif (
            status is Status.BOUND_REACHED and self.rank[1] > self._searched(found.value) + AT_THE_BOUND / 10
        ):
            status = Status.CONVERGED
        others = [] if ending else self.analysis.least_robust(self.cases)
        design = self.analysis.design(found, self.cases, self.used, status, *others)
        assert design.uncertainty
        alike = design.success == found.success and _is_robust(design.uncertainty._cases) == _is_robust(found)
        if is_last and status is found.status and not ending and alike:
            message = (
                retold(found.message, scenarios.layout(self.used), scenarios.listed) + CAVEAT * design.stable
            )
            design = replace(design, status=status, message=message)
        if status in CUT_SHORT and self.cases.depth is not THOROUGH:
            design = replace(design, message=design.message + _HURRIED)
        better = max if problem.reciprocal else min
        return replace(
            design,
            best_value=design.value
            if found.best_value == found.value
            else better(found.best_value, design.value),
            lower_bound=found.lower_bound,
            certificate=found.certificate,
            parameters=found.parameters,
        )

    def _searched(self, value: float) -> float:
        return self.analysis.problem.searched(self.analysis.problem.shown(value))

    def _goals(self) -> Iterator[tuple[float, Scenario]]:
        """The worst of each, as the solver sees it. At the scenarios, the exact methods decide."""
        problem = self.analysis.problem
        for term, (cost, scenario) in zip(problem.goals, self.analysis.costs(self.cases), strict=False):
            if scenario not in self.used:
                yield problem.searched(term.goal.weight * cost), scenario

    def _violations(self) -> Iterator[Worse]:
        problem = self.analysis.problem
        costs = list(self.analysis.costs(self.cases))[len(problem.goals) :]
        for limit, (cost, scenario) in zip(problem.limits, costs, strict=True):
            if scenario not in self.used and limit.violation(cost) > FEASIBILITY / 2:
                yield Worse(scenario, limit.violation(cost), hard=True)


def _is_robust(design: Design) -> bool:
    """Whether no uncertain dynamics destabilise the plants that it lists."""
    margin = design.uncertainty and design.uncertainty.margin
    return not margin or (margin.proven or 0.0) > 1
