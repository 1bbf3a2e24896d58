"""Warnings about a user's input."""

import sys
import warnings

# The package, and those whose decorators stand between its frames.
_INSIDE = {"hifoopy", "numpy", "contextlib", "functools"}


def warn(message: str) -> None:
    """A UserWarning that points at the line from which the package was called, however deep this is."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in _INSIDE:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)
