"""The search: a race at each order on the way up, then gradient sampling from the winner.

Every decision rests on counts of evaluations and on whole rounds of slices, taken in a fixed order, so the
answer does not depend on the number of workers. Only `max_time` brings in the clock.
"""

import math
import time
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from hifoopy._design.record import Record, Stop
from hifoopy._parallel.tasks import Failure
from hifoopy._parallel.workers import Workers
from hifoopy._result.design import Status
from hifoopy._search.budget import Budget
from hifoopy._search.descent import advance
from hifoopy._search.multistart import Race
from hifoopy._search.named_methods import Certification, advance_with
from hifoopy._search.problem import Problem
from hifoopy._search.runs import POLISHING, Run, Slice, Standing
from hifoopy._system import System
from hifoopy._typing import Array
from hifoopy._verify.diagnosis import unstable_fixed_modes

# A value this close to the lower bound counts as optimal.
AT_THE_BOUND = 1e-4
# The search aims this far past a target, which then survives verification.
TARGET_MARGIN = 2e-6
# A target met in fewer evaluations than this is not kept waiting for a lower bound, which would take longer.
WORTH_A_BOUND = 150
# The lower orders' share of max_time, each at most, beside the share 1 of the order asked for.
LOWER_ORDER_TIME = 0.25


@dataclass
class Settings:
    method: str
    starts: int | None
    deadline: float | None
    target: float | None  # a cost
    rng: np.random.Generator
    given: list[Array] = field(default_factory=list)  # the user's starts, as variables
    parent: System | None = None  # the user's start, if it is of lower order


class Search:
    def __init__(self, problem: Problem, settings: Settings, workers: Workers, record: Record) -> None:
        self.problem, self.settings, self.workers, self.record = problem, settings, workers, record
        self.target = 0.0 if problem.request.only_stabilise else -math.inf
        if settings.target is not None:
            self.target = problem.searched(settings.target)
            self.target -= TARGET_MARGIN * problem.landscape.unit(self.target)
        self._bounded = self._checked_modes = False
        self.span = (0.0, 0.0)  # the present order's share of the progress bar
        self.deadline = settings.deadline  # the present order's

    def run(self) -> Status:
        try:
            status = self._climb_orders()
            if not self.problem.request.only_stabilise:
                self._certify()
        except Stop as stop:
            status = stop.status
        except KeyboardInterrupt:
            return Status.INTERRUPTED
        quick = status is Status.TARGET_REACHED and self.record.evaluations < WORTH_A_BOUND
        if status is not Status.TIME_LIMIT and not quick:
            self._find_bound()
        return status

    def _climb_orders(self) -> Status:
        problem, settings = self.problem, self.settings
        orders = self._lower_orders()
        if self.target > -math.inf and settings.method == "auto" and settings.starts is None:
            parents = [settings.parent] if settings.parent else []
            for order in [*orders, problem.order]:
                race = Race(self, problem.request.at(order), parents)
                race.dash()
                parents = race.elite() or parents
        parents = [settings.parent] if settings.parent else []
        shares = np.cumsum([0.0, *(LOWER_ORDER_TIME * (order + 1) / problem.order for order in orders), 1.0])
        shares /= shares[-1]
        for order, begin, end in zip([*orders, problem.order], shares, shares[1:], strict=False):
            self.span = (float(begin), float(end))
            if settings.deadline is not None:
                left = max(settings.deadline - time.monotonic(), 0.0)
                self.deadline = settings.deadline - left * float((1 - end) / (1 - begin))
            if self.at_the_bound():
                return Status.BOUND_REACHED
            race = Race(self, problem.request.at(order), parents)
            status = race.run()
            parents = race.elite() or parents
        return status

    def _lower_orders(self) -> list[int]:
        """The orders to pass through: each of the first few, then doubling."""
        problem, settings = self.problem, self.settings
        if (
            problem.request.structure is not None
            or settings.starts == 1
            or (settings.given and not settings.parent)
        ):
            return []
        lowest = len(settings.parent.A) + 1 if settings.parent else int(not problem.request.has_states)
        ladder = [0, 1, 2, 3, *(2**i for i in range(2, problem.order.bit_length()))]
        return [order for order in ladder if lowest <= order < problem.order]

    def advance(self, slices: list[Slice], done: float) -> list[Run]:
        """One round of slices, `done` of the way through the present order."""
        settings = self.settings
        function = advance
        if settings.method != "auto":
            function = partial(advance_with, settings.method, int(settings.rng.integers(2**32)))
        enough = max(self.target, self._near_bound())
        tasks = [task._replace(target=enough) for task in slices]
        fraction = self.span[0] + min(done, 1.0) * (self.span[1] - self.span[0])
        runs = []
        for task, result in zip(tasks, self.workers.run(function, tasks, self.deadline), strict=True):
            if isinstance(result, Failure):
                self.record.failed_starts += 1
                # It is charged its budget, or a search in which every start fails would never end.
                runs.append(replace(task.run, settled=0.0, evaluations=task.run.evaluations + task.budget))
                continue
            runs.append(result)
            self.record.report(result, result.evaluations - task.run.evaluations, fraction)
            if result.interrupted:
                raise KeyboardInterrupt
            if self.record.rank <= (Standing.FEASIBLE, self.target):
                raise Stop(Status.TARGET_REACHED)
        if settings.deadline is not None and time.monotonic() > settings.deadline:
            raise Stop(Status.TIME_LIMIT)
        self._check_fixed_modes()
        return runs

    def at_the_bound(self) -> bool:
        standing, measure = self.record.rank
        if standing is not Standing.FEASIBLE or (
            self.target > -math.inf and self.record.evaluations < WORTH_A_BOUND
        ):
            return False
        self._find_bound()
        bound = self.record.lower_bound
        unit = self.problem.landscape.unit(measure)
        return bound is not None and measure <= self.problem.searched(bound) + AT_THE_BOUND * unit

    def _near_bound(self) -> float:
        """The objective at which a run may stop for the lower bound. A smooth one is cheap to finish."""
        bound, landscape = self.record.lower_bound, self.problem.landscape
        if bound is None or not (landscape.follows_peaks or landscape.blurs):
            return -math.inf
        searched = self.problem.searched(bound)
        return searched + 0.1 * AT_THE_BOUND * landscape.unit(searched)

    def _find_bound(self) -> None:
        standing, measure = self.record.rank
        if self._bounded or standing is not Standing.FEASIBLE or self.problem.request.only_stabilise:
            return
        self._bounded, attained = True, self.problem.cost(measure)
        bounds = [(term.lower_bound(attained / weight), weight) for term, weight in self.problem.objectives]
        self.record.lower_bound = max((w * bound for bound, w in bounds if bound is not None), default=None)

    def _check_fixed_modes(self) -> None:
        # Only after a first failure: a stabilising controller outranks any numerical rank decision.
        if self.record.rank[0] >= Standing.UNSTABLE and not self._checked_modes:
            self._checked_modes = True
            if any(map(unstable_fixed_modes, self.problem.request.models)):
                raise Stop(Status.FIXED_MODES)

    def _certify(self) -> None:
        leader, settings = self.record.leader, self.settings
        if leader is None:
            return
        budget = Budget(self.problem.request.at(leader.order)).certificate
        task = Slice(leader, budget, POLISHING)
        sampling = Certification(
            int(settings.rng.integers(2**32)), self.problem.request, task, settings.deadline
        )
        run = sampling.finish()
        self.record.certificate = sampling.certificate
        self.record.report(run, run.evaluations - leader.evaluations, 1.0)
        if run.interrupted:
            raise KeyboardInterrupt
