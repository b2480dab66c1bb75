"""Loads the sheets of a CSV file, an .xlsx workbook or a folder of them, and hands them to `stages.py`."""

from __future__ import annotations

import csv
import io
import re
import warnings
import zipfile
from array import array
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from phflow._common import Array, FilePath, Id, optional_module, require_choice
from phflow.errors import InputError
from phflow.io import text
from phflow.io.account import NOT_USED, Account
from phflow.io.tables.blocks import find_blocks, is_list_header
from phflow.io.tables.cells.sheet import Share, Sheet, Uncalculated, objects
from phflow.io.tables.choices import Choices
from phflow.io.tables.ledger import Ledger
from phflow.io.tables.meaning.demand import trips_from_blocks
from phflow.io.tables.meaning.reading import Reading
from phflow.io.tables.stages import network_from_sheets
from phflow.network.demand import Listed
from phflow.network.network import Network
from phflow.network.values import at_place

_DELIMITERS = "\t;|,"  # the comma comes last, because it also stands inside numbers
_TOP_LINES = 300
_SPARSE_CELLS = 2_000_000  # a sheet may spread over this many cells, however few are filled
_CELLS_PER_FILLED = 20
_REMEDY = "open the workbook in a spreadsheet program, recalculate it and save it"
_TABLES = (".csv", ".tsv", ".txt", ".xlsx", ".xlsm")
_OTHER_DATA = (".xls", ".ods", ".json", ".dat", ".parquet", ".numbers")
_UNTITLED = ("sheet", "tabelle", "feuil", "hoja")  # then the name of the file is the better title
_PROSE = ("readme", "license", "licence", "requirements")


def _as_grid(cells: Array, filled: Array, widths: Array) -> tuple[Array, Array]:
    """Arrange a flat array of cells, in rows of these widths, as a rectangle; likewise `filled`."""
    cells[~filled] = None
    if len(widths) and widths.min() == widths.max():
        return cells.reshape(len(widths), widths[0]), filled.reshape(len(widths), widths[0])
    rows = np.repeat(np.arange(len(widths)), widths)[filled]
    columns = np.flatnonzero(filled) - (np.cumsum(widths) - widths)[rows]
    shape = len(widths), int(columns.max(initial=-1)) + 1
    if shape[0] * shape[1] > _SPARSE_CELLS + _CELLS_PER_FILLED * len(rows):
        raise InputError("it spreads over far more cells than it holds")
    grid, flags = np.full(shape, None), np.zeros(shape, bool)
    grid[rows, columns], flags[rows, columns] = cells[filled], True
    return grid, flags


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
    cells, filled = _as_grid(flat, flat.astype(bool), widths)
    return Sheet(
        name=name, title=title, cells=cells, filled=filled, lines=lines, delimiter=delimiter, widths=widths
    )


def _value(cell: Any) -> Any:
    value = cell.value
    if isinstance(value, str):
        return value.strip().strip("\u200b\ufeff") or None
    if type(value) in (int, float) and (shown := cell.number_format or "General") != "General":
        if isinstance(value, int) and re.fullmatch("00+", shown):
            return str(value).zfill(len(shown))  # shown as 007
        if "%" in re.sub(r'"[^"]*"|\\.', "", shown):
            return Share(value)
    return value


class _Cells:
    """The cells of one worksheet, row after row. `saved` has its values, and `written` its formulas."""

    def __init__(self, saved: Any, written: Any, most_cells: int) -> None:
        self.title, self.hidden = saved.title, saved.sheet_state != "visible"
        self.values: list[Any] = []
        self.widths: list[int] = []
        self.formulas: dict[int, str] = {}  # the coordinates of each formula, by its index in `values`
        for sheet in (saved, written):
            sheet.reset_dimensions()  # a file may claim any size
        for row, sources in zip(saved.iter_rows(), written.iter_rows(), strict=True):
            self.widths.append(len(row))
            if len(self.values) + len(self.widths) + len(row) > most_cells:
                raise InputError(f"sheet {self.title!r} spreads over far more cells than it holds")
            for cell, source in zip(row, sources, strict=True):
                if source.data_type == "f" and cell.data_type == "n":
                    self.formulas[len(self.values)] = source.coordinate
                self.values.append(_value(cell))

    def sheet(self, zeros_are_fake: bool) -> Sheet:
        for k, coordinate in self.formulas.items():
            if self.values[k] is None or zeros_are_fake:
                saved = "has no saved value" if self.values[k] is None else "was saved as 0, like all others"
                self.values[k] = Uncalculated(f"the formula in {coordinate} {saved}; {_REMEDY}")
        flags = np.array([value is not None for value in self.values], bool)
        cells, filled = _as_grid(objects(self.values), flags, np.array(self.widths, int))
        return Sheet(
            name=f"sheet {self.title!r}",
            title=self.title,
            cells=cells,
            filled=filled,
            lines=range(1, len(cells) + 1),
            hidden=self.hidden,
        )


def workbook_sheets(data: bytes) -> list[Sheet]:
    """Return the sheets of a workbook that are not empty."""
    openpyxl = optional_module("openpyxl", "excel", "reading a workbook")
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # openpyxl remarks on styles and extensions
            text.require_sane_packing(sum(entry.file_size for entry in archive.infolist()), len(data))
            books = [
                openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=v) for v in (True, False)
            ]
            pairs = zip(*(book.worksheets for book in books), strict=True)
            found = [_Cells(saved, written, 2_000_000 + 20 * len(data)) for saved, written in pairs]
            settings = archive.read("xl/workbook.xml") if "xl/workbook.xml" in archive.namelist() else b""
    except (InputError, MemoryError):
        raise
    except Exception as error:  # openpyxl lets through whatever its zip and XML parsers raise
        raise InputError(f"this is not a sound .xlsx workbook ({type(error).__name__}: {error})") from None
    # Libraries that cannot calculate, such as XlsxWriter, save 0 for every formula.
    is_stale = bool(re.search(rb'fullCalcOnLoad="(1|true)"', settings))
    zeros_are_fake = is_stale and not any(cells.values[k] for cells in found for k in cells.formulas)
    return [sheet for cells in found if (sheet := cells.sheet(zeros_are_fake)).filled.any()]


def _unpacked(path: Path) -> Path:
    return path.with_suffix("") if path.suffix.lower() == ".gz" else path


def _sheets_in(data: bytes, path: Path, name: str, reading: Reading) -> list[Sheet]:
    """Return the sheets of a file. `name` is the file's name in messages; "" if the caller adds it."""
    if text.is_workbook(data):
        sheets = workbook_sheets(data)
        if name and len(sheets) == 1 and sheets[0].title.lower().rstrip("0123456789 ") in _UNTITLED:
            return [replace(sheets[0], name=name, title=path.stem)]
        sheets = [replace(sheet, name=f"{name}: {sheet.name}") if name else sheet for sheet in sheets]
    else:
        content = text.decode(data, reading.encoding, has_names=True)
        is_header = partial(is_list_header, choices=reading.choices)
        sheets = [text_sheet(content, name, _unpacked(path).stem, is_header)] if content.strip() else []
    if not sheets:
        raise InputError("the file is empty")
    return sheets


def _sheets_in_folder(folder: Path, but: list[Path], wanted: Sequence[str], reading: Reading) -> list[Sheet]:
    """Return the sheets of a folder's files, except for those in `but`. `wanted` narrows the choice."""
    try:
        files = sorted(path for path in folder.iterdir() if path.is_file() and path.name[0] not in ".~")
    except OSError as error:
        raise InputError(f"cannot read: {error.strerror or error}") from None
    sheets = []
    for path in files:
        is_table = _unpacked(path).suffix.lower() in _TABLES and path.stem.lower() not in _PROSE
        may_hold_sheets = path.suffix.lower().startswith(".xls")
        is_wanted = not wanted or may_hold_sheets or path.name in wanted or _unpacked(path).stem in wanted
        if is_table and is_wanted and not any(other.exists() and path.samefile(other) for other in but):
            with at_place(path.name):
                data = text.read_bytes(path)
                sheets += _sheets_in(data, path, path.name, reading) if data.strip() else []
    for path in sorted(path for path in folder.iterdir() if path.suffix.lower() in _OTHER_DATA):
        reading.ledger.account.found(path.name, NOT_USED)
        text.warn(f"{path.name} is not used; in a folder, phflow reads CSV files and .xlsx workbooks")
    if not sheets:
        raise InputError("the folder holds no CSV file and no .xlsx workbook")
    return sheets


def chosen_sheets(sheets: list[Sheet], wanted: Iterable[str]) -> list[Sheet]:
    """Return the sheets that the user has named, whether hidden or not."""
    by_name = {
        name: sheet for sheet in sheets for name in (sheet.title, sheet.name) if name and "'" not in name[-1]
    }
    for name in wanted:
        require_choice("sheet", name, by_name)
    chosen = [by_name[name] for name in wanted]
    return [replace(sheet, hidden=False, is_chosen=True) for sheet in sheets if sheet in chosen]


def read_tables(
    path: Path,
    data: bytes | None,
    account: Account,
    nodes: Sequence[FilePath] = (),
    series: Sequence[FilePath] = (),
    trips: Sequence[FilePath] = (),
    sheets: Sequence[str] = (),
    columns: Mapping[str, Any] | None = None,
    **options: Any,
) -> Network:
    """Read a network from tables. `data` is the content of the file at `path`, or None for a folder."""
    reading = Reading(Choices({} if columns is None else columns), Ledger(account), **options)
    if data is None:
        found = _sheets_in_folder(path, [Path(other) for other in (*nodes, *series, *trips)], sheets, reading)
    else:
        found = _sheets_in(data, path, "", reading)
    found = chosen_sheets(found, sheets) if sheets else found
    for role, paths in (("nodes", nodes), ("series", series), ("trips", trips)):
        for other in map(Path, paths):
            with at_place(str(other)):
                own = _sheets_in(text.read_bytes(other), other, str(other), reading)
            found += [replace(sheet, role=role) for sheet in own]
    return network_from_sheets(found, reading)


def read_trip_tables(path: Path, nodes: Collection[Id], encoding: str | None, decimal: str | None) -> Listed:
    """Read a file that holds only trips between these nodes."""
    reading = Reading(encoding=encoding, decimal=decimal)
    sheets = _sheets_in(text.read_bytes(path), path, "", reading)
    for sheet in (sheet for sheet in sheets if sheet.hidden):
        reading.ledger.hidden(sheet)
    blocks = [block for sheet in sheets if not sheet.hidden for block in find_blocks(sheet, reading.choices)]
    return trips_from_blocks(blocks, nodes, reading)
