"""From a file to bytes or text."""

import codecs
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import TextIO

from hifoopy._io.values import FileError
from hifoopy._limits import MAX_FILE_BYTES

# The longer marks come first: that of UTF-32 begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CHUNK = 2**18
_NUMERIC = b"0123456789+-.eE,[]() \t\n" + b"NaNInfinityul"
_GAP = re.compile("\x7f(\\d+)\x7f")


def read_bytes(path: Path) -> bytes:
    """The whole file, unless it is too large."""
    _check_length(path)
    return path.read_bytes()


def open_text(path: Path, code_pages: Sequence[str] = ()) -> TextIO:
    """The text, in whichever encoding Windows or a spreadsheet chose, with plain line ends.

    Without a mark, that is UTF-8, or the first of the `code_pages` that fits, or the Western one. Numbers and
    field names are ASCII, so a wrong guess can spoil only a label.
    """
    _check_length(path)
    with open(path, "rb") as file:
        head = file.read(4)
    encoding = next((name for mark, name in _MARKS.items() if head.startswith(mark)), None)
    if encoding is None and 0 in head[:2] and path.stat().st_size % 2 == 0:
        encoding = "utf-16-be" if head[0] == 0 else "utf-16-le"
    encoding = encoding or next((name for name in ("utf-8-sig", *code_pages) if _fits(path, name)), "cp1252")
    return open(path, encoding=encoding, errors="replace")


def trimmed(text: str) -> str:
    """Without a repeated byte-order mark, or the mark with which DOS ended a file."""
    return text.lstrip("\ufeff").rstrip("\x1a")


@dataclass(frozen=True)
class _Gap:
    """A chunk of the file that holds only numbers."""

    index: int
    counts: dict[str, int]


class Outline:
    """A file's text with gaps in its long runs of numbers, so that a huge matrix takes no memory.

    In `text`, a gap is its number between two DEL characters.
    """

    def __init__(self, path: Path) -> None:
        self.path, self.gaps = path, list[_Gap]()
        pieces, was_numeric = [], False
        for index, chunk in enumerate(self._chunks()):
            is_numeric = len(chunk) == _CHUNK and not chunk.encode().translate(None, _NUMERIC)
            if is_numeric and was_numeric:  # the first such chunk may hold the end of a header
                pieces.append(f"\x7f{len(self.gaps)}\x7f")
                self.gaps.append(_Gap(index, {mark: chunk.count(mark) for mark in ",[\n"}))
            else:
                pieces.append(chunk.replace("\x7f", "?"))
            was_numeric = is_numeric
        self.text = trimmed("".join(pieces))

    def has_gap(self, part: str) -> bool:
        """Whether something is left out of this part of the text."""
        return "\x7f" in part

    def count(self, part: str, mark: str) -> int:
        """The commas, opening brackets or line ends in this part of the text, gaps included."""
        return part.count(mark) + sum(self.gaps[int(number)].counts[mark] for number in _GAP.findall(part))

    def line(self, position: int) -> int:
        """The number of the file's line at this position in the text."""
        return 1 + self.count(self.text[:position], "\n")

    def filled(self, part: str, limit: int | None = None) -> str:
        """This part of the text with its gaps filled, or the first `limit` of them."""
        wanted = {self.gaps[int(number)].index for number in _GAP.findall(part)[:limit]}
        if not wanted:
            return part
        chunks = (chunk for i, chunk in enumerate(islice(self._chunks(), max(wanted) + 1)) if i in wanted)
        return _GAP.sub(lambda _: next(chunks), part, count=len(wanted))

    def _chunks(self) -> Iterator[str]:
        with open_text(self.path) as file:
            while chunk := file.read(_CHUNK):
                yield chunk


def _fits(path: Path, encoding: str) -> bool:
    with suppress(UnicodeDecodeError), open(path, encoding=encoding, newline="") as file:
        while file.read(_CHUNK):
            pass
        return True
    return False


def _check_length(path: Path) -> None:
    if (size := path.stat().st_size) > MAX_FILE_BYTES:
        raise FileError(
            f"{path.name} is too large: it has {size >> 20} MB, and the limit is {MAX_FILE_BYTES >> 20} MB; "
            "save the plant by itself"
        )
