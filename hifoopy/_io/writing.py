"""Writing files so that a crash never leaves half of one."""

import io
import os
import secrets
import shutil
from pathlib import Path

from hifoopy._system import System


def check_writable(path: str | os.PathLike[str], name: str) -> None:
    """Raise ValueError, naming the argument, unless `write_atomically` can write this path."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"{name} must be a path, not {type(path).__name__}")
    try:
        target = _target(path)
        if target.is_dir() or os.fspath(path).endswith(("/", os.sep)):
            raise ValueError("it is a folder")
        if not target.parent.is_dir():
            raise ValueError(f"the folder {target.parent} does not exist")
        if target.exists() and not os.access(target, os.W_OK):
            raise ValueError("it is read-only")
        if not _is_special(target):
            # Not tempfile, which on Windows retries a denied folder 2³¹ times.
            (draft := _draft(target)).touch(exist_ok=False)
            draft.unlink()
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise ValueError(f"{name}: cannot write {os.fspath(path)}: {reason}") from None


def write_atomically(path: str | os.PathLike[str], data: bytes) -> None:
    """Replace the file in one step: at every moment it holds either the old bytes or the new."""
    target = _target(path)
    if _is_special(target):
        target.write_bytes(data)
        return
    draft = _draft(target)
    try:
        with open(draft, "xb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        if target.is_file():
            shutil.copymode(target, draft)
        os.replace(draft, target)
    except OSError as error:
        raise OSError(error.errno, error.strerror, os.fspath(path)) from None
    finally:
        if os.path.lexists(draft):
            draft.unlink()


def write_controller_mat(path: str | os.PathLike[str], system: System) -> None:
    """Save a, b, c, d and Ts for MATLAB and Octave, where Ts = -1 is a period that is not stated."""
    from scipy.io import savemat

    a, b, c, d, dt = system
    buffer = io.BytesIO()
    savemat(buffer, {"a": a, "b": b, "c": c, "d": d, "Ts": -1.0 if dt is True else float(dt or 0)})
    write_atomically(path, buffer.getvalue())


def _target(path: str | os.PathLike[str]) -> Path:
    """Where the bytes go: a symbolic link is followed, not replaced."""
    given = Path(os.path.expanduser(path))
    return given if _is_special(given) else Path(os.path.realpath(given))


def _draft(target: Path) -> Path:
    return target.with_name(f".hifoopy-{secrets.token_hex(8)}.tmp")


def _is_special(path: Path) -> bool:
    """Whether this is a device or a pipe, which must be written in place."""
    return path.is_char_device() or path.is_fifo()
