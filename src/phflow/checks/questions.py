"""The checks of a shortest path and of a maximum flow, whose certificate is a cut of equal capacity."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from phflow._common import Array
from phflow.network import graph
from phflow.network.data import NetworkData
from phflow.network.scales import flow_scale
from phflow.program.solution import Solution
from phflow.tolerances import NEGLIGIBLE, VIOLATION_ALLOWED

# Of a maximum flow, tried in turn: an edge with no more room than this is full, as a solver may leave it.
FULL_WITHIN = 1e-12, 1e-9, 1e-6


class Cut(NamedTuple):
    side: Array  # a mask of the nodes that are with the source
    edges: Array  # the rows that carry flow across, each at its limit
    capacity: float


def net_outflow(network: NetworkData, flow: Array, source: int) -> float:
    """Return the net outflow of the source. `flow` may leave out the last edges."""
    tail, head = network.edges.tail[: len(flow)], network.edges.head[: len(flow)]
    return float(flow[tail == source].sum() - flow[head == source].sum())


def minimum_cut(network: NetworkData, flow: Array, source: int, sink: int) -> Cut | None:
    """Return the cut around all that the source reaches by residual arcs; None if that has the sink."""
    edges, value = network.edges, net_outflow(network, flow, source)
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


def as_asked(network: NetworkData, solution: Solution) -> tuple[NetworkData, Solution]:
    """Return the balances and bounds that a maximum flow or a shortest path has to keep, as a circulation.

    A further edge returns what was sent: any amount for a maximum flow, and one unit for a path. No flow may
    leave a zone other than the source, or enter one other than the sink.
    """
    nodes, edges = network.nodes, network.edges
    source, sink = map(nodes.ids.index, network.question.ends or ())
    lower, capacity, amount = edges.lower, edges.capacity, net_outflow(network, solution.flow, source)
    if network.question.shortest_path:  # only a limit of 0 stops its one unit
        lower, capacity, amount = np.where(lower < 0, -np.inf, 0.0), np.where(capacity > 0, np.inf, 0.0), 1.0
        nodes = replace(nodes, throughput=np.where(nodes.throughput > 0, np.inf, 0.0))
    if len(zones := np.flatnonzero(nodes.through == 0)):

        def is_barred(start: Array, end: Array) -> Array:
            return np.isin(start, zones[zones != source]) | np.isin(end, zones[zones != sink])

        capacity = np.where(is_barred(edges.tail, edges.head), capacity.clip(max=0), capacity)
        lower = np.where(is_barred(edges.head, edges.tail), lower.clip(min=0), lower)
    edges = replace(edges, lower=lower, capacity=capacity, lot=np.broadcast_to(0.0, len(edges)))
    edges = edges.appended(["(return)"], tail=sink, head=source, lower=-np.inf)
    circulation = NetworkData(replace(nodes, supply=np.zeros(len(nodes))), edges, question=network.question)
    return circulation, solution.with_values(flow=np.append(solution.flow, amount))
