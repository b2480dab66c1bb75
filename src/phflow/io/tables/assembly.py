"""The last stage: what all blocks say becomes one Network, unless something is missing or said twice."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from unicodedata import normalize

import numpy as np

from phflow._common import Array, Id, listing, suggestion
from phflow.errors import InputError
from phflow.io import text
from phflow.io.tables import filling, supplies
from phflow.io.tables.cells.sheet import Column
from phflow.io.tables.choices import flag
from phflow.io.tables.meaning.edge_lists import Routes
from phflow.io.tables.meaning.node_lists import NodeData
from phflow.io.tables.meaning.reading import Reading, Values
from phflow.network.store import Store


def _has_figures(column: Column, reading: Reading) -> bool:
    cells = column.sample()
    with_digits = sum(isinstance(cell, str) and cell.lstrip("€$£ ")[:1].isdigit() for cell in cells)
    return reading.holds_values(column) or 2 * with_digits > len(cells)


def _refuse_default(
    missing: str, keys: tuple[str, ...], spare: Iterable[Column], reading: Reading, advice: str = ""
) -> None:
    """No default stands in for something that an unused column may hold."""
    candidates = [column for column in spare if _has_figures(column, reading)]
    if candidates and not any(map(reading.choices.denies, keys)):
        first = candidates[0]
        names = (
            f"columns {listing([column.address for column in candidates])} hold"
            if candidates[1:]
            else f"{first} holds"
        )
        choose = " or ".join(flag(key, first.address) for key in keys)
        raise InputError(
            f"{first.place()}: no {missing} was found, but the unused {names} numbers; {advice}"
            f"say {choose}, or {flag(keys[0])} if there is none"
        )


def _joined(routes: Routes, extra: Routes) -> Routes:
    """`routes` with the values that another block gives for the same edges."""
    rows: dict[tuple[Id, Id], int] = {}
    pairs = routes.pairs()
    is_parallel = len(set(pairs)) < len(pairs)
    for k, pair in enumerate(extra.pairs()):
        if rows.setdefault(pair, k) != k or is_parallel:
            raise InputError(
                f"{extra.place(k)}: parallel edges cannot be matched with {routes.block}; keep their data in one list"
            )
    for key in routes.values.keys() & extra.values.keys():
        how = flag(key, extra.title) if extra.title else "--sheet NAME"
        raise InputError(
            f"{routes.block} and {extra.block} both give the {key} of the same edges; choose one with {how}"
        )
    matched = np.array([rows.get(pair, -1) for pair in pairs], int)
    return replace(
        routes, values=routes.values | {key: values[matched] for key, values in extra.values.items()}
    )


def merged_routes(found: list[Routes], reading: Reading) -> list[Routes]:
    """Blocks about other edges stay apart. One about the same edges adds its keys to them."""
    merged: list[Routes] = []
    known: list[set[tuple[Id, Id]]] = []
    for routes in sorted(found, key=lambda routes: "cost" not in routes.values):
        pairs = set(routes.pairs()) if len(found) > 1 else set()
        shared = [k for k, theirs in enumerate(known) if not pairs.isdisjoint(theirs)]
        if not shared:
            merged.append(routes)
            known.append(pairs)
        elif not routes.values:
            reading.ledger.left_out(routes.block)  # such as a result that was written beside its input
        else:
            for k in shared:
                merged[k] = _joined(merged[k], routes)
            priced = set().union(*known)
            for k, pair in enumerate(routes.pairs()):
                if pair not in priced and pair[0] != pair[1] and any(x.at(k) for x in routes.values.values()):
                    text.warn(
                        f"{routes.place(k)}: no cost is given from {pair[0]!r} to {pair[1]!r}, so there is no such edge"
                    )
    for routes in (routes for routes in merged if "cost" not in routes.values):
        _refuse_default("cost", ("cost",), reading.ledger.spare_in([routes.block]), reading)
    return merged


def _two_sided(
    found: list[Routes], lists: list[NodeData], reading: Reading
) -> tuple[list[Routes], list[NodeData]]:
    """Supplier 1 is not customer 1. Where a name has a supply and, in another list, a demand, it is two nodes."""
    apart = [data for data in lists if len(data.amounts) == 1]
    suppliers, customers = (
        {n for data in apart if data.side == side for n in data.on_side(side)} for side in (1, -1)
    )
    both = suppliers & customers
    if not both:
        return found, lists
    loops = {routes.names[k] for routes in found for k in routes.tail[routes.tail == routes.head].tolist()}
    if not (loops & both or all(routes.title for routes in found)):
        text.warn(f"{listing(sorted(both, key=str))}: a node with a supply and a demand keeps the difference")
        return found, lists
    tails = {routes.names[k] for routes in found for k in np.unique(routes.tail).tolist()}
    twice = tails & {node for data in apart if data.side < 0 for node in data.ids}
    twice &= {node for data in apart if data.side > 0 for node in data.ids}

    def as_customer(name: Id) -> Id:
        return f"{name} (customer)" if name in twice else name

    reading.ledger.account.remarks.append(
        f"as customers, {listing(sorted(twice, key=str))} are nodes of their own"
    )
    renamed = [
        replace(data, ids=list(map(as_customer, data.ids))) if data in apart and data.side < 0 else data
        for data in lists
    ]
    return [routes.with_heads(as_customer) for routes in found], renamed


class _Index:
    """The row of each node. An accented letter has two encodings that look the same; the first met stands for both."""

    def __init__(self) -> None:
        self.ids: list[Id] = []
        self._rows: dict[Id, int] = {}

    def rows(self, names: list[Id]) -> Array:
        rows = []
        for name in names:
            key = normalize("NFC", name) if isinstance(name, str) and not name.isascii() else name
            rows.append(self._rows.setdefault(key, len(self.ids)))
            if rows[-1] == len(self.ids):
                self.ids.append(name)
        return np.array(rows, int)


def _merged_values(lists: list[NodeData], rows: list[Array], count: int) -> dict[str, Values]:
    """Each key's values for all nodes. Lists that speak of the same node have to agree."""
    merged: dict[str, Values] = {}
    for n, (data, own_rows) in enumerate(zip(lists, rows, strict=True)):
        for key, values in data.values.items():
            whole = merged.setdefault(key, Values(np.full(count, np.nan), {}, values.column))
            given = np.flatnonzero(values.given)
            for k in given[whole.given[own_rows[given]]].tolist():
                if whole.at(own_rows[k]) != values.at(k):
                    first = next(
                        other for other in lists[:n] if key in other.values and data.ids[k] in other.ids
                    )
                    raise InputError(
                        f"{data.place(k)}: the {values.column} gives {data.ids[k]!r} another {key} than the "
                        f"{first.values[key].column} in {first.block}; choose with --sheet NAME or {flag(key, 'NAME')}"
                    )
            whole.numbers[own_rows[given]] = values.numbers[given]
            whole.others.update({int(own_rows[k]): cell for k, cell in values.others.items()})
    return merged


def _settle_signs(values: dict[str, Values], lists: list[NodeData], ids: list[Id]) -> None:
    """A supply and a demand side by side: the demand may carry a minus, and must not be given twice."""
    if not values.keys() >= {"supply", "demand"}:
        return
    supply, demand = values["supply"], values["demand"]
    if np.any(demand.numbers < 0) and not (
        np.any(demand.numbers > 0) or np.any(supply.numbers < 0) or demand.others or supply.others
    ):
        text.warn(
            f"{demand.column.place()}: the {demand.column} has only negative numbers; they are read as demands"
        )
        np.abs(demand.numbers, out=demand.numbers)
    if not any(data.values.keys() >= {"supply", "demand"} for data in lists):
        for k in np.flatnonzero(supply.numbers * demand.numbers < 0).tolist():
            if supply.numbers[k] != -demand.numbers[k]:
                raise InputError(
                    f"the {supply.column} and the {demand.column} both give {ids[k]!r} its amount, and differ"
                )
            demand.numbers[k] = np.nan


def _require_both_sides(
    values: dict[str, Values], found: list[Routes], lists: list[NodeData], reading: Reading
) -> None:
    def has(key: str, sign: int) -> bool:
        return key in values and (bool(values[key].others) or bool(np.any(sign * values[key].numbers > 0)))

    has_input = any(key.startswith("input") and has(key, 1) for key in values)
    has_supply = (
        has("supply", 1) or has("demand", -1) or has_input or has("initial", 1) or has("reservoir", 1)
    )
    has_demand = has("supply", -1) or has("demand", 1) or has("final", 1) or has("input_lower", -1)
    has_demand |= any(key in values and bool(values[key].others) for key in ("input", "reservoir"))
    if has_supply and has_demand:
        return
    keys = ("supply", "demand") if has_supply == has_demand else ("demand",) if has_supply else ("supply",)
    missing, matrices = " or ".join(keys), [routes for routes in found if routes.title]
    if matrices and not lists and any(map(reading.choices.denies, keys)):
        return
    edge_lists = [routes.block for routes in found if not routes.title]
    has_node_table = any(data.block not in edge_lists for data in lists)
    spare = reading.ledger.spare_in(None, but=edge_lists if has_node_table else [])
    _refuse_default(
        missing, keys, spare, reading, "" if lists or matrices else "add a table of nodes (--nodes), "
    )
    if matrices and not reading.over_time:
        raise InputError(
            f"{matrices[0].block.place}: there is a matrix of costs, but no {missing}. Add a row or a column "
            f"called {keys[-1]!r}, or a table of nodes (--nodes); or name one, as in {flag(keys[-1], 'NAME')}"
        )
    if not lists and not found[0].block.sheet.is_frame and not reading.choices.denies("supply"):
        text.warn("there is no node table (--nodes), so every supply is 0")
    elif lists and not reading.over_time and not found[0].block.sheet.is_frame:
        text.warn(f"no {missing} was found")


def _check_ends(
    found: list[Routes],
    ends: list[tuple[Array, Array]],
    lists: list[NodeData],
    ids: list[Id],
    listed: int,
    degrees: supplies.Degrees,
) -> None:
    """A node that only passes flow on need not be listed. A dead end is more likely a typo, or a lost amount."""
    for node in (listed + np.flatnonzero(degrees.sides[listed:])[:1]).tolist():
        routes, (tail, head) = next(
            pair for pair in zip(found, ends, strict=True) if node in pair[1][0] or node in pair[1][1]
        )
        place, hint = (
            routes.place(int(((tail == node) | (head == node)).argmax())),
            suggestion(ids[node], ids[:listed]),
        )
        key, way = ("supply", "to") if degrees.leaves[node] else ("demand", "on from")
        if routes.title:
            raise InputError(
                f"{place}: {ids[node]!r} has no {key}, and no edge leads {way} it{hint or '.'} If it is a margin, "
                f"say {flag('demand' if key == 'supply' else 'supply', ids[node])}"
            )
        raise InputError(
            f"{place}: unknown node {ids[node]!r}{hint or f'; it has no {key}, and no edge leads {way} it'}"
        )
    is_whole = any(data.side == 0 and data.block not in [routes.block for routes in found] for data in lists)
    if is_whole and len(ids) > listed:
        text.warn(f"the node table lacks {listing(ids[listed:])}; their supply is 0")


def _two_columns(routes: Routes, tail: Array, head: Array, count: int) -> dict[str, Values]:
    """Positions for a transportation table: suppliers on the left, customers on the right."""
    left, right = np.unique(tail), np.setdiff1d(np.arange(count), tail)
    x, y = np.zeros(count), np.zeros(count)
    y[left] = -1 - np.arange(len(left))
    x[right], y[right] = len(left), -0.5 - (np.arange(len(right)) + 0.5) * len(left) / len(right)
    column = routes.values["cost"].column
    return {"x": Values(x, {}, column), "y": Values(y, {}, column)}


def assemble(store: Store, found: list[Routes], lists: list[NodeData], reading: Reading) -> None:
    found, lists = _two_sided(found, lists, reading)
    index = _Index()
    rows = [index.rows(data.ids) for data in lists]
    listed = len(index.ids)
    ends = [(own[routes.tail], own[routes.head]) for routes in found for own in [index.rows(routes.names)]]
    count = len(index.ids)
    leaves, enters = np.zeros(count, bool), np.zeros(count, bool)
    for routes, (tail, head) in zip(found, ends, strict=True):
        apart = tail != head
        backward = apart & (routes.values["lower"].numbers < 0) if "lower" in routes.values else apart & False
        leaves[tail[apart]] = enters[head[apart]] = leaves[head[backward]] = enters[tail[backward]] = True
    supplied = (
        {node for data in lists if data.values.keys() & {"supply", "balance"} for node in data.ids}
        if any("capacity" in data.values for data in lists)
        else set()
    )
    lists = [
        supplies.with_sides(
            data, supplies.Degrees(leaves[own], enters[own]), not supplied.isdisjoint(data.ids)
        )
        for data, own in zip(lists, rows, strict=True)
    ]
    values = _merged_values(lists, rows, count)
    _settle_signs(values, lists, index.ids)
    _require_both_sides(values, found, lists, reading)
    if lists:
        _check_ends(found, ends, lists, index.ids, listed, supplies.Degrees(leaves, enters))
    for data, own in zip(lists, rows, strict=True):
        for key in data.values.keys() & {"supply", "demand"}:
            for k in np.flatnonzero(~(leaves | enters)[own] & (np.nan_to_num(data.values[key].numbers) != 0))[
                :3
            ].tolist():
                if not reading.over_time and not data.block.sheet.is_frame:
                    text.warn(
                        f"{data.place(k)}: no edge touches {data.ids[k]!r}{suggestion(data.ids[k], [index.ids[j] for j in np.flatnonzero(leaves | enters)[:5000]])}"
                    )
    if (
        len(found) == 1
        and found[0].title
        and enters.any()
        and not np.any(leaves & enters)
        and "x" not in values
    ):
        values |= _two_columns(found[0], *ends[0], count)

    def place_of(node: int) -> str:
        return next(
            (
                data.place(int((own == node).argmax()))
                for data, own in zip(lists, rows, strict=True)
                if node in own
            ),
            "",
        )

    filling.add_nodes(store, index.ids, values, place_of)
    for routes, (tail, head) in zip(found, ends, strict=True):
        filling.add_edges(store, routes, tail, head)
