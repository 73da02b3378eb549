"""The one place where users' text files are opened and decoded."""

import codecs
import re
from pathlib import Path

from gpumap.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
LEGACY_CODE_PAGES = ("cp1252", "cp1253", "cp1251", "cp437", "mac_roman", "cp932", "gbk")


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:400]
    if head.count(0) > len(head) // 4:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    return None


def _tidy(text: str) -> str:
    text = re.sub(r"\r+\n|\r", "\n", text.replace("\ufeff", "")).rstrip("\x1a")
    if "\0" in text:
        raise InputError("this is not a text file")
    return text


def readings(data: bytes) -> list[str]:
    """The text: one reading if it is Unicode, else one for each code page that fits."""
    marked = _marked_encoding(data)
    try:
        return [_tidy(data.decode(marked or "utf-8"))]
    except UnicodeDecodeError as error:
        if marked:
            raise InputError(f"not valid {marked} at byte {error.start}; save as UTF-8") from None
    texts = []
    for code_page in LEGACY_CODE_PAGES:
        try:
            texts.append(_tidy(data.decode(code_page)))
        except UnicodeDecodeError:
            continue
    return texts


def read_bytes(path: Path, limit: int) -> bytes:
    try:
        with path.open("rb") as stream:
            data = stream.read(limit + 1) if path.stat().st_size <= limit else None
    except (OSError, ValueError) as error:
        raise InputError(f"cannot be read: {getattr(error, 'strerror', error)}") from None
    if data is None or len(data) > limit:
        raise InputError(f"is larger than the limit of {limit // 10**6} MB")
    return data
