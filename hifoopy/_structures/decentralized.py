"""Controllers made of separate blocks."""

import numbers
from collections.abc import Iterable, Sequence
from itertools import accumulate, combinations, pairwise
from typing import Any, NamedTuple

import numpy as np

from hifoopy._bounds.fixed_modes import minimal
from hifoopy._limits import MAX_PARAMETERS
from hifoopy._structures.base import Structure
from hifoopy._structures.matching import Target, padded
from hifoopy._structures.parametrization import Parametrization
from hifoopy._structures.pattern import Pattern
from hifoopy._system import System
from hifoopy._typing import Array

Groups = list[list[int]]


class Decentralized(Structure):
    """Separate controllers, each joining its own measurements to its own controls.

    Parameters
    ----------
    blocks : int, Structure, or a list of them
        The order or the structure of each block. A single one applies to every block, each being tuned apart.
    controls, measurements : list, optional
        For each block an index or a list of indices, counted from 0 among the plant's controls and
        measurements. By default block i joins measurement i to control i.
    sizes : list of (int, int), optional
        In place of the indices: the numbers of controls and of measurements of blocks along the diagonal.

    Notes
    -----
    `Design.parameters` adds the block's number to each name, as in ``kp_0``.

    Examples
    --------
    >>> diagonal_gain = Decentralized()
    >>> crossed_loops = Decentralized([0, 2], measurements=[1, 0])
    >>> Decentralized([1, 0], sizes=[(2, 1), (1, 1)])
    Decentralized([1, 0], controls=[[0, 1], [2]], measurements=[[0], [1]])
    """

    def __init__(
        self,
        blocks: int | Structure | Sequence[int | Structure] = 0,
        *,
        controls: Sequence[int | Sequence[int]] | None = None,
        measurements: Sequence[int | Sequence[int]] | None = None,
        sizes: Sequence[tuple[int, int]] | None = None,
    ) -> None:
        self.blocks = [*map(_as_block, blocks)] if isinstance(blocks, Iterable) else _as_block(blocks)
        self.controls, self.measurements = (
            _groups(controls, "controls"),
            _groups(measurements, "measurements"),
        )
        # Without indices, a signal that no block uses is more likely a slip than a choice.
        self._covers = controls is None, measurements is None
        if sizes is not None:
            if controls is not None or measurements is not None:
                raise ValueError("give Decentralized either sizes, or controls and measurements, not both")
            self.controls, self.measurements = _consecutive(sizes)
        lists = {"blocks": self.blocks, "controls": self.controls, "measurements": self.measurements}
        counts = {name: len(items) for name, items in lists.items() if isinstance(items, list)}
        if len(set(counts.values())) > 1 or 0 in counts.values():
            found = ", ".join(f"{count} for {name}" for name, count in counts.items())
            raise ValueError(f"Decentralized needs one entry for each block, at least one, but has {found}")
        self._count = max(counts.values(), default=0)
        pairs = zip(self.controls or [], self.measurements or [], strict=False)
        for (i, first), (j, second) in combinations(enumerate(pairs), 2):
            if all(set(a) & set(b) for a, b in zip(first, second, strict=True)):
                raise ValueError(f"blocks {i} and {j} join the same measurement to the same control")

    def __repr__(self) -> str:
        return self._describe(repr(self.blocks), controls=self.controls, measurements=self.measurements)

    def bind(self, ncon: int, nmeas: int, dt: float) -> Parametrization:
        count = self._count or ncon
        singles = [[i] for i in range(count)]
        controls, measurements = self.controls or singles, self.measurements or singles
        sides = zip(("controls", "measurements"), (controls, measurements), (ncon, nmeas), strict=True)
        for (name, groups, available), covers in zip(sides, self._covers, strict=True):
            needed = max(map(max, groups)) + 1
            if needed > available or (covers and needed < available):
                raise ValueError(
                    f"structure: the blocks of Decentralized use {name} 0 to {needed - 1}, but the plant has "
                    f"{available}; say which each block uses, with controls= and measurements="
                )
        blocks = self.blocks if isinstance(self.blocks, list) else [self.blocks] * count
        parts = []
        for i, (block, rows, columns) in enumerate(zip(blocks, controls, measurements, strict=True)):
            structure = block if isinstance(block, Structure) else Pattern(a=np.full((block, block), np.nan))
            try:
                parts.append(structure.bind(len(rows), len(columns), dt))
            except ValueError as error:
                raise ValueError(f"block {i} of Decentralized: {error}") from None
        return _Blocks(parts, controls, measurements, (ncon, nmeas), dt)


def _as_index(value: Any, what: str) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"Decentralized: {what}, not {value!r}")
    if value < 0:
        raise ValueError(f"Decentralized: {what}, and cannot be negative: {value}")
    return int(value)


def _as_block(block: Any) -> int | Structure:
    if isinstance(block, Structure):
        return block
    order = _as_index(block, "each of blocks must be an order or a structure such as PID()")
    if order**2 > MAX_PARAMETERS:
        raise ValueError(
            f"Decentralized: a block of order {order:,} passes the limit of {MAX_PARAMETERS:,} parameters"
        )
    return order


def _groups(groups: Any, name: str) -> Groups | None:
    if groups is None:
        return None
    if not isinstance(groups, Iterable):
        raise TypeError(f"Decentralized: {name} must be a list with one entry for each block, not {groups!r}")
    lists = [
        group if isinstance(group, Iterable) and not isinstance(group, str) else [group] for group in groups
    ]
    checked = [[_as_index(i, f"{name} must hold integers") for i in group] for group in lists]
    if any(not group or len(set(group)) < len(group) for group in checked):
        raise ValueError(
            f"Decentralized: {name} must give each block at least one, and none twice: {checked}"
        )
    return checked


def _consecutive(sizes: Any) -> list[Groups]:
    pairs = [*sizes] if isinstance(sizes, Iterable) else []
    if not pairs or any(np.shape(pair) != (2,) for pair in pairs):
        raise ValueError(f"Decentralized: sizes must list (controls, measurements) by block, not {sizes!r}")
    sides = [
        [_as_index(size, "sizes must hold integers") for size in side] for side in zip(*pairs, strict=True)
    ]
    if min(map(min, sides)) < 1:
        raise ValueError(f"Decentralized: sizes must be at least 1, not {sizes!r}")
    return [[[*range(span.start, span.stop)] for span in _spans(side)] for side in sides]


def _spans(lengths: Iterable[int]) -> list[slice]:
    return [slice(*ends) for ends in pairwise(accumulate(lengths, initial=0))]


class _Block(NamedTuple):
    part: Parametrization
    controls: list[int]
    measurements: list[int]
    variables: slice
    entries: Array  # where each entry of the part's K lies in the flattened whole


class _Blocks(Parametrization):
    def __init__(
        self,
        parts: list[Parametrization],
        controls: Groups,
        measurements: Groups,
        sizes: tuple[int, int],
        dt: float,
    ) -> None:
        self.order, self.size = sum(part.order for part in parts), sum(part.size for part in parts)
        self.shape, self._dt = (sizes[0] + self.order, sizes[1] + self.order), dt
        self._blocks = []
        spans = _spans(part.size for part in parts), _spans(part.order for part in parts)
        for part, rows, columns, variables, span in zip(parts, controls, measurements, *spans, strict=True):
            states = np.arange(span.start, span.stop)
            grid = np.ix_(np.append(rows, sizes[0] + states), np.append(columns, sizes[1] + states))
            self._blocks.append(
                _Block(part, rows, columns, variables, np.ravel_multi_index(grid, self.shape))
            )
        suggestions = [getattr(part, "suggested", None) for part in parts]
        known = [x for x in suggestions if x is not None]
        self.suggested = np.concatenate(known) if len(known) == len(parts) else None

    def gain(self, x: Array) -> Array:
        gain = np.zeros(self.shape)
        for block in self._blocks:
            gain.put(block.entries, block.part.gain(x[block.variables]))
        return gain

    def pull_back(self, x: Array, gradients: Array) -> Array:
        flat = gradients.reshape(len(gradients), self.shape[0] * self.shape[1])
        return np.concatenate(
            [b.part.pull_back(x[b.variables], flat.take(b.entries, axis=1)) for b in self._blocks], axis=1
        )

    def steps(self, x: Array, scale: Array) -> Array:
        return np.concatenate([b.part.steps(x[b.variables], scale.take(b.entries)) for b in self._blocks])

    def draw(self, guess: Array, scale: Array, omega: float, rng: np.random.Generator) -> Array:
        return np.concatenate(
            [b.part.draw(guess.take(b.entries), scale.take(b.entries), omega, rng) for b in self._blocks]
        )

    def match(self, controller: System) -> Array:
        A, B, C, D, dt = controller
        # States that were added to reach the order keep their pole, which may be chosen to do no harm.
        idle = A.diagonal()[~(B.any(axis=1) | C.any(axis=0) | (A - np.diag(A.diagonal())).any(axis=1))]
        found = []
        for i, (part, rows, columns, _, _) in enumerate(self._blocks):
            block = System(*minimal(A, B[:, columns], C[rows]), D[rows][:, columns], dt)
            if len(idle) and len(block.A) < part.order:
                block = padded(block, part.order, self._dt, idle[-1])
            try:
                found.append(part.match(block))
            except ValueError as error:
                raise ValueError(f"in block {i}, {error}") from None
        x = np.concatenate(found)
        if not Target(controller, self.order, self._dt).is_met(self.gain(x)):
            raise ValueError("it joins measurements to controls that no block of Decentralized joins")
        return x

    def parameters(self, x: Array) -> dict[str, Any]:
        return {
            f"{name}_{i}": value
            for i, block in enumerate(self._blocks)
            for name, value in block.part.parameters(x[block.variables]).items()
        }
