"""Merges the blocks into one graph, with one supply and one demand for each node.

Blocks about the same edges or nodes must not contradict each other. Where the headings do not tell a supply
from a demand, the edges decide: they leave a supplier.
"""

from __future__ import annotations

from dataclasses import replace
from unicodedata import normalize

import numpy as np

from phflow._common import Array, Id, first_where, listing
from phflow.errors import InputError
from phflow.io import text
from phflow.io.tables.cells.sheet import Place
from phflow.io.tables.choices import flag
from phflow.io.tables.headings import AMOUNTS, Fit, key_of
from phflow.io.tables.ledger import Ledger
from phflow.io.tables.meaning.edge_lists import Routes
from phflow.io.tables.meaning.node_lists import NodeData
from phflow.io.tables.meaning.reading import Values

Pair = tuple[Id, Id]


class Graph:
    """The nodes and edges of all blocks. Listed nodes come first, then those that only the edges name."""

    def __init__(self, found: list[Routes], lists: list[NodeData]) -> None:
        self.routes, self.lists = found, lists
        self.ids: list[Id] = []
        self._rows: dict[Id, int] = {}
        self.rows = [self._rows_of(data.ids) for data in lists]
        self.listed = len(self.ids)
        self.ends: list[tuple[Array, Array]] = []  # the numbers of the tails and heads of each block's edges
        for routes in found:
            rows = self._rows_of(routes.names)
            self.ends.append((rows[routes.tail], rows[routes.head]))
        self.leaves, self.enters = np.zeros((2, len(self.ids)), bool)
        for routes, (tail, head) in zip(found, self.ends, strict=True):
            forward = tail != head
            backward = forward & (routes.values["lower"].numbers < 0 if "lower" in routes.values else False)
            self.leaves[tail[forward]] = self.enters[head[forward]] = True
            self.leaves[head[backward]] = self.enters[tail[backward]] = True

    def _rows_of(self, names: list[Id]) -> Array:
        """Return the numbers of these nodes, adding new ones. Unicode forms of one name are one node."""
        rows = []
        for name in names:
            key = normalize("NFC", name) if isinstance(name, str) and not name.isascii() else name
            rows.append(self._rows.setdefault(key, len(self.ids)))
            if rows[-1] == len(self.ids):
                self.ids.append(name)
        return np.array(rows, int)

    @property
    def sides(self) -> Array:
        """For each node, 1 if flow can only leave it, -1 if flow can only enter it, and otherwise 0."""
        return self.leaves.astype(int) - self.enters

    def first_edge_at(self, node: int) -> tuple[Routes, int]:
        touching = (
            (routes, (t == node) | (h == node)) for routes, (t, h) in zip(self.routes, self.ends, strict=True)
        )
        return next((routes, int(rows.argmax())) for routes, rows in touching if rows.any())

    def place_of(self, node: int) -> Place:
        for data, rows in zip(self.lists, self.rows, strict=True):
            if node in rows:
                return data.place(int((rows == node).argmax()))
        routes, k = self.first_edge_at(node)
        return routes.place(k)


def _join(routes: Routes, extra: Routes) -> Routes:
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
    added = {key: values[matched] for key, values in extra.values.items()}
    return replace(routes, values=routes.values | added)


def _warn_of_unmatched(extra: Routes, known: set[Pair]) -> None:
    for k, (tail, head) in enumerate(extra.pairs()):
        if (tail, head) not in known and tail != head and any(found.at(k) for found in extra.values.values()):
            extra.place(k).warn(f"no cost is given from {tail!r} to {head!r}, so there is no such edge")


def merge_routes(found: list[Routes], ledger: Ledger) -> list[Routes]:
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
                merged[k] = _join(merged[k], routes)
            _warn_of_unmatched(routes, set().union(*known))
    return merged


def split_shared_names(
    found: list[Routes], lists: list[NodeData], ledger: Ledger
) -> tuple[list[Routes], list[NodeData]]:
    """Split a name into two nodes if it is a supplier in one list and a customer in another.

    In a transportation problem, supplier 1 is not customer 1.
    """
    if len(lists) < 2:
        return found, lists
    suppliers, customers = ([data for data in lists if data.side == side] for side in (1, -1))
    both = {v for data in suppliers for v in data.on_side(1)}
    both &= {v for data in customers for v in data.on_side(-1)}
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


def node_values(graph: Graph) -> dict[str, Values]:
    """Return each key's values for all nodes, from all lists. Amounts come under "supply" and "demand"."""
    lists = [_with_signs(*pair, graph) for pair in zip(graph.lists, graph.rows, strict=True)]
    merged: dict[str, Values] = {}
    for data, own_rows in zip(lists, graph.rows, strict=True):
        for key, values in data.values.items():
            whole = merged.setdefault(key, Values(np.full(len(graph.ids), np.nan), {}, values.column))
            given = np.flatnonzero(values.given)
            for k in given[whole.given[own_rows[given]]].tolist():
                if whole.at(own_rows[k]) != values.at(k):
                    raise data.place(k).error(
                        f"the {values.column} gives {data.ids[k]!r} another {key} than the {whole.column} "
                        f"({whole.column.place()}); correct one, or choose with --sheet NAME"
                    )
            whole.numbers[own_rows[given]] = values.numbers[given]
            whole.others.update({int(own_rows[k]): cell for k, cell in values.others.items()})
    if merged.keys() >= {"supply", "demand"}:
        are_apart = not any(data.values.keys() >= {"supply", "demand"} for data in lists)
        _settle_signs(merged["supply"], merged["demand"], are_apart)
    return _with_priced_supplies(merged, graph)


def _settle_signs(supply: Values, demand: Values, are_apart: bool) -> None:
    """Make demands positive if all are written negative, and drop those that repeat a negative supply."""
    has_demand = np.any(demand.numbers > 0) or np.any(supply.numbers < 0) or demand.others or supply.others
    if np.any(demand.numbers < 0) and not has_demand:
        demand.column.place().warn(f"the {demand.column} has only negative numbers; they are read as demands")
        np.abs(demand.numbers, out=demand.numbers)
    twice = supply.numbers * demand.numbers < 0
    if are_apart and twice.any():
        if np.any(supply.numbers[twice] != -demand.numbers[twice]):
            raise demand.column.place().error(
                f"the {demand.column} gives other amounts than the {supply.column} "
                f"({supply.column.place()}); correct one, or leave it out with {flag('demand')}"
            )
        demand.numbers[twice] = np.nan


def _masked(values: Values, rows: Array) -> Values:
    """Return the values in the rows of this mask, and empty cells in the others."""
    others = {k: cell for k, cell in values.others.items() if rows[k]}
    return replace(values, numbers=np.where(rows, values.numbers, np.nan), others=others)


def _sign_error(values: Values, why: str) -> InputError:
    column = values.column
    return column.place().error(
        f"nothing says which numbers in the {column} are supplies and which are demands: {why}. Say "
        f"{flag('supply', column.address)} if supplies are positive and demands negative, or "
        f"{flag('demand', column.address)} if the signs are the other way round"
    )


def _positive_side(values: Values, sides: Array, convention: Fit | None) -> str:
    """Return "supply" or "demand": what the positive numbers of a column with both signs are.

    The direction of the edges decides. If it is unclear, a heading such as "balance" implies the textbook
    `convention` that supplies are positive.
    """
    votes, column = set((np.sign(np.nan_to_num(values.numbers)) * sides).tolist()) - {0}, values.column
    if votes == {1} or (convention == Fit.USUAL and votes != {-1}):
        return "supply"
    if votes != {-1} and convention is None:
        raise _sign_error(
            values, "the edges contradict either sign" if votes else "the edges allow either sign"
        )
    key = "demand" if votes == {-1} else "supply"
    sign = "negative, since edges only leave such nodes" if key == "demand" else "positive"
    column.place().warn(
        f"in the {column} a supply is read as {sign}; {flag(key, column.address)} confirms this sign"
    )
    return key


def _split_unsigned(data: NodeData, values: Values, sides: Array) -> dict[str, Values]:
    """Split a column without negative numbers into supplies and demands, by the nodes' types or edges."""
    said = np.zeros(len(sides), int) if data.sides is None else data.sides
    is_open = values.given & (values.numbers != 0) & (said == 0)
    if (k := first_where(is_open & (sides == 0))) is not None:
        raise _sign_error(values, f"none is negative, and {data.ids[k]!r} may be either")
    if is_open.any():
        values.column.place().warn(
            f"the {values.column} is read as a supply where edges only leave, and as a demand where they "
            "only enter"
        )
    demands = np.where(said != 0, said, sides) < 0
    return {"supply": _masked(values, ~demands), "demand": _masked(values, demands)}


def _capacity_as_supply(data: NodeData, enters: Array, graph: Graph) -> Values:
    """Return the capacities of plants as supplies. Refuse one at a node that has an inflow or a supply."""
    values = data.values["capacity"]
    supplied = {v for other in graph.lists if other.values.keys() & {"supply", "balance"} for v in other.ids}
    has_supply = np.array([node in supplied for node in data.ids], bool)
    is_limit = values.given & (values.numbers != 0) & (values.numbers != np.inf)
    if (k := first_where(is_limit & (enters | has_supply))) is not None:
        raise data.place(k).error(
            f"the {values.column} gives {data.ids[k]!r} a capacity. That of a store needs a horizon, and a "
            "limit on what passes a node needs an edge from it to a second node. Say "
            f"{flag('supply', values.column.address)} if it is the supply, or {flag('storage')} to leave it "
            "out"
        )
    return _masked(values, ~enters & ~has_supply)


def _with_signs(data: NodeData, rows: Array, graph: Graph) -> NodeData:
    """Return a list of nodes with its amounts, balances and capacities as supplies and demands."""
    # An edge direction that was only assumed must not decide the signs: both might then be reversed.
    is_assumed = any(routes.is_direction_assumed for routes in graph.routes)
    sides = graph.sides[rows] * (not is_assumed)
    values = {key: found for key, found in data.values.items() if key not in data.amounts}
    for key, found in data.amounts.items():
        fit, has_signs = data.fits.get(key), np.any(found.numbers < 0)
        may_be_unsigned = key == "amount" or (key == "balance" and fit != Fit.USUAL)
        if key == "capacity":
            supply = _capacity_as_supply(data, graph.enters[rows], graph)
            values |= {"supply": supply} if supply.given.any() else {}
        elif not has_signs and (data.sides is not None or may_be_unsigned):
            values |= _split_unsigned(data, found, sides)
        elif key in ("balance", "amount"):
            values[_positive_side(found, sides, fit if key == "balance" and not is_assumed else None)] = found
        else:
            values[key] = found
    return replace(data, values=values)


def _with_priced_supplies(values: dict[str, Values], graph: Graph) -> dict[str, Values]:
    """Turn supplies with a production or opening cost into inputs, with the supply as their capacity."""
    is_capacity = "supply" in values and key_of(values["supply"].column.heading, AMOUNTS) == "capacity"
    cost = values.get("supply_cost") or (values.get("input_fixed_cost") if is_capacity else None)
    if cost is None:
        return values
    is_priced = cost.given & (cost.numbers != 0)
    others = {key: found for key, found in values.items() if key != "supply_cost"}
    costs = {"input_cost": cost} if "supply_cost" in values and "input_cost" not in values else {}
    if not values.keys().isdisjoint({"input", "input_capacity", "input_lower", "input_cost"}):
        return others | costs
    supply = values.get("supply", _masked(cost, np.zeros(len(is_priced), bool)))
    is_plant = supply.given & ~(supply.numbers <= 0)
    if (k := first_where(is_priced & ~is_plant)) is not None:
        key = "supply_cost" if costs else "input_fixed_cost"
        raise graph.place_of(k).error(
            f"the {cost.column} gives {graph.ids[k]!r} a cost, but it has no supply; give its input "
            f"capacity, or yes under input, or say {flag(key)} to leave the column out"
        )
    if not is_priced.any():
        return others
    cost.column.place().warn(f"beside the {cost.column}, a supply is the most that a node can make")
    amounts = {"supply": _masked(supply, ~is_plant), "input_capacity": _masked(supply, is_plant)}
    return others | costs | amounts
