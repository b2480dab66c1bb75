"""Find a feasible multicommodity flow, or explain why the problem is infeasible or unbounded."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from phflow._common import number_text
from phflow.errors import InfeasibleError, UnboundedError
from phflow.methods.paths.program import Overloaded, any_routing
from phflow.methods.paths.routing import PricedRouting
from phflow.methods.paths.shortest import ShortestPaths, goes_by_paths
from phflow.methods.shared.feasibility import balanced, feasible_flow, name_all, negative_cycle, noise_of
from phflow.methods.task import Options
from phflow.network.data import NetworkData
from phflow.solvers.choice import SolverChoice
from phflow.tolerances import NEGLIGIBLE


def each_balanced(network: NetworkData) -> NetworkData:
    """Check that each commodity's supply meets its demand, and remove what rounding left over."""
    commodities = network.many
    excess = np.bincount(commodities.owner, commodities.supply, len(commodities))
    supply = np.array(commodities.supply)
    for k in np.flatnonzero(excess).tolist():
        own, amount = supply[commodities.entries(k)], abs(float(excess[k]))
        offered = float(own[own > 0].sum())
        if amount > noise_of(own, NEGLIGIBLE):
            raise InfeasibleError(
                f"commodity {commodities.ids[k]!r} is unbalanced by {number_text(amount)} "
                f"(supply {number_text(offered)}, demand {number_text(offered - excess[k])})",
                shortfall=amount,
            )
        own[np.abs(own).argmax()] -= excess[k]
    # Ipopt's model omits one balance of each connected component, so check that each component balances.
    places = commodities.owner * len(network.nodes) + network.component[commodities.node]
    island = np.unique(places, return_inverse=True)[1]
    if np.any(
        np.abs(np.bincount(island, supply))[island] > NEGLIGIBLE * commodities.amounts[commodities.owner]
    ):
        _require_reachable(network)
    return replace(network, commodities=replace(commodities, supply=supply))


def _single_commodity(network: NetworkData, k: int) -> NetworkData:
    """Return the network of commodity k alone, without the other commodities and without lower bounds."""
    commodities, edges, is_open = network.many, network.edges, network.open_to(k)
    cost = edges.cost + np.where(is_open, commodities.surcharges(k, edges.cost), 0.0)
    capacity = np.where(is_open, edges.capacity, 0)
    alone = network.with_edges(cost=cost, lower=np.zeros(len(edges)), capacity=capacity)
    return replace(alone.with_nodes(supply=commodities.supplies(k, len(network.nodes))), commodities=None)


def _require_reachable(network: NetworkData) -> None:
    commodities, nodes = network.many, network.nodes
    trips, edges = commodities.trips, network.edges
    least, _ = ShortestPaths(network, trips).at(np.zeros(len(edges)), np.zeros(len(trips.amount)), False)
    if len((cut_off := trips.only(np.isinf(least))).amount):
        origin, destination = nodes.named((cut_off.origin[0], cut_off.destination[0]))
        name = commodities.ids[cut_off.commodity[0]]
        own_costs = commodities.costs.get(cut_off.commodity[0], {})
        reasons = {
            "edges of capacity 0 are closed": np.any(edges.capacity == 0),
            "nodes that are closed to through traffic may not be passed": not nodes.through.all(),
            "its own costs bar some edges": np.inf in own_costs.values(),
        }
        message = f"no path leads from {origin!r} to {destination!r}"
        if name != origin:
            message += f" for commodity {name!r}"
        if len(cut_off.amount) > 1:
            message += f", nor for {len(cut_off.amount) - 1:,} more of the trips"
        explained = "; ".join([message, *(reason for reason, holds in reasons.items() if holds)])
        raise InfeasibleError(
            explained, nodes.named(np.unique(cut_off.destination)), float(cut_off.amount.sum())
        )
    for k in np.flatnonzero(~commodities.is_paired).tolist():
        try:
            feasible_flow(balanced(_single_commodity(network, k)))
        except InfeasibleError as error:
            message = f"commodity {commodities.ids[k]!r}: {error}"
            raise InfeasibleError(message, error.nodes, error.shortfall, error.edges) from None


def overload_error(network: NetworkData, found: Overloaded) -> InfeasibleError:
    """Return the error that names the edges whose bounds make up the certificate of infeasibility."""
    edges, noise, faults = network.edges, NEGLIGIBLE * np.abs(found.weights).max(), []
    full, forced = np.flatnonzero(found.weights > noise), np.flatnonzero(found.weights < -noise)
    for rows, side, bound in ((full, "capacity", edges.capacity), (forced, "lower bound", edges.lower)):
        if len(rows):
            names = name_all("edge", edges.named(rows))
            faults.append(f"the {side} of {names} ({number_text(bound[rows].sum())})")
    return InfeasibleError(
        f"the commodities cannot keep {' and '.join(faults)}: "
        f"they miss the bounds by at least {number_text(found.excess, 7)} in all",
        shortfall=found.excess,
        edges=edges.named(np.append(full, forced)),
    )


def unbounded_error(network: NetworkData) -> UnboundedError | None:
    """Return the error for a commodity with a negative cycle of unlimited capacity, if there is one."""
    for k in np.flatnonzero(~goes_by_paths(network)).tolist():
        if error := negative_cycle(_single_commodity(network, k)):
            return UnboundedError(f"commodity {network.many.ids[k]!r}: {error}", error.cycle)
    return None


def feasible_routing(network: NetworkData, options: Options) -> PricedRouting:
    """Return any feasible flow. Raise if there is none, or if the cost is unbounded."""
    _require_reachable(network)
    try:
        found = any_routing(network, replace(options, solver=SolverChoice()))
    except Overloaded as proof:
        raise overload_error(network, proof) from None
    if error := unbounded_error(network):
        raise error
    return found
