"""The independent check of many commodities. It has shortest paths of its own, apart from the methods'."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from phflow._common import Array
from phflow.checks.costs import cost_size, nonlinear_costs, pay_fixed_costs, usual_cost
from phflow.checks.flow import (
    Residuals,
    check_static,
    complementarity_gap,
    largest_flow,
    marginal_costs,
    throughput_tolls,
    throughput_violation,
)
from phflow.checks.ledger import passing_through
from phflow.network.commodities import Shares
from phflow.network.data import NetworkData
from phflow.network.scales import flow_scale
from phflow.program.solution import Solution
from phflow.tolerances import AT_ITS_BOUND, REDUCED_COST_ROUNDING, SMALL_BESIDE_LARGEST, SUM_ROUNDING

# Of a bound: flows are as exact as the gap's square root, so an edge this near to it can have a toll.
NEARLY_FULL = 1e-3

_CELLS_AT_ONCE = 500_000


class Reach(NamedTuple):
    """The least costs from some nodes to all."""

    commodities: Array  # that pay them
    sources: Array
    costs: Array  # a row per source
    overlooked: float  # the most that negative reduced costs, which were raised to 0, could save


def _distances(network: NetworkData, weights: Array, sources: Array) -> Array:
    """Return shortest distances from the sources. A zone is entered at a copy that has no leaving edge."""
    edges, count, is_closed = network.edges, len(network.nodes), network.nodes.through == 0
    inlet = np.arange(count)
    inlet[is_closed] = count + np.arange(is_closed.sum())
    size = count + int(is_closed.sum())
    usable = np.flatnonzero((edges.capacity > 0) & np.isfinite(weights))
    usable = usable[np.argsort(edges.tail[usable], kind="stable")]
    # Built from its parts, the matrix keeps parallel edges apart.
    starts = np.searchsorted(edges.tail[usable], np.arange(size + 1)).astype(np.int32)
    graph = sparse.csr_array(
        (weights[usable], inlet[edges.head[usable]].astype(np.int32), starts), (size, size)
    )
    found = dijkstra(graph, indices=sources)[:, inlet]
    found[np.arange(len(sources)), sources] = 0
    return found


def _in_batches(network: NetworkData, weights: Array, sources: Array) -> Iterator[tuple[Array, Array]]:
    most = max(_CELLS_AT_ONCE // len(network.nodes), 1)
    for first in range(0, len(sources), most):
        yield sources[first : first + most], _distances(network, weights, sources[first : first + most])


def least_costs(
    network: NetworkData, shares: Shares, prices: Array, paired_only: bool = False
) -> Iterator[Reach]:
    """Yield the shortest-path costs from each source of each commodity, at these edge prices.

    Dijkstra's method takes no negative weight. As in Johnson's method, prices of the nodes shift those away.
    """
    commodities, edges = network.many, network.edges
    is_open, sends = edges.capacity > 0, commodities.supply > 0
    is_plain = commodities.is_paired & bool(np.all(prices[is_open] >= 0))
    is_plain[list(commodities.costs)] = False
    sources = np.unique(commodities.node[sends & is_plain[commodities.owner]])
    for some, costs in _in_batches(network, prices, sources):
        yield Reach(np.flatnonzero(is_plain), some, costs, 0.0)
    for k in np.flatnonzero(~is_plain).tolist():
        weights = np.where(
            network.open_to(k) & is_open, prices + commodities.surcharges(k, edges.cost), np.inf
        )
        shift = np.zeros(len(network.nodes))
        if weights.min(initial=0) < 0 or not commodities.is_paired[k]:
            shift = np.nan_to_num(shares.potentials.get(k, shift))
        ends = np.abs(shift[edges.tail]) + np.abs(shift[edges.head])
        weights = weights - shift[edges.tail] + shift[edges.head]
        below = np.minimum(weights + REDUCED_COST_ROUNDING * (ends + np.abs(prices)), 0)
        overlooked = float(-below @ np.minimum(edges.capacity, largest_flow(network, network)))
        own = commodities.entries(k)
        sources = commodities.node[own][sends[own] & (commodities.is_paired[k] or not paired_only)]
        yield Reach(np.array([k]), sources[:0], np.empty((0, len(shift))), overlooked)
        for some, costs in _in_batches(network, np.maximum(weights, 0), sources):
            yield Reach(np.array([k]), some, costs + shift[some, None] - shift, 0.0)


def _least_paid(network: NetworkData, shares: Shares, prices: Array) -> float:
    """Return a lower bound on what all commodities pay at these prices, ignoring the edges' bounds."""
    commodities, count, total = network.many, len(network.nodes), 0.0
    trips = commodities.trips
    for reach in least_costs(network, shares, prices, paired_only=True):
        row, pays = np.full(count, -1), np.zeros(len(commodities), dtype=bool)
        row[reach.sources], pays[reach.commodities] = np.arange(len(reach.sources)), True
        own = trips.only(pays[trips.commodity] & (row[trips.origin] >= 0))
        total += float(own.amount @ reach.costs[row[own.origin], own.destination]) - reach.overlooked
    for k in np.flatnonzero(~commodities.is_paired).tolist():  # no fixed trips, so use the dual objective
        total += float(
            commodities.supplies(k, count) @ np.nan_to_num(shares.potentials.get(k, np.zeros(count)))
        )
    return total


def _of_commodities(network: NetworkData, shares: Shares) -> Iterator[tuple[float, str]]:
    """Yield the worst violation of each type, relative to the commodity's amount, batch by batch."""
    commodities, nodes, edges = network.many, network.nodes, network.edges
    most, count = max(_CELLS_AT_ONCE // max(len(edges), len(nodes)), 1), len(nodes)
    for first in range(0, len(commodities), most):
        some = shares.flows[first : first + most].tocoo()
        owner, edge, flow, height = some.row.astype(int), some.col, some.data, some.shape[0]
        supply = np.concatenate([commodities.supplies(first + k, count) for k in range(height)])
        tail, head = owner * count + edges.tail[edge], owner * count + edges.head[edge]
        leaving, arriving = (np.bincount(end, flow, len(supply)) for end in (tail, head))
        amounts = commodities.amounts[first : first + most]
        floor = SMALL_BESIDE_LARGEST * np.where(amounts > 0, amounts, flow_scale(network))
        residual = leaving - arriving - supply
        # A small trip must arrive too, even beside others that are far larger.
        size = np.abs(leaving) + np.abs(arriving) + np.abs(supply) + np.repeat(floor, count) * (supply == 0)
        is_closed = np.tile(nodes.through == 0, height)
        is_barred = (is_closed & (supply <= 0))[tail] | (is_closed & (supply >= 0))[head]
        for k in (k for k in commodities.costs if first <= k < first + most):
            is_barred |= (owner == k - first) & np.isinf(commodities.surcharges(k, edges.cost))[edge]
        at_nodes = np.nan_to_num(np.abs(residual) / size, nan=math.inf)
        k, v = divmod(worst := int(at_nodes.argmax()), count)
        name = f"commodity {commodities.ids[first + k]!r}"
        yield at_nodes[worst], f"{name} is out of balance by {residual[worst]:g} at node {nodes.ids[v]!r}"
        faults = {
            "where it may not go": np.abs(flow) * is_barred / floor[owner],
            "less than nothing": np.maximum(-flow, 0) / floor[owner],
            "not a whole number": np.abs(flow - np.rint(flow)) * edges.lot[edge],
        }
        for fault, sizes in faults.items() if len(flow) else ():
            j = int(sizes.argmax())
            name = f"commodity {commodities.ids[first + owner[j]]!r}"
            yield sizes[j], f"{name} has {flow[j]:g} on edge {edges.ids[edge[j]]!r}, {fault}"


def _violation(network: NetworkData, shares: Shares, flow: Array) -> tuple[float, str]:
    edges, found = network.edges, [(0.0, ""), *_of_commodities(network, shares)]
    if len(edges):
        floor = SMALL_BESIDE_LARGEST * np.minimum(
            flow_scale(network), np.where(edges.capacity > 0, edges.capacity, np.inf)
        )
        beyond = np.maximum(edges.lower - flow, flow - edges.capacity) / (np.abs(flow) + floor)
        k = int(beyond.argmax())
        found.append((beyond[k], f"edge {edges.ids[k]!r} carries {flow[k]:g}, outside its bounds"))
    if np.isfinite(network.nodes.throughput).any():
        passing = passing_through(len(network.nodes), edges.tail, edges.head, flow, flow)
        found.append(throughput_violation(network, passing, SMALL_BESIDE_LARGEST * flow_scale(network)))
    worst, place = max(found, key=lambda pair: pair[0])
    return float(worst), place


@dataclass(frozen=True, kw_only=True)
class CommodityResiduals(Residuals):
    flow: Array  # the total
    marginal: Array  # the cost of one more unit on each edge, before tolls and own costs
    tolls: Array  # what a bound adds to that: above 0 at a capacity, below at a lower bound


def _tolls(network: NetworkData, flow: Array, shares: Shares, is_edited: bool) -> tuple[Array, Array]:
    """Split what a unit pays on each edge into the marginal cost and the toll."""
    edges = network.edges
    marginal = edges.cost + marginal_costs(edges, flow)
    kinked = list(edges.piecewise)  # at a kink any slope between its two is marginal
    slopes = [
        curve.slopes_at(flow[k], AT_ITS_BOUND * flow_scale(network)) for k, curve in edges.piecewise.items()
    ]
    marginal[kinked] = np.clip(shares.prices[kinked], *(edges.cost[kinked] + np.reshape(slopes, (-1, 2)).T))
    is_full = (flow >= edges.capacity * (1 - NEARLY_FULL)) & (edges.capacity > 0)
    is_forced = (flow <= edges.lower * (1 + NEARLY_FULL)) & (edges.lower > 0)
    is_used = flow > AT_ITS_BOUND * flow_scale(network)
    most, least = (
        np.where(may, np.inf, 0.0) for may in (is_full | is_edited, is_forced | (is_edited & is_used))
    )
    tolls = np.clip(shares.prices - marginal, -least, most) + 0.0
    return marginal, tolls


def check_shares(
    network: NetworkData, solution: Solution, convex: bool, is_edited: bool = False
) -> CommodityResiduals:
    """Check static commodities: by shortest paths if they are only routed, and otherwise by their prices."""
    assert solution.shares is not None
    if network.is_routing_problem:
        return _check_routed(network, solution, convex, is_edited)
    found = check_static(network, solution, convex)
    marginal, tolls = _tolls(network, solution.flow, solution.shares, is_edited)
    figures: dict[str, Any] = vars(found) | {"reduced_costs": 0.0 - tolls}
    return CommodityResiduals(**figures, flow=solution.flow, marginal=marginal, tolls=tolls)


def _check_routed(
    network: NetworkData, solution: Solution, convex: bool, is_edited: bool
) -> CommodityResiduals:
    """Measure each commodity's conservation and the bounds of the total. For any prices π of the edges,

        optimum ≥ Σ_e min_y [cost_e(y) − π_e·y] + Σ_trips amount·(the shortest path under π).

    Without capacities, and with the marginal costs as π, that is the gap of traffic assignment.
    In a model that `is_edited`, the user's own rows can put a toll on any edge.
    """
    commodities, edges, shares = network.many, network.edges, solution.shares
    assert shares is not None
    flow = np.bincount(shares.flows.indices, shares.flows.data, len(edges)).astype(float)
    nonlinear, paid = nonlinear_costs(edges, flow), np.zeros(len(edges))
    for k in commodities.costs:
        surcharges = np.nan_to_num(commodities.surcharges(k, edges.cost), posinf=0)
        paid += surcharges * shares.flows[[k]].toarray()[0]
    costs = edges.cost * flow + nonlinear + paid
    pay_fixed_costs(costs, edges, flow)
    size = cost_size(costs, usual_cost(network))

    marginal, tolls = _tolls(network, flow, shares, is_edited)
    gap = math.nan
    if convex and not edges.is_discrete and np.isfinite(shares.prices).all():
        # An idle edge may be priced up to its marginal cost for nothing, and no shortest path gets shorter.
        prices = np.where(flow == 0, np.maximum(shares.prices, marginal), shares.prices)
        slope = edges.cost - prices
        is_noise = np.abs(slope + edges.extra_slope) <= SUM_ROUNDING * np.abs(prices)
        slope = np.where(is_noise, 0.0 - edges.extra_slope, slope)
        at_nodes, worth = np.zeros(len(edges)), 0.0
        if "throughput" in solution.prices:
            at_nodes, worth = throughput_tolls(network, solution, slope)
        detours = float(prices @ flow + paid.sum()) + worth - _least_paid(network, shares, prices + at_nodes)
        gap = max(complementarity_gap(network, network, flow, slope, nonlinear) + detours, 0.0) / size
    violation, place = _violation(network, shares, flow)
    return CommodityResiduals(
        costs={"flow": costs},
        size=size,
        violation=violation,
        place=place,
        gap=gap,
        reduced_costs=0.0 - tolls,
        flow=flow,
        marginal=marginal,
        tolls=tolls,
    )
