"""A new start descends on the rational fits of measured plants first, for as long as the data agree."""

from dataclasses import replace

from hifoopy._plants.kind import Accuracy
from hifoopy._search.descent import advance as descend
from hifoopy._search.problem import Request
from hifoopy._search.runs import Descent, Point, Run, Slice, Standing
from hifoopy._typing import Array

# The data are asked after each of these numbers of evaluations on the fits, until they object twice in a row.
STRETCHES, OBJECTIONS = (10, 10, 20, 20, 40, 40, 80, 80, 160, 160), 2


def advance(request: Request, task: Slice, deadline: float | None) -> Run:
    if not task.run.evaluations and request.fitted:
        if (run := _FittedDescent(request, task, deadline).finish()).interrupted:
            return run
        task = task._replace(run=run)
    return descend(request, task, deadline)


class _FittedDescent(Descent):
    """It moves the run's start, and nothing else. Evaluations on the fits are too cheap to count."""

    def descend(self) -> None:
        run, fitted, objections = self.run, self.problem.request.fitted, 0
        assert fitted is not None
        best, ahead = self._rank(run.x), replace(run, evaluations=0)
        for budget in STRETCHES:
            self.watch_clock()
            before = ahead.best
            ahead = descend(fitted, Slice(ahead, budget, self.tuning.rough_tolerance), self.deadline)
            if ahead.interrupted:
                raise KeyboardInterrupt
            if ahead.best and ahead.best is not before:
                if (rank := self._rank(ahead.best.x)) < best:
                    best, objections, run.x = rank, 0, ahead.best.x
                    if rank[0] < Standing.UNSTABLE:
                        run.first_rate = ahead.relaxation.rate
                elif ahead.best.standing < Standing.UNSTABLE:
                    objections += 1
            is_enough = best <= (Standing.FEASIBLE, self.task.target)
            if is_enough or objections == OBJECTIONS or ahead.settled <= self.tuning.rough_tolerance:
                return

    def _rank(self, x: Array) -> tuple[Standing, float]:
        for stabilising, objective in ((False, self.problem.objective), (True, self.problem.stabilising)):
            self.run.evaluations += 1
            if pieces := objective.evaluate(x, None, Accuracy.EXACT):
                return Point.of(x, pieces, stabilising).rank
        return Standing.UNKNOWN, 0.0
