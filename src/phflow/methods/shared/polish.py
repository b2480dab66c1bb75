"""Remove the round-off from an interior-point solution: 3.9999999997 becomes 4, and 2e-11 becomes 0."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from scipy import sparse

from phflow._common import Array
from phflow.checks.flow import check_flow
from phflow.matrices import factorize
from phflow.methods.shared.marginal import highest_prices
from phflow.network.data import NetworkData
from phflow.network.graph import prices_by_distance, residual_arcs
from phflow.network.scales import flow_scale
from phflow.program.solution import Answer
from phflow.systems.structure import incidence
from phflow.tolerances import NEGLIGIBLE, REGULARIZATION, ROUNDING, VIOLATION_ALLOWED

# A flow this near a bound, relative to the usual flow, is put on it. The second, finer try is for networks
# that have small flows beside huge ones.
SNAP_DISTANCES = (1e-7, 1e-11)
# Polishing may raise the relative gap by this much, which is below any tolerance in use.
GAP_NOISE = 1e-10

_MOST_SWEEPS = 1000
_DIGITS = 12  # significant digits of a price; least squares leave round-off in the others


def _snapped(network: NetworkData, answer: Answer, near: float) -> tuple[Array, Array]:
    edges, prices = network.edges, np.array(answer.prices)
    flow = np.where(answer.flow - edges.lower < near, edges.lower, answer.flow)
    flow = np.where(edges.capacity - answer.flow < near, edges.capacity, flow)
    free = np.flatnonzero((flow > edges.lower) & (flow < edges.capacity))
    if len(free):
        a = incidence(network, free)
        factors = factorize(a @ a.T + REGULARIZATION * sparse.eye_array(a.shape[0]))
        for _ in range(2):
            flow[free] += a.T @ factors.solve(network.nodes.supply - network.matrix.times(flow))
        flow = np.clip(flow, edges.lower, edges.capacity)
        for _ in range(2):
            reduced = check_flow(network, flow, prices, convex=False).reduced_costs
            prices += factors.solve(a @ np.nan_to_num(reduced[free]))
    return flow, prices


def polished(network: NetworkData, answer: Answer, convex: bool) -> Answer:
    """Put flows that almost touch a bound onto it, and correct the other flows and the prices.

    On the other edges, least squares restore conservation and zero reduced costs. This optimizes nothing, and
    the result is dropped unless it is as feasible and as cheap.
    """
    before = check_flow(network, answer.flow, answer.prices, convex)
    answer = replace(answer, gap=before.gap) if convex else answer
    if network.edges.gain_function:
        return answer
    for share in SNAP_DISTANCES:
        flow, fitted = _snapped(network, answer, share * flow_scale(network))
        candidates = _clean_prices(network, flow, fitted) if convex else []
        all_prices = (*candidates, answer.prices, fitted)
        tried = [(check_flow(network, flow, prices, convex), prices) for prices in all_prices]
        after, prices = min(tried, key=lambda pair: max(pair[0].gap, ROUNDING))  # the first that is as good
        as_cheap = after.cost <= before.cost + NEGLIGIBLE * np.abs(before.edge_costs).sum()
        no_worse = after.gap <= ROUNDING or (as_cheap and not after.gap > before.gap + GAP_NOISE)
        as_feasible = after.violation <= max(before.violation, ROUNDING)
        if as_feasible and (no_worse or before.violation > VIOLATION_ALLOWED):
            return replace(answer, flow=flow, prices=prices, gap=after.gap if convex else answer.gap)
    return answer


def _by_distances(network: NetworkData, flow: Array) -> Array | None:
    """Return prices as shortest distances in the residual network, or None if the flow is not optimal."""
    edges = network.edges
    more, less = flow < edges.capacity, flow > edges.lower
    tail, head = residual_arcs(edges.tail, edges.head, more, less)
    cost, count = np.append(edges.slope[more], -edges.slope[less]), len(network.nodes)
    return prices_by_distance(count, tail, head, cost, min(count, _MOST_SWEEPS))


def _clean_prices(network: NetworkData, flow: Array, fitted: Array) -> list[Array]:
    """Return candidate prices at a vertex of the dual optimal set, where they are sums of costs.

    If the duals are not unique, Ipopt ends inside that set, at a value such as 4.001.
    """
    count = len(network.nodes)
    is_linear_network = network.edges.lossless and network.edges.has_linear_costs
    if is_linear_network and (prices := _by_distances(network, flow)) is not None:
        return [prices]
    if not np.isfinite(fitted).all():
        return []
    # A new node, which no edge touches, stands for the price 0.
    wider = replace(network, nodes=network.nodes.appended(["zero"]))
    ends = highest_prices(wider, flow, np.append(fitted, 0.0), 0.0, count)[:count]
    return [ends.round(_DIGITS - math.ceil(math.log10(np.abs(ends).max(initial=0) or 1.0))), ends]
