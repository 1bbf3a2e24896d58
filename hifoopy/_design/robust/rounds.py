"""Design for a few scenarios, search the boxes, and add what is worse (Apkarian, Dao and Noll 2015)."""

from dataclasses import dataclass

from hifoopy._design.robust.analysis import Analysis
from hifoopy._design.robust.candidate import Candidate
from hifoopy._design.rounds import TIGHTENING, Attempt, Rounds
from hifoopy._scenarios.scenarios import Scenario, retold
from hifoopy._scenarios.worst_case import Depth, WorstCases
from hifoopy._search.problem import DesignProblem, Request


@dataclass
class RobustRounds(Rounds[Candidate]):
    analysis: Analysis

    def __post_init__(self) -> None:
        super().__post_init__()
        scenarios, self._shared = self.analysis.scenarios, self.analysis.probe
        self.used = list(dict.fromkeys(scenarios.nominal + scenarios.generic))
        self.known: dict[Scenario, None] = {}  # where any controller had a local worst case

    def _problem(self) -> DesignProblem:
        analysis, used = self.analysis, self.used
        scenarios, stated = analysis.scenarios, analysis.problem.request
        plants = analysis.probe.plants(used)
        goals, limits = scenarios.spread(analysis.goals, used), scenarios.spread(analysis.limits, used)
        try:
            request = Request(plants, goals, limits, stated.structure or stated.integrating, stated.tuning)
            request.tightening = self._tightening
            return request.at(analysis.problem.order)
        except ValueError as error:
            raise ValueError(retold(str(error), scenarios.layout(used), scenarios.listed)) from None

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
