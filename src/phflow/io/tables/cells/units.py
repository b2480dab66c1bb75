"""Parses the unit in a heading, such as "%", "min", "t/h" or "€ per pallet"."""

from __future__ import annotations

import datetime as dt
import re
from dataclasses import dataclass
from typing import Any

from phflow.network.durations import SECONDS_PER_UNIT, in_units, is_duration


def _by_spelling(spellings: dict[str, str]) -> dict[str, str]:
    return {word: unit for unit, words in spellings.items() for word in words.split()}


SECONDS = SECONDS_PER_UNIT | {"week": 7 * SECONDS_PER_UNIT["d"]}
_TIMES = _by_spelling(
    {
        "s": "s sec secs second seconds",
        "min": "min mins minute minutes",
        "h": "h hr hrs hour hours hourly std",
        "d": "d day days daily",
        "week": "wk week weeks weekly",
        "month": "month months monthly",  # these two have no fixed length
        "year": "yr year years yearly annual",
    }
)
# What each amount measures, and its size among those that measure the same.
AMOUNTS = {
    **{unit: ("mass", size) for unit, size in {"g": 1, "kg": 10**3, "t": 10**6, "kt": 10**9}.items()},
    **{unit: ("volume", size) for unit, size in {"l": 1, "hl": 100, "m3": 1000}.items()},
    **{f"{prefix}wh": ("energy", 1000**k) for k, prefix in enumerate(("", "k", "m", "g", "t"))},
    **{unit: (unit, 1) for unit in ("pallet", "case", "truck", "container", "lb", "gal", "bbl", "thousand")},
}
_AMOUNTS = {word: unit for unit in AMOUNTS for word in (unit, f"{unit}s")} | _by_spelling(
    {
        "t": "ton tons tonne tonnes",
        "kg": "kilogram kilograms",
        "l": "litre litres liter liters",
        "m3": "m³",
        "gal": "gallon gallons",
        "thousand": "000 000s 1000 1000s x1000",
    }
)
_POWERS = ("kw", "mw", "gw")
_DISTANCES = ("km", "tkm", "kilometre", "kilometer", "mile", "miles", "mi")
_MONEY = _by_spelling(
    {"€": "€ eur euro euros", "$": "$ usd dollar dollars", "£": "£ gbp", "chf": "chf", "ct": "ct cent cents"}
    | {"k€": "k€ keur", "k$": "k$ kusd", "m€": "m€ meur", "m$": "m$ musd"}
)
_PLAIN = {"%", "percent", "pct", "unit", "units", "pcs", "piece", "pieces", "step", "linear", "m"}
TIME_WORDS = frozenset(_TIMES)
AMOUNT_WORDS = frozenset({*_AMOUNTS, *_POWERS, *_MONEY, *_PLAIN})
_KNOWN_WORDS = {*TIME_WORDS, *AMOUNT_WORDS, *_DISTANCES}


def _words(text: str) -> list[str]:
    return re.findall(r"[km]?[€$£]|%|[^\W_]+", text.lower())


def is_unit(cell: Any) -> bool:
    """Return whether a cell is nothing but a unit, such as "€/t", "per hour" or anything in brackets."""
    if not isinstance(cell, str):
        return False
    words = [word for word in _words(re.split(r"/|\bper\b", cell)[0]) if word != "in"]
    return bool(re.fullmatch(r"\(.*\)|\[.*\]", cell)) or all(word in _KNOWN_WORDS for word in words)


@dataclass(frozen=True)
class Unit:
    percent: bool = False
    time: str | None = None
    amount: str | None = None
    money: str | None = None
    per_time: str | None = None
    per_amount: str | None = None
    per_distance: bool = False
    then_per_time: str | None = None  # of a rate that changes, as in MW/min

    def __str__(self) -> str:
        above = ["%" if self.percent else "", self.money, self.amount, self.time]
        below = filter(None, [self.per_amount, self.per_time])
        shown = "/".join([" ".join(filter(None, above)), *below])
        return re.sub(r"\b([mgt]?)(k?)wh", lambda m: f"{m[1].upper()}{m[2]}Wh", shown)


def unit_of(heading: Any, stated: str = "") -> Unit:
    """Return the unit in a heading such as "cost (€/t)" or "transit_min", or `stated` in a row of units."""
    whole = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", str(heading or ""))
    name, *inside = re.split(r"[(\[]", whole, maxsplit=1)
    above: list[str] = []
    below: list[str] = []
    for part in (name, *inside, stated):
        first, *rest = re.split(r"/|(?<![a-z])per(?![a-z])", part.lower())
        # A name opens with what it names: "min" in "min flow" and "l" in "l_ij" are no units.
        opening = _words(first)[:1] if part is name else []
        above += _words(first)[sum(len(word) < 4 and word.isalpha() for word in opening) :]
        below += _words(" ".join(rest))

    def first_of(words: list[str], units: dict[str, str]) -> str | None:
        return next((units[word] for word in words if word in units), None)

    power = next((word for word in above if word in _POWERS), None)
    every = [word for word in above if word in ("hourly", "daily", "weekly", "monthly", "yearly", "annual")]
    return Unit(
        percent=any(word in ("%", "percent", "pct") for word in above),
        time=first_of([word for word in above if word not in every], _TIMES | {"m": "min"}),
        amount=f"{power}h" if power else first_of(above, _AMOUNTS),
        money=first_of(above, _MONEY),
        per_time="h" if power else first_of(below + every, _TIMES),
        per_amount=first_of(below, _AMOUNTS),
        per_distance=any(word in _DISTANCES for word in below),
        then_per_time=first_of([word for word in below if word in _TIMES][0 if power else 1 :], _TIMES),
    )


def duration_in(cell: Any) -> dt.timedelta | None:
    """Return the duration in a cell that has its own unit, such as "90 min" or "1:30"; otherwise None."""
    if is_duration(cell):
        return cell if isinstance(cell, dt.timedelta) else dt.timedelta(seconds=in_units(cell, "s"))
    if not isinstance(cell, str | dt.time):
        return None
    word = str(cell).lower()
    if clock := re.fullmatch(r"(?:(\d{1,6}) days?,? )?(\d{1,6}):(\d\d)(?::(\d\d(?:\.\d+)?))?", word):
        days, hours, minutes, seconds = (float(part or 0) for part in clock.groups())
        return dt.timedelta(days=days, hours=hours, minutes=minutes, seconds=seconds)
    term = r"(\d{1,6}(?:[.,]\d{1,2})?)\s*([a-z]+)\s*"
    terms = re.findall(term, word) if re.fullmatch(f"(?:{term})+", word) else []
    if not terms or any(_TIMES.get(unit) not in SECONDS for _, unit in terms):
        return None
    return dt.timedelta(seconds=sum(float(x.replace(",", ".")) * SECONDS[_TIMES[unit]] for x, unit in terms))
