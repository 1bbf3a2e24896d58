"""A source of any form, to frequencies in rad per time unit and complex matrices."""

import os
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hifoopy._checks import as_dt, common_dt, format_shape, integer
from hifoopy._io.assemble import own_dt
from hifoopy._io.convert import blaming
from hifoopy._io.delays import stated_delays
from hifoopy._io.files import is_table, read_variables
from hifoopy._io.formats import table
from hifoopy._io.objects import flat_properties
from hifoopy._io.responses.labels import RAD_PER_SECOND, ROLES, UNITS, entry_of, role_of, unit_of
from hifoopy._io.values import FileError, Instance, dense, list_variables
from hifoopy._plants.measured.response import MIN_SAMPLES, check_shape
from hifoopy._typing import Array

_FORMS = (("real", "imaginary"), ("response",), ("magnitude", "phase"))
_EXAMPLE = 'columns="frequency,magnitude,phase" or columns="frequency,real,imaginary"'

Named = list[tuple[str, Callable[[], Array]]]


class Responses(NamedTuple):
    omega: Array
    values: Array  # (plants, outputs, inputs, omega)
    dt: Any


def read_responses(source: Any, **options: Any) -> Responses:
    """The options are those of `Measured`."""
    with blaming(source, "frd"), np.errstate(all="ignore"):
        omega, values, own = _read(source, options)
        # python-control gives dt = 0 to samples for which none was stated.
        dt = (
            as_dt(own or 0)
            if options.get("dt") is None
            else common_dt({"dt": as_dt(options["dt"]), "it": own or None})
        )
        return Responses(omega, values, dt)


def holds_response(path: str) -> bool:
    """Whether a file seems meant as one."""
    with suppress(ValueError, OSError):
        if is_table(file := Path(path).expanduser()):
            found = table.read(file)
            return (
                "frequency" in map(role_of, found.names)
                or len(found.rows) >= MIN_SAMPLES > len(found.names) > 1
            )
        return "frequency" in map(role_of, _holder(read_variables(path), None))
    return False


def _read(source: Any, options: dict[str, Any]) -> Responses:
    if hasattr(source, "omega") and hasattr(source, "frdata"):
        for name in (
            name
            for name in ("columns", "variable", *(each[0] for each in UNITS.values()))
            if options.get(name)
        ):
            raise ValueError(f"{name}= applies to a file; a FrequencyResponseData is complex, and in rad/s")
        return Responses(source.omega, source.frdata[None], source.dt)
    if isinstance(source, Mapping):
        return _from_variables(source, options)
    if not isinstance(source, str | os.PathLike):
        raise TypeError(
            "expected a control.FrequencyResponseData, such as control.frd(response, omega), a path or a "
            f"mapping, not {type(source).__name__}"
        )
    if not (path := Path(source).expanduser()).exists():
        raise FileNotFoundError(2, "No such file", os.fspath(source))
    return (
        _from_table(table.read(path), options)
        if is_table(path)
        else _from_variables(read_variables(path), options)
    )


def _from_table(found: table.Table, options: dict[str, Any]) -> Responses:
    names = found.names
    if (columns := options.get("columns")) is not None:
        given = [
            str(each or "").strip() for each in (columns.split(",") if isinstance(columns, str) else columns)
        ]
        if len(given) > len(names) or not all(role_of(each) for each in given if each):
            raise FileError(
                f"columns must name up to {len(names)} columns, in order, each as one of {', '.join(ROLES)}, "
                "or as nothing to skip it"
            )
        # The header still tells the unit of a column that it agrees on.
        names = [
            f"{new} {old}" if role_of(new) == role_of(old) != "" and not entry_of(old) else new
            for new, old in zip(given, names, strict=False)
        ]
    advice = f"say what each column holds, as in {_EXAMPLE}; leave a name empty to skip a column"
    listing = (
        "its columns are " + ", ".join(f"{name!r:.40}" for name in names[:20])
        if any(names)
        else "it has no header"
    )
    named: Named = [(name, partial(found.column, i)) for i, name in enumerate(names)]
    omega = _frequencies(named, options, f"{listing}; {advice}")
    entries: dict[tuple[int, int] | None, Named] = {}
    for name, column in named:
        if role_of(name) not in ("", "frequency"):
            entries.setdefault(entry_of(name), []).append((name, column))
    if len(entries) < 2 or None in entries:
        values = _complex(
            [each for group in entries.values() for each in group], options, f"{listing}; {advice}"
        )
        return Responses(omega, values[None, None, None], None)
    rows, inputs = (sorted({entry[axis] for entry in entries if entry}) for axis in (0, 1))
    matrix = [
        [
            _complex(
                entries.get((i, j), []),
                options,
                f"that is for output {i + 1} and input {j + 1}, and {listing}",
            )
            for j in inputs
        ]
        for i in rows
    ]
    return Responses(omega, np.array([matrix]), None)


def _holder(variables: Mapping[Any, Any], variable: str | None) -> dict[str, Any]:
    """The loose variables, or the fields of the struct or frd object that holds the response."""
    loose = {str(name): value for name, value in variables.items()}
    inner = {
        name: flat_properties(value)
        if isinstance(value, Instance)
        else {str(key): each for key, each in value.items()}
        for name, value in loose.items()
        if isinstance(value, Instance | Mapping)
    }
    inner = {name: fields for name, fields in inner.items() if "frequency" in map(role_of, fields)}
    if variable in inner:
        return inner[variable]
    if variable is not None:
        if variable not in loose:
            raise FileError(f"there is no variable {variable!r}; it holds {list_variables(loose)}")
        return {
            name: value
            for name, value in loose.items()
            if role_of(name) in ("", "frequency") and name != variable
        } | {"response": loose[variable]}
    if len(inner) > 1:
        raise FileError(
            f'it holds the responses {", ".join(inner)}; choose one, as in variable="{next(iter(inner))}"'
        )
    return next(iter(inner.values()), loose)


def _from_variables(variables: Mapping[Any, Any], options: dict[str, Any]) -> Responses:
    fields = _holder(variables, options.get("variable"))
    lower = {name.lower(): value for name, value in fields.items()}
    if stated_delays(lower) != {}:
        raise FileError("the response has time delays of its own; in MATLAB, save absorbDelay of it")
    unit = next(
        (
            text
            for name, text in lower.items()
            if "unit" in name and "time" not in name and isinstance(text, str)
        ),
        "",
    )
    arrays = {name: value for name, value in fields.items() if np.prod(_shape(value)) >= MIN_SAMPLES}
    named: Named = [
        (f"{name} ({unit})" if unit and role_of(name) == "frequency" else name, partial(_array, name, value))
        for name, value in arrays.items()
    ]
    listing = (
        f"it holds {list_variables(fields)}. Name the frequencies omega or frequency, and the response frf, "
        "or "
        'real and imag, or magnitude and phase; or choose a complex response by variable="name"'
    )
    omega = _frequencies(named, options, listing)
    values = _complex(named, options, listing)
    period = next((lower[name] for name in ("dt", "ts") if name in lower), None)
    dt = None if period is None else own_dt({"dt": period, "A": ()})
    return Responses(omega, _arranged(values, len(omega), options.get("shape")), dt)


def _shape(value: Any) -> tuple[int, ...]:
    return (len(value), MIN_SAMPLES) if isinstance(value, list | tuple) else getattr(value, "shape", ())


def _array(name: str, value: Any) -> Array:
    array = np.asarray(value) if isinstance(value, list | tuple) else np.asarray(dense(value))
    if array.dtype.kind not in "iufc":
        raise FileError(f"{name} must hold numbers")
    return array * 1.0


def _frequencies(named: Named, options: dict[str, Any], advice: str) -> Array:
    found = [(name, read) for name, read in named if role_of(name) == "frequency"]
    if not found:
        raise FileError(f"no frequencies were found: {advice}")
    converted, failure = [], None
    for name, read in found:  # a file may give them in two units, or beside each trace
        try:
            unit = unit_of("frequency", name, options)
        except FileError as error:
            failure = error
            continue
        if np.iscomplexobj(numbers := read()) or numbers.size != max(numbers.shape):
            raise FileError(f"{name} must be a real vector")
        period = options.get("dt") if unit == "rad/sample" else 1
        if not period:
            raise FileError(f"{name!r:.60} is in rad/sample; pass the sampling period as dt=")
        converted.append(numbers.ravel() * RAD_PER_SECOND[unit] / period)
    if failure and not converted:
        raise failure
    if not all(
        each.shape == converted[0].shape and np.allclose(each, converted[0], 1e-3, 0)
        for each in converted[1:]
    ):
        raise FileError(f"there are several sets of frequencies: {advice}")
    return converted[0]


def _complex(named: Named, options: dict[str, Any], advice: str) -> Array:
    by_role = {role: [each for each in named if role_of(each[0]) == role] for role in ROLES}
    for form in (form for form in _FORMS if all(len(by_role[role]) == 1 for role in form)):
        names, parts = zip(*((name, read()) for role in form for name, read in by_role[role]), strict=True)
        if len(form) == 1:
            if np.iscomplexobj(parts[0]):
                return parts[0]
            continue
        first, second = parts
        if first.shape != second.shape or np.iscomplexobj(first) or np.iscomplexobj(second):
            raise FileError(f"{names[0]} and {names[1]} must be real, and of one size")
        if form[0] == "real":
            return first + 1j * second
        if unit_of("magnitude", names[0], options) == "dB":
            first = 10 ** (first / 20)
        elif (first < 0).any():
            raise FileError(
                f'{names[0]!r:.60} has negative values, so it is not absolute; is it magnitude_unit="dB"?'
            )
        return first * np.exp(
            1j * (np.radians(second) if unit_of("phase", names[1], options) == "deg" else second)
        )
    several = any(len(each) > 1 for role, each in by_role.items() if role != "frequency")
    raise FileError(f"{'more than one' if several else 'no complete'} response was found: {advice}")


def _arranged(values: Array, count: int, shape: Sequence[int] | None) -> Array:
    """As (plants, outputs, inputs, frequencies), from frequency first or last, or MATLAB's arrays of frd."""
    given = format_shape(values.shape)
    if count not in values.shape:
        raise FileError(f"there are {count} frequencies, but the response is {given}")
    if values.shape[-1] != count:
        values = (
            np.moveaxis(values, -1, 0)
            if values.shape[2:-1] == (count,)
            else np.moveaxis(values, values.shape.index(count), -1)
        )
    if shape is None:
        if values.ndim == 2 and len(values) > 1:
            k = len(values)
            raise FileError(
                f"the response is {given}; pass shape=(1,1) if these are {k} plants, shape=({k},1) if they "
                f"are outputs, or shape=(1,{k}) if they are inputs"
            )
        shape = (1, 1, *values.shape)[-3:-1]
    if np.shape(shape) != (2,):
        raise TypeError(f"shape must be the numbers of outputs and inputs, not {shape!r:.40}")
    outputs, inputs = (integer(size, "each of shape", minimum=1) for size in shape)
    check_shape(outputs, inputs, count)
    if values.size % (outputs * inputs * count):
        raise FileError(f"the response is {given}, which does not fit shape=({outputs},{inputs})")
    return values.reshape(-1, outputs, inputs, count)
