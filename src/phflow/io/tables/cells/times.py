"""Parses a column of times: dates, times of day, or intervals of either."""

from __future__ import annotations

import datetime as dt
import re
import zoneinfo
from collections.abc import Sequence
from itertools import pairwise
from typing import Any, TypeAlias

from phflow._common import brief
from phflow.errors import InputError
from phflow.io.tables.cells.sheet import Column
from phflow.io.tables.cells.units import duration_in
from phflow.network.values import at_place

Time: TypeAlias = float | dt.datetime  # a time of day counts in hours

# dateutil would take most of these for no zone at all, and read UTC+1 as an hour behind.
_OFFSETS = {
    **dict.fromkeys(("UTC", "GMT", "Z", "WET"), 0),
    **dict.fromkeys(("CET", "MEZ", "WEST", "BST"), 1),
    **dict.fromkeys(("CEST", "MESZ", "EET"), 2),
    **{"EEST": 3, "MSK": 3, "JST": 9, "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13},
    **{"EST": -5, "EDT": -4, "CST": -6, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7},
}
_ZONES_IN_HEADINGS = {"CET/CEST": "Europe/Berlin", "EET/EEST": "Europe/Athens", "WET/WEST": "Europe/Lisbon"}
_CLOCK = r"(\d{1,6}):(\d\d)(?::(\d\d(?:\.\d+)?))?(?:\s*([apAP])\.?[mM]\.?)?"
_ZONE = re.compile(rf"({_CLOCK})\s*\(?([A-Z]{{1,5}})?\s*(?:([-+−])(\d\d?)(?::?(\d\d))?)?\)?$")
_DAY_MONTH = re.compile(r"(?<![\d./:-])(\d{1,2})([./-])(\d{1,2})\2(\d{4}|\d{2})(?!\d)")
_WEEKDAYS = ("mon", "tue", "wed", "thu", "fri", "sat", "sun")
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_HOUR = dt.timedelta(hours=1)


def looks_like_a_time(cell: Any) -> bool:
    """Return whether a cell is a date or a time of day, as opposed to a name or a plain number."""
    if isinstance(cell, str):
        return bool(re.search(r"\d:\d\d|\d{4}-\d\d-\d\d", cell) or _DAY_MONTH.search(cell))
    return isinstance(cell, dt.date | dt.time | dt.timedelta)


def are_periods(cells: Sequence[Any]) -> bool:
    """Return whether the cells name consecutive periods, such as "Nov, Dec, Jan" or "Week 1, Week 2"."""
    words = [str(cell).lower() for cell in cells]
    if len(words) < 2:
        return False
    numbered = [re.fullmatch(r"([^\W\d_]+)[ _]?(\d{1,6})", word) for word in words]
    if all(numbered):
        parts = [(found[1], int(found[2])) for found in numbered if found]
        return all(after == (name, number + 1) for (name, number), after in pairwise(parts))
    for cycle in (_MONTHS, _WEEKDAYS):
        if all(word.isalpha() and word[:3] in cycle for word in words):
            places = [cycle.index(word[:3]) for word in words]
            return all((after - before) % len(cycle) == 1 for before, after in pairwise(places))
    return False


def is_skipped(time: Time) -> bool:
    """Return whether a local time does not exist, because daylight saving time skips it."""
    if not isinstance(time, dt.datetime) or time.tzinfo is None:
        return False
    return time.astimezone(dt.UTC).astimezone(time.tzinfo).hour != time.hour


def zone_named(name: str) -> dt.tzinfo:
    try:
        return zoneinfo.ZoneInfo(name)
    except (KeyError, ValueError, OSError, TypeError):
        raise InputError(f"unknown time zone {brief(name)}; its name is like Europe/Berlin") from None


def _hours(clock: re.Match[str]) -> float:
    hours = int(clock[1]) % 12 + 12 * (clock[4] in "pP") if clock[4] else int(clock[1])
    return hours + int(clock[2]) / 60 + float(clock[3] or 0) / 3600


def _interval(cell: str) -> list[str]:
    """Split a cell into one time or the two ends of an interval. "2026-01-01 00:00-01:00" has an offset."""
    if re.fullmatch(rf"{_CLOCK}-{_CLOCK}", cell):
        return cell.split("-")
    if hours := re.fullmatch(r"(\d\d?)\s*[-–]\s*(\d\d?)", cell):
        return [f"{hour}:00" for hour in hours.groups()]
    return re.split(r"\s+(?:-|to)\s+|\s*[–—]\s*", cell, maxsplit=1)


def _zone(cell: str) -> tuple[str, dt.tzinfo | None]:
    """Return the cell without the time zone at its end, and that zone."""
    found = _ZONE.search(cell)
    if not found or not (found[6] or found[7]):
        return cell, None
    name, sign, hours, minutes = found.groups()[5:]
    if name and name not in _OFFSETS:
        raise InputError(f"the time zone in {brief(cell)} is unknown; write its offset, such as UTC+2")
    offset = (int(hours) + int(minutes or 0) / 60) * (1 if sign == "+" else -1) if sign else _OFFSETS[name]
    if abs(offset) > 14:
        raise InputError(f"the offset in {brief(cell)} is that of no time zone")
    return cell[: found.end(1)], dt.timezone(offset * _HOUR)


def _orders_of(cell: str) -> set[str]:
    """Return the orders of day and month that a date allows. Its weekday may leave only one."""
    short, orders = _DAY_MONTH.search(cell), set()
    if not short:
        return {"dmy", "mdy"}
    first, second, year = int(short[1]), int(short[3]), int(short[4]) + 2000 * (len(short[4]) == 2)
    for order, (month, day) in {"dmy": (second, first), "mdy": (first, second)}.items():
        try:
            weekday = _WEEKDAYS[dt.date(year, month, day).weekday()]
        except ValueError:
            continue
        if cell[:3].lower() not in _WEEKDAYS or cell[:3].lower() == weekday:
            orders.add(order)
    return orders - {"mdy"} if short[2] == "." and "dmy" in orders else orders


class Times:
    """Reads a column of times. Its unambiguous dates settle the order of day and month in the others."""

    def __init__(self, column: Column, order: str | None, zone: dt.tzinfo | None) -> None:
        clear = (orders for cell in column.cells if len(orders := _orders_of(str(cell))) == 1)
        self._column, self._order, self._zone = column, order or next(clear, {None}).pop(), zone
        for words, name in _ZONES_IN_HEADINGS.items():
            self._zone = self._zone or (zone_named(name) if words in str(column.heading) else None)
        if re.search(r"\b(UTC|GMT)\b(?!\s*[-+])", str(column.heading)):
            self._zone = dt.UTC

    def _date(self, cell: str) -> dt.datetime:
        if re.fullmatch(r"\d{4}-\d\d-\d\d([ T][01]\d:\d\d(:\d\d)?)?", cell):  # much the quickest way
            try:
                return dt.datetime.fromisoformat(cell)
            except ValueError:
                pass
        from dateutil import parser

        short = _DAY_MONTH.search(cell)
        if short and self._order is None and int(short[1]) != int(short[3]):
            raise InputError(
                f"the date {cell!r} may have the day or the month first; say --dates dmy or --dates mdy"
            )
        day_first = bool(short) and self._order == "dmy"
        midnight, is_next_day = re.subn(r"(?<=[ T])24(?=:00(:00)?$)", "00", cell)
        try:
            # Two defaults reveal a year or month that the parser would otherwise make up.
            date, again = (
                parser.parse(midnight, dayfirst=day_first, default=dt.datetime(y, m, 1), tzinfos=_no_zone)
                for y, m in ((2000, 1), (2004, 3))
            )
            if date == again and (not short or date.day == int(short[1 if day_first else 3])):
                return date + dt.timedelta(days=is_next_day)
        except (ArithmeticError, ValueError):
            raise InputError(f"the time {brief(cell)} is neither a number nor a date") from None
        raise InputError(f"the date {brief(cell)} is incomplete, or in another order than the others")

    def _time(self, cell: Any) -> Time:
        if isinstance(cell, dt.timedelta):
            return cell / _HOUR
        if isinstance(cell, dt.date):
            return cell if isinstance(cell, dt.datetime) else dt.datetime.combine(cell, dt.time())
        word, zone = _zone(str(cell))
        if clock := re.fullmatch(_CLOCK, word):
            if zone and zone.utcoffset(None):
                raise InputError(f"the time {brief(cell)} has a zone but no date")
            return _hours(clock)
        if (length := duration_in(word)) is not None:
            return length / _HOUR
        return self._date(word).replace(tzinfo=zone)

    def _span(self, cell: Any) -> tuple[Time, Time | None]:
        if not isinstance(cell, str) or len(ends := _interval(cell)) == 1:
            return self._time(cell), None
        last, zone = _zone(ends[1])  # a zone at the end is that of both
        start, end = self._time(ends[0]), self._time(last)
        if isinstance(start, dt.datetime):
            start = start.replace(tzinfo=start.tzinfo or zone)
            if not isinstance(end, dt.datetime):
                end = start.replace(hour=0, minute=0, second=0) + end * _HOUR
                end += dt.timedelta(days=end <= start)
            return start, end.replace(tzinfo=zone or start.tzinfo)
        if isinstance(end, dt.datetime):
            raise InputError(f"the interval {brief(cell)} has a date only at its end")
        return start, end + 24 * (end <= start)

    def read(self) -> tuple[list[Any], list[Any]]:
        """Return when each row starts and, if its cell is an interval, when it ends."""
        starts: list[Time] = []
        ends = []
        for k, cell in enumerate(self._column.cells):
            with at_place(self._column.place(k)):
                if cell is None:
                    raise InputError("the time is empty")
                start, end = self._span(cell)
                if starts and isinstance(start, dt.datetime) != isinstance(starts[0], dt.datetime):
                    raise InputError(f"of {brief(cell)} and the first time, only one has a date")
            starts.append(start)
            ends.append(end)
        return starts, ends

    def in_sequence(self, times: list[Any]) -> list[Any]:
        """Return the times, counting hours on past midnight and giving plain dates the named zone."""
        if not isinstance(times[0], dt.datetime):
            days, found = 0, times[:1]
            for before, hours in pairwise(times):
                days += before - hours > 12 and before <= 24
                found.append(hours + 24 * days)
            return found
        if self._zone is None:
            self._check_clock_changes(times)
            return times
        found, seen = [], set()
        for date in times:
            # When clocks go back an hour comes twice; `fold` marks the second.
            found.append(date if date.tzinfo else date.replace(tzinfo=self._zone, fold=date in seen))
            seen.add(date)
        return found

    def _check_clock_changes(self, dates: list[dt.datetime]) -> None:
        if any(date.tzinfo for date in dates):
            return
        advice = "if the clocks changed, name their zone, as in --timezone Europe/Berlin"
        steps = [after - before for before, after in pairwise(dates)]
        usual = min((step for step in steps if step > dt.timedelta()), default=dt.timedelta())
        for k, (date, step) in enumerate(zip(dates[1:], steps, strict=True), start=1):
            if date.weekday() == 6 and 1 <= date.hour <= 4 and date.month in (3, 4, 9, 10, 11):
                if -_HOUR < step <= dt.timedelta() < usual:
                    raise self._column.place(k).error(f"the time {date} comes twice; {advice}")
                if step == usual + _HOUR and usual <= _HOUR:
                    self._column.place(k).warn(f"an hour is missing before {date}; {advice}")


def _no_zone(name: str | None, offset: int | None) -> None:
    """Make dateutil fail on a time zone that `_zone` has not found, which it would drop or misread."""
    if name or offset:
        raise ValueError(name)
