"""A result in terms of the network that the user stated, where a method has solved a rewrite of it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, overload

import numpy as np

from phflow.checks.flow import Residuals
from phflow.checks.flow_over_time import check_over_time
from phflow.methods.shared.marginal import marginal_prices
from phflow.network.data import NetworkData
from phflow.network.profiles import Profile, Series, may_have_sign
from phflow.problem import Problem
from phflow.program.matrices import Matrices
from phflow.program.solution import columns_of_values
from phflow.reductions.piecewise import piece_owners, split_into_pieces
from phflow.reductions.questions import sending
from phflow.reductions.two_way import folded
from phflow.results.result import AsSolved, Result
from phflow.solving.maximum_flow import with_value_and_cut
from phflow.solving.signed_flows import warn_of_opposing_flows

if TYPE_CHECKING:
    from phflow.program.expansion import Expansion
    from phflow.results.trajectory import OptimalTrajectory


@overload
def postsolve(result: Result, problem: Problem) -> Result: ...
@overload
def postsolve(result: OptimalTrajectory, problem: Problem) -> OptimalTrajectory: ...
def postsolve(result: Result | OptimalTrajectory, problem: Problem) -> Result | OptimalTrajectory:
    """Undo the reductions on a result, so that it speaks of the user's own nodes and edges."""
    if not isinstance(result, Result):
        return result
    if problem.block is not None and problem.record.over_time is not None:
        network, expansion = problem.record.over_time
        result = _over_time(result, network, expansion, is_edited=bool(problem.edits))
    question = problem.stated.question
    if result.horizon is None and not problem.edits:
        result = replace(result, _solved=AsSolved(result._network, result._solution))
    if question.maximum_flow:
        result = with_value_and_cut(result, problem)
    elif question.profit:
        figures = ["objective"] + ["model_objective", "bound"] * (problem.block is None)
        result = replace(result, **{name: 0.0 - getattr(result, name) for name in figures})
    if result._network.edges.reverse_edge:
        warn_of_opposing_flows(result)
    return _as_stated(result, problem)


def _with_supply_series(network: NetworkData, series: Mapping[int, Profile]) -> NetworkData:
    """Replace the supplies of some balances."""
    if network.commodities is None:
        return replace(network, nodes=network.nodes.with_values("supply", series))
    by_owner = {k: dict(own) for k, own in network.commodities.series.items()}
    for row, profile in series.items():
        by_owner.setdefault(row % network.commodity_count, {})[row // network.commodity_count] = profile
    return replace(network, commodities=replace(network.commodities, series=by_owner))


def _over_time(result: Result, network: NetworkData, expansion: Expansion, is_edited: bool) -> Result:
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


def _as_stated(result: Result, problem: Problem) -> Result:
    """Apply the inverses of the reductions. The edits of a model stay."""
    solved, stated, solution, slacks = result._network, problem.stated, problem.invert(result._solution), {}
    for name, table in solved.slacks.items():  # a model has one at every node
        has_some = table.capacity > 0
        for k, profile in table.profiles["capacity"].items():
            has_some[k] = may_have_sign(profile, 1)
        slacks[name] = table.only(np.flatnonzero(has_some))
        solution = solution.with_values(**{name: columns_of_values(solution.values[name], has_some)})
    result, count = replace(result, _solution=solution, _slacks=slacks), len(stated.edges)
    if len(solved.edges) == count and not stated.question.ends:
        return result
    present = {key: getattr(solved.edges, key)[:count] for key in ("cost", "lower", "capacity")}
    network = stated.with_edges(**present).with_nodes(supply=solved.nodes.supply[: len(stated.nodes)])
    if stated.question.maximum_flow:  # a circulation has neither the costs nor the supplies
        network = sending(stated, result.objective)
    network = replace(network, controls=solved.controls)  # a path or a maximum flow has set them aside
    checked, edges = result._checked, solved.edges
    checked = replace(
        checked, costs={**checked.costs, "flow": folded(edges, checked.edge_costs, 1.0)[:count]}
    )
    if isinstance(checked, Residuals):
        reduced = np.array(checked.reduced_costs[:count])
        for k, back in edges.reverse_edge.items():  # one more unit forward is one less on the reverse edge
            reduced[k] = -checked.reduced_costs[back] if solution.flow[k] < 0 else reduced[k]
        checked = replace(checked, reduced_costs=reduced)
    stats = replace(result._stats, iterates=[folded(edges, flow) for flow in result._stats.iterates])
    return replace(result, _network=network, _checked=checked, _stats=stats)
