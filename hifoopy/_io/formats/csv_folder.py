"""A folder with one CSV file for each matrix, as people, spreadsheets and data frames save them."""

import csv
import re
from collections.abc import Collection, Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from hifoopy._checks import check_size
from hifoopy._io.formats.text import decode, read_bytes
from hifoopy._io.naming import field_of
from hifoopy._io.values import FileError, Instance
from hifoopy._limits import MAX_SIGNALS
from hifoopy._typing import Array

_NUMBER = re.compile(r"[+-]?(?:(?:\d+[.,]?\d*|[.,]\d+)(?:[ed][+-]?\d+)?|inf|infinity|nan)", re.I | re.A)
# A label starts with a letter, and is not a way of writing a missing value.
_LABEL = re.compile(r"(?!(?:nan?|n/a|null|none|inf|infinity)$)[\[(]?[^\W\d]", re.I)
# "1,5" is one number or two; "1,500" and "1.500" may hold a separator of thousands.
_ONE_OR_TWO = re.compile(r"[+-]?\d+(?:,\d+)?(?:e[+-]?\d+)?", re.I)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_GROUPED_WITH_DECIMALS = re.compile(r"[+-]?\d{1,3}([., '])\d{3}(?:\1\d{3})*(?!\1)[.,]\d+")
# "#DIV/0!" and "#N/A" are a spreadsheet's failed cells.
_COMMENT = re.compile(r"%|#(?![A-Z/0]+[!?]|N/A)")
_TYPOGRAPHY = str.maketrans("\u2212\u2013\xa0\u202f", "--  ")
# Room for a title, a header and row labels.
_MARGIN = 20
# From this many lines on, a file's form is judged by its start, and NumPy's faster reader is tried first.
_MANY_LINES = 200


@dataclass
class _Sheet:
    """The lines of one file that are neither blank nor comments, by line number."""

    name: str
    lines: dict[int, str]
    delimiter: str | None  # None while "1,5" could be one number or two

    def rows(self) -> Iterator[tuple[int, list[str]]]:
        for number, line in self.lines.items():
            cells = csv.reader([line], delimiter=self.delimiter or ";", skipinitialspace=True)
            yield number, [_ungrouped(cell.strip()) for cell in next(cells)]

    def marks(self) -> set[str]:
        """The decimal marks that this file shows beyond doubt."""
        cells = (cell for _, row in islice(self.rows(), _MANY_LINES) for cell in row[:_MANY_LINES])
        text = "".join(cell for cell in cells if _NUMBER.fullmatch(cell) and not _GROUPED.fullmatch(cell))
        return {mark for mark in ".," if mark in text} if self.delimiter else set()


def read(folder: Path, wanted: Collection[str | None]) -> dict[str, Any]:
    """The matrices by file name. Only files that are named like a field, or are `wanted`, are opened."""
    paths = [path for path in sorted(folder.iterdir()) if path.suffix.lower() == ".csv" and path.is_file()]
    if not paths:
        raise FileError("the folder holds no CSV files; it needs A.csv, B.csv and C.csv")
    try:
        sheets = {path.stem: _sheet(path) for path in paths if field_of(path.stem) or path.stem in wanted}
        marks = _settle_commas(list(sheets.values()))
        matrices = {name: _matrix(sheet, marks) for name, sheet in sheets.items()}
    except csv.Error as error:
        raise FileError(f"a file is not CSV: {error}") from None
    return {path.stem: Instance("CSV file") for path in paths} | _without_column_numbers(matrices)


def _sheet(path: Path) -> _Sheet:
    text = decode(read_bytes(path))
    text = text if text.isascii() else text.translate(_TYPOGRAPHY)
    trimmed = enumerate((line.rstrip(" \t;,|").lstrip(" ") for line in text.split("\n")), 1)
    lines = {number: line for number, line in trimmed if line.strip('";,\t') and not _COMMENT.match(line)}
    if not lines and path.stem[:1].upper() != "D":
        raise FileError(f"{path.name} is empty")
    if declared := re.match(r'\s*"?sep=([^"\n])', text):  # Excel's way to state the delimiter
        del lines[min(lines)]
    last = re.sub(r'"[^"]*"', "0", next(reversed(lines.values()), ""))
    delimiter = declared[1] if declared else _delimiter(last, lines.values())
    shape = (len(lines), len(last.split(delimiter if delimiter != " " else None)))
    if max(shape) > MAX_SIGNALS + _MARGIN:
        check_size(shape, path.name, MAX_SIGNALS)
    return _Sheet(path.name, lines, delimiter)


def _delimiter(last: str, lines: Collection[str]) -> str | None:
    """Judged by the last line, since the first ones may be a title."""
    for delimiter in ";\t|":
        if delimiter in last:
            return delimiter
    if re.search(r"[\d.] +[-+.\d]", last) and not re.search(r", |^\D.*,", last.lstrip("+-.")):
        return " "
    numeric = [line for line in lines if not _LABEL.match(line.lstrip('"'))]
    if numeric and all(map(_ONE_OR_TWO.fullmatch, numeric)) and any("," in line for line in numeric):
        return None
    return ","


def _settle_commas(sheets: list[_Sheet]) -> set[str]:
    """Decide what "1,5" means from the folder's other files; return the decimal marks in use."""
    for sheet in sheets:
        if sheet.delimiter is None and field_of(sheet.name[:-4]) in ("A", "E"):  # these are square
            rows = sum(_ONE_OR_TWO.fullmatch(line) is not None for line in sheet.lines.values())
            sheet.delimiter = ";" if rows == 1 else ","
    shown = [sheet.marks() for sheet in sheets]
    hints = set()
    for sheet, marks in zip(sheets, shown, strict=True):
        if marks or any(len(row) > 1 for _, row in islice(sheet.rows(), _MARGIN)):
            hints |= marks or {",": {"."}, ";": {","}}.get(sheet.delimiter or "", set())
    for sheet in sheets:
        if sheet.delimiter is None:
            number, line = next(pair for pair in reversed(sheet.lines.items()) if "," in pair[1])
            is_ragged = any(re.fullmatch(r"[+-]?\d+", line) for line in sheet.lines.values())
            if len(hints) != 1 and not is_ragged:
                raise FileError(
                    f"{sheet.name}, line {number}: {line!r} is ambiguous: one number with a decimal comma, "
                    "or two numbers? Write decimal points, or start the file with the line sep=; or sep=,"
                )
            sheet.delimiter = "," if hints == {"."} else ";"
    return set().union(*shown)


def _matrix(sheet: _Sheet, marks: set[str]) -> Array:
    if len(sheet.lines) >= _MANY_LINES and "," not in marks:
        with suppress(ValueError):
            delimiter = None if sheet.delimiter == " " else sheet.delimiter
            return np.loadtxt(list(sheet.lines.values()), delimiter=delimiter, comments=None, ndmin=2)
    rows = dict(sheet.rows())
    header: list[str] = []
    for number, row in list(rows.items()):
        is_frame_header = (
            not row[0] and row[1:] == [str(i) for i in range(len(row) - 1)] and _is_indexed(rows, number)
        )
        if not (is_frame_header or _is_header(row)):
            break
        header = rows.pop(number)
    if not rows:
        if header:
            raise FileError(f"{sheet.name} holds no numbers")
        return np.zeros((0, 0))

    margin = min(next((i for i, cell in enumerate(row) if cell), 0) for row in rows.values())
    is_labelled = all(len(row) > margin + 1 and _LABEL.match(row[margin]) for row in rows.values())
    if is_labelled or (header[:1] == [""] and _is_indexed(rows, 0)):
        margin += 1
    width = len(next(iter(rows.values())))
    for number, row in rows.items():
        if len(row) != width:
            raise FileError(
                f"{sheet.name}, line {number}: this row has length {len(row) - margin}, but the first has "
                f"length {width - margin}; write 0 in empty cells"
            )
    return np.array([_numbers(row[margin:], sheet, number, marks) for number, row in rows.items()])


def _ungrouped(cell: str) -> str:
    """1,234.5 and 1.234,5 leave no doubt which mark separates thousands."""
    match = _GROUPED_WITH_DECIMALS.fullmatch(cell)
    return cell.replace(match[1], "") if match else cell


def _is_header(row: list[str]) -> bool:
    return any(map(_LABEL.match, row)) and not any(map(_NUMBER.fullmatch, row))


def _is_indexed(rows: dict[int, list[str]], after: int) -> bool:
    """Whether the rows after this line start with their own numbers, as pandas and R write them."""
    column = [row[0] for number, row in rows.items() if number > after]
    return bool(column) and any(column == [str(start + i) for i in range(len(column))] for start in (0, 1))


def _numbers(cells: list[str], sheet: _Sheet, line: int, marks: set[str]) -> Array:
    for cell in cells:
        if not _NUMBER.fullmatch(cell):
            problem = f"{cell!r:.40} is not a real number" if cell else "a cell is empty; write 0"
            raise FileError(f"{sheet.name}, line {line}: {problem}")
        if _GROUPED.fullmatch(cell):
            is_usual = cell[-4] == "." or sheet.delimiter == ";"
            if marks != {cell[-4]} and (marks or not is_usual):
                raise FileError(
                    f"{sheet.name}, line {line}: {cell!r} is ambiguous: {cell[-4]!r} may mark decimals or "
                    "thousands. Use decimal points throughout, and no separators of thousands"
                )
    return np.array(" ".join(cells).lower().replace(",", ".").replace("d", "e").split(), float)


def _without_column_numbers(matrices: dict[str, Array]) -> dict[str, Array]:
    """Drop the header 0, 1, 2, ... that pandas writes, which shows in A as one row too many."""

    def is_numbered(matrix: Array) -> bool:
        return len(matrix) > 1 and np.array_equal(matrix[0], np.arange(matrix.shape[1]))

    A = next((matrix for name, matrix in matrices.items() if field_of(name) == "A"), np.zeros((0, 0)))
    if len(A) == A.shape[1] + 1 and all(map(is_numbered, matrices.values())):
        return {name: matrix[1:] for name, matrix in matrices.items()}
    return matrices
