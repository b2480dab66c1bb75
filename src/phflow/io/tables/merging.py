"""Several blocks about the same edges or nodes become one. They must not contradict each other."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from phflow._common import Array, Id, listing
from phflow.errors import InputError
from phflow.io import text
from phflow.io.tables.choices import flag
from phflow.io.tables.ledger import Ledger
from phflow.io.tables.meaning.edge_lists import Routes
from phflow.io.tables.meaning.node_lists import NodeData
from phflow.io.tables.meaning.reading import Values

Pair = tuple[Id, Id]


def _joined(routes: Routes, extra: Routes) -> Routes:
    """Return `routes` with the values that the block `extra` gives for the same edges."""
    if key := min(routes.values.keys() & extra.values.keys(), default=None):
        how = flag(key, extra.title) if extra.title else "--sheet NAME"
        raise InputError(
            f"{routes.block} and {extra.block} both give the {key} of the same edges; choose one with {how}"
        )
    pairs, rows = routes.pairs(), {pair: k for k, pair in enumerate(extra.pairs())}
    if len(set(pairs)) < len(pairs) or len(rows) < len(extra):
        raise InputError(
            f"the parallel edges of {routes.block} and {extra.block} cannot be matched; "
            "keep their data in one list"
        )
    matched = np.array([rows.get(pair, -1) for pair in pairs], int)
    return replace(
        routes, values=routes.values | {key: found[matched] for key, found in extra.values.items()}
    )


def _warn_of_unmatched(extra: Routes, known: set[Pair]) -> None:
    for k, (tail, head) in enumerate(extra.pairs()):
        if (tail, head) not in known and tail != head and any(found.at(k) for found in extra.values.values()):
            text.warn(
                f"{extra.place(k)}: no cost is given from {tail!r} to {head!r}, so there is no such edge"
            )


def merged_routes(found: list[Routes], ledger: Ledger) -> list[Routes]:
    """Merge blocks that describe the same edges, such as a matrix of costs and one of capacities."""
    if len(found) == 1:
        return found
    merged: list[Routes] = []
    known: list[set[Pair]] = []
    for routes in sorted(found, key=lambda routes: "cost" not in routes.values):
        pairs = set(routes.pairs())
        same = [k for k, theirs in enumerate(known) if not pairs.isdisjoint(theirs)]
        if not same and ("cost" in routes.values or not routes.title):
            merged.append(routes)
            known.append(pairs)
        elif not routes.values:
            ledger.left_out(routes.block)  # such as a result that was written beside its input
        else:
            for k in same:
                merged[k] = _joined(merged[k], routes)
            _warn_of_unmatched(routes, set().union(*known))
    return merged


def two_sided(
    found: list[Routes], lists: list[NodeData], ledger: Ledger
) -> tuple[list[Routes], list[NodeData]]:
    """Split a name into two nodes if it is a supplier in one list and a customer in another.

    In a transportation problem, supplier 1 is not customer 1.
    """
    if len(lists) < 2:
        return found, lists
    suppliers, customers = ([data for data in lists if data.side == side] for side in (1, -1))
    both = {v for data in suppliers for v in data.on_side(1)} & {
        v for data in customers for v in data.on_side(-1)
    }
    if not both:
        return found, lists
    loops = {routes.names[k] for routes in found for k in routes.tail[routes.tail == routes.head].tolist()}
    if not (loops & both or all(routes.title for routes in found)):
        text.warn(f"{listing(sorted(both, key=str))}: a node with a supply and a demand keeps the difference")
        return found, lists
    twice = {v for data in suppliers for v in data.ids} & {v for data in customers for v in data.ids}

    def as_customer(name: Id) -> Id:
        return f"{name} (customer)" if name in twice else name

    ledger.account.remarks.append(f"as customers, {listing(sorted(twice, key=str))} are nodes of their own")
    lists = [
        replace(data, ids=list(map(as_customer, data.ids))) if data in customers else data for data in lists
    ]
    return [routes.with_heads(as_customer) for routes in found], lists


def merged_values(lists: list[NodeData], rows: list[Array], count: int) -> dict[str, Values]:
    """Return each key's values for all `count` nodes. `rows` gives the node numbers of each list."""
    merged: dict[str, Values] = {}
    for data, own_rows in zip(lists, rows, strict=True):
        for key, values in data.values.items():
            whole = merged.setdefault(key, Values(np.full(count, np.nan), {}, values.column))
            given = np.flatnonzero(values.given)
            for k in given[whole.given[own_rows[given]]].tolist():
                if whole.at(own_rows[k]) != values.at(k):
                    raise InputError(
                        f"{data.place(k)}: the {values.column} gives {data.ids[k]!r} another {key} than the "
                        f"{whole.column} ({whole.column.place()}); correct one, or choose with --sheet NAME"
                    )
            whole.numbers[own_rows[given]] = values.numbers[given]
            whole.others.update({int(own_rows[k]): cell for k, cell in values.others.items()})
    if merged.keys() >= {"supply", "demand"}:
        are_apart = not any(data.values.keys() >= {"supply", "demand"} for data in lists)
        _settle_signs(merged["supply"], merged["demand"], are_apart)
    return merged


def _settle_signs(supply: Values, demand: Values, are_apart: bool) -> None:
    """Make demands positive if all are written negative, and drop those that repeat a negative supply."""
    has_demand = np.any(demand.numbers > 0) or np.any(supply.numbers < 0) or demand.others or supply.others
    if np.any(demand.numbers < 0) and not has_demand:
        text.warn(
            f"{demand.column.place()}: the {demand.column} has only negative numbers; "
            "they are read as demands"
        )
        np.abs(demand.numbers, out=demand.numbers)
    twice = supply.numbers * demand.numbers < 0
    if are_apart and twice.any():
        if np.any(supply.numbers[twice] != -demand.numbers[twice]):
            raise InputError(
                f"{demand.column.place()}: the {demand.column} gives other amounts than the {supply.column} "
                f"({supply.column.place()}); correct one, or leave it out with {flag('demand')}"
            )
        demand.numbers[twice] = np.nan
