"""Receiving a case's files into a staging folder, and reading cases back as a job's sources."""

import hashlib
import io
import re
import shutil
from collections.abc import Iterator, Sequence
from pathlib import Path, PurePosixPath

from ffmservice.core.errors import InputError
from ffmservice.service.files import CHUNK_BYTES, check_name
from ffmservice.service.jobs.kinds import Sources
from ffmservice.service.options import to_values
from ffmservice.service.settings import Quotas
from ffmservice.service.store.inbox import Instance
from ffmservice.service.store.store import CASE_FILES, CASE_LAYOUT, Store
from ffmservice.service.stored_files import StoredFiles
from ffmservice.v1.case_service_pb2 import File, Inputs, UploadHeader

_MAX_CASES = 16


def check_header(header: UploadHeader, quotas: Quotas) -> int:
    """Refuse all that can be refused before any bytes are taken. Returns their number."""
    size_bytes = sum(file.size_bytes for file in header.files)
    if not header.files:
        raise InputError("UPLOAD_INVALID", "Begin an upload with a header that lists its files.")
    if len(header.files) > quotas.upload_files or size_bytes > quotas.upload_mb * 2**20:
        raise InputError(
            "UPLOAD_TOO_LARGE",
            f"The upload has {len(header.files)} files and {size_bytes / 2**20:.0f} MiB, and this "
            f"server takes {quotas.upload_files} and {quotas.upload_mb} MiB. Send only the series "
            "to plan on, with its structures.",
        )
    for file in header.files:
        check_name(file.name)
        if not re.fullmatch(r"[0-9a-fA-F]{64}", file.sha256):
            raise InputError("UPLOAD_INVALID", f"{file.name!r} needs its SHA-256, in hexadecimal.")
    names = {file.name for file in header.files}
    folders = {str(parent) for name in names for parent in PurePosixPath(name).parents[:-1]}
    if len(names) < len(header.files) or names & folders:
        raise InputError("UPLOAD_INVALID", "Two files, or a file and a folder, share a name.")
    layout = header.layout
    named = {
        *layout.inputs,
        *(mask.file for mask in layout.masks),
        *filter(None, [layout.sensitivity]),
    }
    for name in sorted(named - names - folders):
        raise InputError("UPLOAD_INVALID", f"The layout names {name!r}, but no file is so called.")
    return size_bytes


def receive(header: UploadHeader, chunks: Iterator[bytes], staged: Path) -> None:
    """The end of a stream proves nothing: it can also be a client that died."""
    held = io.BytesIO()
    for file in header.files:
        path = staged / CASE_FILES / file.name
        path.parent.mkdir(parents=True, exist_ok=True)
        digest, missing_bytes = hashlib.sha256(), file.size_bytes
        with path.open("xb") as target:
            while missing_bytes:
                if data := held.read(min(missing_bytes, CHUNK_BYTES)):
                    missing_bytes -= target.write(data)
                    digest.update(data)
                elif (chunk := next(chunks, None)) is not None:
                    held = io.BytesIO(chunk)
                else:
                    raise _damaged("UPLOAD_INCOMPLETE", file, f"lacks {missing_bytes} bytes")
        if digest.hexdigest() != file.sha256.lower():
            raise _damaged("UPLOAD_DIGEST_MISMATCH", file, "does not have the declared SHA-256")
    if held.read(1) or any(chunks):
        raise InputError("UPLOAD_INVALID", "The upload has more bytes than its header declares.")
    (staged / CASE_LAYOUT).write_bytes(header.layout.SerializeToString())


def stage_received(instances: Sequence[Instance], staged: Path) -> StoredFiles:
    """Put pushed objects into a new case's folder. The result can check them."""
    folder = staged / CASE_FILES
    folder.mkdir()
    (staged / CASE_LAYOUT).touch()
    for each in instances:
        try:
            (folder / each.file.name).hardlink_to(each.path)
        except OSError:
            shutil.copyfile(each.path, folder / each.file.name)
    digests = {each.file.name: each.file.sha256 for each in instances}
    return StoredFiles("the received objects", folder, digests)


def sources_of(store: Store, inputs: Inputs) -> Sources:
    """From the records alone. The job checks the files when it reads them."""
    from ffmservice.intake.selection import Selection

    if not 0 < len(inputs.case_ids) <= _MAX_CASES:
        raise InputError("INPUTS_INVALID", f"Give between 1 and {_MAX_CASES} case_ids.")
    cases = [store.case_files(case_id) for case_id in dict.fromkeys(inputs.case_ids)]
    paths: list[Path] = []
    maps: list[Path] = []
    masks: dict[str, Path] = {}
    for stored, layout in cases:
        files = stored.folder
        maps += [files / layout.sensitivity] if layout.sensitivity else []
        masks |= {mask.structure: files / mask.file for mask in layout.masks}
        paths += [files / name for name in layout.inputs] or _all_but(
            files, [*maps, *masks.values()], stored
        )
    if len(maps) > 1:
        raise InputError("INPUTS_INVALID", "Only one of the cases may bring a sensitivity map.")
    selection = Selection.parse(to_values(inputs.selection), "selection")
    sensitivity, folders = maps[0] if maps else None, tuple(stored for stored, _ in cases)
    return Sources(tuple(paths), selection, sensitivity, tuple(masks.items()), folders)


def _all_but(path: Path, others: Sequence[Path], stored: StoredFiles) -> list[Path]:
    if not any(other.is_relative_to(path) for other in others):
        return [path]
    above = path.relative_to(stored.folder).parts
    names = [] if path in others else [tuple(name.split("/")) for name in stored.digests]
    members = sorted(
        {path / name[len(above)] for name in names if name[:-1][: len(above)] == above}
    )
    return [found for member in members for found in _all_but(member, others, stored)]


def _damaged(reason: str, file: File, fault: str) -> InputError:
    return InputError(reason, f"{file.name!r} {fault}. Nothing was kept; send the case again.")
