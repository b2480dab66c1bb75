"""Parses numbers as people type them. An ambiguous one is refused, with advice on how to settle it."""

from __future__ import annotations

import contextlib
import datetime as dt
import math
import re
from collections.abc import Callable, Iterable, Sequence
from functools import lru_cache
from numbers import Number
from typing import Any

import numpy as np

from phflow._common import Array, brief
from phflow.errors import InputError
from phflow.io.tables.cells.sheet import Column, Share, Sheet, Uncalculated
from phflow.network.values import as_number, at_place
from phflow.tolerances import LARGEST

UNLIMITED = {
    "inf",
    "infinity",
    "infinite",
    "∞",
    "unlimited",
    "unbounded",
    "none",
    "no limit",
    "uncapacitated",
}
DASHES = {"-", "--", "---", "–", "—"}
NO_ROUTE = DASHES | {"x", "×", "m", "n/a", "na", "n.a.", "no route"}
STAND_INS = UNLIMITED | NO_ROUTE  # words that may stand among numbers
RELATIONS = {"<=", "≤", "=<", ">=", "≥", "=>", "=", "==", "<", ">"}

_SIGNS = UNLIMITED | DASHES | RELATIONS

_FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF0B, 0xFF1A)}
_CURRENCY = re.compile(r"(?:US|R)?\$|[€£¥₹₽]|\b(?:EUR|USD|GBP|CHF|INR|Rs)\b")
_GROUPED = r"[1-9]\d{{0,2}}(\{0}\d{{3}})+"
# In lines of digits with one kind of mark: a mark that cannot be one that groups thousands.
_CLEAR_POINT = re.compile(r"\.(?:(?!\d{3}$)|(?<!\d\.)|(?<=\d{4}\.)|(?<=\b0\.))", re.MULTILINE)


def _normalized(cell: str) -> str:
    """Return a cell without currency signs and digit-grouping blanks, and with a plain minus sign."""
    word = cell.translate(_FULL_WIDTH).replace("−", "-").replace("–", "-")
    word = _CURRENCY.sub("", word).strip().removeprefix("'")
    word = re.sub(r"(?<=\d)[\s'’](?=\d{3}(?!\d))", "", word)
    word = re.sub(r"^\((.*)\)$|^([\d.,]+)-$", lambda m: f"-{m[1] or m[2]}", word)
    return re.sub(r"^([-+])\s+", r"\1", word)


@lru_cache(4096)
def _possible_marks(cell: str) -> str:
    """Return the decimal marks, of "." and ",", with which a cell is a valid number."""
    word = _normalized(cell)
    if not re.match(r"[-+]?[.,]?\d", word) or word.count("%") > 1:
        return ""
    digits = word.lstrip("+-").rstrip("% ")
    return "".join(
        mark
        for mark, group in (".,", ",.")
        if re.fullmatch(rf"(\d*|{_GROUPED.format(group)})(\{mark}\d*)?([eE][-+]?\d+)?", digits, re.ASCII)
    )


def is_number(cell: Any) -> bool:
    if isinstance(cell, str):
        return cell.isdigit() or bool(_possible_marks(cell))
    return isinstance(cell, Number | Uncalculated | dt.timedelta | dt.time) and not isinstance(cell, bool)


def is_figure(cell: Any) -> bool:
    """Return whether a cell is a number, or a symbol found among numbers, such as "inf", "-" or "<="."""
    return is_number(cell) or (isinstance(cell, str) and cell.lower() in _SIGNS)


def is_name(cell: Any) -> bool:
    return isinstance(cell, str) and not is_figure(cell) and cell.lower() not in NO_ROUTE


def holds_numbers(column: Column) -> bool:
    """Return whether most cells of a column are numbers. The others are then errors, not remarks."""
    cells = [cell for cell in column.sample() if str(cell).lower() not in STAND_INS]
    return 2 * sum(map(is_number, cells)) >= len(cells) > 0


def is_percentage(cell: Any) -> bool:
    return isinstance(cell, Share) or (isinstance(cell, str) and cell.endswith("%"))


def _marked(cells: Iterable[Any]) -> Iterable[str]:
    return (cell for cell in cells if isinstance(cell, str) and ("." in cell or "," in cell))


def _clear_marks(cells: Iterable[Any]) -> Iterable[str]:
    return (marks for cell in _marked(cells) if len(marks := _possible_marks(cell)) == 1)


class Numbers:
    """Reads numbers. For an ambiguous cell such as 1,250, other cells decide the decimal mark.

    Those of its column are asked first, then those of its sheet, and then those of all sheets.
    """

    def __init__(self, stated: str | None) -> None:
        self._stated = stated
        self._evidence: list[Column] = []
        self._marks: dict[Sheet, set[str]] = {}

    def consult(self, columns: Iterable[Column]) -> None:
        """Take these columns as evidence for the decimal mark. Do not pass ids: 1.5 may name a room."""
        self._evidence += columns
        self._marks.clear()

    def _mark_of_other_columns(self, sheet: Sheet) -> str | None:
        if not self._marks:
            for column in filter(holds_numbers, self._evidence):
                self._marks.setdefault(column.sheet, set()).update(_clear_marks(column.sample(5000)))
        marks = self._marks.get(sheet) or set().union(*self._marks.values())
        return min(marks) if len(marks) == 1 else None

    def _all_have_three_decimals(self) -> bool:
        numbers = [cell for column in self._evidence for cell in column.sample() if is_number(cell)]
        return all(re.search(r"\.\d{3}$", str(cell)) for cell in numbers)

    def _mark_for(self, column: Column, name: str) -> str:
        marked = [cell for cell in dict.fromkeys(_marked(column.cells)) if _possible_marks(cell)]
        mark = self._stated or next(iter(_clear_marks(marked)), None)
        if mark or not marked:
            return mark or "."
        if mark := self._mark_of_other_columns(column.sheet):
            return mark
        # Nobody types 12.000 for twelve, though a program may print all its numbers so.
        needless_zeros = "00" if "cost" in name else "0"
        round_ones = [cell for cell in marked if _normalized(cell).endswith(needless_zeros)]
        doubtful = [cell for cell in marked if "," in cell or column.sheet.delimiter == ";"]
        doubtful = doubtful or ([] if self._all_have_three_decimals() else round_ones)
        cell = (doubtful or marked)[0]
        place = column.place(next(k for k, other in enumerate(column.cells) if other is cell))
        if doubtful:
            raise place.error(
                f"{name} {cell!r} may or may not group thousands; say --decimal . or --decimal ,"
            )
        place.warn(f"{name} {cell!r} is read with a decimal point; if it groups thousands, say --decimal ,")
        return "."

    def _read_plain(self, cells: Sequence[Any], infinity: float | None) -> Array | None:
        """Convert a column of plain numbers in one pass, or return None if it needs closer parsing."""
        kinds = set(map(type, cells))
        if kinds == {str}:
            lines = "\n".join(cells)
            mark = "," if "," in lines else "."
            if re.search(rf"[^0-9\n{mark}eE+-]", lines.replace("inf", "")):
                return None
            if mark in lines:
                lines = lines.replace(",", ".")
                if mark != (self._stated or (_CLEAR_POINT.search(lines) and mark)):
                    return None
                cells = [cell.replace(",", ".") for cell in cells] if mark == "," else cells
        elif not kinds <= {int, float}:
            return None
        with contextlib.suppress(ValueError, OverflowError):
            values = np.fromiter(map(float, cells), float, len(cells))
            if np.all((np.abs(values) <= LARGEST) | (values == (infinity or 0))):
                return values
        return None

    def _number(self, name: str, cell: Any, mark: str, infinity: float | None) -> float:
        if isinstance(cell, Uncalculated):
            raise InputError(cell.fault)
        if not isinstance(cell, str):
            return as_number(name, cell, infinity=infinity)
        word, marks = _normalized(cell), _possible_marks(cell)
        if word.lower().lstrip("+-") in UNLIMITED and infinity is not None:
            return as_number(name, -math.inf if word.startswith("-") else math.inf, infinity=infinity)
        if not marks:
            raise InputError(f"{name} must be a number, not {brief(cell)}")
        if mark not in marks:
            source = "--decimal gives" if self._stated else "other cells have"
            raise InputError(f"{name} is {cell!r}, but {source} {mark!r} as the decimal mark")
        value = float(word.rstrip("% ").replace("," if mark == "." else ".", "").replace(",", "."))
        return as_number(name, value / 100 if word.endswith("%") else value)

    def read(
        self,
        column: Column,
        name: str,
        infinity: float | None = None,
        otherwise: Callable[[Any], Any] = lambda cell: None,
    ) -> tuple[Array, dict[int, Any]]:
        """Return a column's numbers, with NaN for an empty cell, and by row the values that are not numbers.

        `otherwise` gives the value of a special cell, such as the name of a series, and None for any other.
        """
        values, others = np.full(len(column), np.nan), {}
        cells = column.cells[column.filled].tolist()
        if (plain := self._read_plain(cells, infinity)) is not None:
            values[column.filled] = plain
            return values, {}
        mark = self._mark_for(column, name)
        known: dict[str, Any] = {}
        for k, cell in zip(np.flatnonzero(column.filled).tolist(), cells, strict=True):
            value = known.get(cell) if isinstance(cell, str) else None
            if value is None:
                with at_place(column.place(k)):
                    value = otherwise(cell)
                    value = self._number(name, cell, mark, infinity) if value is None else value
                if isinstance(cell, str):
                    known[cell] = value
            if isinstance(value, float):
                values[k] = value
            else:
                others[k] = value
        return values, others
