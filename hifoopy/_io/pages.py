"""Arrays of models, as MATLAB's ssdata returns them: one page A(:,:,k), or one cell A{k}, for each."""

import math
from typing import Any

import numpy as np

from hifoopy._checks import as_array, check_size, declared_shape, format_shape
from hifoopy._limits import MAX_FILE_BYTES, MAX_MODELS, MAX_SIGNALS, MAX_STATES
from hifoopy._plants.plant import LAYOUT


def split_pages(fields: dict[str, Any]) -> list[dict[str, Any]]:
    """The fields of each model, in MATLAB's order. A matrix without pages is shared by all."""
    matrices = {name: fields[name] for name in (*LAYOUT, "E") if fields.get(name) is not None}
    counts = {name: count for name, value in matrices.items() if (count := _count(value)) is not None}
    if not counts:
        return [fields]
    count = max(counts.values())
    if set(counts.values()) != {count} or not count:
        shapes = ", ".join(f"{name} is {format_shape(_shape(matrices[name]))}" for name in counts)
        raise ValueError(f"each matrix must have one page for each model, along its last axis, but {shapes}")
    for name, value in matrices.items():
        if not _is_cells(value):
            check_size(_shape(value)[:2], name, MAX_STATES if name == "A" else MAX_SIGNALS)
    entries = sum(_entries(value, count) for value in matrices.values())
    if count > MAX_MODELS or 8 * entries > MAX_FILE_BYTES:
        raise ValueError(
            f"the array is too large: it has {count:,} models and {8 * entries >> 20} MB, and the limits are "
            f"{MAX_MODELS:,} models and {MAX_FILE_BYTES >> 20} MB; keep fewer models"
        )
    pages = {
        name: _pages(value, name, count) if name in counts else [as_array(value, name, MAX_SIGNALS)] * count
        for name, value in matrices.items()
    }
    return [fields | {name: each[k] for name, each in pages.items()} for k in range(count)]


def _shape(value: Any) -> tuple[int, ...]:
    shape: tuple[int, ...] = ()
    while isinstance(value, list | tuple) and value:
        shape, value = (*shape, len(value)), value[0]
    return shape + declared_shape(value)


def _is_cells(value: Any) -> bool:
    is_objects = isinstance(value, np.ndarray) and value.dtype == object and value.size > 0
    return is_objects and all(len(declared_shape(cell)) == 2 for cell in value.flat)


def _count(value: Any) -> int | None:
    if _is_cells(value):
        return value.size
    return math.prod(shape[2:]) if len(shape := _shape(value)) > 2 else None


def _entries(value: Any, count: int) -> int:
    if _is_cells(value):
        return sum(math.prod(cell.shape) for cell in value.flat)
    return count * math.prod(_shape(value)[:2])


def _pages(value: Any, name: str, count: int) -> list[Any]:
    if _is_cells(value):
        return list(value.ravel("F"))
    content = value.toarray() if hasattr(value, "toarray") else value
    try:
        array = np.asanyarray(content)
    except ValueError:
        raise ValueError(f"{name} is not an array: its rows or pages differ in length") from None
    return list(np.moveaxis(array.reshape((*array.shape[:2], count), order="F"), 2, 0))
