"""Data that change over time: listed series, and Python functions of time."""

from __future__ import annotations

import contextlib
import datetime as dt
import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from phflow._common import Array, brief, first_where, require_choice
from phflow.errors import InputError
from phflow.network.durations import SECONDS_PER_UNIT
from phflow.network.probing import Probe, probed
from phflow.network.values import as_list, as_mapping, as_number, as_numbers
from phflow.tolerances import HAIR, LARGEST, ROUNDING


@dataclass(frozen=True)
class Series:
    """Values at listed times, joined by lines or held as steps."""

    times: tuple[Any, ...]  # numbers, or dates until the network fixes its start
    values: tuple[float, ...]
    step: bool
    # Whether the end values may hold outside, as the JSON format says. Measured data must cover the horizon.
    holds: bool = field(default=True, compare=False)

    @property
    def dated(self) -> bool:
        return isinstance(self.times[0], dt.datetime)

    @cached_property
    def _arrays(self) -> tuple[Array, Array]:
        return np.array(self.times), np.array(self.values)

    def __call__(self, times: Array) -> Array:
        listed, values = self._arrays
        if self.step:
            return values[np.maximum(np.searchsorted(listed, times, side="right") - 1, 0)]
        return np.interp(times, listed, values)

    def kinks(self, horizon: float) -> Array:
        listed, values = self._arrays
        if self.step:
            listed = listed[1:][np.diff(values) != 0]
        return listed[(listed > 0) & (listed < horizon)]

    @property
    def is_sloped(self) -> bool:
        return not self.step and bool(np.ptp(self._arrays[1]) > 0)

    def between(self, start: float, end: float) -> Series:
        """Return the part from `start` to `end`, shifted so that `start` becomes time 0."""
        listed, values = self._arrays
        own = slice(max(np.searchsorted(listed, start) - 1, 0), np.searchsorted(listed, end) + 1)
        return replace(self, times=tuple((listed[own] - start).tolist()), values=tuple(values[own].tolist()))

    def covers(self, horizon: float) -> bool:
        """Return whether the series spans the horizon. Its last value lasts a step: 24 hours cover a day."""
        first, last = self.times[0], self.times[-1]
        end = last + (last - self.times[-2] if len(self.times) > 1 else 0)
        # Steps that are listed by hand name only the times of a change.
        if last >= 0 and self.holds and (self.step or len(self.times) == 1):
            end = math.inf
        return first <= HAIR * horizon and end >= (1 - HAIR) * horizon

    def record(self) -> dict[str, Any]:
        return {
            "times": [time.isoformat() if self.dated else time for time in self.times],
            "values": list(self.values),
            "interpolation": "step" if self.step else "linear",
        }


@dataclass(frozen=True)
class TimeFunction:
    """A Python function of time. It gets whole arrays if it can take them, and one float at a time if not."""

    function: Callable[[Any], Any]
    name: str
    _probes: dict[float, Probe] = field(default_factory=dict, compare=False, repr=False)  # by horizon

    def __call__(self, times: Array) -> Array:
        times = np.asarray(times, dtype=float)
        for evaluate in (self._at_once, lambda times: [self.function(time) for time in times.tolist()]):
            with contextlib.suppress(Exception), np.errstate(all="ignore"):
                values = np.array(evaluate(times), dtype=float)
                if values.shape == times.shape and np.all(np.abs(values) <= LARGEST):
                    return values
        return np.array([self._at(time) for time in times.tolist()])  # names the time at which it fails

    def _at_once(self, times: Array) -> Any:
        """Call the function on the whole array. Return None unless three single calls confirm its values."""
        if len(times) < 16:
            return None
        values, spots = self.function(np.array(times)), (0, len(times) // 3, -1)
        agrees = all(math.isclose(values[k], self.function(float(times[k])), rel_tol=ROUNDING) for k in spots)
        return values if agrees else None

    def _at(self, time: float) -> float:
        try:
            value = self.function(time)
        except (ArithmeticError, LookupError, TypeError, ValueError) as error:
            raise InputError(f"{self.name} fails at time {time:g}: {error}") from error
        return as_number(f"{self.name} at time {time:g}", value)

    def probe(self, horizon: float) -> Probe:
        if horizon not in self._probes:
            self._probes.clear()  # `quickest` tries many horizons
            self._probes[horizon] = probed(self, horizon)
        return self._probes[horizon]

    def kinks(self, horizon: float) -> Array:
        return self.probe(horizon).kinks

    def between(self, start: float, end: float) -> TimeFunction:
        return TimeFunction(lambda time: self.function(start + time), self.name)


Profile = Series | TimeFunction


def as_date(name: str, value: Any) -> dt.datetime:
    if isinstance(value, np.datetime64):
        value = value.astype("datetime64[us]").item()
    if isinstance(value, str):
        try:
            value = dt.datetime.fromisoformat(value)
        except ValueError:
            raise InputError(f"{name} must be a number or an ISO date, not {brief(value)}") from None
    if not isinstance(value, dt.date) or value != value:
        raise InputError(f"{name} must be a date, not {brief(value)}")
    return value if isinstance(value, dt.datetime) else dt.datetime(value.year, value.month, value.day)


def time_since(start: dt.datetime, date: dt.datetime, unit: str = "s") -> float:
    if (start.tzinfo is None) != (date.tzinfo is None):
        raise InputError(f"of the dates {start} and {date} only one has a time zone")
    # Python subtracts dates of one zone by the wall clock, which miscounts across daylight saving.
    shift = (date.utcoffset() or dt.timedelta()) - (start.utcoffset() or dt.timedelta())
    elapsed = date.replace(tzinfo=None) - start.replace(tzinfo=None) - shift
    return elapsed.total_seconds() / SECONDS_PER_UNIT[unit]


def first_date(values: Iterable[Any]) -> dt.datetime | None:
    """Return the earliest date of the dated series among these values, or None if there are none."""
    dates = [value.times[0] for value in values if isinstance(value, Series) and value.dated]
    return min(dates, key=lambda date: time_since(dates[0], date), default=None)


def undated(value: Any, start: dt.datetime | None, unit: str) -> Any:
    """Replace the dates of a series by the times since `start`. Return any other value as it is."""
    if start and isinstance(value, Series) and value.dated:
        return replace(value, times=tuple(time_since(start, date, unit) for date in value.times))
    return value


def _series(name: str, times: Any, values: Any, interpolation: Any) -> Series:
    require_choice(f"{name} interpolation", interpolation, ("linear", "step"))
    times = as_list(f"{name} times", times)
    numbers = as_numbers(f"{name} values", values)
    if len(times) != len(numbers):
        raise InputError(f"{name} has {len(times)} times but {len(numbers)} values")
    if not times:
        raise InputError(f"{name} lists no times")
    if isinstance(times[0], str | dt.date | np.datetime64):
        times = [as_date(f"{name} times[{k}]", time) for k, time in enumerate(times)]
        elapsed = [time_since(times[0], date) for date in times]
    else:
        elapsed = times = list(as_numbers(f"{name} times", times))
    if (k := first_where(np.diff(elapsed, prepend=-np.inf) <= 0)) is not None:
        fault = "repeats" if elapsed[k] == elapsed[k - 1] else "comes before"
        raise InputError(f"{name} times must rise, but times[{k}] = {times[k]} {fault} {times[k - 1]}")
    return Series(tuple(times), numbers, interpolation == "step")


def as_timed(name: str, value: Any, place: str, infinity: float | None = None) -> float | Profile:
    """Read a number, or a profile from a mapping, a pandas Series or a function of time."""
    if type(value) is float or type(value) is int:
        return as_number(name, value, -math.inf, infinity)
    if value is None and infinity is not None:
        return infinity
    if isinstance(value, Series):
        return value
    if isinstance(value, Mapping):
        spec = as_mapping(name, value, ("times", "values", "interpolation"), ("times", "values"))
        return _series(name, spec["times"], spec["values"], spec.get("interpolation", "linear"))
    if hasattr(value, "index") and hasattr(value, "to_numpy"):
        by_period = hasattr(value.index, "to_timestamp")  # a value for each month, say, holds all through it
        times = value.index.to_timestamp() if by_period else value.index
        return replace(_series(name, times, value.to_numpy(), "step" if by_period else "linear"), holds=False)
    if callable(value):
        return TimeFunction(value, f"{place}: {name}")
    return as_number(name, value, -math.inf, infinity)


def negated(name: str, value: Any) -> Any:
    """Return the negative of a number, or of anything that `as_timed` reads."""
    if isinstance(value, Series):
        return replace(value, values=tuple(0.0 - number for number in value.values))
    if isinstance(value, Mapping):
        as_mapping(name, value, ("times", "values", "interpolation"), ("times", "values"))
        return {**value, "values": [0.0 - number for number in as_numbers(f"{name} values", value["values"])]}
    if hasattr(value, "set_axis"):  # of unsigned integers, minus would wrap around
        return type(value)([0.0 - x for x in as_numbers(f"{name} values", value.to_numpy())], value.index)
    return (lambda time: -value(time)) if callable(value) else 0.0 - as_number(name, value)


def weighted_sum(terms: Iterable[tuple[float, float | Profile]]) -> float | Profile:
    """Return Σ weight·value. A sum of listed series is a listed series again, without any error."""
    terms = list(terms)
    constant = math.fsum(weight * x for weight, x in terms if not isinstance(x, Profile))
    varying = [(weight, x) for weight, x in terms if isinstance(x, Profile)]
    if not varying:
        return constant
    if len(varying) == 1 and (varying[0][0], constant) == (1, 0):
        return varying[0][1]

    def total(times: Any) -> Any:
        values = constant + sum(weight * x(np.atleast_1d(times)) for weight, x in varying)
        return np.reshape(values, np.shape(times))

    listed = [x for _, x in varying if isinstance(x, Series)]
    if len(listed) < len(varying):
        return TimeFunction(total, next(x.name for _, x in varying if isinstance(x, TimeFunction)))
    times, kinds = np.unique(np.concatenate([x.times for x in listed])), {x.step for x in listed}
    if len(kinds) == 1:
        return Series(tuple(times.tolist()), tuple(total(times).tolist()), kinds.pop())
    # Steps beside lines: each time is listed twice, with the values before and after the jump.
    values = np.column_stack([total(np.nextafter(times, -np.inf)), total(times)])
    return Series(tuple(np.repeat(times, 2).tolist()), tuple(values.ravel().tolist()), step=False)


def positive_part(profile: Profile, sign: float) -> Profile:
    """Return max(sign·profile, 0). A listed series gains the times at which it crosses 0."""
    if isinstance(profile, TimeFunction):
        function = profile.function
        return TimeFunction(lambda time: np.maximum(sign * function(time), 0.0), profile.name)
    times, values = np.array(profile.times), sign * np.array(profile.values)
    k = np.flatnonzero((values[:-1] * values[1:] < 0) & (not profile.step))
    crossings = times[k] + np.diff(times)[k] * values[k] / (values[k] - values[k + 1])
    times, values = np.insert(times, k + 1, crossings), np.insert(values, k + 1, 0.0)
    return Series(tuple(times.tolist()), tuple(np.maximum(values, 0).tolist()), profile.step)


def may_have_sign(value: float | Profile, sign: float) -> bool:
    """Return whether a value has this sign at some time. A function of time may have either."""
    if isinstance(value, TimeFunction):
        return True
    return bool(np.any(sign * np.array(value.values if isinstance(value, Series) else value) > 0))


def varies_in_time(value: Any) -> bool:
    """Return whether a user's value is a series or a function, and not a number."""
    return isinstance(value, Mapping) or callable(value) or hasattr(value, "set_axis")
