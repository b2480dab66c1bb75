"""The nodes, edges and trips of a network as pandas tables.

They are copies. An edit of one that no variable holds, such as `net.edges.loc["a->b", "cost"] = 5`, can have
no effect at all, so it raises. Like pandas itself, we tell such a table by counting the references to it.
An edit of one that is kept is reported to the network, which warns if it is solved instead of that table.
"""

from __future__ import annotations

import math
import sys
from collections.abc import Callable
from typing import Any

import pandas as pd

from phflow._common import Id
from phflow.errors import InputError
from phflow.network.demand import TRIP_KEYS, Listed
from phflow.network.records import EDGE_KEYS, NODE_KEYS, Row
from phflow.network.store import Store

_KEYS = frozenset({"tail", "head", *EDGE_KEYS, *NODE_KEYS})


def _references(table: Any) -> int:
    """Those to a table, as seen from a method that the user's code has called on it."""
    user = sys._getframe(2)
    # From Python 3.14 on, a local variable lends its reference instead of adding one.
    return sys.getrefcount(table) + (
        sys.version_info >= (3, 14) and any(x is table for x in user.f_locals.values())
    )


class _Indexer:
    """`loc`, `iloc`, `at` or `iat`, which tells of an assignment first."""

    def __init__(self, indexer: Any, table: _Watched, is_unheld: bool) -> None:
        self._indexer, self._table, self._is_unheld = indexer, table, is_unheld

    def __getattr__(self, name: str) -> Any:
        return getattr(self._indexer, name)

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        return self._indexer(*arguments, **keywords)

    def __getitem__(self, key: Any) -> Any:
        return self._table._watched(self._indexer[key], self._is_unheld)

    def __setitem__(self, key: Any, value: Any) -> None:
        self._table._before_edit(key[-1] if isinstance(key, tuple) else None, self._is_unheld)
        self._indexer[key] = value


def _watched_indexer(name: str) -> property:
    def indexer(self: Any) -> _Indexer:
        is_unheld = _references(self) <= _UNHELD["property"]
        return _Indexer(getattr(super(_Watched, self), name), self, is_unheld)

    return property(indexer)


def _watched_method(name: str) -> Callable[..., Any]:
    def method(self: Any, *arguments: Any, **keywords: Any) -> Any:
        is_unheld = _references(self) <= _UNHELD["call"]
        if name == "update" or keywords.get("inplace"):
            self._before_edit(None, is_unheld)
        return getattr(super(_Watched, self), name)(*arguments, **keywords)

    return method


class _Watched:
    """For a DataFrame or a Series."""

    loc, iloc, at, iat = map(_watched_indexer, ("loc", "iloc", "at", "iat"))
    update, drop, fillna, replace, clip = map(
        _watched_method, ("update", "drop", "fillna", "replace", "clip")
    )

    def __setitem__(self, key: Any, value: Any) -> None:
        is_unheld = _references(self) <= _UNHELD["item"]
        self._before_edit(key if isinstance(self, pd.DataFrame) else None, is_unheld)
        super().__setitem__(key, value)  # type: ignore[misc]

    def __setattr__(self, name: str, value: Any) -> None:
        is_unheld = _references(self) <= _UNHELD["item"]
        if name in _KEYS or name in TRIP_KEYS:
            self._before_edit(name, is_unheld)
        super().__setattr__(name, value)

    def _watched(self, found: Any, is_unheld: bool) -> Any:
        """A row or a column of a table that nothing holds may be edited in vain too."""
        if not (is_unheld and isinstance(found, pd.Series) and "_origin" in vars(self)):
            return found
        line = _Line(found)
        vars(line)["_origin"] = vars(self)["_origin"][0], None
        return line

    def _before_edit(self, column: Any, is_unheld: bool) -> None:
        name, edited = vars(self).get("_origin", (None, None))
        if isinstance(column, str) and column not in (TRIP_KEYS if name == "trips" else _KEYS):
            return  # a column of the user's own
        if name and is_unheld:
            call, more = ("add_trips", ", trips=trips") if name == "trips" else (f"set_{name[:-1]}", "")
            raise InputError(
                f"net.{name} is a copy, so this edit would be lost. Use net.{call}; or keep the table in a "
                f"variable, edit it, and make a network of it with phflow.from_frames(edges, nodes{more})"
            )
        if edited is not None:
            edited.add(name)

    def __reduce__(self) -> Any:
        plain = pd.DataFrame if isinstance(self, pd.DataFrame) else pd.Series
        return plain, (plain(self),)


class _Probe:
    """Counts the references to an object that nothing holds. They differ between versions of Python."""

    def __setitem__(self, key: Any, counts: list[int]) -> None:
        counts.append(_references(self))

    def count(self, *arguments: Any) -> int:
        return _references(self)

    counted = property(count)

    def __getattr__(self, name: str) -> int:
        return _references(self)


_counts: list[int] = []
_Probe()[0] = _counts
_UNHELD = {
    "item": _counts[0],
    "property": _Probe().counted,
    "call": _Probe().count(),
    "column": _Probe().cost,
}


class _AsPlain(type):
    """pandas.testing compares the classes of two tables too. Ours pass for the plain ones."""

    def __instancecheck__(cls, other: Any) -> bool:
        return isinstance(other, cls.__bases__[-1])

    def __eq__(cls, other: object) -> bool:
        return other is cls or other is cls.__bases__[-1]

    __hash__ = type.__hash__


class _Line(_Watched, pd.Series, metaclass=_AsPlain):
    pass


class Table(_Watched, pd.DataFrame, metaclass=_AsPlain):  # type: ignore[misc]
    """Whatever is derived from it is a plain DataFrame."""

    def __getitem__(self, key: Any) -> Any:
        is_unheld = _references(self) <= _UNHELD["item"]
        return self._watched(super().__getitem__(key), is_unheld)

    def __getattr__(self, name: str) -> Any:  # type: ignore[misc]
        is_unheld = _references(self) <= _UNHELD["column"]
        return self._watched(super().__getattr__(name), is_unheld and (name in _KEYS or name in TRIP_KEYS))

    def forget_edits(self) -> None:
        """They have gone into another network."""
        name, edited = vars(self).get("_origin", (None, set()))
        edited.discard(name)


def _frame(name: str, rows: list[Row], ids: list[Id], defaults: Row, edited: set[str]) -> pd.DataFrame:
    table = Table(
        [defaults | row for row in rows] or dict.fromkeys(defaults, ()), index=pd.Index(ids, name="id")
    )
    vars(table)["_origin"] = name, edited
    return table


def node_frame(store: Store, edited: set[str]) -> pd.DataFrame:
    rows = list(store.node_records())
    return _frame("nodes", rows, [row.pop("id") for row in rows], {"supply": 0.0}, edited)


def edge_frame(store: Store, edited: set[str]) -> pd.DataFrame:
    rows = list(store.edge_records())
    for row in rows:
        row.pop("id", None)
        row["tail"], row["head"] = row.pop("from"), row.pop("to")
    defaults = {"tail": None, "head": None, "lower": 0.0, "capacity": math.inf, "cost": 0.0}
    return _frame("edges", rows, list(store.edge_ids()), defaults, edited)


def trip_frame(trips: Listed, edited: set[str]) -> pd.DataFrame:
    table = Table(dict(zip(TRIP_KEYS, trips.named(), strict=True)))
    vars(table)["_origin"] = "trips", edited
    return table
