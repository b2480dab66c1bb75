"""A maximum flow and a shortest path, each posed as a minimum cost flow.

Both ignore the network's own supplies and inputs. The network already has its reverse edges and split nodes.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from phflow._common import Array, first_where
from phflow.checks.costs import nonlinear_costs
from phflow.errors import InfeasibleError, InputError
from phflow.network import graph
from phflow.network.data import NetworkData
from phflow.network.rows import Controls, Edges
from phflow.network.scales import resting_flow
from phflow.reductions.reduction import Reduction


def end_rows(network: NetworkData) -> tuple[int, int]:
    """Return the rows of the source and of the sink or target."""
    assert network.question.ends is not None
    first, last = map(network.nodes.ids.index, network.question.ends)
    return first, last


def sending(network: NetworkData, amount: float) -> NetworkData:
    """Return the network with no supply or input but this amount from the source to the sink."""
    supply = np.zeros(len(network.nodes))
    np.add.at(supply, list(end_rows(network)), [amount, -amount])
    return replace(network.with_nodes(supply=supply), controls=Controls.of([]))


def _with_linear_costs(network: NetworkData, cost: Array, **bounds: Array) -> NetworkData:
    none = np.broadcast_to(0.0, len(cost))
    plain = {"coefficient": none, "fixed_cost": none, "lot": none, "function": {}, "piecewise": {}}
    return network.with_edges(cost=cost, **plain, **bounds)


def has_costs(edges: Edges) -> bool:
    """Return whether one flow of a given value may be better than another."""
    return bool(edges.slope.any() or not edges.has_linear_costs or edges.is_discrete)


def _reached(network: NetworkData, node: int, tail: Array, head: Array) -> Array:
    return graph.reachable(np.arange(len(network.nodes)) == node, tail, head)


def as_circulation(network: NetworkData) -> Reduction:
    """Pose a maximum flow: all costs are 0, and a new edge from the sink to the source has the cost −1."""
    edges, (source, sink) = network.edges, end_rows(network)
    lower = np.where(edges.lot > 0, np.ceil(edges.lower), edges.lower)
    capacity = np.where(edges.lot > 0, np.floor(edges.capacity), edges.capacity)
    free = _with_linear_costs(sending(network, 0.0), np.zeros(len(edges)), lower=lower, capacity=capacity)
    least = -math.inf if resting_flow(lower, capacity).any() else 0.0  # bounds may force flow the wrong way
    closed = free.edges.appended(["(return)"], tail=sink, head=source, cost=-1.0, lower=least)
    return Reduction(replace(free, edges=closed), lambda solution: solution.within(network))


def as_one_unit(network: NetworkData) -> Reduction:
    """Pose a shortest path: send one unit, over uncapacitated edges that cost what one unit would pay."""
    edges, (source, target) = network.edges, end_rows(network)
    forward, backward = edges.capacity > 0, edges.lower < 0
    extra = nonlinear_costs(edges, 1.0 * forward) + edges.fixed_cost[edges.payers]
    if (k := first_where(backward & (extra != 0))) is not None:
        raise InputError(
            f"edge {edges.ids[k]!r}: for a path, state its way back by two_way, not by a lower bound"
        )
    cost = edges.cost + extra
    tail, head = graph.residual_arcs(edges.tail, edges.head, forward, backward)
    from_source = _reached(network, source, tail, head)
    if not from_source[target]:
        first, last = network.nodes.named((source, target))
        cut_off = network.nodes.named(np.flatnonzero(~from_source))
        raise InfeasibleError(f"no path of open edges leads from {first!r} to {last!r}", cut_off)
    # A negative cycle matters only where a walk from the source to the target can pass it.
    on_the_way = from_source & _reached(network, target, head, tail)
    matters = on_the_way[edges.tail] & on_the_way[edges.head]
    lower = np.where(backward & (matters | (cost <= 0)), -np.inf, 0.0)
    capacity = np.where(forward & (matters | (cost >= 0)), np.inf, 0.0)
    return Reduction(_with_linear_costs(sending(network, 1.0), cost, lower=lower, capacity=capacity))


def close_zones(network: NetworkData) -> Reduction:
    """Close the edges at nodes that flow may not pass, except those out of the source and into the sink."""
    nodes, edges, ends = network.nodes, network.edges, network.question.ends
    if ends is None or nodes.through.all():
        return Reduction(network)
    may_leave, may_enter = nodes.through == 1, nodes.through == 1
    may_leave[nodes.ids.index(ends[0])] = may_enter[nodes.ids.index(ends[1])] = True
    lower = np.minimum(edges.lower, 0) if network.question.shortest_path else edges.lower
    lower = np.where(may_leave[edges.head] & may_enter[edges.tail], lower, np.maximum(lower, 0))
    capacity = np.minimum(edges.capacity, np.where(may_leave[edges.tail] & may_enter[edges.head], np.inf, 0))
    if (k := first_where(lower > capacity)) is not None:
        raise InputError(
            f"the bounds of edge {edges.ids[k]!r} force flow through a node that is closed to it"
        )
    return Reduction(network.with_edges(lower=lower, capacity=capacity))
