"""Keeping a folder to one process, on any platform."""

from pathlib import Path
from typing import TYPE_CHECKING

from ffmservice.core.errors import InputError

if TYPE_CHECKING:
    from filelock import BaseFileLock


def lock_folder(folder: Path, refusal: InputError) -> "BaseFileLock":
    """Hold `folder` until the result is released, or until this process ends in any way.

    Raises `refusal` if another holds it, and OSError if it cannot be written.
    """
    import filelock

    lock = filelock.FileLock(folder / "lock", thread_local=False)
    try:
        # Without the kernel's locks, the first try only clears what a dead process has left.
        lock.acquire(timeout=0.2)
    except filelock.Timeout:
        raise refusal from None
    return lock
