"""A result in terms of the network that the user stated, where a method has solved a rewrite of it."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, overload

import numpy as np

from phflow.checks.flow import Verdict
from phflow.checks.flow_over_time import audit
from phflow.grids.schemes import Polynomials
from phflow.methods.maximizing import with_value_and_cut
from phflow.methods.pose import Posed
from phflow.methods.routes import sending
from phflow.methods.shared.marginal import marginal_prices
from phflow.methods.signed_flows import with_signed_flows
from phflow.network.columns import Columns, Controls
from phflow.network.profiles import Series
from phflow.results.result import AsSolved, Left, Result

if TYPE_CHECKING:
    from phflow.grids.expansion import Expansion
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
        result = replace(result, _solved=AsSolved(result._network, result._flow, result._prices))
    if question.maximum_flow:
        result = with_value_and_cut(result, posed)
    elif question.profit:
        figures = ["objective"] + ["model_objective", "bound"] * (posed.block is None)
        result = replace(result, **{name: 0.0 - getattr(result, name) for name in figures})
    if result._network.edges.way_back:
        result = with_signed_flows(result)
    sizes = ((len(network.nodes), len(network.edges)) for network in (result._network, posed.stated))
    return result if len(set(sizes)) == 1 else _without_additions(result, posed.stated)


def _over_time(result: Result, network: Columns, expansion: Expansion, is_edited: bool) -> Result:
    """A model of the time-expanded network, with the costs and supplies that it now has."""
    mesh, nodes = expansion.mesh, network.nodes
    prices = result._prices
    if not is_edited:
        prices = marginal_prices(expansion, result._network, result._flow, prices - prices[expansion.outside])
    plan = expansion.plan(result._flow, prices).within(network)
    supply, built = (
        rows.supply[: expansion.copied].reshape(len(mesh), -1)
        for rows in (result._network.nodes, expansion.network.nodes)
    )
    supplies = dict(nodes.profiles.get("supply", {}))
    for v in np.flatnonzero((supply != built).any(axis=0)[: len(nodes)]).tolist():
        supplies[v] = Series(
            tuple(mesh.ends[:-1].tolist()), tuple((supply[:, v] / mesh.lengths).tolist()), True
        )
    initial = np.zeros(len(nodes))
    initial[nodes.reservoir == 1] = plan.stock(np.zeros(1))[0]
    network = network.with_nodes(initial=initial, profiles={**nodes.profiles, "supply": supplies})
    by_edge, by_node, by_input = expansion.costs(result._checked.edge_costs)
    count, piecewise = len(network.edges), network.edges.piecewise
    owners = np.repeat(list(piecewise), [len(curve.slopes) for curve in piecewise.values()]).astype(int)
    by_edge = by_edge[:count] + np.bincount(owners, by_edge[count:], count)
    found = replace(
        audit(network, plan), edge_costs=by_edge, node_costs=by_node[: len(nodes)], control_costs=by_input
    )
    empty = np.empty(0)
    return replace(
        result,
        _network=network,
        _checked=found,
        _plan=plan,
        _flow=empty,
        _prices=empty,
        discretization_error=np.nan,
    )


def _without_additions(result: Result, stated: Columns) -> Result:
    """Static inputs were edges, and so were ways back, throughputs, unmet demand and unused supply."""
    solved, checked, plan = result._network, result._checked, result._plan
    edges, nodes, inputs = len(stated.edges), len(stated.nodes), len(stated.controls)
    added = np.arange(edges, len(solved.edges) - len(solved.edges.inputs))
    left = {}
    for name, rows, ends in (
        ("unmet", added[solved.edges.tail[added] == solved.hub], solved.edges.head),
        ("unused", added[solved.edges.head[added] == solved.hub], solved.edges.tail),
    ):
        amounts = (
            result._flow[rows]
            if plan is None
            else Polynomials(plan.flow.ends, plan.flow.nodes, plan.flow.values[:, :, rows])
        )
        left[name] = Left(stated.nodes.named(ends[rows]), amounts)
    present = {key: getattr(solved.edges, key)[:edges] for key in ("cost", "lower", "capacity")}
    network = stated.with_edges(**present).with_nodes(supply=solved.nodes.supply[:nodes])
    if stated.question.maximum_flow:  # a circulation has neither the costs nor the supplies
        network = sending(stated, result.objective)
    if stated.question.ends:  # its own inputs were set aside
        network, inputs = replace(network, controls=Controls.of([])), 0
    result = replace(result, _network=network, _left=left if solved.hub is not None else {})
    if isinstance(checked, Verdict):
        fed = np.array(solved.edges.inputs[:inputs], dtype=int)
        checked = replace(
            checked,
            edge_costs=checked.edge_costs[:edges],
            reduced_costs=checked.reduced_costs[:edges],
            control_costs=checked.edge_costs[fed],
        )
        flow, prices = result._flow[:edges], result._prices[:nodes]
        return replace(result, _checked=checked, _flow=flow, _prices=prices, _inputs=result._flow[fed])
    assert plan is not None
    checked = replace(
        checked,
        edge_costs=checked.edge_costs[:edges],
        node_costs=checked.node_costs[:nodes],
        control_costs=checked.control_costs[:inputs],
    )
    return replace(
        result, _checked=checked, _plan=replace(plan.within(stated), control=plan.control.first(inputs))
    )
