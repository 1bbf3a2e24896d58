"""The user's request, checked against the plants, and made into landscapes for each order."""

import math
from functools import cached_property
from typing import NamedTuple, cast

import numpy as np

from hifoopy._goals import goals, terms
from hifoopy._goals.compatibility import channels, check_has_poles, check_range, check_requirement, concerned
from hifoopy._goals.goals import Bound, Goal, Requirement
from hifoopy._goals.terms import Term
from hifoopy._measures.abscissa import Score
from hifoopy._plants.dense import Model
from hifoopy._plants.loop import feedthroughs
from hifoopy._plants.plant import Plant
from hifoopy._search.objective import Entry, Landscape
from hifoopy._structures.feedthrough import LoopShifted, without_feedthrough
from hifoopy._structures.parametrization import Free, Parametrization
from hifoopy._system import System

# The search aims this far inside each constraint, so that it also holds when checked by other means.
CONSTRAINT_MARGIN = 3e-7
# An abscissa counts as zero below this share of the plant's slowest pole.
ABSCISSA_FLOOR = 1e-3


class Objective(NamedTuple):
    term: Term
    weight: float


class Limit(NamedTuple):
    """weight * cost <= bound, where the user sees `sign * cost`. A violation counts in `unit`s."""

    term: Term
    weight: float
    bound: float
    unit: float = 1.0
    sign: float = 1.0

    def violation(self, cost: float) -> float:
        return (self.weight * cost - self.bound) / (self.bound if self.term.logarithmic else self.unit)


class Request:
    """What one controller must do, whatever its order. Making one checks it, and does no other work."""

    def __init__(
        self,
        plants: list[Plant],
        objective: list[Goal],
        constraints: list[Bound | Requirement],
        structure: Parametrization | None,
        listed: bool,
    ) -> None:
        for plant in plants:
            check_range(plant)
        for item in (*objective, *constraints):
            check_requirement(item, plants, structure)
        self.plants, self.plant, self.structure, self.listed = plants, plants[0], structure, listed
        measured = [goal for goal in objective if not isinstance(goal, goals.Stabilize)]
        self.only_stabilise = not measured
        self.objective, self.constraints = measured or objective, constraints
        self.demands_stability = any(
            isinstance(item, goals.Stabilize | goals.ControllerGain | goals.PoleRegion)
            for item in (*objective, *constraints)
        )
        self.has_states = any(plants[i].nstates for goal in self.objective for i in concerned(goal, plants))
        self._problems: dict[int, Problem] = {}

    @cached_property
    def models(self) -> list[Model]:
        return [Model(plant, i if self.listed else None) for i, plant in enumerate(self.plants)]

    def at(self, order: int) -> "Problem":
        if order not in self._problems:
            self._problems[order] = Problem(self, order)
        return self._problems[order]

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_problems": {}}  # quicker to build again than to send

    def models_of(self, requirement: Requirement) -> list[Model]:
        return [self.models[i] for i in concerned(requirement, self.plants)]


class Problem:
    """A request at one order."""

    def __init__(self, request: Request, order: int) -> None:
        self.request, self.order = request, order
        self.sampled = bool(request.plant.dt)
        check_has_poles(request.objective, request.plants, order)
        self.parametrization = outer = self._parametrization()
        # The gain that acts on the plant without D22. It, and not K, grows as the loop nears ill-posedness.
        self.effective = outer.inner if isinstance(outer, LoopShifted) else outer
        self.objectives = [
            Objective(term, goal.weight) for goal in request.objective for term in self._terms(goal)
        ]
        self.limits = [limit for constraint in request.constraints for limit in self._limits(constraint)]
        self.terms = [item.term for item in self.objectives] + [item.term for item in self.limits]
        self.reciprocal = all(item.term.reciprocal for item in self.objectives)
        self.needs_stability = bool(order or any(plant.nstates for plant in request.plants)) and (
            request.demands_stability
            or any(term.needs_stability for term in self.terms)
            or not {term.model for term in self.terms}.issuperset(request.models)
        )

    @cached_property
    def stabilising(self) -> Landscape:
        """The worst abscissa of all loops, as a margin: negative when all are stable."""
        models = self.request.models
        entries = [
            Entry(terms.PoleTerm(model, self.order, ""), 1.0, -float(self.sampled)) for model in models
        ]
        return Landscape(self.parametrization, entries, floor=self._floor(), bent=self._bent())

    @cached_property
    def landscape(self) -> Landscape:
        if all(item.term.logarithmic for item in self.objectives):
            objectives, floor = [Entry(term, 1.0, math.log(weight)) for term, weight in self.objectives], None
        else:  # measured from the stability boundary, so that a radius of 0.999 is far from one of 0.9999
            weight = max(item.weight for item in self.objectives if not item.term.logarithmic)
            shift, floor = -weight * self.sampled, weight * self._floor()
            objectives = [Entry(term, w, shift, term.logarithmic) for term, w in self.objectives]
        constraints = [
            Entry(term, 1.0, math.log(weight / bound) + CONSTRAINT_MARGIN)
            if term.logarithmic
            else Entry(term, weight / unit, CONSTRAINT_MARGIN - bound / unit)
            for term, weight, bound, unit, _ in self.limits
        ]
        guarded = self.request.models if self.needs_stability else []
        return Landscape(self.parametrization, objectives, constraints, guarded, floor, self._bent())

    def searched(self, cost: float) -> float:
        """The worst weighted cost as the solver sees it."""
        entry = self.landscape.objectives[0]
        if entry.term.logarithmic and not entry.exponentiate:
            return math.log(cost) if cost > 0 else -math.inf
        return cost + entry.shift

    def cost(self, searched: float) -> float:
        """The inverse of `searched`."""
        entry = self.landscape.objectives[0]
        return (
            math.exp(searched)
            if entry.term.logarithmic and not entry.exponentiate
            else searched - entry.shift
        )

    def shown(self, cost: float) -> float:
        """A cost as the user's value, or the reverse."""
        return reciprocal(cost) if self.reciprocal else cost

    def controller(self, x: np.ndarray) -> System:
        return System.from_gain(self.parametrization.gain(x).copy(), self.order, self.request.plant.dt)

    def _bent(self) -> list[Model]:
        """The plants along whose loops steps can curve: all, if x is the whole gain of a loop without D22."""
        models = self.request.models
        unshifted = self.effective is self.parametrization and any(model.plant.D.any() for model in models)
        return models if type(self.effective) is Free and not unshifted else []

    def _floor(self) -> float:
        return ABSCISSA_FLOOR * min(float(model.speeds[0]) for model in self.request.models)

    def _terms(self, goal: Goal) -> list[Term]:
        plant, order = self.request.plant, self.order
        models = self.request.models_of(goal)
        if isinstance(goal, goals.ControllerGain):
            return [terms.ControllerGainTerm(plant, order, goal.band)]
        if isinstance(goal, goals.Norm):
            return [self._norm_term(goal, model) for model in models]
        if isinstance(goal, goals.DistanceToInstability):
            return [terms.DistanceTerm(model, order) for model in models]
        name = terms.abscissa_name(plant)
        if isinstance(goal, goals.PseudospectralAbscissa):
            name = f"pseudo{name} (epsilon {goal.epsilon:g})"
            if goal.epsilon:
                return [terms.PseudospectralTerm(model, order, name, goal.epsilon) for model in models]
        return [terms.PoleTerm(model, order, name) for model in models]

    def _norm_term(self, goal: goals.Norm, model: Model) -> Term:
        plant = model.plant
        inputs, outputs = channels(goal, plant)
        name = "H-infinity norm" if isinstance(goal, goals.Hinf) else "H2 norm"
        if goal.inputs:
            name += " from " + ", ".join(plant.input_names[i] for i in inputs)
        if goal.outputs:
            name += " to " + ", ".join(plant.output_names[i] for i in outputs)
        if not isinstance(goal, goals.Hinf):
            return terms.H2Term(model, self.order, name, inputs, outputs)
        if goal.band:
            name += f" over [{goal.band[0]:g}, {goal.band[1]:g}]"
        return terms.HinfTerm(model, self.order, name, inputs, outputs, goal.band)

    def _limits(self, constraint: Bound | Requirement) -> list[Limit]:
        plant, boundary = self.request.plant, float(self.sampled)
        speed = self.request.models[0].speed
        if isinstance(constraint, Bound):
            weight, bound = constraint.goal.weight, constraint.bound
            unit = abs(bound - weight * boundary) or weight * speed
            return [
                Limit(term, weight, 1 / bound if term.reciprocal else bound, unit)
                for term in self._terms(constraint.goal)
            ]
        models = self.request.models_of(constraint)
        if isinstance(constraint, goals.StableController):
            unit = min(speed, 1.0) if plant.dt else speed
            return [Limit(terms.ControllerPoleTerm(plant, self.order), 1.0, boundary, unit)]
        if not isinstance(constraint, goals.PoleRegion):
            return []
        speed /= float(plant.dt or 1)
        sides = [
            ("slowest decay", "decay", constraint.min_decay, -1.0, constraint.min_decay or speed),
            ("least damping", "damping", constraint.min_damping, -1.0, 1.0),
            ("fastest pole", "frequency", constraint.max_frequency, 1.0, constraint.max_frequency or 1.0),
        ]
        limits = []
        for name, kind, end, sign, unit in sides:
            if end is not None and end < math.inf:
                score = cast(Score, terms.RateScore(kind, plant.dt))
                poles = (terms.PoleTerm(model, self.order, name, score) for model in models)
                limits += [Limit(term, 1.0, sign * end, unit, sign) for term in poles]
        return limits

    def _parametrization(self) -> Parametrization:
        request = self.request
        plant, result = request.plant, request.structure
        if result is None:
            result = Free(plant.ncon, plant.nmeas, self.order)
            if plant.D.any() and all(np.array_equal(plant.D, other.D) for other in request.plants):
                result = LoopShifted(result, plant.D)
        conditions = [
            feedthroughs(request.plants[i], *channels(goal, request.plants[i]))
            for goal in map(goals.subject, (*request.objective, *request.constraints))
            if isinstance(goal, goals.H2) and not self.sampled
            for i in concerned(goal, request.plants)
        ]
        return without_feedthrough(result, conditions, np.random.default_rng(0)) if conditions else result


def reciprocal(value: float) -> float:
    return 1 / value if value else math.inf
