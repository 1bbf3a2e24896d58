"""MAT-files of versions 5 to 7, as MathWorks describes them in "MAT-File Format".

scipy.io.loadmat is no use here: damaged files crash the interpreter inside it, it allocates whatever a file
declares, and it hides the objects of modern MATLAB.
"""

import math
import struct
import zlib
from collections.abc import Callable
from typing import Any

import numpy as np

from hifoopy._io.formats.mcos import ObjectStore
from hifoopy._io.objects import READABLE_MODELS
from hifoopy._io.values import Deferred, FileError, Instance, cell_array, decoding, dense, from_triplets
from hifoopy._limits import MAX_DEPTH, MAX_FILE_BYTES, MAX_SIGNALS, MAX_VALUES
from hifoopy._typing import Array

_HEADER_BYTES = 128
_ORDERS = {b"\x00\x01IM": "<", b"\x01\x00MI": ">"}
# The types of data elements. Numbers may be stored in a narrower type than their class.
_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
_TYPES |= {16: "u1", 17: "u2", 18: "u4"}
_MATRIX, _COMPRESSED = 14, 15
# The classes of arrays, and their flags.
_CELL, _STRUCT, _OBJECT, _CHAR, _SPARSE, _NUMERIC, _OPAQUE = 1, 2, 3, 4, 5, range(6, 16), 17
_COMPLEX, _LOGICAL = 0x800, 0x200

# Arrays up to this size are read at once; so are names, sizes and text.
_SMALL_BYTES = 2**12
_CHUNK_BYTES = 2**20


def recognizes(data: bytes) -> bool:
    """Whether the data start with the header of these versions."""
    return data[_HEADER_BYTES - 4 : _HEADER_BYTES] in _ORDERS


def read(data: bytes) -> dict[str, Any]:
    """The variables by name."""
    parser = _Parser(_ORDERS[data[_HEADER_BYTES - 4 : _HEADER_BYTES]])
    variables = parser.variables(memoryview(data)[_HEADER_BYTES:])
    # The contents of modern objects lie in a nameless last variable, itself a small MAT-file.
    subsystem = variables.pop("", None)
    models = [pair for pair in parser.references if pair[0].kind in READABLE_MODELS]
    try:
        with decoding():
            if models:
                inner = _Parser(parser.order)
                inner.variables(memoryview(dense(subsystem).tobytes())[8:])
                store = ObjectStore(inner.references[-1][1], parser.order)
                for model, reference in models:
                    model.fields = store.resolve(reference).fields
    except FileError:
        pass  # the format is undocumented; whoever needs these objects is told how to export them
    return variables


class _Stream:
    """Reads forwards through bytes, inflating them on the way if they are compressed."""

    def __init__(self, data: memoryview, compressed: bool) -> None:
        self.origin = self.data = data
        self.position = 0
        self.inflater = zlib.decompressobj() if compressed else None

    def read(self, count: int) -> bytearray:
        content = bytearray()
        while len(content) < count:
            content += self._some(count - len(content))
        return content

    def skip_to(self, position: int) -> None:
        if position < self.position:
            raise ValueError("an array overruns its size")
        while self.position < position:
            self._some(position - self.position)

    def verify(self) -> None:
        """Reach the checksum, which ends a compressed variable."""
        if self.inflater and not self.inflater.eof:
            self.inflater.decompress(self.data, _SMALL_BYTES)
            if not self.inflater.eof:
                raise ValueError("a compressed variable does not end")

    def _some(self, count: int) -> bytes | memoryview:
        count = min(count, _CHUNK_BYTES)
        if self.inflater:
            given = self.data[: count + _SMALL_BYTES]
            piece: bytes | memoryview = self.inflater.decompress(given, count)
            used = 0 if self.inflater.eof else len(given) - len(self.inflater.unconsumed_tail)
        else:
            piece = self.data[:count]
            used = len(piece)
        if not (piece or used):
            raise ValueError("a variable ends early")
        self.data, self.position = self.data[used:], self.position + len(piece)
        return piece


class _Parser:
    def __init__(self, order: str) -> None:
        self.order = order
        self.budget = MAX_VALUES
        self.references: list[tuple[Instance, Any]] = []

    def variables(self, data: memoryview) -> dict[str, Any]:
        variables: dict[str, Any] = {}
        while len(data):
            kind, size = struct.unpack_from(f"{self.order}2I", data)
            stream = _Stream(data[8 : 8 + size], True) if kind == _COMPRESSED else _Stream(data, False)
            name, value = self._matrix(stream, 0)
            variables[name] = value
            data = data[8 + size :] if kind == _COMPRESSED else stream.data
        return variables

    def _matrix(self, stream: _Stream, depth: int) -> tuple[str, Any]:
        """The name and value of the next array."""
        kind, size = struct.unpack(f"{self.order}2I", stream.read(8))
        end = stream.position + size
        self.budget -= 1
        if self.budget < 0:
            raise FileError(f"the file holds more than {MAX_VALUES} arrays; save the plant by itself")
        if kind != _MATRIX:
            raise ValueError(f"an element of type {kind} in place of an array")
        if not size:
            return "", np.zeros((0, 0))
        flags = int(self._element(stream)[0])
        shape = () if flags & 0xFF == _OPAQUE else tuple(self._element(stream).tolist())
        name = self._name(stream)
        if min(shape, default=0) < 0:
            raise ValueError("a negative size")
        if flags & 0xFF == _SPARSE or flags & 0xFF in _NUMERIC:
            value = self._numeric(stream, flags, shape, size, depth)
        elif size > MAX_FILE_BYTES or depth > MAX_DEPTH:
            value = Instance("too large or too deeply nested to read")
        else:
            value = self._container(stream, flags & 0xFF, shape, depth + 1)
        is_unread = isinstance(value, Instance) and value.fields is None and bool(shape)
        if (
            stream.inflater
            and name
            and (is_unread or size > MAX_FILE_BYTES or max(shape, default=0) > MAX_SIGNALS)
        ):
            return name, value  # of no use, and inflating it only for its checksum takes seconds
        # Octave overstates the size of some text and objects, so sizes serve only to pass what was not read.
        if isinstance(value, Deferred) or is_unread:
            stream.skip_to(end)
        if not depth:
            stream.verify()
        return name, value

    def _numeric(self, stream: _Stream, flags: int, shape: tuple[int, ...], size: int, depth: int) -> Any:
        def read(source: _Stream) -> Array:
            limit = min(8 * (math.prod(shape) + 1), size)
            if flags & 0xFF != _SPARSE:
                return self._entries(source, flags, limit).reshape(shape, order="F")
            rows, starts = (self._element(source, min(size, 8 * MAX_SIGNALS**2)) for _ in range(2))
            counts = np.diff(starts.astype(int))
            if len(counts) != shape[1] or counts.sum() > len(rows):
                raise ValueError("a sparse matrix is inconsistent")
            columns = np.repeat(np.arange(shape[1]), counts)
            entries = self._entries(source, flags, max(limit, 8 * len(rows)))
            return from_triplets(shape, rows[: len(columns)], columns, entries[: len(columns)])

        if flags & 0xFF != _SPARSE and size <= _SMALL_BYTES:
            return read(stream)
        origin, compressed, position = stream.origin, stream.inflater is not None, stream.position

        def read_later() -> Array:
            source = _Stream(origin, compressed)
            source.skip_to(position)
            value = read(source)
            if compressed and not depth and max(shape, default=0) > MAX_SIGNALS:  # its checksum was put off
                source.verify()
            return value

        return Deferred(shape, read_later, flags & 0xFF == _SPARSE)

    def _entries(self, stream: _Stream, flags: int, limit: int) -> Array:
        real = self._element(stream, limit)
        if flags & _COMPLEX:
            return real + 1j * self._element(stream, limit).reshape(real.shape)
        return real != 0 if flags & _LOGICAL else real

    def _container(self, stream: _Stream, kind: int, shape: tuple[int, ...], depth: int) -> Any:
        def child() -> Any:
            return self._matrix(stream, depth)[1]

        if kind == _OPAQUE:
            _, instance = self._name(stream), Instance(self._name(stream))
            self.references.append((instance, child()))
            return instance
        if kind == _CHAR:
            return self._text(stream, shape)
        if kind == _CELL:
            return self._gather(child, shape, 1)
        if kind not in (_STRUCT, _OBJECT):
            return Instance("a function handle")
        class_name = self._name(stream) if kind == _OBJECT else None
        width, packed = int(self._element(stream)[0]), self._element(stream, _CHUNK_BYTES).tobytes()
        keys = [
            packed[i : i + width].split(b"\0")[0].decode("latin-1") for i in range(0, len(packed), width or 1)
        ]

        def record() -> Any:
            fields = {key: child() for key in keys}
            return fields if class_name is None else Instance(class_name, fields)

        return record() if math.prod(shape) == 1 or not keys else self._gather(record, shape, len(keys))

    def _gather(self, item: Callable[[], Any], shape: tuple[int, ...], values_each: int) -> Any:
        """An array of cells or structs, unless it would leave too little of the budget for the plant."""
        count, reserve, items = math.prod(shape), self.budget // 2, list[Any]()
        while len(items) < count:
            # Such an array is logged data, not plants or their signals' names.
            if count > 2 * MAX_SIGNALS or self.budget - (count - len(items)) * values_each < reserve:
                return Instance("a large array of cells or structs")
            items.append(item())
        return cell_array(items, shape)

    def _text(self, stream: _Stream, shape: tuple[int, ...]) -> Any:
        """A string, or a column of them."""
        if math.prod(shape) > _SMALL_BYTES:
            return Instance("long text")
        codes = self._element(stream, 4 * _SMALL_BYTES)
        text = codes.astype(f"<u{codes.itemsize}").tobytes().decode(f"utf-{8 * codes.itemsize}", "replace")
        if shape[0] <= 1 or not text:
            return text
        return cell_array([text[i :: shape[0]] for i in range(shape[0])], shape[:1])

    def _name(self, stream: _Stream) -> str:
        return self._element(stream).tobytes().decode("latin-1")

    def _element(self, stream: _Stream, limit: int = _SMALL_BYTES) -> Array:
        """The next run of numbers, which must not exceed `limit` bytes."""
        tag = stream.read(8)
        kind, size = struct.unpack(f"{self.order}2I", tag)
        if kind >> 16:  # up to four bytes share the tag
            kind, content = kind & 0xFFFF, tag[4 : 4 + (kind >> 16)]
        elif size > limit:
            raise ValueError("an element is larger than its array")
        else:
            content = stream.read(size)
            stream.read(-size % 8)
        if kind not in _TYPES:
            raise ValueError(f"unknown type {kind}")
        return np.frombuffer(content, self.order + _TYPES[kind])
