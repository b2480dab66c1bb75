"""Typical sizes of a network's flows and costs, for scaling, and bounds on its optimal flows."""

from __future__ import annotations

from dataclasses import replace
from typing import TypeVar

import numpy as np

from phflow._common import Array
from phflow.network.data import NetworkData

_SAMPLE = 10_000
_WIDEST_RANGE = 1e4
_Network = TypeVar("_Network", bound=NetworkData)


def resting_flow(lower: Array, capacity: Array) -> Array:
    """Return the flow nearest to zero that the bounds allow."""
    return np.clip(0.0, lower, capacity)


def typical(values: Array, otherwise: float = 1.0) -> float:
    """Return the median magnitude of the values that are neither zero nor infinite, or of a large sample."""
    sizes = values[np.isfinite(values) & (values != 0)]
    sizes = np.abs(sizes[:: len(sizes) // _SAMPLE | 1])
    if not len(sizes):
        return otherwise
    return float(np.partition(sizes, len(sizes) // 2)[len(sizes) // 2])


def flow_scale(network: NetworkData) -> float:
    """Return the size of the flows to expect in a static network."""
    edges = network.edges
    supply = network.nodes.supply if network.commodities is None else network.commodities.amounts
    forced = max(
        np.abs(supply).max(initial=0),
        np.abs(resting_flow(edges.lower, edges.capacity)).max(initial=0),
    )
    if forced:
        return float(forced)
    limits = limits_of_cycles(network)
    return not_far_above(limits, typical(limits))


def not_far_above(limits: Array, scale: float) -> float:
    """Cap a scale at a multiple of the smallest limit.

    Capacities such as 1e12 stand for "unlimited". However many there are, they must not make the flows that
    matter look like round-off.
    """
    return min(scale, _WIDEST_RANGE * float(limits.min(initial=np.inf, where=limits > 0)))


def limits_of_cycles(network: NetworkData) -> Array:
    """Return the amounts at which a flow may stop, if negative costs move it and no supply does.

    Each is a bound, a throughput, a breakpoint, or the flow at which congestion cancels the cost.
    """
    edges, passing = network.edges, network.nodes.throughput
    curved = np.flatnonzero((edges.coefficient > 0) & (edges.power > 1))
    pull = np.where(edges.cost[curved] < 0, -edges.cost[curved], np.abs(edges.cost).max(initial=0) or np.inf)
    with np.errstate(over="ignore"):
        level = (pull / (edges.coefficient[curved] * edges.power[curved])) ** (1 / (edges.power[curved] - 1))
    capacity = np.array(edges.capacity)
    capacity[curved] = np.minimum(capacity[curved], level)
    breakpoints = [x for curve in edges.piecewise.values() for x in curve.breakpoints]
    of_functions = [1.0] * bool(edges.function)  # not known, so the same as where nothing limits a flow
    return np.abs(np.concatenate([capacity, edges.lower, passing, passing, breakpoints, of_functions]))


def inner_flow(network: NetworkData, uneven: bool) -> Array:
    """Return a guess inside the bounds; random if `uneven`, as a symmetric start can end on a saddle."""
    edges = network.edges
    room = np.minimum(edges.capacity - edges.lower, flow_scale(network))
    share = np.random.default_rng(0).uniform(0.1, 0.5, len(edges)) if uneven else 0.1
    return np.minimum(resting_flow(edges.lower, edges.capacity) + share * room, edges.capacity)


def forced_total(network: NetworkData) -> float:
    """Return the amount that must be moved, beyond the flow that the bounds force."""
    rest = resting_flow(network.edges.lower, network.edges.capacity)
    if network.commodities is not None:  # what one is forced to move, no other can take off it
        return float(network.commodities.amounts.sum() + rest.sum())
    excess = float(np.abs(network.nodes.supply - network.matrix.times(rest)).sum())
    # Where the root is free to give or take, a supply need not go to a demand.
    return excess / 2 if network.root is None or network.edges.lossless else excess


def gainful_room(network: NetworkData) -> tuple[Array, Array]:
    """Return how far each edge can move from its resting flow: where that may lower the cost, and at all."""
    edges = network.edges
    rest = resting_flow(edges.lower, edges.capacity)
    room_up, room_down = edges.capacity - rest, rest - edges.lower
    either_way = edges.has_nonlinear_cost & ((edges.coefficient <= 0) | (rest != 0))
    for own in () if network.commodities is None else network.commodities.costs.values():
        either_way[[k for k, cost in own.items() if cost + edges.extra_slope[k] < 0]] = True
    gainful = np.append(room_up[(edges.slope < 0) | either_way], room_down[(edges.slope > 0) | either_way])
    return gainful, np.append(room_up, room_down)


def flow_upper_bound(network: NetworkData) -> float:
    """Return a flow that some optimum does not exceed, if the network is lossless, linear and bounded.

    An optimal flow splits into paths, which together carry the supply, and cycles of negative cost.
    Each such cycle passes an edge that gains from carrying flow, and an edge with a finite bound.
    """
    edges = network.edges
    rest = resting_flow(edges.lower, edges.capacity)
    gainful, every = gainful_room(network)
    if not np.isfinite(gainful).all():
        gainful = every
    cycles = gainful[np.isfinite(gainful)].sum()
    return float(np.abs(rest).max(initial=0) + forced_total(network) + cycles) or flow_scale(network)


def cost_scale(network: NetworkData) -> float:
    """Return the size of the objective to expect of a static network."""
    edges, flow = network.edges, flow_scale(network)
    with np.errstate(over="ignore"):
        terms = np.abs(edges.cost) * flow + np.abs(edges.coefficient) * flow**edges.power
    slopes = [slope * flow for curve in edges.piecewise.values() for slope in curve.slopes]
    return typical(np.append(terms, slopes))


def as_one_part(network: _Network) -> _Network:
    """Return the same network without its division into parts."""
    if len(network.parts) == 1:
        return network
    whole = network.with_nodes(part=np.zeros(len(network.nodes), dtype=int))
    return replace(whole.with_edges(part=np.zeros(len(network.edges), dtype=int)), parts=("",), terminals=())
