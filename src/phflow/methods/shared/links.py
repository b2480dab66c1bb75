"""The M in `flow ≤ M·in_use`, for edges with a fixed cost."""

from __future__ import annotations

import numpy as np

from phflow._common import Array
from phflow.formulations.origin import Origin
from phflow.formulations.scaling import values_of
from phflow.matrices import Incidence
from phflow.network.columns import Columns
from phflow.network.inputs import with_outside
from phflow.network.rewrite import flow_reach, proven_reach
from phflow.solvers.program import LinearProgram
from phflow.solvers.tightening import implied_bounds, tidy
from phflow.symbolic.pyomo_shortcuts import set_values
from phflow.tolerances import GENEROUS_LIMIT, UNLIMITED


def _set_limits(origin: Origin, limits: Array) -> None:
    set_values(origin["use_limit"], limits[origin.network.edges.charged[0]])


def open_links(origin: Origin, network: Columns, edited: bool) -> None:
    """For phflow's own search, which tightens them against the whole model. So they limit no edit, and take no dual."""
    if origin.entries("use_limit"):
        reach = UNLIMITED if edited else min(2 * proven_reach(with_outside(network)), UNLIMITED)
        _set_limits(origin, np.full(len(network.edges), reach))


def tighten_links(origin: Origin, network: Columns, edited: bool) -> None:
    """For any other solver: the most that can reach an edge, or be taken from it, or be worth sending."""
    if not origin.entries("use_limit"):
        return
    edges, supply = network.edges, network.nodes.supply
    limits = np.maximum(-edges.lower, edges.capacity)
    if not edited:
        matrix = Incidence(len(supply), edges.tail, edges.head, edges.gain).triplets().merged()
        lower, upper = implied_bounds(
            LinearProgram(edges.cost, edges.lower, edges.capacity, matrix, supply, supply)
        )
        limits = np.minimum(
            np.maximum(tidy(np.maximum(-lower, upper)), 0), proven_reach(with_outside(network))
        )
    limits = np.where(np.isinf(limits), GENEROUS_LIMIT * flow_reach(network), limits)
    _set_limits(origin, np.fmax(limits, np.abs(values_of(origin.flows))))
