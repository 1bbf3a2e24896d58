"""What the name of a column or a variable says it holds, and in which unit."""

import math
import re
from typing import Any

from hifoopy._io.values import FileError

# The first that matches a word of the name counts, so that "dB re 1 V" is a magnitude.
_ROLES = {
    "": r"std|stdev|sigma|spread|var|variance|err|error|noise|coh\w*|unit|units|sampl\w+|fs|delay",
    "phase": r"ph|pha|phi|phs|phase\w*|fase|ang|angle|arg|deg|degrees?|°|φ",
    "magnitude": r"mag|magn\w*|gain|amp|ampl\w*|abs|modul\w*|betrag|db",
    "real": r"re|real\w*",
    "imaginary": r"im|imag\w*",
    "response": r"frf|frd|resp\w*|fresp|freqresp",
    "frequency": r"fr[eé]c?q?u?en\w*|freqs?|omega|ω|k?hz|^f|^w",
}
ROLES = tuple(filter(None, _ROLES))
# For each role: the keyword that states its unit, and the units with the words that name them.
UNITS = {
    "frequency": (
        "frequency_unit",
        {
            "rad/sample": r"rad sample",
            "rad/s": r"rad(ians?)? (per )?(s|sec|seconds?|time ?unit)|rads|rps",
            "kHz": r"k ?hz",
            "Hz": r"(?<!k )(?<!m )(?<!g )hz|hertz|cycles (s|time ?unit)",
            "rpm": r"rpm",
        },
    ),
    "magnitude": ("magnitude_unit", {"dB": r"d ?b|decibels?", "abs": r"abs|absolute|lin|linear|ratio"}),
    "phase": ("phase_unit", {"deg": r"deg|degs|degr\w+|°", "rad": r"rad|rads|radians?"}),
}
# A ratio of units, as (m/N).
_RATIO = r"[(\[][^/()\[\]]+/[^/]+?[)\]]"
# Words by which the numbers are not what any keyword would make of them, with what to do.
_OTHERWISE = {
    "frequency": (r"[mg] ?hz|[mk]rad|rad min|log|lg|ln", "convert it to Hz or rad/s"),
    "magnitude": (r"attenuation|loss|squared", "convert it to a gain"),
    "phase": (r"lag|mrad|pi|π|cycles|turns", "convert it to degrees, negative for a lag"),
}
RAD_PER_SECOND = {
    "rad/s": 1.0,
    "rad/sample": 1.0,
    "Hz": math.tau,
    "kHz": 1e3 * math.tau,
    "rpm": math.tau / 60,
}


def _words(name: str) -> list[str]:
    name = re.sub(
        r"(?<=[a-z]{2})(?=[A-Z])|(?<=[a-z])(?=Hz)", " ", name.replace("dB", " db ").replace("º", "°")
    )
    return re.findall(r"[^\W\d_]+|°", name.lower())


def role_of(name: str) -> str:
    words = _words(re.sub(rf"{_RATIO}|(?i:rad.sample)", "", name))  # a gain in deg/V is no phase
    for role, pattern in _ROLES.items():
        # A letter alone counts only as the first word.
        if any(re.fullmatch(pattern, word) for i, word in enumerate(words) if not i or word not in "fw"):
            return role
    return "magnitude" if re.match(r"\|\w+\|", name) else "response" if words in (["h"], ["g"]) else ""


def entry_of(name: str) -> tuple[int, int] | None:
    """The output and the input, from 0, of a name such as "Re G12", "mag (1,2)" or "phase y1/u2"."""
    match = re.search(r"(?<!\d)([1-9])(?:[,_ ]+|\D*/[A-Za-z_]*)?([1-9])(?!\d)", name)
    return (int(match[1]) - 1, int(match[2]) - 1) if match else None


def unit_of(role: str, name: str, options: dict[str, Any]) -> str:
    """As the name or the keyword states it. It is never inferred from the numbers."""
    (keyword, units), text = UNITS[role], " ".join(_words(name))
    words, remedy = _OTHERWISE[role]
    if found := re.search(rf"\b(?:{words})\b", text):
        raise FileError(f'{name!r:.60} cannot be read, because of "{found[0]}"; {remedy}, and rename it')
    shown = next(
        (unit for unit, words in units.items() if re.search(rf"(?<!\w)(?:{words})(?!\w)", text)), None
    )
    if shown is None and role == "magnitude" and re.search(_RATIO, name):
        shown = "abs"
    given = options.get(keyword)
    if given is not None:
        if (stated := next((unit for unit in units if unit.lower() == str(given).lower()), None)) is None:
            raise FileError(f"{keyword} must be one of {', '.join(units)}, not {given!r:.40}")
        if shown not in (None, stated):
            raise FileError(f'{name!r:.60} is in {shown}, but {keyword}="{stated}" was given')
        return stated
    if shown is None and role == "frequency" and text in ("omega", "w", "ω"):
        shown = "rad/s"
    if shown is None:
        usual = ["Hz", "rad/s"] if role == "frequency" else list(units)
        choices = " or ".join(f'{keyword}="{unit}"' for unit in usual)
        raise FileError(f"the unit of {name!r:.60} is not stated; pass {choices}")
    return shown
