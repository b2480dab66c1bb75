"""Nodes that are closed to through traffic: flow may start or end there, but not pass."""

from __future__ import annotations

import numpy as np

from phflow._common import Array
from phflow.errors import InputError
from phflow.network.columns import Columns


def _open_ends(network: Columns, supply: Array) -> tuple[Array, Array]:
    """The nodes that flow with these supplies may leave, and those that it may enter."""
    is_open = network.nodes.through == 1
    return is_open | (supply > 0), is_open | (supply < 0)


def open_to(network: Columns, k: int) -> Array:
    """The edges that commodity k may use, whatever their capacities are."""
    commodities, edges = network.many, network.edges
    may_leave, may_enter = _open_ends(network, commodities.supplies(k, len(network.nodes)))
    is_open = may_leave[edges.tail] & may_enter[edges.head]
    return is_open & np.isfinite(commodities.surcharges(k, edges.cost)) if k in commodities.costs else is_open


def with_zones_closed(network: Columns) -> Columns:
    """For a path or a maximum flow, whose two ends are all that may be left or entered."""
    nodes, edges, ends = network.nodes, network.edges, network.question.ends
    if ends is None or nodes.through.all():
        return network
    supply = np.zeros(len(nodes))
    supply[[nodes.ids.index(end) for end in ends]] = 1, -1
    may_leave, may_enter = _open_ends(network, supply)
    lower = np.where(may_leave[edges.head] & may_enter[edges.tail], edges.lower, np.maximum(edges.lower, 0))
    capacity = np.minimum(edges.capacity, np.where(may_leave[edges.tail] & may_enter[edges.head], np.inf, 0))
    for k in np.flatnonzero(lower > capacity)[:1].tolist():
        raise InputError(
            f"the bounds of edge {edges.ids[k]!r} force flow through a node that is closed to it"
        )
    return network.with_edges(lower=lower, capacity=capacity)
