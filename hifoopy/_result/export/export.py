"""`Design.export_c`: its arguments, and the checks that rounding has spoilt nothing."""

import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from hifoopy import _io
from hifoopy._io.warn import warn
from hifoopy._result.export.laws import Law, PidLaw, StateSpaceLaw
from hifoopy._result.export.names import prefix
from hifoopy._result.export.realisation import delta_form, frequencies, relative_error, shift_form
from hifoopy._result.export.source import Signals, c_source
from hifoopy._result.specification import WHOLE, blocks_of, loops_of, parameters_of
from hifoopy._typing import Array

PRECISIONS = {"double": np.float64, "float": np.float32}
# Rounding that changes the response by more than this share changes the third digit of a design's values.
NOTICEABLE = 1e-3


def export_c(
    design: Any, path: str | os.PathLike[str], precision: str, limits: Any, name: str | None
) -> None:
    if not design._controller.dt:
        raise ValueError(
            "C code runs in sampled time, and this design is continuous; call discretize first, as in "
            "design.discretize(dt).export_c(path)"
        )
    _io.check_writable(path, "path")
    if not (isinstance(precision, str) and precision in PRECISIONS):
        raise ValueError(f"precision must be 'double' or 'float', not {precision!r:.60}")
    if name is not None and not (isinstance(name, str) and re.fullmatch(r"[A-Za-z]\w*", name, re.ASCII)):
        raise ValueError(
            f"name must be ASCII letters, digits and underscores, from a letter on, not {name!r:.60}"
        )
    with np.errstate(all="ignore"):
        laws, error = _laws(design, PRECISIONS[precision])
        _set_limits(laws, limits)
        remarks = _checked(design, laws, error, precision)
    text = c_source(
        name or prefix(Path(path).stem), laws, _signals(design), bool(design._wirings), precision, remarks
    )
    _io.write_atomically(path, text.encode("ascii"))


def _laws(design: Any, kind: type) -> tuple[dict[str, Law], float]:
    """Each block's, and the largest relative change of a response."""
    poles = np.concatenate([loop.poles for loop in design._loops])
    laws: dict[str, Law] = {}
    errors = []
    for name, block in blocks_of(design).items():
        angles = frequencies(delta_form(block), poles if design.stable else poles[:0])
        law = PidLaw.matching(parameters_of(design, name), block, kind, angles)
        laws[name] = law or StateSpaceLaw(block, kind, angles)
        errors.append(relative_error(delta_form(block), laws[name].delta, angles))
    return laws, float(np.max(errors))


def _checked(design: Any, laws: Mapping[str, Law], error: float, precision: str) -> str:
    """What was checked, for the file's header. It warns or raises if rounding has done harm."""
    remedy = "use precision='double'" if precision == "float" else "sample more slowly, or lower the order"
    if not np.isfinite(error):
        raise ValueError(f"the controller's coefficients are beyond the range of {precision}; {remedy}")
    change = (
        f"Rounding the coefficients to {precision} changes the frequency response by {error:.1e} of its size"
    )
    if not design.stable:
        warn("The exported controller does not stabilise the loop; see design.message.")
        loop = "THE DESIGN'S LOOP IS NOT STABLE."
    elif design._specification is None:
        loop = "The design was saved without its plant, so the rounded loop was not checked."
    else:
        plants, given = loops_of(design, {name: shift_form(law.delta) for name, law in laws.items()})
        for plant in plants:
            if not plant.feedback(given.order).exact(given.gain(np.zeros(0))).is_stable():
                raise ValueError(
                    f"rounded to {precision}, the controller does not stabilise {plant.name}; {remedy}"
                )
        loop = "The loop is stable with the rounded coefficients."
    if error > NOTICEABLE:
        warn(f"{change}; {remedy}.")
    return f"{change}. {loop}"


def _set_limits(laws: Mapping[str, Law], limits: Any) -> None:
    if limits is None:
        return
    if not isinstance(limits, Mapping):
        if len(laws) > 1:
            raise TypeError(f"limits must map the names of blocks, of {list(laws)}, to (low, high)")
        limits = dict.fromkeys(laws, limits)
    for name, ends in limits.items():
        if name not in laws:
            known = (
                "only a diagram has blocks; give (low, high)"
                if WHOLE in laws
                else f"the blocks are {list(laws)}"
            )
            raise ValueError(f"limits holds {name!r}, but {known}")
        if not laws[name].takes_limits:
            raise ValueError(
                f"{f'the block {name!r}' if name else 'the controller'} has an integrator or an unstable "
                "pole, which would wind up at the limits, and only a PID has anti-windup. Leave limits out; "
                "or design a PID(), which may be diagonal, as a block of its own, and discretize it with the "
                "defaults"
            )
        laws[name].limit(*_ends(ends, len(laws[name].delta.D)))


def _ends(limits: Any, count: int) -> tuple[Array, Array]:
    def side(end: Any, absent: float) -> Array:
        ends = np.broadcast_to(np.array(end, object), count)
        return np.array([absent if each is None else each + 0.0 for each in ends], float)

    try:
        low, high = limits
        low, high = side(low, -np.inf), side(high, np.inf)
    except (TypeError, ValueError):
        raise ValueError(
            f"limits must be (low, high), each a number, None or a list of {count}, not {limits!r:.60}"
        ) from None
    if not (low < high).all():
        raise ValueError(f"limits must be (low, high) with low < high for every output, not {limits!r:.60}")
    return low, high


def _signals(design: Any) -> dict[str, Signals]:
    found = {
        name: ([wiring.signals[i] for i in inputs], [wiring.signals[i] for i in outputs])
        for wiring in reversed(design._wirings)
        for name, (inputs, outputs) in wiring.tunable.items()
    }
    (inputs, outputs), (m, p) = design._controller_names, design._controller.D.shape
    whole = inputs or [f"y[{i}]" for i in range(p)], outputs or [f"u[{i}]" for i in range(m)]
    return dict(found) or {WHOLE: whole}
