"""The Matrix Market format, one matrix a file.

scipy.io.mmread is no use here: it stops at what it does not know in a number, and so reads 1.5D3 as 1.5.
"""

import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import TextIO

import numpy as np

from hifoopy._io.formats.text import open_text, trimmed
from hifoopy._io.values import Deferred, FileError, from_triplets
from hifoopy._typing import Array

SUFFIXES = (".mtx", ".mm")
_NUMBERS_PER_ENTRY = {"real": 1, "double": 1, "integer": 1, "complex": 2, "pattern": 0}
_MIRROR_SIGNS = {"general": 0, "symmetric": 1, "hermitian": 1, "skew-symmetric": -1}
_BANNER = re.compile(
    rf"\s*%+\s*matrixmarket\s+matrix\s+(coordinate|array)\s+({'|'.join(_NUMBERS_PER_ENTRY)})"
    rf"\s+({'|'.join(_MIRROR_SIGNS)})\s*"
)


def recognizes(path: Path) -> bool:
    """Whether the file starts with the format's banner, in any encoding."""
    with open(path, "rb") as file:
        return re.match(rb"\W*%\s*matrixmarket", file.read(256).replace(b"\0", b""), re.I) is not None


def read(path: Path) -> Deferred:
    """The matrix. Only the header is read now."""
    with open_text(path) as file:
        banner = _BANNER.fullmatch(trimmed(next(filter(str.strip, file), "")).lower())
        sizes = next(_data_lines(file), "").split()
    if banner is None:
        raise FileError(f"{path.name} must start like %%MatrixMarket matrix coordinate real general")
    layout, kind, symmetry = banner.groups()
    is_sparse, sign = layout == "coordinate", _MIRROR_SIGNS[symmetry]
    if len(sizes) != 2 + is_sparse or not all(map(str.isdecimal, sizes)) or (sign and sizes[0] != sizes[1]):
        raise FileError(
            f"{path.name}: {' '.join(sizes)!r:.40} is not the size of a {symmetry} {layout} matrix"
        )
    m, n, *stated = map(int, sizes)
    count = stated[0] if is_sparse else n * (n + sign) // 2 if sign else m * n

    def load() -> Array:
        table = _table(path, count, 2 * is_sparse + _NUMBERS_PER_ENTRY[kind])
        if kind == "complex" and table[:, -1].any():
            raise FileError(f"{path.name} has complex entries, but must be real")
        entries = np.ones(count) if kind == "pattern" else table[:, 2 * is_sparse]
        if is_sparse:
            if (bad := ((table[:, :2] % 1 != 0) | (table[:, :2] < 1) | (table[:, :2] > (m, n))).any(1)).any():
                i, j = table[bad.argmax(), :2]
                raise FileError(f"{path.name}: a {m}x{n} matrix has no entry ({i:g}, {j:g}); count from 1")
            rows, columns = table[:, :2].T.astype(int) - 1
        elif sign:
            columns, rows = np.triu_indices(n, sign < 0)
        else:
            return entries.reshape((m, n), order="F")
        if sign and (rows < columns).any() and (rows > columns).any():
            raise FileError(f"{path.name} is declared {symmetry}, so it must hold only one triangle")
        matrix = from_triplets((m, n), rows, columns, entries)
        if sign:
            matrix += from_triplets((m, n), columns, rows, sign * entries * (rows != columns))
        return matrix if is_sparse else matrix.toarray()

    return Deferred((m, n), load, is_sparse)


def _data_lines(file: TextIO) -> Iterator[str]:
    lines = (trimmed(line).partition("%")[0].strip() for line in file)
    return (line.lower().replace("d", "e") for line in lines if line)


def _table(path: Path, count: int, width: int) -> Array:
    """The lines after the size, as rows of numbers."""
    with open_text(path) as file, warnings.catch_warnings(action="ignore"):  # NumPy warns if there are none
        lines = _data_lines(file)
        next(lines)
        try:
            table = np.loadtxt(lines, ndmin=2, comments=None)
        except ValueError as error:
            raise FileError(f"{path.name}, among the entries: {str(error).partition(';')[0]:.120}") from None
    if len(table) != count or (count and table.shape[1] != width):
        raise FileError(
            f"{path.name} must hold {count} lines of {width} numbers after its size, but holds {len(table)} "
            f"lines of {table.shape[1]}"
        )
    return table.reshape(count, width)
