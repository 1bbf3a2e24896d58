"""How many states each pole of a transfer matrix needs, and whether a realisation has its response.

That number is the rank of the Hankel matrix of the Laurent coefficients round the pole (Ho and Kalman 1966).
It is read from the entries as they were given, against their own rounding errors.
"""

from typing import NamedTuple

import numpy as np
import scipy

from hifoopy._io.realization.entry import EPS, ULPS, Entry, boundary, frequencies, rates
from hifoopy._typing import Array

# Poles within this share of their speed form one cluster; rounding spreads a fivefold pole so far.
_NEAR = 1e-3
# A stable pole cancels if what is left of it is below this share of the response round it.
_STABLE = 1e-9
# The entries of a matrix were computed one by one, with errors of up to this share of the largest.
_COMPUTED = 1e-11
# However coarse the coefficients, copies of a pole that differ by more than this share are both kept.
_DIFFERENT = 1e-4
# A smaller realisation must keep the response to this share of its size, the entries' own errors aside.
_RESPONSE = 1e-7
# Removing states leaves errors of this share of the terms whose sum is the response.
_TERMS = 1e-10
# Slower than this share of the slowest pole, a zero in a matrix is one at the centre, moved by rounding.
_NEGLIGIBLE_ZERO = 1e-6
# Laurent coefficients are means over this circle. With other poles at least twice as far from the centre,
# its points resolve Hankel matrices of `_DEPTH` blocks.
_CIRCLE, _DEPTH = np.exp(2j * np.pi * (np.arange(96) + 0.5) / 96), 12

Entries = dict[tuple[int, ...], Entry]


class Cluster(NamedTuple):
    """Poles within `radius` / 2 of `centre`, and their mirror images if `paired`.

    They need `degree` states, and `surplus` can go; `doubtful` if rounding could account for more. `rows`
    and `columns` are the units of the outputs and the inputs near them.
    """

    label: int
    centre: complex
    radius: float
    paired: bool
    stable: bool
    degree: int
    surplus: int
    doubtful: bool
    rows: Array
    columns: Array


class TransferMatrix:
    """`poles` has those of each column's distinct keys, and `labels` their clusters. Points are offsets."""

    def __init__(self, entries: Entries, D: Array, sampled: bool) -> None:
        self._entries, self._D, self.sampled = entries, D, sampled
        self._blocks = list({(j, entry.key): entry for (_, j), entry in entries.items()}.values())
        self.poles = np.concatenate([entry.poles for entry in self._blocks])
        self._owners = np.repeat(np.arange(len(self._blocks)), [entry.order for entry in self._blocks])
        reach = _NEAR / 2 * abs(self.poles) + np.concatenate([each.error_bounds for each in self._blocks])
        reach[self.poles == 0] = 0
        self.labels = scipy.sparse.csgraph.connected_components(
            abs(self.poles[:, None] - self.poles) <= reach[:, None] + reach
        )[1]

        rate = rates(self.poles, sampled)
        rounding = _COMPUTED * abs(rate) + ULPS * EPS * sampled
        self._stable, self.undamped = rate.real < -rounding, (abs(rate.real) <= rounding) & (rate.imag != 0)

        zeros = np.concatenate([entry.zeros for entry in entries.values()])
        # Sampling puts zeros round z = −1, where the response is little but the entries' errors.
        zeros = zeros[zeros.real > -1] if sampled else zeros
        others = self.poles[self.poles != 0]
        floor = _NEGLIGIBLE_ZERO * (D.size > 1) * (abs(others).min() if others.size else 1.0)
        self._corners = np.r_[others, zeros[abs(zeros) > floor]]
        self.clusters = [self._cluster(label) for label in np.unique(self.labels[self.poles.imag >= 0])]
        self.critical = [cluster for cluster in self.clusters if not cluster.stable]

    def nearest(self, points: Array) -> Array:
        """The index of the pole nearest to each."""
        return abs(points[:, None] - self.poles).argmin(axis=1)

    def excess(self, A: Array) -> Array:
        """How many more eigenvalues A has in each critical cluster than that needs."""
        labels = self.labels[self.nearest(np.linalg.eigvals(A))]
        return np.array([np.count_nonzero(labels == each.label) - each.degree for each in self.critical])

    def is_realized_by(self, A: Array, B: Array, C: Array) -> bool:
        """Whether this has the poles that are not stable, and the response near them and on the boundary."""
        if (self.excess(A) < 0).any():
            return False
        corners = frequencies(self._corners, self.sampled) if self._corners.size else np.ones(1)
        resonances = np.array([each.centre for each in self.clusters if each.stable and each.paired])
        sweep = np.geomspace(corners.min() / 100, corners.max(), 24)
        near = [cluster.centre + cluster.radius * _CIRCLE[7] for cluster in self.critical]
        peaks = boundary(frequencies(resonances, self.sampled), self.sampled)
        x = np.r_[boundary(sweep, self.sampled, outside=_NEAR), peaks, near]
        fastest = abs(self.poles).max()
        for point, value, noise in zip(x, *self._response(x), strict=True):
            states = np.linalg.solve(point * np.eye(len(A)) - A, B)
            allowed = np.outer(*_units(_RESPONSE * abs(value) + ULPS * noise))
            # Far from the poles' speeds, an entry may fall below the rounding errors of any realisation.
            if fastest and not _NEGLIGIBLE_ZERO * fastest <= abs(point) <= 2 * fastest:
                allowed += _TERMS * np.outer(np.linalg.norm(C, axis=1), np.linalg.norm(states, axis=0))
            if not (abs(C @ states + self._D - value) <= allowed).all():
                return False
        return True

    def _response(self, x: Array) -> tuple[Array, Array]:
        """The values and their rounding errors, as (points, outputs, inputs)."""
        values, noise = np.tile(self._D + 0j, (len(x), 1, 1)), np.zeros((len(x), *self._D.shape))
        for (i, j), entry in self._entries.items():
            values[:, i, j], noise[:, i, j] = entry.response(x)
        return values, ULPS * noise

    def _cluster(self, label: int) -> Cluster:
        inside = self.labels == label
        members, owners = self.poles[inside], self._owners[inside]
        paired, stable = bool((members.imag > 0).all()), bool(self._stable[inside].all())
        centre = members.mean() if paired else members.mean().real
        crowding = np.bincount(self._owners[~inside], 1 / abs(self.poles[~inside] - centre), 1).max()
        radius = 0.5 / max(crowding, 1 / (abs(centre) or abs(self._corners).min(initial=1.0)))

        shared, size = (owners != owners[0]).any(), np.ones(self._D.shape)
        degree, doubtful = len(members), False
        # Within one entry, only a zero nearby makes a state spare.
        if shared or (abs(self._blocks[owners[0]].zeros - centre) < radius).any():
            values, noise = self._response(centre + radius * _CIRCLE)
            # Entries without such a pole say nothing about it, however large they are.
            keys, present = {self._blocks[owner].key for owner in owners}, np.zeros(self._D.shape)
            for place, entry in self._entries.items():
                present[place] = entry.key in keys
            resolved = abs(members - centre).max() <= radius / 2 and np.bincount(owners).max() <= _DEPTH
            if resolved and np.isfinite(values).all() and np.isfinite(noise).all():
                size = abs(values).max(axis=0) * present
                degree, doubtful = _degree(values * present, noise.max(axis=0) * present, degree, stable)
            else:
                doubtful = bool(shared)
        surplus = len(members) - degree
        return Cluster(label, centre, radius, paired, stable, degree, surplus, doubtful, *_units(size))


def _units(sizes: Array) -> tuple[Array, Array]:
    """A size for each row and one for each column, whose products bound the entries."""
    rows = sizes.max(axis=1)
    rows = np.where(rows > 0, rows, rows.max() or 1.0)
    columns = (sizes / rows[:, None]).max(axis=0)
    return rows, np.where(columns > 0, columns, 1.0)


def _degree(values: Array, noise: Array, count: int, stable: bool) -> tuple[int, bool]:
    """How many of the `count` poles inside the circle the values show; and whether `noise` leaves a doubt."""
    depth, size = min(count, _DEPTH), abs(values).max(axis=0)
    moments = np.tensordot(_CIRCLE ** np.arange(1, 2 * depth)[:, None], values, 1) / len(_CIRCLE)

    def rank(errors: Array) -> int:
        scaled = moments / np.outer(*_units(errors))
        hankel = np.vstack([np.hstack(list(scaled[k : k + depth])) for k in range(depth)])
        return min(count, int(np.linalg.matrix_rank(hankel, tol=1.0)))

    computed = np.minimum(_COMPUTED * size.max() + ULPS**2 * noise, _RESPONSE / 10 * size) * (size.size > 1)
    degree = rank(np.minimum(noise, _DIFFERENT * size) + computed + stable * _STABLE * size)
    if stable:
        return degree, False
    # The last copy of such a pole goes only if it cancels to the last digits.
    degree = degree or min(1, rank(np.minimum(noise, _COMPUTED * size)))
    return degree, degree > max(rank(noise + computed), min(1, rank(noise)))
