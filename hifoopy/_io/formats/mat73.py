"""MAT-files of version 7.3, which are HDF5.

A damaged file can crash the HDF5 library or send it round a loop, so it runs in a process of its own.
"""

import base64
import importlib.util
import json
import math
import os
import re
import signal
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from hifoopy._io.values import (
    SAVE_MATRICES,
    Deferred,
    FileError,
    Instance,
    cell_array,
    decoding,
    from_triplets,
)

_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_MATLAB_HEADER_BYTES = 512
# The process limits its own computing time where the system allows; this catches the rest.
_TIMEOUT_SECONDS = 60
# How Python, HDF5, the loader and OpenBLAS report a lack of memory.
_NO_MEMORY = re.compile(r"MemoryError|(?i:memory allocation|(unable to|can't|cannot) allocate|failed to map)")


def recognizes(path: Path) -> bool:
    """Whether the file is HDF5, or claims to be of this version."""
    with open(path, "rb") as file:
        head = file.read(_MATLAB_HEADER_BYTES + len(_SIGNATURE))
    return head.startswith((_SIGNATURE, b"MATLAB 7.3")) or head.endswith(_SIGNATURE)


def read(path: Path, route: Sequence[str | int] = ()) -> Any:
    """The variables by name, or the value at the end of this route."""
    if importlib.util.find_spec("h5py") is None:
        raise FileError(
            "a MAT-file of version 7.3 needs h5py: pip install 'hifoopy[hdf5]'; "
            f"or in MATLAB, use {SAVE_MATRICES}"
        )
    command = [
        sys.executable,
        "-P",
        str(Path(__file__).with_name("mat73_process.py")),
        str(path),
        json.dumps(route),
    ]
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1", "HDF5_USE_FILE_LOCKING": "FALSE"}
    with decoding():
        try:
            result = subprocess.run(command, capture_output=True, timeout=_TIMEOUT_SECONDS, env=environment)
        except subprocess.TimeoutExpired:
            result = None
        if result is None or result.returncode == -getattr(signal, "SIGXCPU", math.inf):
            raise FileError(
                f"reading the file takes too long; save the plant by itself, with {SAVE_MATRICES}"
            )
        if result.returncode:
            lines = result.stderr.decode(errors="replace").splitlines() or ["the HDF5 library gave up"]
            # The system kills a process to free memory.
            if _NO_MEMORY.search(lines[-1]) or result.returncode == -getattr(signal, "SIGKILL", math.inf):
                raise MemoryError
            raise ValueError(lines[-1])
        return _value(json.loads(result.stdout), path)


def _value(tree: dict[str, Any], path: Path) -> Any:
    match tree:
        case {"struct": fields}:
            return {name: _value(field, path) for name, field in fields.items()}
        case {"cells": cells, "shape": shape}:
            return cell_array([_value(cell, path) for cell in cells], shape)
        case {"bytes": content, "dtype": dtype, "shape": shape}:
            return np.frombuffer(base64.b64decode(content), dtype).reshape(shape)
        case {"triplets": parts, "shape": shape}:
            matrix = from_triplets(tuple(shape), *(_value(part, path) for part in parts))
            return Deferred(matrix.shape, lambda: matrix, is_sparse=True)
        case {"route": route, "shape": shape, "sparse": True}:
            return Deferred(tuple(shape), lambda: read(path, route).tocoo(), is_sparse=True)
        case {"route": route, "shape": shape}:
            return Deferred(tuple(shape), lambda: read(path, route))
        case {"text": text}:
            return text
    return Instance(tree["kind"])
