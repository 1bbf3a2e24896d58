"""A design's `Uncertainty` in its saved form. The function is not saved: the plants at its cases are."""

from dataclasses import asdict
from typing import Any

from hifoopy._result.saved_pictures import read_as
from hifoopy._result.uncertainty import Parameters, Uncertainty
from hifoopy._scenarios.box import Range
from hifoopy._scenarios.margin import StabilityMargin


def write_uncertainty(uncertainty: Uncertainty) -> dict[str, Any]:
    """All but the cases."""
    plain = {
        name: getattr(uncertainty, name)
        for name in ["worst_case", "nominal_value", "points", "ranges", "scenarios"]
    }
    return plain | {
        "margin": uncertainty.margin and asdict(uncertainty.margin),
        "layout": uncertainty._layout,
    }


def read_uncertainty(entry: dict[str, Any], cases: Any, outcomes: int) -> Uncertainty:
    """For a design of so many goals and constraints."""
    ranges, margin = entry["ranges"], entry["margin"]
    uncertainty = Uncertainty(
        ranges=[_by_name(Range, each) for each in ranges]
        if isinstance(ranges, list)
        else _by_name(Range, ranges),
        scenarios=tuple(map(read_parameters, entry["scenarios"])),
        points=_read(int, entry["points"]),
        nominal_value=_read(float, entry["nominal_value"]),
        worst_case=read_parameters(entry["worst_case"]),
        margin=None
        if margin is None
        else StabilityMargin(
            _read(float, margin["scale"]),
            None if margin["parameters"] is None else read_parameters(margin["parameters"]),
            _read(str, margin["failure"]),
        ),
        _cases=cases,
        _layout=tuple((_read(int, member), read_parameters(at)) for member, at in entry["layout"]),
    )
    if len(uncertainty._layout) != len(cases._loops) or len(list(uncertainty.gathered())) != outcomes:
        raise ValueError("its worst cases do not fit its goals")
    return uncertainty


def read_parameters(entry: dict[str, Any]) -> Parameters:
    return _by_name(float, entry)


def _by_name(kind: Any, entry: dict[str, Any]) -> dict[str, Any]:
    return {name: _read(kind, value) for name, value in entry.items()}


def _read(kind: Any, value: Any) -> Any:
    return read_as(kind, value, lambda system: system)
