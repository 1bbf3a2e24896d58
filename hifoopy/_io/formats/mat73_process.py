"""Print one node of a version 7.3 MAT-file as JSON: ``python mat73_process.py FILE ROUTE``.

The route is a JSON list of steps from the root: the names of members, and positions among references.
mat73.py runs this as a script. It imports nothing of the package, so as to start quickly.
"""

import base64
import contextlib
import json
import math
import sys
from collections.abc import Iterator
from functools import reduce
from typing import Any

import h5py
import numpy as np

# Arrays are sent along with the list of variables until this many entries are used up.
_ENTRIES_AT_ONCE = 2**18
_ALWAYS_SENT = 64  # entries; fetching an array later takes another process
# The nodes that are listed, at up to a millisecond each. No struct or cell array may use over half the rest.
_MAX_NODES = 10_000
_MAX_CELLS = 1000
_MAX_DEPTH = 12
_MAX_MEMORY_BYTES = 2**31
_CPU_SECONDS_TO_LIST, _CPU_SECONDS_TO_READ = 15, 30
_NUMERIC = {
    "",
    "canonical empty",  # the [] in a cell or in an array of structs
    "double",
    "single",
    "logical",
    *(f"{u}int{bits}" for u in ("", "u") for bits in (8, 16, 32, 64)),
}

Route = list[str | int]


class _Walker:
    def __init__(self, file: Any, entries: float) -> None:
        self.file, self.entries, self.nodes = file, entries, _MAX_NODES

    def step(self, node: Any, step: str | int) -> Any:
        return node[step] if isinstance(step, str) else self.file[_entries(node).flat[step]]

    def tree(self, node: Any, route: Route) -> dict[str, Any]:
        self.nodes -= 1
        kind = node.attrs.get("MATLAB_class", "")
        kind = kind.decode("latin-1") if isinstance(kind, bytes) else str(kind)
        if kind not in {*_NUMERIC, "struct", "cell", "char"} or len(route) > _MAX_DEPTH:
            return {"kind": kind}
        if "MATLAB_sparse" in node.attrs:
            return self._array(node, (int(node.attrs["MATLAB_sparse"]), len(node["jc"]) - 1), kind, route)
        if isinstance(node, h5py.Group):
            return self._struct(node, route)
        if not (kind or self.file.userblock_size):
            return {"kind": "HDF5 data not saved by MATLAB"}
        if node.attrs.get("MATLAB_empty"):
            return {"text": ""} if kind == "char" else _encode(np.zeros((0, 0)))
        if kind == "char" or h5py.check_ref_dtype(node.dtype):
            if node.size > _MAX_CELLS:
                return {"kind": f"a large {kind} array"}
            if kind == "char":
                return {"text": _entries(node).astype("<u2").tobytes().decode("utf-16-le", "replace")}
            cells = self._gather(
                node.size,
                1,
                (self.tree(self.file[at], [*route, i]) for i, at in enumerate(_entries(node).flat)),
            )
            return (
                {"kind": "a large cell array"}
                if cells is None
                else {"cells": cells, "shape": node.shape[::-1]}
            )
        return self._array(node, node.shape[::-1], kind, route)

    def _struct(self, group: Any, route: Route) -> dict[str, Any]:
        large = {"kind": "a large struct"}
        if route and len(group) > max(self.nodes // 2, _ALWAYS_SENT):
            return large
        # Links to other files are not followed; names with # are MATLAB's own.
        names = [name for name in group if isinstance(group.get(name, getlink=True), h5py.HardLink)]
        fields = {name: group[name] for name in names if name[0] != "#"}
        if not (route and fields and all(map(_is_field_of_array, fields.values()))):
            return {"struct": {name: self.tree(field, [*route, name]) for name, field in fields.items()}}
        first = next(iter(fields.values()))
        if first.size > _MAX_NODES:
            return large
        references = {name: _entries(field).ravel() for name, field in fields.items()}
        records = (
            {
                "struct": {
                    name: self.tree(self.file[at[i]], [*route, name, i]) for name, at in references.items()
                }
            }
            for i in range(first.size)
        )
        cells = self._gather(first.size, len(fields), records)
        return large if cells is None else {"cells": cells, "shape": first.shape[::-1]}

    def _gather(self, count: int, nodes_each: int, items: Iterator[Any]) -> list[Any] | None:
        """The items, unless they would leave too few nodes for the plant."""
        reserve, cells = self.nodes // 2, list[Any]()
        while len(cells) < count:
            if self.nodes - (count - len(cells)) * nodes_each < reserve:
                return None
            cells.append(next(items))
        return cells

    def _array(self, node: Any, shape: tuple[int, ...], kind: str, route: Route) -> dict[str, Any]:
        is_sparse = isinstance(node, h5py.Group)
        if not 0 <= math.prod(shape) <= max(self.entries, _ALWAYS_SENT):
            # Not node.name, for which HDF5 searches the whole file.
            return {"route": route, "shape": shape, "sparse": is_sparse}
        self.entries -= math.prod(shape)
        if is_sparse:
            return {"triplets": list(map(_encode, _triplets(node, shape))), "shape": shape}
        matrix = _entries(node).T
        return _encode(matrix != 0 if kind == "logical" else matrix)


def _is_field_of_array(node: Any) -> bool:
    """In an array of structs, each field is references, like a cell array but without a class."""
    is_references = isinstance(node, h5py.Dataset) and h5py.check_ref_dtype(node.dtype) is not None
    return is_references and "MATLAB_class" not in node.attrs


def _entries(dataset: Any, count: int | None = None) -> Any:
    if dataset.external or dataset.is_virtual:
        raise ValueError("an array is stored in another file")
    entries = np.asarray(dataset[()] if count is None else dataset[:count])
    return entries["real"] + 1j * entries["imag"] if entries.dtype.names else entries


def _triplets(group: Any, shape: tuple[int, ...]) -> Any:
    if "data" not in group:  # no entry differs from zero
        return np.zeros((3, 0))
    counts = np.diff(_entries(group["jc"]).astype(int))
    if counts.max(initial=0) > shape[0]:
        raise ValueError("a sparse matrix is inconsistent")
    rows, entries = (_entries(group[name], int(counts.sum())) for name in ("ir", "data"))
    return rows, np.repeat(np.arange(shape[1]), counts), entries


def _encode(matrix: Any) -> dict[str, Any]:
    if matrix.dtype.kind not in "biufc":
        return {"kind": f"an array of {matrix.dtype.name}"}
    content = base64.b64encode(matrix.tobytes()).decode()
    return {"bytes": content, "dtype": matrix.dtype.str, "shape": matrix.shape}


def _restrict(seconds: int) -> None:
    with contextlib.suppress(ImportError, ValueError, OSError):  # on Windows, or under lower limits already
        import resource

        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        resource.setrlimit(resource.RLIMIT_CPU, (seconds, seconds + 1))
        resource.setrlimit(resource.RLIMIT_AS, (_MAX_MEMORY_BYTES, _MAX_MEMORY_BYTES))


if __name__ == "__main__":
    path, route = sys.argv[1], json.loads(sys.argv[2])
    _restrict(_CPU_SECONDS_TO_READ if route else _CPU_SECONDS_TO_LIST)
    with h5py.File(path, "r") as file:
        walker = _Walker(file, math.inf if route else _ENTRIES_AT_ONCE)
        json.dump(walker.tree(reduce(walker.step, route, file["/"]), route), sys.stdout)
