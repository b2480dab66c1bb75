"""`adjoint`: the paper's projected gradient method, whose gradient comes from the adjoint equation."""

from __future__ import annotations

from phflow.methods.adjoint.over_time import solve_over_time
from phflow.methods.adjoint.static import solve_static
from phflow.methods.task import Options, Task
from phflow.network.data import NetworkData
from phflow.program.solution import Answer


def solve(task: Task, options: Options) -> Answer:
    """Pose the task as a control problem, and descend by algorithm.py."""
    if not isinstance(task.problem, NetworkData):
        from phflow.methods.adjoint.system import solve_system

        return solve_system(task.problem, task, options)
    if task.network.is_routing_problem:
        from phflow.methods.adjoint.commodities import solve_routing

        return solve_routing(task, options)
    return solve_static(task, options) if task.grid is None else solve_over_time(task, options)
