"""The search at one order: waves of starts are raced until they agree or the effort is spent."""

import math
import time
from collections.abc import Iterator
from typing import TYPE_CHECKING

from hifoopy._result.design import Status
from hifoopy._search.budget import Budget
from hifoopy._search.problem import Problem
from hifoopy._search.runs import POLISHING, RACING, Run, Slice, Standing, is_feasible
from hifoopy._search.starts import Starts, padded
from hifoopy._system import System

if TYPE_CHECKING:
    from hifoopy._search.search import Search

# Values this close count as the same optimum; a distinct one this close shows that the landscape is rugged.
SAME_OPTIMUM, RIVAL_OPTIMUM = 1e-3, 0.15
AGREEING_STARTS = 3
# Without agreement, the search goes on for this many more waves that find nothing better.
PATIENCE = 3
# Starts, and evaluations for each, when a named method replaces the race.
TEXTBOOK_STARTS, TEXTBOOK_EVALUATIONS = 4, 20_000
# Of later starts, the shares that hop from this order's best, and that build on a lower order.
HOPPING, LIFTING = 0.35, 0.65
ELITE = 4
# With max_time, the share of an order's time in which new starts are made; the rest is for polishing.
EXPLORING_TIME = 0.85
# With max_time, a feasible search may take this many times its usual effort.
EXTENSION = 8.0

# The evaluations that some runs, by their numbers, get next.
Round = dict[int, int]


class Race:
    def __init__(self, search: "Search", problem: Problem, parents: list[System]) -> None:
        self.search, self.problem, self.parents, self.settings = search, problem, parents, search.settings
        self.final = problem is search.problem
        self.starts, self.budget = Starts(problem, self.settings.rng), Budget(problem, self.final)
        self.given = self.settings.given if self.final else []
        self.runs: list[Run] = []
        self.began, self._polished = time.monotonic(), 0
        self._inherited = self._value_of(parents[0]) if parents else math.inf

    def run(self) -> Status:
        settings = self.settings
        if settings.method != "auto":
            self._drain(self._wave(settings.starts or TEXTBOOK_STARTS, TEXTBOOK_EVALUATIONS, rounds=1))
            return (
                Status.CONVERGED if self._best().evaluations < TEXTBOOK_EVALUATIONS else Status.EFFORT_LIMIT
            )
        status = Status.CONVERGED
        if settings.starts is not None or not self.problem.parametrization.size:
            count = settings.starts or 1
            self._drain(self._wave(count, self.budget.brief, rounds=max(3, count.bit_length() - 1)))
        else:
            status = self._waves()
        if (self.final or self.search.at_the_bound()) and not self._polish():
            status = Status.EFFORT_LIMIT
        if self.search.at_the_bound():
            return Status.BOUND_REACHED
        return Status.GAIN_LIMIT if self._best().runaway else status

    def dash(self) -> None:
        """One start, taken a fair way without a race: often enough for a target."""
        self._drain(self._wave(1, self.budget.brief * (1 + 4 * self.final), rounds=1))

    def elite(self) -> list[System]:
        """The best few distinct controllers, best first."""
        return [self.problem.controller(run.best.x) for run in self._distinct(self.runs)[:ELITE] if run.best]

    def _waves(self) -> Status:
        # Two starts go ahead alone: an easy problem, or an easy target, needs no more.
        self._drain(self._wave(max(2, len(self.given)), self.budget.brief), limited=True)
        waves: list[Iterator[Round]] = []
        leader, fruitless, count = self._best(), 0, self.budget.first_wave
        while not self.search.at_the_bound():
            if self._done() >= 1:
                return Status.EFFORT_LIMIT
            # In a long search the waves overlap, with polishing beside them, to keep many workers busy.
            overlapping = self.search.record.evaluations > self.budget.overlap
            if overlapping or not waves:
                waves.append(self._wave(count, self.budget.brief))
                count = self.budget.wave
            rounds = [next(wave, None) for wave in waves]
            # A run that two waves claim gets the older one's longer slice. Long slices go first.
            budgets = {i: budget for claims in reversed(rounds) for i, budget in (claims or {}).items()}
            self._round(
                dict(sorted(budgets.items(), key=lambda item: -item[1])), polish=overlapping and self.final
            )
            if rounds[0] is None:
                del waves[0]
                fruitless = fruitless + 1 if self._gap(leader, self._best()) <= SAME_OPTIMUM else 0
                leader = self._best()
                if status := self._verdict(fruitless):
                    return status
        return Status.CONVERGED

    def _verdict(self, fruitless: int) -> Status | None:
        """Why to stop, if at all, after this many waves in a row that found nothing better."""
        best = self._best()
        if best.rank[0] is not Standing.FEASIBLE:
            return None
        agreeing = sum(self._gap(run, best) <= SAME_OPTIMUM for run in self.runs if run.independent)
        settled = [run for run in self.runs if run.settled <= RACING]
        others = self._distinct([best, *settled])[1:]
        optima = self._distinct([best, *(run for run in settled if not run.gave_up)])[1:]
        # The more optima there are, the likelier it is that the best has yet to be seen.
        rivals = sum(self._gap(run, best) <= RIVAL_OPTIMUM for run in optima)
        ruggedness = 3 if self.problem.landscape.blurs else 1  # an abscissa has many more than a norm
        doubt = ruggedness * (2 * bool(others) + rivals) + 2 * self._is_inherited(best)
        if agreeing >= AGREEING_STARTS and fruitless >= doubt:
            return Status.CONVERGED
        if fruitless >= doubt + PATIENCE:
            return Status.EFFORT_LIMIT
        return None

    def _wave(self, count: int, budget: int, rounds: int = 3) -> Iterator[Round]:
        """Successive halving: new starts run briefly, and the better half of them for twice as long."""
        earlier, deadline = range(len(self.runs)), self.settings.deadline or math.inf
        for _ in range(count):
            self.runs.append(self._start())
            if time.monotonic() > deadline:
                break
        racing = list(range(len(earlier), len(self.runs)))
        for round_ in range(rounds):
            yield dict.fromkeys(racing, budget << round_)
            # In the last round, runs of earlier waves that are still moving compete for the places.
            field = [*racing, *earlier] if round_ == rounds - 2 else racing
            count = max(2, math.ceil(count / 2))
            moving = (i for i in field if self.runs[i].settled > RACING)
            racing = sorted(moving, key=lambda i: self.runs[i].promise)[:count]

    def _drain(self, wave: Iterator[Round], limited: bool = False) -> None:
        for budgets in wave:
            self._round(budgets)
            if self.search.at_the_bound() or (limited and self._done() >= 1):
                return

    def _polish(self) -> bool:
        """Run the best to the finest tolerance. False if the effort allowed left it far from that."""
        allowed = max(self.budget.polish * self._extension() - self._polished, 1) + self._spent()
        while self._best().settled > POLISHING:
            before = self._spent()
            if before >= allowed:
                return self._best().settled <= RACING
            self._round({}, polish=True)
            if self._spent() == before:  # stopped at its target
                break
        return True

    def _round(self, budgets: Round, polish: bool = False) -> None:
        leader = min(range(len(self.runs)), key=lambda i: self.runs[i].rank)
        best = self.runs[leader]
        known = (
            best.rank[1] if best.rank[0] is Standing.FEASIBLE and not self._is_inherited(best) else math.inf
        )
        slices = {leader: Slice(best, 4 * self.budget.brief, POLISHING)} if polish else {}
        for i, budget in budgets.items():
            slices.setdefault(i, Slice(self.runs[i], budget, RACING, known=known))
        going = {i: task for i, task in slices.items() if task.run.settled > task.tolerance}
        for i, run in zip(going, self.search.advance(list(going.values()), self._done()), strict=True):
            self.runs[i] = run
        if polish:
            self._polished += self.runs[leader].evaluations - best.evaluations

    def _start(self) -> Run:
        rng, number = self.settings.rng, len(self.runs)
        # A given start of lower order is stationary in its new states, so a lifted one goes before it.
        place = number - (self.settings.parent is not None)
        if 0 <= place < len(self.given):
            return self.starts.given(self.given[place])
        first = number < len(self.given) + 2
        if number >= 8 and self.settings.starts is None:
            elite = [run for run in self._distinct(self.runs)[:ELITE] if run.best]
            if elite and rng.random() < HOPPING:
                return self.starts.hopped(elite)
        lifting = (number == 0 or self._inherited < math.inf) if first else rng.random() < LIFTING
        if self.parents and lifting:
            return self.starts.lifted(
                self.parents[0 if first else min(rng.geometric(0.6), len(self.parents)) - 1]
            )
        return self.starts.fresh()

    def _value_of(self, parent: System) -> float:
        try:
            pieces = self.problem.landscape.evaluate(
                self.problem.parametrization.match(padded(self.problem, parent))
            )
        except ValueError:
            return math.inf
        return pieces.value if pieces and is_feasible(pieces) else math.inf

    def _is_inherited(self, run: Run) -> bool:
        """Whether it is no better than the lower order, where runs linger until new states take hold."""
        value = run.rank[1]
        return value > self._inherited - SAME_OPTIMUM * self.problem.landscape.unit(value)

    def _best(self) -> Run:
        return min(self.runs, key=lambda run: run.rank)

    def _distinct(self, runs: list[Run]) -> list[Run]:
        """One run for each optimum of the best standing, best first."""
        chosen: list[Run] = []
        for run in sorted(runs, key=lambda run: run.rank):
            if not chosen or SAME_OPTIMUM < self._gap(run, chosen[-1]) < math.inf:
                chosen.append(run)
        return chosen

    def _gap(self, run: Run, better: Run) -> float:
        """How far `run` is behind, relatively; inf if its standing is worse."""
        (standing, measure), (best_standing, best) = run.rank, better.rank
        unit = abs(best) + 1e-300 if standing else self.problem.landscape.unit(best)
        return (measure - best) / unit if standing == best_standing else math.inf

    def _spent(self) -> int:
        return sum(run.evaluations for run in self.runs)

    def _extension(self) -> float:
        timed = self.settings.deadline is not None and self._best().rank[0] is Standing.FEASIBLE
        return EXTENSION if timed else 1.0

    def _done(self) -> float:
        """The share of this order's effort, or of its time, that is spent."""
        counted = self._spent() / self.budget.total / self._extension()
        if self.search.deadline is None:
            return counted
        seconds = EXPLORING_TIME * (self.search.deadline - self.began)
        return max(counted, (time.monotonic() - self.began) / max(seconds, 1e-9))
