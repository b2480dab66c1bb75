"""`decomposed`: a barrier method whose linear algebra is done part by part."""

from __future__ import annotations

import numpy as np

from phflow.checks.flow import check_flow
from phflow.deadline import TimeLimitExceeded
from phflow.errors import NoSolution
from phflow.methods.decomposed.barrier import Barrier
from phflow.methods.options import Options
from phflow.methods.shared.feasibility import negative_cycle
from phflow.methods.shared.grids import solve_expanded
from phflow.methods.shared.polish import polished
from phflow.methods.task import Task
from phflow.program.answer import Answer, SolverStats
from phflow.tolerances import VIOLATION_ALLOWED

# A barrier iterate with a smaller violation is feasible: a hundredth of VIOLATION_ALLOWED.
FEASIBLE_ITERATE = 1e-8
# An iterate above this, in units of the usual flow and price, has diverged.
DIVERGED = 1e30

_POLISH_UP_TO = 20_000  # edges; polishing looks at the whole network at once


def solve(task: Task, options: Options) -> Answer:
    """Take interior-point steps until the residuals are within the tolerance."""
    if task.grid is not None:  # each part keeps its copies of all time steps
        return solve_expanded(task, options, solve)
    network = task.network
    if task.start is None and negative_cycle(network):
        raise NoSolution("unbounded", "decomposed")
    stats = SolverStats("barrier by parts", len(network.edges), len(network.nodes))
    if np.all(network.edges.lower == network.edges.capacity):
        return Answer(np.array(network.edges.lower), np.zeros(len(network.nodes)), stats, 0.0)
    barrier = Barrier(network, options)
    at, aim = barrier.start(), options.aim(len(network.edges) // 20)
    best: Answer | None = None
    least_error, stalled = np.inf, 0
    while not stats.limit:
        try:
            with np.errstate(all="ignore"):
                at = barrier.step(at)
        except (TimeoutError, TimeLimitExceeded):
            stats.limit = "the time limit"
            break
        except RuntimeError:  # a singular matrix: no further step is possible
            break
        if not np.abs(np.append(at.flow, at.prices)).max() < DIVERGED:
            break
        flow, prices = barrier.whole_flow(at.flow), at.prices * barrier.price_unit
        residuals = check_flow(network, flow, prices, convex=True)
        stats.iterations += 1
        feasible = residuals.violation <= (VIOLATION_ALLOWED if stalled > 2 else FEASIBLE_ITERATE)
        gap = residuals.gap if feasible else np.inf
        options.report(stats, flow, cost=residuals.cost, gap=gap, violation=residuals.violation)
        if feasible and (best is None or residuals.gap < best.gap):
            best = Answer(flow, prices, stats, residuals.gap)
        error = max(residuals.gap, residuals.violation)
        least_error, stalled = (error, 0) if error < 0.9 * least_error else (least_error, stalled + 1)
        if (best and best.gap <= (options.tolerance if stalled > 1 else aim)) or stalled > 25:
            break
        stats.limit = options.reached_limit(stats.iterations, 200)
    if best is None:
        status = "limit" if stats.limit else "infeasible"
        raise NoSolution(status, stats.solver, "no agreement among the parts")
    return polished(network, best, convex=True) if len(network.edges) <= _POLISH_UP_TO else best
