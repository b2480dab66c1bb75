"""The blocks that hold trips or commodities. They are set apart, and read once the network is known."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from phflow._common import Id, counted
from phflow.errors import InputError
from phflow.io.account import Use
from phflow.io.tables.blocks.block import Block
from phflow.io.tables.cells.sheet import Column, first_true
from phflow.io.tables.choices import Choices
from phflow.io.tables.headings import (
    COMMODITY,
    EDGES,
    NODES,
    TRIP_AMOUNT,
    Fit,
    id_fit,
    key_of,
    plain,
    words_of,
)
from phflow.io.tables.meaning.edge_lists import ends_of
from phflow.io.tables.meaning.kinds import role_of
from phflow.io.tables.meaning.reading import AMOUNT_KEYS, Reading, ids_in, require_aligned, require_filled
from phflow.io.tables.meaning.trips import ids_by, is_titled_trips, read_trip_list, read_trips, trip_ends
from phflow.network.demand import Demand, finder
from phflow.network.store import Store
from phflow.network.values import at_place

ByCommodity = dict[Id, dict[Id, float]]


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
    if names is None or _columns_for(block, ("cost", "capacity")) or role_of(block) == "edges":
        return False
    if any("commodity" in words_of(title) for title in block.all_titles):
        return True
    if trip_ends(block):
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
    if role_of(block) is not None or _columns_for(block, ("cost", "capacity")):
        return False
    if is_titled_trips(block):
        return True
    amounts = [column for column in block.columns if TRIP_AMOUNT.fit(column.heading)]
    if trip_ends(block) is None or not amounts:
        return False
    has_supplies = any(
        _columns_for(other, AMOUNT_KEYS, NODES) or not (trip_ends(other) or role_of(other))
        for other in others
    )
    return plain(amounts[0].heading) == "trips" or (len(block.columns) == 3 and not has_supplies)


def set_apart(blocks: list[Block], choices: Choices) -> DemandBlocks:
    """Return the blocks of trips and commodities.

    Unless the user has named its file as the trips, a block counts only if another one lists the edges.
    """
    found = DemandBlocks(
        [block for block in blocks if block.sheet.role == "trips" and len(block.columns) > 1]
    )
    rest = [block for block in blocks if block.sheet.role in (None, "nodes") and len(block.columns) > 1]
    for block in rest:
        others = [other for other in blocks if other is not block and len(other.columns) > 1]
        if any(
            other.sheet.role is None and (ends_of(other, choices) or role_of(other) == "edges")
            for other in others
        ):
            if _lists_commodities(block):
                found.supplies.append(block)
            elif _lists_trips(block, others):
                found.trips.append(block)
    for block in rest if found.supplies else ():
        if _commodity_column(block) and block not in found.every:
            if (
                not _columns_for(block, ("cost",))
                or _columns_for(block, ("capacity",))
                or role_of(block) == "edges"
            ):
                raise InputError(
                    f"{block.place}: commodities share the edges and their capacities. State their own costs "
                    "in a table apart, with the columns commodity, edge (or from and to) and cost"
                )
            found.costs.append(block)
    return found


def _names(column: Column) -> list[Id]:
    require_filled(column)
    return ids_in(column).tolist()


def _read_routes(block: Block, names: Column, store: Store, reading: Reading, found: ByCommodity) -> None:
    """Add rows of commodity, origin, destination and amount to the supplies in `found`."""
    ends = trip_ends(block)
    assert ends is not None
    trips, entries = read_trip_list(block, ends, finder("node", store.node_rows), reading, but=names)
    pairs: dict[Id, set[tuple[Id, Id]]] = defaultdict(set)
    for k, (name, origin, destination, amount) in enumerate(
        zip(_names(names[entries]), *trips.named(), strict=True)
    ):
        pairs[name].add((origin, destination))
        if min(len(set(side)) for side in zip(*pairs[name], strict=True)) > 1:
            raise InputError(
                f"{names[entries].place(k)}: commodity {name!r} has several origins and destinations, and "
                "any would serve any. Give each origin a commodity of its own, or list supplies by node"
            )
        for node, supply in ((origin, amount), (destination, -amount)):
            found[name][node] = found[name].get(node, 0.0) + supply


def _note(block: Block, kind: str, used: dict[Column, str], reading: Reading) -> None:
    reading.ledger.found(block, f"{kind} of commodities, {counted(len(block), 'row')}")
    for column in block.columns:
        if column in used:
            reading.ledger.used(block, Use(str(column), used[column]))
        else:
            reading.ledger.unused(block, column)


def _enter(found: ByCommodity, names: Column, ids: list[Id], values: np.ndarray) -> None:
    for k, (name, key, value) in enumerate(zip(_names(names), ids, values.tolist(), strict=True)):
        if key in found[name]:
            raise InputError(f"{names.place(k)}: commodity {name!r} has {key!r} twice")
        found[name][key] = value


def _read_supplies(block: Block, names: Column, store: Store, reading: Reading, found: ByCommodity) -> None:
    """Add rows of commodity, node, and supply or demand to `found`."""
    nodes = [column for column in block.columns if column is not names and id_fit(column.heading)]
    sides = {
        column: key_of(column.heading, NODES)
        for column in _columns_for(block, ("supply", "demand", "balance"), NODES)
    }
    if len(nodes) != 1 or not sides or None in sides.values() or len(set(sides.values())) < len(sides):
        raise InputError(
            f"{block.place}: expected the columns commodity, node and supply (or demand); "
            "or commodity, origin, destination and amount"
        )
    if (k := first_true(~np.any([column.filled for column in sides], axis=0))) is not None:
        require_filled(next(iter(sides))[k : k + 1])
    reading.numbers.consult(sides)
    supply = np.zeros(len(block))
    for column, key in sides.items():
        amounts = np.nan_to_num(reading.numbers.read(column, str(key))[0])
        if (k := first_true((amounts < 0) & (key == "demand") & (len(sides) > 1))) is not None:
            raise InputError(f"{column.place(k)}: beside a supply, the demand must not be negative")
        supply += -amounts if key == "demand" else amounts
    _enter(found, names, ids_by(finder("node", store.node_rows), nodes[0]), supply)
    _note(
        block,
        "the supplies",
        {names: "commodity", nodes[0]: "node"} | {c: str(key) for c, key in sides.items()},
        reading,
    )


def _edges_between(ends: tuple[Column, Column], store: Store) -> list[Id]:
    between: dict[tuple[Id, Id], list[Id]] = defaultdict(list)
    for edge, record in zip(store.edge_ids(), store.edge_records(), strict=True):
        between[record["from"], record["to"]].append(edge)
    pairs = list(zip(*(ids_by(finder("node", store.node_rows), end) for end in ends), strict=True))
    for k, (tail, head) in enumerate(pairs):
        if len(between[tail, head]) != 1:
            fault = "several edges lead" if between[tail, head] else "no edge leads"
            raise InputError(
                f"{ends[0].place(k)}: {fault} from {tail!r} to {head!r}; name it in a column 'edge'"
            )
    return [between[pair][0] for pair in pairs]


def _read_costs(block: Block, names: Column, store: Store, reading: Reading, found: ByCommodity) -> None:
    """Add rows of commodity, edge (or from and to) and cost to `found`."""
    ids, costs, ends = _columns_for(block, ("id",)), _columns_for(block, ("cost",)), trip_ends(block)
    if len(costs) != 1 or not (ids or ends):
        raise InputError(f"{block.place}: expected the columns commodity, edge (or from and to) and cost")
    edges = (
        _edges_between(ends, store)
        if ends and not ids
        else ids_by(finder("edge", store.edge_ids().rows), ids[0])
    )
    require_filled(costs[0])
    reading.numbers.consult(costs)
    _enter(found, names, edges, reading.numbers.read(costs[0], "cost", np.inf)[0])
    used = dict.fromkeys(ids[:1] or ends or (), "edge")
    _note(block, "the own costs", {names: "commodity", costs[0]: "own cost"} | used, reading)


def read_demand(blocks: DemandBlocks, store: Store, reading: Reading) -> Demand:
    demand = Demand()
    for block in blocks.trips:
        demand = demand.with_trips(read_trips(block, finder("node", store.node_rows), reading))
    if blocks.trips and not demand:
        raise InputError(f"{blocks.trips[0].place}: it lists no trips, or only such of 0")
    supplies: ByCommodity = defaultdict(dict)
    costs: ByCommodity = defaultdict(dict)
    for block in (*blocks.supplies, *blocks.costs):
        require_aligned(block)
        names = _commodity_column(block)
        assert names is not None
        if block in blocks.supplies:
            (_read_routes if trip_ends(block) else _read_supplies)(block, names, store, reading, supplies)
            continue
        for k, name in enumerate(_names(names)):
            if name not in supplies:
                raise InputError(f"{names.place(k)}: commodity {name!r} has costs, but no supply")
        _read_costs(block, names, store, reading, costs)
    for name, supply in supplies.items():
        with at_place(blocks.supplies[0].place):
            demand = demand.with_commodity(store, name, {"supply": supply, "cost": costs.get(name)})
    return demand
