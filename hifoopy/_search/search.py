"""The search: a multistart at each order on the way up, then gradient sampling from the winner.

Every decision rests on counts of evaluations and on whole rounds of slices, taken in a fixed order, so the
answer does not depend on the number of workers. Only `max_time` brings in the clock.
"""

import copy
import math
import time
from collections import deque
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import islice

import numpy as np

from hifoopy._parallel.tasks import Failure
from hifoopy._parallel.workers import Workers
from hifoopy._search.budget import Budget
from hifoopy._search.fitted import advance
from hifoopy._search.multistart import Multistart, Settings
from hifoopy._search.named_methods import Certification, advance_with
from hifoopy._search.problem import DesignProblem
from hifoopy._search.runs import Run, Slice, Standing
from hifoopy._search.starts import padded
from hifoopy._search.status import Status, Stop
from hifoopy._search.theory import Theory
from hifoopy._typing import Array
from hifoopy.solvers import Certificate

# A value this close to the lower bound counts as optimal.
AT_THE_BOUND = 1e-4
# So does one this close from ill-conditioned Riccati equations, whose rounding affects the bound too.
ROUNDED_THEORY = 8e-4
# The search aims this far past a target, which then survives verification.
TARGET_MARGIN = 2e-6
# Verification falls back on this many earlier leaders.
KEPT_LEADERS = 12


class _Unconfirmed(Exception):
    """The controller that met the target fails verification."""


class Search:
    def __init__(
        self,
        problem: DesignProblem,
        settings: Settings,
        observer: Callable[[bool, float], None],
        verifies: Callable[[], bool],
    ) -> None:
        """After each slice, `observer` hears whether it improved, and how much is done. It may `Stop`.

        `verifies` says whether the best controller so far is stable and feasible by the exact methods.
        """
        self.problem, self.settings, self.observer = problem, settings, observer
        self.tuning, self.theory, self._verifies = problem.request.tuning, Theory(problem), verifies
        self.descended = self.climbed = 0  # the evaluations of all descents, and of the climb alone
        self.failed_starts = 0
        self.is_solved = False  # the controller from theory is at the lower bound
        self.lower_bound: float | None = None
        self.certificate: Certificate | None = None
        self.runs: list[list[Run]] = []  # of each multistart
        self.leaders: deque[Run] = deque(maxlen=KEPT_LEADERS)  # each was the best run in its time
        self.target = 0.0 if problem.request.only_stabilise else -math.inf
        if settings.target is not None:
            self.target = problem.searched(settings.target)
            self.target -= TARGET_MARGIN * problem.objective.unit(self.target)
        self._bounded = self._checked_modes = False
        self.span = (0.0, 0.0)  # the present order's share of the progress bar
        self.deadline = settings.deadline  # the present order's

    @property
    def rank(self) -> tuple[Standing, float]:
        return self.leaders[-1].rank if self.leaders else (Standing.UNKNOWN, 0.0)

    @property
    def evaluations(self) -> int:
        return self.descended + self.theory.evaluations

    def run(self, workers: Workers) -> Status:
        self.workers = workers
        try:
            status = self._search()
            if self.leaders and not (self.problem.request.only_stabilise or self.is_solved):
                self._certify()
        except Stop as stop:
            status = stop.status
        except KeyboardInterrupt:
            return Status.INTERRUPTED
        quick = status is Status.TARGET_REACHED and self.evaluations < self.tuning.worth_a_bound
        if status is not Status.TIME_LIMIT and not quick:
            self._find_bound()
        return status

    def _search(self) -> Status:
        """What is done for a target leaves the climb as it is without one, so a target loses nothing."""
        generator = self.settings.rng.bit_generator
        state = generator.state
        try:
            self._shortcuts()
            return self._climb_orders()
        except _Unconfirmed:
            generator.state, self.target = state, -math.inf
            self.leaders.clear()
            return self._search()

    def _shortcuts(self) -> None:
        """The optimum from theory. For a target, single starts too: a cheap one goes before any theory."""
        problem, settings = self.problem, self.settings
        if settings.method != "auto" or settings.starts == 1:
            return
        if self.target == -math.inf or settings.starts is not None:
            self._solve()
            return
        rng = np.random.default_rng(copy.deepcopy(settings.rng).integers(2**63))
        parents = [settings.parent] if settings.parent else []
        for number, order in enumerate([*self._lower_orders(), problem.order]):
            multistart = Multistart(self, problem.request.at(order), parents, rng)
            multistart.single_start()
            parents = multistart.elite() or parents
            if not number:
                self._solve()
                if self.is_solved:
                    return
                for x in islice(self.theory.starts(problem), self.tuning.from_theory):
                    Multistart(self, problem, [], rng).single_start(x)

    def _solve(self) -> None:
        """Take the goal's optimal controller, if the order is high enough for that."""
        self._watch_clock()
        tried = False
        for run in self.theory.optimal() if self.tuning.from_theory else ():
            self._report(run, 0, 0.0)
            self._check_target()
            self.is_solved = self._meets_bound()
            if self.is_solved:
                return
            self._watch_clock()
            tried = True
        self.is_solved = tried and self._meets_bound(ROUNDED_THEORY)

    def _climb_orders(self) -> Status:
        problem, settings, self.climbed = self.problem, self.settings, 0
        if self.is_solved:
            return Status.BOUND_REACHED if self._meets_bound() else Status.CONVERGED
        orders, parents = self._lower_orders(), [settings.parent] if settings.parent else []
        share = self.tuning.lower_order_share
        shares = np.cumsum([0.0, *(share * (order + 1) / problem.order for order in orders), 1.0])
        shares /= shares[-1]
        for order, begin, end in zip([*orders, problem.order], shares, shares[1:], strict=False):
            self.span = (float(begin), float(end))
            if settings.deadline is not None:
                left = max(settings.deadline - time.monotonic(), 0.0)
                self.deadline = settings.deadline - left * float((1 - end) / (1 - begin))
            if self.at_the_bound():
                return Status.BOUND_REACHED
            multistart = Multistart(self, problem.request.at(order), parents, settings.rng)
            self.runs.append(multistart.runs)
            status = multistart.run()
            parents = multistart.elite() or parents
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
        fixed = problem.request.integrating.least_order if problem.request.integrating else 0
        lowest = len(settings.parent.A) + 1 if settings.parent else int(not problem.request.has_states)
        ladder = [0, 1, 2, 3, *(2**i for i in range(2, problem.order.bit_length()))]
        return [fixed + order for order in ladder if lowest <= fixed + order < problem.order]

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
                self.failed_starts += 1
                # It is charged its budget, or a search in which every start fails would never end.
                runs.append(replace(task.run, settled=0.0, evaluations=task.run.evaluations + task.budget))
                continue
            runs.append(result)
            self._report(result, result.evaluations - task.run.evaluations, fraction)
            if result.interrupted:
                raise KeyboardInterrupt
            self._check_target()
        self._watch_clock()
        if self.runs or settings.target is None:  # a single start for a target is not a failure yet
            self._check_fixed_modes()
        return runs

    def _check_target(self) -> None:
        if self.rank <= (Standing.FEASIBLE, self.target):
            if self.settings.target is not None and not self._verifies():
                raise _Unconfirmed
            raise Stop(Status.TARGET_REACHED)

    def _watch_clock(self) -> None:
        if self.settings.deadline is not None and time.monotonic() > self.settings.deadline:
            raise Stop(Status.TIME_LIMIT)

    def count(self, evaluations: int) -> None:
        self.descended += evaluations
        self.climbed += evaluations

    def _report(self, run: Run, evaluations: int, fraction: float) -> None:
        """Take note of a slice that has ended, `fraction` of the way through the search."""
        self.count(evaluations)
        improved = run.rank < self.rank
        if improved:
            self.leaders.append(run)
        elif self.leaders and run.best and run.rank == self.rank:  # the leader, with its state up to date
            self.leaders[-1] = run
        self.observer(improved, fraction)

    def at_full_order(self, order: int, x: Array) -> Array:
        problem = self.problem
        if order == problem.order:
            return x
        return problem.parametrization.match(padded(problem, problem.request.at(order).controller(x)))

    def at_the_bound(self) -> bool:
        return (
            self.target == -math.inf or self.evaluations >= self.tuning.worth_a_bound
        ) and self._meets_bound()

    def _meets_bound(self, within: float = AT_THE_BOUND) -> bool:
        standing, measure = self.rank
        if standing is not Standing.FEASIBLE:
            return False
        self._find_bound()
        bound = self.lower_bound
        unit = self.problem.objective.unit(measure)
        return bound is not None and measure <= self.problem.searched(bound) + within * unit

    def _near_bound(self) -> float:
        """The objective at which a run may stop for the lower bound. A smooth one is cheap to finish."""
        bound, objective = self.lower_bound, self.problem.objective
        if bound is None or not (objective.follows_peaks or objective.smoothable):
            return -math.inf
        searched = self.problem.searched(bound)
        return searched + 0.1 * AT_THE_BOUND * objective.unit(searched)

    def _find_bound(self) -> None:
        standing, measure = self.rank
        if self._bounded or standing is not Standing.FEASIBLE or self.problem.request.only_stabilise:
            return
        self._bounded, attained = True, self.problem.cost(measure)
        bounds = [(t.lower_bound(attained / t.goal.weight), t.goal.weight) for t in self.problem.goals]
        self.lower_bound = max((w * bound for bound, w in bounds if bound is not None), default=None)

    def _check_fixed_modes(self) -> None:
        # Only after a first failure: a stabilising controller outranks any numerical rank decision.
        if self.rank[0] >= Standing.UNSTABLE and not self._checked_modes:
            self._checked_modes = True
            if any(plant.unstable_fixed_modes for plant in self.problem.stabilised):
                raise Stop(Status.FIXED_MODES)

    def _certify(self) -> None:
        leader, settings = self.leaders[-1], self.settings
        budget = Budget(self.problem.request.at(leader.order)).certificate
        task = Slice(leader, budget, self.tuning.final_tolerance)
        sampling = Certification(self.problem.request, task, settings.deadline)
        run = sampling.finish()
        self.certificate = sampling.certificate
        self._report(run, run.evaluations - leader.evaluations, 1.0)
        if run.interrupted:
            raise KeyboardInterrupt
