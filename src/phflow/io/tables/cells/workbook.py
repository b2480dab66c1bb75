"""The sheets of an .xlsx workbook, with the values that were saved for its formulas."""

from __future__ import annotations

import io
import re
import warnings
import zipfile
from typing import Any

import numpy as np

from phflow._common import optional_module
from phflow.errors import InputError
from phflow.io import text
from phflow.io.tables.cells.sheet import Share, Sheet, Uncalculated, grid_of, objects

_REMEDY = "open the workbook in a spreadsheet program, recalculate it and save it"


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
    """The cells of one worksheet, row after row."""

    def __init__(self, saved: Any, written: Any, most_cells: int) -> None:
        self.title, self.hidden = saved.title, saved.sheet_state != "visible"
        self.values: list[Any] = []
        self.widths: list[int] = []
        self.formulas: dict[int, str] = {}  # the coordinates, by place in `values`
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

    def sheet(self, zeros_stand_in: bool) -> Sheet:
        for k, coordinate in self.formulas.items():
            if self.values[k] is None or zeros_stand_in:
                saved = "has no saved value" if self.values[k] is None else "was saved as 0, like all others"
                self.values[k] = Uncalculated(f"the formula in {coordinate} {saved}; {_REMEDY}")
        flags = np.array([value is not None for value in self.values], bool)
        cells, filled = grid_of(objects(self.values), flags, np.array(self.widths, int))
        return Sheet(
            name=f"sheet {self.title!r}",
            title=self.title,
            cells=cells,
            filled=filled,
            lines=range(1, len(cells) + 1),
            hidden=self.hidden,
        )


def _asks_for_calculation(archive: zipfile.ZipFile) -> bool:
    settings = archive.read("xl/workbook.xml") if "xl/workbook.xml" in archive.namelist() else b""
    return bool(re.search(rb'fullCalcOnLoad="(1|true)"', settings))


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
            is_stale = _asks_for_calculation(archive)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # openpyxl lets through whatever its zip and XML parsers raise
        raise InputError(f"this is not a sound .xlsx workbook ({type(error).__name__}: {error})") from None
    # Libraries that cannot calculate, such as XlsxWriter, save 0 for every formula.
    zeros_stand_in = is_stale and not any(cells.values[k] for cells in found for k in cells.formulas)
    return [sheet for cells in found if (sheet := cells.sheet(zeros_stand_in)).filled.any()]
