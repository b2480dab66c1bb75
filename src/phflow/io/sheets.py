"""CSV files and workbook sheets as rows of cells, and how to find their header."""

from __future__ import annotations

import csv
import io
import itertools
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

from phflow._common import optional_module
from phflow.errors import InputError
from phflow.io import text

Line = tuple[int, list[Any]]  # its number, and its cells; an empty cell is None
HEADER_WITHIN = 30  # rows


@dataclass(frozen=True)
class Sheet:
    name: str  # for messages; empty for the file that the caller already names
    lines: list[Line]  # without the empty ones
    delimiter: str = ""  # none in a workbook

    def place(self, number: int) -> str:
        row = f"{'line' if self.delimiter else 'row'} {number}"
        return f"{self.name}: {row}" if self.name else row


def plain_heading(cell: Any) -> str:
    """Lower case, without a unit in brackets, with single blanks for _ and -."""
    words = re.sub(r"[(\[].*?[)\]]|[-_.:#*]", " ", "" if cell is None else str(cell))
    return " ".join(re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", words).lower().split())


def _trimmed(cell: Any) -> Any:
    return (cell.strip().strip("\u200b\ufeff") or None) if isinstance(cell, str) else cell


def _csv_lines(content: str, delimiter: str) -> Iterator[Line]:
    # Blanks after a closing quote would stop the strict reader.
    content = re.sub(rf'" +(?={re.escape(delimiter)}|$)', '"', content, flags=re.MULTILINE)
    reader = csv.reader(io.StringIO(content), delimiter=delimiter, skipinitialspace=True, strict=True)
    try:
        for row in reader:
            cells = [_trimmed(cell) for cell in row]
            if any(cells):
                yield reader.line_num, cells
    except csv.Error as error:
        raise InputError(
            f"line {reader.line_num}: a quote is out of place or never closed ({error})"
        ) from None


def csv_sheet(content: str, name: str, is_header: Callable[[list[Any]], bool]) -> Sheet:
    """The delimiter is the one that a "sep=" line names, or else the one that reveals a header."""
    if stated := re.match(r'"?sep=([^\w"\n ])"?[,;\t]*\n', content, re.IGNORECASE):
        return Sheet(name, list(_csv_lines("\n" + content[stated.end() :], stated[1])), stated[1])

    def evidence(delimiter: str) -> tuple[int, int]:
        top = content[:100_000].split("\n", 10 * HEADER_WITHIN)[:-1] or [content[:100_000]]
        rows = [next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), []) for line in top]
        headers = [len(row) for row in rows if is_header([_trimmed(cell) for cell in row])]
        return headers[0] if headers else 0, max(map(len, rows))

    delimiter = max(",;\t|", key=evidence)
    return Sheet(name, list(_csv_lines(content, delimiter)), delimiter)


def _cell_value(cell: Any) -> Any:
    value = cell.value
    if isinstance(value, int) and re.fullmatch("00+", cell.number_format or ""):
        return str(value).zfill(len(cell.number_format))  # shown as 007
    return _trimmed(value)


def _worksheet_lines(values: Any, formulas: Any, most_cells: int) -> Iterator[Line]:
    for sheet in (values, formulas):
        sheet.reset_dimensions()  # a file may claim any size
    seen = 0
    for number, (row, written) in enumerate(
        zip(values.iter_rows(), formulas.iter_rows(), strict=True), start=1
    ):
        seen += len(row) + 1
        if seen > most_cells:
            raise InputError(f"sheet {values.title!r} spreads over far more cells than it holds")
        for cell, source in zip(row, written, strict=True):
            if cell.value is None and source.data_type == "f" and cell.data_type == "n":
                raise InputError(
                    f"sheet {values.title!r}: the formula in {source.coordinate} has no saved value; "
                    "open the workbook in a spreadsheet program and save it"
                )
        cells = [_cell_value(cell) for cell in row]
        if any(cell is not None for cell in cells):
            yield number, cells


def workbook_sheets(data: bytes) -> dict[str, Sheet]:
    """The sheets that hold anything, by title."""
    openpyxl = optional_module("openpyxl", "excel", "reading a workbook")
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # openpyxl remarks on styles and extensions
            text.require_sane_packing(sum(entry.file_size for entry in archive.infolist()), len(data))
            books = [
                openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=v) for v in (True, False)
            ]
            pairs = zip(*(book.worksheets for book in books), strict=True)
            found = {a.title: list(_worksheet_lines(a, b, 2_000_000 + 20 * len(data))) for a, b in pairs}
    except (InputError, MemoryError):
        raise
    except Exception as error:  # openpyxl lets through whatever its zip and XML parsers raise
        raise InputError(f"this is not a sound .xlsx workbook ({type(error).__name__}: {error})") from None
    return {title: Sheet(f"sheet {title!r}", lines) for title, lines in found.items() if lines}


def find_header(sheet: Sheet, is_header: Callable[[list[Any]], bool]) -> int | None:
    """Where the header stands among the lines. Those above it are a title."""
    top = itertools.islice(sheet.lines, HEADER_WITHIN)
    return next((k for k, (_, cells) in enumerate(top) if is_header(cells)), None)


def id_text(cell: Any) -> str:
    """An id as it was typed; a workbook hands over 7 as a number."""
    if cell is None:
        raise InputError("an id is empty")
    return str(int(cell)) if isinstance(cell, float) and cell.is_integer() else str(cell)
