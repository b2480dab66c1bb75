"""A maximum flow takes two solves: one for its value, and one for the cheapest flow of that value."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from phflow._common import listing
from phflow.checks.questions import Cut, minimum_cut, net_outflow
from phflow.deadline import TimeLimitExceeded, deadline_in_force
from phflow.errors import SolverError, UnboundedError
from phflow.methods.shared.feasibility import linear_program
from phflow.methods.table import LP
from phflow.methods.task import Options
from phflow.network.data import NetworkData
from phflow.network.rows import Edges
from phflow.problem import Problem
from phflow.program.solution import Answer, SolverStats
from phflow.reductions import reduce_edges_and_nodes
from phflow.reductions.questions import end_rows, has_costs, sending
from phflow.results.result import NamedCut, Result
from phflow.solvers import lemon
from phflow.solving import static
from phflow.solving.conclusion import conclude


def solve_maximum(problem: Problem, options: Options, solve_stage: Callable[[Problem], Result]) -> Result:
    """Return the cheapest maximum flow. `solve_stage` solves an ordinary minimum cost flow problem."""
    priced = reduce_edges_and_nodes(problem.stated).network  # with its costs, unlike the circulation
    return _in_one_program(problem, priced, options) or _in_two_stages(problem, priced, solve_stage)


def _in_one_program(problem: Problem, priced: NetworkData, options: Options) -> Result | None:
    """Find the cheapest maximum flow in one exact LP, or return None if LEMON cannot.

    The edge from the sink back to the source earns more per unit than any path costs.
    """
    edges, circulation = priced.edges, problem.network
    is_linear = has_costs(edges) and edges.has_linear_costs and not edges.is_discrete
    goes_to_lemon = options.method is LP and options.engine == "arrays" and options.solver.allows_lemon
    if not (is_linear and goes_to_lemon):
        return None
    reward = math.ceil(4 * len(priced.nodes) * np.abs(edges.slope).max())
    program = linear_program(circulation.with_edges(cost=np.append(edges.slope, -reward)))
    try:
        with deadline_in_force(options.deadline):
            found = lemon.solve_exactly(program)
    except TimeLimitExceeded:
        return None
    if found is None or not found.found:
        return None
    # The prices on the two sides of the cut differ by about the reward. Shrink that while optimal.
    prices, rising = found.dual, np.sort(found.dual)
    is_high = prices > rising[np.diff(rising).argmax()]
    crossing = np.flatnonzero(is_high[edges.tail] != is_high[edges.head])
    reduced = edges.slope[crossing] - prices[edges.tail[crossing]] + prices[edges.head[crossing]]
    prices = prices - is_high * np.abs(reduced).min(initial=reward)
    answer = Answer(found.x[:-1], prices, SolverStats(found.solver, len(found.x), len(prices)), gap=0.0)
    problem = replace(problem, source=sending(priced, float(found.x[-1])))
    checked = static.check(problem, answer, options)
    static.with_labels(problem, options).report(
        answer.stats, answer.flow, cost=checked.objective, gap=checked.gap
    )
    return conclude(checked, options) if checked.accurate else None


def _in_two_stages(problem: Problem, priced: NetworkData, solve: Callable[[Problem], Result]) -> Result:
    """Solve the circulation of `as_circulation` for the value, and then for the cheapest such flow."""
    try:
        largest = solve(problem)
    except UnboundedError as error:
        path = [edge for edge in error.cycle if edge != problem.network.edges.ids[-1]]
        raise UnboundedError(
            f"there is no maximum: the path of {listing(path)} has no capacity", path
        ) from None
    if largest.status == "limit" or not has_costs(priced.edges):
        return largest
    # A method may miss the value by a hair. The cut has it exactly.
    cut = minimum_cut(problem.network, largest._flow[:-1], *end_rows(priced))
    value = -largest.objective if cut is None else cut.capacity
    cheapest = solve(replace(problem, source=sending(priced, value)))
    cheapest._stats.iterations += largest.iterations
    return cheapest


def with_value_and_cut(result: Result, problem: Problem) -> Result:
    """Add the minimum cut, and make the flow's value the objective. A model keeps its own bound."""
    network, (source, sink) = problem.network, end_rows(problem.network)  # its bounds are whole where needed
    flow = result._flow[: len(network.edges) - 1]
    value, cut = net_outflow(network, flow, source), minimum_cut(network, flow, source, sink)
    result = replace(result, objective=value, _cut=cut and _named(cut, network.edges, problem), _solved=None)
    if problem.block is not None:
        return result
    is_circulation = len(flow) < len(result._flow)
    if cut is None and not is_circulation:  # its own check has been of the cost alone
        raise SolverError(f"the answer of method {result.method!r} fails the check: more could flow")
    return replace(result, model_objective=value, bound=max(cut.capacity if cut else -result.bound, value))


def _named(cut: Cut, edges: Edges, problem: Problem) -> NamedCut:
    """Express a cut in the user's two-way edges and throughputs, not in reverse edges and split nodes."""
    nodes, forward = problem.stated.nodes, {back: k for k, back in edges.reverse_edge.items()}
    rows = sorted(forward.get(k, k) for k in cut.edges.tolist() if k not in edges.split_nodes)
    full = sorted({edges.split_nodes[k] for k in cut.edges.tolist() if k in edges.split_nodes})
    return NamedCut(cut.side[: len(nodes)], rows, full)
