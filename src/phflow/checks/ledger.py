"""The checks' own formulation of a network: every decision variable, and the balances that it enters.

It is derived from the network by a function for each feature, never from the program that was solved. So a
bug in a feature, a writer or a solver shows as a violated balance, a violated bound or a duality gap.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from phflow._common import Array
from phflow.matrices import Triplets
from phflow.network.data import NetworkData
from phflow.network.labels import labels, unique_ids
from phflow.network.rows import Edges, Nodes, Priced
from phflow.program.solution import Answer, Solution, changed_values, side_by_side

_OUTSIDE = -1


class Scales(NamedTuple):
    at_nodes: Array
    on_edges: Array | float
    of_totals: float


class Ledger:
    """A network with an edge for each decision variable, and a node for each balance and each edge total.

    A variable that lacks a tail or a head, such as an input, has the root node `outside` at that end.
    """

    def __init__(self, source: NetworkData) -> None:
        self.source, self.tables = source, dict[str, Edges]()
        self.in_totals: Triplets | None = None  # what each commodity's flow adds to its edge's total
        for enter in (_enter_flows, _enter_supplies, _enter_pipes):
            enter(self, source)
        firsts = np.cumsum([0, *map(len, self.tables.values())]).tolist()
        self.spans = dict(zip(self.tables, map(slice, firsts, firsts[1:]), strict=True))
        self.network = source
        self.outside: int | None = None
        if len(self.tables) > 1:
            self._join()

    def _join(self) -> None:
        source, balances = self.source, self.source.balances
        totals = [] if self.in_totals is None else [Nodes.of(source.edges.ids)]
        node_ids = [
            labels(balances.ids, "", source.owners(balances)),
            *(labels(x.ids, "total") for x in totals),
        ]
        nodes = Nodes.joined(unique_ids([*node_ids, ["outside"]]), [balances, *totals, Nodes.of(["outside"])])
        ids = [
            labels(x.ids, "" if name.endswith("flow") else name, source.owners(x))
            for name, x in self.tables.items()
        ]
        edges = Edges.joined(
            unique_ids(ids), list(self.tables.values()), reverse_edge=source.edges.reverse_edge
        )
        self.outside = len(nodes) - 1
        edges = replace(edges, tail=edges.tail % len(nodes), head=edges.head % len(nodes))
        self.network = NetworkData(
            nodes, edges, horizon=source.horizon, window=source.window, restocked=source.stocks
        )
        self.in_totals = self.in_totals and replace(self.in_totals, shape=(len(nodes), len(edges)))

    @property
    def carried(self) -> slice:
        """The span of the variables that run between two of the user's nodes: the commodities' flows."""
        return self.spans.get("commodity_flow", self.spans["flow"])

    def is_in(self, *names: str) -> Array:
        """Return a mask of the variables that belong to the tables of these names."""
        found = np.zeros(len(self.network.edges), dtype=bool)
        for name in self.spans.keys() & names:
            found[self.spans[name]] = True
        return found

    def scales(self, largest: float, amounts: Array) -> Scales:
        """Return what violations are relative to.

        That is the `largest` amount. But many units of a tiny size must not hide an error in a total, so it
        is never more than the largest of the variables' `amounts` when each is weighed by its size.
        """
        if self.in_totals is None:
            return Scales(np.full(len(self.network.nodes), largest), largest, largest)
        size = np.append(self.source.many.size, 1.0)  # the last is for the totals, whose owner is -1
        at_nodes, on_edges = size[self.network.nodes.owner], size[self.network.edges.owner]
        weighed = max((amounts * on_edges).max(initial=0), largest * size.min())
        return Scales(
            np.minimum(largest, weighed / at_nodes),
            np.minimum(largest, weighed / on_edges),
            min(largest, weighed),
        )

    def values(self, solution: Solution) -> Any:
        """Return a solution's values in the order of the ledger's edges."""
        return side_by_side([solution.values[name] for name in self.tables])

    def prices(self, solution: Solution) -> Any:
        """Return a price for each node. That of the outside is 0."""
        prices = side_by_side(
            [solution.prices[name] for name in ("balance", "total_flow") if name in solution.prices]
        )
        if self.outside is None:
            return prices
        return changed_values(prices, lambda x: np.concatenate([x, np.zeros((*x.shape[:-1], 1))], axis=-1))

    def plan(self, solution: Solution) -> Answer:
        """Return a solution over time in the order of the ledger's edges and nodes."""
        assert solution.grid is not None
        return Answer(self.values(solution), self.prices(solution), states=solution.stock, grid=solution.grid)

    def by_name(self, costs: Array) -> dict[str, Array]:
        """Split the variables' costs by table. The commodities' own costs are added to their edges'."""
        found = {name: costs[span] for name, span in self.spans.items()}
        if (own := found.pop("commodity_flow", None)) is not None:
            found["flow"] = found["flow"] + own.reshape(-1, self.source.commodity_count).sum(axis=1)
        return found

    def surplus(self, supply: Array, sent: Array, arriving: Array) -> Array:
        """Return each node's supply plus inflow less outflow, which should be 0. Rows may run over time."""
        edges, count = self.network.edges, len(self.network.nodes)
        left = supply + sum_by(edges.head, arriving, count) - sum_by(edges.tail, sent, count)
        if self.in_totals is not None:
            left += sum_by(self.in_totals.row, self.in_totals.value * sent[..., self.in_totals.column], count)
        if self.outside is not None:
            left[..., self.outside] = 0
        return left

    def charges(self, prices: Array, at_heads: Array, gain: Array) -> Array:
        """Return gain·price[head] − price[tail] for each variable: its reduced cost less its cost."""
        charges = gain * at_heads - prices[..., self.network.edges.tail]
        if self.in_totals is not None:
            charges[..., self.in_totals.column] += self.in_totals.value * prices[..., self.in_totals.row]
        return charges

    def passing(self, sent: Array, arriving: Array) -> Array:
        """Return for each node the larger of the totals that edges bring to it and take from it."""
        source, size = self.source, 1.0 if self.in_totals is None else self.in_totals.value
        tail, head = (
            np.repeat(end, source.commodity_count) for end in (source.edges.tail, source.edges.head)
        )
        return passing_through(
            len(source.nodes), tail, head, size * sent[..., self.carried], size * arriving[..., self.carried]
        )


def passing_through(count: int, tail: Array, head: Array, sent: Array, arriving: Array) -> Array:
    """Return each node's throughput: the larger of its total inflow and its total outflow."""
    brought = sum_by(head, np.maximum(arriving, 0), count) + sum_by(tail, np.maximum(-sent, 0), count)
    taken = sum_by(tail, np.maximum(sent, 0), count) + sum_by(head, np.maximum(-arriving, 0), count)
    return np.maximum(brought, taken)


def sum_by(index: Array, values: Array, count: int) -> Array:
    """Add up the entries, or the columns, of `values` that share an index."""
    if values.ndim == 1:
        return np.bincount(index, values, count).astype(float, copy=False)
    sums = np.zeros((count, len(values)))
    for row, column in zip(index.tolist(), values.T, strict=True):
        sums[row] += column
    return sums.T


def _between(table: Priced, tail: Array | int, head: Array | int) -> Edges:
    return Edges.joined(
        table.ids, [table], tail=np.broadcast_to(tail, len(table)), head=np.broadcast_to(head, len(table))
    )


def _enter_flows(ledger: Ledger, network: NetworkData) -> None:
    """Enter the flows. With commodities, a node for each edge equates its total with their sum."""
    edges, count = network.edges, network.commodity_count
    if network.commodities is None:
        ledger.tables["flow"] = edges
        return
    none = np.zeros(len(edges))
    totals = len(network.balances) + np.arange(len(edges))
    own = network.commodity_edges
    plain = replace(edges, gain=none + 1, gain_function={}, lot=none)
    ledger.tables["flow"] = _between(plain, totals, _OUTSIDE)
    size = np.tile(network.many.size, len(edges))
    capacity = np.minimum(own.capacity, np.repeat(edges.capacity, count) / size)
    ends = own.tail * count + own.owner, own.head * count + own.owner
    ledger.tables["commodity_flow"] = _between(replace(own, capacity=capacity), *ends)
    ledger.in_totals = Triplets((0, 0), np.repeat(totals, count), len(edges) + np.arange(len(own)), size)


def _enter_supplies(ledger: Ledger, network: NetworkData) -> None:
    """Enter inputs and unmet demand as flows from outside, and unused supply as a flow to it."""
    for name, table in {**network.slacks, "input": network.inputs}.items():
        balance = table.target * network.commodity_count + np.maximum(table.owner, 0)
        if len(table):
            ends = (balance, _OUTSIDE) if name == "unused" else (_OUTSIDE, balance)
            ledger.tables[name] = _between(table, *ends)


def _enter_pipes(ledger: Ledger, network: NetworkData) -> None:
    """Enter the pumps, which have costs and bounds but move no mass. flow_over_time.py checks the pipes."""
    if len(network.pumps):
        ledger.tables["pump"] = _between(network.pumps, _OUTSIDE, _OUTSIDE)


def by_direction(network: NetworkData, solution: Solution) -> tuple[NetworkData, Solution]:
    """Return the network and the solution with a further row for the way back over each two-way edge.

    What enters at the head is the solution's "reverse_flow". What enters at the tail is that plus the signed
    flow. Each direction has the edge's bounds and costs; they share its fixed cost and its ramp.
    """
    edges, commodities = network.edges, network.commodities
    is_two_way = edges.two_way if commodities is None else edges.two_way | edges.is_free_both_ways
    rows = np.flatnonzero(is_two_way)
    if not len(rows):
        return network, solution
    if commodities is not None:
        edges = replace(edges, lower=np.maximum(edges.lower, 0))
    back, none = edges.only(rows), np.zeros(len(rows))
    back = replace(back, tail=back.head, head=back.tail, fixed_cost=none, ramp=none + np.inf)
    reverse_edge = {k: len(edges) + j for j, k in enumerate(rows.tolist())}
    ids = unique_ids([edges.ids, labels(back.ids, "back")])
    directed = replace(
        network,
        edges=Edges.joined(ids, [edges, back], reverse_edge=reverse_edge),
        commodities=commodities and commodities.also_on(reverse_edge),
    )

    def both_directions(signed_and_reverse: Array) -> Array:
        shape = signed_and_reverse.shape
        flows = np.array(signed_and_reverse).reshape(*shape[:-1], len(ids), -1)
        flows[..., rows, :] += flows[..., len(edges) :, :]
        return flows.reshape(shape)

    values = solution.values
    pairs = {
        name: [values[name], values[f"reverse_{name}"]] for name in values.keys() & {"flow", "commodity_flow"}
    }
    flows = {name: changed_values(side_by_side(pair), both_directions) for name, pair in pairs.items()}
    return directed, solution.with_values(**flows)
