"""A controller that is free, except that its first states are integrators, or that it lacks a direct term.

Where it is settled what they integrate, the variables are the gain of a free controller of lower order that
measures those integrals too. So the search is the one for a plant with the integrators moved into it.
"""

from collections.abc import Iterator
from itertools import combinations, islice, pairwise
from typing import NamedTuple

import numpy as np
import scipy.linalg

from hifoopy._structures.matching import Target
from hifoopy._structures.parametrization import align
from hifoopy._structures.pattern import Entries
from hifoopy._system import System
from hifoopy._typing import Array

# A weight may ask for a response that vanishes as this power of s.
LONGEST_CHAIN = 4
# What a change of coordinates leaves of a zero, beside the ones of sampled integrators.
ROUNDED = 1e-13
# For each length of chain, this many choices of measurements to integrate are offered.
MAX_SELECTIONS = 30


class Chains(NamedTuple):
    """The first of the `stages` is the integrators' input matrix, and each later one integrates the last.

    A stage has numbers alone, or NaN alone: then it is tuned, and may read the measurements too. If `dual`,
    all this holds for the transposed controller, so that the first stage says which controls they drive.
    """

    stages: list[Array]
    dual: bool = False

    @classmethod
    def options(cls, ncon: int, nmeas: int, count: int, directions: Array) -> Iterator["Chains"]:
        """Ways to arrange this many integrators, the least restrictive first.

        There are no more chains than controls or measurements, or some could not be stabilised. The rows of
        `directions` are the controls that excite none of the plant's own integrators, and so need one more.
        """
        width, identity = min(ncon, nmeas), np.eye(nmeas)
        sizes = [nmeas, *(min(width, left) for left in range(count, 0, -width))]
        yield cls([identity if n == nmeas else np.full((n, before), np.nan) for before, n in pairwise(sizes)])
        if 0 < len(directions) < ncon <= nmeas and count % ncon == len(directions):
            first = np.vstack([directions, _complement(directions)])
            stages = [np.eye(size, ncon) for size in sizes[1:]]
            yield cls([stages[0] @ first, *stages[1:]], dual=True)
        # More measurements than controls may hold a set point and an output, whose difference is the error.
        errors = [*identity, *(first - second for first, second in combinations(identity, 2) if nmeas > ncon)]
        for length in range(1, LONGEST_CHAIN + 1):
            number, left = divmod(count, length)
            if not left and number <= min(width, nmeas - 1):
                for selection in islice(combinations(errors, number), MAX_SELECTIONS):
                    yield cls([np.array(selection), *[np.eye(number)] * (length - 1)])


class Integrating(Entries):
    def __init__(
        self, ncon: int, nmeas: int, order: int, dt: float, chains: Chains, direct: bool = True
    ) -> None:
        self.chains, self._direct, lengths = chains, direct, list(map(len, chains.stages))
        self.count, self._depths = sum(lengths), np.repeat(np.arange(len(lengths)), lengths)
        m, p = (nmeas, ncon) if chains.dual else (ncon, nmeas)
        self._inputs = p
        # The integrators' rows of [B, A], less I in sampled time; and an example with numbers for NaN.
        self._drives, self._example = np.zeros((2, self.count, p + self.count))
        sources = np.append(np.zeros(p), self._depths + 1)
        for depth, stage in enumerate(chains.stages):
            block = np.ix_(self._depths == depth, sources == depth)
            self._drives[block] = self._example[block] = stage
            if np.isnan(stage).any():
                self._drives[np.ix_(self._depths == depth, sources <= depth)] = np.nan
                self._example[block] = np.eye(*stage.shape)
        template = np.full((m + order, p + order), np.nan)
        template[m : m + self.count] = bool(dt) * np.eye(self.count, p + order, p)
        template[m : m + self.count, : p + self.count] += self._drives
        template[:m, :p] = np.nan if direct else 0.0
        super().__init__(self._turned(template), order, dt)
        if direct and not (chains.dual or np.isnan(self._drives).any()):
            self.whole_rows = np.flatnonzero(np.isnan(template[:, 0]))

    @property
    def least_order(self) -> int:
        return max(self.count, int(not self._direct))

    def at_order(self, order: int) -> "Integrating":
        ncon, nmeas = (size - self.order for size in self.shape)
        return Integrating(ncon, nmeas, order, self._dt, self.chains, self._direct)

    def aligned(self, scale: Array) -> Array:
        return align(scale, self._fixed, self.order)

    def draw(self, guess: Array, scale: Array, omega: float, rng: np.random.Generator) -> Array:
        relative = np.where(guess == 0, 0.1 * rng.normal(size=guess.shape), guess / scale)
        _, B, C, _, _ = System.from_gain(self._turned(relative), self.order)
        # A fixed input to an integrator hands the size that was drawn for it on to the output.
        settled = np.flatnonzero(~np.isnan(self._drives[:, 0]))
        C[:, settled] *= abs(B[settled]).max(axis=1)
        return (relative * self.aligned(scale)).take(self.free)

    def match(self, controller: System) -> Array:
        gain = controller.as_gain()
        if not np.array_equal(self.gain(gain.take(self.free)), gain):
            gain = self._nearest(controller)
            if not self._is_realisation(gain, controller):
                raise ValueError("it lacks the integrators, or the roll-off, that the goals need")
        return gain.take(self.free)

    def adopted(self, controller: System, rate: float) -> System:
        """A controller of at most this order, in this form: itself if it has the integrators.

        Otherwise it gets integral action below the frequency `rate`; or, if its order leaves no room for
        that, its slowest modes become integrators.
        """
        order, extended = len(controller.A), len(controller.A) + self.count
        if order >= max(self.count, 1):
            gain = self.at_order(order)._nearest(controller)
            if extended > self.order or self._is_realisation(gain, controller):
                return System.from_gain(gain, order, self._dt)
        family = self.at_order(min(extended, self.order))
        gain = self._extended(controller, rate)[: family.shape[0], : family.shape[1]]
        return System.from_gain(family.gain(gain.take(family.free)), family.order, self._dt)

    def _is_realisation(self, gain: Array, controller: System) -> bool:
        # Exact integrators choose the points, where rounded ones would pass for very slow poles.
        order = len(controller.A)
        return Target(System.from_gain(gain, order), order, self._dt).is_met(controller.as_gain())

    def _turned(self, gain: Array) -> Array:
        return gain.T if self.chains.dual else gain

    def _nearest(self, controller: System) -> Array:
        """Its gain, in coordinates of which the first are as nearly the integrals as any can be."""
        A, B, C, D, _ = System.from_gain(self._turned(controller.balanced().as_gain()), self.order)
        generator, W = A - bool(self._dt) * np.eye(self.order), np.zeros((0, self.order))
        generator[abs(generator) < ROUNDED * bool(self._dt)] = 0.0
        units = np.append(abs(B).max(axis=0), np.full(self.order, abs(generator).max()))
        units[units == 0] = 1.0
        for depth in range(len(self.chains.stages)):
            drives = self._drives[self._depths == depth, : self._inputs + len(W)]
            if np.isnan(drives).any():
                rest = _complement(W)
                rows = np.linalg.svd(rest @ generator @ rest.T)[0][:, -len(drives) :].T @ rest
            else:
                wanted = drives @ scipy.linalg.block_diag(np.eye(self._inputs), W)
                rows = np.linalg.lstsq((np.hstack([B, generator]) / units).T, (wanted / units).T)[0].T
            W = np.vstack([W, rows])
        T = np.vstack([W, _complement(W)])
        sizes = np.where(T.any(axis=1), np.linalg.norm(T, axis=1), 1.0)
        inverse = np.linalg.pinv(T / sizes[:, None]) / sizes
        gain = System(T @ A @ inverse, T @ B, C @ inverse, D).as_gain()
        return self.gain(self._turned(gain).take(self.free))

    def _extended(self, controller: System, rate: float) -> Array:
        """Its gain with integrators in parallel, whose response at s = `rate` is its own."""
        A, B, C, D, _ = System.from_gain(self._turned(controller.as_gain()), len(controller.A))
        response = D + C @ np.linalg.lstsq((rate + bool(self._dt)) * np.eye(len(A)) - A, B)[0]
        inputs, links = np.hsplit(self._example, [self._inputs])
        integrals = np.linalg.solve(np.eye(self.count) - links, inputs)
        outputs = response @ np.linalg.pinv(integrals) * rate ** (self._depths + 1)
        A = scipy.linalg.block_diag(links + bool(self._dt) * np.eye(self.count), A)
        return self._turned(System(A, np.vstack([inputs, B]), np.hstack([outputs, C]), D).as_gain())


def _complement(rows: Array) -> Array:
    """Orthonormal rows that complete these to a basis."""
    return np.linalg.qr(rows.T, mode="complete")[0].T[len(rows) :]
