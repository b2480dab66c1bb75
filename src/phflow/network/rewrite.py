"""Equivalent networks that are easier to solve, and the sizes by which to scale them."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from phflow._common import Array
from phflow.network.columns import Columns


def without_piecewise(network: Columns) -> Columns:
    """Put parallel edges, one per linear piece, in front of each edge with a piecewise cost.

    New nodes and edges come last, so the leading flows and prices answer the original network.
    """
    edges = network.edges
    if not edges.piecewise:
        return network
    owners = np.array(list(edges.piecewise))
    counts = [len(curve.slopes) for curve in edges.piecewise.values()]
    lower, capacity = [], []
    for curve in edges.piecewise.values():
        lower += list(curve.filled(-np.inf))
        capacity += list(curve.filled(np.inf))
    if network.commodities is not None:  # their total is never negative
        lower = list(np.maximum(lower, 0))
    owner = np.repeat(owners, counts)
    helpers = len(network.nodes) + np.arange(len(owners))
    tail = np.array(edges.tail)
    tail[owners] = helpers
    pieces = replace(edges, tail=tail, piecewise={}).appended(
        [f"{edges.ids[k]} (piece {j + 1})" for k, n in zip(owners, counts, strict=True) for j in range(n)],
        tail=edges.tail[owner],
        head=np.repeat(helpers, counts),
        lower=lower,
        capacity=capacity,
        cost=[slope for curve in edges.piecewise.values() for slope in curve.slopes],
        part=edges.part[owner],
    )
    nodes = network.nodes.appended([f"{edges.ids[k]} (pieces)" for k in owners], part=edges.part[owners])
    return replace(network, nodes=nodes, edges=pieces)


def with_piece_flows(network: Columns, flow: Array) -> Array:
    """A flow of `network` as a flow of `without_piecewise(network)`."""
    return np.concatenate([flow, *(curve.filled(flow[k]) for k, curve in network.edges.piecewise.items())])


def resting_flow(lower: Array, capacity: Array) -> Array:
    """The flow nearest to zero that the bounds allow."""
    return np.clip(0.0, lower, capacity)


def typical(values: Array, otherwise: float = 1.0) -> float:
    """The median size of the values that are neither zero nor infinite."""
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    if not len(sizes):
        return otherwise
    return float(np.partition(sizes, len(sizes) // 2)[len(sizes) // 2])


def flow_scale(network: Columns) -> float:
    """The size of the flows to expect in a static network."""
    edges = network.edges
    supply = network.nodes.supply if network.commodities is None else network.commodities.amounts
    forced = max(
        np.abs(supply).max(initial=0),
        np.abs(resting_flow(edges.lower, edges.capacity)).max(initial=0),
    )
    if forced:
        return float(forced)
    # Only negative costs move anything: up to a capacity, or until congestion cancels them.
    pulled = (edges.coefficient > 0) & (edges.power > 1) & (edges.cost < 0)
    ratio = -edges.cost[pulled] / (edges.coefficient * edges.power)[pulled]
    limit = np.array(edges.capacity)
    with np.errstate(over="ignore"):
        limit[pulled] = np.minimum(limit[pulled], ratio ** (1 / (edges.power[pulled] - 1)))
    return typical(np.append(limit, edges.lower))


def inner_flow(network: Columns, uneven: bool) -> Array:
    """A guess inside the bounds. A search that starts from an even one can end on a saddle."""
    edges = network.edges
    room = np.minimum(edges.capacity - edges.lower, flow_scale(network))
    share = np.random.default_rng(0).uniform(0.1, 0.5, len(edges)) if uneven else 0.1
    return np.minimum(resting_flow(edges.lower, edges.capacity) + share * room, edges.capacity)


def forced_total(network: Columns) -> float:
    """The amount that must be moved, beyond the flow that the bounds force."""
    rest = resting_flow(network.edges.lower, network.edges.capacity)
    if network.commodities is not None:  # what one is forced to move, no other can take off it
        return float(network.commodities.amounts.sum() + rest.sum())
    excess = float(np.abs(network.nodes.supply - network.net_outflow(rest)).sum())
    return excess if network.edges.inputs else excess / 2  # with inputs, supply need not go to demand


def _gainful_room(network: Columns) -> tuple[Array, Array]:
    """How far each edge can move from its resting flow: in the directions that may pay, and in all."""
    edges = network.edges
    rest = resting_flow(edges.lower, edges.capacity)
    room_up, room_down = edges.capacity - rest, rest - edges.lower
    either_way = edges.curved & ((edges.coefficient <= 0) | (rest != 0))
    for own in () if network.commodities is None else network.commodities.costs.values():
        either_way[[k for k, cost in own.items() if cost + edges.extra_slope[k] < 0]] = True
    gainful = np.append(room_up[(edges.slope < 0) | either_way], room_down[(edges.slope > 0) | either_way])
    return gainful, np.append(room_up, room_down)


def flow_reach(network: Columns) -> float:
    """A flow that some optimum does not exceed, if the network is lossless, linear and bounded.

    An optimal flow splits into paths, which together carry the supply, and cycles of negative cost.
    Each such cycle passes an edge that gains from carrying flow, and an edge with a finite bound.
    """
    edges = network.edges
    rest = resting_flow(edges.lower, edges.capacity)
    gainful, every = _gainful_room(network)
    if not np.isfinite(gainful).all():
        gainful = every
    cycles = gainful[np.isfinite(gainful)].sum()
    return float(np.abs(rest).max(initial=0) + forced_total(network) + cycles) or flow_scale(network)


def proven_reach(network: Columns) -> float:
    """A flow that some optimum does not exceed, whichever edges are closed. Infinite where none is known."""
    plain = without_piecewise(network)
    edges = plain.edges
    if not edges.lossless or not np.isfinite(_gainful_room(plain)[0]).all() or np.any(edges.lot):
        return math.inf
    rest = resting_flow(edges.lower, edges.capacity)
    return flow_reach(plain) + float(np.abs(rest).sum())


def cost_scale(network: Columns) -> float:
    """The size of the objective to expect of a static network."""
    edges, flow = network.edges, flow_scale(network)
    with np.errstate(over="ignore"):
        terms = np.abs(edges.cost) * flow + np.abs(edges.coefficient) * flow**edges.power
    slopes = [slope * flow for curve in edges.piecewise.values() for slope in curve.slopes]
    return typical(np.append(terms, slopes))


def as_one_part(network: Columns) -> Columns:
    """The same network without its division into parts."""
    if len(network.parts) == 1:
        return network
    whole = network.with_nodes(part=np.zeros(len(network.nodes), dtype=int))
    return replace(whole.with_edges(part=np.zeros(len(network.edges), dtype=int)), parts=("",), terminals=())
