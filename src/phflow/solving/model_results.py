"""The result that one block of a solved model holds: its network's cost, and its tables."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from phflow.checks.flow_over_time import check_over_time
from phflow.methods.shared.marginal import marginal_prices, with_marginal_prices
from phflow.methods.shared.whole_model import Solved, read_solution, read_trajectory, without_closed
from phflow.network.data import NetworkData
from phflow.network.profiles import Profile, Series
from phflow.network.rows import Priced
from phflow.problem import Problem
from phflow.program.expansion import Expansion
from phflow.program.matrices import Matrices
from phflow.program.solution import Solution, with_shares
from phflow.program.terms import values_of
from phflow.reductions.piecewise import piece_owners, split_into_pieces
from phflow.results.result import Result
from phflow.solving import static

# On a grid that the user chose, a violation up to this is the grid's error. A larger one is a fault.
VIOLATION_ON_OWN_GRID = 1e-2

_Rows = TypeVar("_Rows", bound=Priced)


class BlockResult(NamedTuple):
    cost: float
    result: Callable[..., Any]  # makes the result, given its status, objective and so on
    violation: float = 0.0  # between the grid's points, of equations that the user has not changed
    fault: str = ""  # a message, if that violation is too large to be the grid's error


def read_result(problem: Problem, solved: Solved) -> BlockResult:
    """Read the network's cost and the result's tables from a solved model."""
    if not problem.is_network:
        return _system(problem)
    return _static(problem, solved) if problem.horizon is None else _over_time(problem, solved)


def _static(problem: Problem, solved: Solved) -> BlockResult:
    record, network, form = problem.record, problem.network, problem.matrices
    flow = without_closed(
        record.form, form.with_loops(values_of(record.flows)), values_of(record.entries("in_use"))
    )
    # Prices can be shifted only as long as the balances of a component add up to nothing.
    prices = solved.duals if problem.edits.of_constraints else form.relative(solved.duals)
    solution = with_shares(network, form.solution(flow, prices))
    residuals = static.residuals_of(network, solution, convex=False, is_edited=bool(problem.edits))
    if problem.edits and network.commodities is None:
        # The terms and constraints that the user has added count in the reduced costs.
        reduced = np.append(solved.reduced_costs, [np.nan, np.nan])[: len(network.edges)]
        reduced = np.where(np.isnan(reduced), residuals.reduced_costs, reduced)
        residuals = replace(residuals, reduced_costs=reduced)
    return BlockResult(residuals.cost, static.result_with(network, solution, residuals))


def _between_points(problem: Problem, violation: float, place: str) -> tuple[float, str]:
    """Return the violation between the grid points, with a message if the grid is far too coarse."""
    if problem.edits.of_constraints:
        return 0.0, ""
    return violation, f"{place} (violation {violation:.1e})" if violation > VIOLATION_ON_OWN_GRID else ""


def _unbounded(rows: _Rows) -> _Rows:
    profiles = {"cost": rows.profiles.get("cost", {})}
    return replace(
        rows, lower=np.full(len(rows), -math.inf), capacity=np.full(len(rows), math.inf), profiles=profiles
    )


def _starting_as(network: NetworkData, solution: Solution) -> NetworkData:
    """Return the network with the solution's initial state and no bounds; the model's own were checked."""
    start, none = np.zeros(1), np.full(len(network.stocks), np.nan)
    network = network.with_stocks(
        cyclic=np.zeros(len(none)),
        initial=solution.stock(start)[0],
        final=none,
        capacity=np.full(len(none), np.inf),
    ).with_nodes(capacity=np.full(len(network.nodes), np.inf))
    network = network.with_edges(initial_flow=solution.flow(start)[0] * (network.edges.inertia > 0))
    commodities = network.commodities
    if commodities is not None:  # a zone and an infinite cost are bounds of 0
        costs = {k: {e: x for e, x in own.items() if x != math.inf} for k, own in commodities.costs.items()}
        commodities = replace(commodities, capacities={}, costs=costs)
        network = network.with_nodes(through=np.ones(len(network.nodes)))
    return replace(
        network,
        edges=_unbounded(network.edges),
        controls=_unbounded(network.controls),
        commodities=commodities,
    )


def _over_time(problem: Problem, solved: Solved) -> BlockResult:
    network, plan = problem.network, read_solution(problem.record, solved.duals)
    if not problem.edits and not network.edges.piecewise:
        plan = with_marginal_prices(problem.matrices, plan)
    solution, stocks = problem.matrices.named(plan), network.stocks
    found = check_over_time(
        _starting_as(network, solution) if problem.edits.of_variables else network, solution
    )
    if problem.edits.of_constraints:  # the stocks no longer follow from the flows alone
        held, left = plan.mesh.lengths @ plan.states.means(), plan.states(plan.mesh.ends[-1:])[0]
        found = replace(found, costs={**found.costs, "stock": stocks.cost * held - stocks.final_value * left})
    result = partial(Result, _network=network, _checked=found, _solution=solution)
    return BlockResult(found.cost, result, *_between_points(problem, found.violation, found.place))


def _system(problem: Problem) -> BlockResult:
    from phflow.checks.trajectory import replay
    from phflow.solving.system import trajectory_with

    answer, is_bounded = read_trajectory(problem.record), not problem.edits.of_variables
    found = replay(problem.control_problem, answer.states, answer.flow, is_bounded)
    violation = _between_points(problem, float(found.excess.max()), "the dynamics are missed")
    return BlockResult(found.cost, trajectory_with(problem.control_problem, answer, found), *violation)


def unexpanded(result: Result, network: NetworkData, expansion: Expansion, is_edited: bool) -> Result:
    """Convert the result of a time-expanded model to one over time, with any edited costs and supplies."""
    static, mesh, form, prices = result._network, expansion.mesh, expansion.source, result._prices
    assert isinstance(static, Matrices)
    if not is_edited:
        prices = marginal_prices(expansion, static, result._flow, prices)
    solution = split_into_pieces(network).invert(form.named(expansion.plan(result._flow, prices)))

    places = expansion.row_layers[0].places[:, : len(network.balances)]
    supply, starts = static.nodes.supply[places], tuple(mesh.ends[:-1].tolist())
    edited = np.flatnonzero((supply != expansion.network.nodes.supply[places]).any(axis=0)).tolist()
    network = _with_supply_series(
        network, {v: Series(starts, tuple((supply[:, v] / mesh.lengths).tolist()), True) for v in edited}
    )
    network = network.with_stocks(initial=solution.stock(np.zeros(1))[0])

    costs, count = expansion.costs(result._checked.edge_costs), len(network.edges)
    by_edge = costs["flow"]
    if "commodity_flow" in costs:
        by_edge = by_edge + costs.pop("commodity_flow").reshape(-1, network.commodity_count).sum(axis=1)
    costs["flow"] = by_edge[:count] + np.bincount(piece_owners(network), by_edge[count:], count)
    found = replace(check_over_time(network, solution), costs=costs)
    return replace(result, _network=network, _checked=found, _solution=solution, discretization_error=np.nan)


def _with_supply_series(network: NetworkData, series: Mapping[int, Profile]) -> NetworkData:
    """Replace the supplies of some balances."""
    if network.commodities is None:
        return replace(network, nodes=network.nodes.with_values("supply", series))
    by_owner = {k: dict(own) for k, own in network.commodities.series.items()}
    for row, profile in series.items():
        by_owner.setdefault(row % network.commodity_count, {})[row // network.commodity_count] = profile
    return replace(network, commodities=replace(network.commodities, series=by_owner))
