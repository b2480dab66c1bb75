"""A result in terms of the network that the user stated, where a method has solved a rewrite of it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, overload

import numpy as np

from phflow.checks.flow import Verdict
from phflow.checks.flow_over_time import audit
from phflow.methods.maximizing import with_value_and_cut
from phflow.methods.pose import Posed
from phflow.methods.shared.marginal import marginal_prices
from phflow.methods.signed_flows import with_signed_result
from phflow.network.columns import Columns
from phflow.network.profiles import Profile, Series, may_have_sign
from phflow.program.matrices import Matrices
from phflow.program.solution import columns_of_values
from phflow.reductions.piecewise import without_pieces
from phflow.reductions.questions import sending
from phflow.results.result import AsSolved, Result

if TYPE_CHECKING:
    from phflow.program.expansion import Expansion
    from phflow.results.trajectory import OptimalTrajectory


@overload
def restated(result: Result, posed: Posed) -> Result: ...
@overload
def restated(result: OptimalTrajectory, posed: Posed) -> OptimalTrajectory: ...
def restated(result: Result | OptimalTrajectory, posed: Posed) -> Result | OptimalTrajectory:
    if not isinstance(result, Result):
        return result
    if posed.block is not None and posed.origin.over_time is not None:
        network, expansion = posed.origin.over_time
        result = _over_time(result, network, expansion, is_edited=bool(posed.edits))
    assert posed.stated is not None
    question = posed.stated.question
    if result.horizon is None and not posed.edits:
        result = replace(result, _solved=AsSolved(result._network, result._solution))
    if question.maximum_flow:
        result = with_value_and_cut(result, posed)
    elif question.profit:
        figures = ["objective"] + ["model_objective", "bound"] * (posed.block is None)
        result = replace(result, **{name: 0.0 - getattr(result, name) for name in figures})
    if result._network.edges.way_back:
        result = with_signed_result(result)
    return _as_stated(result, posed.stated)


def _with_supply_series(network: Columns, series: Mapping[int, Profile]) -> Columns:
    """Replace the supplies of some balances."""
    if network.commodities is None:
        return replace(network, nodes=network.nodes.with_values("supply", series))
    by_owner = {k: dict(own) for k, own in network.commodities.series.items()}
    for row, profile in series.items():
        by_owner.setdefault(row % network.commodity_count, {})[row // network.commodity_count] = profile
    return replace(network, commodities=replace(network.commodities, series=by_owner))


def _over_time(result: Result, network: Columns, expansion: Expansion, is_edited: bool) -> Result:
    """Read the model of a time-expanded network, with the costs and supplies that it now has."""
    static, mesh, form, prices = result._network, expansion.mesh, expansion.source, result._prices
    assert isinstance(static, Matrices)
    if not is_edited:
        prices = marginal_prices(expansion, static, result._flow, prices)
    solution = without_pieces(form.named(expansion.plan(result._flow, prices)), network, form.source)

    places = expansion.row_layers[0].places[:, : len(network.balances)]
    supply, starts = static.nodes.supply[places], tuple(mesh.ends[:-1].tolist())
    edited = np.flatnonzero((supply != expansion.network.nodes.supply[places]).any(axis=0)).tolist()
    network = _with_supply_series(
        network, {v: Series(starts, tuple((supply[:, v] / mesh.lengths).tolist()), True) for v in edited}
    )
    network = network.with_stocks(initial=solution.stock(np.zeros(1))[0])

    costs, count, curves = (
        expansion.costs(result._checked.edge_costs),
        len(network.edges),
        network.edges.piecewise,
    )
    by_edge = costs["flow"] + costs.pop("commodity_flow", 0 * costs["flow"]).reshape(
        -1, network.commodity_count
    ).sum(axis=1)
    owners = np.repeat(list(curves), [len(curve.slopes) for curve in curves.values()]).astype(int)
    costs["flow"] = by_edge[:count] + np.bincount(owners, by_edge[count:], count)
    found = replace(audit(network, solution), costs=costs)
    return replace(result, _network=network, _checked=found, _solution=solution, discretization_error=np.nan)


def _as_stated(result: Result, stated: Columns) -> Result:
    """Drop the edges and nodes that the reductions have appended. Edits of a model stay."""
    solved, checked, solution = result._network, result._checked, result._solution
    edges, nodes, slacks = len(stated.edges), len(stated.nodes), {}
    for name, table in solved.slacks.items():  # a model has one at every node
        has_some = table.capacity > 0
        for k, profile in table.profiles["capacity"].items():
            has_some[k] = may_have_sign(profile, 1)
        slacks[name] = table.only(np.flatnonzero(has_some))
        solution = solution.with_values(**{name: columns_of_values(solution.values[name], has_some)})
    if (len(solved.edges), len(solved.nodes)) == (edges, nodes) and not stated.question.ends:
        return replace(result, _solution=solution, _slacks=slacks)

    present = {key: getattr(solved.edges, key)[:edges] for key in ("cost", "lower", "capacity")}
    network = stated.with_edges(**present).with_nodes(supply=solved.nodes.supply[:nodes])
    if stated.question.maximum_flow:  # a circulation has neither the costs nor the supplies
        network = sending(stated, result.objective)
    network = replace(network, controls=solved.controls)  # a path or a maximum flow has set them aside
    checked = replace(checked, costs={**checked.costs, "flow": checked.edge_costs[:edges]})
    if isinstance(checked, Verdict):
        checked = replace(checked, reduced_costs=checked.reduced_costs[:edges])
    return replace(
        result, _network=network, _checked=checked, _solution=solution.within(stated), _slacks=slacks
    )
