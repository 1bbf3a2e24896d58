"""From a transfer matrix to state space.

control.ss is no use here: it drops numerator coefficients below 1e-14, and so turns 1e-18 / (s + 1)² into 0.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.linalg import block_diag, companion, matrix_balance

from hifoopy._checks import as_array, check_size
from hifoopy._limits import MAX_STATES
from hifoopy._typing import Array

# Tolerances for the rank decisions that remove states, boldest first: repeated poles blur the ranks.
_RANK_TOLERANCES = (1e-8, 1e-10, 1e-12, 1e-14)
# States are removed only if the response then changes by less than this, relative to its size.
_RESPONSE_TOLERANCE = 1e-8
# The response is compared on a ray off both axes, where poles and zeros are rare.
_RAY = np.exp(1.3j)

Ratio = tuple[Array, Array]


def realize(
    numerators: Sequence[Sequence[Any]], denominators: Sequence[Sequence[Any]], sampled: bool
) -> dict[str, Any]:
    """A, B, C and D of a transfer matrix, given as rows of polynomials in descending powers.

    Poles that several entries share become one state, since no controller could move their copies.
    """
    shape = (len(numerators), len(numerators[0]))
    with np.errstate(all="ignore"):  # what overflows is reported as not finite
        ratios = {
            (i, j): _monic(
                numerators[i][j], denominators[i][j], f" from input {j} to output {i}" * (shape != (1, 1))
            )
            for i, j in np.ndindex(shape)
        }
        A, B, C, D = _companion_blocks(ratios, shape)
        if len(A):
            A, B, C = _without_spare_states(A, B, C, D, ratios, sampled)
    return {"A": A, "B": B, "C": C, "D": D}


def realize_zpk(
    zeros: Sequence[Sequence[Any]], poles: Sequence[Sequence[Any]], gains: Any, sampled: bool
) -> dict[str, Any]:
    """A, B, C and D of a transfer matrix, given as rows of zeros, of poles and of gains."""
    shape = (len(zeros), len(zeros[0]))
    gains = np.reshape(gains, shape)
    rows, columns = map(range, shape)
    numerators = [[gains[i, j] * np.poly(np.ravel(zeros[i][j])) for j in columns] for i in rows]
    return realize(numerators, [[np.poly(np.ravel(each)) for each in row] for row in poles], sampled)


def _monic(numerator: Any, denominator: Any, where: str) -> Ratio:
    """The two polynomials with equal lengths, no common power of s, and a leading 1 in the denominator."""
    num, den = (
        np.trim_zeros(as_array(coefficients, f"the {name}{where}").ravel(), "f")
        for name, coefficients in (("numerator", numerator), ("denominator", denominator))
    )
    if not den.size:
        raise ValueError(f"the denominator{where} is zero")
    if len(num) > len(den):
        raise ValueError(
            f"the transfer function{where} is improper (numerator of degree {len(num) - 1}, denominator of "
            f"degree {len(den) - 1}), so it has no state-space form; add fast poles"
        )
    if not num.size:
        return np.zeros(1), np.ones(1)
    both = as_array(
        np.column_stack([np.pad(num, (len(den) - len(num), 0)), den]) / den[0], "the coefficients"
    )
    num, den = both[: np.flatnonzero(both.any(axis=1))[-1] + 1].T
    return num, den


def _companion_blocks(ratios: dict[Any, Ratio], shape: tuple[int, int]) -> tuple[Array, Array, Array, Array]:
    """One balanced companion form for each input and each denominator in its column."""
    D = np.zeros(shape)
    outputs: dict[tuple[int, tuple[float, ...]], Array] = {}
    for (i, j), (num, den) in ratios.items():
        D[i, j] = num[0]
        if (remainder := num[1:] - num[0] * den[1:]).any():
            outputs.setdefault((j, tuple(den)), np.zeros((shape[0], len(remainder))))[i] = remainder
    check_size((sum(C.shape[1] for C in outputs.values()),) * 2, "the realisation", MAX_STATES)

    blocks = [(np.zeros((0, 0)), np.zeros((0, shape[1])), np.zeros((shape[0], 0)))]
    for (j, coefficients), C in outputs.items():
        A, (scale, _) = matrix_balance(companion(coefficients), permute=False, separate=True)
        # Share the gain evenly between B and C, by a power of two so that nothing is rounded.
        scale = scale * np.exp2(-np.round(np.log2(np.abs(C * scale).max() * scale[0]) / 2))
        B = np.zeros((len(A), shape[1]))
        B[0, j] = 1 / scale[0]
        blocks.append((A, as_array(B, "the realisation"), as_array(C * scale, "the realisation")))
    As, Bs, Cs = zip(*blocks, strict=True)
    return block_diag(*As), np.vstack(Bs), np.hstack(Cs), D


def _without_spare_states(
    A: Array, B: Array, C: Array, D: Array, ratios: dict[Any, Ratio], sampled: bool
) -> tuple[Array, ...]:
    """The smallest realisation found that keeps the response; the given one if none is smaller."""
    import control

    poles = np.concatenate([np.roots(den) for _, den in ratios.values()])
    # The slow dynamics gather round s = 0 in continuous time, and round z = 1 in sampled time.
    points = np.concatenate([_ray(poles - centre) + centre for centre in range(1 + sampled)])
    exact = np.array([np.polyval(num, points) / np.polyval(den, points) for num, den in ratios.values()])
    exact = exact.T.reshape(-1, *D.shape)
    # The size of each entry is that of its row and its column, whatever their units.
    rows = np.abs(exact).max(axis=2, keepdims=True)
    size = rows * np.nan_to_num(np.abs(exact) / rows).max(axis=1, keepdims=True)

    system = control.StateSpace(A, B, C, D, remove_useless_states=False)
    for tolerance in _RANK_TOLERANCES:
        small = system.minreal(tolerance)
        if small.nstates == len(A):
            break
        resolvents = points[:, None, None] * np.eye(small.nstates) - small.A
        response = small.C @ np.linalg.solve(resolvents, small.B) + D
        if (np.abs(response - exact) <= _RESPONSE_TOLERANCE * size).all():
            return small.A, small.B, small.C
    return A, B, C


def _ray(poles: Array) -> Array:
    """Points from well below the slowest of the poles up to the fastest."""
    speeds = np.abs(poles[poles != 0]) if poles.any() else np.ones(1)
    return _RAY * np.geomspace(speeds.min() / 100, speeds.max(), 12)
