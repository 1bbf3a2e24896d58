"""The generalised plant of mixed-sensitivity design."""

from typing import Any

import numpy as np
from scipy.linalg import block_diag

from hifoopy._checks import common_dt
from hifoopy._io.convert import as_system
from hifoopy._limits import MAX_SIGNALS, MAX_STATES
from hifoopy._plants.plant import Plant
from hifoopy._system import System


def mixed_sensitivity(g: Any, w1: Any = None, w2: Any = None, w3: Any = None) -> Plant:
    """The plant whose closed loop is ``[w1 S; w2 K S; w3 T]``, as `control.augw` describes it.

    Here S = (I + g K)⁻¹ and T = I - S. The controller measures the error e = r - g u, so it goes into an
    ordinary loop with negative feedback.

    Parameters
    ----------
    g : system
        The system to control, in any form that `load_plant` takes, without performance channels.
    w1, w2, w3 : float, matrix, system or None
        The weights on the error, the control and the output. A float or a SISO system weights every channel
        alike; any other weight needs one input for each channel. None, or anything empty such as
        ``[]``, leaves that term out.

    Returns
    -------
    Plant
        Its inputs are named ``r[i]`` and ``u[i]``, its outputs ``z1[i]``, ``z2[i]``, ``z3[i]`` and ``e[i]``.
        Its states are those of w1, w2, w3 and g, in that order.

    Examples
    --------
    >>> import control
    >>> plant = mixed_sensitivity(control.tf(1, [1, 1]), control.tf([0.5, 1], [1, 0.01]), 0.1)
    >>> plant.output_names
    ('z1[0]', 'z2[0]', 'e[0]')
    """
    G = as_system(g, "g", allow_performance=False)
    given = {"w1": w1, "w2": w2, "w3": w3}
    weights = {name: as_system(weight, name) for name, weight in given.items() if not _is_empty(weight)}
    if not weights:
        raise ValueError("at least one of the weights w1, w2 and w3 must be given")
    dt = common_dt({name: system.dt for name, system in ({"g": G} | weights).items()})
    (p, m), n = G.D.shape, len(G.A)
    copies = {name: _copies(weight, name, m if name == "w2" else p) for name, weight in weights.items()}
    states = {name: copies[name] * len(weight.A) for name, weight in weights.items()}
    rows = {name: copies[name] * len(weight.D) for name, weight in weights.items()}
    _check_total({"g": n} | states, "states", MAX_STATES)
    _check_total(rows, "performance outputs", MAX_SIGNALS)

    # Each signal, as a matrix that multiplies (state of g, r, u).
    r, u = np.eye(p, n + p + m, n), np.eye(m, n + p + m, n + p)
    y = np.hstack([G.C, np.zeros((p, p)), G.D])
    signals = {"w1": r - y, "w2": u, "w3": y}
    weighted = np.vstack([signals[name] for name in weights])

    W = _side_by_side([weight for name, weight in weights.items() for _ in range(copies[name])])
    k = len(W.A)
    dynamics = np.block([[W.A, W.B @ weighted], [np.zeros((n, k)), G.A, np.zeros((n, p)), G.B]])
    z, e = np.hstack([W.C, W.D @ weighted]), np.hstack([np.zeros((p, k)), r - y])
    (A, B1, B), (C1, D11, D12), (C, D21, D) = (np.hsplit(M, [k + n, k + n + p]) for M in (dynamics, z, e))

    outputs = {f"z{name[1]}": count for name, count in rows.items()} | {"e": p}
    names: dict[str, Any] = {"input_names": _numbered({"r": p, "u": m}), "output_names": _numbered(outputs)}
    return Plant(A, B, C, D, B1=B1, C1=C1, D11=D11, D12=D12, D21=D21, dt=dt, **names)


def _is_empty(weight: Any) -> bool:
    """Whether this is None, a matrix without entries, or a system without signals."""
    if isinstance(weight, list | tuple):
        return all(map(_is_empty, weight))
    return weight is None or 0 in getattr(getattr(weight, "D", weight), "shape", ())


def _copies(weight: System, name: str, channels: int) -> int:
    """How often the weight is repeated to give one input for each channel."""
    if weight.D.shape == (1, 1):
        return channels
    if weight.D.shape[1] != channels:
        raise ValueError(
            f"{name} has the wrong size: it is {len(weight.D)}x{weight.D.shape[1]}, but must be SISO or have "
            f"as many inputs as g has {'inputs' if name == 'w2' else 'outputs'}, {channels}"
        )
    return 1


def _check_total(counts: dict[str, int], what: str, limit: int) -> None:
    if (total := sum(counts.values())) > limit:
        shares = ", ".join(f"{count:,} from {name}" for name, count in counts.items() if count)
        raise ValueError(
            f"the weighted plant is too large: it would have {total:,} {what} ({shares}), and the limit is "
            f"{limit:,}; a SISO weight is repeated for each channel, so use smaller weights or fewer channels"
        )


def _side_by_side(systems: list[System]) -> System:
    A, B, C, D = (block_diag(*(system[i] for system in systems)) for i in range(4))
    return System(A, B, C, D)


def _numbered(counts: dict[str, int]) -> list[str]:
    return [f"{signal}[{i}]" for signal, count in counts.items() for i in range(count)]
