"""The text format that Octave's `save` writes by default."""

import math
import re
from collections.abc import Callable
from typing import Any

import numpy as np

from hifoopy._io.formats.text import Outline
from hifoopy._io.values import Deferred, Instance, cell_array, from_triplets
from hifoopy._limits import MAX_DEPTH
from hifoopy._typing import Array

_START = re.compile(r"^[#%] *name: *(.*?)\s*\n[#%] *type: *(?:global )?(.*?) *$", re.MULTILINE)
_KEYWORD = re.compile(r"\s*[#%] *(\w+): *(.*?) *(?:\n|$)")
_COMMENT = re.compile(r"^ *[#%].*", re.MULTILINE)


def recognizes(text: str) -> bool:
    """Whether a variable starts near the top."""
    return _START.search(text[:4096]) is not None


def read(outline: Outline) -> dict[str, Any]:
    """The variables by name."""
    parser, variables = _Parser(outline), {}
    while _START.search(parser.text, parser.position):
        name, value = parser.variable(0)
        variables[name] = value
    return variables


class _Parser:
    def __init__(self, outline: Outline) -> None:
        self.outline, self.text, self.position = outline, outline.text, 0

    def variable(self, depth: int) -> tuple[str, Any]:
        """The name and value of the next variable, field or cell."""
        start = _START.search(self.text, self.position)
        if start is None or depth > MAX_DEPTH:
            raise ValueError("a struct or cell array ends early, or is nested too deeply")
        (name, kind), self.position = start.groups(), start.end()
        if kind.endswith("string"):
            return name, self._strings()
        header = self._keywords()
        shape: tuple[int, ...] = tuple(int(header[key]) for key in ("rows", "columns") if key in header)
        if "ndims" in header:
            shape = tuple(map(int, self._take(r"\s*([\d ]+)").split()))
            header |= self._keywords()

        if kind == "cell":
            return name, cell_array([self.variable(depth + 1)[1] for _ in range(math.prod(shape))], shape)
        if kind in ("scalar struct", "struct", "class"):
            fields = dict(self.variable(depth + 1) for _ in range(int(header["length"])))
            return name, fields if kind == "scalar struct" else _records(fields, header.get("classname"))
        following = _START.search(self.text, self.position)
        body = self.text[self.position : following.start() if following else None]
        self.position += len(body)
        if kind == "function handle":
            # The variables that it captured follow, and must not pass for the file's own.
            captured = re.search(r"^[#%] length: (\d+)", body, re.MULTILINE)
            for _ in range(int(captured[1]) if captured else 0):
                self.variable(depth + 1)
        return name, _numeric(kind, shape, header, lambda: self.outline.filled(body))

    def _take(self, pattern: str) -> str:
        match = re.compile(pattern).match(self.text, self.position)
        if match is None:
            line = 1 + self.outline.count(self.text[: self.position], "\n")
            raise ValueError(f"line {line} is malformed")
        self.position = match.end()
        return match[1]

    def _keywords(self) -> dict[str, str]:
        keywords = {}
        while (match := _KEYWORD.match(self.text, self.position)) and match[1] != "name":
            keywords[match[1]], self.position = match[2], match.end()
        return keywords

    def _strings(self) -> Any:
        """Text is skipped by its length in bytes, as it may hold anything, even the start of a variable."""
        if self._take(r"\s*[#%] *(\w+):") != "elements":
            return Instance("text of several dimensions")
        rows = []
        for _ in range(int(self._take(r" *(\d+)"))):
            length = int(self._take(r"\s*[#%] *length: *(\d+) *\n"))
            while self.outline.has_gap(self.text[self.position : self.position + length]):  # numbers as text
                self.text = self.text[: self.position] + self.outline.filled(self.text[self.position :], 1)
            rows.append(
                self.text[self.position : self.position + length].encode()[:length].decode(errors="ignore")
            )
            self.position += len(rows[-1])
        return cell_array(rows, (len(rows),)) if len(rows) > 1 else "".join(rows)


def _records(fields: dict[str, Array], class_name: str | None) -> Any:
    """In an object or an array of structs, each field is a cell array with one cell for each element."""
    columns = [cells.ravel("F") for cells in fields.values()]
    records: list[Any] = [dict(zip(fields, values, strict=True)) for values in zip(*columns, strict=True)]
    if class_name:
        records = [Instance(class_name, record) for record in records]
    return records[0] if len(records) == 1 else cell_array(records, (len(records),))


def _numeric(kind: str, shape: tuple[int, ...], header: dict[str, str], body: Callable[[], str]) -> Any:
    def entries() -> Array:
        text = _COMMENT.sub("", body()).replace("NA", "nan")
        numbers = np.fromiter(map(float, (match[0] for match in re.finditer(r"[^\s(),]+", text))), float)
        return numbers.view(complex) if "complex" in kind and "sparse" not in kind else numbers

    def matrix() -> Array:
        if "sparse" in kind:
            i, j, real, *imaginary = entries().reshape(int(header["nnz"]), 3 + ("complex" in kind)).T
            return from_triplets(shape, i - 1, j - 1, real + 1j * imaginary[0] if imaginary else real)
        if "diagonal" in kind:
            index = np.arange(min(shape))
            return from_triplets(shape, index, index, entries().reshape(index.shape))
        if "permutation" in kind:
            ones = from_triplets(shape, entries().reshape(shape[0]) - 1, np.arange(shape[0]), np.ones(1))
            return ones if header["orient"] == "c" else ones.T
        # With "rows" and "columns" the entries come row by row, with "ndims" column by column.
        return entries().reshape(shape, order="F" if "ndims" in header else "C")

    if kind.endswith(("scalar", "bool")):
        return entries().astype(bool).reshape(1, 1) if kind == "bool" else entries().reshape(1, 1)
    if kind.endswith("range"):
        base, limit, step = entries()[:3]
        # Octave stores the limit as typed, so the last step may fall short of it by rounding.
        count = max(math.floor((limit - base) / step * (1 + 1e-15)) + 1, 0) if step else int(limit)
        return Deferred((1, count), lambda: base + step * np.arange(count)[None])
    if "permutation" in kind:
        shape = (int(header["size"]),) * 2
    is_sparse = any(word in kind for word in ("sparse", "diagonal", "permutation"))
    return Deferred(shape, matrix, is_sparse) if kind.endswith("matrix") else Instance(kind)
