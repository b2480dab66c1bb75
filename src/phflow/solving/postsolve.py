"""Postsolve: turn the result for the reduced network into one for the user's own network."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from phflow._common import Array, number_text, outside_phflow
from phflow.checks.flow import Residuals, check_static
from phflow.checks.flow_over_time import check_over_time
from phflow.discretization.mesh import Mesh
from phflow.discretization.schemes import gauss
from phflow.errors import InputWarning, PhflowError
from phflow.network.profiles import may_have_sign
from phflow.network.rows import Edges
from phflow.network.scales import typical
from phflow.problem import Problem
from phflow.program.solution import columns_of_values
from phflow.reductions.questions import sending
from phflow.reductions.two_way import folded
from phflow.results.result import AsSolved, Result
from phflow.solving.maximum_flow import with_value_and_cut
from phflow.tolerances import VIOLATION_ALLOWED

# Of the largest flow: less than this in both directions of a two-way edge at once is a solver's noise.
BOTH_WAYS = 1e-5
# Of the usual cost: enough for any solver to notice, and too little to change which flows are cheapest.
TOLL_AGAINST_TIES = 1e-4


def postsolve(result: Any, problem: Problem) -> Any:
    """Undo the reductions on a result, so that it speaks of the user's own nodes and edges."""
    if not isinstance(result, Result):
        return result
    if problem.block is not None and problem.record.over_time is not None:
        from phflow.solving.model_results import unexpanded

        result = unexpanded(result, *problem.record.over_time, is_edited=bool(problem.edits))
    question = problem.stated.question
    if result.horizon is None and not problem.edits:
        result = replace(result, _solved=AsSolved(result._network, result._solution))
    if question.maximum_flow:
        result = with_value_and_cut(result, problem)
    elif question.profit:
        figures = ["objective"] + ["model_objective", "bound"] * (problem.block is None)
        result = replace(result, **{name: 0.0 - getattr(result, name) for name in figures})
    if result._network.edges.reverse_edge:
        _warn_of_opposing_flows(result)
    return _invert_reductions(result, problem)


def _invert_reductions(result: Result, problem: Problem) -> Result:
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


def _used_both_ways(result: Result) -> dict[int, float]:
    """Return the amount that passes each two-way edge in both directions at once, where that matters."""
    edges, plan = result._network.edges, result._timed
    flow, weights = result._flow[None], np.ones(1)
    if plan is not None:
        (shares, of_shares), mesh = gauss(2), Mesh(plan.flow.ends)
        flow, weights = plan.flow(mesh.times(shares)), np.outer(mesh.lengths, of_shares).ravel()
    forward, back = list(edges.reverse_edge), list(edges.reverse_edge.values())
    both = weights @ np.minimum(flow[:, forward], flow[:, back])
    counts = _makes_a_difference(edges)[forward] & (both > BOTH_WAYS * (weights @ np.abs(flow)).max())
    return {k: float(amount) for k, amount, is_real in zip(forward, both, counts, strict=True) if is_real}


def _makes_a_difference(edges: Edges) -> Array:
    """Return a mask of the edges that have a cost, a gain or a transit time."""
    matters = (edges.gain != 1) | (edges.transit > 0) | (edges.cost != 0) | (edges.coefficient != 0)
    for by_row in (edges.gain_function, edges.function, edges.piecewise, edges.profiles.get("cost", {})):
        matters[list(by_row)] = True
    return matters


def without_opposing_flows(
    result: Result, problem: Problem, tolerance: float, solve: Callable[[Problem], Result]
) -> Result:
    """Try to replace a flow that uses an edge in both directions by an equally cheap one that does not.

    A solver may dispose of a free surplus by sending it back and forth over a lossy edge. Solving again with
    a small toll on the two-way edges breaks that tie.
    """
    network, edges = problem.network, problem.network.edges
    both = _used_both_ways(result)
    if not both or problem.block is not None or result.status == "limit":
        return result
    tolled = np.zeros(len(edges), dtype=bool)
    tolled[[*edges.reverse_edge, *edges.reverse_edge.values()]] = True
    usual_cost = max(typical(edges.cost, 0.0), typical(network.controls.cost, 0.0)) or 1.0
    toll = TOLL_AGAINST_TIES * usual_cost
    coefficient = edges.coefficient + toll * (tolled & (edges.power == 1) & ~edges.has_nonlinear_cost)
    try:
        other = solve(Problem(network.with_edges(coefficient=coefficient)))
    except PhflowError:
        return result
    result = replace(result, seconds=other.seconds)
    solution = replace(other._solution, prices=result._solution.prices)
    stated = problem.as_stated(solution)
    checked = check_static(*stated, convex=False) if solution.grid is None else check_over_time(*stated)
    gap = result.gap + max(checked.cost - result.objective, 0) / checked.size
    is_dearer = np.fmax(gap, (checked.cost - result.objective) / checked.size) > tolerance
    if other.status == "limit" or is_dearer or checked.violation > max(result.violation, VIOLATION_ALLOWED):
        return result
    result = replace(result, objective=checked.cost, model_objective=checked.cost, gap=gap)
    return replace(result, violation=checked.violation, _solution=solution, _checked=checked)


def _warn_of_opposing_flows(result: Result) -> None:
    """Warn if a two-way edge is used in both directions at once."""
    if both := _used_both_ways(result):
        k, amount = next(iter(both.items()))
        edge = result._network.edges.ids[k]
        warnings.warn(
            f"edge {edge!r} carries {number_text(amount, 6)} in both directions at once, which its "
            "signed flow does not show; state it as two edges to see both",
            InputWarning,
            stacklevel=outside_phflow(),
        )
