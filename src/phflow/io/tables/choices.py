"""The option `columns={"cost": "EUR per pallet"}`, by which the user says what a heading or title means."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable, Mapping
from typing import Any

from phflow._common import brief, require_choice, suggestion
from phflow.errors import InputError
from phflow.io.tables.cells.sheet import Column, column_letters
from phflow.io.tables.headings import EDGES, ENDS, NODES, plain

_NOT_OFFERED = ("balance", "amount")  # to choose is to say whether it is the supply or the demand
KEYS = tuple(key for key in {**ENDS, **EDGES, "node": None, **NODES, "time": None} if key not in _NOT_OFFERED)
_ALIASES = {"tail": "from", "head": "to"}


def flag(key: str, name: Any = None) -> str:
    """Return the --column option, quoted for a shell, that reads `name` as `key`, or says there is none."""
    word = "" if name is None else str(name)
    if not re.fullmatch(r"[\w.-]*", word):
        word = f'"{word}"' if not re.search(r'["$`\\!]', word) else "'" + word.replace("'", "'\\''") + "'"
    return f"--column {key}={word}"


def _folded(name: Any) -> str:
    return " ".join(str(name).casefold().split())


class Choices:
    """The user's `columns`, and which of them have been applied so far."""

    def __init__(self, columns: Any) -> None:
        if not isinstance(columns, Mapping):
            raise InputError(
                f"columns must map keys to headings, as {{'cost': 'km'}} does, not {brief(columns)}"
            )
        self._names: dict[str, str | None] = {}
        for given, name in columns.items():
            key = _ALIASES.get(given, str(given).replace(" ", "_"))
            require_choice("column key", key, KEYS)
            self._names[key] = None if name is None else _folded(name) or None
        self._used: set[str] = set()
        self._written: dict[str, Any] = {}

    def register(self, names: Iterable[Any]) -> None:
        """Register the headings and titles of the input, so that none is mistaken for a column letter."""
        self._written |= {_folded(name): name for name in names if name is not None}

    def has(self, key: str) -> bool:
        return key in self._names

    def denies(self, key: str) -> bool:
        """Return whether the user has said that no column holds this key."""
        return self._names.get(key, "") is None

    def named(self, heading: Any, keys: Collection[str], positions: Collection[str] = ()) -> str | None:
        """Return the one of `keys` that the user chose for this heading or title, even without its unit."""
        for key, name in self._names.items():
            if key in keys and name is not None:
                loosely = name not in self._written and (name in positions or name == plain(heading))
                if loosely or (heading is not None and name == _folded(heading)):
                    return key
        return None

    def key_of(self, column: Column, keys: Collection[str]) -> str | None:
        """Like `named`, for a column. The user may also name it by its letter or number, or as "row 7"."""
        letter, number = column_letters(column.index).lower(), str(column.index + 1)
        return self.named(column.heading, keys, [column.address] if column.across else [letter, number])

    def use(self, key: str) -> None:
        self._used.add(key)

    def require_all_used(self) -> None:
        for key, name in self._names.items():
            if name is not None and key not in self._used:
                if name in self._written:
                    raise InputError(f"{flag(key, self._written[name])}: there it cannot be the {key}")
                hint = suggestion(name, self._written.values())
                raise InputError(f"{flag(key, name)}: no heading or title is {name!r}{hint}")
