"""Handing the best design so far to the user: in a file, and to a function."""

import os
import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from hifoopy._result.design import Design


class Checkpoint:
    def __init__(self, path: str | os.PathLike[str] | None) -> None:
        self.path = path
        # An unusable attempt must not replace a good design, which an earlier run may have left.
        self._worth_keeping = path is not None and os.path.exists(os.path.expanduser(path))

    def save(self, design: Design) -> None:
        if self.path is None or (self._worth_keeping and not design.success):
            return
        self._worth_keeping = design.success
        try:
            design.save(self.path)
        except (OSError, ValueError) as error:  # a full disk must not cost the design in memory as well
            warnings.warn(f"The checkpoint could not be written: {error}", stacklevel=2)


def asks_to_stop(callback: Callable[[Design], Any], design: Design) -> bool:
    stop: Any = True
    with suppress(StopIteration):
        stop = callback(design)
    return isinstance(stop, bool | np.bool_) and bool(stop)
