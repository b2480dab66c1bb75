"""The classical linear program."""

from __future__ import annotations

import numpy as np
import pyomo.core as pyo

from phflow._common import Id
from phflow._libraries import Block, Component, Expr
from phflow.formulations.balance import add_balance
from phflow.formulations.commodities import own_costs
from phflow.formulations.costs import add_piecewise_costs, extra_linear_costs
from phflow.formulations.coupling import add_rows
from phflow.formulations.data import add_network_data, id_set, show_inputs
from phflow.formulations.decisions import add_fixed_costs, add_whole_numbers
from phflow.formulations.origin import Origin
from phflow.formulations.pieces import DEFAULT_COUNT, Congested, Pieces
from phflow.formulations.scaling import factors_of
from phflow.formulations.sums import fast_sum, products
from phflow.network.columns import Columns
from phflow.symbolic.pyomo_shortcuts import add_mutable, set_bounds, set_values


def fill_mcnf(
    block: Block, network: Columns, segments: int | None = None, charges: list[Id] | None = None
) -> Origin:
    """Minimum cost network flow:

        min  c·x   subject to   A x = b,   lower ≤ x ≤ capacity

    A is +1 where an edge leaves a node and −gain where it arrives.

        x        flow[e]       its bounds are the edge's
        c        cost[e]       mutable
        b        supply[v]     mutable
        A x = b  balance[v]    its dual is the node's price
        c·x      total_cost

    A congested edge is cut into parallel edges `piece[e, k]` of rising `piece_cost[e, k]`. An edge
    with a fixed cost has a binary `in_use[e]`; `charges` are other names for those. In a time-expanded
    network, `ramp_limit[e]` ties a copy of an edge with a ramp to the one before. With many
    commodities, x is their total: see commodities.py.
    """
    edges = network.edges
    add_network_data(block, network)
    block.flow = pyo.Var(block.edges)
    flow = list(block.flow.values())
    set_bounds(flow, edges.lower, edges.capacity)

    add_whole_numbers(block, edges, flow)
    show_inputs(block, network, block.flow)

    balance = add_balance(block, network, flow)

    if network.coupling is not None:
        block.ramp_limit = pyo.Constraint(pyo.Any)
        add_rows(
            block.ramp_limit,
            network.coupling.ids or range(len(network.coupling.lower)),
            network.coupling,
            flow,
        )

    costs = products(block.cost.values(), flow)
    costs += extra_linear_costs(edges, flow) + own_costs(block, network)
    if edges.piecewise:
        add_piecewise_costs(block, edges)
        costs += block.piecewise_cost.values()
    if edges.fixed_cost.any():
        costs += add_fixed_costs(block, edges, charges or edges.named(edges.fixed_cost.nonzero()[0]))
    offset = 0
    if edges.curved.any():
        _add_pieces(block, network, segments or DEFAULT_COUNT)
        costs += products(block.piece_cost.values(), block.piece.values())
        offset = block.piece_offset
    block.total_cost = pyo.Expression(expr=fast_sum(costs) + offset)
    return Origin("mcnf", network, block, balance, segments=segments)


def _add_pieces(block: Block, network: Columns, count: int) -> None:
    """split[e]:   Σ_k piece[e, k] = flow[e]"""
    congested = Congested(network)
    block.congested = id_set(network.edges.named(congested.edges))
    block.pieces = pyo.RangeSet(count)
    block.piece = pyo.Var(block.congested, block.pieces)
    add_mutable(block, "piece_cost", block.congested * block.pieces, [0.0] * len(block.piece))
    block.piece_offset = pyo.Param(initialize=0.0, mutable=True, within=pyo.Any)

    @block.Constraint(block.congested)
    def split(b: Block, e: Id) -> Expr:
        return fast_sum([b.piece[e, k] for k in range(1, count + 1)], minus=[b.flow[e]]) == 0

    set_pieces(block, block.piece, congested.evenly(count, congested.reach))


def set_pieces(block: Block, piece: Component, pieces: Pieces) -> None:
    """The outer pieces are open-ended, so only the bounds of `flow` limit an edge."""
    lower, upper, variables = np.array(pieces.lower), np.array(pieces.upper), list(piece.values())
    lower[0], upper[-1] = -np.inf, np.inf
    factors = factors_of(variables)
    set_bounds(variables, *np.sort([lower.T.ravel() * factors, upper.T.ravel() * factors], axis=0))
    set_values(block.piece_cost, pieces.slope.T)
    block.piece_offset = pieces.offset
