"""The result that one block of a solved model holds: its network's cost, and its tables."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from phflow.checks.commodities import check_commodities
from phflow.checks.flow import check_flow
from phflow.checks.flow_over_time import audit
from phflow.formulations.commodities import shares_of
from phflow.formulations.scaling import values_of
from phflow.grids.plan import Plan
from phflow.grids.schemes import gauss
from phflow.methods.kinds import commodities, static
from phflow.methods.pose import Posed
from phflow.methods.shared.marginal import with_marginal_prices
from phflow.methods.shared.reading import plan_in, trajectory_in
from phflow.methods.shared.whole_model import Solved, without_closed
from phflow.network.columns import Columns, Priced
from phflow.results.result import Result
from phflow.tolerances import VIOLATION_ON_OWN_GRID

_Rows = TypeVar("_Rows", bound=Priced)


class Found(NamedTuple):
    cost: float
    result: Callable[..., Any]  # it takes the figures
    violation: float = 0.0  # between the grid's points, of equations that the user has not changed
    fault: str = ""  # if that is more than a grid's error


def found_in(posed: Posed, solved: Solved) -> Found:
    if posed.has_commodities:
        return _commodities(posed, solved)
    return {"static": _static, "over time": _over_time, "system": _system}[posed.kind](posed, solved)


def _static(posed: Posed, solved: Solved) -> Found:
    origin, network = posed.origin, posed.network
    flow = without_closed(origin.network, values_of(origin.flows), values_of(origin.entries("in_use")))
    prices = static.with_free_outside(network, solved.duals)
    if not posed.edits:
        prices = static.normalized(network, prices)
    verdict = check_flow(network, flow, prices, convex=False)
    if posed.edits:  # the user's own terms and rows have their part in what an edge is worth
        reduced = solved.reduced_costs
        verdict = replace(verdict, reduced_costs=np.where(np.isnan(reduced), verdict.reduced_costs, reduced))
    return Found(
        verdict.cost, partial(Result, _network=network, _checked=verdict, _flow=flow, _prices=prices)
    )


def _commodities(posed: Posed, solved: Solved) -> Found:
    origin, network = posed.origin, posed.network
    total = without_closed(origin.network, values_of(origin.flows), values_of(origin.entries("in_use")))
    shares = shares_of(
        network, total, values_of(origin.entries("commodity_flow")), solved.duals_of(origin.priced)
    )
    verdict = check_commodities(network, shares, convex=False, is_edited=bool(posed.edits))
    return Found(verdict.cost, commodities.result_with(network, shares, verdict))


def _between_points(posed: Posed, violation: float, place: str) -> tuple[float, str]:
    """A model is judged on its own grid, unless that is far too coarse."""
    if posed.changes.of_constraints:
        return 0.0, ""
    return violation, f"{place} (violation {violation:.1e})" if violation > VIOLATION_ON_OWN_GRID else ""


def _unbounded(rows: _Rows) -> _Rows:
    profiles = {"cost": rows.profiles.get("cost", {})}
    return replace(
        rows, lower=np.full(len(rows), -math.inf), capacity=np.full(len(rows), math.inf), profiles=profiles
    )


def _starting_as(network: Columns, plan: Plan) -> Columns:
    """With the plan's own first stocks and flows, and without the bounds, which are the model's to judge."""
    nodes, start = network.nodes, np.zeros(1)
    initial = np.zeros(len(nodes))
    initial[nodes.reservoir == 1] = plan.stock(start)[0]
    network = network.with_nodes(
        cyclic=0 * nodes.cyclic,
        initial=initial,
        final=np.full(len(nodes), np.nan),
        capacity=np.full(len(nodes), np.inf),
    )
    network = network.with_edges(initial_flow=plan.flow(start)[0] * (network.edges.inertia > 0))
    return replace(network, edges=_unbounded(network.edges), controls=_unbounded(network.controls))


def _over_time(posed: Posed, solved: Solved) -> Found:
    network, plan = posed.network, plan_in(posed.origin, solved.duals)
    if not posed.edits and not network.edges.piecewise:
        plan = with_marginal_prices(network, plan)
    found = audit(_starting_as(network, plan) if posed.changes.of_variables else network, plan)
    if posed.changes.of_constraints:  # the stocks no longer follow from the flows alone
        shares, weights = gauss(4)
        weights, held = np.outer(plan.mesh.lengths, weights).ravel(), np.zeros(len(network.nodes))
        held[network.nodes.reservoir == 1] = weights @ plan.stock(plan.mesh.times(shares))
        left = np.zeros(len(network.nodes))
        left[network.nodes.reservoir == 1] = plan.stock(plan.mesh.ends[-1:])[0]
        found = replace(found, node_costs=network.nodes.cost * held - network.nodes.final_value * left)
    result = partial(Result, _network=network, _checked=found, _plan=plan)
    return Found(found.cost, result, *_between_points(posed, found.violation, found.place))


def _system(posed: Posed, solved: Solved) -> Found:
    from phflow.methods.kinds.system import replayed

    found, result = replayed(
        posed.control_problem, *trajectory_in(posed.origin), bounded=not posed.changes.of_variables
    )
    return Found(
        found.cost, result, *_between_points(posed, float(found.excess.max()), "the dynamics are missed")
    )
