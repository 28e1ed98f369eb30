"""Disk space that is held back, so that a full disk can still take a stop, a revocation or a
delivery's record."""

import contextlib
import os
import shutil
import threading
import time
from pathlib import Path

RESERVE_BYTES = 32 * 2**20

_BLOCK_BYTES = 2**20
_LARGEST_SHARE = 1 / 8
_REFILL_PAUSE_S = 60.0


class Reserve:
    """A file of ballast. It shrinks bit by bit, since whatever filled the disk may still write."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._lock = threading.Lock()
        total_bytes = shutil.disk_usage(path.parent).total
        self._full_bytes = min(RESERVE_BYTES, int(total_bytes * _LARGEST_SHARE))
        self._refill_from = 0.0

    def free_bytes(self) -> int:
        """What the disk has free beside a whole reserve."""
        return max(0, self._disk_free_bytes() - self._full_bytes + self._held_bytes())

    def make_room(self, size_bytes: int) -> bool:
        """Give up as much as a write of this size lacks. Returns whether it lacked any."""
        if (lacking_bytes := size_bytes - self._disk_free_bytes()) > 0:
            self._shrink(lacking_bytes)
        return lacking_bytes > 0

    def give_way(self) -> None:
        """After a write that failed all the same, as under a quota, which free space hides."""
        self._refill_from = time.monotonic() + _REFILL_PAUSE_S
        self._shrink(self._full_bytes // 4)

    def refill(self) -> None:
        """Take the space back, once the disk has it to spare."""
        lacking_bytes = self._full_bytes - self._held_bytes()
        if lacking_bytes <= 0 or time.monotonic() < self._refill_from:
            return
        if self._disk_free_bytes() > lacking_bytes + _BLOCK_BYTES:
            with self._lock, contextlib.suppress(OSError), self._path.open("ab") as file:
                block = os.urandom(_BLOCK_BYTES)  # a file system may compress zeros away
                while file.tell() < self._full_bytes:
                    file.write(block[: self._full_bytes - file.tell()])

    def _shrink(self, size_bytes: int) -> None:
        with self._lock, contextlib.suppress(OSError):
            os.truncate(self._path, max(0, self._held_bytes() - size_bytes))

    def _held_bytes(self) -> int:
        return self._path.stat().st_size if self._path.exists() else 0

    def _disk_free_bytes(self) -> int:
        return shutil.disk_usage(self._path.parent).free
