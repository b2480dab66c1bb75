"""Reads series: columns of values beside a column of times. Other blocks name a series by its heading."""

from __future__ import annotations

import datetime as dt
import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from phflow._common import Array, brief, first_where, number_text, suggestion
from phflow.errors import InputError
from phflow.io.tables.blocks import Block
from phflow.io.tables.cells.numbers import Numbers, holds_numbers, is_name, is_number
from phflow.io.tables.cells.sheet import Column
from phflow.io.tables.cells.times import Times, are_periods, is_skipped, looks_like_a_time
from phflow.io.tables.cells.units import Unit, is_unit, unit_of
from phflow.io.tables.choices import Choices
from phflow.io.tables.headings import AMOUNTS, TIME, Fit, is_total, key_of, plain
from phflow.io.tables.ledger import Ledger
from phflow.network.profiles import time_since
from phflow.network.values import at_place

_SERIAL_DATES = 10_000, 80_000  # a spreadsheet counts days from 1900, so its dates are such numbers
_START, _END = {"start", "from", "begin", "start time"}, {"end", "to", "until", "end time"}


def time_column(block: Block, choices: Choices, anywhere: bool) -> Column | None:
    """Return the column of times, or None. It must be the first, unless `anywhere` is set."""
    for column in block.columns:
        if choices.key_of(column, ["time"]):
            return column
    for column in block.columns[: None if anywhere else 1]:
        cells = [cell for cell in column.sample() if not is_total(cell)]
        may_be_times = all(re.search(r"\d", str(cell)) for cell in cells) or are_periods(cells)
        if TIME.fit(column.heading) is not None and (anywhere or may_be_times):
            return column
    first = block.columns[0]
    cells = [cell for cell in first.sample() if not is_total(cell)]
    is_dated = bool(cells) and all(map(looks_like_a_time, cells))
    is_first_time = anywhere and (first.heading is None or plain(first.heading) in _START)
    return first if block.has_header and (is_dated or is_first_time) else None


def with_times_downward(block: Block) -> Block:
    """Return the block, transposed if its series run from left to right, as under "month, Jan, Feb"."""
    first, *rest = block.columns
    times = [column.heading for column in rest]
    are_times = all(is_number(time) or looks_like_a_time(time) for time in times) or are_periods(times)
    has_names = all(is_name(cell) and not re.search(r"\d", cell) for cell in first.sample())
    if len(block) and len(times) > 1 and TIME.fit(first.heading) and are_times and has_names:
        return block.transposed(first, first.heading)
    return block


def _notes(name: Any) -> set[str]:
    """Return the notes in a name's brackets, such as {"north", "step"}."""
    inside = re.findall(r"[(\[](.*?)[)\]]", str(name).lower())
    return {note.strip() for notes in inside for note in re.split("[,;]", notes)}


@dataclass(frozen=True, eq=False)
class Curve:
    """One series. Its times are dates, or numbers that still count from the table's own zero."""

    times: list[Any]
    values: Array
    step: bool
    unit: Unit
    table: SeriesTable


class SeriesTable:
    """A block of series with its column of times. A series is parsed when a cell first names it."""

    def __init__(
        self, block: Block, time: Column, numbers: Numbers, dates: str | None, zone: dt.tzinfo | None
    ) -> None:
        self.block, self._numbers, self._dates, self._zone = block, numbers, dates, zone
        kept = np.array([not is_total(cell) for cell in time.cells], bool)
        self.time = time[kept]
        rest = [column[kept] for column in block.columns if column is not time]
        self._second_time = rest[0] if rest and self._is_second_time(rest[0]) else None
        self._data_columns = [column for column in rest if column is not self._second_time]
        self.used: dict[Any, Curve] = {}

    def _is_second_time(self, column: Column) -> bool:
        """Return whether a column completes the times: the hour beside a date, or the end beside a start."""
        is_clock = all(map(looks_like_a_time, column.sample())) and column.filled.any()
        is_hour = plain(column.heading) in ("hour", "time") and not self.is_numbered
        is_end = plain(column.heading) in _END and plain(self.time.heading) in _START
        return bool(is_clock or is_hour or is_end)

    @cached_property
    def _long_form(self) -> tuple[Column, Column] | None:
        """The columns of names and of values, if the table is in long form: one row per time and series."""
        names = [column for column in self._data_columns if column.filled.all() and not holds_numbers(column)]
        values = [column for column in self._data_columns if holds_numbers(column)]
        repeats = len(set(map(str, self.time.cells))) < len(self.time) and self._second_time is None
        return (names[0], values[0]) if len(names) == len(values) == 1 and repeats else None

    @cached_property
    def names(self) -> dict[Any, tuple[Column, Array]]:
        """For each series, the column of its values and its rows."""
        if self._long_form:
            labels, values = self._long_form
            return {
                name: (values, np.flatnonzero(labels.cells == name)) for name in dict.fromkeys(labels.cells)
            }
        found: dict[Any, tuple[Column, Array]] = {}
        for column in (column for column in self._data_columns if column.heading is not None):
            if found.setdefault(column.heading, (column, np.arange(len(column))))[0] is not column:
                raise column.place().error(f"several series are named {column.heading!r}")
        return found

    @property
    def side(self) -> str | None:
        """Whether it holds the "supply" or the "demand" of the nodes after which its series are named."""
        titles = [*([self._long_form[1].heading] if self._long_form else []), *self.block.all_titles]
        sides = (key_of(title, AMOUNTS, Fit.LOOSE) for title in titles)
        return next((side for side in sides if side in ("supply", "demand")), None)

    @property
    def time_unit(self) -> str | None:
        """The unit of times that are plain numbers; None for dates and times of day."""
        return unit_of(f"time {self.time.heading}", self.time.unit).time if self.is_numbered else None

    @cached_property
    def is_numbered(self) -> bool:
        are_numbers = holds_numbers(self.time) and not any(map(looks_like_a_time, self.time.sample()))
        return are_numbers or bool(self._periods)

    @cached_property
    def _periods(self) -> dict[Any, int]:
        """The number of each period, if the times are names such as "Jan". Each lasts one unit of time."""
        names = list(dict.fromkeys(map(str, self.time.cells)))
        return {name: k for k, name in enumerate(names)} if are_periods(names) else {}

    def _plain_times(self, column: Column) -> list[Any]:
        if (k := first_where(~column.filled)) is not None:
            raise column.place(k).error("the time is empty")
        times = self._numbers.read(column, "the time")[0]
        is_called_date = bool(re.search("date|stamp", plain(column.heading)))
        may_be_date = _SERIAL_DATES[0] < times[0] < _SERIAL_DATES[1] and not self.time_unit
        if may_be_date or (is_called_date and times[0] > _SERIAL_DATES[0]):
            raise column.place().error(
                f"the {column} holds numbers such as {times[0]:g}; format its cells as dates, or call it "
                "'time (h)' if they are hours"
            )
        return times.tolist()

    def _starts_and_ends(self, rows: Array) -> tuple[list[Any], list[Any]]:
        """Return when these rows start, and when they end if the table says so."""
        column, second = self.time[rows], self._second_time and self._second_time[rows]
        if self._periods:
            numbers = [float(self._periods[str(cell)]) for cell in column.cells]
            return numbers, [number + 1 for number in numbers]
        if self.is_numbered:
            return self._plain_times(column), self._plain_times(second) if second else [None] * len(rows)
        reader = Times(column, self._dates, self._zone)
        starts, ends = reader.read()
        if second and plain(second.heading) in _END:
            ends = Times(second, self._dates, self._zone).read()[0]
        elif second:
            starts, ends = self._with_hours(starts, second)
        lengths = [end and _elapsed(start, end) for start, end in zip(starts, ends, strict=True)]
        starts = reader.in_sequence(starts)
        return starts, [
            length and _later(start, length) for start, length in zip(starts, lengths, strict=True)
        ]

    def _with_hours(self, days: list[Any], column: Column) -> tuple[list[Any], list[Any]]:
        hours: list[Any]
        if any(map(looks_like_a_time, column.sample())):
            hours, ends = Times(column, None, None).read()
        else:
            hours, ends = self._plain_times(column), [None] * len(days)
            if min(hours) == 1 and max(hours) >= 24:  # hour 1 is the one that ends at 01:00
                hours, ends = [hour - 1 for hour in hours], hours
        if not isinstance(days[0], dt.datetime) or isinstance(hours[0], dt.datetime):
            raise column.place().error(f"the {self.time} and the {column} both give the time; drop one")

        def dated(day: dt.datetime, hour: float | None) -> dt.datetime | None:
            return None if hour is None else day + dt.timedelta(hours=hour)

        return list(map(dated, days, hours)), list(map(dated, days, ends))

    def axis(self, rows: Array) -> tuple[Array, list[Any], Any]:
        """Return these rows in order of time, their times, and the end of the last if they are intervals."""
        starts, ends = self._starts_and_ends(rows)
        # Exports from power exchanges keep an empty row for the hour that the clocks skip.
        is_empty = ~np.any([column.filled[rows] for column in self._data_columns], axis=0)
        if skipped := [k for k in np.flatnonzero(is_empty).tolist() if is_skipped(starts[k])]:
            return self.axis(np.delete(rows, skipped))
        with at_place(self.time.place()):
            steps = np.array([_elapsed(a, b) for a, b in pairwise(starts)])
        if len(steps) and np.all(steps < 0):  # the newest first
            rows, starts, ends, steps = rows[::-1], starts[::-1], ends[::-1], -steps[::-1]
        if (k := first_where(steps <= 0)) is not None:
            fault = "repeats" if steps[k] == 0 else "comes before"
            raise self.time.place(rows[k + 1]).error(
                f"times must rise, but {starts[k + 1]} {fault} {starts[k]}"
            )
        for k, (end, start) in enumerate(zip(ends, starts[1:], strict=False)):
            if end is not None and _elapsed(end, start) > steps[k] / 10:
                raise self.time.place(rows[k]).error(
                    f"the interval ends at {end}, but the next starts at {start}"
                )
        return rows, starts, ends[-1]

    @cached_property
    def whole_axis(self) -> tuple[Array, list[Any], Any]:
        if not len(self.time):
            raise self.time.place().error("there are no rows under this header")
        return self.axis(next(iter(self.names.values()))[1] if self._long_form else np.arange(len(self.time)))

    def curve(self, name: Any) -> Curve:
        if name not in self.used:
            column, own_rows = self.names[name]
            rows, times, end = self.axis(own_rows) if self._long_form else self.whole_axis
            values = self._numbers.read(column[rows], str(name))[0]
            notes = " ".join([*_notes(name), *_notes(column.heading), column.unit.lower()])
            step = "step" in notes or (end is not None and "linear" not in notes)
            if step and end is None and len(values) > 1 and np.isnan(values[-1]):
                values[-1] = values[-2]  # that row only says when the last step ends
            for k in np.flatnonzero(np.isnan(values)).tolist():
                column.place(rows[k]).warn(f"{name!r} is empty; the rows around it fill the gap")
            given = np.flatnonzero(~np.isnan(values))
            if not len(given):
                raise column.place().error(f"the series {name!r} has no values")
            unit = unit_of(column.heading, column.unit)
            if unit.percent:
                raise column.place().error(f"the series {name!r} is in percent; give the amounts themselves")
            unit = unit_of(name) if self._long_form and unit == Unit() else unit
            self.used[name] = Curve([times[k] for k in given], values[given], step, unit, self)
        return self.used[name]

    def report(self, ledger: Ledger) -> None:
        _, times, _ = self.whole_axis
        first, last = (
            time if isinstance(time, dt.datetime) else number_text(time) for time in (times[0], times[-1])
        )
        ledger.found(self.block, f"series at {len(times)} times")
        unit = self.time_unit or ("" if self.is_numbered or isinstance(first, dt.datetime) else "h")
        ledger.used(self.block, self.time, "time", unit, f"{first} to {last}")
        if self._second_time:
            ledger.used(self.block, self._second_time, "time")
        for name, (column, rows) in self.names.items():
            if curve := self.used.get(name):
                span = " to ".join(number_text(x, 6) for x in (curve.values.min(), curve.values.max()))
                kind = "stepwise series" if curve.step else "linear series"
                ledger.used(self.block, f"series {name!r}", kind, curve.unit, span)
            else:
                ledger.unused(self.block, replace(column[rows], heading=name))
        for column in self._data_columns:
            if column.heading is None or (self._long_form and column not in self._long_form):
                ledger.unused(self.block, column)


def _elapsed(start: Any, end: Any) -> float:
    """Return the time from `start` to `end`: in hours for dates, or else in the numbers' own unit."""
    if isinstance(start, dt.datetime) != isinstance(end, dt.datetime):
        raise InputError(f"of the times {start} and {end} only one is a date")
    return time_since(start, end, "h") if isinstance(start, dt.datetime) else end - start


def _later(start: Any, hours: float) -> Any:
    if not isinstance(start, dt.datetime):
        return start + hours
    # Python adds to a date by the wall clock, which miscounts across a change of the clocks.
    fixed = start.replace(tzinfo=dt.timezone(start.utcoffset() or dt.timedelta())) if start.tzinfo else start
    return fixed + dt.timedelta(hours=hours)


class Timetable:
    """Finds the series that a cell names, among all tables of series."""

    def __init__(self, tables: Iterable[SeriesTable]) -> None:
        self.tables = list(tables)

    @cached_property
    def _by_plain_name(self) -> dict[str, list[tuple[SeriesTable, Any]]]:
        found: dict[str, list[tuple[SeriesTable, Any]]] = {}
        for table in self.tables:
            for name in table.names:
                found.setdefault(plain(name), []).append((table, name))
        return found

    def matches(self, cell: Any) -> list[tuple[SeriesTable, Any]]:
        """Return the series that a cell may name. It may omit a note in brackets, but not contradict it."""
        if not self.tables or not isinstance(cell, str) or is_number(cell):
            return []
        wanted = _notes(cell)
        telling = {note for note in wanted if not is_unit(note)}
        found = [pair for pair in self._by_plain_name.get(plain(cell), []) if telling <= _notes(pair[1])]
        return [pair for pair in found if _notes(pair[1]) - {"step"} == wanted - {"step"}] or found

    def require_number(self, name: str, cell: Any) -> None:
        """Refuse a cell with text that names no series, and suggest the series that may be meant."""
        if self.tables and is_name(cell):
            hint = suggestion(cell, (other for table in self.tables for other in table.names))
            raise InputError(f"{name} must be a number, and no series is called {brief(cell)}{hint}")

    def has(self, cell: Any) -> bool:
        return bool(self.matches(cell))

    def curve(self, cell: Any) -> Curve | None:
        found = self.matches(cell)
        if len(found) > 1:
            raise InputError(f"{cell!r} may mean the series {found[0][1]!r} or {found[1][1]!r}")
        return found[0][0].curve(found[0][1]) if found else None
