"""`lp` with many commodities, by column generation."""

from __future__ import annotations

import numpy as np

from phflow.errors import NoSolution
from phflow.formulations.pieces import Pieces
from phflow.methods.lp.rounds import SolvedLp, run_rounds, solve_on_arrays
from phflow.methods.paths.program import MasterProblem
from phflow.methods.paths.routing import PricedRouting
from phflow.methods.task import Options, Task
from phflow.network.data import NetworkData
from phflow.program.solution import Answer, SolverStats
from phflow.solvers.program import SolverResult
from phflow.tolerances import TINY

_MOST_ROUNDS = 1000
_FEW_COMMODITIES = 20


def solve_by_paths(task: Task, options: Options) -> Answer:
    network = task.network
    if _needs_many_cycles(network):
        return solve_on_arrays(Task(task.matrices), options)
    program = MasterProblem(network, options)
    if network.edges.has_nonlinear_cost.any():
        return run_rounds(network, _PathEngine(network, program), options)[0]
    return _generate(network, program, options)


def _needs_many_cycles(network: NetworkData) -> bool:
    """Return whether there are few commodities, and most edges draw flow around cycles.

    Lower bounds and negative costs do that. The arc formulation is then faster than column generation.
    """
    draws_flow = (network.edges.lower > 0) | (network.edges.slope < 0)
    return len(network.many) <= _FEW_COMMODITIES and float(np.mean(draws_flow)) > 0.5


def _cost(network: NetworkData, found: PricedRouting) -> float:
    return float(found.routing.costs(network.edges.slope) @ found.routing.amount)


def _generate(network: NetworkData, program: MasterProblem, options: Options) -> Answer:
    """Run column generation. The history has a row for each round, from the first feasible one on."""
    stats, latest = SolverStats("highs"), list[PricedRouting]()

    def may_stop(found: PricedRouting) -> bool:
        latest[:], flow, cost = [found], found.routing.total, _cost(network, found)
        missed = float(found.prices @ flow) + found.routing.surcharges - found.least
        stats.iterations += 1
        options.report(stats, flow, cost=cost, gap=max(missed, 0.0) / max(abs(cost), TINY))
        stats.limit = "" if found.is_final else options.reached_limit(stats.iterations, _MOST_ROUNDS)
        return bool(stats.limit)

    try:
        program.solve(network.edges.slope, None, may_stop)
    except NoSolution as failure:
        if not latest or failure.status == "unbounded":
            raise
        stats.limit = failure.as_limit
    stats.constraints, stats.variables = program.height, program.width
    return latest[0].answer(network, stats)


class _PathEngine:
    """The LpEngine that solves each round by column generation, starting from the paths of the last."""

    def __init__(self, network: NetworkData, program: MasterProblem) -> None:
        self._network, self._program = network, program

    def solve(self, pieces: Pieces | None) -> SolvedLp:
        assert pieces is not None
        network, edges, program = self._network, self._network.edges, self._program
        found = program.solve(edges.slope, pieces)
        flow = found.routing.total
        return SolvedLp(
            SolverResult("optimal", "highs"),
            (program.height, program.width),
            flow,
            np.empty(0),
            (found.prices - edges.slope)[edges.has_nonlinear_cost],
            _cost(network, found) + pieces.cost(flow[edges.has_nonlinear_cost]),
            found.shares(network),
        )
