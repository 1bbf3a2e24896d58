"""From a transfer matrix to state space.

control.ss is no use here: it drops numerator coefficients below 1e-14, and so turns 1e-18 / (s + 1)² into 0.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from hifoopy._checks import as_array, check_size
from hifoopy._io.realization.degree import Entries
from hifoopy._io.realization.entry import EPS, ULPS, Entry, power_of_two
from hifoopy._io.realization.minimal import without_spare_states
from hifoopy._io.realization.polynomials import Ratio
from hifoopy._io.realization.sections import Cascade
from hifoopy._io.warn import warn
from hifoopy._limits import MAX_STATES
from hifoopy._system import System
from hifoopy._typing import Array

Rows = Sequence[Sequence[Any]]

# In a matrix, k poles are integrators if their polynomial is this near to s^k, in units of the fastest pole.
_SCATTERED, _LONGEST_CHAIN = 1e-13, 4
# A direction off both axes, where poles and zeros are rare.
_RAY = np.exp(1.3j)


def realize(numerators: Rows, denominators: Rows, sampled: bool) -> dict[str, Any]:
    """A, B, C and D of a transfer matrix, given as rows of polynomials in descending powers."""
    return _realize(Ratio, (numerators, denominators), sampled)


def realize_zpk(zeros: Rows, poles: Rows, gains: Any, sampled: bool) -> dict[str, Any]:
    """A, B, C and D of a transfer matrix, given as rows of zeros, of poles and of gains."""
    return _realize(Cascade, (zeros, poles, np.reshape(gains, (len(zeros), -1)).tolist()), sampled)


@np.errstate(all="ignore")  # what overflows is reported as not finite
def _realize(form: type[Ratio | Cascade], tables: tuple[Rows, ...], sampled: bool) -> dict[str, Any]:
    """Poles that several entries share become one state, since no controller could move their copies."""
    D = np.zeros((len(tables[0]), len(tables[0][0])))
    places = {(i, j): f" from input {j} to output {i}" * (D.size > 1) for i, j in np.ndindex(D.shape)}
    entries: Entries = {}
    for (i, j), where in places.items():
        entry = form(*(table[i][j] for table in tables), sampled=sampled, where=where)  # type: ignore[misc]
        D[i, j] = entry.direct
        if entry.order:
            entries[i, j] = entry
    orders = {(j, entry.key): entry.order for (_, j), entry in entries.items()}
    check_size((sum(orders.values()),) * 2, "the realisation", MAX_STATES)

    if entries and D.size > 1:
        entries = _with_exact_integrators(entries, sampled)
    system, doubtful = _side_by_side(entries, D, sampled), False
    if entries:
        system, doubtful = without_spare_states(system, entries)
    if coarse := [places[i, j] for (i, j), entry in entries.items() if entry.is_coarse]:
        warn_coarse(f"coefficients of the transfer function{coarse[0]}", sampled)
    elif doubtful:
        warn(
            "The transfer function is too coarse to tell whether an unstable or marginal pole cancels, or is "
            "shared between entries. Its states are kept, though no controller may move them. "
            + _advice(sampled)
        )
    return dict(zip("ABCD", system, strict=False))


def warn_coarse(numbers: str, sampled: bool) -> None:
    warn(
        f"The {numbers} are too coarse: their last digits decide whether it is stable, or much of its "
        f"response, so results may be wrong. {_advice(sampled)}"
    )


def _advice(sampled: bool) -> str:
    if sampled:
        return "Give the continuous system in state space, and sample that: control.c2d(control.ss(g), dt)"
    return "Give the system in state space"


def _with_exact_integrators(entries: Entries, sampled: bool) -> Entries:
    """A matrix computed from state space has its integrators scattered, and differently in each row."""
    fastest = max(sampled, *(abs(entry.poles).max() for entry in entries.values())) or 1.0
    counts, spreads = {}, {}
    for place, entry in entries.items():
        slowest = sorted(entry.poles / fastest, key=abs)[:_LONGEST_CHAIN]
        for k in range(1, len(slowest) + 1):
            if (spread := abs(np.poly(slowest[:k])[1:]).max()) <= _SCATTERED:
                counts[place], spreads[place] = k, spread
    # Where all entries agree on more than rounding, the poles are meant. A pair may stand beside integrators.
    slow = np.array([spread for place, spread in spreads.items() if spread or max(counts.values()) == 1])
    if not slow.size or (slow.min() > ULPS * EPS and np.allclose(slow, slow[0], atol=0)):
        return entries
    exact = entries | {
        place: entries[place].with_integrators(k) for place, k in counts.items() if spreads[place]
    }
    return {place: entry for place, entry in exact.items() if entry.order}


def _side_by_side(entries: Entries, D: Array, sampled: bool) -> System:
    """One block of states for each input and each distinct key in its column."""
    slowest = _integrator_speed(list(entries.values()))
    blocks: dict[Any, tuple[Array, Array, Array]] = {}
    for (i, j), entry in entries.items():
        A, b, c = entry.realize(slowest)
        empty = A, np.outer(b, np.arange(D.shape[1]) == j), np.zeros((len(D), len(A)))
        blocks.setdefault((j, entry.key), empty)[2][i] = c
    parts: list[tuple[Array, ...]] = [(np.zeros((0, 0)), D[:0], D[:, :0])]
    for A, B, C in blocks.values():
        even = power_of_two(np.sqrt(abs(C).max() or 1.0) / np.sqrt(abs(B).max()))
        parts.append(tuple(as_array(M, "the realisation") for M in (A, B * even, C / even)))
    As, Bs, Cs = zip(*parts, strict=True)
    return System(block_diag(*As), np.vstack(Bs), np.hstack(Cs), D, sampled)


def _integrator_speed(entries: list[Entry]) -> float:
    """That of the slowest other pole, or the crossover frequency if that is lower.

    Round z = 1, LAPACK's balancing cannot shorten the links of a chain, and its eigenvalues would scatter.
    """
    speeds = [abs(entry.poles) for entry in entries]
    chain = max((np.count_nonzero(each == 0) for each in speeds), default=0)
    if not chain:
        return 1.0
    slowest = min(each[each > 0].min(initial=1.0) for each in speeds)
    gain = max(abs(entry.response(np.array([slowest * _RAY]))[0].item()) for entry in entries)
    return slowest * (gain ** (1 / chain) if 0 < gain < 1 else 1.0)
