"""Gradient sampling on a manifold embedded in R^n, after section 5.1 of Burke et al. (2018)."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from hifoopy._typing import Array
from hifoopy.solvers._gs import GsOptions, Space, gradient_sampling
from hifoopy.solvers._options import required
from hifoopy.solvers._outcome import Status
from hifoopy.solvers._run import Sample, SolverRun, as_point, norm

_MANIFOLDS = "'sphere', 'stiefel', or an object with projection(x, v) and retraction(x, v)"


@dataclass(frozen=True, kw_only=True)
class RiemannianOptions(GsOptions):
    manifold: Any = required(_MANIFOLDS)


class _Sphere:
    """Arrays of unit Frobenius norm."""

    def projection(self, x: Array, v: Array) -> Array:
        return v - np.vdot(x, v) * x

    def retraction(self, x: Array, v: Array) -> Array:
        if not (length := np.linalg.norm(x + v)):
            raise ValueError("x0 must not be zero on the manifold 'sphere'")
        return (x + v) / length

    def transport(self, x: Array, y: Array, v: Array) -> Array:
        """Parallel transport along the great circle, which keeps lengths."""
        return v - np.vdot(y, v) / (1 + np.vdot(x, y)) * (x + y)


class _Stiefel:
    """Matrices with orthonormal columns, with the polar retraction."""

    def projection(self, X: Array, V: Array) -> Array:
        if X.ndim != 2 or X.shape[0] < X.shape[1]:
            raise ValueError(f"x0 must be a tall or square matrix on the manifold 'stiefel', not {X.shape}")
        S = X.T @ V
        return V - X @ (S + S.T) / 2

    def retraction(self, X: Array, V: Array) -> Array:
        U, _, Vh = np.linalg.svd(X + V, full_matrices=False)
        return U @ Vh


class _Manifold(Space):
    """Steps are retracted, and gradients are projected and carried to the tangent space of the iterate."""

    def __init__(self, run: SolverRun, manifold: Any) -> None:
        super().__init__(run)
        if isinstance(manifold, str):
            manifold = {"sphere": _Sphere(), "stiefel": _Stiefel()}.get(manifold, manifold)
        if not all(callable(getattr(manifold, name, None)) for name in ("projection", "retraction")):
            raise ValueError(f"manifold must be {_MANIFOLDS}, not {manifold!r}")
        self.manifold = manifold

    def _apply(self, name: str, *vectors: Array) -> Array:
        return np.asarray(getattr(self.manifold, name)(*map(self.run.shaped, vectors)), float).ravel()

    def move(self, origin: Array, x: Array) -> Sample:
        # Projecting again keeps rounding errors, and any perturbation of the direction, on the manifold.
        y = self._apply("retraction", origin, self._apply("projection", origin, x - origin))
        _, f, g = as_point(y, self.run.call(y))
        return self.run.record(Sample(y, f, self._apply("projection", y, g)))

    def gradients(self, point: Sample, radius: float, count: int) -> Array:
        x, rng, rows = point.x, self.run.rng, [point.g]
        for normal in rng.standard_normal((count, x.size)):
            v = self._apply("projection", x, normal)
            other = self.move(x, x + v * radius * rng.random() ** (1 / x.size) / (norm(v) or 1.0))
            if other.f == math.inf:
                continue
            if hasattr(self.manifold, "transport"):
                rows.append(self._apply("transport", other.x, x, other.g))
            else:
                rows.append(self._apply("projection", x, other.g))
        return np.array(rows)


def riemannian_gs(run: SolverRun, x0: Array, options: RiemannianOptions) -> Status:
    space = _Manifold(run, options.manifold)
    run.start(space.move(x0, x0))
    return gradient_sampling(space, options)
