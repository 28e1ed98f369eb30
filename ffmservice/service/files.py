"""Files that travel between machines: their names, their digests, and the files that they need."""

import hashlib
import os
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

from ffmservice.core.errors import InputError
from ffmservice.v1.case_service_pb2 import File

CHUNK_BYTES = 2**20

_HEADER_BYTES = 2**16
_DATA_FILE = re.compile(rb"^(?:ElementDataFile[ \t]*=|data ?file:)(.*)", re.I | re.M)


@dataclass(frozen=True)
class Bundle:
    """Local files under relative names. Files that shared a folder still do."""

    files: dict[str, Path]
    names: dict[Path, str]
    """What each of the paths that were asked for is called now."""


def bundle(paths: Iterable[Path]) -> Bundle:
    """The files at or below `paths`, and those that hold the voxels of an image header."""
    found = Bundle({}, {})
    parents: dict[Path, int] = {}
    for given in paths:
        path = Path(os.path.abspath(given))
        home = parents.setdefault(path.parent, len(parents))
        if path.is_dir():
            if not (members := sorted(_files_below(path))):
                raise InputError("INPUT_EMPTY", f"The folder {given} has no files. Check the path.")
        elif path.is_file():
            members = [path, *_companions(path)]
        else:
            raise InputError("INPUT_MISSING", f"{given} does not exist. Check the path.")
        found.names[given] = _portable(f"{home}/{path.name}")
        for member in members:
            found.files[_portable(f"{home}/{member.relative_to(path.parent).as_posix()}")] = member
    return found


def describe(name: str, path: Path) -> File:
    with path.open("rb") as file:
        digest = hashlib.file_digest(file, "sha256").hexdigest()
        return File(name=name, size_bytes=file.tell(), sha256=digest)


def describe_folder(folder: Path) -> list[File]:
    return [describe(name, folder / name) for name in names_below(folder)]


def names_below(folder: Path) -> list[str]:
    """The relative names of all files, sorted."""
    return sorted(path.relative_to(folder).as_posix() for path in _files_below(folder))


def set_digest(digests: Iterable[str]) -> str:
    """One SHA-256 for a set of files, whatever their names and order."""
    return hashlib.sha256("".join(sorted(digests)).encode()).hexdigest()


def chunks(path: Path) -> Iterator[bytes]:
    with path.open("rb") as file:
        yield from iter(lambda: file.read(CHUNK_BYTES), b"")


def check_name(name: str) -> None:
    """Refuse a name that could lead out of the folder that it is joined to."""
    parts = name.split("/")
    if (
        len(name.encode()) > 1024
        or len(parts) > 32
        or re.search(r"[\x00-\x1f\\]|^[A-Za-z]:", name)
        or any(part in ("", ".", "..") or len(part.encode()) > 255 for part in parts)
    ):
        raise InputError(
            "FILE_NAME_INVALID",
            f"{name[:200]!r} cannot be a file's name. Use a relative name with '/' between its "
            "parts, and without '.', '..' or a backslash.",
        )


def _companions(path: Path) -> Iterable[Path]:
    """What intake reads along with a file. It never follows a header out of its folder."""
    if path.name.upper() == "DICOMDIR":
        return sorted(_files_below(path.parent))
    with path.open("rb") as file:
        match = _DATA_FILE.search(file.read(_HEADER_BYTES))
    name = os.fsdecode(match[1]).strip().removeprefix("./") if match else ""
    beside = path.parent / name
    return [beside] if "/" not in name and os.path.isfile(beside) else []


def _files_below(folder: Path) -> Iterator[Path]:
    seen = set()
    for parent, folders, names in os.walk(folder, followlinks=True):
        if (real := os.path.realpath(parent)) in seen:
            folders.clear()
            continue
        seen.add(real)
        yield from filter(Path.is_file, (Path(parent, name) for name in names))


def _portable(name: str) -> str:
    """Escape what a name in a legacy encoding, or from a Windows archive, may hold."""
    return re.sub(r"[\x00-\x1f\\\udc80-\udcff]", lambda odd: f"%{ord(odd[0]) & 0xFF:02X}", name)
