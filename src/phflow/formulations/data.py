"""A network's sets, parameters and gains, by the ids that index the model."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
import pyomo.core as pyo

from phflow._common import Array, Id
from phflow._libraries import Block, Component, Expr, Variable
from phflow.formulations.sums import times
from phflow.network.columns import Columns, Edges, Rows
from phflow.network.graph import grouped
from phflow.symbolic.pyomo_shortcuts import add_mutable
from phflow.symbolic.tracing import trace


def id_set(ids: Iterable[Id]) -> Component:
    return pyo.Set(initialize=list(ids), dimen=1)


def by_id(rows: Rows, column: Array) -> dict[Id, Any]:
    return dict(zip(rows.ids, column.tolist(), strict=True))


def add_network_data(block: Block, network: Columns, on_new_cost: Callable[..., bool] | None = None) -> None:
    """The sets `nodes` and `edges`, and `supply` and `cost` as mutable parameters where they are constant."""
    block.nodes = id_set(network.nodes.ids)
    block.edges = id_set(network.edges.ids)
    if network.commodities is None:
        _add_constants(block, block.nodes, network.nodes, "supply")
    else:
        block.commodities = id_set(network.many.ids)
        supplies = np.column_stack(
            [network.many.supplies(k, len(network.nodes)) for k in range(len(network.many))]
        )
        add_mutable(block, "supply", block.nodes * block.commodities, supplies.ravel().tolist())
    _add_constants(block, block.edges, network.edges, "cost", validate=on_new_cost)


def _add_constants(block: Block, index: Component, rows: Rows, column: str, **settings: Any) -> None:
    values = getattr(rows, column).tolist()
    if varying := rows.profiles.get(column):
        constant = [k for k in range(len(rows)) if k not in varying]
        index, values = rows.named(constant), [values[k] for k in constant]
    add_mutable(block, column, index, values, **settings)


def show_inputs(block: Block, network: Columns, flow: Component) -> None:
    """In a static model an input is an edge, "mill (input)". `input["mill"]` is another name for its flow."""
    edges = network.edges
    if edges.inputs:
        block.input = pyo.Reference(
            {network.nodes.ids[edges.head[k]]: flow[edges.ids[k]] for k in edges.inputs}
        )


def by_node(network: Columns, ends: Array, per_edge: Iterable[Any]) -> dict[Id, list[Any]]:
    """Sort something that each edge has by the node at one of its ends: its tail or its head."""
    groups = grouped(len(network.nodes), ends, per_edge)
    return dict(zip(network.nodes.ids, groups, strict=True))


def edges_at_nodes(network: Columns) -> tuple[dict[Id, list[Id]], dict[Id, list[Id]]]:
    """For each node, the edges that leave it; and for each node, the edges that arrive at it."""
    edges = network.edges
    return by_node(network, edges.tail, edges.ids), by_node(network, edges.head, edges.ids)


class Gains:
    """The share of an edge's flow that arrives: a number, or a function of that flow."""

    def __init__(self, edges: Edges) -> None:
        lossy = np.flatnonzero(edges.gain != 1).tolist()
        self._numbers = {edges.ids[k]: float(edges.gain[k]) for k in lossy}
        self._functions = {edges.ids[k]: function for k, function in edges.gain_function.items()}

    def times(self, edge: Id, variable: Variable, flow: Variable) -> Expr:
        """gain(flow) * variable."""
        if edge in self._functions:
            return trace(f"the gain of edge {edge!r}", self._functions[edge], flow) * variable
        return times(self._numbers[edge], variable) if edge in self._numbers else variable

    def delivered(self, sent: Mapping[Id, Variable]) -> dict[Id, Expr]:
        """What arrives of the flow that is sent into each edge."""
        lossy = (*self._numbers, *self._functions)
        return {**sent, **{edge: self.times(edge, sent[edge], sent[edge]) for edge in lossy}}
