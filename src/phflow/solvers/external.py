"""Any solver that Pyomo knows by name. It gets a model of its own, so the user's stays as it is."""

from __future__ import annotations

import io
import math
import subprocess
from typing import TYPE_CHECKING, Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.errors import ApplicationError, PyomoException
from pyomo.common.log import LoggingIntercept
from pyomo.core.expr import identify_variables, replace_expressions

from phflow._libraries import Block, Expr
from phflow.errors import InputError, SolverError
from phflow.solvers.ipopt_options import IPOPT_OPTIONS
from phflow.solvers.program import Deadline, LinearProgram, Solution, Status

if TYPE_CHECKING:
    from phflow.solvers.compiled import Terms
    from phflow.solvers.nonlinear import ScaledProblem

_STATUSES: dict[str, Status] = {
    "optimal": "optimal",
    "locallyOptimal": "optimal",
    "globallyOptimal": "optimal",
    "infeasible": "infeasible",
    "unbounded": "unbounded",
    "infeasibleOrUnbounded": "unbounded",
    "maxTimeLimit": "limit",
    "maxIterations": "limit",
}
_TAKE_IPOPT_OPTIONS = ("ipopt", "pounce")


def _linear_model(program: LinearProgram) -> tuple[Block, Expr, list[Expr]]:
    """A model with the variables, and the linear parts of its objective and rows."""
    model = pyo.ConcreteModel()
    lower, upper = program.lower.tolist(), program.upper.tolist()
    model.x = pyo.Var(range(len(lower)), bounds=lambda _, k: (lower[k], upper[k]))
    x = list(model.x.values())
    for k in np.flatnonzero(program.integer) if program.integer is not None else ():
        x[k].domain = pyo.Integers
    terms: list[list[Expr]] = [[] for _ in program.row_lower]
    entries = program.matrix.triplets()
    for row, column, value in zip(entries.row, entries.column, entries.value.tolist(), strict=True):
        terms[row].append(value * x[column])
    objective = pyo.quicksum(cost * variable for cost, variable in zip(program.cost.tolist(), x, strict=True))
    return model, objective, [pyo.quicksum(row) for row in terms]


def _solve(
    name: str,
    program: LinearProgram,
    parts: tuple[Block, Expr, list[Expr]],
    options: dict[str, Any],
    deadline: Deadline,
) -> Solution:
    model, objective, bodies = parts
    model.objective = pyo.Objective(expr=objective)
    model.row = pyo.Constraint(pyo.Any)
    for k, (lower, upper) in enumerate(
        zip(program.row_lower.tolist(), program.row_upper.tolist(), strict=True)
    ):
        if not isinstance(bodies[k], int | float):
            model.row[k] = bodies[k] == lower if lower == upper else (lower, bodies[k], upper)
        elif not lower <= bodies[k] <= upper:
            return Solution("infeasible", name)
    if program.integer is None:
        model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    with LoggingIntercept(io.StringIO(), "pyomo"):
        solver = pyo.SolverFactory(name)
        if not solver.available(exception_flag=False):
            raise InputError(f"Pyomo finds no solver {name!r}; leave the solver out to use the built-in one")
        limit = {"timelimit": math.ceil(deadline.left)} if deadline.left < math.inf else {}
        if name.split("_")[0] in _TAKE_IPOPT_OPTIONS:
            solver.options.update(options)
        try:
            report = solver.solve(model, load_solutions=False, **limit)
            ending = str(report.solver.termination_condition)
            status = _STATUSES.get(ending, "failed")
            if status != "optimal":
                return Solution(status, name, message=ending)
            model.solutions.load_from(report)
        except subprocess.TimeoutExpired:  # Pyomo ends an executable that overruns its time limit
            return Solution("limit", name, message="maxTimeLimit")
        except (ApplicationError, PyomoException, RuntimeError, ValueError) as error:
            raise SolverError(f"solver {name!r} failed: {error}") from error
    x = np.clip([variable.value or 0.0 for variable in model.x.values()], program.lower, program.upper)
    duals = getattr(model, "dual", {})
    dual = np.array(
        [duals.get(model.row[k], math.nan) if k in model.row else 0.0 for k in range(len(bodies))]
    )
    return Solution(status, name, x, dual, message=ending)


def solve_linear(name: str, program: LinearProgram, deadline: Deadline) -> Solution:
    return _solve(name, program, _linear_model(program), IPOPT_OPTIONS, deadline)


def solve_nonlinear(
    name: str, problem: ScaledProblem, options: dict[str, Any], deadline: Deadline
) -> Solution:
    model, objective, bodies = _linear_model(problem.linear)
    source, basis = problem.model, problem.basis
    for variable, value in zip(model.x.values(), problem.start.tolist(), strict=True):
        variable.set_value(value, skip_validation=True)

    def rewritten(terms: Terms) -> Expr:
        expression, stand_ins = pyo.quicksum(factor * term for factor, term in terms), {}
        for variable in identify_variables(expression, include_fixed=False):
            k = source.column_of[id(variable)]
            row = slice(basis.indptr[k], basis.indptr[k + 1])
            entries = zip(basis.data[row].tolist(), basis.indices[row].tolist(), strict=True)
            stand_ins[id(variable)] = sum(a * model.x[j] for a, j in entries) + float(problem.offset[k])
        return replace_expressions(expression, stand_ins)

    if source.nonlinear_objective:
        objective += source.sign / problem.objective_unit * rewritten(source.nonlinear_objective)
    for k, row in enumerate(problem.source.tolist()):
        if row in source.nonlinear_rows:
            bodies[k] += rewritten(source.nonlinear_rows[row]) / float(problem.row_size[k])
    model.spare = pyo.Var(range(problem.spare_variables), initialize=0.0)
    objective += sum(variable**2 for variable in model.spare.values())
    # An executable stops at the first power of a negative number, so its bounds stay exact.
    options = options | {"bound_relax_factor": 0.0}
    return _solve(name, problem.linear, (model, objective, bodies), options, deadline)
