"""Rewrites of a network as a simpler one, each with its inverse."""

from __future__ import annotations

from phflow.network.data import NetworkData
from phflow.reductions.questions import as_circulation, as_one_unit, close_zones
from phflow.reductions.reduction import Reduction
from phflow.reductions.throughput import split_nodes
from phflow.reductions.two_way import add_reverse_edges


def reduce_edges_and_nodes(network: NetworkData) -> Reduction:
    """Rewrite two-way edges as pairs of edges, zones as bounds, and throughputs as split nodes."""
    return add_reverse_edges(network).then(close_zones).then(split_nodes)


def reduce(network: NetworkData) -> Reduction:
    """Rewrite a network, and any question that is asked of it, as a plain minimum cost flow problem."""
    reduction = reduce_edges_and_nodes(network)
    if network.question.maximum_flow:
        return reduction.then(as_circulation)
    return reduction.then(as_one_unit) if network.question.shortest_path else reduction
