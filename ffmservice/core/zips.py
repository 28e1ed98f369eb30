"""Members of zip files, through ISA-L, which deflates and inflates several times as fast as zlib.

`zipfile` offers no choice of library, so a member's coder is swapped once it is open. Were the
attribute renamed, zlib would do the work as before.
"""

import zipfile
import zlib
from typing import IO, Any

from isal import isal_zlib

_ISAL_ERROR: Any = isal_zlib.error  # its stub calls it an instance
ZIP_ERRORS: tuple[type[Exception], ...] = (
    zipfile.BadZipFile, zlib.error, _ISAL_ERROR, EOFError, RuntimeError, ValueError
)  # fmt: skip
"""What a damaged zip raises. A `RuntimeError` is for a changed flag or method."""
_RAW = -isal_zlib.MAX_WBITS


def open_member(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> IO[bytes]:
    file = archive.open(member)
    if member.compress_type == zipfile.ZIP_DEFLATED:
        vars(file)["_decompressor"] = isal_zlib.decompressobj(_RAW)
    return file


def new_member(archive: zipfile.ZipFile, name: str, deflated: bool) -> IO[bytes]:
    archive.compression = zipfile.ZIP_DEFLATED if deflated else zipfile.ZIP_STORED
    file = archive.open(name, "w", force_zip64=True)
    if deflated:
        vars(file)["_compressor"] = isal_zlib.compressobj(1, wbits=_RAW)
    return file


def deflated_size(content: bytes) -> int:
    return len(isal_zlib.compress(content, 1))
