"""Many commodities, in either formulation. They take the place of A x = b."""

from __future__ import annotations

import math
from collections.abc import Iterable

import numpy as np
import pyomo.core as pyo

from phflow._common import Array, Id
from phflow._libraries import Block, Constraint, Expr, Variable
from phflow.formulations.data import edges_at_nodes
from phflow.formulations.sums import fast_sum, times
from phflow.matrices import Triplets
from phflow.network.columns import Columns
from phflow.network.commodities import Shares
from phflow.network.zones import open_to
from phflow.symbolic.pyomo_shortcuts import add_mutable, set_bounds
from phflow.tolerances import COMMODITY_DUST


def add_commodities(block: Block, network: Columns, flow: Iterable[Variable]) -> list[Constraint]:
    """Each commodity k is conserved by itself, and the flow on an edge is their total:

        A x_k = b_k,   x = Σ_k x_k,   x_k ≥ 0

        x_k          commodity_flow[e, k]   its upper bound is 0 where k may not go
        b_k          supply[v, k]           mutable
        A x_k = b_k  balance[v, k]
        x = Σ x_k    total_flow[e]          its dual is what a unit pays on the edge, tolls included

    Bounds and congestion stay with x. Returns the balances, by node and then by commodity.
    """
    edges, count = network.edges, len(network.many)
    total = dict(zip(edges.ids, flow, strict=True))
    leaving, arriving = edges_at_nodes(network)

    block.commodity_flow = pyo.Var(block.edges, block.commodities)
    is_open = np.column_stack([open_to(network, k) for k in range(count)])
    set_bounds(block.commodity_flow.values(), np.zeros(is_open.shape), np.where(is_open, np.inf, 0.0))
    for e in edges.named(np.flatnonzero(edges.lot)):
        for k in block.commodities:
            block.commodity_flow[e, k].domain = pyo.Integers

    @block.Constraint(block.nodes, block.commodities)
    def balance(b: Block, v: Id, k: Id) -> Expr:
        outflow, inflow = ([b.commodity_flow[e, k] for e in side[v]] for side in (leaving, arriving))
        return fast_sum(outflow, minus=inflow) == b.supply[v, k]

    @block.Constraint(block.edges)
    def total_flow(b: Block, e: Id) -> Expr:
        return fast_sum([total[e]], minus=[b.commodity_flow[e, k] for k in b.commodities]) == 0

    own = {
        (edges.ids[e], network.many.ids[k]): cost
        for k, by_edge in network.many.costs.items()
        for e, cost in by_edge.items()
        if cost < math.inf
    }
    add_mutable(block, "commodity_cost", pyo.Set(initialize=list(own), dimen=2), own.values())
    return list(block.balance.values())


def own_costs(block: Block, network: Columns) -> list[Expr]:
    """Where a commodity has a cost of its own, it pays that in place of the edge's:

    (commodity_cost[e, k] − cost[e])·commodity_flow[e, k]
    """
    pairs = () if network.commodities is None else block.commodity_cost
    return [times(block.commodity_cost[e, k] - block.cost[e], block.commodity_flow[e, k]) for e, k in pairs]


def shares_of(network: Columns, total: Array, flows: Array, duals: Array) -> Shares:
    """`flows` are the values of `commodity_flow`; `duals` those of `balance` and then of `total_flow`.

    Where the `total` is 0, as on an edge that is not in use, a solver's rounding is left out.
    """
    count, balances = len(network.many), len(network.many) * len(network.nodes)
    table = flows.reshape(-1, count).T
    is_noise = (total == 0) & (np.abs(table) <= COMMODITY_DUST * network.many.amounts[:, None])
    owner, edge = np.nonzero(table * ~is_noise)
    potentials = dict(enumerate(duals[:balances].reshape(-1, count).T))
    return Shares(
        Triplets(table.shape, owner, edge, table[owner, edge]).scipy(), duals[balances:], potentials
    )
