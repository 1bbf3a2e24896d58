"""NumPy's .npz. Unlike numpy.load, this sees each array's size before allocating it."""

import io
import math
import warnings
import zipfile
from typing import Any

import numpy as np
from numpy.lib import format as npy

from hifoopy._io.values import Deferred, FileError, Instance
from hifoopy._limits import MAX_VALUES
from hifoopy._typing import Array

# More than NumPy allows a header, and enough for any list of names.
_SMALL_BYTES = 2**16


def recognizes(data: bytes) -> bool:
    """Whether this is a ZIP archive."""
    return data.startswith((b"PK\x03\x04", b"PK\x05\x06"))


def read(data: bytes) -> dict[str, Any]:
    """The arrays by name. Nothing is ever unpickled."""
    archive = zipfile.ZipFile(io.BytesIO(data))
    members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
    if not 0 < len(members) <= MAX_VALUES or len(members) < len(archive.infolist()):
        raise FileError(
            "this ZIP archive is damaged, or is not an .npz file; unpack it, or save a workbook's sheets as "
            "A.csv, B.csv and C.csv in one folder"
        )
    return {member.filename.removesuffix(".npy"): _array(archive, member) for member in members}


def _array(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> Any:
    # zipfile expands the other methods without bound, and NumPy never writes them.
    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise ValueError(f"compression method {member.compress_type}")
    with archive.open(member) as file:
        head = io.BytesIO(file.read(_SMALL_BYTES))
    read_header = npy.read_array_header_1_0 if npy.read_magic(head) == (1, 0) else npy.read_array_header_2_0
    with warnings.catch_warnings(action="ignore"):  # the header is parsed as Python
        shape, fortran_order, dtype = read_header(head)
    if dtype.hasobject:
        return Instance("a pickle, which is never loaded; save sparse matrices with .toarray()")
    size = math.prod(shape) * dtype.itemsize

    def load() -> Array:
        with archive.open(member) as file:
            file.seek(head.tell())
            content = file.read(size + 1)  # past the end, where the checksum is tested
        return np.frombuffer(content, dtype).reshape(shape, order="F" if fortran_order else "C")

    if dtype.kind in "biufc":
        return load() if not shape else Deferred(shape, load)
    if dtype.kind == "U" and 0 < size <= _SMALL_BYTES:
        return load() if shape else load().item()
    return Instance(f"an array of {dtype.name}")
