"""CSV and its kin: text whose cells a comma, semicolon, tab or bar separates."""

from __future__ import annotations

import csv
import io
import re
from array import array
from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np

from phflow.errors import InputError
from phflow.io.tables.cells.sheet import Sheet, grid_of

_DELIMITERS = "\t;|,"  # the comma comes last, because it also stands inside numbers
_TOP_LINES = 300


def _delimiter(content: str, is_header: Callable[[list[Any]], bool]) -> str:
    """Guess the delimiter: the one that reveals a header, or else gives the most lines of equal width."""
    top = content[:100_000].split("\n", _TOP_LINES)[:_TOP_LINES]

    def evidence(delimiter: str) -> tuple[int, int]:
        rows = [next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), []) for line in top]
        headers = (len(row) for row in rows if len(row) > 1 and is_header([cell.strip() for cell in row]))
        widths = Counter(len(row) for row in rows if len(row) > 1)
        return next(headers, 0), max(widths.values(), default=0)

    best, found = max(((mark, evidence(mark)) for mark in _DELIMITERS), key=lambda pair: pair[1])
    if any(found):
        return best
    lines = sum(1 for line in top if line.strip())
    return " " if evidence(" ")[1] == lines > 1 else ","


def text_sheet(content: str, name: str, title: str, is_header: Callable[[list[Any]], bool]) -> Sheet:
    if stated := re.match(r'"?sep=([^\w"\n ])"?[,;\t]*\n', content, re.IGNORECASE):
        content, delimiter = "\n" + content[stated.end() :], stated[1]
    else:
        delimiter = _delimiter(content, is_header)
    # Blanks after a closing quote would stop the strict reader.
    content = re.sub(rf'" +(?={re.escape(delimiter)}|$)', '"', content, flags=re.MULTILINE)
    reader = csv.reader(io.StringIO(content), delimiter=delimiter, skipinitialspace=True, strict=True)
    words: list[str] = []
    ends, lines = array("q"), array("q")
    try:
        for row in reader:
            words += row
            ends.append(len(words))
            lines.append(reader.line_num)
    except csv.Error as error:
        raise InputError(
            f"line {reader.line_num}: a quote is out of place or never closed ({error})"
        ) from None
    if "\u200b" in content or "\ufeff" in content:
        words = [word.strip().strip("\u200b\ufeff") for word in words]
    flat = np.fromiter(map(str.strip, words), object, len(words))
    widths = np.diff(ends, prepend=0)
    cells, filled = grid_of(flat, flat.astype(bool), widths)
    return Sheet(
        name=name, title=title, cells=cells, filled=filled, lines=lines, delimiter=delimiter, widths=widths
    )
