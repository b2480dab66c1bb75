"""A sheet of cells, wherever it came from, and one column of it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from phflow._common import Array, Id, brief, first_where
from phflow.errors import InputError
from phflow.io import text
from phflow.network.values import as_id


@dataclass(frozen=True)
class Uncalculated:
    """A formula whose value the workbook does not hold. It is a fault only where the value is needed."""

    fault: str


class Share(float):
    """A number that a workbook shows as a percentage: 0.98 for 98%."""


class Place(str):
    """A location in the input, such as "sheet 'edges': row 7". Messages about it begin with it."""

    def error(self, message: str) -> InputError:
        return InputError(f"{self}: {message}")

    def warn(self, message: str) -> None:
        text.warn(f"{self}: {message}")


@dataclass(frozen=True, eq=False, kw_only=True)
class Sheet:
    name: str  # for messages; empty for the file that the caller already names
    title: str  # the sheet's own, or the file's name without its ending; it may say what the sheet holds
    cells: Array  # of objects; None where a cell is empty
    filled: Array
    lines: Sequence[Any]  # what the user calls each row
    delimiter: str = ""  # only in a text file
    widths: Array | None = None  # the number of cells in each row of a text file
    role: str | None = None  # "nodes", "series" or "trips", if the user has said so
    hidden: bool = False
    is_chosen: bool = False  # named in the option `sheets`
    is_frame: bool = False

    def place(self, row: int | None) -> Place:
        if row is None:
            return Place(self.name)
        if self.is_frame:
            label = self.lines[row]
            return Place(f"{self.name} row {brief(label.item() if isinstance(label, np.generic) else label)}")
        place = f"{'line' if self.delimiter else 'row'} {self.lines[row]}"
        return Place(f"{self.name}: {place}" if self.name else place)

    def column(self, index: int, rows: Array, heading: Any, top: int | None, unit: str = "") -> Column:
        """Return these rows of one column. `top` is the row of its heading."""
        cells, filled = self.cells[:, index][rows], self.filled[:, index][rows]
        return Column(self, heading, cells, filled, rows, index, top, unit)


def objects(items: Sequence[Any]) -> Array:
    """Return a one-dimensional array of these objects, even if they are lists."""
    return np.fromiter(items, object, len(items))


def label_in(cell: Any) -> Any:
    """Return a cell that serves as a name. A whole number such as 7.0 becomes 7."""
    if isinstance(cell, Uncalculated):
        raise InputError(cell.fault)
    return int(cell) if isinstance(cell, float) and cell.is_integer() else cell


def id_of(cell: Any, is_frame: bool) -> Id:
    """Return a cell as an id. Ids from files are text, even where a workbook stores 7 as a number."""
    return as_id(label_in(cell)) if is_frame else str(label_in(cell))


def column_letters(index: int) -> str:
    """Return a column's name in a spreadsheet: A for 0, AA for 26."""
    return (column_letters(index // 26 - 1) if index >= 26 else "") + chr(ord("A") + index % 26)


@dataclass(frozen=True, eq=False)
class Column:
    """The cells under a heading or, if `across` is set, the cells of a row beside its heading."""

    sheet: Sheet
    heading: Any
    cells: Array
    filled: Array
    rows: Array  # the sheet's row of each cell
    index: int  # the number of the sheet's column or, if `across`, of its row
    top: int | None  # the row of the heading
    unit: str = ""  # from a row of units
    across: bool = False

    def __len__(self) -> int:
        return len(self.cells)

    def __getitem__(self, chosen: Array | slice) -> Column:
        return replace(self, cells=self.cells[chosen], filled=self.filled[chosen], rows=self.rows[chosen])

    def sample(self, most: int = 200) -> list[Any]:
        """Return evenly spaced filled cells: enough to tell what kind of column this is."""
        filled = np.flatnonzero(self.filled)
        return self.cells[filled[:: len(filled) // most + 1]].tolist()

    def place(self, k: int | None = None) -> Place:
        """Return the location of cell k, or else of the heading, for messages."""
        return self.sheet.place(self.top if k is None else int(self.rows[k]))

    def require_filled(self) -> None:
        if (k := first_where(~self.filled)) is not None:
            if self.sheet.is_frame:
                raise self.place(k).error(f"{self.address} is NaN")
            raise self.place(k).error(f"the cell under {self.address!r} is empty")

    def ids(self) -> Array:
        """Return the cells as ids, with None for an empty cell."""
        is_frame = self.sheet.is_frame
        if self.sheet.delimiter or (is_frame and set(map(type, self.cells)) == {int}):
            return self.cells
        ids = self.cells.copy()
        for k, cell in enumerate(ids.tolist()):
            is_plain = cell is None or (type(cell) is str and cell.isascii() and cell)
            if not is_plain:
                try:
                    ids[k] = id_of(cell, is_frame)
                except InputError as error:
                    raise self.place(k).error(str(error)) from None
        return ids

    @property
    def address(self) -> str:
        """The name by which `--column` can refer to this column."""
        if self.heading is not None:
            return str(self.heading)
        return f"row {self.sheet.lines[self.index]}" if self.across else column_letters(self.index)

    def __str__(self) -> str:
        kind = "row" if self.across else "column"
        if self.heading is None:
            return f"{kind} {self.address.removeprefix('row ')} (without a heading)"
        return f"{kind} {brief(self.heading)}"
