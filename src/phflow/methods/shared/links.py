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
from phflow.solvers.tightening import implied_bounds
from phflow.symbolic.pyomo_shortcuts import set_values
from phflow.tolerances import GENEROUS_LIMIT, UNLIMITED


def _set_limits(origin: Origin, limits: Array) -> None:
    """A limit that the user has set stays. So do all with relaxed binaries: then they shape the answer."""
    if any(x.is_continuous() for x in origin.entries("in_use")):
        return
    present = np.array([limit.value for limit in origin.entries("use_limit")], dtype=float)
    derived = np.array([float(f"{limit:.12g}") for limit in limits[origin.network.edges.charged[0]].tolist()])
    is_ours = True if origin.derived_limits is None else present == origin.derived_limits
    set_values(origin["use_limit"], np.where(is_ours, derived, present))
    origin.derived_limits = np.where(is_ours, derived, np.nan)


def open_links(origin: Origin, network: Columns, edited: bool) -> None:
    """For phflow's own search, which tightens them against the whole model: so they limit no edit."""
    if origin.entries("use_limit"):
        reach = UNLIMITED if edited else min(2 * proven_reach(with_outside(network)), UNLIMITED)
        _set_limits(origin, np.full(len(network.edges), reach))


def tighten_links(origin: Origin, network: Columns, edited: bool) -> None:
    """For any other solver: the most that can reach an edge, or be taken from it, or be worth sending."""
    if not origin.entries("use_limit"):
        return
    edges, supply = network.edges, network.nodes.supply
    limits = np.maximum(-edges.lower, edges.capacity)
    # What is implied of a total: the supplies of all commodities, added up, balance it too.
    if network.commodities is not None:
        supply = network.commodities.net_supply(len(supply))
    if not edited or origin.keeps_its_constraints():
        matrix = Incidence(len(supply), edges.tail, edges.head, edges.gain).triplets().merged()
        lower, upper = implied_bounds(
            LinearProgram(edges.cost, edges.lower, edges.capacity, matrix, supply, supply)
        )
        limits = np.maximum(np.maximum(-lower, upper), 0)
    if not edited:
        limits = np.minimum(limits, proven_reach(with_outside(network)))
    limits = np.where(np.isinf(limits), GENEROUS_LIMIT * flow_reach(network), limits)
    _set_limits(origin, np.fmax(limits, np.abs(values_of(origin.flows))))
