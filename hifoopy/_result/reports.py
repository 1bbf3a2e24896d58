"""What the kinds of plant add to a design."""

from collections.abc import Iterator
from typing import Any

from hifoopy._plants.kind import Report
from hifoopy._verify.verification import Verified


def reports(verified: Verified) -> tuple[str, tuple[tuple[str, str], ...], dict[str, Any]]:
    """Sentences, each after a space; rows of the summary; and `Design.details`."""
    found: dict[str, Report] = {}
    for name, index, report in _reports(verified):
        name += f", plant {index}" * (index is not None)
        if report:
            found[name + f" ({len(found)})" * (name in found)] = report
    sentences = dict.fromkeys(f" {report.message}" for report in found.values() if report.message)
    rows = dict.fromkeys(row for report in found.values() for row in report.rows.items())
    details = {name: dict(report.details) for name, report in found.items() if report.details}
    return "".join(sentences), tuple(rows), details


def _reports(verified: Verified) -> Iterator[tuple[str, int | None, Report | None]]:
    for plant in verified.problem.plants:
        yield "closed loop", plant.index, verified.loops[plant].report(None)
    for term, loop in verified.measured.items():
        if term.plant not in verified.unstable and (weighting := term.goal._weighting):
            yield term.name, term.index, loop.report(weighting)
