"""Errors on the wire: a canonical code, a stable reason, and a message that fits in a trailer."""

import errno
import sqlite3
from typing import Any, NoReturn

import grpc
from google.rpc import error_details_pb2, status_pb2

from ffmservice.core.errors import CancelledError, FfmError, InfeasibleError, InputError
from ffmservice.v1.operation_service_pb2 import Error

DOMAIN = "ffmservice"
REASON_TRAILER = "ffm-reason"
_DETAILS_TRAILER = "grpc-status-details-bin"

# Clients begin to drop trailers at 8 KB, and the message travels twice, once percent-escaped.
_MESSAGE_BYTES = 1400
_METADATA_ENTRIES = 6
_METADATA_BYTES = 80

_Code = grpc.StatusCode
_REASONS = {
    _Code.UNAUTHENTICATED: "CREDENTIALS_MISSING CREDENTIALS_UNKNOWN",
    _Code.PERMISSION_DENIED: "ROLE_MISSING",
    _Code.NOT_FOUND: """CASE_NOT_FOUND PLAN_NOT_FOUND OPERATION_NOT_FOUND DELIVERY_NOT_FOUND
        REPLY_NOT_FOUND UID_NOT_RECEIVED UNKNOWN_FILE UNKNOWN_CONTROLLER""",
    _Code.FAILED_PRECONDITION: """IN_USE PLAN_NOT_APPROVED PLAN_NOT_DELIVERABLE
        APPROVAL_DIGEST_MISMATCH CASE_INCOMPLETE
        PLAN_FILES_MISSING DELIVERY_NOT_PREPARED CONTEXT_MISMATCH
        CONTROLLER_MISMATCH CONTROLLER_NOT_READY SCHEDULE_NOT_DELIVERABLE""",
    _Code.ABORTED: "DEVICE_BUSY WORKER_DIED DELIVERY_STOPPED DELIVERY_UNCONFIRMED",
    _Code.RESOURCE_EXHAUSTED: """DISK_FULL QUEUE_FULL RATE_LIMITED TOO_MANY_STREAMS
        UPLOAD_TOO_LARGE OUT_OF_MEMORY""",
    _Code.DATA_LOSS: "UPLOAD_DIGEST_MISMATCH UPLOAD_INCOMPLETE STORED_FILE_DAMAGED",
    _Code.DEADLINE_EXCEEDED: "DEADLINE_EXCEEDED",
    _Code.UNAVAILABLE: """SHUTTING_DOWN PLAN_FILES_PENDING WORKERS_UNAVAILABLE
        CONTROLLER_UNREACHABLE""",
    _Code.INTERNAL: "INTERNAL STORAGE_FAILED",
}
CODES = {reason: code for code, reasons in _REASONS.items() for reason in reasons.split()}
_CLASSES: dict[int, type[FfmError]] = {
    _Code.OUT_OF_RANGE.value[0]: InfeasibleError,
    _Code.CANCELLED.value[0]: CancelledError,
    _Code.INVALID_ARGUMENT.value[0]: InputError,
    _Code.NOT_FOUND.value[0]: InputError,
    _Code.FAILED_PRECONDITION.value[0]: InputError,
}


def explain(error: BaseException) -> FfmError:
    """A failure as a client may see it. The text of an unforeseen one may hold a path."""
    if is_full_disk(error) or is_full_disk(error.__cause__):
        return disk_full()
    if isinstance(error, FfmError):
        return error
    if getattr(error, "sqlite_errorcode", 0) & 0xFF == sqlite3.SQLITE_CORRUPT:
        return damaged("the server", "database")
    if isinstance(error, MemoryError):
        return FfmError("OUT_OF_MEMORY", "The server ran out of memory. Try a larger voxel_mm.")
    if isinstance(error, sqlite3.OperationalError):
        return FfmError("STORAGE_FAILED", f"The server cannot use its store: {error}.")
    return FfmError("INTERNAL", f"Unexpected {type(error).__name__}; the log tells where.")


def disk_full() -> FfmError:
    return FfmError("DISK_FULL", "The disk is full. Delete old cases and plans, or add space.")


def damaged(owner_id: str, what: str) -> FfmError:
    return FfmError(
        "STORED_FILE_DAMAGED",
        f"The {what} of {owner_id} is not as it was stored. Restore the data folder from a "
        "backup, or delete what is damaged and upload or plan it again.",
        resource_id=owner_id,
    )


def shutting_down() -> FfmError:
    return FfmError("SHUTTING_DOWN", "The server is shutting down. Try again when it is back.")


def code_of(error: FfmError) -> grpc.StatusCode:
    if error.reason in CODES:
        return CODES[error.reason]
    if isinstance(error, InfeasibleError):
        return _Code.OUT_OF_RANGE
    if isinstance(error, InputError):
        return _Code.INVALID_ARGUMENT
    return _Code.CANCELLED if isinstance(error, CancelledError) else _Code.ABORTED


def to_message(error: FfmError) -> Error:
    return Error(
        code=code_of(error).value[0],
        reason=error.reason,
        message=_clip(error.message, 2**14),
        metadata={key: _clip(value, 2**10) for key, value in error.metadata.items()},
    )


def from_message(message: Error) -> FfmError:
    """The error that the same failure would have raised in process."""
    error = _CLASSES.get(message.code, FfmError)(message.reason, message.message)
    error.metadata = dict(message.metadata)
    return error


def abort(context: grpc.ServicerContext, error: FfmError) -> NoReturn:
    """End a call with `error`."""
    code, message = code_of(error), _clip(error.message, _MESSAGE_BYTES)
    entries = list(error.metadata.items())[:_METADATA_ENTRIES]
    metadata = {key: _clip(value, _METADATA_BYTES) for key, value in entries}
    status = status_pb2.Status(code=code.value[0], message=message)
    status.details.add().Pack(
        error_details_pb2.ErrorInfo(reason=error.reason, domain=DOMAIN, metadata=metadata)
    )
    context.set_trailing_metadata(
        ((REASON_TRAILER, error.reason), (_DETAILS_TRAILER, status.SerializeToString()))
    )
    context.abort(code, message)


def from_call(failure: grpc.RpcError) -> FfmError | None:
    """What `abort` sent, or None if the call failed before it reached the service."""
    pairs: Any = failure.trailing_metadata() or ()
    trailers = dict(pairs)
    if REASON_TRAILER not in trailers:
        return None
    status, info = status_pb2.Status(), error_details_pb2.ErrorInfo()
    status.ParseFromString(trailers[_DETAILS_TRAILER])
    status.details[0].Unpack(info)
    return from_message(
        Error(code=status.code, reason=info.reason, message=status.message, metadata=info.metadata)
    )


def is_full_disk(error: BaseException | None) -> bool:
    if isinstance(error, sqlite3.Error):
        return getattr(error, "sqlite_errorcode", None) == sqlite3.SQLITE_FULL
    return isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def _clip(text: str, most_bytes: int) -> str:
    data = text.encode(errors="replace")
    return data[:most_bytes].decode(errors="ignore") + ("…" if len(data) > most_bytes else "")
