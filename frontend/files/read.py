"""Read a text file however it was saved."""

from __future__ import annotations

import codecs
from pathlib import Path

from ...codegen.emit.environment import MARKER
from ...designer.errors import InputError

# UTF-32 comes first: its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: Path, limit: int) -> bytes:
    try:
        with path.open("rb") as stream:
            data = stream.read(limit + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    if len(data) > limit:
        raise InputError(f"{path}: is larger than the limit of {limit >> 20} MB")
    return data


def decode(data: bytes, path: Path) -> str:
    """Text with "\\n" line ends. Unmarked text that is not UTF-8 is read as Windows-1252.

    Code pages agree on ASCII, where all syntax and numbers lie, so a wrong guess can only garble a
    comment or a label.
    """
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8-sig")
    start = data[:4096]
    if encoding == "utf-8-sig" and start.count(0) > len(start) // 4:
        encoding = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        if encoding != "utf-8-sig":
            raise InputError(f"{path}: is not a text file, or is cut off in a character") from None
        text = data.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
    text = text.rstrip("\0\x1a")  # Padding, and the end-of-file mark of DOS.
    if "\0" in text:
        raise InputError(f"{path}: is not a text file")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def read_text(path: Path, limit: int = 16 << 20) -> str:
    return decode(read_bytes(path, limit), path)


def is_generated(path: Path) -> bool:
    try:
        return MARKER in read_text(path)[:1000]
    except InputError:
        return False
