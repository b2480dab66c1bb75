"""Trips and commodities as the user states them, by the ids of nodes and edges."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from numbers import Real
from typing import Any, NamedTuple
from unicodedata import normalize

import numpy as np

from phflow._common import Array, Id, brief, suggestion
from phflow.errors import InputError
from phflow.network import profiles, records
from phflow.network.commodities import Commodities
from phflow.network.data import NetworkData
from phflow.network.profiles import Profile, Series, as_timed, may_have_sign, undated
from phflow.network.records import CONTROL_DEFAULTS, CommodityStock, Row
from phflow.network.rows import Controls, Nodes
from phflow.network.store import Store
from phflow.network.values import as_id, as_list, as_mapping, as_number, as_positive, at_place

TRIP_KEYS = ("origin", "destination", "amount")


class Listed(NamedTuple):
    """A list of trips, in columns. `origin` and `destination` are indices into `places`."""

    places: Sequence[Id]
    origin: Array
    destination: Array
    amount: Array
    timed: tuple[tuple[Id, Id, Profile], ...] = ()  # further trips, whose amounts vary in time

    @classmethod
    def between(cls, origins: Sequence[Id], destinations: Sequence[Id], amounts: Any) -> Listed:
        number: dict[Id, int] = {}
        origin, destination = (
            np.fromiter((number.setdefault(place, len(number)) for place in ends), int, len(ends))
            for ends in (origins, destinations)
        )
        return cls(list(number), origin, destination, np.asarray(amounts, dtype=float))

    def only(self, kept: Array) -> Listed:
        return self._replace(
            origin=self.origin[kept], destination=self.destination[kept], amount=self.amount[kept]
        )

    def named(self) -> tuple[list[Id], list[Id], list[float]]:
        origins, destinations = ([self.places[k] for k in end.tolist()] for end in self[1:3])
        return origins, destinations, self.amount.tolist()


# A commodity of `add_commodity`: each of these keys maps the ids of nodes, or of edges, to checked values.
_KINDS = {"supply": "node", "cost": "edge", "capacity": "edge", "input": "node", "reservoir": "node"}
COMMODITY_KEYS = (*_KINDS, "size")
_LARGEST_SIZE = 1e9  # a size is a coefficient beside a 1; solvers drop one that is too small beside another


def finder(kind: str, ids: Collection[Id]) -> Callable[[Any], Id]:
    """Return a function from a label to its id. In a heading or a JSON key, the node 7 is the text "7"."""

    def find(label: Any) -> Id:
        name = as_id(int(label) if isinstance(label, float) and label.is_integer() else label)
        is_digits = isinstance(name, str) and name.removeprefix("-").isdecimal() and len(name) < 20
        for candidate in (name, int(name) if is_digits else str(name), normalize("NFC", str(name))):
            # To look for text in a range would take a pass over it.
            if (isinstance(candidate, int) or not isinstance(ids, range)) and candidate in ids:
                return candidate
        raise InputError(f"unknown {kind} {brief(name)}{suggestion(name, ids)}")

    return find


def _checked(key: str, name: str, value: Any, store: Store) -> Any:
    """Check what a commodity states for one node or edge. `name` is what a message calls it."""
    value = store.without_durations({key: value})[key]
    if key in ("input", "reservoir"):
        with at_place(name):
            if key == "input":
                return records.control_row("input", value, name)
            row = records.reservoir_row(as_mapping(key, value, CommodityStock.__annotations__))
            return {column: x for column, x in row.items() if column != "reservoir"}
    value = as_timed(name, value, "a commodity", None if key == "supply" else math.inf)
    if key == "capacity" and isinstance(value, float | Series) and may_have_sign(value, -1):
        raise InputError(f"{name} must not be negative")
    return value


def _by_id(key: str, given: Any, store: Store) -> dict[Id, Any]:
    """Read a mapping, a pandas Series or a list of pairs."""
    find = finder(_KINDS[key], store.node_rows if _KINDS[key] == "node" else store.edge_ids().rows)
    found: dict[Id, Any] = {}
    if isinstance(given, Real):
        raise InputError(f"{key} must map the id of each {_KINDS[key]} to its value, not be {brief(given)}")
    for pair in given.items() if hasattr(given, "items") else as_list(key, given):
        if not isinstance(pair, list | tuple) or len(pair) != 2:
            raise InputError(f"{key} must give a number for each id, not {brief(given)}")
        if (name := find(pair[0])) in found:
            raise InputError(f"{key} names {name!r} twice")
        found[name] = _checked(key, f"{key}[{name!r}]", pair[1], store)
    return found


def _stock_at(nodes: Nodes, v: int, stock: Row) -> Row:
    """Give a cyclic stock the one level at which it starts and ends."""
    levels = {stock[key] for key in ("initial", "final") if key in stock}
    if not nodes.cyclic[v] or not levels:
        return stock
    if len(levels) > 1:
        raise InputError(
            f"node {nodes.ids[v]!r}: a cyclic stock cannot go from {stock['initial']:g} to {stock['final']:g}"
        )
    return stock | dict.fromkeys(("initial", "final"), levels.pop())


@dataclass(frozen=True, eq=False)
class Demand:
    """A network's trips and commodities. It is immutable, so copies of a network can share it."""

    trips: Listed = field(default_factory=lambda: Listed.between([], [], []))  # each pair once, none of 0
    named: Mapping[Id, Row] = field(default_factory=dict)
    timed_trips: tuple[tuple[Id, Id, Profile], ...] = ()  # those whose amount is a series or a function

    def __bool__(self) -> bool:
        return bool(len(self.trips.amount) or self.named or self.timed_trips)

    def with_trips(self, more: Listed) -> Demand:
        """Add trips, which the caller has validated. Those between the same two nodes add up."""
        number = {place: k for k, place in enumerate(self.trips.places)}
        renumbered = np.array([number.setdefault(place, len(number)) for place in more.places], dtype=int)
        more, count = more.only(more.amount > 0), max(len(number), 1)
        old, new = self.trips, renumbered[more.origin] * count + renumbered[more.destination]
        pairs, slot = np.unique(np.append(old.origin * count + old.destination, new), return_inverse=True)
        amount = np.bincount(slot, np.append(old.amount, more.amount), len(pairs))
        trips = Listed(list(number), *np.divmod(pairs, count), amount)
        return replace(self, trips=trips, timed_trips=self.timed_trips + more.timed)._checked_ids()

    def with_commodity(self, store: Store, name: Any, record: Mapping[str, Any]) -> Demand:
        with at_place(f"commodity {brief(name)}"):
            if as_id(name) in self.named:
                raise InputError("there is one of this id already")
            record = as_mapping("commodity", record, COMMODITY_KEYS)
            own: Row = {key: _by_id(key, record[key], store) for key in _KINDS if record.get(key) is not None}
            if (size := as_positive("size", record.get("size", 1.0))) != 1:
                own["size"] = size
            if not 1 / _LARGEST_SIZE <= size <= _LARGEST_SIZE:
                raise InputError(
                    f"size must lie between {1 / _LARGEST_SIZE:g} and {_LARGEST_SIZE:g}, not {size:g}; "
                    "state the commodity in another unit"
                )
        return replace(self, named={**self.named, as_id(name): {"supply": {}} | own})._checked_ids()

    def _checked_ids(self) -> Demand:
        """Return this demand, unless a commodity has the id of an origin of trips: then raise."""
        if self.named:
            origins = [self.trips.places[k] for k in np.unique(self.trips.origin).tolist()]
            if twins := self.named.keys() & {*origins, *(trip[0] for trip in self.timed_trips)}:
                raise InputError(
                    f"{twins.pop()!r} is the id of a commodity, and also stands for the trips from that node"
                )
        return self

    def within(self, store: Store) -> Demand:
        """Drop what concerns the nodes and edges that were removed."""
        known = {"node": store.node_rows, "edge": store.edge_ids().rows}
        is_there = np.array([place in known["node"] for place in self.trips.places], dtype=bool)
        named = {name: dict(own) for name, own in self.named.items()}
        for own in named.values():
            for key in own.keys() & _KINDS:
                own[key] = {i: x for i, x in own[key].items() if i in known[_KINDS[key]]}
        trips = self.trips.only(is_there[self.trips.origin] & is_there[self.trips.destination])
        timed = tuple(trip for trip in self.timed_trips if all(end in known["node"] for end in trip[:2]))
        return Demand(trips, named, timed)

    def profiles(self) -> Iterator[Profile]:
        """Yield every series and function of time."""
        stated = (x for own in self.named.values() for key in own.keys() & _KINDS for x in own[key].values())
        values = (x for entry in stated for x in (entry.values() if isinstance(entry, dict) else [entry]))
        yield from (x for x in values if isinstance(x, Profile))
        yield from (trip[2] for trip in self.timed_trips)

    def _supplies(self, store: Store) -> tuple[list[Id], list[tuple[Array, Array, Array]], Array]:
        """Turn the trips into one commodity per origin.

        Return the origins' ids; their constant supplies, as triples of arrays (commodity, node, amount); and
        the nodes that have trips to themselves.
        """
        row = np.array([store.node_rows.get(place, -1) for place in self.trips.places], dtype=int)
        origin, destination = row[self.trips.origin], row[self.trips.destination]
        moves = origin != destination
        timed = np.array([store.node_rows[trip[0]] for trip in self.timed_trips], dtype=int)
        origins = np.union1d(origin[moves], timed)
        if not len(origins) and not self.named:  # all trips stay where they are
            origins = origin[:1]
        owner, amount = np.searchsorted(origins, origin[moves]), self.trips.amount[moves]
        sent = np.bincount(owner, amount, len(origins))
        entries = [
            (np.flatnonzero(sent), origins[sent > 0], sent[sent > 0]),
            (owner, destination[moves], -amount),
        ]
        return [store.node_ids[v] for v in origins.tolist()], entries, origin[~moves]

    def added_to(self, network: NetworkData, store: Store) -> NetworkData:
        """Add a commodity for each origin, in the order of the nodes, and then those with a name."""
        if not self:
            return network
        (origins, entries, staying), rows = self._supplies(store), store.node_rows
        named = list(enumerate(self.named.values(), start=len(origins)))
        timed = partial(undated, start=network.start, unit=network.time_unit)

        def stated(key: str) -> dict[int, dict[int, Any]]:
            """Return the values of one key, by commodity and by the row of the node or edge."""
            row_of = store.row_of if _KINDS[key] == "node" else store.edge_row_of
            return {k: {row_of(i): timed(x) for i, x in own[key].items()} for k, own in named if own.get(key)}

        series: dict[int, dict[int, Any]] = {}
        for k, own in stated("supply").items():
            at = {v: x for v, x in own.items() if x and isinstance(x, float)}
            entries.append((np.full(len(at), k), np.array(list(at), dtype=int), np.array(list(at.values()))))
            if varying := {v: x for v, x in own.items() if isinstance(x, Profile)}:
                series[k] = varying
        owner, node, supply = map(np.concatenate, zip(*entries, strict=True))
        for origin, destination, amount in self.timed_trips:
            own = series.setdefault(k := origins.index(origin), {})
            for v, sign in ((rows[origin], 1.0), (rows[destination], -1.0)):
                before = own.get(v, float(supply[(owner == k) & (node == v)].sum()))
                own[v] = profiles.weighted_sum([(1.0, before), (sign, timed(amount))])
        order = np.argsort(owner * len(rows) + node)
        stocks = {
            k: {v: _stock_at(network.nodes, v, stock) for v, stock in own.items()}
            for k, own in stated("reservoir").items()
        }
        commodities = Commodities(
            ids=[*origins, *self.named],
            owner=owner[order],
            node=node[order],
            supply=supply[order],
            costs=stated("cost"),
            staying=staying,
            capacities=stated("capacity"),
            series=series,
            stocks=stocks,
            sizes={k: own["size"] for k, own in named if "size" in own},
        )
        return replace(network, commodities=commodities, controls=_with_inputs(network, stated("input")))

    def records(self) -> dict[str, Iterator[Row]]:
        """Return the trips and the commodities as a file holds them, under the keys that are not empty."""

        def as_record(key: str, value: Any) -> Any:
            """Return what a commodity states under a key. Ids that cannot be JSON keys come as pairs."""
            if key == "size":
                return value
            convert = _control_record if key == "input" else records.plain_value
            plain = {i: convert(x) for i, x in value.items()}
            return plain if all(isinstance(i, str) for i in plain) else [list(pair) for pair in plain.items()]

        found: dict[str, Iterator[Row]] = {}
        if len(self.trips.amount) or self.timed_trips:
            timed = ((*ends, records.plain_value(amount)) for *ends, amount in self.timed_trips)
            trips = itertools.chain(zip(*self.trips.named(), strict=True), timed)
            found["trips"] = (dict(zip(TRIP_KEYS, trip, strict=True)) for trip in trips)
        if self.named:
            found["commodities"] = (
                {"id": name} | {key: as_record(key, x) for key, x in own.items() if x or key == "supply"}
                for name, own in self.named.items()
            )
        return found

    @classmethod
    def parse(cls, store: Store, stated: Mapping[str, Any]) -> Demand:
        """Read what `records` has written."""
        find, trips, demand = finder("node", store.node_rows), list[tuple[Id, Id, Any]](), cls()
        for k, entry in enumerate(as_list("trips", stated.get("trips", []))):
            try:  # not at_place: there may be millions
                trip = as_mapping("entry", entry, TRIP_KEYS, TRIP_KEYS)
                origin, destination = find(trip["origin"]), find(trip["destination"])
                trips.append((origin, destination, _as_trip_amount(trip["amount"], store)))
            except InputError as error:
                raise InputError(f"trips[{k}]: {error}") from None
        if trips:
            constant = [trip for trip in trips if isinstance(trip[2], float)]
            listed = Listed.between(*(zip(*constant, strict=True) if constant else ([], [], [])))
            timed = tuple(trip for trip in trips if isinstance(trip[2], Profile) and trip[0] != trip[1])
            demand = demand.with_trips(listed._replace(timed=timed))
        for k, entry in enumerate(as_list("commodities", stated.get("commodities", []))):
            with at_place(f"commodities[{k}]"):
                own = as_mapping("entry", entry, ("id", *COMMODITY_KEYS), ("id",))
                if not own.keys() & {"supply", "input", "reservoir"}:
                    raise InputError("entry lacks the key 'supply'")
                demand = demand.with_commodity(store, own.pop("id"), own)
        return demand


def _as_trip_amount(value: Any, store: Store) -> float | Profile:
    if not profiles.varies_in_time(value):
        return as_number("amount", value, least=0)
    amount = as_timed("amount", store.without_durations({"amount": value})["amount"], "a trip")
    if isinstance(amount, Series) and may_have_sign(amount, -1):
        raise InputError("amount must not be negative")
    return amount


def _control_record(row: Row) -> Row:
    return records.priced_record({key: x for key, x in row.items() if x != CONTROL_DEFAULTS.get(key)})


def _with_inputs(network: NetworkData, by_owner: Mapping[int, Mapping[int, Row]]) -> Controls:
    """Return the network's controls, followed by the inputs of the commodities."""
    inputs: list[Row] = [
        row | {"owner": k, "target": v} for k, own in by_owner.items() for v, row in own.items()
    ]
    first, targets = len(network.controls), np.array([row["target"] for row in inputs], dtype=int)
    owners = np.array([row["owner"] for row in inputs], dtype=int)
    controls = network.controls.appended(network.nodes.named(targets), target=targets, owner=owners)
    for key in CONTROL_DEFAULTS.keys() - {"target", "owner", "is_pump"} if inputs else ():
        given = {first + j: row[key] for j, row in enumerate(inputs) if key in row}
        values = {k: undated(x, network.start, network.time_unit) for k, x in given.items()}
        controls = controls.with_values(key, values)
    functions = {first + j: row["function"] for j, row in enumerate(inputs) if "function" in row}
    ids = [*network.controls.ids, *network.nodes.named(targets)]
    return replace(controls, ids=ids, function={**controls.function, **functions})
