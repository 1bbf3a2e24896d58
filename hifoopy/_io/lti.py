"""Systems of python-control and scipy.signal."""

import sys
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from hifoopy._io.transfer import realize, realize_zpk
from hifoopy._system import System
from hifoopy._typing import Array

if TYPE_CHECKING:
    import control


def is_lti(value: Any) -> bool:
    """Whether this is a system of python-control or scipy.signal."""
    return _is_instance(value, "control", "InputOutputSystem") or _is_instance(
        value, "scipy.signal", "lti", "dlti"
    )


def lti_fields(system: Any) -> dict[str, Any]:
    """The state-space matrices, time base and signal names of a system for which `is_lti` holds."""
    sampled = bool(system.dt)
    if _is_instance(system, "control", "StateSpace") or _is_instance(system, "scipy.signal", "StateSpace"):
        fields = {name: getattr(system, name) for name in "ABCD"}
    elif _is_instance(system, "control", "TransferFunction"):
        fields = realize(system.num, system.den, sampled)
    elif _is_instance(system, "scipy.signal", "TransferFunction"):
        numerators = np.atleast_2d(system.num)
        fields = realize([[row] for row in numerators], [[system.den]] * len(numerators), sampled)
    elif _is_instance(system, "scipy.signal", "ZerosPolesGain"):
        fields = realize_zpk([[system.zeros]], [[system.poles]], [[system.gain]], sampled)
    else:
        raise TypeError(
            f"a {type(system).__name__} has no state-space matrices; linearise it or fit a model first"
        )
    if not hasattr(system, "input_labels"):
        return fields | {"dt": system.dt or 0}
    # python-control silently merges labels that repeat.
    if (len(system.output_labels), len(system.input_labels)) == fields["D"].shape:
        fields |= {"input_names": system.input_labels, "output_names": system.output_labels}
    return fields if system.dt is None else fields | {"dt": system.dt}


def polynomials(system: Any) -> list[list[tuple[Array, Array]]] | None:
    """Rows of (numerator, denominator), without leading zeros; None unless it is a transfer function."""
    if _is_instance(system, "scipy.signal", "TransferFunction"):
        rows = [[(numerator, system.den)] for numerator in np.atleast_2d(system.num)]
    elif _is_instance(system, "scipy.signal", "ZerosPolesGain"):
        rows = [[(system.gain * np.poly(system.zeros), np.poly(system.poles))]]
    elif _is_instance(system, "control", "TransferFunction"):
        rows = [list(zip(*row, strict=True)) for row in zip(system.num, system.den, strict=True)]
    else:
        return None
    return [[(np.poly1d(num).coeffs * 1.0, np.poly1d(den).coeffs * 1.0) for num, den in row] for row in rows]


def to_statespace(
    system: System, inputs: Sequence[str] | None = None, outputs: Sequence[str] | None = None
) -> "control.StateSpace":
    """The system for python-control, with these signal names and every state kept."""
    import control

    def labels(names: Sequence[str] | None, count: int) -> list[str] | int:
        # python-control reserves the dot for "system.signal".
        return count if names is None else [name.replace(".", "_") for name in names]

    A, B, C, D, dt = system
    return control.StateSpace(
        *(np.array(M) for M in (A, B, C, D)),
        dt,
        inputs=labels(inputs, D.shape[1]),
        outputs=labels(outputs, D.shape[0]),
        remove_useless_states=False,
    )


def _is_instance(value: Any, module: str, *classes: str) -> bool:
    """isinstance without the slow import: whoever holds such a system has imported its module."""
    return any(isinstance(value, getattr(sys.modules.get(module), name, ())) for name in classes)
