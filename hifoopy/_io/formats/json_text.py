"""JSON."""

import json
import re
from typing import Any

from hifoopy._io.formats.text import Outline
from hifoopy._io.values import Deferred, FileError, cell_array
from hifoopy._limits import MAX_DEPTH

# A string, or a member's value that is an array without strings or objects.
_TOKEN = re.compile(r'"(?:[^"\\]++|\\.)*+"|:\s*+(\[[^"{}]*\])(?=\s*[,}])')
_STAND_IN = "\x7f"  # the only key of the object that stands in for an array with gaps


def read(outline: Outline) -> dict[str, Any]:
    """The members of the file's object; a list of objects is the variable `plants`."""
    unread: list[Deferred] = []

    def set_aside(token: re.Match[str]) -> str:
        if not outline.has_gap(array := token[1] or ""):
            return token[0]
        line = outline.line(token.start(1))
        unread.append(Deferred(_shape(outline, array), lambda: _parse(outline.filled(array), line)))
        return f':{{"{_STAND_IN}": {len(unread) - 1}.0}}' + "\n" * outline.count(token[0], "\n")

    def members(pairs: list[tuple[str, Any]]) -> Any:
        return unread[int(pairs[0][1])] if unread and pairs and pairs[0][0] == _STAND_IN else _object(pairs)

    text = outline.filled(_TOKEN.sub(set_aside, outline.text)) if outline.gaps else outline.text
    document = _parse(text, 1, members)
    if _is_list_of_objects(document):
        return _object([("plants", document)])
    if not isinstance(document, dict):
        raise FileError('the JSON must be an object, as in {"A": [[-1]], "B": [[1]], "C": [[1]]}')
    return document


def _parse(text: str, first_line: int, members: Any = None) -> Any:
    try:
        return json.loads(text, object_pairs_hook=members, parse_int=float)
    except json.JSONDecodeError as error:
        near = text[max(error.pos - 15, 0) : error.pos + 15]
        line = first_line + error.lineno - 1
        raise FileError(
            f"not valid JSON: {error.msg}: line {line}, column {error.colno}, near {near!r}"
        ) from None


def _shape(outline: Outline, array: str) -> tuple[int, ...]:
    """The shape of nested lists, from their commas and brackets; ragged ones are found out when read."""
    depth = re.split(r"[^\s\[]", outline.filled(array, 1), maxsplit=1)[0].count("[")
    entries, lists = outline.count(array, ",") + 1, outline.count(array, "[")
    if depth <= 2:
        return (entries,) if depth == 1 else (lists - 1, -(-entries // (lists - 1)))
    whole, sizes = outline.filled(array), [entries]
    for level in range(min(depth, MAX_DEPTH) - 1, 0, -1):  # the entries in the first list of each level
        end = re.search(r"\]\s*" * level, whole)
        sizes.append(whole.count(",", 0, end.start() if end else None) + 1)
    return tuple(max(outer // inner, 1) for outer, inner in zip(sizes, [*sizes[1:], 1], strict=True))


def _object(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    members = {}
    for key, value in pairs:
        if key in members:
            raise FileError(f"the key {key!r:.60} occurs twice in one object; remove one")
        members[key] = cell_array(value, (len(value),)) if _is_list_of_objects(value) else value
    return members


def _is_list_of_objects(value: Any) -> bool:
    return isinstance(value, list) and bool(value) and isinstance(value[0], dict)
