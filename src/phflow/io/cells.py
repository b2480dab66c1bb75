"""Numbers and dates as people type them. What could mean two things is refused, with the fix."""

from __future__ import annotations

import datetime as dt
import math
import re
from collections.abc import Iterable
from typing import Any

from phflow._common import brief
from phflow.errors import InputError
from phflow.network.values import as_number

_UNLIMITED = {"inf", "infinity", "infinite", "∞", "unlimited", "unbounded", "none", "no limit"}
_FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF0B, 0xFF1A)}
_GROUPED = r"[1-9]\d{{0,2}}(\{0}\d{{3}})+"
_DAY_MONTH = re.compile(r"(\d{1,2})([./-])(\d{1,2})\2(\d{4}|\d{2})\b")


def _bare(cell: str) -> str:
    """Without currency signs, grouping blanks and typographic minus signs."""
    cell = cell.translate(_FULL_WIDTH)
    word = re.sub(r"[€$£¥]", "", cell.replace("−", "-").replace("–", "-")).strip().removeprefix("'")
    word = re.sub(r"(?<=\d)[\s'’](?=\d{3}(?!\d))", "", word)
    word = re.sub(r"^\((.*)\)$|^([\d.,]+)-$", lambda m: f"-{m[1] or m[2]}", word)
    return re.sub(r"^([-+])\s+", r"\1", word)


def _possible_marks(word: str) -> set[str]:
    """The decimal marks under which a word is a number."""
    digits = word.lstrip("+-").rstrip("% ")
    return {
        mark
        for mark, group in (".,", ",.")
        if re.fullmatch(rf"(\d*|{_GROUPED.format(group)})(\{mark}\d*)?([eE][-+]?\d+)?", digits, re.ASCII)
    }


class Numbers:
    """Reads the numbers of one file. Its clear cells settle the decimal mark for the doubtful ones."""

    def __init__(self, cells: Iterable[Any], decimal: str | None, point_is_usual: bool) -> None:
        self._point_is_usual, self._stated = point_is_usual, decimal is not None
        self._mark = decimal
        if decimal is None:
            marked = (cell for cell in cells if isinstance(cell, str) and ("." in cell or "," in cell))
            clear = (marks for cell in marked if len(marks := _possible_marks(_bare(cell))) == 1)
            self._mark = next((marks.pop() for marks in clear), None)

    def share_evidence(self, other: Numbers) -> None:
        """Tables that belong together were written alike, unless each shows a mark of its own."""
        self._mark, other._mark = self._mark or other._mark, other._mark or self._mark

    def __call__(self, name: str, cell: Any, infinity: float | None = None) -> float:
        if not isinstance(cell, str):
            return as_number(name, cell, infinity=infinity)
        if cell.isascii() and cell.isdigit():
            return as_number(name, float(cell))
        word = _bare(cell)
        if word.lower().lstrip("+-") in _UNLIMITED and infinity is not None:
            return as_number(name, -math.inf if word.startswith("-") else math.inf, infinity=infinity)
        marks = _possible_marks(word)
        if not marks or not re.match(r"[-+]?[.,]?\d", word) or word.count("%") > 1:
            raise InputError(f"{name} must be a number, not {brief(cell)}")
        mark = self._mark or ("." if "," not in word and (self._point_is_usual or "." not in word) else None)
        if mark is None:
            raise InputError(
                f"{name} {cell!r} may or may not group thousands; say --decimal . or --decimal ,"
            )
        if mark not in marks:
            source = "--decimal gives" if self._stated else "other cells have"
            raise InputError(f"{name} is {cell!r}, but {source} {mark!r} as the decimal mark")
        value = float(word.rstrip("% ").replace("," if mark == "." else ".", "").replace(",", "."))
        return as_number(name, value / 100 if word.endswith("%") else value)


class Times:
    """Reads one column of times: numbers, times of day (as hours) or dates."""

    def __init__(self, cells: Iterable[Any], numbers: Numbers, order: str | None) -> None:
        self._numbers = numbers
        found = [match for cell in cells if isinstance(cell, str) and (match := _DAY_MONTH.match(cell))]
        if order is None and any(int(m[1]) > 12 or m[2] == "." for m in found):
            order = "dmy"
        self._order = order or ("mdy" if any(int(m[3]) > 12 for m in found) else None)

    def __call__(self, cell: Any) -> float | dt.date:
        if isinstance(cell, dt.date):
            return cell
        if isinstance(cell, dt.timedelta):
            return cell.total_seconds() / 3600
        if clock := re.fullmatch(r"(\d+):(\d\d)(?::(\d\d))?\s*([ap]m)?", str(cell).lower()):
            hours = int(clock[1]) % 12 + 12 * (clock[4] == "pm") if clock[4] else int(clock[1])
            return hours + int(clock[2]) / 60 + int(clock[3] or 0) / 3600
        if not isinstance(cell, str) or (_possible_marks(_bare(cell)) and not _DAY_MONTH.match(cell)):
            return self._numbers("the time", cell)
        return self._date(cell)

    def _date(self, cell: str) -> dt.date:
        from dateutil import parser

        short = _DAY_MONTH.match(cell)
        if short and self._order is None and int(short[1]) != int(short[3]):
            raise InputError(
                f"the date {cell!r} may have the day or the month first; say --dates dmy or --dates mdy"
            )
        day_first = bool(short) and self._order == "dmy"
        try:
            # Two defaults reveal a year or month that the parser would otherwise make up.
            date, again = (
                parser.parse(cell, dayfirst=day_first, default=dt.datetime(y, m, 1))
                for y, m in ((2000, 1), (2004, 3))
            )
        except (ArithmeticError, ValueError):
            raise InputError(f"the time {brief(cell)} is neither a number nor a date") from None
        if date != again or (short and date.day != int(short[1 if day_first else 3])):
            raise InputError(f"the date {brief(cell)} is incomplete, or in another order than the others")
        return date
