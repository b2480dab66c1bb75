"""A maximum flow takes two solves: one for its value, and one for the cheapest flow of that value."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from phflow._common import listing
from phflow.checks.cut import Cut, minimum_cut, value_of
from phflow.deadline import Overdue, enforced
from phflow.errors import SolverError, UnboundedError
from phflow.methods.conclusion import conclude
from phflow.methods.kinds import static
from phflow.methods.kinds.static import StaticRun
from phflow.methods.options import Options
from phflow.methods.pose import Posed, in_plain_edges
from phflow.methods.shared.feasibility import linear_program
from phflow.methods.table import LP
from phflow.methods.task import Answer
from phflow.network.rows import Edges
from phflow.reductions.questions import end_rows, has_costs, sending
from phflow.results.effort import Effort
from phflow.results.result import NamedCut, Result
from phflow.solvers import lemon


def at_once(posed: Posed, options: Options) -> Result | None:
    """In exact integers one LP does: the edge back earns more than any path costs. None where it does not."""
    assert posed.stated is not None
    priced, circulation = in_plain_edges(posed.stated), posed.network
    edges = priced.edges
    is_linear = has_costs(edges) and edges.has_linear_costs and not edges.is_discrete
    goes_to_lemon = options.method is LP and options.engine == "arrays" and options.solver.allows_lemon
    if not (is_linear and goes_to_lemon):
        return None
    reward = math.ceil(4 * len(priced.nodes) * np.abs(edges.slope).max())
    program = linear_program(circulation.with_edges(cost=np.append(edges.slope, -reward)))
    try:
        with enforced(options.deadline):
            found = lemon.solve_exactly(program)
    except Overdue:
        return None
    if found is None or not found.found:
        return None
    # The reward stands between the prices on the two sides of a cut. Close that step as far as can be.
    prices, rising = found.dual, np.sort(found.dual)
    is_high = prices > rising[np.diff(rising).argmax()]
    crossing = np.flatnonzero(is_high[edges.tail] != is_high[edges.head])
    reduced = edges.slope[crossing] - prices[edges.tail[crossing]] + prices[edges.head[crossing]]
    prices = prices - is_high * np.abs(reduced).min(initial=reward)
    answer = Answer(found.x[:-1], prices, Effort(found.solver, len(found.x), len(prices)), gap=0.0)
    posed = replace(posed, source=sending(priced, float(found.x[-1])))
    checked = static.check(posed, StaticRun(static.named(posed.matrices, answer), answer), options)
    static.with_labels(posed, options).report(
        answer.effort, answer.flow, cost=checked.objective, gap=checked.gap
    )
    return conclude(checked, options) if checked.accurate else None


def cheapest_maximum(posed: Posed, solve: Callable[[Posed], Result]) -> Result:
    """`posed` is the circulation of routes.py."""
    assert posed.stated is not None
    try:
        largest = solve(posed)
    except UnboundedError as error:
        path = [edge for edge in error.cycle if edge != posed.network.edges.ids[-1]]
        raise UnboundedError(
            f"there is no maximum: the path of {listing(path)} has no capacity", path
        ) from None
    priced = in_plain_edges(posed.stated)
    if largest.status == "limit" or not has_costs(priced.edges):
        return largest
    # A method may miss the value by a hair. The cut has it exactly.
    cut = minimum_cut(priced, largest._flow[:-1], *end_rows(priced))
    value = -largest.objective if cut is None else cut.capacity
    cheapest = solve(replace(posed, source=sending(priced, value)))
    cheapest._effort.iterations += largest.iterations
    return cheapest


def with_value_and_cut(result: Result, posed: Posed) -> Result:
    """The value becomes the objective. A model keeps its own objective and bound."""
    assert posed.stated is not None
    network, (source, sink) = result._network, end_rows(result._network)
    flow = result._flow[: len(in_plain_edges(posed.stated).edges)]
    value, cut = value_of(network, flow, source), minimum_cut(network, flow, source, sink)
    result = replace(result, objective=value, _cut=cut and _named(cut, network.edges, posed), _solved=None)
    if posed.block is not None:
        return result
    is_circulation = len(flow) < len(network.edges)
    if cut is None and not is_circulation:  # its own check has been of the cost alone
        raise SolverError(f"the answer of method {result.method!r} fails the check: more could flow")
    return replace(result, model_objective=value, bound=max(cut.capacity if cut else -result.bound, value))


def _named(cut: Cut, edges: Edges, posed: Posed) -> NamedCut:
    """In the user's terms: a way back is its two-way edge, and a gate is its node's throughput."""
    assert posed.stated is not None
    nodes, forward = posed.stated.nodes, {back: k for k, back in edges.way_back.items()}
    rows = sorted(forward.get(k, k) for k in cut.edges.tolist() if k not in edges.gates)
    full = sorted({edges.gates[k] for k in cut.edges.tolist() if k in edges.gates})
    return NamedCut(cut.side[: len(nodes)], rows, full)
