"""Answers remembered by `request_id`, so that a call can be repeated safely (AIP-155)."""

import hashlib
import time
from collections.abc import Callable
from typing import Any, TypeVar

from google.protobuf.message import Message

from ffmservice.core.errors import InputError
from ffmservice.service.store.database import Database

REMEMBERED_DAYS = 30
_MAX_ID_LENGTH = 128

R = TypeVar("R", bound=Message)


class Requests:
    def __init__(self, database: Database) -> None:
        self._database = database

    def once(self, caller: str, request: Any, answer_type: type[R], act: Callable[[], R]) -> R:
        """Act and remember the answer in one transaction, or else give the earlier answer."""
        with self._database.transaction():
            if (earlier := self.recall(caller, request, answer_type)) is not None:
                return earlier
            answer = act()
            if request.request_id:
                self._database.change(
                    "INSERT INTO requests VALUES (?, ?, ?, ?, ?)",
                    caller,
                    request.request_id,
                    time.time(),
                    _fingerprint(request),
                    answer.SerializeToString(),
                )
            return answer

    def recall(self, caller: str, request: Any, answer_type: type[R]) -> R | None:
        if len(request.request_id) > _MAX_ID_LENGTH:
            raise InputError(
                "REQUEST_ID_INVALID", f"request_id is over {_MAX_ID_LENGTH} characters. Use a UUID."
            )
        query = "SELECT fingerprint, response FROM requests WHERE caller = ? AND request_id = ?"
        for fingerprint, answer in self._database.rows(query, caller, request.request_id):
            if fingerprint != _fingerprint(request):
                raise InputError(
                    "REQUEST_ID_REUSED",
                    "This request_id belongs to another request. Use a new one.",
                )
            return answer_type.FromString(answer)
        return None

    def forget_old(self, now: float) -> None:
        cutoff = now - REMEMBERED_DAYS * 86400
        self._database.change("DELETE FROM requests WHERE created < ?", cutoff)


def _fingerprint(request: Message) -> bytes:
    body = request.SerializeToString(deterministic=True)
    return hashlib.sha256(request.DESCRIPTOR.name.encode() + b"\0" + body).digest()
