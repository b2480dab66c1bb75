"""Trips and commodities as the user states them, by the ids of nodes and edges."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple
from unicodedata import normalize

import numpy as np

from phflow._common import Array, Id, brief, suggestion
from phflow.errors import InputError
from phflow.network.commodities import Commodities
from phflow.network.records import Row
from phflow.network.store import Store
from phflow.network.values import as_id, as_list, as_mapping, as_number, at_place

TRIP_KEYS = ("origin", "destination", "amount")


class Listed(NamedTuple):
    """Trips. `origin` and `destination` count in `places`."""

    places: Sequence[Id]
    origin: Array
    destination: Array
    amount: Array

    @classmethod
    def between(cls, origins: Sequence[Id], destinations: Sequence[Id], amounts: Any) -> Listed:
        number: dict[Id, int] = {}
        origin, destination = (
            np.fromiter((number.setdefault(place, len(number)) for place in ends), int, len(ends))
            for ends in (origins, destinations)
        )
        return cls(list(number), origin, destination, np.asarray(amounts, dtype=float))

    def only(self, kept: Array) -> Listed:
        return Listed(self.places, self.origin[kept], self.destination[kept], self.amount[kept])

    def named(self) -> tuple[list[Id], list[Id], list[float]]:
        origins, destinations = ([self.places[k] for k in end.tolist()] for end in self[1:3])
        return origins, destinations, self.amount.tolist()


class Named(NamedTuple):
    """A commodity of `add_commodity`."""

    supply: Mapping[Id, float]
    cost: Mapping[Id, float]


def finder(kind: str, ids: Collection[Id]) -> Callable[[Any], Id]:
    """Tells the id that a label stands for. In a heading or a key of JSON, the node 7 is the text "7"."""

    def find(label: Any) -> Id:
        name = as_id(int(label) if isinstance(label, float) and label.is_integer() else label)
        is_digits = isinstance(name, str) and name.removeprefix("-").isdecimal() and len(name) < 20
        for candidate in (name, int(name) if is_digits else str(name), normalize("NFC", str(name))):
            # To look for text in a range would take a pass over it.
            if (isinstance(candidate, int) or not isinstance(ids, range)) and candidate in ids:
                return candidate
        raise InputError(f"unknown {kind} {brief(name)}{suggestion(name, ids)}")

    return find


def _by_id(name: str, given: Any, find: Callable[[Any], Id], infinity: float | None) -> dict[Id, float]:
    """From a mapping, a pandas Series or a list of pairs."""
    pairs = given.items() if hasattr(given, "items") else as_list(name, given)
    found: dict[Id, float] = {}
    for pair in pairs:
        if not isinstance(pair, list | tuple) or len(pair) != 2:
            raise InputError(f"{name} must give a number for each id, not {brief(given)}")
        if (key := find(pair[0])) in found:
            raise InputError(f"{name} names {key!r} twice")
        value = infinity if pair[1] is None and infinity else pair[1]
        found[key] = as_number(f"{name}[{key!r}]", value, infinity=infinity)
    return found


@dataclass(frozen=True, eq=False)
class Demand:
    """It is never changed, so that copies of a network can share it."""

    trips: Listed = field(default_factory=lambda: Listed.between([], [], []))  # each pair once, none of 0
    named: Mapping[Id, Named] = field(default_factory=dict)

    def __bool__(self) -> bool:
        return bool(len(self.trips.amount) or self.named)

    def with_trips(self, more: Listed) -> Demand:
        """Those between the same two nodes add up. The caller has checked the nodes and the amounts."""
        number = {place: k for k, place in enumerate(self.trips.places)}
        renumbered = np.array([number.setdefault(place, len(number)) for place in more.places], dtype=int)
        more, count = more.only(more.amount > 0), max(len(number), 1)
        old, new = self.trips, renumbered[more.origin] * count + renumbered[more.destination]
        pairs, slot = np.unique(np.append(old.origin * count + old.destination, new), return_inverse=True)
        amount = np.bincount(slot, np.append(old.amount, more.amount), len(pairs))
        return replace(self, trips=Listed(list(number), *np.divmod(pairs, count), amount))._without_twins()

    def with_commodity(self, store: Store, name: Any, supply: Any, cost: Any) -> Demand:
        with at_place(f"commodity {brief(name)}"):
            if as_id(name) in self.named:
                raise InputError("there is one of this id already")
            supplies = _by_id("supply", supply, finder("node", store.node_rows), None)
            costs = (
                {} if cost is None else _by_id("cost", cost, finder("edge", store.edge_ids().rows), math.inf)
            )
        return replace(self, named={**self.named, as_id(name): Named(supplies, costs)})._without_twins()

    def _without_twins(self) -> Demand:
        origins = (self.trips.places[k] for k in np.unique(self.trips.origin).tolist()) if self.named else ()
        for name in (origin for origin in origins if origin in self.named):
            raise InputError(
                f"{name!r} is the id of a commodity, and also stands for the trips from that node"
            )
        return self

    def within(self, store: Store) -> Demand:
        """Without what concerns the nodes and edges that were removed."""
        if not self:
            return self
        nodes, edges = store.node_rows, store.edge_ids().rows
        is_there = np.array([place in nodes for place in self.trips.places], dtype=bool)
        named = {
            name: Named(
                {v: x for v, x in own.supply.items() if v in nodes},
                {e: x for e, x in own.cost.items() if e in edges},
            )
            for name, own in self.named.items()
        }
        return Demand(self.trips.only(is_there[self.trips.origin] & is_there[self.trips.destination]), named)

    def freeze(self, store: Store) -> Commodities | None:
        """First a commodity for each origin, in the order of the nodes; then those with a name."""
        if not self:
            return None
        rows, count = store.node_rows, len(store.node_ids)
        row = np.array([rows.get(place, -1) for place in self.trips.places], dtype=int)
        origin, destination = row[self.trips.origin], row[self.trips.destination]
        moves = origin != destination
        origins, owner = np.unique(origin[moves], return_inverse=True)
        amount = self.trips.amount[moves]
        entries = [
            (np.arange(len(origins)), origins, np.bincount(owner, amount, len(origins))),
            (owner, destination[moves], -amount),
        ]
        costs = {}
        for k, own in enumerate(self.named.values(), start=len(origins)):
            at = {rows[v]: x for v, x in own.supply.items() if x}
            entries.append((np.full(len(at), k), np.array(list(at), dtype=int), np.array(list(at.values()))))
            if own.cost:
                costs[k] = {store.edge_row_of(e): x for e, x in own.cost.items()}
        owner, node, supply = map(np.concatenate, zip(*entries, strict=True))
        order = np.argsort(owner * count + node)
        ids = [*(store.node_ids[v] for v in origins.tolist()), *self.named]
        ids = ids or [store.node_ids[origin[0]]]  # all trips stay where they are
        return Commodities(ids, owner[order], node[order], supply[order], costs, origin[~moves])

    def records(self) -> dict[str, Iterator[Row]]:
        """As a file holds them, under the keys that are not empty."""

        def by_id(values: Mapping[Id, float]) -> Any:
            """A key of JSON is text, so other ids stand in pairs."""
            is_text = all(isinstance(key, str) for key in values)
            return dict(values) if is_text else [list(pair) for pair in values.items()]

        found: dict[str, Iterator[Row]] = {}
        if len(self.trips.amount):
            trips = zip(*self.trips.named(), strict=True)
            found["trips"] = (dict(zip(TRIP_KEYS, trip, strict=True)) for trip in trips)
        if self.named:
            found["commodities"] = (
                {"id": name, "supply": by_id(own.supply)} | ({"cost": by_id(own.cost)} if own.cost else {})
                for name, own in self.named.items()
            )
        return found

    @classmethod
    def parse(cls, store: Store, records: Mapping[str, Any]) -> Demand:
        """The reverse of `records`."""
        find, trips, demand = finder("node", store.node_rows), list[tuple[Id, Id, float]](), cls()
        for k, entry in enumerate(as_list("trips", records.get("trips", []))):
            try:  # not at_place: there may be millions
                trip = as_mapping("entry", entry, TRIP_KEYS, TRIP_KEYS)
                amount = as_number("amount", trip["amount"], least=0)
                trips.append((find(trip["origin"]), find(trip["destination"]), amount))
            except InputError as error:
                raise InputError(f"trips[{k}]: {error}") from None
        if trips:
            demand = demand.with_trips(Listed.between(*zip(*trips, strict=True)))
        for k, entry in enumerate(as_list("commodities", records.get("commodities", []))):
            with at_place(f"commodities[{k}]"):
                own = as_mapping("entry", entry, ("id", "supply", "cost"), ("id", "supply"))
                demand = demand.with_commodity(store, own["id"], own["supply"], own.get("cost"))
        return demand
