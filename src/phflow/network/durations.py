"""Lengths of time that come as timedeltas, of any library and resolution, as numbers in a network's unit."""

from __future__ import annotations

import datetime as dt
from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np

from phflow._common import brief
from phflow.errors import InputError

Length: TypeAlias = float | dt.timedelta  # of time; a number counts in the network's unit
SECONDS_PER_UNIT = {"s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}


def is_duration(value: Any) -> bool:
    return isinstance(value, dt.timedelta | np.timedelta64)


def in_units(value: Any, unit: str) -> Any:
    """Convert a timedelta to a number in this unit. Return anything else as it is."""
    if not is_duration(value):
        return value
    try:
        exact = value.to_timedelta64() if hasattr(value, "to_timedelta64") else value  # keeps nanoseconds
        length = dt.timedelta(seconds=SECONDS_PER_UNIT[unit])
        return float(exact / (length if isinstance(exact, dt.timedelta) else np.timedelta64(length, "s")))
    except TypeError:
        raise InputError(f"{brief(value)} has no fixed length") from None


def _has_durations(times: Any) -> bool:
    return hasattr(times, "__len__") and is_duration(next(iter(times), None))


def without_durations(record: dict[str, Any], unit: str) -> dict[str, Any]:
    """Return a record with numbers for its timedeltas; the same object if it has none."""
    changed = {}
    for key, value in record.items():
        if type(value) is float or type(value) is int:
            continue
        if key == "transit" and is_duration(value):
            changed[key] = in_units(value, unit)
        elif key == "times" and _has_durations(value):
            changed[key] = [in_units(time, unit) for time in value]
        elif hasattr(value, "set_axis") and _has_durations(value.index):
            changed[key] = value.set_axis([in_units(time, unit) for time in value.index])
        elif (
            isinstance(value, Mapping)
            and (inner := without_durations(given := dict(value), unit)) is not given
        ):
            changed[key] = inner
    return record | changed if changed else record
