"""A table of protobuf messages, with a few columns to find them by. Each is checked when read."""

import contextlib
import logging
import time
from collections.abc import Callable, Mapping
from typing import Generic, TypeVar

from google.protobuf.message import DecodeError, Message

from ffmservice.core.errors import FfmError, InputError
from ffmservice.service import paging
from ffmservice.service.errors import damaged
from ffmservice.service.logs import log
from ffmservice.service.store.database import Database
from ffmservice.service.store.migrations import row_digest

_MAX_PAGE_BYTES = 2**21  # a client takes 4 MiB by default
_CHECKED = "id, CAST(body AS BLOB), CAST(sha256 AS BLOB)"

M = TypeVar("M", bound=Message)


class Records(Generic[M]):
    """The names of tables and columns come from our code. Clients' text is only ever a value."""

    def __init__(
        self,
        database: Database,
        table: str,
        message_type: type[M],
        **columns: Callable[[M], object],
    ) -> None:
        self._database = database
        self._table = table
        self._type = message_type
        self._columns = columns

    def put(self, record_id: str, message: M) -> None:
        """Add a record, or replace one and keep its place and age."""
        names, body = ["body", "sha256", *self._columns], message.SerializeToString()
        self._database.change(
            f"INSERT INTO {self._table} (id, created, {', '.join(names)}) "
            f"VALUES (?, ?{', ?' * len(names)}) ON CONFLICT (id) DO UPDATE SET "
            + ", ".join(f"{name} = excluded.{name}" for name in names),
            record_id,
            time.time(),
            body,
            row_digest(record_id, body),
            *(column(message) for column in self._columns.values()),
        )

    def get(self, record_id: str) -> M:
        """Raises <KIND>_NOT_FOUND or STORED_FILE_DAMAGED."""
        for row in self._rows({"id": record_id}):
            return self._checked(*row)
        raise self._not_found(record_id)

    def require(self, record_id: str) -> str:
        """The id of a record that exists, whether or not it is damaged."""
        if not self.ids(id=record_id):
            raise self._not_found(record_id)
        return record_id

    def where(self, **equal: object) -> list[M]:
        """Oldest first. One damaged record, which nothing can use, does not hide the others."""
        sound = []
        for row in self._rows(equal):
            with contextlib.suppress(FfmError):
                sound.append(self._checked(*row))
        return sound

    def ids(self, before: float = float("inf"), **equal: object) -> list[str]:
        query = f"SELECT id FROM {self._table} WHERE created < ? AND {_condition(equal)}"
        rows = self._database.rows(f"{query} ORDER BY seq", before, *equal.values())
        return [found for (found,) in rows]

    def delete(self, record_id: str) -> None:
        """A damaged record can be deleted too."""
        query = f"SELECT length(body) FROM {self._table} WHERE id = ?"
        with self._database.transaction():
            for (size_bytes,) in self._database.rows(query, record_id):
                self._database.expect(size_bytes)
            self._database.change(f"DELETE FROM {self._table} WHERE id = ?", record_id)

    def page(
        self,
        request: paging.PageRequest,
        trim: Callable[[M], object] | None = None,
        /,
        **equal: object,
    ) -> tuple[list[M], str]:
        """Newest first, and the next page's token. Adding records does not shift the pages."""
        size = paging.size_of(request)
        rows = self._database.rows(
            f"SELECT seq, {_CHECKED} FROM {self._table} WHERE seq <= ? AND {_condition(equal)} "
            "ORDER BY seq DESC LIMIT ?",
            paging.position_of(request, self._table) or paging.END,
            *equal.values(),
            size + 1,
        )
        messages: list[M] = []
        page_bytes = 0
        for seq, *row in rows:
            if len(messages) == size:
                return messages, paging.token(self._table, seq)
            message = self._checked(*row)
            if trim:
                trim(message)
            page_bytes += message.ByteSize()
            if messages and page_bytes > _MAX_PAGE_BYTES:
                return messages, paging.token(self._table, seq)
            messages.append(message)
        return messages, ""

    def _not_found(self, record_id: str) -> InputError:
        kind = self._type.DESCRIPTOR.name.lower()
        return InputError(
            f"{kind.upper()}_NOT_FOUND",
            f"There is no {kind} {record_id[:80]!r}. It may have been deleted.",
        )

    def _rows(self, equal: Mapping[str, object]) -> list[tuple[str, bytes, bytes]]:
        query = f"SELECT {_CHECKED} FROM {self._table} WHERE {_condition(equal)} ORDER BY seq"
        return self._database.rows(query, *equal.values())

    def _checked(self, record_id: str, body: bytes, sha256: bytes) -> M:
        with contextlib.suppress(DecodeError, TypeError):
            if row_digest(record_id, body) == sha256:
                return self._type.FromString(body)
        log("store.record_damaged", logging.ERROR, table=self._table)
        raise damaged(record_id, "record")


def _condition(equal: Mapping[str, object]) -> str:
    return " AND ".join(f"{name} = ?" for name in equal) or "1"
