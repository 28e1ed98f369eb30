"""A table of protobuf messages, with a few columns to find them by."""

import time
from collections.abc import Callable, Mapping
from typing import Generic, TypeVar

from google.protobuf.message import Message

from ffmservice.core.errors import InputError
from ffmservice.service import paging
from ffmservice.service.store.database import Database

_MAX_PAGE_BYTES = 2**21  # a client takes 4 MiB by default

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
        names = ["body", *self._columns]
        self._database.change(
            f"INSERT INTO {self._table} (id, created, {', '.join(names)}) "
            f"VALUES (?, ?{', ?' * len(names)}) ON CONFLICT (id) DO UPDATE SET "
            + ", ".join(f"{name} = excluded.{name}" for name in names),
            record_id,
            time.time(),
            message.SerializeToString(),
            *(column(message) for column in self._columns.values()),
        )

    def get(self, record_id: str) -> M:
        if found := self.where(id=record_id):
            return found[0]
        kind = self._type.DESCRIPTOR.name.lower()
        raise InputError(
            f"{kind.upper()}_NOT_FOUND",
            f"There is no {kind} {record_id[:80]!r}. It may have been deleted.",
        )

    def where(self, **equal: object) -> list[M]:
        """Oldest first."""
        query = f"SELECT body FROM {self._table} WHERE {_condition(equal)} ORDER BY seq"
        rows = self._database.rows(query, *equal.values())
        return [self._type.FromString(body) for (body,) in rows]

    def ids(self, before: float = float("inf"), **equal: object) -> list[str]:
        query = f"SELECT id FROM {self._table} WHERE created < ? AND {_condition(equal)}"
        rows = self._database.rows(f"{query} ORDER BY seq", before, *equal.values())
        return [found for (found,) in rows]

    def delete(self, record_id: str) -> None:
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
            f"SELECT seq, body FROM {self._table} WHERE seq <= ? AND {_condition(equal)} "
            "ORDER BY seq DESC LIMIT ?",
            paging.position_of(request, self._table) or paging.END,
            *equal.values(),
            size + 1,
        )
        messages: list[M] = []
        page_bytes = 0
        for seq, body in rows:
            message = self._type.FromString(body)
            if trim:
                trim(message)
            page_bytes += message.ByteSize()
            if len(messages) == size or (messages and page_bytes > _MAX_PAGE_BYTES):
                return messages, paging.token(self._table, seq)
            messages.append(message)
        return messages, ""


def _condition(equal: Mapping[str, object]) -> str:
    return " AND ".join(f"{name} = ?" for name in equal) or "1"
