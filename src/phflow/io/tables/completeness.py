"""Checks that no default silently replaces data: costs or supplies that stand in a column we did not use."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from phflow._common import first_where, listing, suggestion
from phflow.io import text
from phflow.io.tables.cells.sheet import Column
from phflow.io.tables.choices import flag
from phflow.io.tables.headings import TITLES, key_of, word_set
from phflow.io.tables.meaning.edge_lists import Routes
from phflow.io.tables.meaning.reading import Reading, Values
from phflow.io.tables.merging import Graph

_OTHER_COSTS = word_set("fixed_cost coefficient piecewise pump input input_cost reservoir holding_cost")


def _has_figures(column: Column, reading: Reading) -> bool:
    """Return whether a column holds numbers, names of series, or numbers with a unit behind them."""
    cells = column.sample()
    with_digits = sum(isinstance(cell, str) and cell.lstrip("€$£ ")[:1].isdigit() for cell in cells)
    return reading.holds_values(column) or 2 * with_digits > len(cells)


def _refuse_default(
    keys: tuple[str, ...], spare: Iterable[Column], reading: Reading, advice: str = ""
) -> None:
    """Raise InputError if one of the `spare` columns holds numbers that may be the missing `keys`."""
    candidates = [column for column in spare if _has_figures(column, reading)]
    if candidates:
        first, addresses = candidates[0], [column.address for column in candidates]
        which = f"columns {listing(addresses)} hold" if len(candidates) > 1 else f"{first} holds"
        choice = " or ".join(flag(key, first.address) for key in keys)
        raise first.place().error(
            f"no {' or '.join(keys)} was found, but the unused {which} numbers; {advice}say {choice}, or "
            f"{flag(keys[0])} if there is none"
        )


def require_costs(found: list[Routes], at_nodes: dict[str, Values], reading: Reading) -> None:
    if reading.choices.denies("cost"):
        return
    for routes in (routes for routes in found if "cost" not in routes.values):
        _refuse_default(("cost",), (c for block, c in reading.ledger.spare if block is routes.block), reading)
        if len(routes) and _OTHER_COSTS.isdisjoint([*routes.values, *at_nodes]):
            routes.block.place.warn("no cost was found, so these edges are free")


def _missing_sides(values: dict[str, Values]) -> tuple[str, ...]:
    """Return which of "supply" and "demand" no node has."""

    def has(key: str, sign: int = 1) -> bool:
        return key in values and bool(values[key].others or np.any(sign * values[key].numbers > 0))

    # An input or a reservoir that a DataFrame describes as a whole may give as well as take.
    if any(key in values and values[key].others for key in ("input", "reservoir")):
        return ()
    sources = ["supply", "initial", "reservoir", *(key for key in values if key.startswith("input"))]
    gives = any(map(has, sources)) or has("demand", -1)
    takes = has("demand") or has("final") or has("supply", -1) or has("input_lower", -1)
    return tuple(side for side, is_given in (("supply", gives), ("demand", takes)) if not is_given)


def require_supply_and_demand(graph: Graph, values: dict[str, Values], reading: Reading) -> None:
    keys = _missing_sides(values)
    if not keys or any(map(reading.choices.denies, keys)):
        return
    missing, matrices = " or ".join(keys), [routes for routes in graph.routes if routes.title]
    edge_lists = [routes.block for routes in graph.routes if not routes.title]
    has_nodes = any(data.block not in edge_lists for data in graph.lists)
    spare = [column for block, column in reading.ledger.spare if not (has_nodes and block in edge_lists)]
    _refuse_default(
        keys, spare, reading, "" if graph.lists or matrices else "add a table of nodes (--nodes), "
    )
    if matrices and not reading.over_time:
        # A margin with an unknown label may have been read as a node; suggest that label.
        strays = np.flatnonzero(graph.sides[graph.listed :] == (-1 if keys == ("supply",) else 1))
        name = graph.ids[graph.listed + strays[-1]] if len(strays) and len(keys) == 1 else "HEADING"
        raise matrices[0].block.place.error(
            f"there is a matrix of costs, but no {missing}. Add a margin called {keys[-1]!r} or a table of "
            f"nodes (--nodes); or, if a margin holds it, say {flag(keys[-1], name)}"
        )
    if graph.routes[0].block.sheet.is_frame:
        return
    if not graph.lists:
        text.warn("there is no node table (--nodes), so every supply is 0")
    elif not reading.over_time:
        text.warn(f"no {missing} was found")


def require_known_ends(graph: Graph, reading: Reading) -> None:
    """Refuse an unlisted node that is a dead end, as a likely typo. Transshipment nodes may be unlisted."""
    ids, listed = graph.ids, graph.listed
    if not graph.lists or any(map(reading.choices.denies, ("supply", "demand"))):
        return
    if (dead_end := first_where(graph.sides[listed:] != 0)) is not None:
        node = listed + dead_end
        routes, k = graph.first_edge_at(node)
        key, other, way = (
            ("supply", "demand", "to") if graph.leaves[node] else ("demand", "supply", "on from")
        )
        lack, hint = f"has no {key}, and no edge leads {way} it", suggestion(ids[node], ids[:listed])
        if routes.title:
            advice = f"If it is a margin, say {flag(other, ids[node])}; if it is a remark, delete it"
            raise routes.place(k).error(f"{ids[node]!r} {lack}{hint or '.'} {advice}")
        raise routes.place(k).error(f"unknown node {ids[node]!r}{hint or f'; it {lack}'}")
    with_edges = [routes.block for routes in graph.routes]
    if len(ids) > listed and any(data.side == 0 and data.block not in with_edges for data in graph.lists):
        text.warn(f"the node table lacks {listing(ids[listed:])}; their supply is 0")


def warn_of_lone_nodes(graph: Graph, values: dict[str, Values]) -> None:
    """Warn of a node with an amount but no edge. With --keep-surplus, such a typo would go unnoticed."""
    touched = graph.leaves | graph.enters
    for key in values.keys() & {"supply", "demand", "throughput"}:
        for node in np.flatnonzero(~touched & (np.nan_to_num(values[key].numbers) != 0))[:3].tolist():
            hint = suggestion(graph.ids[node], (graph.ids[k] for k in np.flatnonzero(touched)))
            graph.place_of(node).warn(f"no edge touches {graph.ids[node]!r}{hint}")


def refuse_lost_blocks(graph: Graph, reading: Reading) -> None:
    """Refuse unused numbers about the nodes, if a node's name or a title like "Capacities" heads them."""
    spare = [(block, column) for block, column in reading.ledger.spare if reading.holds_values(column)]
    names = set(map(str, graph.ids)) if spare else set()
    used = [routes.block for routes in graph.routes] + [data.block for data in graph.lists if data.values]
    for block, column in spare:
        is_about_nodes = any(str(cell) in names for labels in block.columns[:2] for cell in labels.sample())
        is_under_node = str(column.heading) in names and not reading.timetable.has(column.heading)
        is_under_title = block not in used and any(key_of(title, TITLES) for title in block.all_titles[:1])
        if is_about_nodes and (is_under_node or is_under_title):
            raise column.place().error(
                f"the {column} of {block} has numbers about the network's nodes, but what they mean is "
                "unclear; give it a header and a title such as 'cost' or 'capacity', or delete it"
            )
