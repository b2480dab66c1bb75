"""Of tied flows, the one that a question means.

An interior-point method splits a unit among tied routes, and lets flow circle wherever that is free.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from phflow._common import Array
from phflow.checks.flow import check_flow
from phflow.methods.shared.feasibility import maximum_flow
from phflow.methods.task import StaticResult
from phflow.network import graph
from phflow.network.data import NetworkData
from phflow.tolerances import NEGLIGIBLE, ROUNDING

# Absolute: a flow this near to a whole number is that number, where an assignment is rounded.
NEARLY_WHOLE = 1e-6


def _fullest_path(network: NetworkData, flow: Array) -> Array:
    supply = network.nodes.supply
    found = graph.decompose_flow(network.edges.tail, network.edges.head, flow, np.array(supply))
    paths = [walk for walk in found if supply[walk.nodes[0]] > 0 > supply[walk.nodes[-1]]]
    rows, unit = max(paths, key=lambda path: path.amount).edges if paths else [], np.zeros(len(flow))
    unit[rows] = np.sign(flow[rows])
    return unit


def _without_cycles(network: NetworkData, flow: Array) -> Array:
    """Of a maximum flow. In a circulation, the cycles through the edge back are its paths."""
    edges, paths = network.edges, np.zeros(len(flow))
    for walk in graph.decompose_flow(edges.tail, edges.head, flow, np.array(network.nodes.supply)):
        direction = np.sign(flow[walk.edges])
        if not walk.is_cycle or edges.slope[walk.edges] @ direction < 0:
            paths[walk.edges] += walk.amount * direction
    return np.where(np.isclose(paths, flow, ROUNDING, 0), flow, paths)


def _rounded_each_way(network: NetworkData, flow: Array) -> Array:
    """Each edge up or down, so that the nodes balance. That looks at no cost."""
    between = network.with_edges(lower=np.floor(flow + NEARLY_WHOLE), capacity=np.ceil(flow - NEARLY_WHOLE))
    return maximum_flow(between)[0]


def untied(network: NetworkData, answer: StaticResult, may_circle: bool) -> StaticResult:
    """The method's own flow stays unless the other is feasible and as cheap."""
    if network.question.shortest_path:
        flow = _fullest_path(network, answer.flow)
    elif network.question.maximum_flow and may_circle:
        flow = _without_cycles(network, answer.flow)
    elif network.question.whole and np.any(answer.flow != np.rint(answer.flow)):
        flow = _rounded_each_way(network, answer.flow)
    else:
        return answer
    before, after = (check_flow(network, x, answer.prices, convex=False) for x in (answer.flow, flow))
    is_as_good = after.violation <= ROUNDING and after.cost <= before.cost + NEGLIGIBLE * before.size
    return replace(answer, flow=flow) if is_as_good else answer
