"""Runs the stages that turn sheets into a Network."""

from __future__ import annotations

from typing import Any

import numpy as np

from phflow.errors import InputError
from phflow.io.tables import completeness, filling
from phflow.io.tables.blocks import Block, find_blocks
from phflow.io.tables.cells.numbers import holds_numbers
from phflow.io.tables.cells.sheet import Sheet
from phflow.io.tables.cells.times import looks_like_a_time, zone_named
from phflow.io.tables.choices import flag
from phflow.io.tables.ledger import Ledger
from phflow.io.tables.meaning.demand import find_demand_blocks, read_demand
from phflow.io.tables.meaning.edge_lists import Routes, ends_of, read_edge_list
from phflow.io.tables.meaning.grids import no_edges_error, read_grids, redundant_blocks
from phflow.io.tables.meaning.node_lists import NodeData
from phflow.io.tables.meaning.reading import Reading, Values
from phflow.io.tables.meaning.series import SeriesTable, Timetable, time_column, with_times_downward
from phflow.io.tables.merging import Graph, merge_routes, node_values, split_shared_names
from phflow.io.tables.scales import Scales
from phflow.network.durations import SECONDS_PER_UNIT
from phflow.network.network import Network
from phflow.network.store import Store


def _without_hidden(blocks: list[Block], ledger: Ledger) -> list[Block]:
    """Drop the blocks of hidden sheets, except for the only sheet called "edges", "nodes" or "series"."""
    shown = {block.role for block in blocks if not block.sheet.hidden}
    kept = []
    for block in blocks:
        if block.sheet.hidden and block.role in {*shown, None}:
            ledger.hidden(block.sheet)
        else:
            kept.append(block)
    return kept


def _series_tables(blocks: list[Block], reading: Reading) -> dict[Block, SeriesTable]:
    """Return the blocks that hold series, each with its table."""
    zone = zone_named(reading.timezone) if reading.timezone else None
    tables = {}
    for original in blocks:
        role = original.role
        if role in ("edges", "nodes"):
            continue
        block = with_times_downward(original)
        time = time_column(block, reading.choices, anywhere=role == "series")
        if time is None and role == "series" and block.is_alone and len(block.columns) > 1:
            example = flag("time", block.columns[0].address)
            raise block.place.error(f"expected a header with 'time'; name that column, as in {example}")
        if time is None:
            continue
        ends = ends_of(block, reading.choices) if role is None else None
        if ends is None or all(looks_like_a_time(cell) for end in ends for cell in end.sample()):
            reading.choices.use("time")
            tables[original] = SeriesTable(block, time, reading.numbers, reading.dates, zone)
            reading.numbers.consult(c for c in block.columns if c is not time or holds_numbers(time))
    return tables


def _series_at_nodes(table: SeriesTable, nodes: set[str]) -> NodeData | None:
    """In a table of supplies or demands over time, give each node the series that is named after it."""
    names = [name for name in table.names if str(name) in nodes and name not in table.used]
    if table.side is None or not names:
        return None
    column = table.names[names[0]][0]
    values = Values(np.full(len(names), np.nan), dict(enumerate(map(table.curve, names))), column)
    ids: list[Any] = [name if table.block.sheet.is_frame else str(name) for name in names]
    return NodeData(table.block, ids, np.full(len(names), column.top or 0), {table.side: values})


def _is_wanted(table: SeriesTable, others: list[Block], timetable: Timetable) -> bool:
    """Return whether a table of series belongs to the network: it is called so, or a cell names a series."""
    if table.block.role == "series":
        return len(table.block) > 0 or table.block.sheet.role is not None
    words = {
        cell for block in others for column in block.columns for cell in column.cells if isinstance(cell, str)
    }
    return any(found is table for word in words for found, _ in timetable.matches(word))


def _timetable(tables: dict[Block, SeriesTable], others: list[Block], ledger: Ledger) -> Timetable:
    """Return the tables of series that the network uses, and record the others as not used."""
    everything, wanted = Timetable(tables.values()), []
    for block, table in tables.items():
        if _is_wanted(table, others, everything):
            wanted.append(table)
        elif len(block):
            ledger.left_out(block)
    return Timetable(wanted)


def _read_blocks(blocks: list[Block], reading: Reading) -> tuple[list[Routes], list[NodeData]]:
    """Run the third stage: read the blocks as edges and as data on nodes."""
    ledger, choices = reading.ledger, reading.choices
    tables = _series_tables(blocks, reading)
    others = [block for block in blocks if block not in tables]
    for block in redundant_blocks(others, choices):
        ledger.set_aside(block)
        others.remove(block)
    reading.timetable = _timetable(tables, others, ledger)

    may_list_edges = [block for block in others if block.sheet.role is None and block.role != "nodes"]
    edge_lists = {block: ends for block in may_list_edges if (ends := ends_of(block, choices))}
    grids = [block for block in others if block not in edge_lists and len(block)]
    for block, ends in edge_lists.items():
        reading.numbers.consult(column for column in block.columns if column not in ends)
    reading.numbers.consult(column for block in grids for column in block.columns[1:])
    found, at_ends = [], []
    for block, ends in edge_lists.items():
        routes, data = read_edge_list(block, ends, reading)
        found.append(routes)
        at_ends += data
    if not found and not grids:
        raise no_edges_error(others)
    in_matrices, lists = read_grids(grids, found, at_ends, reading)
    found, lists = found + in_matrices, lists + at_ends
    for table in reading.timetable.tables:
        nodes = {str(name) for routes in found for name in routes.names}
        lists += filter(None, [_series_at_nodes(table, nodes)])
        table.report(ledger)
    return found, lists


def _bipartite_positions(graph: Graph) -> dict[str, Values]:
    """Return positions for a transportation table: suppliers on the left, customers on the right."""
    routes, *others = graph.routes
    left, right = np.flatnonzero(graph.leaves), np.flatnonzero(~graph.leaves)
    if others or not routes.title or not len(left) or np.any(graph.leaves & graph.enters):
        return {}
    x, y = np.zeros((2, len(graph.ids)))
    y[left] = -1 - np.arange(len(left))
    x[right], y[right] = len(left), -0.5 - (np.arange(len(right)) + 0.5) * len(left) / len(right)
    column = routes.values["cost"].column
    return {"x": Values(x, {}, column), "y": Values(y, {}, column)}


def _assemble(store: Store, found: list[Routes], lists: list[NodeData], reading: Reading) -> None:
    """Run the last stage: merge the blocks, check that nothing is missing, and fill the store."""
    graph = Graph(*split_shared_names(merge_routes(found, reading.ledger), lists, reading.ledger))
    values = node_values(graph)

    completeness.require_costs(graph.routes, values, reading)
    if not reading.has_commodities:
        completeness.require_supply_and_demand(graph, values, reading)
        completeness.require_known_ends(graph, reading)
    completeness.refuse_lost_blocks(graph, reading)
    if not reading.over_time:
        completeness.warn_of_lone_nodes(graph, values)

    if values.keys().isdisjoint({"x", "y", "position"}):
        values |= _bipartite_positions(graph)
    filling.add_nodes(store, graph.ids, values, graph.place_of)
    for routes, (tail, head) in zip(graph.routes, graph.ends, strict=True):
        filling.add_edges(store, routes, tail, head)


def network_from_blocks(
    blocks: list[Block], reading: Reading, kind: type[Network] = Network, **settings: Any
) -> Network:
    """Read blocks as a network of the class `kind`, whose constructor gets the `settings`."""
    of_demand = find_demand_blocks(blocks, reading.choices)
    for block in blocks:
        reading.choices.register([*block.all_titles, *block.headings])
    found, lists = _read_blocks([block for block in blocks if block not in of_demand.every], reading)
    reading.has_commodities |= bool(of_demand.every)
    if not of_demand.every:  # report a wrong --column before the missing data that it causes
        reading.choices.require_all_used()
    scales = Scales([*found, *lists], reading)
    clock: dict[str, Any] = {"horizon": scales.horizon, "start": scales.start}
    if scales.horizon is not None and scales.time_unit in SECONDS_PER_UNIT:
        clock["time_unit"] = scales.time_unit
    network = kind(**clock | {key: value for key, value in settings.items() if value is not None})
    store = network._edited().store
    _assemble(store, list(map(scales.converted, found)), list(map(scales.converted, lists)), reading)
    network._demand = read_demand(of_demand, store, reading)
    reading.choices.require_all_used()
    return network


def network_from_sheets(sheets: list[Sheet], reading: Reading) -> Network:
    blocks = [block for sheet in sheets for block in find_blocks(sheet, reading.choices)]
    try:
        network = network_from_blocks(_without_hidden(blocks, reading.ledger), reading)
    except InputError as error:
        if hidden := reading.ledger.hidden_titles:
            raise InputError(
                f"{error} (the hidden sheet {hidden[0]!r} is not read unless --sheet names it)"
            ) from None
        raise
    reading.ledger.warn_of_the_unused()
    return network
