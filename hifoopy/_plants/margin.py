"""The robust stability margin."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class StabilityMargin:
    """How far the uncertainty can be scaled: the ranges about their nominal point, and each Δ from norm 1.

    Attributes
    ----------
    scale : float
        The least factor at which an unstable loop was found, so that the true margin is no larger. It is inf
        if there was none, for ranges up to 10, and 0 if the nominal loop is unstable.
    parameters : dict or None
        Those that destabilise, within the scaled box.
    failure : str
        If the plant's function fails at `parameters`, before any loop is unstable: its error.
    perturbation : mapping or None
        The Δ that destabilise, with those parameters: a ``control.StateSpace`` for each block of uncertain
        dynamics, under the name of its output. Each is stable, with a norm of at most `scale`.
    proven : float or None
        A factor below which the loop is stable for certain. Ranges have none: they are only searched.
    """

    scale: float
    parameters: dict[str, float] | None = None
    failure: str = ""
    perturbation: Mapping[str, Any] | None = None
    proven: float | None = None
