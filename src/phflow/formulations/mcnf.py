"""The classical linear program."""

from __future__ import annotations

from typing import Any

import pyomo.core as pyo

from phflow.formulations import terms
from phflow.formulations.balance import add_balance
from phflow.formulations.origin import Origin
from phflow.formulations.pieces import DEFAULT_COUNT, Congested, Pieces
from phflow.network.columns import Columns


def fill_mcnf(block: Any, network: Columns, segments: int | None = None) -> Origin:
    """Minimum cost network flow:

        min  c·x   subject to   A x = b,   lower ≤ x ≤ capacity

    A is +1 where an edge leaves a node and −gain where it arrives.

        x        flow[e]       its bounds are the edge's
        c        cost[e]       mutable
        b        supply[v]     mutable
        A x = b  balance[v]    its dual is the node's price
        c·x      total_cost

    A congested edge is cut into parallel edges `piece[e, k]` of rising `piece_cost[e, k]`.
    """
    edges = network.edges
    terms.add_network_data(block, network)
    block.flow = pyo.Var(block.edges)
    flow = list(block.flow.values())
    terms.set_bounds(flow, edges.lower, edges.capacity)
    balance = add_balance(
        block, network, [flow], [terms.arrivals(edges, flow)], [list(block.supply.values())]
    )

    costs = terms.linear_costs(edges, list(block.cost.values()), flow)
    if edges.piecewise:
        terms.add_piecewise_costs(block, edges, block.flow)
        costs += block.piecewise_cost.values()
    total_cost = terms.total(costs)
    if edges.curved.any():
        total_cost = terms.total(costs + _add_pieces(block, network, segments or DEFAULT_COUNT))
        total_cost += block.piece_offset
    block.total_cost = pyo.Expression(expr=total_cost)
    return Origin("mcnf", network, balance, segments=segments)


def _add_pieces(block: Any, network: Columns, count: int) -> list[Any]:
    """split[e]:  Σ_k piece[e, k] = flow[e].  Returns the pieces' cost terms."""
    congested = Congested(network)
    block.congested = terms.id_set(network.edges.named(congested.edges))
    block.pieces = pyo.RangeSet(count)
    block.piece = pyo.Var(block.congested, block.pieces)
    block.piece_cost = pyo.Param(block.congested, block.pieces, initialize=0.0, mutable=True, within=pyo.Any)
    block.piece_offset = pyo.Param(initialize=0.0, mutable=True, within=pyo.Any)
    pieces = list(block.piece.values())
    block.split = pyo.Constraint(block.congested)
    for k, edge in enumerate(block.congested):
        block.split[edge] = (
            terms.total([*pieces[k * count : (k + 1) * count], terms.times(-1, block.flow[edge])]) == 0
        )
    set_pieces(block, congested.evenly(count, congested.reach))
    return list(map(terms.times, block.piece_cost.values(), pieces))


def set_pieces(block: Any, pieces: Pieces) -> None:
    terms.set_bounds(block.piece.values(), pieces.lower.T, pieces.upper.T)
    terms.set_values(block.piece_cost.values(), pieces.slope.T)
    block.piece_offset = pieces.offset
