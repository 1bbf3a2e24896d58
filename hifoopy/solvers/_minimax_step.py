"""The pieces of a max-function, and the step that their linearisations suggest."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from hifoopy._typing import Array

# The step's dual problem is solved as nonnegative least squares. Its equalities become rows of this weight
# and its linear term rides on a ridge of this size, both relative to the gradients.
EQUALITY_WEIGHT = 1e3
RIDGE = 1e-7
# A step may use up this share of the linearised distance to the boundary of the function's domain.
FRACTION_TO_BOUNDARY = 0.7


class Pieces(NamedTuple):
    """Smooth pieces at one point: first the objective's, then the constraints', then the domain's.

    The objective is the largest of its pieces. A constraint is met where its pieces are at most zero.
    The constraints that bound the domain are negative wherever the function is defined. `labels[i]` is a
    term's number and a place that moves continuously, by which a piece is recognised at the next point.
    """

    values: Array
    gradients: Array
    labels: list[tuple[int, complex]]
    objectives: int
    constraints: int
    value: float
    violation: float
    original: "Pieces | None" = None

    @classmethod
    def of(
        cls,
        values: Array,
        gradients: Array,
        labels: list[tuple[int, complex]],
        objectives: int,
        constraints: int,
    ) -> "Pieces":
        numbers = values.tolist()
        violation = max([0.0, *numbers[objectives : objectives + constraints]])
        return cls(values, gradients, labels, objectives, constraints, max(numbers[:objectives]), violation)

    @property
    def constraint_rows(self) -> slice:
        return slice(self.objectives, self.objectives + self.constraints)

    @property
    def plain(self) -> "Pieces":
        """These pieces without what `plus` added."""
        return self.original or self

    def plus(self, value: float, gradient: Array) -> "Pieces":
        """These pieces with a smooth function added to the objective."""
        values, gradients = self.values.copy(), self.gradients.copy()
        values[: self.objectives] += value
        gradients[: self.objectives] += gradient
        return self._replace(values=values, gradients=gradients, value=self.value + value, original=self)

    def with_values(self, values: Array) -> "Pieces":
        return Pieces.of(values, self.gradients, self.labels, self.objectives, self.constraints)

    def merit(self, penalty: float) -> float:
        return self.value + penalty * self.violation

    def merit_gradient(self, penalty: float) -> Array:
        gradient = self.gradients[self.values[: self.objectives].argmax()]
        if self.violation:
            rows = self.constraint_rows
            return gradient + penalty * self.gradients[rows][self.values[rows].argmax()]
        return gradient

    def successor(self, label: tuple[int, complex]) -> int | None:
        """The piece that most likely continues the one with this label."""
        term, place = label
        distances = [(abs(other - place), i) for i, (t, other) in enumerate(self.labels) if t == term]
        return min(distances)[1] if distances else None


def multipliers(pieces: Pieces, W: Array, penalty: float, weight: float = 1.0) -> Array:
    """The multipliers λ of the step d = −Wᵀλ, where W holds the gradients in the current metric.

    d minimises  weight · max(f + W d) + penalty · max(0, c + W d) + ½‖d‖²  subject to the
    fraction-to-the-boundary rule for the constraints that bound the domain.
    """
    count, first, last = len(W), pieces.objectives, pieces.objectives + pieces.constraints
    result = np.zeros(count)
    norms, values = np.sqrt(np.vecdot(W, W)).tolist(), pieces.values.tolist()
    top = values.index(pieces.value)
    reach = weight * norms[top]  # bounds the step's length
    worst = norms[values.index(pieces.violation, first)] if pieces.violation else 0.0
    reach += penalty * worst

    # Columns as (piece, factor, gap to its group's top, group). Pieces out of the step's reach are left out.
    columns = [
        (i, weight, values[i] - pieces.value, 0)
        for i in range(first)
        if i == top or values[i] - pieces.value + (norms[i] + norms[top]) * reach > 0
    ]
    constrained = [
        (i, penalty, values[i] - pieces.violation, 1)
        for i in range(first, last)
        if values[i] - pieces.violation + (norms[i] + worst) * reach >= 0
    ]
    if constrained:  # the last of these is the zero in max(0, c)
        columns += [*constrained, (top, 0.0, 0.0, 1)]
    columns += [
        (i, reach / norms[i], FRACTION_TO_BOUNDARY * values[i], 2)
        for i in range(last, count)
        if FRACTION_TO_BOUNDARY * values[i] + norms[i] * reach > 0
    ]
    if len(columns) == 1 or not reach:
        result[top] = weight
        return result

    size, n = len(columns), W.shape[1]
    A, b = np.zeros((n + 2 + size, size)), np.zeros(n + 2 + size)
    b[n : n + 2] = EQUALITY_WEIGHT, EQUALITY_WEIGHT * bool(constrained)
    for j, (i, factor, gap, group) in enumerate(columns):
        ridge = RIDGE * max(1.0, factor * norms[i] / reach)
        linear = factor * gap if factor or not group else -penalty * pieces.violation
        A[n + 2 + j, j], b[n + 2 + j] = ridge, linear / reach / reach / ridge
        if group < 2:
            A[n + group, j] = EQUALITY_WEIGHT
    index, factors = [c[0] for c in columns], np.array([c[1] for c in columns])
    A[:n] = W[index].T * (factors / reach)
    try:
        solution = nnls(A, b, maxiter=30 * size)[0]
    except (RuntimeError, ValueError):  # cycling or overflow: the top piece alone still gives a direction
        result[top] = weight
        return result
    return np.bincount(index, solution * factors, count)
