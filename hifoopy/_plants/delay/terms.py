"""Delays as interconnections: of signals, of a system's entries, and of terms in its equations."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.linalg
from scipy.linalg import block_diag

from hifoopy._checks import as_array, format_shape
from hifoopy._limits import MAX_STATES
from hifoopy._measures.balance import paths
from hifoopy._plants.delay.plant import DeadTime
from hifoopy._plants.operator import Interconnection
from hifoopy._system import System
from hifoopy._typing import Array

# Delays, or a delay and a whole number of samples, that differ by less than this share are equal.
EQUAL = 1e-9
# A direction below this share of a matrix's size is rounding error.
NEGLIGIBLE = 1e-12


def as_delays(value: Any, name: str) -> Array:
    delays = as_array(value, name)
    if not delays.size:
        raise ValueError(f"{name} is empty")
    if (delays < 0).any():
        raise ValueError(
            f"{name} must not be negative, as {delays.min():g} is: that is an advance, which needs the future"
        )
    return delays


def delayed_signals(delays: Array, dt: Any) -> Interconnection:
    """One delay for each signal. In sampled time they are states."""
    m = len(delays)
    if dt:
        counts = samples(delays, dt)
        chains = [(np.eye(k, k=-1), np.eye(k, 1), np.eye(1, k, k - 1), np.eye(1) * (k == 0)) for k in counts]
        A, B, C, D = (block_diag(*each) for each in zip(*chains, strict=True))
        return Interconnection(System(A, B, C, D, dt))
    ports = [i for h in np.unique(delays[delays > 0]) for i in np.flatnonzero(delays == h)]
    chosen, (values, sizes) = np.eye(m)[ports], np.unique(delays[ports], return_counts=True)
    D = np.block([[np.diag(1.0 * (delays == 0)), chosen.T], [chosen, np.zeros((len(ports),) * 2)]])
    operators = tuple(map(DeadTime, values.tolist(), sizes.tolist()))
    return Interconnection(System.from_gain(D, 0, 0 if operators else dt), operators)


def samples(delays: Array, dt: Any) -> list[int]:
    """How many each delay lasts. With an unstated period, delays are in samples."""
    exact = delays / float(dt)
    if not exact.sum() <= MAX_STATES:
        raise ValueError(f"the delays last {exact.sum():.6g} samples, and the limit is {MAX_STATES:,} states")
    if (fractional := abs(exact - exact.round()) > EQUAL * exact).any():
        raise ValueError(
            f"in sampled time a delay must be a whole number of samples, and {delays[fractional][0]:g} is "
            f"{exact[fractional][0]:.6g} of them; round it, or design in continuous time and call discretize"
        )
    return exact.round().astype(int).tolist()


def delayed(process: Interconnection, delay: Any, name: str = "delay") -> Interconnection:
    """The process after one delay, or one for each input, or with one for each entry."""
    delays, (p, m), dt = as_delays(delay, name), process.shape, process.system.dt
    if delays.shape not in ((), (m,), (p, m)):
        raise ValueError(
            f"{name} must be a number, {m} for the inputs of g, or a {p}x{m} matrix for its entries, but is "
            + format_shape(delays.shape)
        )
    if not delays.any():
        return process
    delays, used = np.broadcast_to(delays, (p, m)), process.links()
    if split := _split(delays, used):
        inner = process.after(delayed_signals(split[1], dt)) if split[1].any() else process
        return delayed_signals(split[0], dt).after(inner) if split[0].any() else inner
    if process.operators:  # each output has its own copy
        copies = [_gain(np.eye(p)[[i]], dt).after(process) for i in range(p)]
    else:
        copies = [Interconnection(_row(process.system, i)) for i in range(p)]
        transposed = _transposed(process.system)
        columns = [Interconnection(_transposed(_row(transposed, j))) for j in range(m)]
        if _unstable(columns) < _unstable(copies):
            pairs = zip(columns, (delays * used).T, strict=True)
            parts = [delayed_signals(each, dt).after(column) for column, each in pairs]
            return _gain(np.tile(np.eye(p), m), dt).after(_side_by_side(parts))
    parts = [row.after(delayed_signals(each, dt)) for row, each in zip(copies, delays * used, strict=True)]
    return _side_by_side(parts).after(_gain(np.tile(np.eye(m), (p, 1)), dt))


def pulled_terms(terms: Mapping[float, Array], dt: Any) -> tuple[Array, Array, Interconnection]:
    """Σ M(h) exp(−s h) as L Δ R, with as few signals in Δ as the ranks allow."""
    factors = {h: _factors(terms[h]) for h in sorted(terms) if h and terms[h].any()}
    L = np.hstack([terms[0][:, :0], *(left for left, _ in factors.values())])
    R = np.vstack([terms[0][:0], *(right for _, right in factors.values())])
    return L, R, delayed_signals(np.array([h for h, (_, right) in factors.items() for _ in right]), dt)


def _factors(M: Array) -> tuple[Array, Array]:
    """Some columns of M, and how they combine to give all."""
    scaled = M / np.where(M.any(axis=1), abs(M).max(axis=1), 1.0)[:, None]
    sizes = np.where(M.any(axis=0), abs(scaled).max(axis=0), 1.0)
    _, R, order = scipy.linalg.qr(scaled / sizes, mode="economic", pivoting=True)
    rank = int((abs(R.diagonal()) > NEGLIGIBLE).sum())
    mix = np.linalg.solve(R[:rank, :rank], R[:rank])[:, order.argsort()]
    return M[:, order[:rank]], mix * (abs(mix) > NEGLIGIBLE) * sizes / sizes[order[:rank], None]


def _split(delays: Array, used: Array) -> tuple[Array, Array] | None:
    """Delays of the outputs and of the inputs whose sums are these, if there are any."""
    masked = np.where(used, delays, np.inf)
    inputs = np.where(used.any(axis=0), masked.min(axis=0), 0.0)
    outputs = np.where(used.any(axis=1), (masked - inputs).min(axis=1), 0.0)
    fits = abs(outputs[:, None] + inputs - delays) <= EQUAL * delays
    return (outputs * (outputs > EQUAL * delays.max()), inputs) if fits[used].all() else None


def _row(system: System, i: int) -> System:
    """One output, without the states that it does not see."""
    A, B, C, D, dt = system
    x = C[i].astype(bool) @ paths(A) > 0
    A, B, C, D, _ = System(A[x][:, x], B[x], C[[i]][:, x], D[[i]], dt).balanced()
    generator = A - bool(dt) * np.eye(len(A))
    if len(A) > 1:  # Arnoldi's basis of the observable states, by a Hessenberg form
        first = np.linalg.qr(C.T, mode="complete")[0]
        H, Q = scipy.linalg.hessenberg(first.T @ generator.T @ first, calc_q=True)
        if len(ends := np.flatnonzero(abs(H.diagonal(-1)) <= 1e3 * NEGLIGIBLE * abs(H).max())):
            V = (first @ Q)[:, : ends[0] + 1]
            A, B, C = V.T @ A @ V, V.T @ B, C @ V
    return System(A, B, C, D, dt)


def _transposed(system: System) -> System:
    return System(system.A.T, system.C.T, system.B.T, system.D.T, system.dt)


def _unstable(parts: list[Interconnection]) -> int:
    poles = np.concatenate([part.system.poles for part in parts])
    heights = abs(poles) - 1 if parts[0].system.dt else poles.real
    return int((heights > -EQUAL * abs(poles).max(initial=0.0) - 1e-300).sum())


def _gain(D: Array, dt: Any) -> Interconnection:
    return Interconnection(System.from_gain(D, 0, dt))


def _side_by_side(parts: list[Interconnection]) -> Interconnection:
    A, B, C, D = (block_diag(*(part.system[i] for part in parts)) for i in range(4))
    rows, columns = (
        np.concatenate([np.arange(part.system.sizes[side]) >= part.shape[side] for part in parts]).argsort(
            kind="stable"
        )
        for side in (0, 1)
    )
    system = System(A, B[:, columns], C[rows], D[rows][:, columns], parts[0].system.dt or 0)
    return Interconnection(system, sum((part.operators for part in parts), ()))
