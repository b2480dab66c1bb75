"""The nodes, edges and trips of a network as pandas tables.

The network keeps a `_Listing` of each, and brings only the edited rows up to date. What the user gets is a
`Table`: a copy of the listing, which is put off until more than one row is read. An edit of such a copy is
reported to the network, which warns at its next solve.
"""

from __future__ import annotations

import math
import weakref
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from phflow._common import Array
from phflow.network.demand import TRIP_KEYS, Listed
from phflow.network.records import EDGE_KEYS, NODE_KEYS
from phflow.network.store import Store

_KEYS = frozenset({"tail", "head", *EDGE_KEYS, *NODE_KEYS})
_ANY_KEYS = _KEYS.union(TRIP_KEYS)
# The columns that every table has, with their defaults. The others appear once some row needs them.
_ALWAYS = {"nodes": {"supply": 0.0}, "edges": {"lower": 0.0, "capacity": math.inf, "cost": 0.0}}
# By column of the store: its heading, and what a cell shows where it is not at its default.
_FLAGS = {"lot": ("integer", True), "two_way": ("two_way", True), "through": ("through", False)}
_COPIES_ON_WRITE = int(pd.__version__.split(".")[0]) >= 3


class _Cell:
    """A dict or a list in a cell. Copies of a table share it, so a change to it makes the listing stale."""

    changed: list[bool]

    def __reduce_ex__(self, protocol: Any) -> Any:
        plain = type(self).__bases__[-1]
        return plain, (plain(self),)


def _cell_type(plain: type) -> type:
    """Return a subclass of dict or list whose methods record any change in `changed`."""

    def watched(name: str) -> Callable[..., Any]:
        def method(self: _Cell, *arguments: Any, **keywords: Any) -> Any:
            getattr(self, "changed", []).append(True)
            return getattr(plain, name)(self, *arguments, **keywords)

        return method

    names = "__setitem__ __delitem__ __iadd__ __imul__ __ior__ append clear extend insert pop popitem remove"
    names += " reverse setdefault sort update"
    return type(plain.__name__, (_Cell, plain), {x: watched(x) for x in names.split() if hasattr(plain, x)})


_CELL_TYPES = {plain: _cell_type(plain) for plain in (dict, list)}


def _as_cell(value: Any, changed: list[bool]) -> Any:
    if type(value) not in _CELL_TYPES:
        return value
    if isinstance(value, dict):
        cell = _CELL_TYPES[dict]({key: _as_cell(item, changed) for key, item in value.items()})
    else:
        cell = _CELL_TYPES[list](value)
    cell.changed = changed
    return cell


@dataclass(frozen=True)
class _Listing:
    """The columns of a table, with a row for each slot of the store. Their arrays are never changed."""

    index: pd.Index[Any]
    columns: dict[str, Any]
    kept: Array  # False for an edge that was removed
    stated: dict[str, Array] = field(default_factory=dict)  # of each optional column, the cells with a value
    changed_cells: list[bool] = field(default_factory=list)

    @cached_property
    def with_gaps(self) -> pd.DataFrame:
        return pd.DataFrame(self.columns, self.index, copy=False)

    @cached_property
    def frame(self) -> pd.DataFrame:
        if not self.kept.any():
            index = pd.Index([], name="id") if self.index.name else self.index
            return pd.DataFrame({key: [] for key in self.columns}, index)
        if self.kept.all():
            return self.with_gaps
        return self.with_gaps[self.kept].infer_objects().set_axis(self.index[self.kept].infer_objects())

    def has(self, label: Any) -> bool:
        is_id = isinstance(label, str | int | np.integer) and label in self.index
        return is_id and bool(self.kept[self.index.get_loc(label)])


def _from_columns(store: Store, name: str) -> _Listing:
    """List all nodes or edges, column by column. Rows with objects or controls are filled in afterwards."""
    ids = store.edge_ids() if name == "edges" else store.node_ids
    table, columns, stated, changed = store.by_slot(name), {}, {}, list[bool]()
    if name == "edges":
        nodes = pd.Series(list(store.node_ids))
        columns = {end: nodes.take(table.column(end)).infer_objects().values for end in ("tail", "head")}
    columns |= {key: np.array(table.column(key)) for key in _ALWAYS[name]}
    differs = {key: table.column(key) != table.defaults[key] for key in list(table.numbers)}
    for key in differs.keys() & {*_FLAGS, *(EDGE_KEYS if name == "edges" else NODE_KEYS)} - columns.keys():
        heading, value = _FLAGS.get(key, (key, table.column(key)))
        cells = np.where(differs[key], np.array(value, object if key in _FLAGS else float), np.nan)
        columns[heading], stated[heading] = pd.Series(cells).infer_objects().values, differs[key]
    heading, pair = ("congestion", ("coefficient", "power")) if name == "edges" else ("position", ("x", "y"))
    first, second = map(table.column, pair)
    stated[heading] = (first != 0) | (second != 1) if name == "edges" else ~np.isnan(first)
    columns[heading] = np.full(table.size, np.nan, object)
    for k in np.flatnonzero(stated[heading]).tolist():
        a, b = first.item(k), second.item(k)
        columns[heading][k] = _as_cell({pair[0]: a, pair[1]: b} if name == "edges" else [a, b], changed)
    special = {k for by_row in table.objects.values() for k in by_row}
    special.update(np.flatnonzero(differs.get("reservoir", ())).tolist())
    special.update(store.controls.column("target")[store.controls.column("is_pump") == (name == "edges")])
    listing = _Listing(pd.Index(list(ids), name="id"), columns, np.ones(table.size, bool), stated, changed)
    return _updated(listing, store, name, special)


def _updated(listing: _Listing, store: Store, name: str, slots: Iterable[int]) -> _Listing:
    """Return a listing in which these slots are as the store now has them."""
    columns, stated, kept = dict(listing.columns), dict(listing.stated), listing.kept.copy()
    kept[store.removed if name == "edges" else []] = False
    slots = [k for k in slots if kept[k]]
    rows = [_ALWAYS[name] | store.record(name, k) for k in slots]
    for key in {*stated, *(key for row in rows for key in row)} if rows else ():
        cells = [_as_cell(row.get(key, math.nan), listing.changed_cells) for row in rows]
        old = columns[key] if key in columns else np.full(len(kept), np.nan)
        if all(a == b or (a != a and b != b) for a, b in zip(old[slots].tolist(), cells, strict=True)):
            continue
        is_numeric = old.dtype == float and all(isinstance(cell, float) for cell in cells)
        new = old.astype(float if is_numeric else object)
        new[slots] = np.fromiter(cells, new.dtype)
        columns[key] = new if is_numeric else pd.Series(new).infer_objects().values
        if key not in _ALWAYS[name]:
            stated[key] = np.array(stated.get(key, np.zeros(len(kept), bool)))
            stated[key][slots] = [key in row for row in rows]
    # The optional columns stand in the order in which the rows first use them.
    used = {key: mask & kept for key, mask in stated.items() if (mask & kept).any()}
    firsts = sorted({int(mask.argmax()) for mask in used.values()})
    order = [key for key in columns if key not in stated] + [x for k in firsts for x in store.record(name, k)]
    columns, stated = {key: columns[key] for key in order}, {key: stated[key] for key in used}
    return replace(listing, columns=columns, stated=stated, kept=kept)


class _Indexer:
    """`loc`, `iloc`, `at` or `iat` of a table, a row or a column, which reports assignments."""

    def __init__(self, name: str, owner: _Watched) -> None:
        self._name, self._owner = name, owner
        self._indexer = getattr(super(_Watched, owner), name)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._indexer, name)

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        return self._indexer(*arguments, **keywords)

    def __getitem__(self, key: Any) -> Any:
        state = vars(self._owner)
        label = key[0] if isinstance(key, tuple) and len(key) == 2 and isinstance(key[1], str) else key
        if not state.get("_is_shell") or self._name not in ("loc", "at") or not state["_listing"].has(label):
            return self._owner._watched(self._indexer[key])
        # One row is read from the listing itself, so that a loop over the rows copies no table.
        found = getattr(state["_listing"].with_gaps, self._name)[key]
        return self._owner._watched(found.copy()) if isinstance(found, pd.Series) else found

    def __setitem__(self, key: Any, value: Any) -> None:
        self._owner._report_edit(key[-1] if isinstance(key, tuple) else None)
        self._indexer[key] = value


def _watched_indexer(name: str) -> property:
    return property(lambda self: _Indexer(name, self))


def _watched_method(name: str) -> Callable[..., Any]:
    def method(self: Any, *arguments: Any, **keywords: Any) -> Any:
        if name == "update" or keywords.get("inplace"):
            self._report_edit(None)
        return getattr(super(_Watched, self), name)(*arguments, **keywords)

    return method


class _Watched:
    """A DataFrame or a Series that reports its edits. `_origin` holds its name and the set to add that to."""

    loc, iloc, at, iat = map(_watched_indexer, ("loc", "iloc", "at", "iat"))
    update, drop, fillna, replace, clip = map(
        _watched_method, ("update", "drop", "fillna", "replace", "clip")
    )

    def __setitem__(self, key: Any, value: Any) -> None:
        is_column = isinstance(self, pd.Series) and self.name in _ANY_KEYS
        self._report_edit(None if is_column else key)
        super().__setitem__(key, value)  # type: ignore[misc]

    def __setattr__(self, name: str, value: Any) -> None:
        if name in _ANY_KEYS:
            self._report_edit(name)
        super().__setattr__(name, value)

    def _watched(self, found: Any) -> Any:
        """Make a row or a column report its edits too."""
        if isinstance(found, pd.Series) and isinstance(self, pd.DataFrame) and "_origin" in vars(self):
            object.__setattr__(found, "__class__", _Line)
            vars(found)["_origin"] = vars(self)["_origin"]
        return found

    def _report_edit(self, column: Any) -> None:
        name, edited = vars(self).get("_origin", (None, set()))
        # A column of the user's own is no edit of the network's data.
        if not isinstance(column, str) or column in (TRIP_KEYS if name == "trips" else _KEYS):
            edited.add(name)

    def __reduce__(self) -> Any:
        plain = pd.DataFrame if isinstance(self, pd.DataFrame) else pd.Series
        return plain, (plain(self),)


class _AsPlain(type):
    """A metaclass that makes a class compare equal to its pandas base, since pandas.testing compares them."""

    def __instancecheck__(cls, other: Any) -> bool:
        return isinstance(other, cls.__bases__[-1])

    def __eq__(cls, other: object) -> bool:
        return other is cls or other is cls.__bases__[-1]

    __hash__ = type.__hash__


class _Line(_Watched, pd.Series, metaclass=_AsPlain):
    """A row or a column of a `Table`."""


class Table(_Watched, pd.DataFrame, metaclass=_AsPlain):  # type: ignore[misc]
    """The user's copy of a listing. Whatever is derived from it is a plain DataFrame.

    It starts as an empty shell, and becomes a DataFrame when pandas first misses one of its attributes.
    """

    def __getattr__(self, name: str) -> Any:  # type: ignore[misc]
        if not vars(self).get("_is_shell"):
            return super().__getattr__(name)
        frame = vars(self)["_listing"].frame
        pd.DataFrame.__init__(self, frame.copy(deep=not _COPIES_ON_WRITE))  # type: ignore[call-arg]
        vars(self)["_is_shell"] = False
        return getattr(self, name)

    def __getitem__(self, key: Any) -> Any:
        found = super().__getitem__(key)
        return self._watched(found) if isinstance(key, str) and key in _ANY_KEYS else found

    def forget_edits(self) -> None:
        """Withdraw the report of its edits, which have gone into another network."""
        name, edited = vars(self).get("_origin", (None, set()))
        edited.discard(name)


def _copy_of(listing: _Listing, name: str, edited: set[str]) -> pd.DataFrame:
    table = object.__new__(Table)
    vars(table).update(_is_shell=True, _listing=listing, _origin=(name, edited))
    return table


def store_frame(store: Store, name: str, edited: set[str]) -> pd.DataFrame:
    """Return the table of "nodes" or "edges". If the user edits it, its name is added to `edited`."""
    listing, slots = store.listings.get(name, (None, set()))
    if listing is None or len(listing.kept) != store.by_slot(name).size or listing.changed_cells:
        listing = _from_columns(store, name)
    elif slots:
        listing = _updated(listing, store, name, slots)
    store.listings[name] = listing, set()
    return _copy_of(listing, name, edited)


_TRIP_LISTINGS: dict[int, _Listing] = {}  # by the id of the array of amounts, for as long as that lives


def trip_frame(trips: Listed, edited: set[str]) -> pd.DataFrame:
    key, count = id(trips.amount), len(trips.amount)
    if key not in _TRIP_LISTINGS:
        places = pd.Series(list(trips.places))
        ends = (places.take(end).infer_objects().values for end in (trips.origin, trips.destination))
        columns = dict(zip(TRIP_KEYS, (*ends, trips.amount.copy()), strict=True))
        _TRIP_LISTINGS[key] = _Listing(pd.RangeIndex(count), columns, np.ones(count, bool))
        weakref.finalize(trips.amount, _TRIP_LISTINGS.pop, key, None)
    return _copy_of(_TRIP_LISTINGS[key], "trips", edited)
