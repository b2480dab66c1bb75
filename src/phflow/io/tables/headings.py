"""The vocabulary of headings, and how well a heading matches each of our keys."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property, lru_cache
from typing import Any

from phflow.io.tables.cells import units


class Fit(IntEnum):
    """How well a heading matches a key, from best to worst. The last two are used only with a warning."""

    CHOSEN = 1  # by the user, with `columns`
    USUAL = 2  # "unit cost"
    OTHER = 3  # "Shipping costs per ton": a known name, once filler and units are gone
    LOOSE = 4  # "Diesel cost": it has the key's own word in it
    HINT = 5  # "Rate": only if no other column can be meant


def word_set(words: str) -> frozenset[str]:
    return frozenset(words.split())


_FILLER = word_set(
    "the of in at i j ij id no nr number name code node vertex arc edge link lane route location city "
    "site point zone total unit shipping shipment transport transportation variable"
)
# These turn a cost, capacity, supply or demand into something else.
_SPOILERS = word_set(
    "total fixed reduced marginal shadow remaining spare unused used residual slack unmet excess met "
    "shortage surplus old previous last prior average avg mean peak min minimum max maximum share "
    "ratio center centre code id type class rank date time day holding storage penalty utilization "
    "utilisation cost price capacity supply demand flow factor limit"
)
# Places, in the order in which goods pass them.
STAGES = (
    word_set("supplier plant factory producer mill mine farm vendor manufacturer facility source origin"),
    word_set("warehouse depot hub dc center centre distribution terminal"),
    word_set("customer client shop store market retailer consumer town outlet sink destination"),
)
_PLACES = frozenset().union(*STAGES)
_SUMS = word_set(
    "total sum subtotal summe gesamt average objective "
    "shipped sent received delivered used shipment outflow inflow lhs"
)
_IN_TOTALS = _SUMS | word_set("grand cost flow out in of all supply demand row column value function")


@lru_cache(4096)
def _plain(heading: str) -> str:
    words = re.sub(r"[(\[].*?[)\]]|[-_.:#*]", " ", heading)
    return " ".join(re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", words).lower().split())


def plain(heading: Any) -> str:
    """Return a heading in lower case, without a unit in brackets, and with single blanks for _ and -."""
    return "" if heading is None else _plain(str(heading)[:200])


@lru_cache(4096)
def _words(plain_heading: str) -> tuple[str, ...]:
    name = re.split(r"\b(?:per|je|pro|par|por)\b|/(?!\s*(?:supply|demand))", plain_heading)[0]
    words = re.findall(r"[^\W\d_]+|\d+", name)
    return tuple(re.sub(r"(?<=\w\w[^s])s$", "", re.sub("ies$", "y", word)) for word in words)


def words_of(heading: Any) -> tuple[str, ...]:
    """Return a heading's words in the singular, without what follows "per" or a slash."""
    return _words(plain(heading))


@lru_cache(4096)
def _core(heading: str, unit_words: frozenset[str]) -> str:
    """Return a heading without filler words and units.

    Single letters other than t and h are kept: the G in "Demand G" is more likely a name than grams.
    """
    first, *rest = [word for word in words_of(heading) if word not in _FILLER] or [""]
    return " ".join([first, *(w for w in rest if w not in unit_words or (len(w) == 1 and w not in "th"))])


@dataclass(frozen=True)
class Names:
    """The headings that mean one key, as comma-separated lists: one for each Fit from USUAL to HINT."""

    usual: str = ""
    other: str = ""
    stems: str = ""
    hints: str = ""
    unless: frozenset[str] = frozenset()  # words that rule out all but the usual names
    unit_words: frozenset[str] = units.AMOUNT_WORDS

    @cached_property
    def _lists(self) -> list[set[str]]:
        usual, other, stems, hints = (
            set(filter(None, (name.strip() for name in names.split(","))))
            for names in (self.usual, self.other, self.stems, self.hints)
        )
        return [usual, other | {name for name in usual if len(name) > 1}, stems, hints]

    def fit(self, heading: Any) -> Fit | None:
        usual, other, stems, hints = self._lists
        name = plain(heading)
        if name in usual:
            return Fit.USUAL
        words, core = _words(name), _core(name, self.unit_words)
        if self.unless.intersection(words):
            return None
        if core in other or " ".join(words) in other:
            return Fit.OTHER
        if stems.intersection(words) and not (_SPOILERS - stems - {"total"}).intersection(words):
            return Fit.LOOSE
        return Fit.HINT if core in hints or name in hints else None


Vocabulary = Mapping[str, Names]

_KINDS_OF_END = _PLACES | word_set("port station airport country region")  # as in "From warehouse"
ENDS: Vocabulary = {
    "from": Names(
        "from, source, tail, origin, start, src, from node, source node, start node",
        "ship from, orig, begin, init, departure, sender, shipper, upstream, node 1, node a, bus 0, "
        "from bus, supply node, supply point, von, quelle, origen, desde, origine, de",
        hints="u, i",
        unit_words=_KINDS_OF_END,
    ),
    "to": Names(
        "to, target, head, destination, end, dst, dest, sink, to node, target node, end node",
        "ship to, term, arrival, receiver, recipient, downstream, node 2, node b, bus 1, to bus, nach, ziel, "
        "demand node, demand point, destino, hasta, vers, ver",
        hints="v, j",
        unit_words=_KINDS_OF_END,
    ),
}
_SUPPLY = Names(
    "supply, net supply",
    "available, availability, avail, production, output, offer, supply quantity, supply amount, supply qty, "
    "quantity available, available quantity, available supply, amount available, supply limit, net outflow, "
    "inventory, stock, on hand, stock on hand, angebot, offre, oferta",
    stems="supply, available, availability",
)
_DEMAND = Names(
    "demand",
    "required, requirement, need, needed, order, ordered, consumption, request, requested, load, allocation, "
    "demand quantity, demand amount, demand qty, quantity required, required quantity, quantity demanded, "
    "order quantity, quantity ordered, net demand, bedarf, nachfrage, demande, demanda",
    stems="demand, demanded, required, requirement, needed",
)
_CAPACITY = "capacity, cap, max capacity, maximum capacity, capacity limit, kapazität, capacité, capacidad"
EDGES: Vocabulary = {
    "id": Names("id, edge, arc, edge id, arc id", hints="name"),
    "cost": Names(
        "cost, costs, weight, unit cost, cost per unit, price",
        "c, cij, freight, freight cost, freight rate, flow cost, cost coefficient, kosten, coût, costo, "
        "coste",
        stems="cost, price",
        hints="rate, tariff, fare, charge",
        unless=frozenset({"total"}),
    ),
    "capacity": Names(
        "capacity, cap, upper, upper bound, ub, max, maximum, max flow",
        f"{_CAPACITY}, u, uij, upperbound, upper limit, upper capacity, limit, flow limit, maximum flow, "
        "maxflow, flow capacity, max quantity, max qty, max amount, max volume, max load, flow max, "
        "capacity max, at most, upper bd, max cap, truck limit, daily limit, weekly limit, monthly limit",
        hints="bound, bandwidth",
        stems="capacity, cap",
        unless=_PLACES | {"supply", "production"},
    ),
    "lower": Names(
        "lower, lower bound, lb, min, minimum, min flow",
        "l, lij, lowerbound, lower limit, minimum flow, minflow, min capacity, minimum capacity, "
        "lower capacity, capacity min, min quantity, min qty, min amount, min volume, min load, flow min, "
        "at least, lower bd, low, contract minimum, contract min",
    ),
    "fixed_cost": Names("fixed cost, fixed costs, fixed charge, setup cost, opening cost"),
    "integer": Names("integer, integral, whole"),
    "two_way": Names("two way, twoway, bidirectional, both ways"),
    "ramp": Names("ramp, ramp limit, ramp rate, max ramp"),
    "gain": Names("gain, efficiency", "yield, gain factor, multiplier"),
    "loss": Names(other="loss, losse, loss rate"),
    "transit": Names("transit, transit time", unless=frozenset({"transit"})),
    "coefficient": Names("coefficient, congestion, congestion coefficient"),
    "power": Names("power, congestion power"),
    "inertia": Names("inertia"),
    "friction": Names("friction"),
    "initial_flow": Names("initial flow"),
    "design_volume": Names("design volume"),
    # A long table repeats these on every edge from a supplier, or to a customer.
    "supply": Names(
        other="supply, available, availability, plant capacity, source capacity, supplier capacity, "
        "supply capacity, factory capacity, origin capacity, production capacity",
        stems="supply",
    ),
    "demand": Names(other="demand, requirement", stems="demand"),
}
NODE_ID = Names(
    "id, node, node id, node name, vertex",
    "supply node, supply point, demand node, demand point, knoten, nodo, noeud, bus",
    hints="name, i",
)
AMOUNTS: Vocabulary = {
    "supply": _SUPPLY,
    "demand": _DEMAND,
    "capacity": Names("capacity", f"{_CAPACITY}, supply capacity, production capacity", stems="capacity"),
}
NODES: Vocabulary = {
    **AMOUNTS,
    # Positive for a supply, as in the textbooks.
    "balance": Names(
        "balance, b",
        "bi, b i, net production, supply demand, supply or demand, supply and demand, flow balance",
    ),
    # The heading does not say which sign a supply has.
    "amount": Names(
        other="net flow, netflow, net, imbalance, net balance, net inflow, net requirement, demand supply, "
        "demand or supply, quantity, qty, amount, net quantity, net amount, rhs, menge",
        hints="value, volume, flow, unit, units, surplus, excess, injection, external flow, net position",
    ),
    "x": Names("x, lon, longitude", "pos x, x pos, x coord, coord x, x coordinate, lng, long, easting"),
    "y": Names("y, lat, latitude", "pos y, y pos, y coord, coord y, y coordinate, northing"),
    "throughput": Names(
        "throughput", "max throughput, maximum throughput, throughput limit, throughput capacity"
    ),
    "through": Names("through, through traffic"),
    "reservoir": Names("reservoir"),
    "initial": Names(
        "initial, initial stock", "initial inventory, opening stock, start stock, initial level"
    ),
    "final": Names("final, final stock", "final inventory, closing stock, end stock, final level"),
    "cyclic": Names("cyclic"),
    "final_value": Names("final value, end value, terminal value, salvage value"),
    "storage": Names("storage, storage capacity, reservoir capacity"),
    "holding_cost": Names("holding cost, storage cost, reservoir cost"),
    "supply_cost": Names("supply cost, production cost", "cost, purchase cost, manufacturing cost"),
    "leak": Names("leak"),
    "capacitance": Names("capacitance"),
    "input": Names("input"),
    "input_lower": Names("input lower, input min, input minimum, min supply"),
    "input_capacity": Names("input capacity, input max, input maximum, max supply"),
    "input_cost": Names("input cost"),
    "input_ramp": Names("input ramp, ramp, ramp limit, ramp rate, max ramp"),
    "input_fixed_cost": Names("input fixed cost, fixed cost, fixed costs, fixed charge, opening cost"),
}
# In a network over time, some headings mean something else, and some more are known.
_EDGES_OVER_TIME: Vocabulary = {
    **EDGES,
    "transit": Names(
        "transit, transit time", "travel time, lead time, delay, duration, time", unit_words=units.TIME_WORDS
    ),
}
_NODES_OVER_TIME: Vocabulary = {
    **{key: names for key, names in NODES.items() if key != "capacity"},
    "supply": Names(
        _SUPPLY.usual, _SUPPLY.other, _SUPPLY.stems, unless=frozenset({"inventory", "stock", "hand"})
    ),
    "initial": Names(NODES["initial"].usual, f"{NODES['initial'].other}, inventory, stock, on hand"),
    "storage": Names(f"{NODES['storage'].usual}, capacity"),
    "holding_cost": Names(f"{NODES['holding_cost'].usual}, cost"),
}
TIME = Names(
    "time, t, date, datetime, date time, timestamp, hour, day, period",
    "time stamp, minute, second, week, month, year, interval, time interval, step, time step, timestep, "
    "snapshot, mtu, start time, start date, time of day, local time, time utc, utc time, zeit, datum",
    unit_words=units.TIME_WORDS,
)
TRIP_AMOUNT = Names(
    "amount, trips, trip, demand, volume, flow, quantity",
    "qty, count, number of trip, trip count, od demand, od flow, vehicle, traffic, passenger",
)
COMMODITY = Names("commodity, commodities", "product")
# A title that is enough to read numbers without a header.
TITLES: Vocabulary = {**AMOUNTS, "cost": EDGES["cost"]}
# Columns of objects that only a DataFrame can hold.
_NESTED_IN_EDGES: Vocabulary = {key: Names(key) for key in ("piecewise", "pump")}
_NESTED_IN_NODES: Vocabulary = {"position": Names("position", "pos")}


def edge_vocabulary(over_time: bool, is_frame: bool) -> Vocabulary:
    return {**(_EDGES_OVER_TIME if over_time else EDGES), **(_NESTED_IN_EDGES if is_frame else {})}


def node_vocabulary(over_time: bool, is_frame: bool) -> Vocabulary:
    return {**(_NODES_OVER_TIME if over_time else NODES), **(_NESTED_IN_NODES if is_frame else {})}


def best_key(heading: Any, vocabulary: Vocabulary) -> tuple[Fit, str] | None:
    fits = [(fit, key) for key, names in vocabulary.items() if (fit := names.fit(heading)) is not None]
    return min(fits, key=lambda pair: pair[0], default=None)


def key_of(heading: Any, vocabulary: Vocabulary, least: Fit = Fit.OTHER) -> str | None:
    """Return the key that a heading matches best, if the match is at least as good as `least`."""
    found = best_key(heading, vocabulary) if isinstance(heading, str) else None
    return found[1] if found and found[0] <= least else None


def stage_of(heading: Any) -> int | None:
    """Return the index in STAGES, the supply chain, of a heading such as "Plant ID" or "Customers"."""
    words = set(words_of(heading)) - _FILLER
    return next((k for k, places in enumerate(STAGES) if words and words <= places), None)


def side_of_place(heading: Any) -> int:
    """Return 1 for a heading of the first stage, which supplies; -1 for the last, which demands; else 0."""
    return {0: 1, 1: 0, 2: -1, None: 0}[stage_of(heading)]


def id_fit(heading: Any) -> Fit | None:
    """Return how well a heading fits a column of node names, or None if it does not."""
    fit, words = NODE_ID.fit(heading), set(words_of(heading))
    names_a_place = stage_of(heading) is not None or words & {"node", "location", "city", "site"}
    return fit or (Fit.OTHER if names_a_place and words <= _FILLER | _PLACES else None)


def is_total(cell: Any) -> bool:
    """Return whether a cell labels a sum, or another figure that was computed from the data."""
    words = set(words_of(cell)) if isinstance(cell, str) else set()
    return not words.isdisjoint(_SUMS) and words <= _IN_TOTALS
