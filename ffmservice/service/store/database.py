"""SQLite, shared by threads. Reading never waits for a write to reach the disk."""

import contextlib
import sqlite3
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from ffmservice.core.errors import InputError
from ffmservice.service.store.migrations import migrate


class Database:
    def __init__(self, path: Path) -> None:
        try:
            self._writer = _connect(path)
            for setting in ("journal_mode = WAL", "synchronous = FULL", "secure_delete = ON"):
                self._writer.execute(f"PRAGMA {setting}")
            migrate(self._writer, path)
            self._writer.execute("PRAGMA foreign_keys = ON")
            self._reader = _connect(path)
        except sqlite3.Error as error:
            raise InputError(
                "STORE_UNREADABLE",
                f"Cannot open {path}: {error}. Check the disk, or restore a backup.",
            ) from error
        self._writing, self._reading = threading.RLock(), threading.Lock()
        self._owner: int | None = None
        self._after_commit: list[Callable[[], object]] = []
        self._after_rollback: list[Callable[[], object]] = []

    @contextlib.contextmanager
    def transaction(self) -> Iterator[None]:
        """One thread at a time. An inner transaction is part of the outer one."""
        with self._writing:
            if self._owner is not None:
                yield
                return
            self._after_commit, self._after_rollback = [], []
            self._owner, then = threading.get_ident(), self._after_rollback
            try:
                with self._writer:
                    self._writer.execute("BEGIN IMMEDIATE")
                    yield
                then = self._after_commit
            finally:
                self._owner = None
                # Still under the lock, so that the next transaction sees their effects.
                for action in then:
                    action()

    def after_commit(self, action: Callable[[], object]) -> None:
        self._after_commit.append(action)

    def after_rollback(self, action: Callable[[], object]) -> None:
        self._after_rollback.append(action)

    def change(self, statement: str, *values: object) -> None:
        with self.transaction():
            self._writer.execute(statement, values)

    def rows(self, query: str, *values: object) -> list[Any]:
        """What is committed, and within a transaction also what that has changed."""
        if self._owner == threading.get_ident():
            return self._writer.execute(query, values).fetchall()
        with self._reading:
            return self._reader.execute(query, values).fetchall()

    def close(self) -> None:
        with self._writing, self._reading:
            self._reader.close()
            self._writer.close()


def _connect(path: Path) -> sqlite3.Connection:
    return sqlite3.connect(path, isolation_level=None, check_same_thread=False)
