"""Blocks joined by the names of their signals, and the slips that this can show."""

from collections import Counter
from collections.abc import Sequence
from difflib import SequenceMatcher
from itertools import product
from typing import Any

import numpy as np

from hifoopy._checks import common_dt
from hifoopy._diagrams.blocks import Block, Fixed, Tunable, Unsized
from hifoopy._io.warn import warn
from hifoopy._measures.balance import paths
from hifoopy._plants.operator import Interconnection, owner
from hifoopy._plants.wiring import Ports, Wiring, entries, place_blocks, side_by_side, stem, suggestion

# Names this alike may be one name misspelt, as "ee" and "e" are; "y_ref" and "y_err" are not.
ALIKE = 0.65
# In a name of this many characters, one that is missing or out of place is a slip, and not another name.
WORD = 4

_RENAME = "If they are different signals, give them names that differ more"


def connect(blocks: Sequence[Block]) -> Wiring:
    """The wiring of these blocks. Its `dt` is None if no block states one."""
    names = Counter(block.name for block in blocks if isinstance(block, Tunable))
    if not names:
        raise ValueError("the diagram has nothing to tune; add a block Tunable(name, structure, ...)")
    if repeated := [name for name, count in names.items() if count > 1]:
        raise ValueError(f"two tunable blocks are named {repeated[0]!r}; give each its own name")
    signals = _signals(blocks := _with_sizes(blocks))
    wired = [
        (block, Ports(*(_positions(side, signals) for side in (block.inputs, block.outputs))))
        for block in blocks
    ]
    sources: dict[int, Block] = {}
    for block, ports in wired:
        for i in ports.outputs:
            if i in sources:
                raise ValueError(
                    f"the signal {signals[i]!r} has two sources, {_label(sources[i])} and {_label(block)}; "
                    "give each its own name, and add them with control.summing_junction if that is meant"
                )
            sources[i] = block
    external = tuple(i for i in range(len(signals)) if i not in sources)
    _check_vectors(signals, sources, external)
    dt = _time_base([block for block in blocks if isinstance(block, Fixed)])
    given = [
        (
            block.fixed((len(ports.outputs), len(ports.inputs)), dt) if isinstance(block, Unsized) else block,
            ports,
        )
        for block, ports in wired
        if not isinstance(block, Tunable)
    ]
    dt, rational = (
        _time_base([block for block, _ in given]),
        [pair for pair in given if not pair[0].operators],
    )
    reads, drives = ([i for _, ports in rational for i in ports[side]] for side in (0, 1))
    fixed = side_by_side([block.system for block, _ in rational], reads, drives, len(signals), dt)
    pulled = [
        (Interconnection(block.system, block.operators), ports) for block, ports in given if block.operators
    ]
    tunable = {block.name: ports for block, ports in wired if isinstance(block, Tunable)}
    wiring = Wiring(signals, fixed, tunable, external, tuple(pulled))
    if pulled:
        owner(wiring.operators)
    _check_loose_ends(wiring, {i for _, ports in wired for i in ports.inputs})
    _check_external_inputs(wiring)
    wiring.plant(place_blocks([wiring], dict.fromkeys(names, 0)))  # which finds ill-posed loops
    return wiring


def _label(block: Block) -> str:
    return f"the tunable block {block.name!r}" if isinstance(block, Tunable) else block.name


def _with_sizes(blocks: Sequence[Block]) -> list[Block]:
    """Where nothing sizes the signal on one side of an unsized block, it is as long as the other side."""
    blocks = list(blocks)
    sized = {stem(name) for each in blocks if isinstance(each, Fixed) for name in each.inputs + each.outputs}
    unsized = [i for i, block in enumerate(blocks) if isinstance(block, Unsized)]
    for i in unsized * len(unsized):
        block: Any = blocks[i]
        counts = [len(_positions(side, _signals(blocks))) for side in (block.inputs, block.outputs)]
        side = "inputs" if counts[0] < counts[1] else "outputs"
        name = getattr(block, side)[0]
        if min(counts) == 1 < max(counts) and name == stem(name) and name not in sized:
            blocks[i] = block._replace(**{side: [f"{name}[{k}]" for k in range(max(counts))]})
    return blocks


def _signals(blocks: Sequence[Block]) -> tuple[str, ...]:
    """Every scalar signal, with the entries of a vector together and in order."""
    vectors: dict[str, dict[str, Block]] = {}
    for block in blocks:
        for name in (*block.inputs, *block.outputs):
            users = vectors.setdefault(stem(name), {})
            if name != stem(name) or isinstance(block, Fixed):  # a tunable block takes any size
                users.setdefault(name, block)
    signals = []
    for name, users in vectors.items():
        indexed = sorted(users.keys() - {name}, key=lambda entry: (len(entry), entry))
        if name in users and indexed not in ([], [f"{name}[0]"]):
            raise ValueError(
                f"the signal {name!r} is a scalar in {_label(users[name])}, but {_label(users[indexed[-1]])} "
                f"has {indexed[-1]}. Name a vector's entries, or give control.summing_junction its dimension="
            )
        signals += [name] if name in users or not indexed else indexed
    return tuple(signals)


def _positions(names: Sequence[str], signals: Sequence[str]) -> tuple[int, ...]:
    return tuple(i for name in names for i in entries(name, signals))


def _check_vectors(signals: Sequence[str], sources: dict[int, Block], external: Sequence[int]) -> None:
    """Refuse a vector that is read with more entries than its fixed source gives it."""
    for i in external:
        drivers = [sources[j] for j in entries(stem(signals[i]), signals) if j in sources]
        if len(drivers) > 1 and isinstance(drivers[0], Fixed) and all(d is drivers[0] for d in drivers):
            raise ValueError(
                f"{drivers[0].name} gives the signal {stem(signals[i])!r} {len(drivers)} entries, but "
                f"{signals[i]} is read as well"
            )


def _time_base(blocks: Sequence[Fixed]) -> Any:
    dynamic = {block.name: block.system.dt for block in blocks if len(block.system.A) or block.operators}
    # A static gain suits any time base, and has a say only if nothing else does.
    stated = dynamic or {block.name: block.system.dt for block in blocks}
    return common_dt(stated) if any(each is not None for each in stated.values()) else None


def _check_loose_ends(wiring: Wiring, read: set[int]) -> None:
    signals = wiring.signals
    for name, (inputs, outputs) in wiring.tunable.items():
        if len(set(inputs)) < len(inputs):
            raise ValueError(f"the tunable block {name!r} reads a signal twice: {wiring.listing(inputs)}")
        for i in sorted(set(outputs) - read):
            hint = suggestion(signals[i], (stem(signals[j]) for j in wiring.external if j not in inputs))
            raise ValueError(
                f"the tunable block {name!r} is connected to nothing: no block reads its output "
                f"{signals[i]!r}{hint}"
            )
    if any(map(wiring.is_on_a_loop, wiring.tunable)):
        return
    linked = paths(wiring.links())
    for i, j in product(wiring.external, sorted(set(range(len(signals))) - read)):
        start, end = stem(signals[i]), stem(signals[j])
        if linked[j, i] and start != end and _likeness(start, end) > ALIKE:
            raise ValueError(
                f"the diagram has no feedback loop: {start!r} has no source (did you mean {end!r}, "
                f"which no block reads?). {_RENAME}"
            )


def _check_external_inputs(wiring: Wiring) -> None:
    """A misspelt name has no source, so it would pass for one of these, and leave a loop open."""
    names, external = list(map(stem, wiring.signals)), list(wiring.external)
    driven = [i for i in range(len(names)) if i not in external]
    for i, j in product(external, driven):
        if _is_misspelt(names[i], names[j]):
            raise ValueError(f"the signal {names[i]!r} has no source (did you mean {names[j]!r}?). {_RENAME}")

    _, _, C, D, _ = wiring.fixed
    commands = {*external, *(i for ports in wiring.tunable.values() for i in ports.outputs)}
    linked, unread = paths(wiring.links()), wiring.unread
    for block, ports in wiring.tunable.items():
        for e in ports.inputs:
            terms = np.flatnonzero(D[e])
            if C[e].any() or sorted(D[e, terms]) != [-1, 1] or not commands.issuperset(terms):
                continue
            loose = [i for i in terms[D[e, terms].argsort()] if i in external]
            guesses = [
                (j in unread, _likeness(names[i], names[j]), names[i], names[j])
                for i, j in product(loose, driven)
                if C[j].any() and linked[j, e] and ALIKE < _likeness(names[i], names[j]) < 1
            ]
            fact = (
                f"the block {block!r} reads the difference {wiring.signals[e]!r}, which holds no measurement"
            )
            if guesses:
                *_, typed, meant = max(guesses)
                raise ValueError(f"{fact}: {typed!r} has no source (did you mean {meant!r}?). {_RENAME}")
            if loose:
                warn(f"Is a name misspelt? Nothing drives {wiring.listing(loose)}, so {fact}.")


def _likeness(first: str, second: str) -> float:
    return SequenceMatcher(None, first.lower(), second.lower()).ratio()


def _is_misspelt(first: str, second: str) -> bool:
    """Whether they differ only by case or underscores, or by one letter within a word."""
    short, long = sorted((name.lower().replace("_", "") for name in (first, second)), key=len)
    if short == long:
        return first != second and len(short) > 1  # V and v are often two quantities
    inner = [i for i in range(1, len(long) - 1) if long[i : i + 2].isalpha()]
    slips = {
        long[:i] + swapped + long[i + 2 :] for i in inner for swapped in (long[i + 1], long[i + 1] + long[i])
    }
    return len(short) >= WORD and short in slips
