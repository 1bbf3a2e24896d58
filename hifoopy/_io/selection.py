"""Finding the plant among the variables of a file or a mapping."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from hifoopy._checks import as_array, as_matrix
from hifoopy._io.assemble import assemble
from hifoopy._io.descriptor import solve_descriptor
from hifoopy._io.naming import (
    SETTINGS,
    Names,
    by_letter_case,
    field_of,
    missing_fields,
    rename,
    standard_fields,
)
from hifoopy._io.objects import is_model, model_fields
from hifoopy._io.values import SAVE_MATRICES, list_variables
from hifoopy._limits import MAX_DEPTH
from hifoopy._plants.plant import LAYOUT

LOOSE = "."
DESIGN_FORMAT = "hifoopy-design"  # the "format" entry of a saved design


def select_fields(
    variables: Mapping[Any, Any], variable: str | None, names: Names, from_file: bool
) -> dict[str, Any]:
    """The standard fields of the one plant that is there, or of the one that `variable` chooses."""
    if isinstance(kind := variables.get("format"), str) and kind == DESIGN_FORMAT and variable is None:
        raise ValueError(
            "this is a saved design, not a plant; open it with load_design, or pass it as initial="
        )
    places = _places(variables, from_file)

    def fields_at(name: str) -> dict[str, Any]:
        place = places[name]
        fields = model_fields(place, name) if is_model(place) else _named_fields(place, names, from_file)
        # A sampling time or a partition saved beside a struct belongs to it.
        beside = {key: value for key, value in rename(variables, names).items() if field_of(key) in SETTINGS}
        unstated = {key: value for key, value in beside.items() if field_of(key) not in fields}
        return standard_fields(unstated, from_file) | fields

    if variable is not None:
        if variable not in places:
            raise ValueError(
                f"variable={variable!r} is no struct or object here; it holds {list_variables(variables)}"
            )
        return fields_at(variable)
    plants = {
        name: place
        for name, place in places.items()
        if is_model(place) or not missing_fields(rename(place, names))
    }
    first, *others = plants or [LOOSE]
    if others and not all(_same_plant(fields_at, first, other) for other in others):
        choices = "; ".join(f"{name!r}: {_contents(place)}" for name, place in list(plants.items())[:12])
        raise ValueError(
            f"it holds {len(plants)} plants ({choices}); choose one, as in variable={others[0]!r}"
        )
    return fields_at(first)


def _places(variables: Mapping[Any, Any], from_file: bool) -> dict[str, Any]:
    """Everything that might be a plant, by the name that chooses it."""
    cases = by_letter_case(variables) if from_file else []
    loose = dict(zip("Aa", cases, strict=True)) if len(cases) == 2 else {LOOSE: variables}
    return loose | dict(pair for key in variables for pair in _nested(str(key), variables[key], MAX_DEPTH))


def _nested(name: str, value: Any, depth: int) -> Iterator[tuple[str, Any]]:
    if is_model(value) or isinstance(value, Mapping):
        yield name, value
    children = {}
    if isinstance(value, Mapping):
        children = {f"{name}.{key}": child for key, child in value.items()}
    elif isinstance(value, np.ndarray) and value.dtype == object:
        children = {f"{name}{{{i}}}": child for i, child in enumerate(value.ravel("F"), 1)}
    for path, child in children.items() if depth else ():
        yield from _nested(path, child, depth - 1)


def _contents(place: Any) -> str:
    if is_model(place):
        return repr(place)
    return list_variables({key: value for key, value in place.items() if field_of(key)} or place)


def _same_plant(fields_at: Callable[[str], dict[str, Any]], *places: str) -> bool:
    """Whether these are one plant saved twice, as by ``sys = ss(A, B, C, D)`` and then ``save``."""
    try:
        first, second = (assemble(fields_at(place)) for place in places)
    except (TypeError, ValueError):
        return False
    return all(np.array_equal(getattr(first, key), getattr(second, key)) for key in (*LAYOUT, "dt"))


def _named_fields(variables: Mapping[Any, Any], names: Names, from_file: bool) -> dict[str, Any]:
    cases = by_letter_case(variables) if from_file else []
    named = {name: variables[name] for name in names.values() if name in variables}
    renamed = rename(cases[0] | named if len(cases) == 1 else variables, names)
    absent = [name for name in names.values() if name is not None and name not in variables]
    if absent and not (missing_fields(renamed) and any(isinstance(v, Mapping) for v in variables.values())):
        raise ValueError(f"names: there is no {absent[0]!r} among {list_variables(variables)}")
    if missing_fields(renamed):
        raise ValueError(_no_plant(variables, renamed, from_file))
    fields = standard_fields(renamed, from_file)
    if from_file:
        fields |= _upright_vectors(fields)
        _check_namesakes(renamed, fields)
    return fields


def _check_namesakes(variables: Mapping[str, Any], fields: dict[str, Any]) -> None:
    """An `e` beside A, B and C may be a signal rather than E; if the plant is invalid, say so."""
    matrices = [key for key in variables if field_of(key) in (*LAYOUT, "E")]
    cases = {key[0].isupper() for key in matrices if field_of(key) == "A"}
    odd = [key for key in matrices if key[0].isupper() not in cases and field_of(key) not in ("B", "C")]
    if odd:
        try:
            assemble(fields)
        except (TypeError, ValueError) as error:
            raise ValueError(f"{error}. To ignore {', '.join(odd)}, use names={dict.fromkeys(odd)}") from None


def _upright_vectors(fields: dict[str, Any]) -> dict[str, Any]:
    """Files have no vectors: a one-dimensional B comes back as a row, and from CSV, a C as a column."""
    n = max(getattr(fields.get("A"), "shape", ()), default=0)
    lying = {"B": (1, n), "B1": (1, n), "C": (n, 1), "C1": (n, 1)}
    return {
        name: as_array(fields[name], name).T
        for name, shape in lying.items()
        if n > 1 and getattr(fields.get(name), "shape", None) == shape
    }


def _no_plant(variables: Mapping[Any, Any], renamed: Mapping[Any, Any], from_file: bool) -> str:
    missing = missing_fields(renamed)
    message = f"no plant found: {', '.join(missing)} {'is' if len(missing) == 1 else 'are'} missing"
    if "E" in renamed and "A" not in missing and (reason := _singular(renamed["E"])):
        return f"{message} among {list_variables(variables)}. Besides, {reason}"
    inner = [key for value in variables.values() if isinstance(value, Mapping) for key in value]
    spare = [key for key in (*renamed, *inner) if isinstance(key, str) and not field_of(key)]
    example = {
        field: min((key for key in spare if key.upper().startswith(field)), key=len, default="...")
        for field in missing
    }
    message += f". It holds {list_variables(variables)}. Say which is which, as in names={example}"
    return f"{message}, or save the matrices so; in MATLAB: {SAVE_MATRICES}" if from_file else message


def _singular(E: Any) -> str | None:
    """Why this E is of no use, so that nobody hunts for the missing fields in vain."""
    try:
        matrix = as_matrix(E, "E")
        if matrix.size and matrix.shape == matrix.shape[::-1]:
            solve_descriptor(matrix, matrix[:, :1])
    except (TypeError, ValueError) as error:
        return str(error)
    return None
