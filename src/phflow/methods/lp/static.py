"""`lp` on a static network."""

from __future__ import annotations

from phflow.errors import NoSolution
from phflow.methods.lp.arrays import ArraysEngine
from phflow.methods.lp.rounds import run_rounds
from phflow.methods.options import Options
from phflow.methods.shared.feasibility import negative_cycle
from phflow.methods.task import StaticResult, StaticTask


def solve(task: StaticTask, options: Options) -> StaticResult:
    network = task.network
    if network.commodities is None and network.edges.has_nonlinear_cost.any() and negative_cycle(network):
        raise NoSolution("unbounded", "lp")  # refining the pieces would never end
    if network.edges.is_discrete:
        from phflow.methods.lp import integer

        return integer.solve(task, options)
    if options.engine == "arrays":
        return run_rounds(network, ArraysEngine(task, options), options, task.guess)[0]
    from phflow.methods.lp.model import build_and_solve

    return build_and_solve(task, options)
