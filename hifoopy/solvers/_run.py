"""The state that every method shares: budgets, the callback, the best point and its certificate."""

import itertools
import math
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import scipy

from hifoopy._typing import Array
from hifoopy.solvers._outcome import Certificate, Status, Termination


class Sample(NamedTuple):
    """A flat point with its value and gradient. Where either is not finite, `f` is inf and `g` is zero."""

    x: Array
    f: float
    g: Array


Function = Callable[[Array], Any]
Evaluate = Callable[[Array], Sample]


def norm(vector: Array) -> float:
    """The Euclidean norm, at a third of the cost of numpy.linalg.norm on short vectors."""
    return math.sqrt(vector.dot(vector))


def undefined(x: Array) -> Sample:
    """The point that every line search rejects and every sample set leaves out."""
    return Sample(x, math.inf, np.zeros_like(x))


def as_point(x: Array, output: Any, name: str = "fun") -> Sample:
    """Check what the user's function returned at `x`."""
    try:
        value, gradient = output
        f = float(value.item() if isinstance(value, np.ndarray) else value)
        if not math.isfinite(f):
            return undefined(x)
        g = np.asarray(gradient).astype(float, casting="same_kind").ravel()
    except (TypeError, ValueError):
        raise TypeError(f"{name} must return a real (value, gradient), not {output!r:.80}") from None
    if g.size != x.size:
        raise ValueError(f"{name} returned a gradient with {g.size} entries for {x.size} variables")
    return Sample(x, f, g) if math.isfinite(g.dot(g)) else undefined(x)


@dataclass(kw_only=True)
class SolverRun:
    """One call of `minimize`. Methods work on flat vectors; the user sees the shape of x0."""

    fun: Function
    constraints: Sequence[Function]
    shape: tuple[int, ...]
    best: Sample
    rng: np.random.Generator
    max_iterations: int | None
    max_evaluations: float
    deadline: float
    target: float
    callback: Callable[[Any], Any] | None
    nfev: int = 0
    nit: int = 0
    extras: dict[str, Any] = field(default_factory=dict)  # fields of the result that only some methods have
    infeasibility: float = math.inf  # of `best`; zero within the method's tolerance
    _reported: int = 0
    evidence: tuple[Certificate, Array] | None = None

    def call(self, x: Array) -> Any:
        """The raw output of the objective, if the budgets allow one more evaluation."""
        if self.nfev >= self.max_evaluations:
            raise Termination(Status.EVALUATION_LIMIT)
        if self.nfev:
            self.check_time()
        self.nfev += 1
        return self.fun(self.shaped(x))

    def evaluate(self, x: Array) -> Sample:
        """The objective at `x`, as a candidate for the best point."""
        return self.record(as_point(x, self.call(x)))

    def shaped(self, x: Array) -> Array:
        """A copy that the user may keep or overwrite."""
        return x.reshape(self.shape).copy()

    def check_time(self) -> None:
        if time.monotonic() >= self.deadline:
            raise Termination(Status.TIME_LIMIT)

    def record(self, point: Sample, infeasibility: float = 0.0, **extras: Any) -> Sample:
        """Keep `point` if it is the best so far: the least infeasible, and among those the lowest."""
        if point.f < math.inf and (infeasibility, point.f) < (self.infeasibility, self.best.f):
            self.best, self.infeasibility = point, infeasibility
            self.extras.update(extras)
            if point.f <= self.target and not infeasibility:
                raise Termination(Status.TARGET_REACHED)
        return point

    def start(self, point: Sample) -> Sample:
        """Refuse a starting point at which the function is not finite."""
        if point.f == math.inf:
            raise Termination(Status.NOT_FINITE)
        return point

    def iterations(self, default: int | None = None) -> Iterator[int]:
        """Count a method's iterations. `default` ends the loop only if the user set no limit."""
        for k in itertools.count() if default is None or self.max_iterations is not None else range(default):
            if self.report():
                raise Termination(Status.CALLBACK)
            if self.nit == self.max_iterations:
                raise Termination(Status.ITERATION_LIMIT)
            self.check_time()
            self.nit += 1
            yield k

    def report(self) -> bool:
        """Show the callback the iteration just finished, once. True if it asks to stop."""
        if self.callback is None or self._reported == self.nit:
            return False
        self._reported = self.nit
        try:
            answer = self.callback(self.snapshot())
        except StopIteration:
            return True
        return answer is True or answer is np.True_

    def certify(self, centre: Array, length: float, radius: float) -> None:
        """Note a convex combination, of that `length`, of gradients within `radius` of `centre`."""
        self.evidence = Certificate(length, radius), centre

    def certificate(self) -> Certificate:
        """The latest evidence, its ball widened so as to be centred on the best point."""
        if self.evidence is None:
            known = self.best.f < math.inf and self.best.g.size > 0
            return Certificate(norm(self.best.g) if known else math.inf, 0.0)
        (length, radius), centre = self.evidence
        return Certificate(float(length), float(radius + norm(self.best.x - centre)))

    def snapshot(self) -> Any:
        """The best point so far, as an OptimizeResult."""
        return scipy.optimize.OptimizeResult(
            x=self.shaped(self.best.x),
            fun=self.best.f,
            nit=self.nit,
            nfev=self.nfev,
            certificate=self.certificate(),
        )
