"""Files, folders and zips as one list of readable files. A zip is never unpacked to disk."""

import contextlib
import functools
import io
import os
import zipfile
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import IO

from ffmservice.core.errors import InputError
from ffmservice.core.zips import ZIP_ERRORS, open_member
from ffmservice.intake import limits
from ffmservice.intake.limits import check_limit

_ZIP_MARKS = (b"PK\x03\x04", b"PK\x05\x06")
_DEEPEST_ZIP = 2
_FEWER = "Give only the files of this scan."


@dataclass(frozen=True, eq=False)
class Source:
    """One file, on disk or in a zip. Its name uses forward slashes."""

    name: str
    size: int
    _open: Callable[[], IO[bytes]]
    path: Path | None = None
    """Where it is on disk, if it was given by itself and not as part of a folder or a zip."""

    def read(self, count: int | None = None) -> bytes:
        """The first `count` bytes, or all."""
        count = self.size if count is None else min(count, self.size)
        check_limit(f"The size in bytes of {self.name}", count, limits.MAX_FILE_BYTES, _FEWER)
        with _access(self.name), self._open() as file:
            return file.read(count)


@contextlib.contextmanager
def open_sources(inputs: Sequence[Path]) -> Iterator[list[Source]]:
    """Every file in `inputs`, sorted by name. They can be read until the block ends."""
    with contextlib.ExitStack() as stack:
        finder = _Finder(stack)
        for path in inputs:
            finder.add_path(Path(path))
        yield sorted(finder.sources, key=lambda source: source.name)


@contextlib.contextmanager
def _access(name: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        reason = error.strerror or error
        raise InputError("FILE_UNREADABLE", f"Cannot read {name}: {reason}.") from error
    except ZIP_ERRORS as error:
        raise InputError(
            "ZIP_DAMAGED",
            f"Cannot unpack {name}: the zip is damaged or cut short ({error}). Copy it again.",
        ) from error


class _Finder:
    def __init__(self, stack: contextlib.ExitStack) -> None:
        self.sources: list[Source] = []
        self._stack = stack
        self._seen: set[Path] = set()
        self._count = 0
        self._unpacked_bytes = 0

    def add_path(self, path: Path) -> None:
        with _access(str(path)):
            if not path.exists():
                raise InputError("INPUT_MISSING", f"{path} does not exist. Check the path.")
            if path.is_dir():
                self._add_folder(path)
            elif not path.is_file():
                raise InputError("FILE_UNREADABLE", f"{path} is not a file, a folder or a zip.")
            elif path.name.upper() == "DICOMDIR":
                self._add_folder(path.parent)
            else:
                self._add_file(path, path.name, alone=True)

    def _add_folder(self, top: Path) -> None:
        def refuse(error: OSError) -> None:
            with _access(error.filename):
                raise error

        paths: list[Path] = []
        for folder, children, names in os.walk(top, onerror=refuse, followlinks=True):
            if not self._is_new(Path(folder)):
                children.clear()
                continue
            children.sort()
            paths += (Path(folder, name) for name in sorted(names))
            self._check_count(len(paths))
        top_name = top.resolve().name
        for path in filter(Path.is_file, paths):
            self._add_file(path, f"{top_name}/{path.relative_to(top).as_posix()}")

    def _is_new(self, path: Path) -> bool:
        real = path.resolve()
        new = real not in self._seen
        self._seen.add(real)
        return new

    def _add_file(self, path: Path, name: str, alone: bool = False) -> None:
        if not self._is_new(path):
            return
        source = Source(name, path.stat().st_size, lambda: path.open("rb"), path if alone else None)
        if _is_zip(source):
            self._add_zip(self._stack.enter_context(path.open("rb")), name, depth=1)
        else:
            self._add(source)

    def _add_zip(self, file: IO[bytes], name: str, depth: int) -> None:
        if depth > _DEEPEST_ZIP:
            raise InputError("ZIP_UNSUPPORTED", f"{name} lies inside two other zips. Unpack it.")
        with _access(name):
            self._check_count(_declared_entries(file))
            archive = self._stack.enter_context(zipfile.ZipFile(file))
        members = [member for member in archive.infolist() if not member.filename.endswith("/")]
        self._check_count(len(members))
        self._unpacked_bytes += sum(member.file_size for member in members)
        what = f"The unpacked size in bytes of {name}"
        check_limit(what, self._unpacked_bytes, limits.MAX_UNPACKED_BYTES, _FEWER)
        for member in members:
            _check_member(member, name)
            inner = member.filename.replace("\\", "/")
            source = Source(
                f"{name}/{inner}", member.file_size, functools.partial(open_member, archive, member)
            )
            if inner.lower().endswith(".zip") and _is_zip(source):
                self._add_zip(io.BytesIO(source.read()), source.name, depth + 1)
            else:
                self._add(source)

    def _add(self, source: Source) -> None:
        self._check_count(1)
        self._count += 1
        self.sources.append(source)

    def _check_count(self, more: int) -> None:
        check_limit("The number of files", self._count + more, limits.MAX_FILES, _FEWER)


def _is_zip(source: Source) -> bool:
    head = source.read(132)
    return head.startswith(_ZIP_MARKS) and head[128:] != b"DICM"


def _declared_entries(file: IO[bytes]) -> int:
    """The count in a ZIP64 end record, so that a vast directory is refused without parsing it."""
    record_bytes = 56 + 20 + 22  # the ZIP64 record, its locator, and the plain end record
    file.seek(max(0, file.seek(0, os.SEEK_END) - record_bytes))
    tail = file.read()
    return int.from_bytes(tail[32:40], "little") if tail.startswith(b"PK\x06\x06") else 0


def _check_member(member: zipfile.ZipInfo, name: str) -> None:
    if member.flag_bits & 1:
        raise InputError("ZIP_UNSUPPORTED", f"{name} has a password. Unpack it first.")
    # Python unpacks the other methods without a bound on the memory taken.
    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        method = {9: "Deflate64", 12: "bzip2", 14: "LZMA"}.get(
            member.compress_type, "a rare method"
        )
        raise InputError(
            "ZIP_UNSUPPORTED",
            f"{name} is compressed with {method}. Unpack it first, or zip it with Deflate.",
        )
