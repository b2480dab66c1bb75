"""A block: columns of equal length under one header, with the titles above it."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from phflow._common import Array
from phflow.io.tables.cells.numbers import DASHES, is_number
from phflow.io.tables.cells.sheet import Column, Sheet, objects
from phflow.io.tables.cells.units import is_unit

_NO_UNIT = DASHES | {"none", "unit", "units", "name", "text", "number", "id", "node"}


@dataclass(frozen=True, eq=False)
class Block:
    sheet: Sheet
    columns: list[Column]  # of equal length: the rows that hold data, without the empty ones
    titles: list[Any]  # the nearest first
    has_header: bool
    extent: str  # such as "A3:F9"
    is_alone: bool = True  # on its sheet, so that the sheet's title is its own

    def __len__(self) -> int:
        return len(self.columns[0]) if self.columns else 0

    @property
    def place(self) -> str:
        """The location of the header, or else of the first row, for messages."""
        return self.columns[0].place(None if self.has_header or not len(self) else 0)

    @property
    def all_titles(self) -> list[Any]:
        return [*self.titles, self.sheet.title] if self.is_alone and self.sheet.title else list(self.titles)

    def row(self, k: int) -> list[Any]:
        return [column.cells[k] for column in self.columns]

    def across(self, k: int, heading: Any, columns: Sequence[Column]) -> Column:
        """Return the cells of row k in these columns, as a Column that runs horizontally."""
        row = int(self.columns[0].rows[k])
        return Column(
            sheet=self.sheet,
            heading=heading,
            cells=objects([column.cells[k] for column in columns]),
            filled=np.array([column.filled[k] for column in columns], bool),
            rows=np.full(len(columns), row),
            index=row,
            top=row,
            across=True,
        )

    def turned(self, labels: Column | None, corner: Any) -> Block:
        """Return the block transposed. `labels` becomes the header, and the header the column `corner`."""
        columns = [column for column in self.columns if labels is None or column.index > labels.index]
        across = [
            self.across(k, None if labels is None else labels.cells[k], columns) for k in range(len(self))
        ]
        if self.has_header:
            names, top = objects([column.heading for column in columns]), columns[0].top
            filled = np.array([name is not None for name in names])
            across.insert(
                0, replace(across[0], heading=corner, cells=names, filled=filled, index=top or 0, top=top)
            )
        return replace(self, columns=across)

    def __str__(self) -> str:
        return " ".join(filter(None, [self.sheet.name or self.sheet.title, self.extent]))


def _is_row_of_units(row: list[Any], below: list[Any]) -> bool:
    """Return whether a row gives units: it has text above the numbers `below`, and names no node."""
    if any(map(is_number, row)):
        return False
    above_numbers = [cell for cell, under in zip(row, below, strict=True) if is_number(under)]
    words, first = [cell for cell in above_numbers if isinstance(cell, str)], str(row[0]).lower()
    if row[0] is None or re.fullmatch("[ymdhs./: -]{5,}", first):  # such as yyyy-mm-dd
        return bool(words)
    # "Truck, load" is a node with a series.
    are_units = not DASHES.issuperset(words) and all(is_unit(word) or word in _NO_UNIT for word in words)
    return are_units and (first in _NO_UNIT or (is_unit(row[0]) and (len(first) > 1 or is_number(below[0]))))


def columns_under(
    header: list[Any], top: int | None, sheet: Sheet, rows: Array, indexes: Sequence[int]
) -> list[Column]:
    """Return the columns under a header in row `top`, without a row of units or repeats of the header."""
    units: list[Any] = [None] * len(indexes)
    if len(rows) > 1 and any(heading is not None for heading in header) and (top is None or rows[0] > top):
        first, second = (sheet.cells[row, indexes].tolist() for row in rows[:2])
        if _is_row_of_units(first, second):
            units, rows = first, rows[1:]
    if top is not None:
        repeats = rows
        for index, heading in zip(indexes, header, strict=True):
            repeats = repeats[sheet.cells[repeats, index] == heading]
        rows = np.setdiff1d(rows, repeats) if len(repeats) else rows
    return [
        Column(
            sheet=sheet,
            heading=heading,
            cells=sheet.cells[:, index][rows],
            filled=sheet.filled[:, index][rows],
            rows=rows,
            index=index,
            top=top,
            unit=unit if isinstance(unit, str) else "",
        )
        for index, heading, unit in zip(indexes, header, units, strict=True)
    ]
