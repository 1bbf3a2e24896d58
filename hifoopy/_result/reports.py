"""What the kinds of plant add to a design."""

import re
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from hifoopy._plants.kind import Report
from hifoopy._plants.margin import StabilityMargin
from hifoopy._verify.verification import Verified

_SENTENCE_END = re.compile(r"(?<=\.) (?=[A-Z])")


def reports(
    verified: Verified,
) -> tuple[str, tuple[tuple[str, str], ...], dict[str, Any], StabilityMargin | None]:
    """Sentences, each after a space; rows of the summary; `Design.details`; and the least margin."""
    found: dict[str, Report] = {}
    for name, index, report in _reports(verified):
        name += f", plant {index}" * (index is not None)
        if report:
            found[name + f" ({len(found)})" * (name in found)] = report
    margins = [report.margin for report in found.values() if report.margin]
    least = min(margins, key=lambda margin: margin.scale, default=None)
    least = least and replace(least, proven=min(margin.proven or 0.0 for margin in margins))
    weakest = min(margins, key=lambda margin: margin.proven or 0.0, default=None)
    shown = [report for report in found.values() if report.margin is None or report.margin is weakest]
    sentences = dict.fromkeys(
        f" {each}" for report in shown for each in _SENTENCE_END.split(report.message) if each
    )
    rows = dict.fromkeys(row for report in found.values() for row in report.rows.items())
    details = {name: dict(report.details) for name, report in found.items() if report.details}
    return "".join(sentences), tuple(rows), details, least


def _reports(verified: Verified) -> Iterator[tuple[str, int | None, Report | None]]:
    for plant in verified.problem.plants:
        yield "closed loop", plant.index, verified.loops[plant].report(None)
    for term, loop in verified.measured.items():
        if term.plant not in verified.unstable:
            yield term.name, term.index, term.goal._report(loop)
