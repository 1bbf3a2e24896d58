"""The default descent: stabilise, then BFGS on pieces, with followed peaks confirmed now and then."""

import math

import numpy as np

from hifoopy._goals.terms import Effort
from hifoopy._search.problem import Request
from hifoopy._search.relaxation import FIRST_RATE, MAX_GAIN, TAX_FREE, Relaxation
from hifoopy._search.runs import CONFIRM_EVERY, POLISHING, Descent, Point, Run, Slice, Standing, is_feasible
from hifoopy._typing import Array
from hifoopy.solvers._minimax import Minimax
from hifoopy.solvers._minimax_step import Pieces

# Iterations between two looks at the true value: when blurred, and when every evaluation is exact.
SHORT_BURST = 6
# A missed peak matters if it is higher by this much, and takes back a good part of a burst's progress.
MISSED_PEAK, TAKEN_BACK = 1e-6, 0.3
# The relaxation fades when half a window of iterations gains less than this share of the tax.
FADE_STALL = 0.05
# A run that slows down this close to the best known value has found the same optimum.
ARRIVED = 5e-4
# One that closes less than this share of its gap to that value in a window of iterations gives up.
HOPELESS = 0.02
# Polishing takes any step that promises this much: the error of the gain is the root of that of the value.
LAST_DIGITS = 1e-15
# An abscissa that starts near zero is blurred relative to this share of the plant's typical speed.
BLUR_SPEED = 0.1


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
        run, landscape = self.run, self.landscape
        pieces = self.evaluate(x, None, self._following())
        if pieces is None:
            return False
        if not landscape.follows_peaks:
            run.offer(Point.of(x, pieces, run.stabilising))
        steps = landscape.steps(x, pieces, run.scale)
        run.solver = Minimax(x, pieces, steps, penalty=landscape.unit(pieces.value))
        run.confirmed = not landscape.follows_peaks
        # Stabilisation is usually quick without blur, and turns to it only when it stalls.
        run.tried_blur = landscape.blurs and (run.thorough or not run.stabilising)
        unit = landscape.unit(abs(pieces.value) + BLUR_SPEED * self.problem.request.models[0].speed)
        run.relaxation = Relaxation()
        self._relax(Relaxation(min(FIRST_RATE, run.first_rate), unit, run.tried_blur))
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
            burst = SHORT_BURST if run.relaxation.blurred or not run.confirm_every else run.confirm_every
            try:
                for _ in range(burst):
                    plain = self.solver.pieces.plain
                    if done() or (plain.value <= target and is_feasible(plain) and not run.confirmed):
                        break
                    self._iterate()
            finally:
                self._confirm(before)

    def _iterate(self) -> None:
        run, solver, landscape = self.run, self.solver, self.landscape
        tolerance, unit, penalty = self.task.tolerance, landscape.unit(solver.pieces.value), solver.penalty
        # A stable loop is all that Stabilize() asks for, and a longer step would only add gain.
        enough = self.comfortable() if self.problem.request.only_stabilise else -math.inf
        precision = unit * (1e-3 * tolerance if tolerance > POLISHING else LAST_DIGITS)
        moved = solver.step(self._follow, precision, landscape.bend, enough)
        if solver.penalty > penalty:
            self._unsettle()
        if moved and (landscape.follows_peaks or run.relaxation.blurred):
            run.confirmed = False
        elif moved:
            run.offer(Point.of(solver.x, solver.pieces.plain, run.stabilising))
        self._review(moved, unit)

    def _review(self, moved: bool, unit: float) -> None:
        """What follows from the latest step for the relaxation and for stopping."""
        run, solver, relaxation = self.run, self.solver, self.run.relaxation
        tolerance, plain = self.task.tolerance, solver.pieces.plain
        window = min(6 + len(solver.x), 40)
        run.trail = (*run.trail[-window:], solver.merit)

        def stalled(steps: int, progress: float) -> bool:
            return not moved or (len(run.trail) > steps and run.trail[-1 - steps] - solver.merit <= progress)

        paying = plain is not solver.pieces
        gain = self._gain() if paying else 0.0
        comparable = not (run.stabilising or relaxation.blurred or plain.violation)
        behind = plain.value - self.task.known if comparable else -math.inf
        arrived = (
            0 < behind < ARRIVED * unit and run.rank[1] != self.task.known and stalled(2, ARRIVED * unit)
        )
        hopeless = behind > 3 * paying * relaxation.tax and moved and stalled(window, HOPELESS * behind)
        if gain > MAX_GAIN:
            run.runaway, run.settled = True, 0.0
        elif arrived or hopeless:
            run.settled, run.gave_up = tolerance, hopeless
        elif unit > 3 * relaxation.unit:  # an abscissa has outgrown the unit
            self._relax(relaxation._replace(unit=unit))
        elif relaxation.can_fade(paying, unit):
            if stalled(window // 2, FADE_STALL * relaxation.tax):
                self._relax(relaxation.faded(unit, gain))
        elif (
            paying
            and tolerance <= POLISHING
            and relaxation.free == TAX_FREE
            and not relaxation.holds_back(gain)
        ):
            self._relax(relaxation.waived(gain))
        elif stalled(window, tolerance * unit):
            self._retry_or_settle(tolerance * unit)

    def _retry_or_settle(self, progress: float) -> None:
        """A stall can be the fault of a kink or of the metric. Believe it once a fresh try does no better."""
        run, solver, parametrization = self.run, self.solver, self.problem.effective
        if self.landscape.blurs and not run.tried_blur:
            run.tried_blur = True
            self._relax(Relaxation(FIRST_RATE, run.relaxation.unit, blurred=True))
        elif run.restarted_at - solver.merit > 10 * progress:
            run.restarted_at, run.trail = solver.merit, ()
        else:
            self._unsettle()
            run.settled, run.runaway = self.task.tolerance, run.relaxation.holds_back(self._gain())
            return
        scale = abs(parametrization.gain(solver.x)) + 0.3 * run.scale
        solver.restart(self.landscape.steps(solver.x, solver.pieces, scale))

    def _confirm(self, before: Run) -> None:
        """Offer the present point at its true value, or go back to `before` if a missed peak spoilt it."""
        run, solver = self.run, self.solver
        assert before.solver is not None
        if run.confirmed:
            return
        run.confirmed, followed = True, solver.pieces.plain
        exact = self.evaluate(solver.x, followed, Effort.EXACT)
        if exact is not None:
            run.offer(Point.of(solver.x, exact, run.stabilising))
        if not self.landscape.follows_peaks:
            return
        if exact is not None and run.relaxation.blurred:
            exact = self.evaluate(solver.x, exact, self._following(), run.relaxation.blur)

        merit = math.inf if exact is None else exact.merit(solver.penalty)
        missed = merit - followed.merit(solver.penalty)
        progress = before.solver.pieces.plain.merit(solver.penalty) - followed.merit(solver.penalty)
        if missed <= MISSED_PEAK * self.landscape.unit(followed.value):
            run.confirm_every = min(run.confirm_every + 4, CONFIRM_EVERY)
        else:
            run.wary = True
            if missed > TAKEN_BACK * progress and run.confirm_every:
                self._unsettle()
                run.confirm_every //= 2 if missed < progress else 4
            if missed >= progress and before.confirmed and (exact is None or before.confirm_every):
                run.solver, run.relaxation = before.solver, before.relaxation
                return
        if exact is None:
            run.settled = 0.0
        else:
            solver.pieces = self._levy(solver.x, exact)

    def _restore_feasibility(self) -> None:
        """Iterates approach a curved constraint from outside. Offer a feasible neighbour of the last one."""
        pieces = self.solver.pieces.plain
        if not is_feasible(pieces) and (Standing.FEASIBLE, pieces.value) < self.run.rank:
            found = self.solver.restored(self._follow)
            if found and (exact := self.evaluate(*found, Effort.EXACT)):
                self.run.offer(Point.of(found[0], exact, False))

    def _following(self) -> Effort:
        if not self.run.confirm_every:
            return Effort.EXACT
        return Effort.WARY if self.run.wary else Effort.FOLLOW

    def _follow(self, x: Array, near: Pieces) -> Pieces | None:
        self.watch_clock()
        pieces = self.evaluate(x, near.plain, self._following(), self.run.relaxation.blur)
        return pieces and self._levy(x, pieces)

    def _levy(self, x: Array, pieces: Pieces) -> Pieces:
        return self.run.relaxation.levy(pieces, self.problem.effective, x, self.run.scale)

    def _relax(self, relaxation: Relaxation) -> None:
        run, solver = self.run, self.solver
        pieces = solver.pieces.plain
        if relaxation.blur != run.relaxation.blur:
            pieces = self.evaluate(solver.x, pieces, self._following(), relaxation.blur) or pieces
        run.relaxation, run.trail = relaxation, ()
        solver.pieces = self._levy(solver.x, pieces)

    def _unsettle(self) -> None:
        run = self.run
        run.trail, run.restarted_at, run.settled, run.runaway = (), math.inf, math.inf, False

    def _gain(self) -> float:
        return float(np.linalg.norm(self.problem.effective.gain(self.solver.x) / self.run.scale))
