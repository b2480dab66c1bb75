"""Solving a Pyomo model as it stands, with all its blocks and all that the user has added."""

from __future__ import annotations

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np

from phflow._common import Array
from phflow._libraries import Block, Constraint, Expr
from phflow.discretization.schemes import Polynomials
from phflow.formulations.approximations import cost_rates_as_sums, pieces_as_curves, piecewise_as_curves
from phflow.formulations.objective import objective_of
from phflow.formulations.record import BuildRecord
from phflow.methods.shared.sizes import note_size, structure_of
from phflow.methods.task import Options
from phflow.network.data import NetworkData
from phflow.network.scales import inner_flow
from phflow.program.solution import Answer, Grid, SolverStats
from phflow.program.terms import assign, factors_of, values_of
from phflow.solvers.compiled import CompiledModel
from phflow.solvers.linear import LinearSolver
from phflow.solvers.program import SolverResult, require_found
from phflow.solvers.tangents import Goal
from phflow.solvers.whole import solve_whole
from phflow.tolerances import VARIABLE_UNIT, VIOLATION_ALLOWED

_MOST_ROUNDS = 200
# The solver that last solved each model. It is not kept in the model, which may be cloned or pickled.
_LAST_SOLVERS: WeakKeyDictionary[Block, LinearSolver] = WeakKeyDictionary()


def without_closed(network: NetworkData, flow: Array, in_use: Array) -> Array:
    """Zero the round-off on closed edges, so that it does not incur their fixed cost."""
    opened, payer = network.edges.charged
    is_closed = in_use[np.unique(payer, return_inverse=True)[1]] == 0
    is_noise = np.abs(flow[opened]) <= VIOLATION_ALLOWED * np.abs(flow).max(initial=0)
    flow = np.array(flow)
    flow[opened[is_closed & is_noise]] = 0
    return flow


@dataclass(frozen=True)
class Solved:
    model: CompiledModel
    record: BuildRecord  # the block whose result is wanted
    solution: SolverResult
    is_proven: bool  # its bound holds for the whole model; otherwise it is a local optimum
    stats: SolverStats

    @property
    def _per_objective(self) -> float:
        """The factor from the solver's minimization to the sense and the unscaled units of the objective."""
        return self.model.sign / factors_of([self.model.objective])[0]

    @property
    def duals(self) -> Array:
        """The duals of the program's equations. The root node has no equation, and the price 0."""
        duals, rows = np.zeros(len(self.record.rows)), self.record.rows
        written = [k for k, row in enumerate(rows) if row is not None]
        duals[written] = self.duals_of([rows[k] for k in written])
        return duals

    @property
    def answer(self) -> Answer:
        """The values of all variables and the duals of a static program."""
        form, x = self.record.form, self.solution.x[self.model.columns(self.record.flows)]
        flow = without_closed(form, form.with_loops(x), self.values("in_use"))
        return Answer(flow, self.duals, self.stats, self.solution.gap, self.solution.bound)

    def duals_of(self, rows: list[Constraint]) -> Array:
        """Return the duals of these constraints; NaN for one that is deactivated."""
        duals = np.append(self.solution.dual, math.nan)[self.model.rows(rows)]
        return duals * factors_of(rows) * self._per_objective

    def values(self, name: str) -> Array:
        """Return the solver's values for the block's variable of this name."""
        return self.solution.x[self.model.columns(self.record.entries(name))]

    @property
    def reduced_costs(self) -> Array:
        flows = self.record.flows
        return self.solution.reduced[self.model.columns(flows)] * factors_of(flows) * self._per_objective


def set_start(record: BuildRecord, network: NetworkData, convex: bool) -> None:
    """Set a static starting flow inside the bounds.

    In a nonconvex problem the values that the user has set are kept, since they select the local optimum.
    """
    start = inner_flow(network, uneven=not convex)
    states = record.entries("flow") if record.axis is not None else []
    of_states = np.repeat(start[: len(record["edges"])], len(states) // max(len(record["edges"]), 1))
    for variables, values in ((record.flows, start), (states, of_states)):
        chosen = [k for k, variable in enumerate(variables) if convex or variable.value is None]
        assign([variables[k] for k in chosen], values[chosen])


def _compiled(model: Block, records: list[BuildRecord], exact_piecewise: bool) -> CompiledModel:
    meanings: dict[int, Expr] = {}
    skipped: set[int] = set()
    objective = objective_of(model, [record.block for record in records])
    readings = [pieces_as_curves, piecewise_as_curves] if exact_piecewise else [pieces_as_curves]
    if any(record.entries("cost_sum") for record in records) and objective.polynomial_degree() == 1:
        readings.append(cost_rates_as_sums)
    for more, rows in (read(record) for record in records for read in readings):
        meanings |= more
        skipped |= rows
    return CompiledModel(model, objective, meanings, skipped)


def solve_blocks(
    model: Block,
    records: list[BuildRecord],
    options: Options,
    convex: bool | None = None,
    objective_size: float | None = None,
    exact_piecewise: bool = False,
) -> Solved:
    """Solve a model and report on the first of its `records`.

    Pass `convex` and `objective_size` if they are known, as they are for an unedited model.
    """
    with leaving_time_to_check(options):
        compiled, stats = _compiled(model, records, exact_piecewise), SolverStats()
    structure = structure_of(compiled, records, objective_size)
    for record in records:
        if record.control_name and not compiled.is_linear:
            set_start(record, record.form, convex=False)

    def report(found: SolverResult) -> None:
        flow = found.x[compiled.columns(records[0].flows)] if records[0].control_name else None
        options.report(stats, flow, cost=compiled.sign * found.objective, gap=found.gap)

    rounds = _MOST_ROUNDS if options.max_iterations is None else options.max_iterations
    curves = len(compiled.in_nonlinear_terms)
    goal = Goal(options.tolerance, options.aim(curves), options.deadline, rounds, report)
    collocates = any(record.axis is not None for record in records)
    solver = solver_for(model, options, presolve=options.may_presolve if collocates else options.presolves)
    unit = VARIABLE_UNIT if collocates and objective_size else None
    solution, is_proven = solve_whole(
        compiled, structure, solver, goal, options.method.collocates, convex, unit
    )
    note_size(stats, compiled, require_found(solution, is_proven))
    if solution.status == "stopped":
        by_solver = "the time limit" if options.deadline.left < math.inf else "a limit of the solver's own"
        stats.limit = options.reached_limit(len(stats.history), _MOST_ROUNDS) or by_solver
    return Solved(compiled, records[0], solution, is_proven, stats)


def solver_for(model: Block, options: Options, presolve: bool | None) -> LinearSolver:
    """Return the solver that last solved this model, for a warm start; or a new one if the choice differs."""
    solver = _LAST_SOLVERS.get(model)
    if solver is None or solver.choice != options.solver:
        solver = LinearSolver(options.solver, presolve=presolve)
    if options.on_model:
        _LAST_SOLVERS[model] = solver
    solver.size = None
    return solver


@contextmanager
def leaving_time_to_check(options: Options) -> Iterator[None]:
    """Time the compilation of a user's model, and shorten the deadline by four times as much.

    That is about how long it takes to load the solution and to check it.
    """
    began = time.perf_counter()
    yield
    if options.on_model:
        options.deadline.reserve(4 * (time.perf_counter() - began))


def read_solution(record: BuildRecord, duals: Array) -> Answer:
    """Read the model of a network over time. `duals` are those of its equations."""
    samples, axis = record.samples, record.axis
    assert samples is not None and axis is not None
    # An equation holds at one point, which stands for `weight` units of time.
    prices = duals.reshape(len(axis.points), -1)[:, :-1] / samples.weights[:, None]
    states = axis.states((record["stock"], record["reservoirs"]), (record["momentum"], record["inert_edges"]))
    return samples.plan(values_of(record.columns.ravel()).reshape(record.columns.shape), states, prices)


def read_trajectory(record: BuildRecord) -> Answer:
    """Return the states and the inputs of a general system."""
    axis = record.axis
    assert axis is not None
    values = axis.values(record["input"], record["inputs"])
    inputs = Polynomials.of(axis.mesh.ends, axis.scheme.points, values)
    return Answer(inputs, states=axis.states((record["state"], record["states"])), grid=Grid(axis.mesh))
