"""One controller over the boxes: the worst case of each goal, and the `Design` that reports them."""

import copy
import math
import time
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

from hifoopy._design.given import measured
from hifoopy._design.robust.plants import probe_for
from hifoopy._goals.base import Goal, Requirement
from hifoopy._parallel.workers import Workers
from hifoopy._plants.kind import ClosedLoop, Need
from hifoopy._result.design import Design
from hifoopy._result.reports import reports
from hifoopy._result.uncertainty import Uncertainty, over_cases
from hifoopy._scenarios.margin import stability_margin
from hifoopy._scenarios.probe import STABILITY
from hifoopy._scenarios.scenarios import Scenario, Scenarios, retold
from hifoopy._scenarios.worst_case import THOROUGH, WorstCases
from hifoopy._search.problem import DesignProblem
from hifoopy._search.status import Status
from hifoopy._verify.diagnosis import diagnose, verdict
from hifoopy._verify.remarks import remarks
from hifoopy._verify.verification import Verified

# The points of each box, beside the nominal and the worst, that a design keeps for its pictures.
SAMPLED = 10

CAVEAT = " The worst case was searched for, and is not proven."


class Analysis:
    """`problem` is on plants that are laid out as the user's are."""

    def __init__(
        self,
        scenarios: Scenarios,
        problem: DesignProblem,
        goals: Sequence[Goal],
        limits: Sequence[Requirement],
    ) -> None:
        self.scenarios, self.problem, self.goals, self.limits = scenarios, problem, goals, limits
        self.probe = probe_for(scenarios, problem)

    def costs(self, cases: WorstCases) -> Iterator[tuple[float, Scenario]]:
        """The worst of each of the problem's terms; −inf or 0 for one that no scenario changes."""
        for measure, term in enumerate(self.problem.terms, STABILITY + 1):
            value, scenario = cases.worst(measure)
            yield (math.inf if value > 700 else math.exp(value)) if term.goal.positive else value, scenario

    def least_robust(self, cases: WorstCases) -> list[Scenario]:
        """Where uncertain dynamics come nearest to destabilising, which no goal's worst case need show."""
        if cases.is_unstable or not any(plant.has_perturbations for plant in self.problem.plants):
            return []
        controller = cases.controller._replace(with_goals=False, size=1.0)
        perturbed = WorstCases(self.probe, cases.workers, controller, needs_stability=True)
        perturbed.search(THOROUGH)
        return [perturbed.worst(STABILITY)[1]]

    def design(
        self, controller: Any, cases: WorstCases, used: Sequence[Scenario], ending: Status, *others: Scenario
    ) -> Design:
        """Measured exactly, at the scenarios `used`, the worst ones, the `others` and a sample."""
        scenarios, started = self.scenarios, time.monotonic()
        worst = [cases.worst(STABILITY)[1], *(scenario for _, scenario in self.costs(cases))]
        sampled = [Scenario(i, each) for i, box in enumerate(scenarios.boxes) for each in box.sample(SAMPLED)]
        chosen = list(dict.fromkeys([*scenarios.nominal, *worst, *others, *used, *sampled]))
        goals, limits = scenarios.spread(self.goals, chosen), scenarios.spread(self.limits, chosen)
        sizes = scenarios.nmeas, scenarios.ncon
        nominal = measured(scenarios.varied(), controller, self.goals, self.limits, *sizes)
        verified = measured(scenarios.together(chosen), controller, goals, limits, *sizes)
        ranges = [
            box.ranges
            for box, members in zip(scenarios.boxes, scenarios.members, strict=True)
            for _ in members
        ]
        uncertainty = Uncertainty(
            ranges=ranges if scenarios.is_list else ranges[0],
            scenarios=tuple(map(scenarios.named, used)),
            points=len({*cases.readings, *chosen}),
            _layout=(layout := tuple(scenarios.layout(chosen))),
        )
        design = over_cases(
            Design._evaluated(nominal, "", started),
            replace(Design._evaluated(verified, "", started), **_told(_worst_only(verified, layout), ending)),
            uncertainty,
        )
        if design.details or design._rows:  # what a kind of plant reports is to be that of the worst case
            at = next((i for i, (_, each) in enumerate(layout) if each == design.worst_case), 0)
            members = [member if scenarios.listed else None for member, _ in layout]
            sentences, rows, details, _ = reports(verified, members, at)
            message = design.message + retold(sentences, layout, scenarios.listed)
            design = replace(design, message=message, details=details, _rows=rows)
        return replace(design, message=design.message + CAVEAT * design.stable)


def worst_case_analysis(
    scenarios: Scenarios, controller: Any, goals: list[Goal] | None, limits: list[Requirement], workers: Any
) -> Design:
    """What `evaluate` gives for uncertain plants."""
    started = time.monotonic()
    nominal = measured(scenarios.varied(), controller, goals, limits, scenarios.nmeas, scenarios.ncon)
    problem = nominal.problem
    analysis = Analysis(scenarios, problem, goals or problem.request.goals, limits)
    probe = analysis.probe
    with Workers(workers, probe) as pool:
        cases = WorstCases(probe, pool, probe.controller(nominal.controller.as_gain()), needs_stability=False)
        cases.search(THOROUGH)
        margin, nearest = stability_margin(probe, pool, cases)
        inside = [nearest] if nearest and margin.scale <= 1 else []
        if inside:  # the smaller boxes may show what the whole one did not
            cases.search(THOROUGH, inside)
    design = analysis.design(
        controller, cases, [], Status.EVALUATED, *(inside if margin.perturbation else ())
    )
    assert design.uncertainty
    uncertainty = replace(design.uncertainty, margin=margin)
    return replace(design, uncertainty=uncertainty, elapsed=time.monotonic() - started)


def _worst_only(verified: Verified, layout: Sequence[tuple[int, Any]]) -> Verified:
    """For a message: it fails only where each of the user's plants is worst, in stability or a constraint."""
    trimmed, limits = copy.copy(verified), verified.problem.limits

    def member(index: int | None) -> int | None:
        return None if index is None else layout[index][0]

    unstable = sorted(verified.unstable, key=lambda plant: _abscissa(verified.loops[plant]))
    trimmed.unstable = list({member(plant.index): plant for plant in unstable}.values())
    order = sorted(range(len(limits)), key=verified.violations.__getitem__)
    worst = {(limits[i].term.name, limits[i].bound, member(limits[i].term.index)): i for i in order}.values()
    trimmed.violations = [
        each if i in worst else min(each, 0.0) for i, each in enumerate(verified.violations)
    ]
    return trimmed


def _abscissa(loop: ClosedLoop) -> float:
    plant = loop.feedback.plant
    return loop.abscissa() if Need.ABSCISSA in plant.serves or plant.has_matrices else 0.0


def _told(verified: Verified, ending: Status) -> dict[str, Any]:
    if ending is Status.EVALUATED:
        return {"message": verdict(verified) + remarks(verified)}
    status, message = diagnose(verified, ending, 0, None, verified)
    return {"status": status, "message": message}
