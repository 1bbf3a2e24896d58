"""Whatever users give as a plant or a system, to a Plant or a System."""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from hifoopy._checks import as_matrix, common_dt
from hifoopy._io.assemble import assemble
from hifoopy._io.files import read_variables
from hifoopy._io.lti import is_lti, lti_fields
from hifoopy._io.naming import Names, check_names
from hifoopy._io.selection import select_fields
from hifoopy._plants.plant import Plant
from hifoopy._system import System

_TUPLE_FIELDS = ("A", "B", "C", "D", "dt")


def load_plant(
    source: Any,
    *,
    variable: str | None = None,
    names: Names | None = None,
    nmeas: int | None = None,
    ncon: int | None = None,
    dt: float | None = None,
) -> Plant:
    """Read a plant from a file, or convert one from another form.

    Parameters
    ----------
    source : str, path, mapping, tuple or system
        The name of a bundled plant such as ``"b767"``; a MATLAB, Octave, .npz or JSON file; a folder with
        A.csv, B.csv and C.csv; a mapping of matrices; a tuple ``(A, B, C[, D[, dt]])``; or a system of
        python-control or scipy.signal.
    variable : str, optional
        The struct or object to read, where the source holds several plants. ``"."`` is the loose variables.
    names : mapping, optional
        What the source calls each field, as in ``{"A": "Af", "B": "Bf"}``. ``{"e": None}`` ignores the
        variable ``e``.
    nmeas, ncon : int, optional
        The last `nmeas` outputs are measurements and the last `ncon` inputs are controls; the others form
        the performance channels. They override those in the source.
    dt : float or True, optional
        The sampling period of a source that states none.

    Returns
    -------
    Plant

    Raises
    ------
    ValueError
        If the source is damaged, ambiguous, too large or not a valid plant. The message says what to do.
    TypeError
        If an argument, or a matrix in memory, has the wrong type.
    OSError
        If the file is missing or cannot be opened.

    Examples
    --------
    >>> load_plant("b767")
    <Plant in continuous time: 55 states, 2 controls, 2 measurements>
    """
    if not isinstance(variable, str | None):
        raise TypeError(f"variable must be a string, not {type(variable).__name__}")
    renaming = check_names(names)
    with _blaming(source, "plant"):
        return assemble(_fields(source, variable, renaming), nmeas, ncon, dt)


def is_plant_list(value: Any) -> bool:
    """Whether this is several plants, and not one plant's ``(A, B, C, D)``."""
    return isinstance(value, list | tuple) and (not value or _describes_system(value[0]))


def as_plants(plant: Any, nmeas: int | None = None, ncon: int | None = None) -> list[Plant]:
    """One plant or a list of them, checked to share a time base and the controller's size."""
    if not is_plant_list(plant):
        return [load_plant(plant, nmeas=nmeas, ncon=ncon)]
    if not plant:
        raise ValueError("plant is empty; give at least one plant")
    plants = {}
    for index, source in enumerate(plant):
        with _blaming(source, name := f"plant[{index}]"):
            plants[name] = assemble(_fields(source), nmeas, ncon)
        first, last = plants["plant[0]"], plants[name]
        if last.D.shape != first.D.shape:
            raise ValueError(
                f"one controller cannot serve all plants: plant[0] has ncon={first.ncon} controls and "
                f"nmeas={first.nmeas} measurements, but {name} has ncon={last.ncon} and nmeas={last.nmeas}"
            )
    dt = common_dt({name: each.dt for name, each in plants.items()})
    return [replace(each, dt=dt) if dt else each for each in plants.values()]


def as_system(value: Any, name: str, *, allow_performance: bool = True) -> System:
    """A gain matrix, or anything that `load_plant` takes; `dt` is None where `value` does not state it.

    A plant with performance channels stands for its map from w to z.
    """
    if not _describes_system(value):
        D = as_matrix(value, name)
        if not D.size:
            raise ValueError(f"{name} is empty")
        return System.from_gain(D, 0, None)  # type: ignore[arg-type]
    with _blaming(value, name):
        fields = _fields(value)
        plant = assemble(fields)
    if plant.D11.size and not allow_performance:
        raise ValueError(f"{name} has performance channels already; give only its (A, B, C, D) from u to y")
    matrices = (plant.B1, plant.C1, plant.D11) if plant.D11.size else (plant.B, plant.C, plant.D)
    A, B, C, D = (np.array(M) for M in (plant.A, *matrices))
    return System(A, B, C, D, plant.dt if "dt" in fields else None)  # type: ignore[arg-type]


def _fields(source: Any, variable: str | None = None, names: Names | None = None) -> dict[str, Any]:
    names = names or {}
    if isinstance(source, str | os.PathLike):
        return select_fields(read_variables(source, names.values()), variable, names, from_file=True)
    if isinstance(source, Mapping):
        return select_fields(source, variable, names, from_file=False)
    if variable is not None or names:
        raise TypeError("variable and names apply only to files and mappings")
    if isinstance(source, Plant):
        return dict(vars(source))
    if is_lti(source):
        return lti_fields(source)
    if not isinstance(source, list | tuple):
        raise TypeError(
            "expected a Plant, a tuple (A, B, C[, D]), a mapping of matrices, a python-control or "
            f"scipy.signal system, a path or a bundled name, not {type(source).__name__}"
        )
    if is_plant_list(source) or not 3 <= len(source) <= len(_TUPLE_FIELDS):
        raise ValueError(
            f"expected the matrices (A, B, C) or (A, B, C, D) of one system, not these {len(source)} items; "
            "for a transfer function, pass control.tf(num, den)"
        )
    fields = dict(zip(_TUPLE_FIELDS, source, strict=False))
    return {name: value for name, value in fields.items() if name != "dt" or value is not None}


def _describes_system(value: Any) -> bool:
    """Tell a system from a matrix, which may be nested lists too: by whether it starts with a row."""
    if not isinstance(value, list | tuple):
        return isinstance(value, Plant | Mapping | str | os.PathLike) or is_lti(value)
    if not value:
        return False
    depth = _depth(value[0])
    if isinstance(value, list):
        return depth >= 2
    return depth >= 2 or (len(value) >= 3 and (depth == 0 or not len(value[0])))


def _depth(value: Any) -> int:
    if isinstance(value, list | tuple):
        return 1 + (_depth(value[0]) if value else 0)
    return getattr(value, "ndim", 0)


@contextmanager
def _blaming(source: Any, name: str) -> Iterator[None]:
    """Start each message with the file or the argument at fault."""
    try:
        yield
    except OSError:
        raise
    except (TypeError, ValueError) as error:
        if isinstance(source, str | os.PathLike):  # whatever a file holds, its type is right
            raise ValueError(f"{os.fspath(source)}: {error}") from None
        raise (TypeError if isinstance(error, TypeError) else ValueError)(f"{name}: {error}") from None
