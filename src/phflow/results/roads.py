"""A static result as traffic: the travel time on each edge, and how full it is."""

from __future__ import annotations

import numpy as np

from phflow._common import Array
from phflow.checks.flow import marginal_costs
from phflow.results.result import Result


def travel_times(result: Result) -> Array:
    """Return the travel time on each edge: its marginal cost or, for a system optimum, its average cost."""
    network, edges, flow = result._network, result._network.edges, result._flow
    extra = marginal_costs(edges, np.where(edges.two_way, np.abs(flow), flow))
    return edges.cost + (extra / edges.power if network.question.system else extra)


def load(result: Result) -> Array:
    """Return each edge's flow over its design volume, or else over its capacity; NaN if it has neither."""
    edges = result._network.edges
    measure = np.where(np.isfinite(edges.design_volume), edges.design_volume, edges.capacity)
    is_measured = np.isfinite(measure) & (measure > 0)
    return np.divide(np.abs(result._flow), measure, out=np.full(len(edges), np.nan), where=is_measured)
