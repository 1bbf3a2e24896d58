"""MAT-files of version 4, as MathWorks describes them in "MAT-File Format"."""

import struct
from functools import partial
from typing import Any

import numpy as np

from hifoopy._io.values import Deferred, from_triplets

_TYPES = ("f8", "f4", "i4", "i2", "u2", "u1")
_TEXT, _SPARSE = 1, 2


def recognizes(data: bytes) -> bool:
    """Whether the data start like a matrix of version 4, which has no signature."""
    return _byte_order(data, 0) is not None


def read(data: bytes) -> dict[str, Any]:
    """The variables by name."""
    variables, position = {}, 0
    while position < len(data):
        order = _byte_order(data, position)
        if order is None:
            raise ValueError(f"no variable at byte {position}")
        code, rows, columns, is_complex, length = struct.unpack_from(f"{order}5I", data, position)
        name = data[position + 20 : position + 20 + length].rstrip(b"\0").decode("latin-1")
        position += 20 + length
        count = (1 + is_complex) * rows * columns
        entries = np.frombuffer(data, order + _TYPES[code % 100 // 10], count, position)
        position += entries.nbytes
        if is_complex:
            entries = entries[: count // 2] + 1j * entries[count // 2 :]
        variables[name] = _value(entries.reshape((rows, columns), order="F"), code % 10)
    return variables


def _byte_order(data: bytes, position: int) -> str | None:
    """The order in which the header at this position makes sense."""
    for order, machine in (("<", 0), (">", 1000)) if len(data) >= position + 20 else ():
        code, _, _, is_complex, length = struct.unpack_from(f"{order}5I", data, position)
        precision, kind = divmod(code - machine, 10)
        if 0 <= precision < len(_TYPES) and kind <= _SPARSE and is_complex <= 1 and 0 < length <= 256:
            return order
    return None


def _value(matrix: Any, kind: int) -> Any:
    if kind == _TEXT:
        return matrix.real.astype("u1").tobytes().decode("latin-1")
    if kind == _SPARSE:  # a row (i, j, real[, imaginary]) for each entry, then one with the shape
        shape = (int(matrix[-1, 0]), int(matrix[-1, 1]))
        i, j, real, *imaginary = matrix[:-1].T
        entries = real + 1j * imaginary[0] if imaginary else real
        return Deferred(shape, partial(from_triplets, shape, i - 1, j - 1, entries), is_sparse=True)
    return matrix
