"""CSV files of one matrix each, as people, spreadsheets and data frames save them."""

import csv
import re
import warnings
from collections.abc import Collection, Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice, pairwise
from pathlib import Path

import numpy as np

from hifoopy._checks import check_size
from hifoopy._io.formats.text import open_text, trimmed
from hifoopy._io.naming import field_of
from hifoopy._io.values import FileError
from hifoopy._limits import MAX_SIGNALS, MAX_STATES
from hifoopy._plants.plant import LAYOUT
from hifoopy._typing import Array

NUMBER = re.compile(r"[+-]?(?:(?:\d+[.,]?\d*|[.,]\d+)(?:[ed][+-]?\d+)?|inf|infinity|nan)", re.I | re.A)
# A label is not a way of writing a missing value. It starts with a letter, or with what a wrong code page
# makes of one: anything beyond ASCII but a sign before a number.
_LABEL = re.compile(
    r"(?!(?:nan?|n/a|null|none|inf|infinity)$)[\[(]?(?:[^\W\d]|[\ue000-\uf8ff]|[^\0-\x7f\d](?![\d.,]*$))",
    re.I,
)
# "1,5" is one number or two; "1,500" and "1.500" may hold a separator of thousands.
_ONE_OR_TWO = re.compile(r"[+-]?\d+(?:,\d+)?(?:e[+-]?\d+)?", re.I)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_GROUPED_WITH_DECIMALS = re.compile(r"[+-]?\d{1,3}([., '])\d{3}(?:\1\d{3})*(?!\1)[.,]\d+")
# "#DIV/0!" and "#N/A" are a spreadsheet's failed cells.
_COMMENT = re.compile(r"%|#(?![A-Z/0]+[!?]|N/A)")
# Dashes and spaces of typesetting, and East Asia's digits and signs of full width.
TYPOGRAPHY = str.maketrans(
    "\u2212\u2013\xa0\u202f\u3000\uf8f0０１２３４５６７８９＋－．", "--    0123456789+-."
)
# In Chinese, Japanese and Korean code pages, a character's second byte may look like a bar. The first of
# these pairs the bytes of all of them rightly, but for the narrow katakana of the second.
_DOUBLE_BYTE = ("gb18030", "cp932")
# They would swallow a bar that does separate numbers, or no-break spaces that align them.
_SINGLE_BYTE = re.compile(rb"\d *\| *[-\d]|(?:^|[\s,;])\xa0")
_SNIFFED_BYTES = 2**16
_QUOTED = re.compile(r'"[^"]*"')
# Room for a title, a header and row labels.
_MARGIN = 20
# From this many lines on, a file's form is judged by its start, and NumPy's faster reader is tried first.
_MANY_LINES = 200


@dataclass
class Sheet:
    """The lines of one file that are neither blank nor comments, by line number."""

    name: str
    lines: dict[int, str]
    delimiter: str | None  # None while "1,5" could be one number or two
    tails: dict[int, str]  # the delimiters trimmed from the ends of lines
    empty: list[int]  # the lines of nothing but delimiters

    @property
    def field(self) -> str | None:
        return field_of(self.name[:-4])

    def has_signals(self, axis: int) -> bool:
        """Whether the rows or columns may be inputs or outputs, whose number no other matrix checks."""
        return self.field is None or (self.field in LAYOUT and LAYOUT[self.field][axis] != "x")

    def rows(self) -> Iterator[tuple[int, list[str]]]:
        for number, line in self.lines.items():
            cells = csv.reader([line], delimiter=self.delimiter or ";", skipinitialspace=True)
            yield number, [_ungrouped(cell.strip()) for cell in next(cells)]

    def marks(self) -> set[str]:
        """The decimal marks that this file shows beyond doubt."""
        cells = (cell for _, row in islice(self.rows(), _MANY_LINES) for cell in row[:_MANY_LINES])
        text = "".join(cell for cell in cells if NUMBER.fullmatch(cell) and not _GROUPED.fullmatch(cell))
        return {mark for mark in ".," if mark in text} if self.delimiter else set()


def read(paths: list[Path]) -> dict[str, Array]:
    """The matrices by file name. Each file's form helps to interpret the others."""
    try:
        sheets = {path.stem: _sheet(path) for path in paths}
        marks = _settle_commas(list(sheets.values()))
        A = next((sheet for sheet in sheets.values() if sheet.field == "A"), None)
        return _without_column_numbers({name: _matrix(sheet, marks, A) for name, sheet in sheets.items()})
    except csv.Error as error:
        raise FileError(f"a file is not CSV: {error}") from None


def _lines(path: Path) -> Iterator[tuple[int, str, str]]:
    """The number, content and trailing delimiters of each line that is neither blank nor a comment."""
    with open(path, "rb") as file:
        code_pages = () if _SINGLE_BYTE.search(file.read(_SNIFFED_BYTES)) else _DOUBLE_BYTE
    with open_text(path, code_pages) as text:
        for number, raw in enumerate(text, 1):
            line = trimmed(raw if raw.isascii() else raw.translate(TYPOGRAPHY)).strip(" \n")
            content = line.rstrip(" \t;,|")
            if line and not _COMMENT.match(line):
                yield number, content if content.strip('";,\t') else "", line[len(content) :]


def _check_size(path: Path) -> None:
    """Refuse too large a matrix while holding one line of it at a time."""
    rows, last = 0, ""
    for _, line, _ in _lines(path):
        rows, last = rows + bool(line), line or last
    last = _QUOTED.sub("0", last)
    delimiter = delimiter_of(last, [last])
    shape = (rows, len(last.split(delimiter if delimiter != " " else None)))
    has_states = min(shape) > MAX_STATES and path.stem[:1].upper() != "D"
    limit = MAX_STATES if has_states else MAX_SIGNALS
    if max(shape) > limit + _MARGIN:
        check_size(shape, path.name, limit)


def _sheet(path: Path) -> Sheet:
    _check_size(path)
    found = list(_lines(path))
    lines = {number: line for number, line, _ in found if line}
    tails = {number: tail for number, line, tail in found if line and tail}
    if not lines and path.stem[:1].upper() != "D":
        raise FileError(f"{path.name} is empty")
    first, last = min(lines, default=0), max(lines, default=0)
    cells = _QUOTED.sub("0", lines.get(last, ""))
    # Excel's way to state the delimiter.
    if declared := re.match(r'\s*"?sep=([^"])', lines.get(first, "") + tails.get(first, "")):
        del lines[first]
        tails.pop(first, None)
    elif not re.search(r"[ \t;,|]", cells):  # one column, and perhaps an empty one
        declared = re.match(r" *(.)", tails.get(last, ""))
    delimiter = declared[1] if declared else delimiter_of(cells, lines.values())
    if delimiter is None and any("," in tail for tail in tails.values()):  # no decimal comma ends a number
        delimiter = ","
    empty = [number for number, line, tail in found if not line and (delimiter == "\t" or not tail.isspace())]
    return Sheet(path.name, lines, delimiter, tails, empty)


def delimiter_of(last: str, lines: Collection[str]) -> str | None:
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


def _settle_commas(sheets: list[Sheet]) -> set[str]:
    """Decide what "1,5" means from the folder's other files; return the decimal marks in use."""
    for sheet in sheets:
        if sheet.delimiter is None and sheet.field in ("A", "E"):  # these are square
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


def _matrix(sheet: Sheet, marks: set[str], A: Sheet | None) -> Array:
    if len(sheet.lines) >= _MANY_LINES and "," not in marks and not (sheet.tails or sheet.empty):
        with suppress(ValueError):
            delimiter = None if sheet.delimiter == " " else sheet.delimiter
            return np.loadtxt(list(sheet.lines.values()), delimiter=delimiter, comments=None, ndmin=2)
    rows = dict(sheet.rows())
    headers: dict[int, list[str]] = {}
    for number, row in list(rows.items()):
        is_frame_header = (
            not row[0] and row[1:] == [str(i) for i in range(len(row) - 1)] and _is_indexed(rows, number)
        )
        if not (is_frame_header or _is_header(row)):
            break
        headers[number] = rows.pop(number)
    header = next(reversed(headers.values()), [])
    if not rows:
        if header:
            raise FileError(f"{sheet.name} holds no numbers")
        return np.zeros((0, 0))

    margin = indent = min(next((i for i, cell in enumerate(row) if cell), 0) for row in rows.values())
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
    if sheet.has_signals(0):
        _check_rows(sheet, list(rows), headers, is_labelled, width, A)
    if sheet.has_signals(1) and sheet.delimiter != " ":
        _check_columns(sheet, list(rows), header, indent, width, A)
    return np.array([as_numbers(row[margin:], sheet, number, marks) for number, row in rows.items()])


def _check_rows(
    sheet: Sheet,
    data: list[int],
    headers: dict[int, list[str]],
    is_labelled: bool,
    width: int,
    A: Sheet | None,
) -> None:
    """An empty row may be an output that the user forgot to fill in."""
    empty = [number for number in sheet.empty if data[0] < number < data[-1]]
    last = max(headers, default=0)
    doubtful = [] if A and A.empty else [number for number in sheet.empty if number > last]
    if is_labelled and headers and sum(map(bool, headers[last])) == 1 and last in sheet.tails:
        if any(len(row) > 1 for row in headers.values()):  # a label below the header, so not a title
            empty.append(last)
        elif not (A and A.tails):
            doubtful.append(last)
    if empty:
        raise FileError(f"{sheet.name}, line {min(empty)}: every cell is empty; write 0, or delete the row")
    if width == 1 and (A is None or len(A.lines) == 1):  # in one column, an empty cell is a blank line
        doubtful += [before + 1 for before, after in pairwise(data) if after > before + 1]
    if doubtful:
        warnings.warn(
            f"{sheet.name}, line {min(doubtful)}: this row holds no numbers, and is skipped; if it is an "
            "output, write 0 in its empty cells",
            stacklevel=2,
        )


def _check_columns(
    sheet: Sheet, data: list[int], header: list[str], indent: int, width: int, A: Sheet | None
) -> None:
    """An empty column may be an input that the user forgot to fill in; under a name, it surely is."""
    is_padded = any((sheet.delimiter or ";") in sheet.tails.get(number, "") for number in data)
    named = [j for j in range(indent) if len(header) >= width and header[j]]
    named += [j for j in range(width, len(header)) if header[j] and is_padded]
    if named:
        raise FileError(
            f"{sheet.name}, line {data[0]}: a cell is empty, in column {named[0] + 1} "
            f"({header[named[0]]!r:.40}); write 0, or delete the column"
        )
    is_habit = A is not None and bool(A.tails or any(line[0] in ",;\t|" for line in A.lines.values()))
    if len(header) > width or ((indent or is_padded) and not is_habit):
        warnings.warn(
            f"{sheet.name}, line {data[0]}: column {1 if indent else width + 1} holds no numbers, and is "
            "skipped; if it is an input, write 0 in its empty cells",
            stacklevel=2,
        )


def _ungrouped(cell: str) -> str:
    """1,234.5 and 1.234,5 leave no doubt which mark separates thousands."""
    match = _GROUPED_WITH_DECIMALS.fullmatch(cell)
    return cell.replace(match[1], "") if match else cell


def _is_header(row: list[str]) -> bool:
    return any(map(_LABEL.match, row)) and not any(map(NUMBER.fullmatch, row))


def _is_indexed(rows: dict[int, list[str]], after: int) -> bool:
    """Whether the rows after this line start with their own numbers, as pandas and R write them."""
    column = [row[0] for number, row in rows.items() if number > after]
    return bool(column) and any(column == [str(start + i) for i in range(len(column))] for start in (0, 1))


def as_numbers(cells: list[str], sheet: Sheet, line: int, marks: set[str]) -> Array:
    for cell in cells:
        if not NUMBER.fullmatch(cell):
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
