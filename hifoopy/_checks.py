"""Checks of the numbers, matrices and sampling times that users give."""

import math
import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np

from hifoopy._limits import MAX_STATES
from hifoopy._typing import Array


def integer(value: Any, name: str, minimum: int, maximum: float = math.inf) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, not {value!r:.60}")
    if int(value) < minimum:
        raise ValueError(f"{name} must be at least {minimum}, not {value}")
    if int(value) > maximum:
        raise ValueError(f"{name} is {value:,}, and the limit is {maximum:,}")
    return int(value)


def number(
    value: Any, name: str, *, minimum: float | None = None, above: float | None = None, infinite: bool = False
) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a real number, not {value!r:.60}")
    result = float(value)
    if math.isnan(result) or (math.isinf(result) and not infinite):
        raise ValueError(f"{name} must be {'a number' if infinite else 'finite'}, not {value}")
    if minimum is not None and result < minimum:
        raise ValueError(f"{name} must be at least {minimum:g}, not {value}")
    if above is not None and result <= above:
        raise ValueError(f"{name} must be greater than {above:g}, not {value}")
    return result


def format_shape(shape: tuple[int, ...]) -> str:
    """A shape as messages show it."""
    if len(shape) == 1:
        return f"a vector of length {shape[0]}"
    return "x".join(map(str, shape)) or "a scalar"


def as_array(value: Any, name: str, limit: int = MAX_STATES, *, allow_complex: bool = False) -> Array:
    """A finite copy of `value` in floats, of at most two dimensions and `limit` rows and columns."""
    check_size(declared_shape(value), name, limit)
    if is_float_matrix(value) and np.isfinite(value).all():
        return np.array(value, order="C")
    array = _numbers(value.toarray() if hasattr(value, "toarray") else value, name)
    check_size(array.shape, name, limit)
    if not np.isfinite(array).all():
        index = tuple(np.argwhere(~np.isfinite(np.atleast_1d(array)))[0].tolist())
        entry = np.atleast_1d(array)[index]
        raise ValueError(f"{name} must be finite, without NaN or inf, but {name}{list(index)} is {entry}")
    if array.dtype.kind == "c" and not array.imag.any():
        return array.real.copy()
    if array.dtype.kind == "c" and not allow_complex:
        raise ValueError(f"{name} has complex entries, but must be real")
    return array


def is_float_matrix(value: Any) -> bool:
    return type(value) is np.ndarray and value.ndim == 2 and value.dtype == float


def as_matrix(value: Any, name: str, *, allow_complex: bool = False) -> Array:
    """`as_array`, with a scalar or a vector as one row."""
    return np.atleast_2d(as_array(value, name, allow_complex=allow_complex))


def as_dt(dt: Any, name: str = "dt") -> float:
    """A time base in python-control's form: 0, a period, or True for a period that is not stated."""
    if isinstance(dt, bool | np.bool_):
        return True if dt else 0
    if not isinstance(dt, numbers.Real):
        raise TypeError(f"{name} must be 0 (continuous time), a sampling period or True, not {dt!r}")
    if not 0 <= float(dt) < np.inf:
        raise ValueError(f"{name} must be 0 (continuous time), a positive sampling period or True, not {dt}")
    return float(dt) or 0


def common_dt(time_bases: Mapping[str, float | None]) -> float:
    """The time base that these named systems share. None suits any, and True any sampled one."""
    stated = {name: dt for name, dt in time_bases.items() if dt is not None}
    name = next((name for name, dt in stated.items() if dt is not True), next(iter(stated), ""))
    common = stated.get(name, 0)
    for other, dt in stated.items():
        # Periods such as 0.3 and 3 * 0.1 differ by rounding alone.
        if not (common if dt is True else abs(dt - common) <= 1e-12 * common):
            raise ValueError(
                f"mixed time bases: {name} is {format_dt(common)}, but {other} is {format_dt(dt)}; "
                "convert them to one time base, for example with control.sample_system"
            )
    return common


def format_dt(dt: float) -> str:
    """A time base as messages show it."""
    return f"sampled with dt={dt}" if dt else "in continuous time"


def declared_shape(value: Any) -> tuple[int, ...]:
    """What a list, a sparse matrix or a file's unread array tells of its shape without being converted."""
    return getattr(value, "shape", (len(value),) if isinstance(value, list | tuple) else ())


def check_size(shape: tuple[int, ...], name: str, limit: int) -> None:
    """Refuse what is not a matrix, or has more than `limit` rows or columns."""
    if len(shape) > 2:
        raise ValueError(f"{name} must be a matrix, but has {len(shape)} dimensions ({format_shape(shape)})")
    if max(shape, default=0) > limit:
        raise ValueError(
            f"{name} is too large: it is {format_shape(shape)}, and the limit is {limit} rows and columns; "
            "reduce the model first, for example by balanced truncation"
        )


def _numbers(value: Any, name: str) -> Array:
    if np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries")
    try:
        array = np.asarray(value)
    except ValueError:
        raise ValueError(f"{name} is not a matrix: its rows differ in length") from None
    # NumPy turns numbers beside text into text, so the entries are taken afresh.
    for entry in () if array.dtype.kind in "biufc" else np.asarray(value, object).flat:
        if isinstance(entry, np.ndarray) or not (isinstance(entry, complex) or hasattr(entry, "__float__")):
            raise TypeError(f"{name} must be a matrix of numbers, but holds {entry!r:.80}")
    try:
        with np.errstate(all="ignore"):  # what overflows is reported as not finite
            return array.astype(float if array.dtype.kind in "biuf" else complex, order="C")
    except (TypeError, ValueError, OverflowError) as error:
        raise ValueError(f"{name} has entries that are not floating-point numbers: {error}") from None


def as_band(band: Any) -> tuple[float, float] | None:
    if band is None:
        return None
    try:
        low, high = band
    except (TypeError, ValueError):
        raise TypeError(f"band must be a pair of frequencies (low, high), not {band!r:.60}") from None
    low = number(low, "band's lower end", minimum=0)
    return low, number(math.inf if high is None else high, "band's upper end", above=low, infinite=True)
