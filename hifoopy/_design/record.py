"""The best controller so far, and everyone who is told of it: history, progress bar, callback, checkpoint."""

import math
import os
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np

from hifoopy._design.checkpoint import Checkpoint, asks_to_stop
from hifoopy._design.progress import Progress
from hifoopy._design.slack import gains_no_more, tamest
from hifoopy._result.design import Design
from hifoopy._search.multistart import Settings
from hifoopy._search.named_methods import pointwise_certificate
from hifoopy._search.problem import DesignProblem
from hifoopy._search.runs import Point, Run, Standing
from hifoopy._search.search import Search
from hifoopy._search.status import Status, Stop
from hifoopy._typing import Array
from hifoopy._verify.diagnosis import CUT_SHORT, diagnose, impossible
from hifoopy._verify.verification import Verified, retreat, verify
from hifoopy.solvers import Certificate

# Verification may differ from the search by this much before earlier leaders get a second look.
DISCREPANCY = 1e-4
# Writing checkpoints takes at most this share of the time.
CHECKPOINT_SHARE = 0.05
# After this many evaluations without a feasible point, the lower bounds are asked whether there is one.
DOUBT_AFTER = 1000
# Seconds that a search cut short by the user may spend on finding a well-conditioned controller.
HURRIED_RETREAT = 0.2


def _rank(point: Verified) -> tuple[Standing, float]:
    return point.rank


class Record:
    def __init__(
        self,
        problem: DesignProblem,
        settings: Settings,
        started: float,
        progress: Progress,
        callback: Callable[[Design], Any] | None,
        checkpoint: str | os.PathLike[str] | None,
        fallbacks: list[Array],
    ) -> None:
        """The result is never worse than any of the points `fallbacks`."""
        self.problem, self.started = problem, started
        self.progress, self.callback, self.checkpoint = progress, callback, checkpoint
        self.history: list[tuple[float, float]] = []
        self.search = Search(
            problem, settings, self.report, lambda: self._verified().rank[0] is Standing.FEASIBLE
        )
        self._leaders = self.search.leaders
        self._fallbacks = fallbacks
        self._checkpoint = Checkpoint(checkpoint)
        self._latest: tuple[Point | None, Verified] | None = None  # a leader's point, and its verification
        self._unsaved, self._next_checkpoint, self._doubted = False, 0.0, False

    def report(self, improved: bool, fraction: float) -> None:
        search = self.search
        if improved:
            self._unsaved = True
            if search.rank[0] is Standing.FEASIBLE:
                self.history.append((self._elapsed(), self.problem.shown(self.problem.cost(search.rank[1]))))
        self.progress.update(fraction, self.history[-1][1] if self.history else None)
        if self._unsaved and self.checkpoint is not None and time.monotonic() >= self._next_checkpoint:
            began = time.monotonic()
            self._save(self._design(self._verified(), Status.RUNNING))
            self._next_checkpoint = began + (time.monotonic() - began) / CHECKPOINT_SHARE
        if improved and self.callback is not None:
            design = self._design(self._verified(), Status.RUNNING)
            if asks_to_stop(self.callback, design):
                raise Stop(Status.STOPPED)
        if search.rank[0] is Standing.INFEASIBLE and search.evaluations >= DOUBT_AFTER and not self._doubted:
            self._doubted = True
            if impossible(self._verified()):
                raise Stop(Status.INFEASIBLE)

    def finish(self, ending: Status, slack: float) -> tuple[Design, bool]:
        """The result, saved if there is a checkpoint, and whether it is stable and feasible as required."""
        verified = best = self._verified()
        acceptable = best.rank[0] is Standing.FEASIBLE
        on_target = ending is Status.TARGET_REACHED and not self.problem.request.only_stabilise
        if (
            acceptable
            and self._leaders
            and not (on_target or best in self._verified_fallbacks or best.is_sound)
        ):
            deadline = time.monotonic() + (HURRIED_RETREAT if ending in CUT_SHORT else math.inf)
            if sound := retreat(best, self._earlier_points(), deadline):
                verified = min(sound + self._to_beat(min(map(_rank, sound))), key=_rank)
        passed_over = best if verified is not best and self._worse(verified, best.rank[1]) else None
        optimum = verified
        if slack and acceptable and self._leaders and ending not in (*CUT_SHORT, Status.TARGET_REACHED):
            value = optimum.rank[1]
            rivals = self._to_beat((Standing.FEASIBLE, value + slack * self.problem.objective.unit(value)))
            kept = [point.rank[1] for point in rivals if point.rank[0] is Standing.FEASIBLE]
            with suppress(KeyboardInterrupt):
                tamer = tamest(self.search, optimum, slack, min(kept, default=math.inf))
                verified = tamer or optimum
                if not tamer and ending is Status.GAIN_LIMIT and gains_no_more(self.search, optimum):
                    ending = Status.CONVERGED  # neither more nor less gain is to be had
        if acceptable and self.search.rank[0] is not Standing.FEASIBLE and ending not in CUT_SHORT:
            ending = Status.NOT_STABILIZED  # the search itself found nothing
        design = self._design(verified, ending, passed_over, optimum)
        self._save(design)
        return design, acceptable

    def _certificate(self, x: Array) -> Certificate:
        """The leader's, with its radius widened to hold about x."""
        leader, problem = self._leaders[-1] if self._leaders else None, self.problem
        if leader is None or leader.best is None:
            return Certificate(math.inf, 0.0)
        norm, radius = self.search.certificate or pointwise_certificate(problem.request, leader)
        if leader.order == problem.order and x is not leader.best.x:
            steps = problem.parametrization.steps(leader.best.x, leader.scale)
            radius += float(np.linalg.norm((x - leader.best.x) / steps))
        return Certificate(norm, radius)

    def _design(
        self,
        verified: Verified,
        ending: Status,
        passed_over: Verified | None = None,
        optimum: Verified | None = None,
    ) -> Design:
        optimum = optimum or verified
        status, message = diagnose(verified, ending, self.search.failed_starts, passed_over, optimum)
        history = []
        if verified.rank[0] is Standing.FEASIBLE:  # it ends on the verified value, and never beats it
            value, worse = self.problem.shown(verified.cost), min if self.problem.reciprocal else max
            history = [(seconds, worse(best, value)) for seconds, best in self.history]
            history.append((self._elapsed(), value))
        return Design._of(
            verified,
            self.search.lower_bound,
            best_value=self.problem.shown(min(optimum.cost, verified.cost)),
            status=status,
            message=message,
            certificate=self._certificate(verified.x),
            history=tuple(history),
            evaluations=self.search.evaluations,
            elapsed=self._elapsed(),
            failed_starts=self.search.failed_starts,
        )

    def _elapsed(self) -> float:
        return time.monotonic() - self.started

    def _save(self, design: Design) -> None:
        self._unsaved = False
        self._checkpoint.save(design)

    @cached_property
    def _verified_fallbacks(self) -> list[Verified]:
        return [point for x in self._fallbacks if (point := verify(self.problem, x))]

    def _to_beat(self, rank: tuple[Standing, float]) -> list[Verified]:
        """The fallbacks, and the open loop if that may be better than `rank`."""
        x = self.search.theory.open_loop(rank)
        return self._verified_fallbacks + list(filter(None, [] if x is None else [verify(self.problem, x)]))

    def _verified(self) -> Verified:
        leading = self._leaders[-1].best if self._leaders else None
        if self._latest is None or self._latest[0] is not leading:
            self._latest = leading, self._verify()
        return self._latest[1]

    def _verify(self) -> Verified:
        """The best by the exact methods. That is the leader, unless they contradict the search."""
        candidates = []
        for run, x in self._leading_points():
            if point := verify(self.problem, x):
                candidates.append(point)
                if point.rank[0] <= run.rank[0] and (run.rank[0] or not self._worse(point, run.rank[1])):
                    break
        candidates += self._to_beat(min(map(_rank, candidates), default=(Standing.UNKNOWN, 0.0)))
        if not any(point.rank[0] is Standing.FEASIBLE for point in candidates):
            candidates += filter(None, [verify(self.problem, self._idle_point())])
        if not candidates:
            raise ValueError(
                "no controller that the structure and the H2 goals allow gives a well-posed loop: "
                "I - D22 Dk is singular, or Dk would have to be infinite"
            )
        return min(candidates, key=_rank)

    def _worse(self, point: Verified, measure: float) -> bool:
        return point.rank[1] > measure + DISCREPANCY * self.problem.objective.unit(measure)

    def _leading_points(self) -> Iterator[tuple[Run, Array]]:
        """The leaders and their best points, latest first."""
        for run in reversed(self._leaders):
            assert run.best is not None
            with suppress(ValueError):  # LinAlgError is one
                yield run, self.search.at_full_order(run.order, run.best.x)

    def _earlier_points(self) -> Iterator[Array]:
        """Points ever further back on the way to the leader."""
        *before, leader = self._leaders
        passed = [(run.rank[1], run.order, run.best.x) for run in before if run.best and not run.rank[0]]
        passed += [(value, leader.order, x) for value, x in leader.waypoints if leader.unbounded]
        for _, order, x in sorted(passed, key=lambda point: point[0]):
            with suppress(ValueError):
                yield self.search.at_full_order(order, x)
        with suppress(ValueError):
            yield self.search.at_full_order(self._leaders[-1].order, self._leaders[-1].x)
        yield self._idle_point()

    def _idle_point(self) -> Array:
        """A controller that does nothing, if the structure has one: all that a stable plant needs."""
        plant, order = self.problem.plants[0], self.problem.order
        guess = np.zeros((plant.ncon + order, plant.nmeas + order))
        guess[plant.ncon :, plant.nmeas :] = 0.0 if plant.dt else -np.eye(order)
        return self.problem.parametrization.draw(guess, np.ones_like(guess), 1.0, np.random.default_rng(0))
