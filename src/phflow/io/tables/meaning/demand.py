"""Reads trips and commodities. Their blocks are set apart, and read once the network is known.

Trips are a list with a row for each pair of nodes, or a matrix with a row for each origin.
"""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from phflow._common import Array, Id, brief, counted, first_where, listing, number_text
from phflow.errors import InputError
from phflow.io.tables.blocks import Block
from phflow.io.tables.cells.numbers import DASHES, holds_numbers, is_figure
from phflow.io.tables.cells.sheet import Column, label_in
from phflow.io.tables.choices import Choices, flag
from phflow.io.tables.headings import (
    COMMODITY,
    EDGES,
    ENDS,
    NODES,
    TRIP_AMOUNT,
    Fit,
    id_fit,
    is_total,
    key_of,
    plain,
    words_of,
)
from phflow.io.tables.meaning.edge_lists import ends_of, entries_of
from phflow.io.tables.meaning.reading import AMOUNT_KEYS, Reading, Values, require_aligned
from phflow.network.demand import Demand, Listed, finder
from phflow.network.store import Store
from phflow.network.values import at_place

Finder = Callable[[Any], Id]
_INITIALS = {"o": "from", "d": "to", "o zone": "from", "d zone": "to", "o zone id": "from", "d zone id": "to"}
ByCommodity = dict[Id, dict[Id, float]]


def _end_named(heading: Any) -> str | None:
    return _INITIALS.get(plain(heading)) or key_of(heading, ENDS, Fit.HINT)


def _trip_ends(block: Block) -> tuple[Column, Column] | None:
    """Return the columns of the origins and of the destinations if the block is a list; otherwise None."""
    ends = [[column for column in block.columns if _end_named(column.heading) == key] for key in ENDS]
    return (ends[0][0], ends[1][0]) if all(len(columns) == 1 for columns in ends) else None


def _ids_by(find: Finder, column: Column) -> list[Id]:
    """Return the nodes or the edges that a column names."""
    column.require_filled()
    known: dict[Any, Id] = {}
    for k, cell in enumerate(cells := column.cells.tolist()):
        try:
            if not isinstance(cell, str | int | float) or cell not in known:
                known[cell] = find(label_in(cell))
        except InputError as error:
            raise column.place(k).error(str(error)) from None
    return [known[cell] for cell in cells]


def _amounts_in(column: Column, reading: Reading) -> Array:
    """Return the amounts in a column. An empty cell or a dash is 0."""
    amounts, _ = reading.numbers.read(
        column, "the amount", otherwise=lambda cell: 0.0 if isinstance(cell, str) and cell in DASHES else None
    )
    if (k := first_where(amounts < 0)) is not None:
        raise column.place(k).error(f"the amount must not be negative, but is {amounts[k]:g}")
    return np.nan_to_num(amounts)


def _amount_column(block: Block, others: list[Column], reading: Reading) -> Column:
    """Return the column of amounts: the user's choice, one with such a heading, or the only numeric one."""
    chosen = [column for column in others if reading.choices.key_of(column, ["demand"])]
    named = [column for column in others if TRIP_AMOUNT.fit(column.heading)]
    candidates = chosen or named or [column for column in others if holds_numbers(column)]
    if not candidates:
        raise block.place.error("there is no column 'amount'")
    if len(candidates) > 1:
        names = [column.address for column in candidates]
        way = "keep one" if block.sheet.is_frame else f"choose one, as in {flag('demand', names[0])}"
        raise block.place.error(f"{listing(names)} may each be the amount; {way}")
    if chosen:
        reading.choices.use("demand")
    elif not named:
        block.place.warn(f"the {candidates[0]} is read as the amount")
    return candidates[0]


def _read_trip_list(
    block: Block, ends: tuple[Column, Column], find: Finder, reading: Reading, but: Column | None = None
) -> tuple[Listed, Array]:
    """Return the trips in a list, and the mask of the rows that hold them. The column `but` is skipped."""
    require_aligned(block)
    others = [column for column in block.columns if column not in (*ends, but)]
    column, (entries, totals) = _amount_column(block, others, reading), entries_of(block, *ends)
    column[entries].require_filled()
    reading.numbers.consult([column])
    amounts = _amounts_in(column[entries], reading)
    for k in np.flatnonzero(totals)[-1:].tolist():
        reading.compare_total(column[k : k + 1], Values(amounts, {}, column))
    trips = Listed.between(_ids_by(find, ends[0][entries]), _ids_by(find, ends[1][entries]), amounts)
    reading.ledger.found(block, f"a list of {counted(len(amounts), 'trip')}")
    for end, key in zip(ends, ("origin", "destination"), strict=True):
        reading.ledger.used(block, end, key)
    reading.ledger.used(block, column, "amount", "", f"total {number_text(amounts.sum())}")
    for other in (other for other in others if other is not column):
        reading.ledger.unused(block, other)
    return trips, entries


def _warn_of_repeats(trips: Listed, rows: Column) -> None:
    """Warn of a pair of nodes that a file lists twice, since rows may have been pasted twice."""
    pairs = trips.origin * len(trips.places) + trips.destination
    again = np.setdiff1d(np.arange(len(pairs)), np.unique(pairs, return_index=True)[1])
    if len(again) and not rows.sheet.is_frame:
        k = int(again[0])
        origin, destination = trips.places[trips.origin[k]], trips.places[trips.destination[k]]
        rows.place(k).warn(f"the trips from {origin!r} to {destination!r} are listed again, and add up")


def _with_header(block: Block) -> list[Column]:
    """Return a matrix's columns. A first row of numbers is its header, unless the corner is a number too."""
    if block.has_header:
        return block.columns
    if len(block.columns) < 2 or is_figure(block.row(0)[0]):
        raise block.place.error(
            "expected the header origin, destination, amount; or a matrix with the nodes above and to the "
            "left, and no number in its corner"
        )
    top = int(block.columns[0].rows[0])
    return [replace(column[1:], heading=column.cells[0], top=top) for column in block.columns]


def is_node(find: Finder, label: Any) -> bool:
    try:
        find(label)
    except InputError:
        return False
    return True


def _read_matrix(block: Block, find: Finder, reading: Reading) -> Listed:
    def is_sum(label: Any) -> bool:
        return is_total(label) and not is_node(find, label)

    require_aligned(block)
    labels, *columns = _with_header(block)
    kept = np.array([not is_sum(label) for label in labels.cells], dtype=bool)
    columns = [column[kept] for column in columns if not is_sum(column.heading)]
    try:
        above = [find(column.heading) for column in columns]
    except InputError as error:
        raise block.place.error(
            f"expected the columns origin, destination and amount, or a column for each destination; {error}"
        ) from None
    left = _ids_by(find, labels[kept])
    for names in (left, above):
        if len(set(names)) < len(names):
            name = next(name for k, name in enumerate(names) if name in names[:k])
            raise block.place.error(f"the matrix of trips has {brief(name)} twice")
    reading.numbers.consult(columns)
    table = np.array([_amounts_in(column, reading) for column in columns]).reshape(len(above), len(left))
    reading.ledger.found(block, f"a matrix of trips, {len(left)} by {len(above)}")
    # As in "to \ from", the corner may say that the rows are the destinations.
    is_turned = _end_named(re.split(r"[/\\]", str(labels.heading))[0].strip()) == "to"
    rows = "destination" if is_turned else "origin"
    reading.ledger.used(block, f"a row for each {rows}", "amount", "", f"total {number_text(table.sum())}")
    column, row = np.nonzero(table)
    ends = (len(left) + column, row) if is_turned else (row, len(left) + column)
    return Listed([*left, *above], *ends, table[column, row])


def _read_trips(blocks: list[Block], nodes: Collection[Id], reading: Reading) -> Demand:
    demand, find = Demand(), finder("node", nodes)
    for block in blocks:
        # The columns of a matrix may be nodes called "source" and "sink".
        is_matrix = all(is_node(find, heading) for heading in block.headings[1:])
        if is_matrix or (ends := _trip_ends(block)) is None:
            trips = _read_matrix(block, find, reading)
        else:
            trips, entries = _read_trip_list(block, ends, find, reading)
            _warn_of_repeats(trips, ends[0][entries])
        demand = demand.with_trips(trips)
    return demand


def trips_from_blocks(blocks: list[Block], nodes: Collection[Id], reading: Reading) -> Listed:
    """Read trips between the nodes of a network that exists already."""
    tables = [block for block in blocks if len(block.columns) > 1]
    if not tables:
        raise InputError("it holds no table of trips")
    trips = _read_trips(tables, nodes, reading).trips
    reading.ledger.warn_of_the_unused()
    return trips


def _is_titled_trips(block: Block) -> bool:
    """Return whether a block has a title such as "trips", "city_trips", "OD" or "Trip table"."""
    names = {"trip", "od", "o d", "origin destination"}
    titles = [" ".join(words_of(title)) for title in block.all_titles[-1:] + block.titles[:1]]
    bare = [re.sub(r" (table|matrix|list|pair|demand)$", "", title) for title in titles]
    return any(title in names or title.endswith((" trip", " od")) for title in bare)


@dataclass
class DemandBlocks:
    trips: list[Block] = field(default_factory=list)
    supplies: list[Block] = field(default_factory=list)  # of commodities
    costs: list[Block] = field(default_factory=list)

    @property
    def every(self) -> list[Block]:
        return [*self.trips, *self.supplies, *self.costs]


def _columns_for(block: Block, keys: tuple[str, ...], vocabulary: Mapping = EDGES) -> list[Column]:
    return [column for column in block.columns if key_of(column.heading, vocabulary, Fit.LOOSE) in keys]


def _commodity_column(block: Block) -> Column | None:
    return next((column for column in block.columns if COMMODITY.fit(column.heading)), None)


def _lists_commodities(block: Block) -> bool:
    """Return whether a block lists commodities, and is not a table of nodes that merely names a product."""
    names = _commodity_column(block)
    if names is None or _columns_for(block, ("cost", "capacity")) or block.role == "edges":
        return False
    if any("commodity" in words_of(title) for title in block.all_titles):
        return True
    if _trip_ends(block):
        return any(TRIP_AMOUNT.fit(column.heading) for column in block.columns)
    keys = {key_of(column.heading, NODES, Fit.LOOSE) for column in block.columns} - {None}
    nodes = [column.sample() for column in block.columns if column is not names and id_fit(column.heading)]
    repeats = any(len(set(map(str, cells))) < len(cells) for cells in nodes)
    is_sure = COMMODITY.fit(names.heading) == Fit.USUAL and len(set(map(str, names.sample()))) > 1
    return bool(keys) and keys <= set(AMOUNT_KEYS) and (repeats or is_sure)


def _lists_trips(block: Block, others: list[Block]) -> bool:
    """Return whether a block lists trips.

    It does if its title or a column says "trips", or if it has just an origin, a destination and an amount
    while no other block gives supplies.
    """
    if block.role is not None or _columns_for(block, ("cost", "capacity")):
        return False
    if _is_titled_trips(block):
        return True
    amounts = [column for column in block.columns if TRIP_AMOUNT.fit(column.heading)]
    if _trip_ends(block) is None or not amounts:
        return False
    has_supplies = any(
        _columns_for(other, AMOUNT_KEYS, NODES) or not (_trip_ends(other) or other.role) for other in others
    )
    return plain(amounts[0].heading) == "trips" or (len(block.columns) == 3 and not has_supplies)


def find_demand_blocks(blocks: list[Block], choices: Choices) -> DemandBlocks:
    """Return the blocks of trips and commodities.

    Unless the user has named its file as the trips, a block counts only if another one lists the edges.
    """
    tables = [block for block in blocks if len(block.columns) > 1]
    found = DemandBlocks([block for block in tables if block.sheet.role == "trips"])
    rest = [block for block in tables if block.sheet.role in (None, "nodes")]
    for block in rest:
        others = [other for other in tables if other is not block]
        if any(x.sheet.role is None and (ends_of(x, choices) or x.role == "edges") for x in others):
            if _lists_commodities(block):
                found.supplies.append(block)
            elif _lists_trips(block, others):
                found.trips.append(block)
    for block in rest if found.supplies else ():
        if _commodity_column(block) and block not in found.every:
            has_only_costs = _columns_for(block, ("cost",)) and not _columns_for(block, ("capacity",))
            if not has_only_costs or block.role == "edges":
                raise block.place.error(
                    "commodities share the edges and their capacities. State their own costs in a table "
                    "apart, with the columns commodity, edge (or from and to) and cost"
                )
            found.costs.append(block)
    return found


def _names(column: Column) -> list[Id]:
    column.require_filled()
    return column.ids().tolist()


def _read_routes(block: Block, names: Column, store: Store, reading: Reading, found: ByCommodity) -> None:
    """Add rows of commodity, origin, destination and amount to the supplies in `found`."""
    ends = _trip_ends(block)
    assert ends is not None
    trips, entries = _read_trip_list(block, ends, finder("node", store.node_rows), reading, but=names)
    pairs: dict[Id, set[tuple[Id, Id]]] = defaultdict(set)
    names = names[entries]
    for k, (name, origin, destination, amount) in enumerate(zip(_names(names), *trips.named(), strict=True)):
        pairs[name].add((origin, destination))
        if min(len(set(side)) for side in zip(*pairs[name], strict=True)) > 1:
            raise names.place(k).error(
                f"commodity {name!r} has several origins and destinations, and any would serve any. Give "
                "each origin a commodity of its own, or list supplies by node"
            )
        for node, supply in ((origin, amount), (destination, -amount)):
            found[name][node] = found[name].get(node, 0.0) + supply


def _record_uses(block: Block, kind: str, used: dict[Column, str], reading: Reading) -> None:
    reading.ledger.found(block, f"{kind} of commodities, {counted(len(block), 'row')}")
    for column in block.columns:
        if column in used:
            reading.ledger.used(block, column, used[column])
        else:
            reading.ledger.unused(block, column)


def _enter(found: ByCommodity, names: Column, ids: list[Id], values: np.ndarray) -> None:
    for k, (name, key, value) in enumerate(zip(_names(names), ids, values.tolist(), strict=True)):
        if key in found[name]:
            raise names.place(k).error(f"commodity {name!r} has {key!r} twice")
        found[name][key] = value


def _read_supplies(block: Block, names: Column, store: Store, reading: Reading, found: ByCommodity) -> None:
    """Add rows of commodity, node, and supply or demand to `found`."""
    nodes = [column for column in block.columns if column is not names and id_fit(column.heading)]
    sides = {
        column: key_of(column.heading, NODES)
        for column in _columns_for(block, ("supply", "demand", "balance"), NODES)
    }
    if len(nodes) != 1 or not sides or None in sides.values() or len(set(sides.values())) < len(sides):
        raise block.place.error(
            "expected the columns commodity, node and supply (or demand); or commodity, origin, destination "
            "and amount"
        )
    if (k := first_where(~np.any([column.filled for column in sides], axis=0))) is not None:
        next(iter(sides))[k : k + 1].require_filled()
    reading.numbers.consult(sides)
    supply = np.zeros(len(block))
    for column, key in sides.items():
        amounts = np.nan_to_num(reading.numbers.read(column, str(key))[0])
        if (k := first_where((amounts < 0) & (key == "demand") & (len(sides) > 1))) is not None:
            raise column.place(k).error("beside a supply, the demand must not be negative")
        supply += -amounts if key == "demand" else amounts
    _enter(found, names, _ids_by(finder("node", store.node_rows), nodes[0]), supply)
    used = {column: str(key) for column, key in sides.items()}
    _record_uses(block, "the supplies", {names: "commodity", nodes[0]: "node"} | used, reading)


def _edges_between(ends: tuple[Column, Column], store: Store) -> list[Id]:
    between: dict[tuple[Id, Id], list[Id]] = defaultdict(list)
    for edge, record in zip(store.edge_ids(), store.edge_records(), strict=True):
        between[record["from"], record["to"]].append(edge)
    pairs = list(zip(*(_ids_by(finder("node", store.node_rows), end) for end in ends), strict=True))
    for k, (tail, head) in enumerate(pairs):
        if len(between[tail, head]) != 1:
            fault = "several edges lead" if between[tail, head] else "no edge leads"
            raise ends[0].place(k).error(f"{fault} from {tail!r} to {head!r}; name it in a column 'edge'")
    return [between[pair][0] for pair in pairs]


def _read_costs(block: Block, names: Column, store: Store, reading: Reading, found: ByCommodity) -> None:
    """Add rows of commodity, edge (or from and to) and cost to `found`."""
    ids, costs, ends = _columns_for(block, ("id",)), _columns_for(block, ("cost",)), _trip_ends(block)
    if len(costs) != 1 or not (ids or ends):
        raise block.place.error("expected the columns commodity, edge (or from and to) and cost")
    if ends and not ids:
        edges = _edges_between(ends, store)
    else:
        edges = _ids_by(finder("edge", store.edge_ids().rows), ids[0])
    costs[0].require_filled()
    reading.numbers.consult(costs)
    _enter(found, names, edges, reading.numbers.read(costs[0], "cost", np.inf)[0])
    used = dict.fromkeys(ids[:1] or ends or (), "edge")
    _record_uses(block, "the own costs", {names: "commodity", costs[0]: "own cost"} | used, reading)


def read_demand(blocks: DemandBlocks, store: Store, reading: Reading) -> Demand:
    """Read the blocks of trips and commodities, whose nodes and edges are in `store`."""
    demand = _read_trips(blocks.trips, store.node_rows, reading)
    if blocks.trips and not demand:
        raise blocks.trips[0].place.error("it lists no trips, or only such of 0")
    supplies: ByCommodity = defaultdict(dict)
    costs: ByCommodity = defaultdict(dict)
    for block in (*blocks.supplies, *blocks.costs):
        require_aligned(block)
        names = _commodity_column(block)
        assert names is not None
        if block in blocks.supplies:
            (_read_routes if _trip_ends(block) else _read_supplies)(block, names, store, reading, supplies)
            continue
        for k, name in enumerate(_names(names)):
            if name not in supplies:
                raise names.place(k).error(f"commodity {name!r} has costs, but no supply")
        _read_costs(block, names, store, reading, costs)
    for name, supply in supplies.items():
        with at_place(blocks.supplies[0].place):
            demand = demand.with_commodity(store, name, {"supply": supply, "cost": costs.get(name)})
    return demand
