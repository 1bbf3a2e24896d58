"""Several parametrizations side by side, each between its own measurements and controls."""

from collections.abc import Iterable, Sequence
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import numpy as np

from hifoopy._bounds.fixed_modes import minimal
from hifoopy._structures.matching import Target, padded
from hifoopy._structures.parametrization import GainClaim, Parametrization
from hifoopy._system import System
from hifoopy._typing import Array


def spans(lengths: Iterable[int]) -> list[slice]:
    """Consecutive slices of these lengths."""
    return [slice(*ends) for ends in pairwise(accumulate(lengths, initial=0))]


class Block(NamedTuple):
    part: Parametrization
    controls: list[int]
    measurements: list[int]
    variables: slice
    entries: Array  # where each entry of the part's K lies in the flattened whole


class Blocks(Parametrization):
    """K with the given (parametrization, rows, columns) as its blocks, and zero elsewhere.

    Rows count among the controls and columns among the measurements. Blocks may share rows or columns, but
    not both. Variables and states follow the order of the blocks.
    """

    def __init__(
        self, blocks: Sequence[tuple[Parametrization, list[int], list[int]]], ncon: int, nmeas: int, dt: float
    ) -> None:
        parts = [part for part, _, _ in blocks]
        self.order, self.size = sum(part.order for part in parts), sum(part.size for part in parts)
        self.shape, self._dt = (ncon + self.order, nmeas + self.order), dt
        self.blocks = []
        ranges = spans(part.size for part in parts), spans(part.order for part in parts)
        for (part, rows, columns), variables, span in zip(blocks, *ranges, strict=True):
            states = np.arange(span.start, span.stop)
            grid = np.ix_(np.append(rows, ncon + states), np.append(columns, nmeas + states))
            self.blocks.append(Block(part, rows, columns, variables, np.ravel_multi_index(grid, self.shape)))
        known = [part.suggested for part in parts if part.suggested is not None]
        self.suggested = np.concatenate(known) if len(known) == len(parts) else None

    def gain(self, x: Array) -> Array:
        gain = np.zeros(self.shape)
        for block in self.blocks:
            gain.put(block.entries, block.part.gain(x[block.variables]))
        return gain

    def entries(self) -> tuple[Array, Array] | None:
        free = []
        for block in self.blocks:
            if (own := block.part.entries()) is None:
                return None
            free.append(block.entries.take(own[1]))
        return self.gain(np.zeros(self.size)), np.concatenate(free)

    def pull_back(self, x: Array, gradients: Array) -> Array:
        flat = gradients.reshape(len(gradients), self.shape[0] * self.shape[1])
        return np.concatenate(
            [b.part.pull_back(x[b.variables], flat.take(b.entries, axis=1)) for b in self.blocks], axis=1
        )

    def steps(self, x: Array, scale: Array) -> Array:
        return np.concatenate([b.part.steps(x[b.variables], scale.take(b.entries)) for b in self.blocks])

    def aligned(self, scale: Array) -> Array:
        scale = scale.copy()
        for block in self.blocks:
            scale.put(block.entries, block.part.aligned(scale.take(block.entries)))
        return scale

    def draw(self, guess: Array, scale: Array, omega: float, rng: np.random.Generator) -> Array:
        return np.concatenate(
            [b.part.draw(guess.take(b.entries), scale.take(b.entries), omega, rng) for b in self.blocks]
        )

    @property
    def gain_claim(self) -> GainClaim:
        filters = all(block.part.gain_claim is GainClaim.FILTER for block in self.blocks)
        return GainClaim.FILTER if filters else super().gain_claim

    def with_unit_gain(self) -> Parametrization:
        blocks = [(b.part.with_unit_gain(), b.controls, b.measurements) for b in self.blocks]
        return Blocks(blocks, self.shape[0] - self.order, self.shape[1] - self.order, self._dt)

    def at_poles(self, x: Array, poles: Array, rng: np.random.Generator) -> Array:
        return np.concatenate([b.part.at_poles(x[b.variables], poles, rng) for b in self.blocks])

    def match(self, controller: System) -> Array:
        A, B, C, D, dt = controller
        # States that were added to reach the order keep their pole, which may be chosen to do no harm.
        idle = A.diagonal()[~(B.any(axis=1) | C.any(axis=0) | (A - np.diag(A.diagonal())).any(axis=1))]
        found = []
        for i, (part, rows, columns, _, _) in enumerate(self.blocks):
            block = System(*minimal(A, B[:, columns], C[rows]), D[rows][:, columns], dt)
            if len(idle) and len(block.A) < part.order:
                block = padded(block, part.order, self._dt, idle[-1])
            try:
                found.append(part.match(block))
            except ValueError as error:
                raise ValueError(f"in block {i}, {error}") from None
        x = np.concatenate(found)
        if not Target(controller, self.order, self._dt).is_met(self.gain(x)):
            raise ValueError("it joins measurements to controls that no block joins")
        return x

    def parameters(self, x: Array) -> dict[str, Any]:
        return {
            f"{name}_{i}": value
            for i, block in enumerate(self.blocks)
            for name, value in block.part.parameters(x[block.variables]).items()
        }
