"""The classical linear program."""

from __future__ import annotations

import numpy as np
import pyomo.core as pyo

from phflow._common import Id
from phflow._libraries import Block, Component, Expr, Variable
from phflow.deadline import check_deadline
from phflow.formulations.costs import add_fixed_costs, add_piecewise_costs, add_whole_numbers
from phflow.formulations.pieces import DEFAULT_COUNT, Congested, Pieces
from phflow.formulations.record import BuildRecord
from phflow.program.matrices import Matrices
from phflow.program.terms import factors_of, fast_sum, products
from phflow.program.to_pyomo import Writer, id_set
from phflow.symbolic.pyomo_shortcuts import add_mutable, set_bounds, set_values


def fill_mcnf(block: Block, form: Matrices, segments: int | None = None) -> BuildRecord:
    """Write a static program as the minimum cost network flow problem:

        min  c·x   subject to   A x = b,   lower ≤ x ≤ capacity

    A is +1 where an edge leaves a node and −gain where it arrives.

        x        flow[e]       its bounds are the edge's
        c        cost[e]       mutable
        b        supply[v]     mutable
        A x = b  balance[v]    its dual is the node's price
        c·x      total_cost

    A congested edge is cut into parallel edges `piece[e, k]` of rising `piece_cost[e, k]`. An edge
    with a fixed cost has a binary `in_use[e]`. The functions in features/ describe all other components.
    """
    edges, writer = form.edges, Writer(block, form)
    writer.add_variables(edges.lower, edges.capacity)
    flow = writer.variables[0].tolist()
    add_whole_numbers(block, edges, flow)
    rows = writer.add_equations(form.nodes.supply[None], [writer.delivered(flow)])[0].tolist()
    rows += writer.add_side_rows()

    costs = writer.linear_costs(edges.cost, flow)
    if edges.piecewise:
        add_piecewise_costs(block, edges)
        costs += block.piecewise_cost.values()
    if edges.fixed_cost.any():
        names = form.charges or edges.named(edges.fixed_cost.nonzero()[0])
        costs += add_fixed_costs(block, edges, flow, names)
    offset = 0
    if edges.has_nonlinear_cost.any():
        _add_pieces(block, form, flow, segments or DEFAULT_COUNT)
        costs += products(block.piece_cost.values(), block.piece.values())
        offset = block.piece_offset
    block.total_cost = pyo.Expression(expr=fast_sum(costs) + offset)
    return BuildRecord.of("mcnf", writer, rows, segments=segments)


def _add_pieces(block: Block, form: Matrices, flow: list[Variable], count: int) -> None:
    """Cut each congested edge into `count` linear pieces:   split[e]:   Σ_k piece[e, k] = flow[e]"""
    congested = Congested(form)
    flows = {form.edges.ids[k]: flow[k] for k in congested.edges.tolist()}
    block.congested = id_set(flows)
    block.pieces = pyo.RangeSet(count)
    block.piece = pyo.Var(block.congested, block.pieces)
    add_mutable(block, "piece_cost", block.congested * block.pieces, [0.0] * len(block.piece))
    block.piece_offset = pyo.Param(initialize=0.0, mutable=True, within=pyo.Any)

    @block.Constraint(block.congested)
    def split(b: Block, e: Id) -> Expr:
        check_deadline()
        return fast_sum([b.piece[e, k] for k in range(1, count + 1)], minus=[flows[e]]) == 0

    set_pieces(block, block.piece, congested.evenly(count, congested.reach))


def set_pieces(block: Block, piece: Component, pieces: Pieces) -> None:
    """Set the pieces' bounds and slopes. The outer ones are open-ended, so only `flow` has the bounds."""
    lower, upper, variables = np.array(pieces.lower), np.array(pieces.upper), list(piece.values())
    lower[0], upper[-1] = -np.inf, np.inf
    factors = factors_of(variables)
    set_bounds(variables, *np.sort([lower.T.ravel() * factors, upper.T.ravel() * factors], axis=0))
    set_values(block.piece_cost, pieces.slope.T)
    block.piece_offset = pieces.offset
    block._laid_slopes = pieces.slope.T.ravel().tolist()  # to tell an edit by
