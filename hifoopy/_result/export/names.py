"""Users' names as C identifiers, and as text in C comments."""

import re
from collections.abc import Iterable, Sequence
from itertools import chain, count


def word(name: str) -> str:
    """Letters, digits and underscores that resemble the name."""
    spelt = re.sub(r"[^\x00-\x7f]", lambda found: f"u{ord(found[0]):04x}", name)
    return re.sub(r"[\W_]+", "_", spelt).strip("_") or "x"


def prefix(name: str) -> str:
    """The start of every identifier of a file. A suffix always follows, so it may be a keyword."""
    return word(name) if word(name)[0].isalpha() else "c" + word(name)


def identifiers(start: str, names: Sequence[str], taken: Iterable[str] = ()) -> list[str]:
    """A distinct one for each name. Those that need no change choose first, and the others get a number."""
    used, chosen = set(taken), {}
    for i, name in sorted(enumerate(names), key=lambda pair: word(pair[1]) != pair[1]):
        plain = f"{start}_{word(name)}"
        chosen[i] = next(
            each for each in chain([plain], (f"{plain}_{n}" for n in count(2))) if each not in used
        )
        used.add(chosen[i])
    return [chosen[i] for i in range(len(names))]


def quoted(name: str) -> str:
    """As a Python literal in ASCII, which can neither end a comment, nor join lines, nor hold a trigraph."""
    return ascii(name).replace("*", r"\x2a").replace("?", r"\x3f")
