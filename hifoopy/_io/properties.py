"""What MATLAB and Octave keep beside a model's numbers: names, groups, delays and the unit of time."""

import warnings
from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np

from hifoopy._checks import as_array
from hifoopy._io.delays import stated_delays
from hifoopy._io.values import FileError

# Those that a plain struct may hold, as linmod and get(sys) return it.
_IN_STRUCTS = {f"{side}put{kind}" for side in ("in", "out") for kind in ("name", "group", "delay")}
_IN_STRUCTS |= {"iodelay", "internaldelay", "timeunit", "statename", "operpoint"}


def is_property(key: Any) -> bool:
    """Whether a struct's field of this name is for `property_fields`."""
    return str(key).lower() in _IN_STRUCTS


def export_command(name: str) -> str:
    """The MATLAB that saves a model as plain matrices."""
    return f"[A,B,C,D,Ts] = ssdata({name}); save('plant.mat','A','B','C','D','Ts','-v7')"


def property_fields(properties: Mapping[str, Any], name: str) -> dict[str, Any]:
    """The names, groups and delays among these properties, whose keys are in lower case."""
    if (delays := stated_delays(properties)) is None:
        raise FileError(
            f"{name} has internal delays, which cannot be read. State them with hifoopy.DelayPlant or "
            f"hifoopy.Delay; or in MATLAB, approximate them with {name} = pade({name}, 3) "
            f"(in sampled time, absorbDelay({name})), then run {export_command(name)}"
        )
    for unit in set(_labels(properties.get("timeunit"))) - {"seconds"}:
        warnings.warn(
            f"{name} counts time in {unit}, and so will its controller and every period, rate and frequency "
            f"that is given or reported. For seconds, save chgTimeUnit({name}, 'seconds') from MATLAB",
            stacklevel=2,
        )
    sides = ("in", "out")

    def of(side: str, kind: str) -> Any:
        return properties.get(f"{side}put{kind}", properties.get(side + kind))  # MATLAB's, else Octave's

    fields: dict[str, Any] = {f"{side}put_names": _labels(of(side, "name")) for side in sides}
    fields["delays"] = delays
    groups = [_groups(of(side, "group"), f"{side}put group") for side in sides]
    return {key: value for key, value in fields.items() if value} | (
        {"groups": groups} if any(groups) else {}
    )


def _labels(names: Any) -> list[str]:
    """The signals' names, if none is blank. Repeats are numbered: Simulink names a vector's signals alike."""
    given = (
        list(names.flat) if isinstance(names, np.ndarray) else names if isinstance(names, list) else [names]
    )
    # Simulink's names are the captions of blocks, line breaks included.
    labels = [" ".join(label.split()) if isinstance(label, str) else "" for label in given]
    totals, seen = Counter(labels), Counter[str]()
    distinct = []
    for label in labels:
        seen[label] += 1
        distinct.append(f"{label}({seen[label]})" if totals[label] > 1 else label)
    return distinct if all(labels) and len(set(distinct)) == len(distinct) else []


def _groups(value: Any, what: str) -> dict[str, list[float]]:
    """The channels of each group, counted from 1. Old versions of MATLAB keep rows of (channels, name)."""
    if isinstance(value, np.ndarray) and value.dtype == object and value.shape[1:] == (2,):
        value = {str(name): channels for channels, name in value}
    if not isinstance(value, Mapping):
        if value is None or not np.size(value):
            return {}
        raise FileError(f"the {what}s must be a struct that gives each group's channels")
    return {
        name: as_array(channels, f"the {what} {name}").ravel().tolist() for name, channels in value.items()
    }
