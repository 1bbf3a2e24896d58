"""From fields under their standard names to a Plant."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from hifoopy._checks import as_array, as_dt, as_matrix, check_size, common_dt, declared_shape, format_shape
from hifoopy._io.delays import with_delays
from hifoopy._io.descriptor import eliminate
from hifoopy._io.groups import Channels, grouped_channels
from hifoopy._limits import LARGE_SPARSE, MAX_SIGNALS, MAX_STATES
from hifoopy._plants.plant import LAYOUT, Plant
from hifoopy._plants.sparse.model import SparsePlant, is_sparse
from hifoopy._typing import Array


class LoadedSparsePlant(SparsePlant, saved_as="loaded sparse"):
    """One that the user did not ask for. What it cannot do falls to the `Plant` that `load_plant` gives."""

    def _as_loaded(self) -> Callable[[], Plant]:
        return lambda: assemble(self._to_plain())


def is_large_sparse(A: Any, states: float = LARGE_SPARSE) -> bool:
    return is_sparse(A) and len(A.shape) == 2 and min(A.shape) > states


def assemble(
    fields: dict[str, Any], nmeas: Any = None, ncon: Any = None, dt: Any = None, dense_up_to: float = math.inf
) -> Any:
    """The plant that `fields` describes. `nmeas`, `ncon` and `dt` supply what it leaves open.

    It is a `SparsePlant` if A is sparse and has more states than `dense_up_to`; with delays in continuous
    time, a `DelayPlant`.
    """
    if "ABCD" in fields:
        fields = fields | _unpack(fields["ABCD"], fields["nx"])
    given = None if dt is None else as_dt(dt)
    names = {name: _strings(fields.get(name)) for name in ("input_names", "output_names")}
    sparse = is_large_sparse(fields.get("A"), dense_up_to) and not fields.get("delays")
    kind: Any = SparsePlant if sparse else Plant
    if sparse and dense_up_to and fields["A"].shape[0] <= MAX_STATES:
        kind = LoadedSparsePlant
    plant = kind(
        **{name: fields[name] for name in [*LAYOUT, *"E" * sparse] if name in fields} | names,
        dt=common_dt({"the plant": own_dt(fields), "the argument dt": given}),
    )
    if not sparse and "E" in fields and (E := as_matrix(fields["E"], "E")).size:
        plant = eliminate(E, plant)
    # In a file, 0 means that no partition is stated.
    counts = {
        name: (_count(fields.get(name, 0), name) or None) if value is None else _count(value, name)
        for name, value in {"nmeas": nmeas, "ncon": ncon}.items()
    }
    channels = grouped_channels(plant, fields["groups"], **counts) if "groups" in fields else None
    channels = channels or _last_channels(plant, **counts)
    divided = _partition(plant, channels, **names) if channels else plant
    return with_delays(plant, channels, divided, fields["delays"]) if "delays" in fields else divided


def own_dt(fields: dict[str, Any]) -> float | None:
    """The time base that the fields state, if any."""
    if "dt" not in fields:
        return None
    dt = _scalar(fields["dt"], "dt")
    if dt == -2 and 0 in declared_shape(fields.get("A")):  # Octave's static gain, which suits any time base
        return None
    return True if dt == -1 else as_dt(dt)  # -1 is MATLAB's unstated period


def _scalar(value: Any, name: str) -> Any:
    """A Python number, also from the 1x1 matrix that files make of one."""
    if isinstance(value, bool | np.bool_) or (getattr(value, "dtype", None) == np.bool_ and value.size == 1):
        return bool(value)
    if type(value) is int and abs(value) < 2**53:
        return float(value)
    if isinstance(value, str):
        raise TypeError(f"{name} must be a number, not {value!r:.60}")
    array = as_array(value, name)
    if array.size != 1:
        raise ValueError(f"{name} must be one number, but is {format_shape(array.shape)}")
    return array.item()


def _strings(names: Any) -> Any:
    """A flat list, also from the cells or the padded rows of text that files make of one."""
    if isinstance(names, np.ndarray):
        return [name.rstrip() if isinstance(name, str) else name for name in names.flat]
    return names


def _count(value: Any, name: str) -> int:
    number = _scalar(value, name)
    if isinstance(number, bool) or number % 1 or number < 0:
        raise ValueError(f"{name} must be a whole number that is not negative, not {number}")
    return int(number)


def _unpack(ABCD: Any, nx: Any) -> dict[str, Array]:
    """The blocks of [[A, B], [C, D]], as Modelica tools save a linearisation."""
    n = _count(nx, "nx")
    check_size((n, n), "the block A of ABCD", MAX_STATES)
    M = np.atleast_2d(as_array(ABCD, "ABCD", MAX_SIGNALS))
    if n >= min(M.shape):
        raise ValueError(f"ABCD is {format_shape(M.shape)}, too small for nx = {n} states")
    return {"A": M[:n, :n], "B": M[:n, n:], "C": M[n:, :n], "D": M[n:, n:]}


def _last_channels(plant: Plant, nmeas: int | None, ncon: int | None) -> Channels | None:
    """The last `ncon` inputs and `nmeas` outputs are the controller's; None if that changes nothing."""
    if nmeas in (None, plant.nmeas) and ncon in (None, plant.ncon):
        return None
    if len(plant.input_names) > plant.ncon:
        raise ValueError(
            f"nmeas={nmeas} and ncon={ncon} contradict the plant, which is partitioned already with "
            f"nmeas={plant.nmeas} and ncon={plant.ncon}"
        )
    if nmeas is None or ncon is None:
        raise ValueError(f"nmeas and ncon go together, but {'nmeas' if nmeas is None else 'ncon'} is missing")
    for name, count, total, side in (("nmeas", nmeas, plant.nmeas, "out"), ("ncon", ncon, plant.ncon, "in")):
        if not 1 <= count <= total:
            raise ValueError(f"{name} must be from 1 to {total}, the number of {side}puts, not {count}")
    nz, nw = plant.nmeas - nmeas, plant.ncon - ncon
    if not (nz and nw):
        raise ValueError(
            f"nmeas={nmeas} and ncon={ncon} leave {nz} of the outputs and {nw} of the inputs as performance "
            "channels; leave some of both, or none of either"
        )
    return Channels([*range(nw)], [*range(nw, plant.ncon)], [*range(nz)], [*range(nz, plant.nmeas)])


def _partition(plant: Plant, channels: Channels, input_names: Any, output_names: Any) -> Plant:
    """Divide the inputs and outputs of a plant that has no performance channels yet."""
    (w, u, z, y), B, C, D = channels, plant.B, plant.C, plant.D
    blocks: dict[str, Any] = dict(B1=B[:, w], B=B[:, u], C1=C[z], C=C[y])
    blocks |= dict(D11=D[z][:, w], D12=D[z][:, u], D21=D[y][:, w], D=D[y][:, u])
    blocks["input_names"] = None if input_names is None else _names_of(plant.input_names, w, u)
    blocks["output_names"] = None if output_names is None else _names_of(plant.output_names, z, y)
    return replace(plant, **blocks)


def _names_of(names: tuple[str, ...], performance: list[int], feedback: list[int]) -> list[str]:
    """A channel may be in both groups, and then needs a second name."""
    return [names[i] for i in performance] + [names[i] + " (feedback)" * (i in performance) for i in feedback]
