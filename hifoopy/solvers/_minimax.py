"""BFGS that sees all nearly active pieces of a max-function, with constraints by an exact penalty.

The direction comes from a small quadratic programme on the pieces, and the metric from BFGS on their
multiplier-weighted gradient. With one piece and no constraint this is the BFGS of Lewis and Overton (2013),
which is also what copes with any kink that the pieces do not describe.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import InitVar, dataclass, field
from functools import partial

import numpy as np

from hifoopy._typing import Array
from hifoopy.solvers._line_search import WolfeSearch
from hifoopy.solvers._metrics import updated_factor
from hifoopy.solvers._minimax_step import Pieces, multipliers
from hifoopy.solvers._steering import Steering

ARMIJO, WOLFE = 1e-4, 0.7
MAX_TRIALS = 22
# Powell's damping: the curvature along a step shrinks by this factor at most.
DAMPING = 0.2
STEERING = Steering(share=0.3, factor=3.0, rounds=3, limits=(0.0, 1e7))
# The first step's length, in units of the steps that the caller calls typical.
FIRST_STEP = 3.0

# The pieces at x, given those at a point nearby; None where the function is undefined.
PiecesAt = Callable[[Array, Pieces], Pieces | None]


class Line:
    """The path of a line search, from x in the direction d. A subclass may bend it."""

    longest = math.inf

    def __init__(self, x: Array, d: Array) -> None:
        self.x, self.d = x, d

    def at(self, t: float) -> tuple[Array, Array]:
        """The point, and the direction there."""
        return self.x + t * self.d, self.d

    def carry(self, t: float, J: Array) -> Array:
        """Directions at x, the columns of J, as directions at the point t."""
        return J


# The path from x in the direction d, given the pieces there and their multipliers.
Bend = Callable[[Array, Array, Pieces, Array], Line]


@dataclass
class Minimax:
    """A minimisation that can be paused, copied to another process and resumed."""

    x: Array
    pieces: Pieces
    steps: InitVar[Array]
    penalty: float = 1.0
    J: Array = field(init=False)  # the inverse Hessian is J Jᵀ

    def __post_init__(self, steps: Array) -> None:
        self._least_penalty = self.penalty
        self.restart(steps)

    @property
    def merit(self) -> float:
        return self.pieces.merit(self.penalty)

    def restart(self, steps: Array) -> None:
        """Forget the curvature. The columns of `steps` are typical changes of x."""
        slope = float(np.linalg.norm(self.pieces.merit_gradient(self.penalty) @ steps))
        self.J = steps * math.sqrt(FIRST_STEP / slope if slope > 1e-100 else 1.0)

    def step(
        self, evaluate: PiecesAt, tolerance: float, bend: Bend | None = None, enough: float = -math.inf
    ) -> bool:
        """One iteration. False if the model promises less than `tolerance` or no lower point is found."""
        pieces = self.pieces
        W = pieces.gradients @ self.J
        weights = self._steer(W)
        p = -(weights @ W)
        decrease = pieces.with_values(pieces.values + W @ p).merit(self.penalty) - self.merit
        if not decrease < -tolerance:
            return False
        line = bend(self.x, self.J @ p, pieces, weights) if bend else Line(self.x, self.J @ p)
        t, (self.x, self.pieces), _ = _MeritSearch(self, evaluate, line, decrease, enough).run()
        if not t:
            return False
        J = line.carry(t, self.J)
        moved = np.zeros(len(self.pieces.values))
        for i in weights.nonzero()[0].tolist():
            j = self.pieces.successor(pieces.labels[i])
            if j is None:
                weights[i] = 0.0
            else:
                moved[j] += weights[i]
        self.J = updated_factor(J, t * p, moved @ self.pieces.gradients @ J - weights @ W, DAMPING)
        return True

    def restored(self, evaluate: PiecesAt, steps: int = 6) -> tuple[Array, Pieces] | None:
        """A feasible point nearby, by Newton steps on the constraints alone that aim a little inside."""
        x, pieces = self.x, self.pieces
        for attempt in range(steps):
            values = pieces.values.copy()
            values[pieces.constraint_rows] += 0.02 * 3**attempt * pieces.violation + 1e-12
            x = self.towards_feasibility(x, pieces.with_values(values), 30 * self.penalty)
            new = evaluate(x, pieces)
            if new is None or new.violation > 3 * self.pieces.violation:
                return None
            if not new.violation:
                return x, new
            pieces = new
        return None

    def towards_feasibility(self, x: Array, pieces: Pieces, penalty: float) -> Array:
        W = pieces.gradients @ self.J
        return x - self.J @ (multipliers(pieces, W, penalty, 0.0) @ W)

    def _steer(self, W: Array) -> Array:
        """The step's multipliers, with the penalty raised until the step serves feasibility too."""
        pieces = self.pieces
        weights = multipliers(pieces, W, self.penalty)
        if not pieces.constraints:
            return weights

        def removed(weights: Array) -> float:
            return pieces.violation - pieces.with_values(pieces.values - W @ (weights @ W)).violation

        # The programme is solved to about this accuracy; chasing less would only inflate the penalty.
        noise = 1e-10 + 1e-5 * float(np.abs(W[pieces.objectives :] @ (weights @ W)).max())
        solve = partial(multipliers, pieces, W)
        if steered := STEERING.correct(
            weights, self.penalty, pieces.violation, solve, removed, lambda _: noise
        ):
            weights, self.penalty = steered
        elif STEERING.factor**2 * weights[pieces.constraint_rows].sum() < self.penalty:
            # A penalty far above the multipliers, left from an infeasible stretch, allows only tiny steps.
            self.penalty = max(self.penalty / STEERING.factor, self._least_penalty)
        return weights


@dataclass
class _MeritSearch(WolfeSearch[tuple[Array, Pieces]]):
    """Along `line`, on the merit function, whose slope at 0 is at most `decrease`. It ends at `enough`."""

    solver: Minimax
    evaluate: PiecesAt
    line: Line
    decrease: float
    enough: float

    def __post_init__(self) -> None:
        self.start, self._corrected = (self.solver.x, self.solver.pieces), False
        self._merit = self._lowest = self.solver.merit

    def lengths(self) -> Iterator[float]:
        t, longest = min(1.0, self.line.longest), self.line.longest
        for trial in range(MAX_TRIALS):
            yield t
            low, high = self.lower, self.upper
            if not low:  # towards the minimum of a parabola, within reason
                rise = self._latest - self._merit - t * self.decrease
                t *= min(max(-0.5 * t * self.decrease / rise, 0.15), 0.5) if 0 < rise < math.inf else 0.3
                if -t * self.decrease < 1e-14 * abs(self._merit):
                    return
            elif high - low < 0.05 * high < math.inf or low == longest or (trial > 5 and high == math.inf):
                return
            else:
                t = min(self.next_length(2.5), longest)

    def decreased(self, t: float) -> tuple[Array, Pieces] | None:
        penalty, armijo = self.solver.penalty, self._merit + ARMIJO * t * self.decrease
        self._t, (x, self._d) = t, self.line.at(t)
        new = self.evaluate(x, self.solver.pieces)
        self._latest = math.inf if new is None else new.merit(penalty)
        first = not self.lower and self.upper == math.inf
        if first and new is not None and new.value < armijo <= self._latest:
            # Only a constraint's curvature spoils the step (the Maratos effect), so step back onto it.
            back = self.solver.towards_feasibility(x, new, penalty)
            if (corrected := self.evaluate(back, new)) and corrected.merit(penalty) < armijo:
                self._corrected = True
                return back, corrected
        if new is None or not self._latest < min(armijo, self._lowest):
            return None
        self._lowest = self._latest
        return x, new

    def levelled(self, point: tuple[Array, Pieces]) -> bool:
        new, penalty = point[1], self.solver.penalty
        if self._corrected or self._lowest <= self.enough:
            return True
        if new.merit_gradient(penalty) @ self._d >= WOLFE * self.decrease:
            return True
        if len(new.values) == 1:
            return False
        # Once there is a bracket, the next model will know what was in the way. Before that, the pieces may
        # foresee that going as far again would be no better, or would leave the domain.
        ahead = new.with_values(new.values + new.gradients @ (self._t * self._d))
        outside = bool((ahead.values[new.constraint_rows.stop :] > 0).any())
        return self.upper < math.inf or ahead.merit(penalty) >= self._lowest or outside
