"""Folders of files that appear whole, together with their row, or not at all.

A folder is filled under staging/, flushed, and renamed in the transaction that adds its row. While
its row is being added or deleted, a mark lies beside it. So a folder that has a mark and no row is
left over from a crash, and goes. One with neither may be newer than a restored database: it is set
aside, and comes back if its row does.
"""

import contextlib
import logging
import os
import re
import shutil
import uuid
from collections.abc import Collection, Iterator
from pathlib import Path

from ffmservice.service.logs import log
from ffmservice.service.store.database import Database

SET_ASIDE = "set-aside"

_MARK = ".in-doubt"


def new_id(kind: str) -> str:
    return f"{kind}-{uuid.uuid4().hex[:20]}"


class Staging:
    def __init__(self, root: Path, mode: int = 0o700) -> None:
        self._root = root
        remove(root)
        root.mkdir(mode=mode, exist_ok=True)

    def new(self) -> Path:
        folder = self._root / uuid.uuid4().hex
        folder.mkdir()
        return folder

    @contextlib.contextmanager
    def folder(self) -> Iterator[Path]:
        """An empty folder, which goes again unless it is adopted."""
        folder = self.new()
        try:
            yield folder
        finally:
            remove(folder)


class Folders:
    """The folders of one kind of record."""

    def __init__(self, database: Database, root: Path, ids: Collection[str]) -> None:
        self._database = database
        self._root = root
        root.mkdir(mode=0o700, exist_ok=True)
        self._aside = root.parent / SET_ASIDE / root.name
        self._reconcile(set(ids))

    def path(self, record_id: str) -> Path:
        """Pass only an id that a row holds, never one from a request."""
        return self._root / record_id

    def adopt(self, record_id: str, staged: Path) -> None:
        """Within a transaction. `flush` the folder before that begins."""
        self._mark(record_id, goes_on_commit=False)
        remove(self.path(record_id))  # of an attempt that a crash cut short
        staged.rename(self.path(record_id))
        sync(self._root)

    def discard(self, record_id: str) -> None:
        """Within a transaction."""
        self._mark(record_id, goes_on_commit=True)

    def _mark(self, record_id: str, goes_on_commit: bool) -> None:
        mark = self._root / (record_id + _MARK)

        def settle(goes: bool) -> None:
            if goes:
                remove(self.path(record_id))
            with contextlib.suppress(OSError):
                mark.unlink()

        with contextlib.suppress(OSError):  # without it, a crash only sets the folder aside
            mark.touch()
        self._database.after_commit(lambda: settle(goes_on_commit))
        self._database.after_rollback(lambda: settle(not goes_on_commit))

    def _reconcile(self, ids: set[str]) -> None:
        for mark in self._root.glob(f"*{_MARK}"):
            if mark.stem not in ids:
                remove(self.path(mark.stem))
            mark.unlink()
        present = set(os.listdir(self._root))
        for name in sorted(present - ids):
            self._aside.parent.mkdir(mode=0o700, exist_ok=True)
            self._aside.mkdir(exist_ok=True)
            if (earlier := self._aside / name).exists():
                earlier.rename(self._aside / new_id(name))
            self.path(name).rename(self._aside / name)
            # Any other name is not ours, and may be a patient's.
            ours = name if re.fullmatch(r"[a-z]+-[0-9a-f]{20}", name) else ""
            log("store.set_aside", logging.WARNING, kind=self._root.name, resource_id=ours)
        for name in ids - present:
            if (self._aside / name).exists():
                (self._aside / name).rename(self.path(name))
                log("store.brought_back", kind=self._root.name, resource_id=name)


def flush(folder: Path) -> None:
    """Return once everything in `folder` would survive a power cut."""
    for path in (*folder.rglob("*"), folder):
        sync(path)


def sync(path: Path) -> None:
    on_windows = os.name == "nt"  # it cannot open a folder, and flushes only what it may write
    if on_windows and path.is_dir():
        return
    descriptor = os.open(path, os.O_RDWR if on_windows else os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def remove(folder: Path) -> None:
    shutil.rmtree(folder, ignore_errors=True)
