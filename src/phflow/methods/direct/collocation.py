"""Solving a collocation model of phflow's own: by HiGHS where it is linear, and by Ipopt elsewhere."""

from __future__ import annotations

import casadi

from phflow._common import Array
from phflow._libraries import Variable
from phflow.formulations.objective import add_objective
from phflow.formulations.record import BuildRecord
from phflow.methods.options import Options
from phflow.methods.shared.sizes import usual_cost
from phflow.methods.shared.whole_model import Solved, solve_blocks
from phflow.program.scaling import assign


def load_ipopt() -> None:
    casadi.has_nlpsol("ipopt")


def set_guess(table: list[list[Variable]], values: Array) -> None:
    assign((variable for row in table for variable in row), values)


def solve_collocation(
    record: BuildRecord, options: Options, convex: bool, cost_size: float | None = None
) -> Solved:
    """Add the objective, solve, and load the solution into the model."""
    add_objective(record.block)
    solved = solve_blocks(record.block, [record], options, convex, cost_size or usual_cost(record))
    solved.model.load(solved.solution)
    return solved
