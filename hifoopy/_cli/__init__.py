"""The command line: hifoopy design, pid, analyze and pseudospectra."""

import io
import os
import sys
import warnings
from collections.abc import Sequence

from hifoopy._cli.console import BAD_INPUT, INTERRUPTED, SUCCESS, explain, tell
from hifoopy._cli.parser import make_parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a signal's name may not fit the encoding
    status = SUCCESS
    try:
        args = make_parser().parse_args(argv)
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: tell(f"warning: {message}")
            status = args.command(args)
        print(end="", flush=True)
    except KeyboardInterrupt:
        tell("interrupted")
        return INTERRUPTED
    except BrokenPipeError:  # as in `hifoopy ... | head`; Python would complain again at exit
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (ValueError, TypeError, OSError, ImportError, MemoryError) as error:
        tell(f"error: {explain(error)}")
        return BAD_INPUT
    return status
