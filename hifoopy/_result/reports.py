"""What the kinds of plant add to a design."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

from hifoopy._plants.kind import Report
from hifoopy._plants.margin import StabilityMargin
from hifoopy._verify.verification import Verified

_SENTENCE_END = re.compile(r"(?<=\.) (?=[A-Z])")


def reports(
    verified: Verified, members: Sequence[int | None] | None = None, worst: int = 0
) -> tuple[str, tuple[tuple[str, str], ...], dict[str, Any], StabilityMargin | None]:
    """Sentences, each after a space; rows of the summary; `Design.details`; and the least margin.

    Where the plants are scenarios, `members` has the user's plant for each, and each report is that of its
    own worst scenario. A closed loop without a margin is that of the plant `worst`, if it can be.
    """
    groups: dict[tuple[str, int], list[tuple[float, Report]]] = {}
    seen: Counter[tuple[str, int | None]] = Counter()
    for name, index, severity, report in _reports(verified, worst):
        seen[name, index] += 1
        member = index if members is None or index is None else members[index]
        if report:
            key = name + f", plant {member}" * (member is not None), seen[name, index]
            groups.setdefault(key, []).append((severity, report))
    found: dict[str, Report] = {}
    for (name, _), group in groups.items():
        found[name + f" ({len(found)})" * (name in found)] = max(group, key=lambda each: each[0])[1]
    margins = [report.margin for report in found.values() if report.margin]
    if margins and any(plant in verified.unstable for plant in verified.problem.plants):
        margins.insert(0, StabilityMargin(0.0, proven=0.0))
    least = min(margins, key=lambda margin: margin.scale, default=None)
    least = least and replace(least, proven=min(margin.proven or 0.0 for margin in margins))
    weakest = min(margins, key=lambda margin: margin.proven or 0.0, default=None)
    shown = [report for report in found.values() if report.margin is None or report.margin is weakest]
    sentences = dict.fromkeys(
        f" {each}" for report in shown for each in _SENTENCE_END.split(report.message) if each
    )
    named = {row: name for name, report in found.items() for row in report.rows.items()}
    labels = Counter(label for label, _ in named)
    rows = ((label, f"{name}: " * (labels[label] > 1) + text) for (label, text), name in named.items())
    details = {name: dict(report.details) for name, report in found.items() if report.details}
    return "".join(sentences), tuple(rows), details, least


def _reports(verified: Verified, worst: int) -> Iterator[tuple[str, int | None, float, Report | None]]:
    for plant in verified.problem.plants:
        report = verified.loops[plant].report(None)
        severity = -(report.margin.proven or 0.0) if report and report.margin else plant.index == worst
        yield "closed loop", plant.index, severity, report
    for term, loop in verified.measured.items():
        if term.plant not in verified.unstable:
            yield term.name, term.index, verified.costs[term], term.goal._report(loop)
