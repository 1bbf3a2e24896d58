"""Design for a few scenarios, search the boxes, and add what is worse (Apkarian, Dao and Noll 2015)."""

import math
from dataclasses import dataclass, replace

from hifoopy._design.robust.analysis import Analysis
from hifoopy._design.robust.candidate import Candidate
from hifoopy._design.rounds import TIGHTENING, TOLERANCE, Attempt, Rounds
from hifoopy._scenarios.scenarios import Scenario, retold
from hifoopy._scenarios.worst_case import Depth, WorstCases
from hifoopy._search.problem import DesignProblem, Request
from hifoopy._search.runs import Standing
from hifoopy._search.status import Status
from hifoopy._search.tuning import Tuning
from hifoopy._verify.diagnosis import CUT_SHORT
from hifoopy._verify.verification import Verified

# The multistart is tried first on the scenarios that come this near to binding. A controller with fewer than
# many parameters has fewer optima, and gets that share of the effort. It must cost at most the last share.
BINDING, MANY_PARAMETERS, CHEAPER = 0.01, 16, 0.6


@dataclass
class RobustRounds(Rounds[Candidate]):
    analysis: Analysis

    def __post_init__(self) -> None:
        super().__post_init__()
        scenarios, self._shared = self.analysis.scenarios, self.analysis.probe
        self.used = list(dict.fromkeys(scenarios.nominal + scenarios.generic))
        self.known: dict[Scenario, None] = {}  # where any controller had a local worst case

    def _problem(self, used: list[Scenario] | None = None, tuning: Tuning | None = None) -> DesignProblem:
        analysis, used = self.analysis, used or self.used
        scenarios, stated = analysis.scenarios, analysis.problem.request
        plants = analysis.probe.plants(used)
        goals, limits = scenarios.spread(analysis.goals, used), scenarios.spread(analysis.limits, used)
        try:
            request = Request(
                plants, goals, limits, stated.structure or stated.integrating, tuning or stated.tuning
            )
            request.tightening = self._tightening
            return request.at(analysis.problem.order)
        except ValueError as error:
            raise ValueError(retold(str(error), scenarios.layout(used), scenarios.listed)) from None

    def _explore(self) -> Attempt:
        """What a multistart cannot better on the active scenarios alone, it cannot better on all."""
        followed = self._solve(1)
        present, problem = self._present, followed.record.problem
        standing, value = followed.record.search.rank
        if self._is_over(followed):
            return followed
        if present and standing is Standing.FEASIBLE and followed.ending is not Status.GAIN_LIMIT:
            active = self._active(Verified(problem, present[0]))
            effort = min(problem.parametrization.size / MANY_PARAMETERS, 1.0)
            if effort * len(active) <= CHEAPER * len(self.used):
                tuning = problem.request.tuning
                tuning = replace(tuning, per_parameter=math.ceil(effort * tuning.per_parameter))
                relaxed, self._present = self._solve(None, self._problem(active, tuning)), present
                better = relaxed.record.search.rank[1] < value - TOLERANCE * problem.objective.unit(value)
                if self._is_over(relaxed) or not better:
                    told = relaxed.ending in CUT_SHORT or (
                        relaxed.ending is Status.EFFORT_LIMIT and effort == 1
                    )
                    return followed._replace(ending=relaxed.ending) if told else followed
        return self._solve(None)

    def _active(self, verified: Verified) -> list[Scenario]:
        """The scenarios on which a goal or a constraint binds; at least one of each box."""
        problem, scenarios, value = verified.problem, self.analysis.scenarios, verified.rank[1]
        low = problem.cost(value - BINDING * problem.objective.unit(value))
        terms = [term for term in problem.goals if term.goal.weight * verified.costs[term] >= low]
        terms += [
            each.term for each, by in zip(problem.limits, verified.violations, strict=True) if by > -BINDING
        ]
        owners = [each for each in self.used for _ in scenarios.members[each.box]]
        active = {owners[term.index] for term in terms if term.index is not None}
        return sorted(
            active | {each for each in scenarios.nominal if all(at.box != each.box for at in active)}
        )

    def _candidate(self, attempt: Attempt, slack: float) -> Candidate:
        design, acceptable = attempt.record.finish(attempt.ending, slack)
        probe, needs_stability = self.analysis.probe, attempt.record.problem.needs_stability
        cases = WorstCases(
            probe, self._workers, probe.controller(design._controller.as_gain()), needs_stability
        )
        return Candidate(
            self.analysis, design, acceptable, list(self.used), cases, self.settings.target, slack
        )

    def _search(self, candidate: Candidate, depth: Depth) -> None:
        candidate.cases.search(depth, [*self.used, *self.known], self._search_deadline)
        self.known |= candidate.cases.summits

    def _extend(self, candidate: Candidate) -> float:
        """Add its worst cases to the scenarios; returns by what share they were worse."""
        worse, boxes = candidate.worse(), self.analysis.scenarios.boxes
        self.used += dict.fromkeys(each.scenario for each in worse if each.scenario not in self.used)
        if any(each.hard and not boxes[each.scenario.box].is_corner(each.scenario.values) for each in worse):
            self._tightening = TIGHTENING
        return max((each.excess for each in worse), default=0.0)

    def _revisit(self, candidate: Candidate) -> None:
        candidate.cases.read(self.used)
