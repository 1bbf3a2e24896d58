"""The `plant` argument as boxes of parameters, and the plants at chosen points of them.

Each entry of a list is a box. One that is not uncertain has no parameters, and so one scenario. The worst
case of a list is the worst of those of its boxes, which are therefore searched apart.
"""

import copy
import os
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import accumulate, pairwise
from typing import Any, NamedTuple, TypeVar

from hifoopy import _io
from hifoopy._diagrams.diagram import Diagram
from hifoopy._goals.base import Requirement
from hifoopy._scenarios.box import Box, Values, in_words
from hifoopy._scenarios.uncertain import Uncertain

_R = TypeVar("_R", bound=Requirement)


class Scenario(NamedTuple):
    """A point of one box."""

    box: int
    values: Values


class Scenarios:
    """`members` has, for each box, the positions of its plants in the list that `plant=` counts."""

    def __init__(self, plant: Any, nmeas: int | None, ncon: int | None) -> None:
        self.nmeas, self.ncon = nmeas, ncon
        self.is_list = not isinstance(plant, Uncertain)
        self._sources = list(plant) if self.is_list else [plant]
        self.boxes = [Box(each.ranges if isinstance(each, Uncertain) else {}) for each in self._sources]
        self.nominal = [Scenario(i, box.nominal) for i, box in enumerate(self.boxes)]
        self.generic = [Scenario(i, box.sample(1)[0]) for i, box in enumerate(self.boxes)]
        self._conversions: tuple[Callable[[Any], Any], ...] = ()
        results = list(map(self._result, self.nominal))
        self._kept = dict(zip(self.nominal, map(_items, results), strict=True))
        counts = [self._count(scenario, items) for scenario, items in self._kept.items()]
        self.members = [range(*ends) for ends in pairwise(accumulate(counts, initial=0))]
        self.listed = self.is_list or _is_list(results[0]) or counts[0] > 1

    @classmethod
    def of(cls, plant: Any, nmeas: int | None = None, ncon: int | None = None) -> "Scenarios | None":
        """The `plant` argument, unless it is all its own scenarios."""
        if isinstance(plant, cls):
            return plant
        return cls(plant, nmeas, ncon) if _is_uncertain(plant) else None

    def converted(self, convert: Callable[[Any], Any]) -> "Scenarios":
        """The same, with this applied to each `plant` argument that it makes."""
        other = copy.copy(self)
        other._conversions += (convert,)
        return other

    def varied(self, *scenarios: Scenario) -> Any:
        """A `plant` argument shaped like the user's, with the nominal plants for the other boxes."""
        chosen = {each.box: each for each in (*self.nominal, *scenarios)}
        items = [item for each in chosen.values() for item in self._kept.get(each) or self._fresh(each)]
        return self._argument(items if self.listed else items[0])

    def together(self, scenarios: Sequence[Scenario]) -> Any:
        """A `plant` argument that lists the plants of all these."""
        self._kept |= {each: self._fresh(each) for each in scenarios if each not in self._kept}
        return self._argument([item for each in scenarios for item in self._kept[each]])

    def layout(self, scenarios: Sequence[Scenario]) -> list[tuple[int, dict[str, float]]]:
        """For each plant of that list, the member that it is, and its parameters."""
        return [(member, self.named(each)) for each in scenarios for member in self.members[each.box]]

    def spread(self, items: Sequence[_R], scenarios: Sequence[Scenario]) -> list[_R]:
        """Goals or constraints for that list: one for a single member holds on each of its scenarios."""
        members, found = [member for member, _ in self.layout(scenarios)], []
        for item in items:
            statement, bound = item._stated
            if statement.plant is None:
                found.append(item)
            for position in (i for i, member in enumerate(members) if member == statement.plant):
                moved = copy.copy(statement)
                moved._set("plant", position)
                found.append(moved if bound is None else moved._bounded(moved._relation, bound))
        return found

    def named(self, scenario: Scenario) -> dict[str, float]:
        return self.boxes[scenario.box].named(scenario.values)

    @contextmanager
    def blaming(self, scenario: Scenario) -> Iterator[None]:
        """Say at which parameters a plant was refused."""
        try:
            yield
        except (TypeError, ValueError) as error:
            if not scenario.values or str(error).startswith(self._subject(scenario)):
                raise
            kind = TypeError if isinstance(error, TypeError) else ValueError
            raise kind(f"{self._subject(scenario)} gave an unusable plant: {error}") from error

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_kept": {each: self._kept[each] for each in self.nominal}}

    def _argument(self, plant: Any) -> Any:
        for convert in self._conversions:
            plant = convert(plant)
        return plant

    def _subject(self, scenario: Scenario) -> str:
        which = f"plant[{scenario.box}]" if self.is_list else "Uncertain"
        return f"at {in_words(self.named(scenario))}, the function of {which}"

    def _result(self, scenario: Scenario) -> Any:
        source = self._sources[scenario.box]
        if not isinstance(source, Uncertain):
            return source
        try:
            result = source.function(**self.named(scenario))
        except Exception as error:
            raise ValueError(f"{self._subject(scenario)} raised {type(error).__name__}: {error}") from error
        if _is_uncertain(result):
            raise TypeError(f"{self._subject(scenario)} gave another Uncertain; put all the ranges in one")
        return result

    def _fresh(self, scenario: Scenario) -> list[Any]:
        items, usual = _items(self._result(scenario)), len(self._kept[self.nominal[scenario.box]])
        if len(items) != usual:
            raise ValueError(
                f"{self._subject(scenario)} changed its sizes: it gave {len(items)} plants, and {usual} at "
                "the nominal parameters"
            )
        return items

    def _count(self, scenario: Scenario, items: list[Any]) -> int:
        """A file or a mapping may hold an array of models."""
        with self.blaming(scenario):
            if not items:
                raise ValueError("its list is empty")
            return sum(
                len(_io.as_plants(item, self.nmeas, self.ncon))
                if isinstance(item, str | os.PathLike | Mapping | tuple)
                else 1
                for item in items
            )


def retold(message: str, layout: Sequence[tuple[int, Mapping[str, float]]], listed: bool) -> str:
    """A message on a list of scenarios, with each plant's parameters in place of its position."""

    def name(match: re.Match[str]) -> str:
        member, parameters = layout[int(match[2])]
        which = f"{match[1]} {member}" if listed else f"the {match[1]}"
        return which + f" at ({in_words(parameters)})" * bool(parameters)

    return re.sub(r"\b(plant|diagram|process) (\d+)\b", name, message)


def _is_uncertain(plant: Any) -> bool:
    return any(
        isinstance(item, Uncertain) for item in (plant if isinstance(plant, list | tuple) else [plant])
    )


def _is_list(plant: Any) -> bool:
    return _io.is_plant_list(plant) or (
        isinstance(plant, list | tuple) and any(isinstance(item, Diagram) for item in plant)
    )


def _items(plant: Any) -> list[Any]:
    return list(plant) if _is_list(plant) else [plant]
