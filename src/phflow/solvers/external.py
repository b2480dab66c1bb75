"""Any solver that Pyomo knows, by name or as an object. It gets a model of its own, kept between solves."""

from __future__ import annotations

import io
import math
import subprocess
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.errors import ApplicationError, PyomoException
from pyomo.common.log import LoggingIntercept
from pyomo.core.expr import identify_variables, replace_expressions
from pyomo.solvers.plugins.solvers.persistent_solver import PersistentSolver

from phflow._common import Array
from phflow._libraries import Block, Expr
from phflow.deadline import Deadline, ctrl_c_passed_on
from phflow.errors import InputError, SolverError
from phflow.network.graph import grouped
from phflow.program.terms import fast_sum, products
from phflow.solvers.choice import IPOPT_OPTIONS, SolverChoice
from phflow.solvers.program import LinearProgram, SolverResult, Status
from phflow.solvers.units import Units
from phflow.symbolic.pyomo_shortcuts import add_mutable, clock_started_late, set_bounds, set_values

if TYPE_CHECKING:
    from phflow.solvers.compiled import Terms
    from phflow.solvers.nonlinear import ScaledProblem

_STATUSES: dict[str, Status] = {
    **dict.fromkeys(("optimal", "locallyOptimal", "globallyOptimal"), "optimal"),
    "infeasible": "infeasible",
    **dict.fromkeys(("unbounded", "infeasibleOrUnbounded"), "unbounded"),
    **dict.fromkeys(("maxTimeLimit", "maxIterations", "maxEvaluations", "feasible"), "limit"),
    "intermediateNonInteger": "limit",
}
_RESTORED_SETTINGS = {"time_limit", "tee", "stream_solver", "load_solutions", "load_solution"}
_TAKE_IPOPT_OPTIONS = ("ipopt", "pounce")
# By default these would call a gap of 0.01% optimal.
_GAP_OPTIONS = {"highs": "mip_rel_gap", "gurobi": "MIPGap", "cplex": "mip_tolerances_mipgap"}


def _shape(program: LinearProgram) -> list[Array]:
    """Return the data that mutable parameters do not cover. If these change, the model must be rebuilt."""
    entries, sides = program.matrix.triplets(), np.array([program.row_lower, program.row_upper])
    integer = np.zeros(len(program.cost), dtype=bool) if program.integer is None else program.integer
    return [entries.row, entries.column, entries.value, integer, np.isfinite(sides), sides[0] == sides[1]]


def _build(program: LinearProgram) -> Block:
    """Build a Pyomo model without the empty rows. `_fill` sets its costs, bounds and right-hand sides."""
    model, (rows, columns) = pyo.ConcreteModel(), program.matrix.shape
    model.x = pyo.Var(range(columns))
    x = list(model.x.values())
    if program.integer is not None:
        for k in np.flatnonzero(program.integer).tolist():
            x[k].domain = pyo.Integers
    for name, count in (("cost", columns), ("row_lower", rows), ("row_upper", rows)):
        add_mutable(model, name, range(count), [0.0] * count)
    model.offset = pyo.Param(initialize=0.0, mutable=True)
    model.objective = pyo.Objective(expr=fast_sum(products(model.cost.values(), x)) + model.offset)
    entries, model.row = program.matrix.triplets(), pyo.Constraint(pyo.Any)
    terms = grouped(rows, entries.row, products(entries.value.tolist(), [x[k] for k in entries.column]))
    for k, (lower, upper) in enumerate(zip(program.row_lower, program.row_upper, strict=True)):
        if terms[k] and lower == upper:
            model.row[k] = fast_sum(terms[k]) == model.row_lower[k]
        elif terms[k] and (lower > -math.inf or upper < math.inf):
            least = model.row_lower[k] if math.isfinite(lower) else None
            most = model.row_upper[k] if math.isfinite(upper) else None
            model.row[k] = (least, fast_sum(terms[k]), most)
    if program.integer is None:
        model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    return model


def _fill(model: Block, program: LinearProgram) -> None:
    set_bounds(model.x.values(), program.lower, program.upper)
    for name in ("cost", "row_lower", "row_upper"):
        set_values(model.component(name), np.nan_to_num(getattr(program, name)).astype(float))
    model.offset = program.offset


@contextmanager
def _with_options(solver: Any, defaults: Mapping[str, Any], chosen: Mapping[str, Any]) -> Iterator[None]:
    """Set options on a solver object for one call, and restore them. The user's override our defaults."""
    if not hasattr(solver, "options"):  # a user's own wrapper; `_call` hands it their options
        yield
        return
    before, config = dict(solver.options.items()), getattr(solver, "config", {})
    settings = {name: config[name] for name in config} if hasattr(config, "time_limit") else {}
    for name, value in {**defaults, **before, **chosen}.items():
        solver.options[name] = value
    try:
        yield
    finally:
        for name in {*defaults, *chosen} - before.keys():
            del solver.options[name]
        for name, value in before.items():
            solver.options[name] = value
        for name in settings.keys() & _RESTORED_SETTINGS:
            solver.config[name] = settings[name]


class External:
    def __init__(self, choice: SolverChoice) -> None:
        self._choice, self._name = choice, str(choice.name)
        with LoggingIntercept(io.StringIO(), "pyomo"):
            self._solver: Any = choice.instance or pyo.SolverFactory(choice.name)
            if hasattr(self._solver, "available") and not self._solver.available(exception_flag=False):
                raise InputError(
                    f"Pyomo finds no solver {self._name!r}; leave the solver out to use the built-in one"
                )
        self._shape: list[Array] = []

    def _prepare(self, program: LinearProgram) -> Block:
        """Return the filled model. It is reused if possible, so that a persistent solver can warm-start."""
        shape = _shape(program)
        if not self._shape or not all(map(np.array_equal, shape, self._shape)):
            began, self._shape = time.perf_counter(), []
            self._model = _build(program)
            self._shape, self._build_seconds = shape, time.perf_counter() - began
        _fill(self._model, program)
        return self._model

    def solve(
        self, program: LinearProgram, deadline: Deadline, size: Array | None, unit: float | None
    ) -> SolverResult:
        units = Units.of(program, size, unit)
        self._prepare(scaled := units.scaled(program))
        if self._choice.family in _TAKE_IPOPT_OPTIONS:
            self._add_dummies(scaled.dummy_variables)
        return units.unscaled(self._run(scaled, deadline, IPOPT_OPTIONS))

    def search(self, program: LinearProgram, deadline: Deadline, gap: float, _start: object) -> SolverResult:
        self._prepare(program)
        deadline.spare_an_answer()
        gap_option = _GAP_OPTIONS.get(self._choice.family)
        is_set = getattr(getattr(self._solver, "config", None), "rel_gap", None) is not None
        return self._run(program, deadline, {}, {gap_option: gap} if gap_option and not is_set else {})

    def solve_nonlinear(
        self, problem: ScaledProblem, options: dict[str, Any], deadline: Deadline
    ) -> SolverResult:
        model = self._prepare(problem.linear)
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
            model.objective.expr += rewritten(source.nonlinear_objective) / problem.objective_unit
        for k, row in enumerate(problem.source.tolist()):
            if row in source.nonlinear_rows:
                body = rewritten(source.nonlinear_rows[row]) / float(problem.row_size[k])
                body += model.row[k].body if k in model.row else 0
                lower, upper = float(problem.linear.row_lower[k]), float(problem.linear.row_upper[k])
                model.row[k] = body == lower if lower == upper else (lower, body, upper)
        self._add_dummies(problem.linear.dummy_variables)
        # An executable fails on a fractional power of a negative number, so the bounds are not relaxed.
        return self._run(problem.linear, deadline, options | {"bound_relax_factor": 0.0})

    def _add_dummies(self, count: int) -> None:
        model, self._shape = self._model, []
        model.spare = pyo.Var(range(count), initialize=0.0)
        model.objective.expr += sum(variable**2 for variable in model.spare.values())

    def _call(self, deadline: Deadline) -> Any:
        keywords: dict[str, Any] = {"tee": True} if self._choice.tee else {}
        if self._choice.options and not hasattr(self._solver, "options"):
            keywords["options"] = dict(self._choice.options)
        if isinstance(self._solver, PersistentSolver):
            self._solver.set_instance(self._model)
        if deadline.left == math.inf:
            return self._solver.solve(self._model, load_solutions=False, **keywords)

        def limits() -> tuple[float, float]:
            left = max(deadline.left, 0.01)
            whole = max(int(left + 0.3), 1)  # GLPK counts whole seconds
            return whole if self._choice.family == "glpk" else left, left + deadline.grace

        # An in-process interface starts its clock only after reading the model, so deduct that time.
        seconds = max(limits()[0] - self._build_seconds, deadline.left / 10)
        with clock_started_late(self._solver, limits):
            return self._solver.solve(self._model, load_solutions=False, timelimit=seconds, **keywords)

    def _run(
        self,
        program: LinearProgram,
        deadline: Deadline,
        ipopt_options: Mapping[str, Any],
        defaults: Mapping[str, Any] | None = None,
    ) -> SolverResult:
        model, name = self._model, self._name
        left_out = [k for k in range(len(program.row_lower)) if k not in model.row]
        if np.any(program.row_lower[left_out] > 0) or np.any(program.row_upper[left_out] < 0):
            return SolverResult("infeasible", name)
        # Handing a model to a solver cannot be interrupted, and takes longer than building it did.
        if deadline.left <= 2 * self._build_seconds:
            return SolverResult("limit", name)
        defaults = dict(ipopt_options if self._choice.family in _TAKE_IPOPT_OPTIONS else defaults or {})
        if self._choice.tee:
            defaults.pop("print_level", None)
        try:
            with (
                ctrl_c_passed_on(),
                LoggingIntercept(io.StringIO(), "pyomo"),
                _with_options(self._solver, defaults, self._choice.options),
            ):
                report = self._call(deadline)
                solution = self._judge(report, program, is_late=deadline.left < 1)
                if solution.found:
                    model.solutions.load_from(report)
        except subprocess.TimeoutExpired:  # Pyomo ends an executable that overruns its time limit
            return SolverResult("limit", name, message="maxTimeLimit")
        except (ApplicationError, LookupError, PyomoException, RuntimeError, ValueError) as error:
            raise SolverError(f"solver {name!r} failed: {error}") from error
        if not solution.found:
            return solution
        x = np.clip([variable.value or 0.0 for variable in model.x.values()], program.lower, program.upper)
        duals, rows = getattr(model, "dual", {}), range(len(program.row_lower))
        dual = np.array([duals.get(model.row[k], math.nan) if k in model.row else 0.0 for k in rows])
        return replace(solution, x=x, dual=dual)

    def _judge(self, report: Any, program: LinearProgram, is_late: bool) -> SolverResult:
        """Read the status and the bound from a report. "optimal" may allow for a gap that the user set."""
        ending = str(report.solver.termination_condition)
        status = _STATUSES.get(ending, "failed")
        if ending == "other":  # GLPK's word for a time limit, and for "infeasible or unbounded"
            status = "limit" if is_late or len(report.solution) else "unbounded"
        if program.integer is None:
            return SolverResult(status, self._name, message=ending)
        if status == "limit" and len(report.solution) and ending != "intermediateNonInteger":
            status = "stopped"
        bound = report.problem.lower_bound
        bound = float(bound) if isinstance(bound, int | float) else -math.inf
        return SolverResult(status, self._name, message=ending, bound=bound)
