"""The certificate of a maximum flow: a cut whose capacity equals the flow's value."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from phflow._common import Array
from phflow.network import graph
from phflow.network.data import NetworkData
from phflow.network.scales import flow_scale
from phflow.tolerances import NEGLIGIBLE, VIOLATION_ALLOWED

# Of a maximum flow, tried in turn: an edge with no more room than this is full, as a solver may leave it.
FULL_WITHIN = 1e-12, 1e-9, 1e-6


class Cut(NamedTuple):
    side: Array  # a mask of the nodes that are with the source
    edges: Array  # the rows that carry flow across, each at its limit
    capacity: float


def value_of(network: NetworkData, flow: Array, source: int) -> float:
    """Return the net outflow of the source. `flow` may leave out the last edges."""
    tail, head = network.edges.tail[: len(flow)], network.edges.head[: len(flow)]
    return float(flow[tail == source].sum() - flow[head == source].sum())


def minimum_cut(network: NetworkData, flow: Array, source: int, sink: int) -> Cut | None:
    """Return the cut around all that the source reaches by residual arcs; None if that has the sink."""
    edges, value = network.edges, value_of(network, flow, source)
    tail, head, lower, capacity = (
        x[: len(flow)] for x in (edges.tail, edges.head, edges.lower, edges.capacity)
    )
    scale = flow_scale(network)
    size = abs(value) if abs(value) > NEGLIGIBLE * scale else scale
    for share in FULL_WITHIN:
        more, less = flow < capacity - share * size, flow > lower + share * size
        starts, ends = graph.residual_arcs(tail, head, more, less)
        side = graph.reachable(np.arange(len(network.nodes)) == source, starts, ends)
        leaving, entering = side[tail] & ~side[head], side[head] & ~side[tail]
        most = float(capacity[leaving].sum() - lower[entering].sum())
        if not side[sink] and most - value <= VIOLATION_ALLOWED * size:
            return Cut(side, np.flatnonzero(leaving | (entering & (lower < 0))), most)
    return None
