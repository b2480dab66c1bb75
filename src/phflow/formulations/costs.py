"""What a model needs beyond cost·flow: congestion, piecewise costs, fixed costs and whole numbers."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pyomo.core as pyo

from phflow._common import Id
from phflow._libraries import Block, Component, Expr, Variable
from phflow.network.rows import Edges, Priced
from phflow.program.terms import fast_sum, products, times
from phflow.program.to_pyomo import id_set
from phflow.symbolic.pyomo_shortcuts import add_mutable
from phflow.symbolic.tracing import trace
from phflow.tolerances import UNLIMITED


def congestion_costs(rows: Priced, flow: Sequence[Expr], weight: float) -> list[Expr]:
    """Return the Pyomo expression of each smooth nonlinear cost, times `weight`."""
    costs = []
    coefficient, power = rows.coefficient.tolist(), rows.power.tolist()
    for k in np.flatnonzero(rows.has_nonlinear_cost).tolist():
        if k in rows.function:
            costs.append(weight * trace(f"the congestion of {rows.ids[k]!r}", rows.function[k], flow[k]))
        else:
            costs.append(weight * coefficient[k] * flow[k] ** power[k])
    return costs


def add_piecewise_costs(block: Block, edges: Edges, *time: Component) -> None:
    """Add the epigraph of each piecewise cost: piecewise_cost ≥ slope·flow + intercept for each piece."""
    curves = {edges.ids[k]: curve for k, curve in edges.piecewise.items()}
    pieces = [(edge, j) for edge, curve in curves.items() for j in range(len(curve.slopes))]
    block.piecewise_cost = pyo.Var(list(curves), *time)

    @block.Constraint(pieces, *time)
    def above_piece(b: Block, e: Id, j: int, *t: float) -> Expr:
        index = (e, *t) if t else e
        return b.piecewise_cost[index] - curves[e].slopes[j] * b.flow[index] >= float(curves[e].intercepts[j])


def add_whole_numbers(block: Block, edges: Edges, flow: list[Variable]) -> None:
    """Make the flow of each integer edge an integer. Over time, make its rate one:

    whole_rate[e]:   flow[e] = step·rate[e]
    """
    for k in np.flatnonzero(edges.lot == 1).tolist():
        flow[k].domain = pyo.Integers
    steps = {
        edges.ids[k]: (float(edges.lot[k]), flow[k])
        for k in np.flatnonzero((edges.lot != 0) & (edges.lot != 1)).tolist()
    }
    if steps:
        block.rate = pyo.Var(list(steps), domain=pyo.Integers)
        block.whole_rate = pyo.Constraint(
            list(steps), rule=lambda b, e: steps[e][1] == steps[e][0] * b.rate[e]
        )


def add_fixed_costs(block: Block, edges: Edges, flow: list[Variable], names: Sequence[Id]) -> list[Expr]:
    """Add a binary for each fixed cost, indexed by `names`. Return the terms fixed_cost[e]·in_use[e].

    use_link[e]:       flow[e] ≤ use_limit[e]·in_use[e]
    reverse_link[e]:  −flow[e] ≤ use_limit[e]·in_use[e], where the lower bound is negative

    `use_limit` is the big M. It starts out huge, and methods/shared/big_m.py tightens it.
    """
    opened, payer = edges.charged
    payers = np.unique(payer)
    charge_of = dict(
        zip(edges.named(opened), [names[k] for k in np.searchsorted(payers, payer)], strict=True)
    )
    flows = {edges.ids[k]: flow[k] for k in opened.tolist()}
    block.charged = id_set(names)
    add_mutable(block, "fixed_cost", block.charged, edges.fixed_cost[payers].tolist())
    add_mutable(block, "use_limit", list(charge_of), [UNLIMITED] * len(opened))
    block.in_use = pyo.Var(block.charged, domain=pyo.Binary)

    def allowed(b: Block, e: Id) -> Expr:
        return times(b.use_limit[e], b.in_use[charge_of[e]])

    @block.Constraint(list(charge_of))
    def use_link(b: Block, e: Id) -> Expr:
        return fast_sum([flows[e]], minus=[allowed(b, e)]) <= 0

    @block.Constraint(edges.named(opened[edges.lower[opened] < 0]))
    def reverse_link(b: Block, e: Id) -> Expr:
        return fast_sum([flows[e], allowed(b, e)]) >= 0

    return products(block.fixed_cost.values(), block.in_use.values())
