"""Exit statuses, and messages on standard error."""

import re
import sys

SUCCESS, NO_DESIGN, BAD_INPUT, INTERRUPTED = 0, 1, 2, 130


def tell(message: str) -> None:
    print(f"hifoopy: {message}", file=sys.stderr)


def explain(error: Exception) -> str:
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}"
    return with_options(str(error) or type(error).__name__)


def with_options(message: str) -> str:
    """The message, with its advice in terms of options instead of Python's arguments."""

    def names(match: re.Match[str]) -> str:
        return "--names " + re.sub(r"None|['\" ]", "", match[1]).replace(":", "=")

    def option(match: re.Match[str]) -> str:
        return f"--{match[1].replace('_', '-')} {match[2] or match[3] or ''}".rstrip()

    message = re.sub(r"\bnames=\{([^}]*)\}", names, message)
    message = re.sub(r'\b(ms|bandwidth|kind|slack|initial|max_time)=(?:"(\w+)"|(\d))?', option, message)
    measured = (
        r'\b(\w+_unit|columns|unstable_poles|integrators|shape|index)=(?:"([\w,/]+)"|\(?(\d+(?:,\d+)?)\)?)?'
    )
    message = re.sub(measured, option, message)
    return message.replace("variable=", "--variable ").replace("rng must", "--seed must")
