"""The default descent: stabilise, then BFGS on pieces, with followed peaks confirmed now and then."""

import math

import numpy as np

from hifoopy._plants.kind import Accuracy
from hifoopy._search.problem import Request
from hifoopy._search.relaxation import Relaxation
from hifoopy._search.runs import Descent, Point, Run, Slice, Standing, is_feasible
from hifoopy._typing import Array
from hifoopy.solvers._minimax import Minimax
from hifoopy.solvers._minimax_step import Pieces

# The winner takes any step that promises this much: the error of the gain is the root of that of the value.
LAST_DIGITS = 1e-15
# Beyond this multiple of the gain's scale, rounding in the closed loop spoils the sixth digit of the value.
MAX_GAIN = 1e7


def advance(request: Request, task: Slice, deadline: float | None) -> Run:
    return _PiecewiseDescent(request, task, deadline).finish()


class _PiecewiseDescent(Descent):
    @property
    def solver(self) -> Minimax:
        assert self.run.solver is not None
        return self.run.solver

    def descend(self) -> None:
        run, task = self.run, self.task
        self.watch_clock()
        limit = run.evaluations + task.budget
        if run.solver is None and not self._begin(run.x):
            run.stabilising = True
            if not (self.problem.needs_stability and self._begin(run.x)):
                run.settled = 0.0
                return
        if run.stabilising:
            self._minimise(limit, -math.inf if run.thorough else self.comfortable())
            if not self._leave_stabilising():
                return
            limit = max(limit, run.evaluations + task.budget // 2)
        self._minimise(limit, task.target)
        self._restore_feasibility()

    def _begin(self, x: Array) -> bool:
        run, objective, tuning = self.run, self.objective, self.tuning
        pieces = self.evaluate(x, None, self._following())
        if pieces is None:
            return False
        if not objective.follows_peaks:
            run.offer(Point.of(x, pieces, run.stabilising))
        steps = objective.steps(x, pieces, run.scale)
        run.solver = Minimax(x, pieces, steps, penalty=objective.unit(pieces.value))
        run.confirmed = not objective.follows_peaks
        # Stabilisation is usually quick without smoothing, and turns to it only when it stalls.
        run.tried_smoothing = objective.smoothable and (run.thorough or not run.stabilising)
        unit = objective.unit(
            abs(pieces.value) + tuning.smoothing_speed * self.problem.request.plants[0].speed
        )
        run.relaxation = Relaxation(tuning)
        self._relax(Relaxation(tuning, min(tuning.first_rate, run.first_rate), unit, run.tried_smoothing))
        self._unsettle()
        return True

    def _leave_stabilising(self) -> bool:
        run = self.run
        assert run.best is not None
        if run.best.measure >= 0:
            return False
        run.stabilising = False
        if not self._begin(run.best.x):  # stable, but by less than rounding
            run.stabilising, run.settled = True, 0.0
        return not run.stabilising

    def _minimise(self, limit: int, target: float) -> None:
        """Bursts of iterations, each confirmed by the exact test or else undone."""
        run = self.run
        goal = (Standing.UNSTABLE if run.stabilising else Standing.FEASIBLE, target)

        def done() -> bool:
            return run.rank <= goal or run.evaluations >= limit or run.settled <= self.task.tolerance

        while not (done() and run.confirmed):
            before = run.copy()
            burst = (
                self.tuning.confirm_smoothed
                if run.relaxation.smoothed or not run.confirm_every
                else run.confirm_every
            )
            try:
                for _ in range(burst):
                    plain = self.solver.pieces.plain
                    if done() or (plain.value <= target and is_feasible(plain) and not run.confirmed):
                        break
                    self._iterate()
            finally:
                self._confirm(before)

    def _iterate(self) -> None:
        run, solver, objective = self.run, self.solver, self.objective
        tolerance, unit, penalty = self.task.tolerance, objective.unit(solver.pieces.value), solver.penalty
        # A stable loop is all that Stabilize() asks for, and a longer step would only add gain.
        enough = self.comfortable() if self.problem.request.only_stabilise else -math.inf
        precision = unit * (
            self.tuning.step_precision * tolerance if tolerance > self.tuning.final_tolerance else LAST_DIGITS
        )
        moved = solver.step(self._follow, precision, objective.path, enough)
        if solver.penalty > penalty:
            self._unsettle()
        if moved and (objective.follows_peaks or run.relaxation.smoothed):
            run.confirmed = False
        elif moved:
            run.offer(Point.of(solver.x, solver.pieces.plain, run.stabilising))
        self._review(moved, unit)

    def _review(self, moved: bool, unit: float) -> None:
        """What follows from the latest step for the relaxation and for stopping."""
        run, solver, relaxation = self.run, self.solver, self.run.relaxation
        tolerance, plain, tuning = self.task.tolerance, solver.pieces.plain, self.tuning
        window = min(tuning.window[0] + len(solver.x), tuning.window[1])
        run.trail = (*run.trail[-window:], solver.merit)

        def stalled(steps: int, progress: float) -> bool:
            return not moved or (len(run.trail) > steps and run.trail[-1 - steps] - solver.merit <= progress)

        penalised = plain is not solver.pieces
        gain = self._gain() if penalised else 0.0
        comparable = not (run.stabilising or relaxation.smoothed or plain.violation)
        behind = plain.value - self.task.known if comparable else -math.inf
        near, far = tuning.arrived * unit, tuning.hopeless_gap * penalised * relaxation.penalty
        arrived = 0 < behind < near and run.rank[1] != self.task.known and stalled(2, near)
        hopeless = behind > far and moved and stalled(window, tuning.hopeless * behind)
        if gain > MAX_GAIN:
            run.runaway, run.settled = True, 0.0
        elif arrived or hopeless:
            run.settled, run.gave_up = tolerance, hopeless
        elif unit > tuning.outgrown * relaxation.unit:
            self._relax(relaxation._replace(unit=unit))
        elif relaxation.can_fade(penalised, unit):
            if stalled(window // 2, tuning.fade_stall * relaxation.penalty):
                if not run.stabilising:
                    run.waypoints += ((plain.merit(solver.penalty), solver.x),)
                self._relax(relaxation.faded(unit, gain))
        elif (
            penalised
            and tolerance <= tuning.final_tolerance
            and not (relaxation.waived or relaxation.holds_back(gain))
        ):
            self._relax(relaxation._replace(waived=tuning.gain_allowance * gain))
        elif stalled(window, tolerance * unit):
            self._retry_or_settle(tolerance * unit)

    def _retry_or_settle(self, progress: float) -> None:
        """A stall can be the fault of a kink or of the metric. Believe it once a fresh try does no better."""
        run, solver, parametrization = self.run, self.solver, self.problem.effective
        if self.objective.smoothable and not run.tried_smoothing:
            run.tried_smoothing = True
            self._relax(Relaxation(self.tuning, self.tuning.first_rate, run.relaxation.unit, smoothed=True))
        elif run.restarted_at - solver.merit > self.tuning.restart_progress * progress:
            run.restarted_at, run.trail = solver.merit, ()
        else:
            self._unsettle()
            run.settled, run.runaway = self.task.tolerance, run.relaxation.holds_back(self._gain())
            run.gain_settled = self._gain() < self.tuning.gain_allowance * run.relaxation.faded_at < math.inf
            return
        scale = abs(parametrization.gain(solver.x)) + self.tuning.restart_scale * run.scale
        solver.restart(self.objective.steps(solver.x, solver.pieces, scale))

    def _confirm(self, before: Run) -> None:
        """Offer the present point at its true value, or go back to `before` if a missed peak spoilt it."""
        run, solver = self.run, self.solver
        assert before.solver is not None
        if run.confirmed:
            return
        run.confirmed, followed = True, solver.pieces.plain
        exact = self.evaluate(solver.x, followed, Accuracy.EXACT)
        if exact is not None:
            run.offer(Point.of(solver.x, exact, run.stabilising))
        if not self.objective.follows_peaks:
            return
        if exact is not None and run.relaxation.smoothed:
            exact = self.evaluate(solver.x, exact, self._following(), run.relaxation.smoothing)

        merit = math.inf if exact is None else exact.merit(solver.penalty)
        missed = merit - followed.merit(solver.penalty)
        progress = before.solver.pieces.plain.merit(solver.penalty) - followed.merit(solver.penalty)
        if missed <= self.tuning.missed_peak * self.objective.unit(followed.value):
            run.confirm_every = min(
                run.confirm_every + self.tuning.confirm_recovery, self.tuning.confirm_every
            )
        else:
            run.missed_peak = self.tuning.surroundings
            if missed > self.tuning.taken_back * progress and run.confirm_every:
                self._unsettle()
                run.confirm_every //= 2 if missed < progress else 4
            if missed >= progress and before.confirmed and (exact is None or before.confirm_every):
                run.solver, run.relaxation = before.solver, before.relaxation
                return
        if exact is None:
            run.settled = 0.0
        else:
            solver.pieces = self._penalised(solver.x, exact)

    def _restore_feasibility(self) -> None:
        """Iterates approach a curved constraint from outside. Offer a feasible neighbour of the last one."""
        pieces = self.solver.pieces.plain
        if not is_feasible(pieces) and (Standing.FEASIBLE, pieces.value) < self.run.rank:
            found = self.solver.restored(self._follow)
            if found and (exact := self.evaluate(*found, Accuracy.EXACT)):
                self.run.offer(Point.of(found[0], exact, False))

    def _following(self) -> Accuracy:
        if not self.run.confirm_every:
            return Accuracy.EXACT
        return Accuracy.SURROUNDINGS if self.run.missed_peak else Accuracy.FOLLOW

    def _follow(self, x: Array, near: Pieces) -> Pieces | None:
        self.watch_clock()
        pieces = self.evaluate(x, near.plain, self._following(), self.run.relaxation.smoothing)
        return pieces and self._penalised(x, pieces)

    def _penalised(self, x: Array, pieces: Pieces) -> Pieces:
        penalty = self.run.relaxation.penalty_at(self.problem.effective, x, self.run.scale)
        return pieces.plus(*penalty) if penalty else pieces

    def _relax(self, relaxation: Relaxation) -> None:
        run, solver = self.run, self.solver
        pieces = solver.pieces.plain
        if relaxation.smoothing != run.relaxation.smoothing:
            pieces = self.evaluate(solver.x, pieces, self._following(), relaxation.smoothing) or pieces
        run.relaxation, run.trail = relaxation, ()
        solver.pieces = self._penalised(solver.x, pieces)

    def _unsettle(self) -> None:
        run = self.run
        run.trail, run.restarted_at, run.settled, run.runaway = (), math.inf, math.inf, False

    def _gain(self) -> float:
        return float(np.linalg.norm(self.problem.effective.gain(self.solver.x) / self.run.scale))
