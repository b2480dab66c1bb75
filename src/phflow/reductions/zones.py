"""Nodes that are closed to through traffic: flow may start or end there, but not pass."""

from __future__ import annotations

import numpy as np

from phflow._common import first_where
from phflow.errors import InputError
from phflow.network.data import NetworkData


def with_zones_closed(network: NetworkData) -> NetworkData:
    """Close the edges at zones for a path or a maximum flow, except out of the source and into the sink."""
    nodes, edges, ends = network.nodes, network.edges, network.question.ends
    if ends is None or nodes.through.all():
        return network
    may_leave, may_enter = nodes.through == 1, nodes.through == 1
    may_leave[nodes.ids.index(ends[0])] = may_enter[nodes.ids.index(ends[1])] = True
    lower = np.where(may_leave[edges.head] & may_enter[edges.tail], edges.lower, np.maximum(edges.lower, 0))
    capacity = np.minimum(edges.capacity, np.where(may_leave[edges.tail] & may_enter[edges.head], np.inf, 0))
    if (k := first_where(lower > capacity)) is not None:
        raise InputError(
            f"the bounds of edge {edges.ids[k]!r} force flow through a node that is closed to it"
        )
    return network.with_edges(lower=lower, capacity=capacity)
