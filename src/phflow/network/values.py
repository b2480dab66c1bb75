"""Checks of single values. Each error says what was wrong; the caller adds the place."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from numbers import Integral, Real
from typing import Any

from phflow._common import Id, brief, require_choice
from phflow.errors import InputError
from phflow.tolerances import LARGEST


@contextmanager
def at_place(place: str) -> Iterator[None]:
    """Prefix any InputError raised inside with the place it concerns."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def as_number(name: str, value: Any, least: float = -math.inf, infinity: float | None = None) -> float:
    """Return a real number of at least `least`, or raise. It must be finite unless it equals `infinity`."""
    if type(value) is not float:
        kind = type(value).__name__
        if isinstance(value, str | bytes) or kind in ("bool", "timedelta64", "datetime64"):
            raise InputError(f"{name} must be a number, not {brief(value)}")
        try:
            # 0.1 in single precision is 0.10000000149, and such supplies would not add up to 0.
            value = float(str(value) if kind in ("float16", "float32") else value)
        except OverflowError:
            raise InputError(f"{name} is too large") from None
        except (TypeError, ValueError):
            raise InputError(f"{name} must be a number, not {brief(value)}") from None
    if value != value:
        raise InputError(f"{name} is NaN")
    if abs(value) > LARGEST and value != infinity:
        raise InputError(f"{name} must be finite and at most {LARGEST:g} in size, not {value}")
    if value < least:
        wanted = "must not be negative" if least == 0 else f"must be at least {least:g}"
        raise InputError(f"{name} {wanted}, but is {value:g}")
    return value


def as_positive(name: str, value: Any) -> float:
    number = as_number(name, value)
    if number <= 0:
        raise InputError(f"{name} must be positive, but is {number:g}")
    return number


def as_flag(name: str, value: Any) -> bool:
    """Read True or False; or 1 or 0, as a table holds them."""
    if (not isinstance(value, Real) and type(value).__name__ != "bool") or value not in (0, 1):
        raise InputError(f"{name} must be true or false, not {brief(value)}")
    return bool(value)


def as_count(name: str, value: Any, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {brief(value)}")
    return int(value)


def as_list(name: str, values: Any) -> list[Any]:
    if isinstance(values, str | bytes | Mapping) or not isinstance(values, Iterable):
        raise InputError(f"{name} must be a list, not {brief(values)}")
    return list(values)


def as_numbers(name: str, values: Any) -> tuple[float, ...]:
    return tuple(as_number(f"{name}[{k}]", value) for k, value in enumerate(as_list(name, values)))


def as_id(value: Any) -> Id:
    if isinstance(value, str) and value:
        if not value.isascii() and any("\ud800" <= letter <= "\udfff" for letter in value):
            raise InputError(f"the id {value!a} is not valid Unicode")
        return str(value)
    if isinstance(value, Integral) and not isinstance(value, bool):
        return int(value)
    raise InputError(f"an id must be a non-empty string or an integer, not {brief(value)}")


def as_mapping(name: str, value: Any, known: Iterable[str], required: Iterable[str] = ()) -> dict[str, Any]:
    """Return a mapping as a dict. Raise unless it has all required keys and only known ones."""
    if not isinstance(value, Mapping):
        raise InputError(f"{name} must be an object with the keys {', '.join(known)}, not {brief(value)}")
    for key in value:
        if key not in known:
            require_choice(f"{name} key", key, known)
    for key in required:
        if key not in value:
            raise InputError(f"{name} lacks the key {key!r}")
    return dict(value)
