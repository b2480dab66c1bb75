"""Clear the dust from an interior-point solution: 3.9999999997 becomes 4, and 2e-11 becomes 0."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse

from phflow.methods.task import Answer
from phflow.network.columns import Columns
from phflow.network.rewrite import flow_scale
from phflow.results.check import check
from phflow.solvers.part_systems import factorize
from phflow.systems.structure import incidence

_NEAR = 1e-7  # share of the usual flow


def polished(network: Columns, answer: Answer, convex: bool) -> Answer:
    """Put flows that all but touch a bound onto it, then restore conservation, and zero
    reduced costs on the other edges, by least squares.

    This optimizes nothing, and is dropped unless the flow comes out as feasible and as cheap.
    """
    edges, before = network.edges, check(network, answer.flow, answer.prices, convex)
    answer = replace(answer, gap=before.gap) if convex else answer
    if edges.gain_function:
        return answer
    near = _NEAR * flow_scale(network)
    flow = np.where(answer.flow - edges.lower < near, edges.lower, answer.flow)
    flow = np.where(edges.capacity - answer.flow < near, edges.capacity, flow)
    free = np.flatnonzero((flow > edges.lower) & (flow < edges.capacity))
    prices = np.array(answer.prices)
    if len(free):
        a = incidence(network, free)
        factors = factorize(a @ a.T + 1e-10 * sparse.eye_array(a.shape[0]))
        for _ in range(2):
            flow[free] += a.T @ factors.solve(network.nodes.supply - network.net_outflow(flow))
        flow = np.clip(flow, edges.lower, edges.capacity)
        for _ in range(2):
            prices += factors.solve(
                a @ np.nan_to_num(check(network, flow, prices, convex=False).reduced_costs[free])
            )
    tried = [(check(network, flow, candidate, convex), candidate) for candidate in (answer.prices, prices)]
    after, prices = min(tried, key=lambda pair: pair[0].gap)
    as_cheap = after.cost <= before.cost + 1e-9 * np.abs(before.edge_costs).sum()
    if after.violation <= max(before.violation, 1e-12) and as_cheap and not after.gap > before.gap + 1e-10:
        return replace(answer, flow=flow, prices=prices, gap=after.gap if convex else answer.gap)
    return answer
