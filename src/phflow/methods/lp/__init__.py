"""`lp`: the classical linear program."""

from __future__ import annotations

from phflow.errors import NoSolution
from phflow.methods.lp.rounds import solve_on_arrays
from phflow.methods.shared.feasibility import negative_cycle
from phflow.methods.task import Options, Task
from phflow.program.solution import Answer


def solve(task: Task, options: Options) -> Answer:
    """Solve a network as a linear or mixed-integer program, in the way that suits its structure."""
    network = task.network
    if task.grid is not None:
        from phflow.methods.shared.grids import solve_expanded

        return solve_expanded(task, options, solve)
    if network.is_routing_problem and options.engine == "arrays":
        from phflow.methods.lp.commodities import solve_by_paths

        return solve_by_paths(task, options)
    is_congested = network.commodities is None and network.edges.has_nonlinear_cost.any()
    if is_congested and task.record is None and negative_cycle(network):
        raise NoSolution("unbounded", "lp")  # refining the pieces would never end
    if options.engine == "arrays" and not network.edges.is_discrete:
        return solve_on_arrays(task, options)
    from phflow.methods.lp.model import solve_as_model

    return solve_as_model(task, options)
