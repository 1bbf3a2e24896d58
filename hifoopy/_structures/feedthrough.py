"""The direct terms of the loop: moving D22 out of the way, and making the closed loop's D vanish."""

from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from hifoopy._measures.balance import paths
from hifoopy._plants.kind import Feedback
from hifoopy._structures.parametrization import Free, Parametrization
from hifoopy._structures.pattern import Entries, named_matrices
from hifoopy._structures.restricted import Equations, Explicit, Implicit
from hifoopy._system import System
from hifoopy._typing import Array

# A sum this small beside its terms is zero.
_CANCELLED = 1e-12
# Equations, once equilibrated, that are this nearly dependent or consistent count as exactly so.
_DEPENDENT = 1e-10
_WHY = "in continuous time the direct term D11 + D12 Dk (I - D22 Dk)^-1 D21 from w to z must be zero"


class LoopShifted(Parametrization):
    """`inner` gives the gain K̃ for the plant without D22; this gives K = K̃ (I + D22 K̃)⁻¹, for the same loop.

    The closed loop is affine in K̃, so a search in it never meets the gains that make the loop ill-posed.
    """

    def __init__(self, inner: Parametrization, D22: Array) -> None:
        self.inner, self.D22, self.order, self.size = inner, D22, inner.order, inner.size

    def gain(self, x: Array) -> Array:
        return shifted_gain(self.inner.gain(x), self.D22)

    def pull_back(self, x: Array, gradients: Array) -> Array:
        return self.inner.pull_back(x, _pull_back_shift(self.gain(x), self.D22, gradients))

    def steps(self, x: Array, scale: Array) -> Array:
        return self.inner.steps(x, scale)

    def draw(self, guess: Array, scale: Array, omega: float, rng: np.random.Generator) -> Array:
        return self.inner.draw(guess, scale, omega, rng)

    def match(self, controller: System) -> Array:
        gain = shifted_gain(controller.as_gain(), -self.D22)
        if not np.isfinite(gain).all():
            raise ValueError("it makes the loop ill-posed: I - D22 Dk is singular")
        return self.inner.match(System.from_gain(gain, len(controller.A), controller.dt))

    def parameters(self, x: Array) -> dict[str, Any]:
        return named_matrices(self.gain(x), self.order)


def shifted_gain(gain: Array, D22: Array) -> Array:
    """K (I + D22 K)⁻¹, with D22 padded by zeros; NaN if there is no inverse."""
    p, m = D22.shape
    direct, identity = gain[:m, :p], np.eye(p)
    try:
        inverse = np.linalg.inv(identity + D22 @ direct)
    except np.linalg.LinAlgError:
        return np.full(gain.shape, np.nan)
    left = gain[:, :p] @ np.where(direct.any(axis=0), inverse, identity)  # a zero column of Dk stays exact
    return np.concatenate([left, gain[:, p:] - left @ (D22 @ gain[:m, p:])], axis=1)


def _pull_back_shift(shifted: Array, D22: Array, gradients: Array) -> Array:
    """The chain rule for `shifted_gain`, whose result K' changes by (I − K' D22) dK (I − D22 K')."""
    p, m = D22.shape
    left, right = np.eye(shifted.shape[0]), np.eye(shifted.shape[1])
    left[:, :m] -= shifted[:, :p] @ D22
    right[:p] -= D22 @ shifted[:m]
    return left.T @ gradients @ right.T


def direct_terms(feedback: Feedback) -> list[tuple[Array, Array, Array, Array]]:
    """The channel's (D11, D12, D21, D22), if it has matrices.

    Round several blocks, each entry keeps only what lies on its direct paths: most are then linear in Dk.
    """
    if (M := feedback.direct_matrices()) is None:
        return []
    D22, places = feedback.plant.D22, feedback.plant.blocks(0).values()
    if len(places) < 2:
        return [(M.D11, M.D12, M.D21, D22)]
    joined = scipy.linalg.block_diag(*(np.ones(place.shape) for place in places))
    to_controls, terms = joined @ paths(abs(D22) @ joined), []
    for i, j in np.ndindex(M.D11.shape):
        driven, seen = to_controls @ abs(M.D21[:, j]) > 0, abs(M.D12[i]) @ to_controls > 0
        u = driven & (joined @ seen > 0)
        y = (seen & (driven @ joined > 0))[:, None]
        terms.append((M.D11[[i]][:, [j]], M.D12[[i]] * u, y * M.D21[:, [j]], y * D22 * u))
    return terms


def without_feedthrough(
    inner: Parametrization, conditions: list[tuple[Array, Array, Array, Array]], rng: np.random.Generator
) -> Parametrization:
    """`inner`, restricted so that D11 + D12 Dk (I − D22 Dk)⁻¹ D21 = 0 for each (D11, D12, D21, D22).

    Raises ValueError, with the reason, if none of its controllers meets them all.
    """
    if isinstance(inner, LoopShifted):
        shifted = [(D11, D12, D21, D22 - inner.D22) for D11, D12, D21, D22 in conditions]
        restricted = without_feedthrough(inner.inner, shifted, rng)
        return inner if restricted is inner.inner else LoopShifted(restricted, inner.D22)
    groups = _group([_linearise(*condition) for condition in conditions])
    if not groups:
        return inner
    if isinstance(inner, Free) and len(groups) == 1 and groups[0].D22.any():
        return without_feedthrough(LoopShifted(inner, groups[0].D22), conditions, rng)
    p, m = groups[0].D22.shape
    shape = (m + inner.order, p + inner.order)
    direct = np.arange(shape[0] * shape[1]).reshape(shape)[:m, :p].ravel()
    try:
        if isinstance(inner, Free | Entries) and len(groups) == 1 and not groups[0].D22.any():
            return _eliminate_entries(inner, groups[0], direct)
        equations = _DirectTerms(groups, shape, direct)
        return Implicit.restrict(inner, equations, rng)
    except ValueError as error:
        raise ValueError(f"no controller of this structure has a finite H2 norm: {_WHY}, {error}") from None


class _Linear(NamedTuple):
    """The equations M q = b in the entries q of Dk (I − D22 Dk)⁻¹."""

    M: Array
    b: Array
    D22: Array


def _linearise(D11: Array, D12: Array, D21: Array, D22: Array) -> _Linear:
    """One condition, with its D22 set to zero wherever that can be done exactly."""
    M = _product_matrix(D12, D21)
    if _reduce(M, -D11.ravel()) is None:
        causes = "D12 is zero" if not D12.any() else "D21 is zero" if not D21.any() else ""
        raise ValueError(
            f"no controller has a finite H2 norm: {_WHY}, but no Dk cancels D11{causes and ', as '}{causes}; "
            "use strictly proper weights, or choose other inputs and outputs for the H2 goal"
        )
    if D22.any():
        # If D11 = E D21 with D21 of full row rank, the condition is E (I − D22 Dk) + D12 Dk = 0; and dually.
        if (E := _unique_factor(D21.T, D11.T)) is not None:
            M, D22 = _product_matrix(D12 - E.T @ D22, D21), np.zeros_like(D22)
        elif (E := _unique_factor(D12, D11)) is not None:
            M, D22 = _product_matrix(D12, D21 - D22 @ E), np.zeros_like(D22)
    return _Linear(M, -D11.ravel(), D22)


def _product_matrix(left: Array, right: Array) -> Array:
    """The matrix of X ↦ left X right, for flattened X."""
    return np.kron(left, right.T)


def _unique_factor(M: Array, product: Array) -> Array | None:
    """E with M E = product, if M has full column rank."""
    norms = np.linalg.norm(M, axis=0)
    if not norms.all():
        return None
    E, _, rank, _ = np.linalg.lstsq(M / norms, product, rcond=_DEPENDENT)
    return E / norms[:, None] if rank == len(norms) else None


def _group(conditions: list[_Linear]) -> list[_Linear]:
    """For each distinct D22, its independent equations."""
    groups = []
    for D22 in np.unique([condition.D22 + 0.0 for condition in conditions], axis=0):
        members = [condition for condition in conditions if np.array_equal(condition.D22, D22)]
        reduced = _reduce(np.vstack([c.M for c in members]), np.concatenate([c.b for c in members]))
        if reduced is None:
            raise ValueError(
                f"no controller has a finite H2 norm: {_WHY}, but no one Dk does that for every H2 goal and "
                "plant while keeping the loop well-posed"
            )
        if len(reduced[0]):
            groups.append(_Linear(reduced[1], reduced[2], D22))
    return groups


def _reduce(M: Array, b: Array) -> tuple[Array, Array, Array] | None:
    """M q = b as (pivots, R, c) with R q = c and R[:, pivots] = I, or None if it has no solution.

    What is zero in R and c but for rounding is exactly zero, whatever the units of q.
    """
    active = M.any(axis=1)
    if b[~active].any():
        return None
    M, b, units = M[active], b[active], np.ones(M.shape[1])
    if not len(M):
        return np.zeros(0, int), M, b
    for _ in range(3):  # columns first, which removes the units of q exactly
        columns = np.where(M.any(axis=0), np.abs(M).max(axis=0), 1.0)
        rows = np.abs(M / columns).max(axis=1)
        M, b, units = M / columns / rows[:, None], b / rows, units * columns
    Q, R, order = scipy.linalg.qr(M, mode="economic", pivoting=True)
    rank = int((np.abs(R.diagonal()) > _DEPENDENT * abs(R[0, 0])).sum())
    pivots, Q, size = order[:rank], Q[:, :rank], np.abs(b).max()
    if np.abs(b - Q @ (Q.T @ b)).max() > _DEPENDENT * size:
        return None
    solved = scipy.linalg.solve_triangular(R[:rank, :rank], Q.T @ np.column_stack([M, b]))
    solved[np.abs(solved) <= _CANCELLED * np.append(np.ones(len(units)), size)] = 0.0
    solved[:, pivots] = np.eye(rank)
    return pivots, solved[:, :-1] * units / units[pivots, None], solved[:, -1] / units[pivots]


def _eliminate_entries(inner: Free | Entries, group: _Linear, direct: Array) -> Parametrization:
    """Solve for some free entries of Dk in terms of the others."""
    free = inner.free if isinstance(inner, Entries) else np.arange(inner.size)
    fixed, tuned = inner.gain(np.zeros(inner.size)).take(direct), np.isin(direct, free)
    b = group.b - group.M @ fixed
    b[np.abs(b) <= _CANCELLED * (np.abs(group.M) @ np.abs(fixed))] = 0.0
    reduced = _reduce(group.M[:, tuned], b)
    if reduced is None:
        raise ValueError("and the fixed entries of d forbid that")
    pivots, R, c = reduced
    variables = np.searchsorted(free, direct[tuned])
    rows = np.zeros((len(R), inner.size))
    rows[:, variables] = R
    return Explicit(inner, variables[pivots], rows, c, _WHY) if len(R) else inner


class _DirectTerms(Equations):
    description = _WHY

    def __init__(self, groups: list[_Linear], shape: tuple[int, int], direct: Array) -> None:
        self.shape, self._groups, self._direct = shape, groups, direct
        alone = [g.M[(np.count_nonzero(g.M, axis=1) == 1) & (g.b == 0)] for g in groups if not g.D22.any()]
        self.zeros = direct[alone[0].any(axis=0)] if alone else direct[:0]
        # Blocks in series, as in a cascade, make an entry of q the product of entries of Dk.
        products = any(
            g.D22.any() and not g.b.any() and (np.count_nonzero(g.M, axis=1) == 1).all() for g in groups
        )
        self.factors = direct if products else direct[:0]

    def evaluate(self, gain: Array) -> tuple[Array, Array, Array]:
        parts = []
        for M, b, D22 in self._groups:
            gradients = np.zeros((len(M), gain.size))
            gradients[:, self._direct] = M
            gradients, shifted = gradients.reshape(-1, *gain.shape), gain
            if D22.any():
                shifted = shifted_gain(gain, -D22)
                gradients = _pull_back_shift(shifted, -D22, gradients)
            q = shifted.take(self._direct)
            parts.append((M @ q - b, np.abs(M) @ np.abs(q), gradients))
        residuals, terms, gradients = map(np.concatenate, zip(*parts, strict=True))
        return residuals, terms, gradients
