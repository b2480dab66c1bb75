"""`direct`: the control problem, discretized by collocation and then handed to a solver as a whole."""

from __future__ import annotations

import casadi

from phflow.methods.direct.over_time import solve_over_time, solve_system
from phflow.methods.direct.static import solve_routing, solve_static
from phflow.methods.options import Options
from phflow.methods.task import Task
from phflow.network.data import NetworkData
from phflow.program.answer import Answer


def solve(task: Task, options: Options) -> Answer:
    """Build the control problem as a Pyomo model, and solve it."""
    if not isinstance(task.problem, NetworkData):
        return solve_system(task.problem, task, options)
    if task.grid is not None:
        return solve_over_time(task, options)
    return solve_routing(task, options) if task.network.is_routing_problem else solve_static(task, options)


def load_ipopt() -> None:
    casadi.has_nlpsol("ipopt")
