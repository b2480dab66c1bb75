"""Solving a collocation model: by HiGHS where it is linear, and by Ipopt elsewhere."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import casadi
import pyomo.core as pyo

from phflow._common import Array
from phflow._libraries import Block, Variable
from phflow.methods.direct.sizes import note_size, variable_sizes
from phflow.methods.options import Options
from phflow.methods.task import require_found
from phflow.results.effort import Effort
from phflow.solvers import ipopt
from phflow.solvers.compiled import CompiledModel
from phflow.solvers.linear import LinearSolver
from phflow.solvers.nonlinear import Structure
from phflow.solvers.program import Solution
from phflow.tolerances import CANCELLED_COST, RESCALING_OVER_TIME, VARIABLE_UNIT

_IPOPT_ROUTES = ("casadi", "cyipopt", "ipopt")


def load_ipopt() -> None:
    casadi.has_nlpsol("ipopt")


def set_guess(table: list[list[Variable]], values: Array) -> None:
    for variables, row in zip(table, values.tolist(), strict=True):
        for variable, value in zip(variables, row, strict=True):
            variable.set_value(value, skip_validation=True)


def solve_collocation(
    block: Block, sizes: Mapping[str, Array | float], usual: float, objective_size: float, options: Options
) -> tuple[CompiledModel, Solution, Effort]:
    """Solve the block's model and leave the solution in it."""
    model, effort = CompiledModel(block.model()), Effort()
    size = variable_sizes(model, block, sizes, usual)
    is_for_highs = model.is_linear and options.solver not in _IPOPT_ROUTES
    solution = (_solve_linear if is_for_highs else _solve_by_ipopt)(
        model, size, objective_size, options, effort
    )
    options.report(effort, cost=pyo.value(block.total_cost), gap=solution.gap)
    return model, solution, effort


def _solve_linear(
    model: CompiledModel, size: Array, objective_size: float, options: Options, effort: Effort
) -> Solution:
    solver = LinearSolver(options.solver or "highs", size, presolve=True)
    solution = require_found(solver.solve(model.program, options.deadline, VARIABLE_UNIT))
    note_size(effort, model, solution)
    model.load(solution)
    gap = model.program.relative_gap(solution, model.constant, CANCELLED_COST * objective_size)
    return replace(solution, gap=gap)


def _solve_by_ipopt(
    model: CompiledModel, size: Array, objective_size: float, options: Options, effort: Effort
) -> Solution:
    """Ipopt's tolerances are absolute, so a second run may be needed, scaled by the first one's optimum."""
    for _ in range(2):
        structure = Structure(size, objective_size)
        solution = require_found(ipopt.solve(model, structure, options.solver, options.deadline))
        note_size(effort, model, solution)
        model.load(solution)
        if not solution.gap > options.tolerance:
            break
        objective_size = max(abs(pyo.value(model.objective)) / 100, RESCALING_OVER_TIME * objective_size)
    return solution
