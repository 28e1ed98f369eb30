"""Files to and from a server, in chunks and with their digests checked."""

import hashlib
import os
import uuid
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from ffmservice.core.errors import FfmError, InputError
from ffmservice.core.progress import Progress
from ffmservice.service.client.connection import Connection
from ffmservice.service.files import CHUNK_BYTES, bundle, chunks, describe
from ffmservice.v1 import case_service_pb2 as pb


def upload(
    connection: Connection,
    method: Any,
    inputs: Sequence[Path],
    sensitivity: Path | None,
    masks: Mapping[str, Path],
    progress: Progress,
) -> pb.Case:
    progress("Uploading", 0.0)
    try:
        packed = bundle([*inputs, *masks.values(), *filter(None, [sensitivity])])
        files = [describe(name, path) for name, path in packed.files.items()]
    except OSError as error:
        raise _unreadable(error) from error
    layout = pb.CaseLayout(
        inputs=[packed.names[path] for path in inputs],
        sensitivity=packed.names[sensitivity] if sensitivity else "",
        masks=[pb.Mask(structure=name, file=packed.names[path]) for name, path in masks.items()],
    )
    header = pb.UploadHeader(request_id=str(uuid.uuid4()), files=files, layout=layout)
    total_bytes = sum(file.size_bytes for file in files)
    # gRPC reads the requests on a thread of its own, and would only log what is raised there.
    raised: list[Exception] = []

    def requests() -> Iterator[pb.UploadCaseRequest]:
        yield pb.UploadCaseRequest(header=header)
        sent_bytes = 0
        try:
            for path in packed.files.values():
                for chunk in chunks(path):
                    progress("Uploading", sent_bytes / total_bytes)
                    yield pb.UploadCaseRequest(chunk=chunk)
                    sent_bytes += len(chunk)
        except Exception as error:
            raised.append(_unreadable(error) if isinstance(error, OSError) else error)

    def attempt() -> pb.Case:
        call = method.future(requests(), metadata=connection.metadata)
        try:
            return call.result().case
        finally:
            call.cancel()

    try:
        return connection.retrying(attempt)
    except FfmError as error:
        if raised:
            raise raised[0] from None
        # Only the server knows its limit for one message, and gRPC gives no reason.
        if error.reason == "RESOURCE_EXHAUSTED" and header.ByteSize() > CHUNK_BYTES:
            raise InputError(
                "UPLOAD_TOO_LARGE",
                f"The list of these {len(files)} files takes {header.ByteSize() / 2**20:.1f} MiB, "
                "more than the server takes in one message. Send them as a zip.",
            ) from error
        raise


def download(connection: Connection, method: Any, request: Any, path: Path) -> None:
    """`path` appears only once it is whole."""
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            connection.retrying(lambda: _receive(connection.stream(method, request), partial))
            os.replace(partial, path)
        finally:
            partial.unlink(missing_ok=True)
    except OSError as error:
        raise InputError("OUTPUT_UNWRITABLE", f"Cannot write {path}: {error.strerror}.") from error


def _receive(answers: Iterable[Any], path: Path) -> None:
    declared, digest = pb.File(), hashlib.sha256()
    with path.open("wb") as target:
        for answer in answers:
            declared.MergeFrom(answer.file)
            digest.update(answer.chunk)
            target.write(answer.chunk)
    if digest.hexdigest() != declared.sha256:
        raise FfmError("DOWNLOAD_DAMAGED", f"{declared.name} did not arrive whole. Fetch it again.")


def _unreadable(error: OSError) -> InputError:
    return InputError("FILE_UNREADABLE", f"Cannot read {error.filename}: {error.strerror}.")
