"""Unit conversion: chooses one time axis and one unit of amount, and converts all values to them."""

from __future__ import annotations

import datetime as dt
from collections.abc import Iterable
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from phflow._common import number_text
from phflow.errors import InputError
from phflow.io import text
from phflow.io.tables.cells.sheet import Place
from phflow.io.tables.cells.units import AMOUNTS, SECONDS, Unit
from phflow.io.tables.meaning.edge_lists import Routes
from phflow.io.tables.meaning.node_lists import NodeData
from phflow.io.tables.meaning.reading import AMOUNT_KEYS, Reading, Values
from phflow.io.tables.meaning.series import Curve, SeriesTable
from phflow.network.profiles import Series, time_since

_RATES = (*AMOUNT_KEYS, "capacity", "lower", "input_capacity", "input_lower", "initial_flow", "throughput")
_STOCKS = ("initial", "final", "storage")
_RAMPS = ("ramp", "input_ramp")
_PRICES = ("cost", "input_cost", "supply_cost", "holding_cost", "final_value")
_PER_TIME = (*_RATES, *_RAMPS, "leak", "holding_cost")
_Part = TypeVar("_Part", Routes, NodeData)


def _units(values: Values) -> Iterable[Unit]:
    """Return the unit of a column and those of the series that its cells name, each once."""
    return dict.fromkeys([values.unit, *(x.unit for x in values.others.values() if isinstance(x, Curve))])


class Scales:
    """The network's unit of amount, unit of time, start and horizon."""

    def __init__(self, parts: list[Routes | NodeData], reading: Reading) -> None:
        tables, horizon = reading.timetable.tables, reading.horizon
        self._tables = tables
        self._units = [
            (key, unit, values)
            for part in parts
            for key, values in part.values.items()
            for unit in _units(values)
        ]
        # Supplies and demands come first, so that their unit becomes the network's.
        self._units.sort(key=lambda entry: entry[0] not in AMOUNT_KEYS)
        self.amount = next(
            (u.amount for key, u, _ in self._units if key in _RATES + _STOCKS and u.amount), None
        )
        self.start: dt.datetime | None = None
        self._zero = 0.0
        self.horizon = horizon
        self.time_unit: str | None = None  # a static network has no clock, but its rates need one unit
        if reading.over_time:
            stated = (table.time_unit if table.is_numbered else "h" for table in tables)
            self.time_unit = reading.time_unit or next(filter(None, stated), None)
        if tables:
            self._set_start()
            self.horizon = horizon or max(map(self._end_of, tables)) or None
        self.time_unit = self.time_unit or self._implied_time_unit()
        self._require_one_currency()

    def _implied_time_unit(self) -> str:
        """Infer the unit of time from the rates and transit times, where no column of times states one."""
        rates = [unit.per_time for key, unit, _ in self._units if key in _PER_TIME and unit.per_time]
        transit = [(unit.time, values) for key, unit, values in self._units if key == "transit" and unit.time]
        if rates or not transit or self.horizon is None:
            stated = {*rates, *(unit for unit, _ in transit)}
            if len(stated) > 1 and self.horizon is not None:
                text.warn(
                    f"times are taken to count in {rates[0]}, as the rates do; --time-unit names another unit"
                )
            return rates[0] if rates else "h"
        unit, values = transit[0]
        is_too_slow = (
            SECONDS.get(unit, np.inf) < SECONDS["h"] and np.nanmax(values.numbers, initial=0) >= self.horizon
        )
        chosen = "h" if is_too_slow else unit
        if unit != "h":
            values.column.place().warn(
                f"the {values.column} is in {unit}, and the horizon is taken to be in {chosen}; --time-unit "
                "names its unit"
            )
        return chosen

    def _require_one_currency(self) -> None:
        found = {unit.money: values for key, unit, values in self._units if "cost" in key and unit.money}
        if len(found) > 1:
            (one, first), (other, second), *_ = found.items()
            raise second.column.place().error(
                f"the {second.column} is in {other}, but the {first.column} in {one}; give all costs in one "
                "currency"
            )

    def _per_time_unit(self, unit: str | None, place: Place) -> float:
        """Return the length of one `unit` in the network's unit of time."""
        if unit is None or self.time_unit in (None, unit):
            return 1.0
        if unit not in SECONDS or self.time_unit not in SECONDS:
            raise place.error(
                f"a {unit} is no fixed number of {self.time_unit}; use one unit of time for all"
            )
        return SECONDS[unit] / SECONDS[self.time_unit]

    def _time(self, table: SeriesTable, time: Any) -> float:
        if isinstance(time, dt.datetime):
            assert self.start is not None
            return time_since(self.start, time, "h") * self._per_time_unit("h", table.time.place())
        unit = table.time_unit if table.is_numbered else "h"
        return time * self._per_time_unit(unit, table.time.place()) - self._zero

    def _set_start(self) -> None:
        """Make the earliest row of all series time 0."""
        firsts = [table.whole_axis[1][0] for table in self._tables]
        dates = [first for first in firsts if isinstance(first, dt.datetime)]
        if dates and len(dates) < len(firsts):
            raise InputError(
                "some series have dates and others have none; give them all the same kind of time"
            )
        if dates:
            self.start = min(dates, key=lambda date: time_since(dates[0], date))
            return
        self._zero = max(
            0, min(self._time(table, first) for table, first in zip(self._tables, firsts, strict=True))
        )
        if self._zero:
            time = self._tables[0].time
            time.place(0).warn(f"the series start at {time.cells[0]}, which counts as time 0")

    def _end_of(self, table: SeriesTable) -> float:
        """Return when a table's series end: at the last row, or a step later if they are evenly stepwise."""
        _, starts, end = table.whole_axis
        if end is not None:
            return self._time(table, end)
        times = np.array([self._time(table, time) for time in starts])
        stepwise = [curve for curve in table.used.values() if curve.step]
        if not stepwise or len(times) < 2:
            return times[-1]
        lengths = np.diff(times)
        only_closes = all(
            len(curve.values) > 1 and curve.values[-1] == curve.values[-2] for curve in stepwise
        )
        lasts = len(stepwise) == len(table.used) and np.allclose(lengths, lengths[-1]) and not only_closes
        horizon = times[-1] + lengths[-1] * lasts
        meaning = "lasts as long as the others" if lasts else "only marks the end"
        table.time.place(len(starts) - 1).warn(
            f"the last row of the stepwise series {meaning}, so the horizon is {number_text(horizon)}; "
            "--horizon sets it"
        )
        return float(horizon)

    def _per_amount(self, unit: str | None, values: Values) -> float:
        """Return the size of one `unit` in the network's unit of amount."""
        if unit is None or self.amount in (None, unit):
            return 1.0
        (measures, size), (ours, our_size) = AMOUNTS[unit], AMOUNTS[self.amount]
        if measures != ours:
            values.column.place().warn(
                f"the {values.column} counts in {unit} and the supplies in {self.amount}; nothing is "
                "converted"
            )
            return 1.0
        return size / our_size

    def _factor(self, key: str, unit: Unit, values: Values) -> float:
        place, factor = values.column.place(), 1.0
        if key == "transit":
            return self._per_time_unit(unit.time, place)
        if key in _RAMPS and unit.percent:
            raise place.error(f"the {values.column} must be an amount, not a share of the capacity")
        if key in _RAMPS:
            factor /= self._per_time_unit(unit.then_per_time, place)
        if key in _RATES + _STOCKS + _RAMPS:
            factor *= self._per_amount(unit.amount, values)
        if key in _PRICES:
            factor /= self._per_amount(unit.per_amount, values)
        return factor / self._per_time_unit(unit.per_time, place) if key in _PER_TIME else factor

    def _series(self, curve: Curve, factor: float) -> Series:
        times, values = curve.times, (curve.values * factor).tolist()
        _, starts, end = curve.table.whole_axis
        if end is not None and times[-1] == starts[-1]:
            times, values = [*times, end], [*values, values[-1]]
        if self.start is None:
            times = [self._time(curve.table, time) for time in times]
        return Series(tuple(times), tuple(values), curve.step, holds=False)

    def converted(self, part: _Part) -> _Part:
        """Return edges or nodes with all their values in the network's units."""
        return replace(part, values={key: self._converted(key, x) for key, x in part.values.items()})

    def _converted(self, key: str, values: Values) -> Values:
        known: dict[Curve, Series] = {}
        others: dict[int, Any] = {}
        factor = self._factor(key, values.unit, values)
        for k, cell in values.others.items():
            if isinstance(cell, Curve):
                if cell not in known:
                    own_factor = factor if cell.unit == Unit() else self._factor(key, cell.unit, values)
                    known[cell] = self._series(cell, own_factor)
                others[k] = known[cell]
            elif isinstance(cell, dt.timedelta):
                others[k] = cell.total_seconds() * self._per_time_unit("s", values.column.place())
            elif factor != 1:
                raise values.column.place(k).error(f"only numbers can be converted from {values.unit}")
            else:
                others[k] = cell
        return replace(values, numbers=values.numbers * factor, others=others)
