"""The store in which a MAT-file keeps the objects of modern MATLAB.

MathWorks does not document it. It is a cell array: first a table of contents, then an empty cell, then the
values of all properties. Anything unexpected raises, so that an object is read rightly or not at all.
"""

from typing import Any

import numpy as np

from hifoopy._io.values import Deferred, Instance, cell_array, dense
from hifoopy._typing import Array

_KNOWN_VERSIONS = (2, 3, 4)
# A reference is (this mark, number of dimensions, shape..., object numbers..., class number).
_REFERENCE = 0xDD000000
# A property is (name, kind, value); the value is the number of a string or of a cell.
_IN_STRINGS, _IN_CELL = 0, 1


class ObjectStore:
    """The objects of one file, by reference."""

    def __init__(self, cells: Array, order: str) -> None:
        contents, _, *self.values = cells.flat
        self.order = order
        table = dense(contents).tobytes()
        version, count, *offsets = np.frombuffer(table, order + "u4", 7).tolist()
        if version not in _KNOWN_VERSIONS:
            raise ValueError(f"object store of version {version}")
        self.strings = ["", *table[40 : offsets[0]].decode("latin-1").split("\0")[:count]]
        classes, saved, objects, plain = (
            np.frombuffer(table[start:end], order + "u4")
            for start, end in zip(offsets, offsets[1:], strict=False)
        )
        self.classes, self.objects = classes.reshape(-1, 4), objects.reshape(-1, 6)
        self.saved, self.plain = _property_lists(saved), _property_lists(plain)
        self.objects_read: dict[tuple[int, int], Any] = {}

    def resolve(self, value: Any, depth: int = 2) -> Any:
        """The object or array of objects, if the value refers to one. A model refers in turn to its data."""
        is_column = isinstance(value, np.ndarray) and value.dtype.char in "IL" and value.shape[1:] == (1,)
        if not (depth and is_column and len(value) >= 6 and value[0, 0] == _REFERENCE):
            return value
        _, ndim, *words, _ = value[:, 0].tolist()
        shape, numbers = tuple(words[:ndim]), words[ndim:]
        for number in numbers:
            if (number, depth) not in self.objects_read:
                self.objects_read[number, depth] = self._object(number, depth)
        objects = [self.objects_read[number, depth] for number in numbers]
        return objects[0] if len(objects) == 1 else cell_array(objects, shape)

    def _object(self, number: int, depth: int) -> Any:
        class_number, _, _, saved, plain, _ = self.objects[number]
        fields = {}
        for name, kind, index in self.saved[saved] if saved else self.plain[plain]:
            key = self.strings[name]
            if kind == _IN_STRINGS:
                fields[key] = self.strings[index]
            elif kind == _IN_CELL:  # the reference to a long array of models has not been read yet
                value = self.values[index]
                is_unread = key == "Data_" and isinstance(value, Deferred)
                fields[key] = self.resolve(dense(value) if is_unread else value, depth - 1)
        kind = self.strings[self.classes[class_number, 1]]
        return self._strings(dense(fields["any"]).ravel()) if kind == "string" else Instance(kind, fields)

    def _strings(self, words: Array) -> Array:
        """An array of strings is (version, number of dimensions, shape..., lengths..., UTF-16 text)."""
        start = 2 + int(words[1])
        count = int(words[2:start].prod())
        ends = np.cumsum(2 * words[start : start + count]).tolist()
        text = words[start + count :].astype(self.order + "u8").tobytes()
        pieces = (text[begin:end] for begin, end in zip([0, *ends], ends, strict=False))
        encoding = "utf-16-le" if self.order == "<" else "utf-16-be"
        return cell_array([piece.decode(encoding, "replace") for piece in pieces], (count,))


def _property_lists(words: Array) -> list[Array]:
    """Each list is a count and that many triples, padded to eight bytes."""
    lists, position = [], 0
    while position < len(words):
        end = position + 1 + 3 * int(words[position])
        lists.append(words[position + 1 : end].reshape(-1, 3))
        position = end + end % 2
    return lists
