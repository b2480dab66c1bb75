"""Cost ranging and the marginal value of capacity. Unlike a solver's ranges, these depend on no basis.

A flow is optimal while no cycle of its residual network has a negative cost. So an edge may get cheaper by
the cost of the cheapest cycle that raises its flow, and dearer by that of the cheapest that lowers it.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from phflow._common import Array
from phflow._libraries import pd
from phflow.checks.flow import check_flow
from phflow.errors import InputError, SolverError
from phflow.formulations.formulate import formulate
from phflow.matrices import Incidence, Triplets
from phflow.methods.task import Options
from phflow.network.data import NetworkData
from phflow.problem import Problem
from phflow.program.matrices import Matrices
from phflow.results.result import Result
from phflow.solvers.linear import HIGHS, LinearSolver
from phflow.solvers.program import LinearProgram
from phflow.solving import static
from phflow.tolerances import AT_ITS_BOUND, NEGLIGIBLE, ROUNDING

_DISTANCES_AT_ONCE = 10_000_000
_SEARCHES_PER_PROGRAM = 30  # a warm LP takes about as long as so many searches for shortest paths


class _ResidualCosts(NamedTuple):
    """By edge, the reduced cost of one unit more and of one less: on the edge alone, or around a cycle."""

    up: Array  # infinite where a bound forbids it
    down: Array
    beyond: Array  # of a unit more than the capacity; infinite on an edge that is not full


def _matrix_solution(result: Result) -> tuple[Matrices, Array, Array]:
    """Return the matrix form with its flow and prices. Raise InputError if the result has no cost ranges."""
    if result._network.question.maximum_flow:
        raise InputError(
            "sensitivity is about a cost; to see what capacity adds to a maximum flow, use sweep"
        )
    if result._commodity_tables is not None:
        raise InputError(
            "with commodities no cycle tells a range; tolls has the worth of capacity, and sweep the rest"
        )
    if result._solved is None:
        raise InputError(
            "sensitivity needs a network of one commodity, or its model "
            "without constraints or an objective of your own"
        )
    if result.status != "optimal":
        raise InputError(f"sensitivity needs an optimal flow, but this one has the status {result.status!r}")
    network, solution = formulate(result._solved.network), result._solved.solution
    edges = network.edges
    amounts = np.concatenate([network.nodes.supply, edges.lower, edges.capacity])
    is_whole_anyway = edges.lossless and edges.has_linear_costs and np.all(amounts == np.rint(amounts))
    is_a_choice = (edges.fixed_cost != 0) | ((edges.lot != 0) & (not is_whole_anyway))
    if is_a_choice.any():
        k = int(is_a_choice.argmax())
        raise InputError(
            f"with a fixed cost or an integer flow (edge {edges.ids[k]!r}), no cycle tells a range; use sweep"
        )
    return network, network.variables_of(solution), network.prices_of(solution)


def _exact_prices(form: Matrices, prices: Array, gap: float) -> Array:
    """Return exact node prices, solving the LP again if the method's own are only approximate.

    By complementary slackness, any optimal prices fit any optimal flow.
    """
    if form.edges.has_nonlinear_cost.any() or (gap == 0 and not form.edges.is_discrete):
        return prices
    problem = Problem(form.source.with_edges(lot=0 * form.source.edges.lot))
    return form.prices_of(problem.solution_of(static.run(problem, Options(engine="arrays"))))


def _residual_costs(network: NetworkData, flow: Array, prices: Array) -> _ResidualCosts:
    """Return the reduced costs of the forward and backward arcs of the residual network."""
    edges = network.edges
    passing = sum(np.bincount(end, np.abs(flow), len(prices)) for end in (edges.tail, edges.head))
    around = np.maximum(np.take(passing, edges.tail), np.take(passing, edges.head))
    near = (AT_ITS_BOUND if edges.has_nonlinear_cost.any() else ROUNDING) * around
    up = np.array(check_flow(network, flow, prices, convex=False).reduced_costs)
    down = -up
    for k, curve in edges.piecewise.items():  # at a breakpoint, the slopes on its two sides differ
        places = np.searchsorted(curve.breakpoints, flow[k] + near[k] * np.array([-1, 0, 1]), side="right")
        below, at, above = np.array(curve.slopes)[places]
        up[k], down[k] = up[k] + above - at, down[k] + at - below
    noise = NEGLIGIBLE * (np.abs(edges.cost) + np.abs(prices[edges.tail]) + np.abs(prices[edges.head]))
    is_full, is_empty = flow >= edges.capacity - near, flow <= edges.lower + near
    if not edges.has_nonlinear_cost.any():  # a nonzero reduced cost implies that the flow is at a bound
        is_full, is_empty = is_full | (up < -noise), is_empty | (down < -noise)
    is_tied = ~is_full & ~is_empty & (up == -down)
    rising, falling = (np.where(is_tied, 0.0, np.maximum(cost, 0)) for cost in (up, down))
    return _ResidualCosts(
        np.where(is_full, np.inf, rising), np.where(is_empty, np.inf, falling), np.where(is_full, up, np.inf)
    )


def _by_shortest_paths(network: NetworkData, moves: _ResidualCosts) -> _ResidualCosts:
    """Return the cost of the cheapest residual cycle through each arc, by Dijkstra's algorithm.

    That cycle is the arc and the shortest path from its head back to its tail, which must not use the arc's
    own reverse.
    """
    edges, count = network.edges, len(network.nodes)
    tail, head = np.append(edges.tail, edges.head), np.append(edges.head, edges.tail)
    cost = np.append(moves.up, moves.down)
    arcs = np.flatnonzero(cost < np.inf)
    arcs = arcs[np.argsort(tail[arcs], kind="stable")]
    first = np.searchsorted(tail[arcs], np.arange(count + 1))
    residual = csr_array(
        (cost[arcs], head[arcs].astype(np.int32), first.astype(np.int32)), shape=(count, count)
    )
    place, reverse = np.zeros(len(cost), dtype=int), np.roll(np.arange(len(cost)), len(edges))
    place[arcs] = np.arange(len(arcs))
    return_cost, has_reverse = np.full(len(cost), np.inf), (cost < np.inf) & (cost[reverse] < np.inf)

    asked = np.flatnonzero(~has_reverse & ((cost < np.inf) | (np.arange(len(cost)) < len(edges))))
    starts, row = np.unique(head[asked], return_inverse=True)
    for low in range(0, len(starts), step := _DISTANCES_AT_ONCE // count + 1):
        now = (row >= low) & (row < low + step)
        distances = dijkstra(residual, indices=starts[low : low + step])
        return_cost[asked[now]] = distances[row[now] - low, tail[asked[now]]]
    for arc in np.flatnonzero(has_reverse).tolist():
        residual.data[place[reverse[arc]]] = np.inf
        return_cost[arc] = dijkstra(residual, indices=head[arc])[tail[arc]]
        residual.data[place[reverse[arc]]] = cost[reverse[arc]]
    up, down = np.split(cost + return_cost, 2)
    return _ResidualCosts(up, down, moves.beyond + return_cost[: len(edges)])


def _by_linear_programs(network: NetworkData, moves: _ResidualCosts, rows: Array) -> _ResidualCosts:
    """Return the cost of the cheapest feasible change of one unit on the edges `rows`, by an LP for each.

    Shortest paths do not serve with gains, where a change need not be a cycle, or for a two-way edge, whose
    cost applies to two arcs.
    """
    edges, count, width = network.edges, len(network.nodes), len(network.edges)
    groups = [[k, *([edges.reverse_edge[k]] if k in edges.reverse_edge else [])] for k in rows.tolist()]
    members, group = np.concatenate(groups), np.repeat(np.arange(len(groups)), list(map(len, groups)))
    totals = Triplets((len(groups), width), group, members, np.ones(len(members)))
    once = Triplets.stacked([Incidence(count, edges.tail, edges.head, edges.gain).triplets(), totals])
    # A column for more flow on each edge, then one for less. Below the balances, a row totals each group.
    columns, values = np.append(once.column, once.column + width), np.append(once.value, -once.value)
    matrix = Triplets((once.shape[0], 2 * width), np.tile(once.row, 2), columns, values)
    solver = LinearSolver(HIGHS)
    cost = np.nan_to_num(np.append(np.minimum(moves.up, moves.beyond), moves.down), posinf=0.0)
    room = np.where(np.append(moves.up, moves.down) < np.inf, np.inf, 0.0)
    free = np.append(np.zeros(count), np.full(len(groups), np.inf))
    program = LinearProgram(cost, np.zeros(2 * width), room, matrix, -free, free)

    def least(**changes: Array) -> float:
        solution = solver.solve(replace(program, **changes), unit=1 / 1024)  # type: ignore[arg-type]
        # HiGHS may say "unbounded" for "unbounded or infeasible". This LP is never unbounded.
        if not solution.found and solution.status not in ("infeasible", "unbounded"):
            raise SolverError(f"HiGHS ended with the status {solution.message!r} on the way to a range")
        return program.objective(solution.x) if solution.found else math.inf

    found = _ResidualCosts(*np.full((3, len(groups)), np.inf))
    for j, own in enumerate(groups):
        for sign, costs, cheapest in ((1.0, moves.up, found.up), (-1.0, moves.down, found.down)):
            if costs[own].min() < np.inf:
                lower, upper = -free, np.array(free)
                lower[count + j] = upper[count + j] = sign
                cheapest[j] = least(row_lower=lower, row_upper=upper)
        if moves.beyond[own].min() < 0:
            wider = np.array(room)
            wider[own] = np.maximum(room[own], 1.0)
            found.beyond[j] = least(upper=wider)
    return found


def sensitivity(result: Result, most_work: float = math.inf) -> pd.DataFrame:
    """Return the table of `Result.sensitivity`.

    Raises InputError if that would scan more than `most_work` arcs; about ten million take a second.
    """
    network, flow, prices = _matrix_solution(result)
    stated, edges, lossless = result._network.edges, network.edges, network.edges.lossless
    by_program = np.array(list(edges.reverse_edge), dtype=int) if lossless else np.arange(len(stated))
    searches = 3 * len(network.nodes) * lossless + 2 * len(by_program) * _SEARCHES_PER_PROGRAM
    if searches * (len(edges) + len(network.nodes)) > most_work:
        raise InputError("it takes long at this size; result.sensitivity() or --sensitivity gives it")
    moves = _residual_costs(network, flow, _exact_prices(network, prices, result.gap))
    cycles = np.array(_by_shortest_paths(network, moves) if lossless else moves)[:, : len(stated)]
    if len(by_program):
        cycles[:, by_program] = _by_linear_programs(network, moves, by_program)
    up, down, beyond = cycles
    columns = {
        "cost_low": stated.cost - up,
        "cost_high": stated.cost + down,
        "capacity_value": np.maximum(-beyond, 0),
    }
    return pd.DataFrame(columns, pd.Index(list(stated.ids), name="edge")) + 0.0
