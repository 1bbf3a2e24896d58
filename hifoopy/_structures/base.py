"""What every structure offers."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from itertools import pairwise
from typing import Any

from hifoopy._checks import number
from hifoopy._structures.function import Formula, Function
from hifoopy._structures.intervals import as_bounds
from hifoopy._structures.parametrization import Parametrization
from hifoopy._structures.series import Product


class Structure(ABC):
    """A family of controllers u = +K y, for ``structure=``. Subclass it to add your own.

    A subclass defines `parameters` and `controller`, and needs no gradient. Both are given the plant's
    numbers of controls and of measurements, `ncon` and `nmeas`, and its time base `dt`: 0 in continuous
    time, else the period, or True.

    ``a * b`` is two structures in series, as in python-control: the measurements enter `b`.
    `Design.parameters` adds each factor's position to its names, as in ``kp_0`` and ``frequency_1``.

    Examples
    --------
    >>> class Lag(Structure):
    ...     def parameters(self, ncon, nmeas, dt):
    ...         return {"k": 1.0, "pole": (5.0, 0.1, 100)}
    ...
    ...     def controller(self, values, ncon, nmeas, dt):
    ...         return -values["pole"], values["pole"], values["k"], 0
    >>> Lag().controller({"k": 2, "pole": 3}, 1, 1, 0)
    (-3, 3, 2, 0)
    """

    @abstractmethod
    def parameters(self, ncon: int, nmeas: int, dt: float) -> Mapping[str, Any]:
        """The numbers to tune. Called before the search; raise ValueError here to refuse the plant.

        Returns
        -------
        mapping
            For each name a start, or (start, low, high). None is no bound, and low = high fixes the value.
            The start is tried first, and hints at the number's size. `Design.parameters` has these names.
        """

    @abstractmethod
    def controller(self, values: dict[str, float], ncon: int, nmeas: int, dt: float) -> Any:
        """The controller for these values, a smooth function of them alone.

        Called at every step of the search, perhaps in another process, with a float for each name of
        `parameters`, and never outside the bounds.

        Returns
        -------
        array_like, tuple or system
            An `ncon` by `nmeas` gain, a tuple (A, B, C, D), or a python-control or scipy.signal system,
            always of the same order and in the time base `dt`. It may hold NaN where it is undefined.
        """

    def bind(self, ncon: int, nmeas: int, dt: float) -> Parametrization:
        """The search's view of this structure, for a plant of these sizes and this time base (internal)."""
        owner, declared = type(self).__name__, self.parameters(ncon, nmeas, dt)
        if not (isinstance(declared, Mapping) and declared and all(isinstance(key, str) for key in declared)):
            raise TypeError(
                f"{owner}.parameters must map at least one name to a start or to (start, low, high), "
                f"but returned {declared!r:.60}"
            )
        initial, bounds = {}, {}
        for name, item in declared.items():
            start, *bounds[name] = item if isinstance(item, tuple | list) and item else (item, None, None)
            if len(bounds[name]) != 2:
                raise TypeError(f"{owner}.parameters: {name} needs a start or (start, low, high), not {item}")
            initial[name] = number(start, f"{owner}.parameters: the start of {name}")
        formula = Formula(
            lambda values: self.controller(values, ncon, nmeas, dt),
            initial,
            as_bounds(bounds, [*bounds]),
            f"{owner}'s controller function",
        )
        return Function(formula, ncon, nmeas, dt)

    def __mul__(self, other: "Structure") -> "Structure":
        return Series(self, other) if isinstance(other, Structure) else NotImplemented

    def _describe(self, *positional: str, **keywords: Any) -> str:
        """A call of the constructor, without the keywords that are None."""
        named = (f"{name}={value!r}" for name, value in keywords.items() if value is not None)
        return f"{type(self).__name__}({', '.join([*positional, *named])})"


class Analytic(Structure):
    """A structure that binds to its own parametrization, with exact gradients, and so has no formula."""

    parameters = controller = None  # type: ignore[assignment]

    @abstractmethod
    def bind(self, ncon: int, nmeas: int, dt: float) -> Parametrization:
        """As for `Structure`; ValueError, with the reason, if the sizes or the time base do not suit."""


class Series(Analytic):
    """The product of structures. The first that can takes the plant's shape, and the others are square."""

    def __init__(self, *factors: Structure) -> None:
        self.factors: list[Structure] = []
        for factor in factors:
            self.factors += factor.factors if isinstance(factor, Series) else [factor]

    def __repr__(self) -> str:
        return " * ".join(map(repr, self.factors))

    def bind(self, ncon: int, nmeas: int, dt: float) -> Parametrization:
        reasons = []
        for count in range(1, len(self.factors) + 1):
            signals, parts = [ncon] * count + [nmeas] * (len(self.factors) + 1 - count), []
            try:
                for factor, shape in zip(self.factors, pairwise(signals), strict=True):
                    parts.append(factor.bind(*shape, dt))
            except ValueError as error:
                reasons.append(f"factor {len(parts)} of the series: {error}")
            else:
                return Product(parts, signals, dt)
        raise ValueError("\n".join(dict.fromkeys(reasons)))
