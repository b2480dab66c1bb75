"""The terms of the cost beyond cost·flow. Each function takes a flow for each of its rows, in order."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pyomo.core as pyo

from phflow._common import Id
from phflow._libraries import Block, Component, Expr
from phflow.network.rows import Edges, Priced
from phflow.symbolic.tracing import trace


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
