"""The arguments `objective` and `constraints`, as lists of goals and of requirements."""

from typing import Any

from hifoopy._goals.base import Goal, Requirement
from hifoopy._goals.norms import H2, Hinf
from hifoopy._goals.poles import SpectralAbscissa, Stabilize
from hifoopy._goals.pseudospectra import DistanceToInstability, PseudospectralAbscissa

_NAMED: list[tuple[type[Goal], str, str]] = [
    (Stabilize, "stabilize", "+"),
    (SpectralAbscissa, "spectral_abscissa", "s"),
    (PseudospectralAbscissa, "pseudospectral_abscissa", "p"),
    (DistanceToInstability, "distance_to_instability", "r"),
    (Hinf, "hinf", "h"),
    (H2, "h2", "t"),
]


def as_goals(objective: Any) -> list[Goal]:
    """The `objective` argument as a list of goals."""
    items = list(objective) if isinstance(objective, list | tuple) else [objective]
    if not items:
        raise ValueError("objective is an empty list; give at least one goal")
    return [_as_goal(item) for item in items]


def as_constraints(constraints: Any) -> list[Requirement]:
    """The `constraints` argument as a list."""
    if constraints is None:
        return []
    items = list(constraints) if isinstance(constraints, list | tuple) else [constraints]
    for item in items:
        if not (isinstance(item, Requirement) and item._hard):
            hint = _missing_call(item)
            if isinstance(item, Goal):
                hint = f"; give it a bound, as in {item!r} {item._relation} 1"
            raise TypeError(
                "constraints must hold bounds on goals, StableController() or specifications such as "
                f"PoleRegion(...), not {item!r:.60}{hint}"
            )
    return items


def _missing_call(item: Any) -> str:
    return f"; write {item.__name__}()" if isinstance(item, type) and issubclass(item, Requirement) else ""


def _as_goal(item: Any) -> Goal:
    if isinstance(item, Goal):
        return item
    if isinstance(item, str):
        for kind, name, letter in _NAMED:
            if item.lower() in (name, letter):
                return kind()
        names = ", ".join(repr(name) for _, name, _ in _NAMED)
        raise ValueError(f"objective {item!r} is unknown; choose from {names}")
    if isinstance(item, Requirement):
        raise TypeError(f"objective holds the constraint {item!r}; pass it in constraints=")
    hint = _missing_call(item)
    raise TypeError(f"objective must be a goal, its name or a list of them, not {item!r:.60}{hint}")
