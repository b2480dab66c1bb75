"""Choose among equally cheap flows the one that answers the question: a path, say, or an assignment.

An interior-point method splits a unit among tied routes, and leaves flow on cycles of zero cost.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from phflow._common import Array
from phflow.checks.flow import check_flow
from phflow.methods.shared.feasibility import route_supplies
from phflow.network import graph
from phflow.network.data import NetworkData
from phflow.program.solution import Answer
from phflow.tolerances import NEGLIGIBLE, ROUNDING

# When an assignment is rounded, a flow this near to an integer counts as that integer.
NEARLY_WHOLE = 1e-6


def _fullest_path(network: NetworkData, flow: Array) -> Array:
    supply = network.nodes.supply
    found = graph.decompose_flow(network.edges.tail, network.edges.head, flow, np.array(supply))
    paths = [walk for walk in found if supply[walk.nodes[0]] > 0 > supply[walk.nodes[-1]]]
    rows, unit = max(paths, key=lambda path: path.amount).edges if paths else [], np.zeros(len(flow))
    unit[rows] = np.sign(flow[rows])
    return unit


def _without_cycles(network: NetworkData, flow: Array) -> Array:
    """Remove the cycles from a maximum flow. Those through the return arc are its paths, and stay."""
    edges, paths = network.edges, np.zeros(len(flow))
    for walk in graph.decompose_flow(edges.tail, edges.head, flow, np.array(network.nodes.supply)):
        direction = np.sign(flow[walk.edges])
        if not walk.is_cycle or edges.slope[walk.edges] @ direction < 0:
            paths[walk.edges] += walk.amount * direction
    return np.where(np.isclose(paths, flow, ROUNDING, 0), flow, paths)


def _rounded_each_way(network: NetworkData, flow: Array) -> Array:
    """Round the flow on each edge up or down so that the nodes balance, regardless of cost."""
    between = network.with_edges(lower=np.floor(flow + NEARLY_WHOLE), capacity=np.ceil(flow - NEARLY_WHOLE))
    return route_supplies(between)[0]


def break_ties(network: NetworkData, answer: Answer, may_circle: bool) -> Answer:
    """Return the answer with ties broken. It is unchanged unless the new flow is feasible and as cheap."""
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
