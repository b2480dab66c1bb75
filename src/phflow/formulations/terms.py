"""Pieces that the formulations share: sets, data, sums and cost terms."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pyomo.core as pyo
from pyomo.core.base.param import ParamData
from pyomo.core.base.var import VarData
from pyomo.core.expr import LinearExpression, MonomialTermExpression

from phflow._common import Array
from phflow.network.columns import Columns, Edges, Priced, Rows
from phflow.symbolic.tracing import trace

_LINEAR = {VarData, MonomialTermExpression}


def times(factor: Any, variable: Any) -> Any:
    """factor·variable, without the dispatch of Pyomo's operators, which is most of their cost."""
    return MonomialTermExpression((factor, variable))


def total(terms: list[Any]) -> Any:
    if _LINEAR.issuperset(map(type, terms)):
        return LinearExpression(terms)
    return pyo.quicksum(terms)


def id_set(ids: Iterable[Any]) -> Any:
    return pyo.Set(initialize=list(ids), dimen=1)


def add_mutable(block: Any, name: str, index: Any, values: Iterable[float]) -> list[Any]:
    """Add a mutable Param and return its entries, made directly: Pyomo's checks cost four times as much."""
    block.add_component(name, parameter := pyo.Param(index, mutable=True, within=pyo.Any))
    for key, value in zip(index, values, strict=True):
        parameter._data[key] = entry = ParamData(parameter)
        entry._index, entry._value = key, value
    return list(parameter._data.values())


def _add_constants(block: Any, index: Any, rows: Rows, column: str) -> None:
    values = getattr(rows, column).tolist()
    if varying := rows.profiles.get(column):
        constant = [k for k in range(len(rows)) if k not in varying]
        index, values = rows.named(constant), [values[k] for k in constant]
    add_mutable(block, column, index, values)


def add_network_data(block: Any, network: Columns) -> None:
    """The sets `nodes` and `edges`, and `supply` and `cost` as mutable parameters where they are constant."""
    block.nodes = id_set(network.nodes.ids)
    block.edges = id_set(network.edges.ids)
    _add_constants(block, block.nodes, network.nodes, "supply")
    _add_constants(block, block.edges, network.edges, "cost")


def set_bounds(variables: Iterable[Any], lower: Array, upper: Array) -> None:
    for variable, least, most in zip(variables, lower.ravel().tolist(), upper.ravel().tolist(), strict=True):
        # Pyomo's setters check that a bound holds no variable, which plain floats cannot.
        variable._lb = None if least == -np.inf else least
        variable._ub = None if most == np.inf else most


def linear_costs(rows: Priced, costs: Sequence[Any], x: Sequence[Any]) -> list[Any]:
    terms = list(map(MonomialTermExpression, zip(costs, x, strict=True)))
    return terms + [
        times(float(rows.extra_slope[k]), x[k]) for k in np.flatnonzero(rows.extra_slope).tolist()
    ]


def congestion_costs(rows: Priced, x: Sequence[Any], weight: float = 1.0) -> list[Any]:
    return [
        weight * trace(f"the congestion of {rows.ids[k]!r}", rows.function[k], x[k])
        if k in rows.function
        else weight * float(rows.coefficient[k]) * x[k] ** float(rows.power[k])
        for k in np.flatnonzero(rows.curved).tolist()
    ]


def gain_of(edges: Edges, k: int, flow: Any) -> Any:
    if k in edges.gain_function:
        return trace(f"the gain of edge {edges.ids[k]!r}", edges.gain_function[k], flow)
    return float(edges.gain[k])


def arrivals(edges: Edges, flow: Sequence[Any]) -> list[Any]:
    """Each edge's term in the net outflow of its head: minus what arrives."""
    terms = list(map(MonomialTermExpression, zip((-edges.gain).tolist(), flow, strict=True)))
    for k in edges.gain_function:
        terms[k] = -gain_of(edges, k, flow[k]) * flow[k]
    return terms


def add_piecewise_costs(block: Any, edges: Edges, flow: Any, *time: Any) -> None:
    """piecewise_cost ≥ slope·flow + intercept for each piece. Minimizing presses it onto the curve."""
    curves = {edges.ids[k]: curve for k, curve in edges.piecewise.items()}
    block.piecewise_cost = pyo.Var(list(curves), *time)
    pieces = [(edge, j) for edge, curve in curves.items() for j in range(len(curve.slopes))]

    def above_piece(_: Any, edge: Any, j: int, *t: float) -> Any:
        index, curve = (edge, *t) if t else edge, curves[edge]
        return block.piecewise_cost[index] - curve.slopes[j] * flow[index] >= float(curve.intercepts[j])

    block.above_piece = pyo.Constraint(pieces, *time, rule=above_piece)


def set_values(parameters: Iterable[Any], values: Array) -> None:
    for parameter, value in zip(parameters, values.ravel().tolist(), strict=True):
        parameter._value = value  # as for bounds: there is nothing to check in a float
