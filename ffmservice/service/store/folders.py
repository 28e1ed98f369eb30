"""Folders of files that appear whole, together with their row, or not at all.

A folder is filled under staging/, flushed, and renamed in the transaction that adds its row. The
row is the truth: a folder without one is left over from a crash, and goes at the next start.
"""

import contextlib
import fcntl
import os
import shutil
import uuid
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import IO

from ffmservice.core.errors import InputError
from ffmservice.service.store.database import Database


def new_id(kind: str) -> str:
    return f"{kind}-{uuid.uuid4().hex[:20]}"


class Staging:
    def __init__(self, root: Path) -> None:
        self._root = root
        remove(root)
        root.mkdir(mode=0o700, exist_ok=True)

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
        for orphan in set(os.listdir(root)).difference(ids):
            remove(root / orphan)

    def path(self, record_id: str) -> Path:
        """Pass only an id that a row holds, never one from a request."""
        return self._root / record_id

    def adopt(self, record_id: str, staged: Path) -> None:
        """Within a transaction. `flush` the folder before that begins."""
        remove(self.path(record_id))  # of an attempt that a crash cut short
        staged.rename(self.path(record_id))
        self._database.after_rollback(lambda: remove(self.path(record_id)))
        sync(self._root)

    def discard(self, record_id: str) -> None:
        """Within a transaction."""
        self._database.after_commit(lambda: remove(self.path(record_id)))


def lock(folder: Path, refusal: str) -> IO[str]:
    """Hold `folder` until the file is closed. The kernel lets go however the process ends."""
    file = (folder / "lock").open("a")
    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        file.close()
        raise InputError("FOLDER_IN_USE", refusal) from None
    return file


def flush(folder: Path) -> None:
    """Return once everything in `folder` would survive a power cut."""
    for path in (*folder.rglob("*"), folder):
        sync(path)


def sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def remove(folder: Path) -> None:
    shutil.rmtree(folder, ignore_errors=True)
