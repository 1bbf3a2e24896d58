"""What a user can ask of a controller: goals, and the constraints made from them."""

import math
import numbers
from collections.abc import Iterable, Sequence
from dataclasses import KW_ONLY, dataclass, fields
from typing import Any, ClassVar

from hifoopy._checks import integer, number

Channels = int | str | Sequence[int | str] | None


@dataclass(frozen=True, repr=False)
class Requirement:
    _: KW_ONLY
    plant: int | None = None

    def __post_init__(self) -> None:
        if self.plant is not None:
            self._set("plant", integer(self.plant, "plant", minimum=0))

    def __repr__(self) -> str:
        changed = (f for f in fields(self) if getattr(self, f.name) != f.default)
        return f"{type(self).__name__}({', '.join(f'{f.name}={getattr(self, f.name)!r}' for f in changed)})"

    def _set(self, name: str, value: Any) -> None:
        object.__setattr__(self, name, value)


@dataclass(frozen=True, repr=False)
class Goal(Requirement):
    """Something to optimise. `goal <= bound` makes it a constraint."""

    _: KW_ONLY
    weight: float = 1.0

    _positive: ClassVar[bool] = True
    _relation: ClassVar[str] = "<="

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set("weight", number(self.weight, "weight", above=0))

    def _bounded(self, relation: str, bound: float) -> "Bound":
        if relation != self._relation:
            better = "smaller" if self._relation == "<=" else "larger"
            raise ValueError(f"{better} is better, so a constraint reads {self!r} {self._relation} bound")
        return Bound(self, number(bound, f"the bound on {self!r}", above=0 if self._positive else None))

    def __le__(self, bound: float) -> "Bound":
        return self._bounded("<=", bound)

    def __ge__(self, bound: float) -> "Bound":
        return self._bounded(">=", bound)

    def __lt__(self, bound: float) -> "Bound":
        raise TypeError("a constraint is written with <= or >=, not with < or >")

    __gt__ = __lt__
    # Lets a NumPy scalar on the left hand the comparison over.
    __array_ufunc__ = None


@dataclass(frozen=True, repr=False)
class Bound:
    """The constraint that a goal's weighted value is no worse than `bound`."""

    goal: Goal
    bound: float

    def __repr__(self) -> str:
        return f"{self.goal!r} {self.goal._relation} {self.bound:g}"

    def __bool__(self) -> bool:
        raise TypeError("a constraint has no truth value: give constraints in a list, each with one bound")


@dataclass(frozen=True, repr=False)
class Stabilize(Goal):
    """Any stable closed loop. The value is the spectral abscissa (sampled time: radius) reached.

    Like every goal it takes `plant`, an index into a list of plants (by default all), and `weight`.
    """

    def _bounded(self, relation: str, bound: float) -> Bound:
        raise ValueError("Stabilize() takes no bound; use SpectralAbscissa() <= bound")


@dataclass(frozen=True, repr=False)
class SpectralAbscissa(Goal):
    """The largest real part of a closed-loop pole; in sampled time the largest modulus."""

    _positive = False


@dataclass(frozen=True, repr=False)
class PseudospectralAbscissa(Goal):
    """The worst spectral abscissa (sampled time: radius) under a perturbation of the closed-loop matrix.

    Parameters
    ----------
    epsilon : float
        The 2-norm of the complex perturbation, in the plant's own state coordinates.
    """

    epsilon: float = 0.01

    _positive = False

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set("epsilon", number(self.epsilon, "epsilon", minimum=0))


@dataclass(frozen=True, repr=False)
class DistanceToInstability(Goal):
    """The smallest complex perturbation of the closed-loop matrix that destabilises it. Larger is better.

    Beside other goals it counts as `weight / distance`. `goal >= bound` makes it a constraint.
    """

    _relation = ">="


@dataclass(frozen=True, repr=False)
class Norm(Goal):
    inputs: Channels = None
    outputs: Channels = None

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("inputs", "outputs"):
            self._set(name, _channels(getattr(self, name), name))


@dataclass(frozen=True, repr=False)
class Banded(Goal):
    band: tuple[float, float] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set("band", _band(self.band))


@dataclass(frozen=True, repr=False)
class H2(Norm):
    """The H2 norm of the closed loop.

    Parameters
    ----------
    inputs, outputs : int, str or a list of them, optional
        The disturbances w and performance outputs z, by index or signal name. By default all.
    """


@dataclass(frozen=True, repr=False)
class Hinf(Banded, Norm):
    """The H-infinity norm of the closed loop.

    Parameters
    ----------
    inputs, outputs : int, str or a list of them, optional
        The disturbances w and performance outputs z, by index or signal name. By default all.
    band : (float, float), optional
        Only these frequencies count, in rad per time unit. The upper one may be inf.
    """


@dataclass(frozen=True, repr=False)
class ControllerGain(Banded):
    """The peak gain of the controller's own frequency response: ``ControllerGain() <= 10``.

    Parameters
    ----------
    band : (float, float), optional
        Only these frequencies count. A controller with an integrator needs a band that starts above 0.
    """


@dataclass(frozen=True, repr=False)
class StableController(Requirement):
    """The constraint that the controller itself is stable."""


@dataclass(frozen=True, repr=False)
class PoleRegion(Requirement):
    """The constraint that every closed-loop pole s lies in a region. In sampled time s = log(z) / dt.

    Parameters
    ----------
    min_decay : float, optional
        −Re s is at least this.
    min_damping : float, optional
        −Re s / |s| is at least this, which is below 1.
    max_frequency : float, optional
        |s| is at most this.
    """

    min_decay: float | None = None
    min_damping: float | None = None
    max_frequency: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        given = [
            name for name in ("min_decay", "min_damping", "max_frequency") if getattr(self, name) is not None
        ]
        if not given:
            raise ValueError("PoleRegion needs at least one of min_decay, min_damping and max_frequency")
        for name in given:
            self._set(name, number(getattr(self, name), name, minimum=0, infinite=name == "max_frequency"))
        if (self.min_damping or 0) >= 1:
            raise ValueError(f"min_damping must be below 1, not {self.min_damping}")
        if self.max_frequency is not None and self.max_frequency <= (self.min_decay or 0):
            raise ValueError(f"max_frequency must exceed min_decay and 0, or the region is empty: {self!r}")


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


def as_constraints(constraints: Any) -> list[Bound | Requirement]:
    """The `constraints` argument as a list."""
    if constraints is None:
        return []
    items = list(constraints) if isinstance(constraints, list | tuple) else [constraints]
    for item in items:
        if not isinstance(item, Bound | StableController | PoleRegion | Stabilize):
            hint = _missing_call(item)
            if isinstance(item, Goal):
                hint = f"; give it a bound, as in {item!r} {item._relation} 1"
            raise TypeError(
                "constraints must hold bounds on goals, StableController() or PoleRegion(...), "
                f"not {item!r:.60}{hint}"
            )
    return items


def subject(item: Bound | Requirement) -> Requirement:
    """The goal that a bound is on, or else the item itself."""
    return item.goal if isinstance(item, Bound) else item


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
    if isinstance(item, Bound | Requirement):
        raise TypeError(f"objective holds the constraint {item!r}; pass it in constraints=")
    hint = _missing_call(item)
    raise TypeError(f"objective must be a goal, its name or a list of them, not {item!r:.60}{hint}")


def _channels(chosen: Any, name: str) -> tuple[int | str, ...] | None:
    if chosen is None:
        return None
    items = tuple(chosen) if isinstance(chosen, Iterable) and not isinstance(chosen, str) else (chosen,)
    if not all(isinstance(item, numbers.Integral | str) and not isinstance(item, bool) for item in items):
        raise TypeError(f"{name} must be indices or signal names, not {chosen!r:.60}")
    if not items:
        raise ValueError(f"{name} is empty; leave it out to take every channel")
    return tuple(item if isinstance(item, str) else int(item) for item in items)


def _band(band: Any) -> tuple[float, float] | None:
    if band is None:
        return None
    try:
        low, high = band
    except (TypeError, ValueError):
        raise TypeError(f"band must be a pair of frequencies (low, high), not {band!r:.60}") from None
    low = number(low, "band's lower end", minimum=0)
    return low, number(math.inf if high is None else high, "band's upper end", above=low, infinite=True)
