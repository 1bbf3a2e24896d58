"""Parametrizations in which equations on the gain determine some of the variables."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import scipy.linalg

from hifoopy._structures.matching import SAME, Target
from hifoopy._structures.parametrization import Parametrization
from hifoopy._system import System
from hifoopy._typing import Array

# A residual this small beside the terms that cancel in it is rounding.
_SOLVED = 1e-14
# At a double root the terms vanish too; there the residual must fall this far below its usual size.
_VANISHED = 1e-30
# An entry this small beside its usual size is what Newton's method leaves of a zero.
_LEFT_OVER = 1e-12
# A sensitivity this small, beside the largest or beside its usual size, is none.
_INSENSITIVE = 1e-6
# Newton's method only halves the distance to a double root.
_MAX_ITERATIONS = 80
_MAX_HALVINGS = 12
_TRIALS = 24
_PROBES = 12
_CHOICES = 3


class Equations(ABC):
    """Equations on a K of `shape`, which force the entries `zeros` of the flattened K to vanish.

    They may force some of the entries `factors` to vanish too, by asking that a product of them does.
    """

    shape: tuple[int, int]
    zeros: Array
    factors: Array
    description: str

    @abstractmethod
    def evaluate(self, gain: Array) -> tuple[Array, Array, Array]:
        """The residuals, the sizes of the terms in each, and their gradients by K."""


class _Restricted(Parametrization):
    """The variables of `inner`, without the `determined` ones."""

    def __init__(self, inner: Parametrization, determined: Array, description: str) -> None:
        self.inner, self.order, self._description = inner, inner.order, description
        self._determined, self._kept = determined, np.setdiff1d(np.arange(inner.size), determined)
        self.size = len(self._kept)

    @abstractmethod
    def _lift(self, x: Array) -> tuple[Array, Array]:
        """All of `inner`'s variables, and the derivatives of the determined ones by x."""

    def gain(self, x: Array) -> Array:
        return self.inner.gain(self._lift(x)[0])

    def pull_back(self, x: Array, gradients: Array) -> Array:
        full, slopes = self._lift(x)
        pulled = self.inner.pull_back(full, gradients)
        return pulled.take(self._kept, axis=1) + pulled.take(self._determined, axis=1) @ slopes

    def steps(self, x: Array, scale: Array) -> Array:
        full, slopes = self._lift(x)
        if not np.isfinite(full).all():
            return np.ones(self.size)
        steps = self.inner.steps(full, scale)
        side_effects = np.abs(slopes / steps[self._determined, None]).max(axis=0, initial=0.0)
        return 1 / np.maximum(1 / steps[self._kept], side_effects)

    def aligned(self, scale: Array) -> Array:
        return self.inner.aligned(scale)

    def draw(self, guess: Array, scale: Array, omega: float, rng: np.random.Generator) -> Array:
        return self.inner.draw(guess, scale, omega, rng)[self._kept]

    def match(self, controller: System) -> Array:
        full = self.inner.match(controller)
        if not Target(controller, self.order, controller.dt).is_met(self.gain(full[self._kept])):
            raise ValueError(f"it makes a goal infinite: {self._description}")
        return full[self._kept]

    def parameters(self, x: Array) -> dict[str, Any]:
        return self.inner.parameters(self._lift(x)[0])


class Explicit(_Restricted):
    """`inner` subject to rows @ variables = values, where rows[:, determined] = I."""

    def __init__(
        self, inner: Parametrization, determined: Array, rows: Array, values: Array, description: str
    ) -> None:
        super().__init__(inner, determined, description)
        self._slopes, self._values = -rows[:, self._kept], values + 0.0

    def _lift(self, x: Array) -> tuple[Array, Array]:
        full = np.empty(self.inner.size)
        full[self._kept], full[self._determined] = x, self._values + self._slopes @ x
        return full, self._slopes

    def entries(self) -> tuple[Array, Array] | None:
        if self._slopes.any() or (entries := self.inner.entries()) is None:
            return None
        return self.gain(np.zeros(self.size)), entries[1][self._kept]


class _Newton:
    """The equations as functions of a parametrization's variables, sized at the random points `samples`."""

    def __init__(self, inner: Parametrization, equations: Equations, rng: np.random.Generator) -> None:
        self.inner, self.equations, self._usual = inner, equations, np.zeros(1)
        scale = np.ones(equations.shape)
        samples = [inner.draw(rng.normal(size=scale.shape), scale, 1.0, rng) for _ in range(_TRIALS)]
        if inner.suggested is not None:
            samples.insert(0, inner.suggested)
        evaluated = [(x, point) for x in samples if np.isfinite((point := self.evaluate(x))[0]).all()]
        if not evaluated:
            raise ValueError("and the structure was undefined wherever it was tried")
        self.samples = [x for x, _ in evaluated]
        residuals, jacobians, solved = (
            np.array(item) for item in zip(*(e[1] for e in evaluated), strict=True)
        )
        self.always_solved = solved.all()
        usual = np.median(np.abs(residuals), axis=0)
        self._usual = np.where(usual > 0, usual, 1.0)
        self.units = np.median([inner.steps(x, scale) for x in self.samples], axis=0)
        self.sensitivities = np.median(np.abs(self.scaled(jacobians)).max(axis=1), axis=0)

    def evaluate(self, x: Array) -> tuple[Array, Array, bool]:
        """The residuals, their Jacobian, and whether they are as small as rounding allows."""
        with np.errstate(all="ignore"):
            residuals, terms, gradients = self.equations.evaluate(self.inner.gain(x))
            if not np.isfinite(residuals).all():
                return residuals, np.zeros((len(residuals), len(x))), False
            jacobian = self.inner.pull_back(x, gradients)
            tolerance = _SOLVED * (terms + np.abs(jacobian) @ np.abs(x)) + _VANISHED * self._usual
        return residuals, jacobian, bool((np.abs(residuals) <= tolerance).all())

    def scaled(self, jacobian: Array) -> Array:
        return jacobian * self.units / self._usual[:, None]

    def correction(self, jacobian: Array, unknowns: Array, residuals: Array) -> Array:
        """The least changes of the unknowns that cancel each column of `residuals`, to first order."""
        change = np.linalg.lstsq(self.scaled(jacobian)[:, unknowns], residuals / self._usual[:, None])[0]
        return -change * self.units[unknowns, None]

    def choose_unknowns(self, weighted: Array, anchor: Array, movable: Array) -> Array:
        """Independent columns of the weighted Jacobian: the heaviest, unless others are solvable more often.

        A bound on an unknown ends the domain of x, so the least bounded are best.
        """
        R, order = scipy.linalg.qr(weighted, mode="r", pivoting=True)
        rank = int((np.abs(R.diagonal()) > _INSENSITIVE).sum())
        best, most = order[:rank], -1
        for _ in range(_CHOICES):
            R, order = scipy.linalg.qr(weighted, mode="r", pivoting=True)
            unknowns = order[:rank]
            if not rank or abs(R[rank - 1, rank - 1]) <= _INSENSITIVE**2:
                break
            drawn = np.isin(np.arange(len(anchor)), np.setdiff1d(movable, unknowns))
            starts = [np.where(drawn, sample, anchor) for sample in self.samples[:_PROBES]]
            if (solved := sum(self.solve(start, unknowns) is not None for start in starts)) > most:
                best, most = unknowns, solved
            if solved == len(starts):
                break
            weighted = weighted.copy()
            weighted[:, unknowns] *= _INSENSITIVE / 10
        return best

    def solve(self, x: Array, unknowns: Array) -> tuple[Array, Array] | None:
        """A solution that differs from x in the unknowns alone, and the Jacobian there."""
        residuals, jacobian, solved = self.evaluate(x)
        for _ in range(_MAX_ITERATIONS):
            if solved:
                return x, jacobian
            if not (len(unknowns) and np.isfinite(residuals).all() and np.isfinite(jacobian).all()):
                break
            step, level = np.zeros(len(x)), np.abs(residuals / self._usual).sum()
            step[unknowns] = self.correction(jacobian, unknowns, residuals[:, None])[:, 0]
            for _ in range(_MAX_HALVINGS):
                residuals, jacobian, solved = self.evaluate(x + step)
                if solved or np.abs(residuals / self._usual).sum() < level:
                    break
                step /= 2
            else:
                break
            x = x + step
        return None


class Implicit(_Restricted):
    """`inner` subject to nonlinear equations; K is NaN where Newton's method finds no solution.

    Newton's method always starts from the same `anchor`, so that K depends on x alone.
    """

    def __init__(self, newton: _Newton, anchor: Array, jacobian: Array) -> None:
        self._newton, self._anchor = newton, anchor
        scaled, stride = newton.scaled(jacobian), np.diag(0.1 * newton.units)
        sensitivities = np.abs(scaled).max(axis=0)
        moved = [newton.evaluate(anchor + step) for step in stride]
        # A variable that the equations hold at one of its bounds is a double root: it must stay there.
        flat = sensitivities <= _INSENSITIVE * newton.sensitivities
        held = flat & np.array([not solved for _, _, solved in moved], bool)
        # A variable that enters linearly, such as kd and unlike tf, can be solved for everywhere.
        linear = [np.allclose(point[1][:, i], jacobian[:, i], SAME, 0) for i, point in enumerate(moved)]
        weights = np.where(linear, 1.0, _INSENSITIVE**0.5) / np.where(flat, np.inf, sensitivities)
        self._unknowns = newton.choose_unknowns(scaled * weights, anchor, np.flatnonzero(~held))
        super().__init__(
            newton.inner, np.union1d(self._unknowns, np.flatnonzero(held)), newton.equations.description
        )
        self._latest = b"no point", (anchor, jacobian)
        self._zeros = np.union1d(newton.equations.zeros, self._vanishing_factors())
        self.suggested = anchor[self._kept] if self.inner.suggested is not None else None

    @classmethod
    def restrict(
        cls, inner: Parametrization, equations: Equations, rng: np.random.Generator
    ) -> Parametrization:
        """`inner` itself if it always meets the equations; ValueError if it never seems to."""
        newton = _Newton(inner, equations, rng)
        if newton.always_solved:
            return inner
        for start in newton.samples:
            if solution := newton.solve(start, np.arange(inner.size)):
                return cls(newton, *solution)
        raise ValueError("and no values of its parameters, within their bounds, were found that make it so")

    def _vanishing_factors(self) -> Array:
        """Those that are zero but for rounding, wherever the equations are solved."""
        samples, factors = self._newton.samples[:_PROBES], self._newton.equations.factors
        if not len(factors):
            return factors
        lifted = (self._lift(x[self._kept])[0] for x in samples)
        solved = [abs(self.inner.gain(x).take(factors)) for x in lifted if np.isfinite(x).all()]
        usual = np.max([abs(self.inner.gain(x).take(factors)) for x in samples], axis=0)
        return factors[np.max(solved, axis=0) <= _LEFT_OVER * usual] if solved else factors[:0]

    def _lift(self, x: Array) -> tuple[Array, Array]:
        key, lifted = self._latest
        if key != x.tobytes():
            start, slopes = self._anchor.copy(), np.zeros((self.inner.size, self.size))
            start[self._kept] = x
            full, jacobian = self._newton.solve(start, self._unknowns) or (start * np.nan, None)
            if jacobian is not None:
                slopes[self._unknowns] = self._newton.correction(
                    jacobian, self._unknowns, jacobian[:, self._kept]
                )
            lifted = full, slopes[self._determined]
            self._latest = x.tobytes(), lifted
        return lifted

    def gain(self, x: Array) -> Array:
        full, equations = self._lift(x)[0], self._newton.equations
        if not np.isfinite(full).all():
            return np.full(equations.shape, np.nan)
        gain = self.inner.gain(full).copy()
        gain.put(self._zeros, 0.0)
        return gain

    def draw(self, guess: Array, scale: Array, omega: float, rng: np.random.Generator) -> Array:
        start = self.inner.draw(guess, scale, omega, rng)
        # Bounds on the determined variables can leave a draw without a solution; then all may give way.
        projected = self._newton.solve(start, np.arange(len(start))) if self._fails(start) else (start,)
        if projected is None or self._fails(projected[0]):
            return self._anchor[self._kept]
        return projected[0][self._kept]

    def _fails(self, full: Array) -> bool:
        return not np.isfinite(self._lift(full[self._kept])[0]).all()
