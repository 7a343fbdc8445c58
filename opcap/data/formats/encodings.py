"""Turns the bytes of a text file into UTF-8 with plain line ends."""

import codecs
import re

from opcap.messages.errors import DataError

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_CODE_PAGES = [f"cp{number}" for number in (*range(1250, 1259), 874, 932, 936, 949, 950)]


def to_utf8(name: str, data: bytes, given: str | None) -> tuple[bytes, str, bool]:
    """Return the text as UTF-8, the encoding that it had, and whether that was a guess."""
    marked = next((encoding for mark, encoding in _MARKS if data.startswith(mark)), None)
    encoding = marked or given or _unmarked_utf16(data)
    guessed = encoding is None and not _is_utf8(data)
    encoding = _code_page(data) if guessed else encoding or "utf-8"
    if encoding != "utf-8" or not data.isascii():
        try:
            data = data.decode(encoding).lstrip("\ufeff").encode()
        except UnicodeError as error:
            start = getattr(error, "start", 0)
            line = data[:start].decode(encoding, "replace").count("\n") + 1
            raise DataError(
                f"{name}, line {line}: the text is not valid {encoding}. "
                "Set `encoding` to the file's own (such as cp1252), or save the file as UTF-8."
            ) from None
    if b"\r" in data:
        data = data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    data = data.removesuffix(b"\x1a")
    if b"\0" in data:
        raise DataError(f"{name} is damaged, or is neither text, a workbook nor Parquet. Export it again as CSV.")
    return data, encoding, guessed


def _is_utf8(data: bytes) -> bool:
    try:
        return data.isascii() or bool(data.decode())
    except UnicodeDecodeError:
        return False


def _unmarked_utf16(data: bytes) -> str | None:
    even, odd = data[:2000:2], data[1:2000:2]
    if odd.count(0) > len(odd) / 2 > even.count(0):
        return "utf-16-le"
    return "utf-16-be" if even.count(0) > len(even) / 2 > odd.count(0) else None


def _code_page(data: bytes) -> str:
    """Guess the code page, which is Western European unless whole words lie outside ASCII.

    On a few accents, detectors do worse than this heuristic.
    """
    foreign = re.search(rb"[\x80-\xff]{4}|[\x81\x8d\x8f\x90\x9d]", data)
    if foreign is None:
        return "cp1252"
    from charset_normalizer import from_bytes

    start = data.rfind(b"\n", 0, foreign.start()) + 1
    lines = [line for line in data[start : start + 200_000].splitlines() if not line.isascii()]
    best = from_bytes(b"\n".join(lines[:200]), cp_isolation=_CODE_PAGES).best()
    return best.encoding if best else "cp1252"
