"""Reads a file that is one table under one row of headings: scenarios, or the costs of an assignment."""

from __future__ import annotations

import math
import os
from pathlib import Path
from typing import Any

import numpy as np

from phflow._common import FilePath, Id, first_where, listing
from phflow._libraries import pd
from phflow.errors import InputError
from phflow.io import text
from phflow.io.tables.cells.numbers import NO_ROUTE, Numbers, holds_numbers, is_figure
from phflow.io.tables.cells.sheet import Column, label_in
from phflow.io.tables.headings import AMOUNTS, ENDS, Fit, is_total, key_of
from phflow.io.tables.sources import chosen_sheets, text_sheet, workbook_sheets
from phflow.network.question import label_id
from phflow.network.values import at_place


def name_in(cell: Any) -> Id:
    return label_id(label_in(cell))


def columns_in(path: Path, encoding: str | None, sheets: list[str] | None = None) -> list[Column]:
    """Return the columns of a file's only table, without empty rows and columns or titles above it."""
    data = text.read_bytes(path)
    if text.is_workbook(data):
        found = workbook_sheets(data)
    else:
        found = [text_sheet(text.decode(data, encoding, has_names=True), "", path.stem, lambda row: False)]
    found = [sheet for sheet in (chosen_sheets(found, sheets) if sheets else found) if not sheet.hidden]
    if len(found) > 1:
        raise InputError(
            f"it has several sheets ({listing([sheet.title for sheet in found])}); one is needed"
        )
    first = found[0].filled.any(axis=0).argmax() if found and found[0].filled.any() else None
    if first is None or not np.any(is_wide := found[0].filled[:, first + 1 :].any(axis=1)):
        raise InputError("it holds no table")
    sheet, top = found[0], int(is_wide.argmax())
    is_fence = sheet.cells[:, first] == "```"  # as around a table that was pasted from a chat
    rows = top + 1 + np.flatnonzero((sheet.filled.any(axis=1) & ~is_fence)[top + 1 :])
    indexes = np.flatnonzero(sheet.filled[top:].any(axis=0)).tolist()
    return [sheet.column(j, rows, sheet.cells[top, j], top) for j in indexes]


def read_matrix(
    path: FilePath, decimal: str | None = None, encoding: str | None = None, sheets: list[str] | None = None
) -> pd.DataFrame:
    """Read costs with names above and to the left. An empty cell, a dash or an x forbids a pair."""
    with at_place(os.fspath(path)):
        names, *columns = columns_in(Path(path), encoding, sheets)
        if is_figure(names.heading) or (names.heading is not None and holds_numbers(names)):
            raise names.place().error(
                "the first row must name the columns, and the first column the rows; if these names are "
                "numbers, leave the corner empty"
            )
        if (k := first_where(~names.filled)) is not None:
            raise names.place(k).error("the row has no name")
        if unnamed := [column for column in columns if column.heading is None]:
            raise unnamed[0].place().error(f"{unnamed[0]} has no name")
        headings = [column.heading for column in columns]
        for name in (*names.cells, *headings):
            if is_total(name) or key_of(name, AMOUNTS) or key_of(name, {"to": ENDS["to"]}, Fit.USUAL):
                raise InputError(
                    f"{name!r} has no place in a matrix of costs alone; phflow solve reads such tables"
                )
        numbers = Numbers(decimal)
        numbers.consult(columns)
        cells = [numbers.read(column, "cost", math.inf, _forbidden)[0] for column in columns]
        return pd.DataFrame(np.column_stack(cells), [*map(name_in, names.cells)], [*map(name_in, headings)])


def _forbidden(cell: Any) -> float | None:
    return math.nan if isinstance(cell, str) and cell.lower() in NO_ROUTE else None
