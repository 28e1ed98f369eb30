"""SQLite, shared by threads. Reading never waits for a write to reach the disk."""

import contextlib
import sqlite3
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from ffmservice.core.errors import InputError
from ffmservice.service.errors import is_full_disk
from ffmservice.service.store.migrations import migrate
from ffmservice.service.store.reserve import Reserve

_SMALL_TRANSACTION_BYTES = 2**19


class Database:
    def __init__(self, path: Path) -> None:
        self.reserve = Reserve(path.with_name("reserve"))
        self.reserve.make_room(_SMALL_TRANSACTION_BYTES)
        with contextlib.ExitStack() as opened:
            try:
                self._writer = opened.enter_context(contextlib.closing(_connect(path)))
                for setting in ("journal_mode = WAL", "synchronous = FULL", "secure_delete = ON"):
                    self._writer.execute(f"PRAGMA {setting}")
                if self._writer.execute("PRAGMA integrity_check(1)").fetchone() != ("ok",):
                    raise sqlite3.DatabaseError("it is damaged")
                migrate(self._writer, path)
                self._writer.execute("PRAGMA foreign_keys = ON")
                self._reader = _connect(path)
            except (sqlite3.Error, UnicodeDecodeError) as error:
                raise unreadable(path, error) from error
            opened.pop_all()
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
                if self.reserve.make_room(_SMALL_TRANSACTION_BYTES):
                    # So that the journal starts over, in the space that it already has.
                    with contextlib.suppress(sqlite3.OperationalError):
                        self._writer.execute("PRAGMA wal_checkpoint").fetchall()
                    self.reserve.make_room(_SMALL_TRANSACTION_BYTES)
                with self._writer:
                    self._writer.execute("BEGIN IMMEDIATE")
                    yield
                then = self._after_commit
            except sqlite3.Error as error:
                if is_full_disk(error) or "disk I/O" in str(error):
                    self.reserve.give_way()
                raise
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
            self.expect(sum(len(value) for value in values if isinstance(value, bytes)))
            self._writer.execute(statement, values)

    def expect(self, size_bytes: int) -> None:
        """Within a transaction that writes or erases so much: see that a full disk has room."""
        if size_bytes > _SMALL_TRANSACTION_BYTES // 8:
            self.reserve.make_room(_SMALL_TRANSACTION_BYTES + 2 * size_bytes)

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


def unreadable(path: Path, cause: Exception) -> InputError:
    return InputError(
        "STORE_UNREADABLE",
        f"Cannot open {path}: {cause}. Check the disk, or restore the whole data folder from a "
        "backup.",
    )


def _connect(path: Path) -> sqlite3.Connection:
    return sqlite3.connect(path, isolation_level=None, check_same_thread=False)
