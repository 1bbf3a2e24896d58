"""From a file to bytes, and from bytes to text."""

import codecs
from pathlib import Path

from hifoopy._io.values import FileError
from hifoopy._limits import MAX_FILE_BYTES

# The longer marks come first: that of UTF-32 begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read_bytes(path: Path) -> bytes:
    """The whole file, unless it is too large."""
    if (size := path.stat().st_size) > MAX_FILE_BYTES:
        raise FileError(
            f"{path.name} is too large: it has {size >> 20} MB, and the limit is {MAX_FILE_BYTES >> 20} MB; "
            "save the plant by itself"
        )
    return path.read_bytes()


def decode(data: bytes) -> str:
    """The text, in whichever encoding Windows or a spreadsheet chose, with plain line ends."""
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    if encoding is None and 0 in data[:2] and len(data) % 2 == 0:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        # Numbers and field names are ASCII, so a wrong guess of the code page can spoil only a label.
        text = data.decode(encoding or "cp1252", "replace")
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")
