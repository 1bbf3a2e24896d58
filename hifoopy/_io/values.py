"""What the readers of files return: dictionaries of arrays, strings, and the stand-ins defined here.

A struct is a dictionary. A cell array, or an array of structs, is an array of objects.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy

from hifoopy._checks import format_shape
from hifoopy._typing import Array

SAVE_MATRICES = "save('plant.mat','A','B','C','D','-v7')"


class FileError(ValueError):
    """A reader's own finding, worded for the user."""


@contextmanager
def decoding() -> Iterator[None]:
    """Report any failure to decode as damage: bad bytes make libraries raise almost anything."""
    try:
        with np.errstate(all="ignore"):
            yield
    except (FileError, MemoryError):
        raise
    except Exception as error:
        cause = ascii(str(error) or type(error).__name__)[1:-1]
        raise FileError(f"the file is damaged or cut short ({cause:.120})") from None


@dataclass(frozen=True)
class Deferred:
    """An array that is read only if the plant needs it, and only after its shape has passed the limits."""

    shape: tuple[int, ...]
    read: Callable[[], Any]
    is_sparse: bool = False  # and then `read` gives SciPy's sparse matrix

    def toarray(self) -> Array:
        with decoding():
            return self.read().toarray() if self.is_sparse else self.read()

    def tocoo(self) -> Any:
        with decoding():
            return self.read().tocoo()


@dataclass(repr=False)
class Instance:
    """An object of MATLAB or Octave, or anything else that is not data. `fields` is None if unreadable."""

    kind: str
    fields: dict[str, Any] | None = None

    def __repr__(self) -> str:
        return f"<{_printable(self.kind)}>"


def dense(value: Any) -> Array:
    """A reader's array, read now. For small auxiliary values; the plant's matrices go through `as_array`."""
    if np.prod(value.shape, dtype=float) > 2**24:
        raise FileError(f"an array of {format_shape(value.shape)} is too large")
    return value.toarray() if isinstance(value, Deferred) else value


def cell_array(items: Sequence[Any], shape: tuple[int, ...]) -> Array:
    """The items, which come column by column, as an array of objects."""
    return np.fromiter(items, object, len(items)).reshape(shape, order="F")


def from_triplets(shape: tuple[int, ...], rows: Array, columns: Array, entries: Array) -> Any:
    """A sparse matrix. Indices start at 0, and repeats add up, as in an assembly of finite elements."""
    entries = np.broadcast_to(entries, rows.shape).astype(np.result_type(entries, float))
    return scipy.sparse.coo_array((entries, (rows.astype(int), columns.astype(int))), shape=shape)


def _describe(value: Any, depth: int) -> str:
    """A few words on a variable, for listing what a file holds."""
    if isinstance(value, Mapping):
        return f"a struct of {list_variables(value, depth - 1)}" if depth else "a struct"
    if isinstance(value, str):
        return "text"
    if isinstance(value, list | tuple):
        is_matrix = value and isinstance(value[0], list | tuple)
        return format_shape((len(value), len(value[0])) if is_matrix else (len(value),))
    if getattr(value, "dtype", None) == np.object_:
        return f"{value.size} cells"
    return format_shape(value.shape) if hasattr(value, "shape") else f"{value!r:.80}"


def list_variables(variables: Mapping[Any, Any], depth: int = 1) -> str:
    """Names and sizes, cut off after a few lines."""
    text = ""
    for name, value in variables.items():
        if len(text) > 600:
            return f"{text[2:]}, ..."
        text += f", {_printable(name)} ({_describe(value, depth)})"
    return text[2:] or "nothing"


def _printable(name: Any) -> str:
    return f"{name if str(name).isprintable() else ascii(name)!s:.80}"
