"""The one place where users' text files are decoded."""

import codecs
import re
from pathlib import Path

from ffmservice.core.errors import InputError

MAX_TEXT_BYTES = 16 * 2**20

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path) -> str:
    """Read UTF-8, UTF-16, UTF-32 or Windows-1252, with any line ends."""
    try:
        with path.open("rb") as file:
            data = file.read(MAX_TEXT_BYTES + 1)
    except OSError as error:
        raise InputError("FILE_UNREADABLE", f"Cannot read {path}: {error.strerror}.") from error
    if len(data) > MAX_TEXT_BYTES:
        raise InputError(
            "FILE_TOO_LARGE", f"{path.name} is over the {MAX_TEXT_BYTES >> 20} MiB limit for text."
        )
    try:
        text = _decode(data)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(
            "TEXT_ENCODING_UNKNOWN",
            f"{path.name}, line {line}, is in an unknown encoding. Save the file as UTF-8.",
        ) from error
    text = text.lstrip("\ufeff").rstrip("\0\x1a")  # a second mark; padding; DOS's end of file
    if "\0" in text:
        raise InputError(
            "TEXT_ENCODING_UNKNOWN",
            f"{path.name} is not text. Save it as plain text, or a spreadsheet as CSV.",
        )
    return re.sub(r"\r\r?\n|\r", "\n", text)


def _decode(data: bytes) -> str:
    encoding = _encoding(data)
    try:
        return data.decode(encoding)
    except UnicodeDecodeError:
        if encoding != "utf-8" or not _looks_western(data):
            raise
        return data.decode("cp1252")  # what spreadsheets on Windows save unasked


def _looks_western(data: bytes) -> bool:
    """Accents stand alone or in pairs inside words. Other scripts, and broken UTF-8, make runs."""
    runs = rb"[\x80-\xff]{3}|(?<![A-Za-z])[\x80-\xff]{2}(?![A-Za-z])|[\xc2\xc3][\x80-\xbf]"
    return re.search(runs, data) is None


def _encoding(data: bytes) -> str:
    if data.startswith((b"PK\3\4", b"\xd0\xcf\x11\xe0")):
        return "latin-1"  # a workbook, which its zero bytes then give away
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    head = data.rstrip(b"\0")[:200]
    if b"\0" in head:
        width = 32 if b"\0\0\0" in head[:8] else 16
        little = head[0] != 0 if width == 32 else head[1::2].count(0) > head[::2].count(0)
        return f"utf-{width}-{'le' if little else 'be'}"
    return "utf-8"
