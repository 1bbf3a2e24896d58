"""Design for plants that stand for a harder one, check on that, improve them, and go on.

Most rounds only follow the present optimum. A full multistart comes once the plants are nearly complete,
because an optimum that suits the first of them may be a poor local one for the last.
"""

import math
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from types import SimpleNamespace
from typing import Any, Generic, NamedTuple, Protocol, Self, TypeVar

import numpy as np

from hifoopy._design.checkpoint import Checkpoint, asks_to_stop
from hifoopy._design.initial import initial_points
from hifoopy._design.progress import Progress
from hifoopy._design.record import Record
from hifoopy._parallel.sharing import Sharing
from hifoopy._parallel.workers import Workers
from hifoopy._result.design import Design
from hifoopy._scenarios.worst_case import QUICK, THOROUGH, WIDE, Depth
from hifoopy._search.multistart import Settings
from hifoopy._search.problem import DesignProblem
from hifoopy._search.runs import Standing
from hifoopy._search.status import Status, Stop
from hifoopy._system import System
from hifoopy._typing import Array
from hifoopy._verify.diagnosis import CUT_SHORT

ROUNDS = 40
# The plants of a round judge a controller well enough if nothing is worse by this share.
TOLERANCE = 1e-3
# The plants are nearly complete when nothing is worse by this share. If their best value then rises by as
# much, the multistart is repeated, up to so many times in all.
NEARLY, MULTISTARTS = 0.03, 3
# The starts of the first round, and of one after a controller that was unstable or worse by FAR.
FIRST_STARTS, FAR_STARTS, FAR = 3, 2, 0.5
# Where a constraint is worst may move with the controller, so the rounds aim this far inside it.
TIGHTENING = 1e-4
# Of max_time, this share is kept for the last check, which may also overrun by these seconds.
KEPT_TIME, GRACE = 0.15, 1.0

_UNSETTLED = f"After {ROUNDS} rounds the true value still moved; to go on, pass this design as initial=."


class Attempt(NamedTuple):
    record: Record
    ending: Status


class Checked(Protocol):
    """A controller that was designed for the plants of one round, and how it fares on the true one."""

    is_initial: bool

    @property
    def acceptable(self) -> bool:
        """Whether it suits the former, or they may be to blame."""

    @property
    def rank(self) -> tuple[Standing, float]: ...

    @property
    def meets_target(self) -> bool: ...

    @property
    def needs_stability(self) -> bool: ...

    def worse(self) -> Sequence[Any]:
        """Where they misjudge it, each by the share `excess`."""

    def beats(self, other: Self) -> bool: ...

    def design(self, ending: Status | None, is_last: bool) -> Design:
        """Without an `ending`, the rounds have converged or failed."""


C = TypeVar("C", bound=Checked)


@dataclass
class Rounds(ABC, Generic[C]):
    """`problem` and `settings` are the user's, and `initial` the controllers that they gave."""

    problem: DesignProblem
    settings: Settings
    initial: list[System]
    slack: float
    started: float
    progress: Progress
    callback: Callable[[Design], Any] | None
    checkpoint: Checkpoint

    def __post_init__(self) -> None:
        deadline = self.settings.deadline
        self._shared: Any = SimpleNamespace(held=None)  # with the workers
        self.candidates: list[C] = []
        self.history: list[tuple[float, float]] = []
        self.evaluations = self.failed_starts = 0
        self._tightening, self._reported = 0.0, (Standing.UNKNOWN, 0.0)
        self._present: tuple[Array, System] | None = None  # the latest optimum
        self._deadline = deadline and deadline - KEPT_TIME * (deadline - self.started)
        self._search_deadline = deadline and deadline + GRACE

    def run(self, workers: Any) -> tuple[Design, bool]:
        """The result, and whether it is stable and feasible as required."""
        with Workers(workers, self._shared) as self._workers, self.progress:
            try:
                ending = self._rounds()
            except Stop as stop:
                ending = stop.status
            except KeyboardInterrupt:
                ending = Status.INTERRUPTED
            try:
                best, design = self._finish(ending)
            except KeyboardInterrupt:
                if ending is Status.INTERRUPTED:
                    raise
                best, design = self._finish(Status.INTERRUPTED)
        self.checkpoint.save(design)
        may_be_unstable = best.rank[0] is Standing.FEASIBLE and not best.needs_stability
        return design, design.success or (may_be_unstable and not design.stable)

    def _finish(self, ending: Status | None) -> tuple[C, Design]:
        if ending is Status.INTERRUPTED:
            self._search_deadline = time.monotonic() + GRACE
            if not self.candidates:
                problem = self._problem()
                points = self._resumed(problem) + initial_points(problem, self.initial)[2]
                self._add(Attempt(self._record(problem, self.settings, points), ending), 0.0)
        best = self._best(ending)
        return best, self._design(best, ending)

    def _rounds(self) -> Status | None:
        """Why they ended, unless the last candidate's own search says that."""
        problem = self._problem()
        for x in initial_points(problem, self.initial)[2]:
            candidate = self._add(Attempt(self._record(problem, self.settings, [x]), Status.RUNNING), 0.0)
            candidate.is_initial = True
            self._search(candidate, QUICK)
            self._extend(candidate)
        starts: int | None = FIRST_STARTS
        multistarts, level, disagreed = 0, -math.inf, False
        for count in range(ROUNDS):
            self.progress.update(1 - 0.75**count, self.history[-1][1] if self.history else None)
            attempt = self._solve(starts) if starts else self._explore()
            if (
                attempt.record.search.rank[0] is not Standing.FEASIBLE
                and starts
                and not self._is_over(attempt)
            ):
                attempt = self._solve(starts := None)
            standing, value = attempt.record.search.rank
            if starts is None:
                multistarts, level, disagreed = multistarts + 1, value, attempt.ending is Status.EFFORT_LIMIT
            if self._is_over(attempt):
                self._add(attempt, 0.0)
                return attempt.ending
            if attempt.ending is Status.CONVERGED and disagreed:
                attempt = attempt._replace(ending=Status.EFFORT_LIMIT)
            explored = (
                attempt.ending in (Status.TARGET_REACHED, Status.BOUND_REACHED)
                or multistarts >= MULTISTARTS
                or value <= level + NEARLY * problem.objective.unit(value)
            )
            candidate = self._add(attempt, self.slack * explored)
            self._search(candidate, QUICK)
            if not (candidate.acceptable or attempt.ending is Status.TIME_LIMIT):
                return None
            # A multistart that used up its share of max_time has yet to be polished.
            final = (explored or candidate.meets_target) and attempt.ending is not Status.TIME_LIMIT
            if all(each.excess < NEARLY for each in candidate.worse()):
                self._search(candidate, WIDE)
            if final and not candidate.worse():
                self._search(candidate, THOROUGH)
                if not candidate.worse():
                    return None
            self._report()
            excess = self._extend(candidate)
            starts = None if excess < NEARLY and not explored else FAR_STARTS if excess > FAR else 1
        return Status.EFFORT_LIMIT

    def _is_over(self, attempt: Attempt) -> bool:
        late = self._deadline is not None and time.monotonic() > self._deadline
        return attempt.ending is Status.INTERRUPTED or (attempt.ending is Status.TIME_LIMIT and late)

    @abstractmethod
    def _extend(self, candidate: C) -> float:
        """Improve the plants where they misjudged it; returns by what share it was worse."""

    @abstractmethod
    def _problem(self) -> DesignProblem:
        """The request on the present plants."""

    def _explore(self) -> Attempt:
        """The full multistart, or what is as good."""
        return self._solve(None)

    def _solve(self, starts: int | None, problem: DesignProblem | None = None) -> Attempt:
        """From the present optimum and so many starts in all; for None, by the user's whole multistart."""
        problem, user, deadline = problem or self._problem(), self.settings, self._deadline
        target = user.target
        if target is not None:
            aim = problem.searched(target)
            target = problem.cost(aim - TOLERANCE * problem.objective.unit(aim))
        settings = replace(user, deadline=deadline, target=target, given=self._resumed(problem), parent=None)
        brief = replace(settings, starts=min(starts or 1, user.starts or FIRST_STARTS))
        runs = [brief]
        if starts is None or not self._present:
            given, parent, _ = initial_points(problem, self.initial)
            fresh = replace(brief, given=given, parent=parent)
            if starts is None:
                fresh = replace(
                    fresh, starts=user.starts, deadline=deadline and (deadline + time.monotonic()) / 2
                )
            # A given start would keep a free controller from passing through the lower orders.
            apart = bool(settings.given) and problem.order and problem.request.structure is None and not given
            runs = [brief, fresh] if apart else [replace(fresh, given=settings.given + given)]
        attempts = []
        for each in runs:
            record, ending = self._record(problem, each), Status.INTERRUPTED
            with suppress(KeyboardInterrupt):
                ending = record.search.run(Sharing(self._workers, problem.request))
            attempts.append(Attempt(record, ending))
            self.evaluations += record.search.evaluations
            self.failed_starts += record.search.failed_starts
            if self._is_over(attempts[-1]):
                break
        record, own = min(attempts, key=lambda attempt: attempt.record.search.rank)
        if leader := record.search.leaders and record.search.leaders[-1]:
            assert leader.best
            with suppress(ValueError):
                x = record.search.at_full_order(leader.order, leader.best.x)
                self._present = x, problem.controller(x)
        return Attempt(record, ending if ending in (*CUT_SHORT, Status.EFFORT_LIMIT) else own)

    def _resumed(self, problem: DesignProblem) -> list[Array]:
        """The present optimum as a start. New plants may have changed what its variables mean."""
        if self._present is None:
            return []
        x, controller = self._present
        if len(x) == problem.parametrization.size and np.allclose(
            problem.parametrization.gain(x), controller.as_gain(), atol=0
        ):
            return [x]
        with suppress(ValueError):
            return initial_points(problem, [controller])[0][:1]
        return []

    def _record(self, problem: DesignProblem, settings: Settings, fallbacks: Any = ()) -> Record:
        return Record(problem, settings, self.started, Progress(False, ""), None, None, list(fallbacks))

    @abstractmethod
    def _candidate(self, attempt: Attempt, slack: float) -> C:
        """The result of a search on the present plants, not yet checked."""

    def _add(self, attempt: Attempt, slack: float) -> C:
        self.candidates.append(self._candidate(attempt, slack))
        return self.candidates[-1]

    @abstractmethod
    def _search(self, candidate: C, depth: Depth) -> None:
        """Check it against the true plant."""

    @abstractmethod
    def _revisit(self, candidate: C) -> None:
        """Bring its rank up to date with what later rounds have learnt."""

    def _report(self) -> None:
        """Tell the user of the latest candidate, if it is the best."""
        candidate = self.candidates[-1]
        if not candidate.rank < self._reported:
            return
        standing, value = self._reported = candidate.rank
        problem = self.problem
        if standing is Standing.FEASIBLE:
            self.history.append((time.monotonic() - self.started, problem.shown(problem.cost(value))))
        if self.callback or self.checkpoint.path is not None:
            design = self._design(candidate, Status.RUNNING)
            self.checkpoint.save(design)
            if self.callback and asks_to_stop(self.callback, design):
                raise Stop(Status.STOPPED)

    def _best(self, ending: Status | None) -> C:
        """After a thorough search of it. Where the rounds ended by themselves, that is mostly the last."""
        last, searched = self.candidates[-1], []
        if ending is not None:
            self._search(last, QUICK)
        for candidate in self.candidates:
            if candidate.rank < last.rank:  # it has not seen the later plants
                self._revisit(candidate)
        while True:
            best = min(reversed(self.candidates), key=lambda candidate: candidate.rank)
            if ending is None and not best.beats(last):
                best = last
            if best in searched:
                return best
            searched.append(best)
            if best is not last or ending is not None:
                self._search(best, QUICK)  # first, since the time may run out
                self._search(best, THOROUGH)

    def _design(self, candidate: C, ending: Status | None) -> Design:
        design = candidate.design(ending, is_last=candidate is self.candidates[-1])
        if ending is Status.EFFORT_LIMIT:
            design = replace(design, message=f"{_UNSETTLED} {design.message}")
        elapsed, worse = time.monotonic() - self.started, min if self.problem.reciprocal else max
        history = [(seconds, worse(value, design.value)) for seconds, value in self.history]
        design = replace(
            design,
            history=(*history, (elapsed, design.value)) * (candidate.rank[0] is Standing.FEASIBLE),
            evaluations=self.evaluations,
            elapsed=elapsed,
            failed_starts=self.failed_starts,
        )
        if ending is None and self.callback and candidate.rank < self._reported:
            asks_to_stop(self.callback, replace(design, status=Status.RUNNING))
        return design
