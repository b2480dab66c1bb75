"""Opens, unpacks and decodes input files, limits their size, and parses plain lines and numbers."""

from __future__ import annotations

import codecs
import contextlib
import gzip
import io
import math
import os
import re
import warnings
import zlib
from collections.abc import Iterator

from phflow._common import FilePath, brief
from phflow.errors import InputError, InputWarning
from phflow.network.values import as_number

MOST_NODES = 50_000_000
MOST_EDGES = 100_000_000
MOST_BYTES = 8 << 30
MOST_COPIES = 100_000
MOST_NESTING = 50
_MOST_PACKING = 100  # network data pack to a tenth or so
_ALWAYS_UNPACKED = 32 << 20
_CHUNK = 1 << 22

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_OTHER_ENCODINGS = ("windows-1251", "windows-1250", "windows-1253", "gbk", "shift_jis")
_GARBLED = re.compile(r"[¡-ÿŒ-ƒ†-‰]{4}|(?<![A-Za-z])[À-ÿ]{3}(?![A-Za-z])|[A-Za-z][£¥³¹¿¯][a-zó]|£ó")


def warn(message: str) -> None:
    warnings.warn(message, InputWarning, stacklevel=2)


def require_within_limits(nodes: float, edges: float) -> None:
    for count, kind, most in ((nodes, "nodes", MOST_NODES), (edges, "edges", MOST_EDGES)):
        if count > most:
            raise InputError(f"{count:.4g} {kind} are above the limit of {most:,}")


def require_sane_packing(unpacked: int, packed: int) -> None:
    """Refuse data that are too large, or that expand so much that they may be a decompression bomb."""
    if unpacked > MOST_BYTES:
        raise InputError(f"it is larger than the limit of {MOST_BYTES >> 30} GiB")
    if unpacked > max(_ALWAYS_UNPACKED, _MOST_PACKING * packed):
        raise InputError(f"it expands to more than the limit of {_MOST_PACKING} times its size")


def _gunzip(packed: bytes) -> bytes:
    try:
        # A first pass keeps nothing, so that a bomb is refused before it takes any memory.
        source, size = io.BytesIO(packed), 0
        stream = gzip.GzipFile(fileobj=source)
        while chunk := stream.read(_CHUNK):
            size += len(chunk)
            require_sane_packing(size, source.tell())
        return gzip.GzipFile(fileobj=io.BytesIO(packed)).read()
    except (EOFError, OSError, zlib.error) as error:
        raise InputError(f"the gzip data are damaged or truncated ({error})") from None


def read_bytes(path: FilePath) -> bytes:
    try:
        with open(path, "rb") as stream:
            size = os.fstat(stream.fileno()).st_size
            require_sane_packing(size, size)
            data = stream.read(_CHUNK)
            if not data.strip(b"\0") and data:
                raise InputError("it holds nothing but zero bytes")
            data += stream.read()
    except OSError as error:
        raise InputError(f"cannot read: {error.strerror or error}") from None
    return _gunzip(data) if data.startswith(b"\x1f\x8b") else data


def is_workbook(data: bytes) -> bool:
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("this is an old or encrypted Excel file; save it as .xlsx or CSV")
    return data.startswith(b"PK\x03\x04")


def _encodings(data: bytes) -> tuple[str, ...]:
    """Return the encodings to try, judging by the byte order mark or else by the bytes."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return (encoding,)
    head = data[:4096]
    if head.count(0) > len(head) // 4:
        return ("utf-16-le",) if head[1::2].count(0) > head[::2].count(0) else ("utf-16-be",)
    # Windows-1252 all but never spells valid UTF-8 letters; a file with mostly those is UTF-8.
    if not data.isascii():
        loose = data.decode("utf-8", "replace")
        faults = loose.count("\ufffd")
        if len(loose) - len(loose.encode("ascii", "ignore")) >= 2 * faults:
            return ("utf-8",)
    return "utf-8", "cp1252"


def _refuse_garbled(text: str) -> None:
    """Refuse text that was wrongly decoded as Windows-1252, which shows in runs of accents and signs."""
    if garbled := _GARBLED.search(text):
        start = garbled.start()
        word = re.split(r'[\n,;\t|"]', text[max(start - 9, 0) : start])[-1]
        word += re.split(r'[\n,;\t|"]', text[start : start + 20])[0]
        readings = (
            f"{word.encode('cp1252').decode(code, 'replace')!r} in {code}" for code in _OTHER_ENCODINGS
        )
        raise InputError(
            f"line {text.count(chr(10), 0, start) + 1} is neither UTF-8 nor Western European. It reads "
            f"{', '.join(readings)}; name the right one, as in --encoding windows-1251"
        )


def _is_unicode(data: bytes) -> bool:
    """Return whether the data have a byte order mark, or more UTF-8 letters than could occur by chance."""
    with contextlib.suppress(UnicodeDecodeError):
        return data.startswith(tuple(mark for mark, _ in _MARKS)) or len(data) - len(data.decode("utf-8")) > 3
    return False


def decode(data: bytes, encoding: str | None = None, has_names: bool = False) -> str:
    """Return the data as text, with "\\n" for every line end. With `has_names`, refuse garbled letters.

    `encoding` is not applied to data that are clearly Unicode, since it may be meant for only one of several
    files.
    """
    for candidate in (encoding,) if encoding and not _is_unicode(data) else _encodings(data):
        try:
            text = data.decode(candidate)
            break
        except LookupError:
            raise InputError(f"unknown encoding {brief(candidate)}") from None
        except UnicodeDecodeError as error:
            fault = f"line {data.count(10, 0, error.start) + 1} is not {candidate} text"
    else:
        raise InputError(f"{fault}; name the encoding with --encoding")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(f"line {line} holds a zero byte; this is not text")
    if "\r" in text:
        text = re.sub("\r+\n|\r", "\n", text)
    if has_names and candidate == "cp1252" != encoding:
        _refuse_garbled(text)
    return text.lstrip("\ufeff").rstrip("\x1a")


def numbered_lines(text: str) -> Iterator[tuple[int, str]]:
    """Yield the lines that are not blank, stripped and numbered. Splitting in chunks saves memory."""
    start, number = 0, 0
    while start < len(text):
        stop = text.find("\n", start + _CHUNK)
        stop = len(text) if stop < 0 else stop
        for line in text[start:stop].split("\n"):
            number += 1
            if stripped := line.strip():
                yield number, stripped
        start = stop + 1


def plain_number(name: str, word: str, least: float = -math.inf, infinity: float | None = None) -> float:
    try:
        value = float(word.replace("_", "!"))
    except ValueError:
        raise InputError(f"{name} must be a number, not {brief(word)}") from None
    return as_number(name, value, least, infinity)


def whole_number(name: str, word: str) -> int:
    value = plain_number(name, word, least=0)
    if not value.is_integer():
        raise InputError(f"{name} must be a whole number, not {brief(word)}")
    return int(value)
