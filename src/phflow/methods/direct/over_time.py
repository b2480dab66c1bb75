"""`direct` over time: a collocation model, solved by HiGHS where it is linear and by Ipopt elsewhere."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pyomo.core as pyo
from pyomo.common.gc_manager import PauseGC

from phflow._common import Array
from phflow._libraries import Variable
from phflow.discretization.schemes import scheme_named
from phflow.formulations.control import fill_control
from phflow.formulations.objective import add_objective
from phflow.formulations.phs_over_time import fill_phs_over_time
from phflow.formulations.record import BuildRecord
from phflow.methods.options import Options
from phflow.methods.shared.grids import collocate
from phflow.methods.shared.reading import read_solution, read_trajectory
from phflow.methods.shared.sizes import usual_cost
from phflow.methods.shared.whole_model import Solved, solve_blocks
from phflow.methods.task import Task
from phflow.network.scales import as_one_part
from phflow.program.answer import Answer
from phflow.program.samples import Samples
from phflow.program.scaling import assign

if TYPE_CHECKING:
    from phflow.systems.control import ControlProblem


def solve_over_time(task: Task, options: Options) -> Answer:
    samples = collocate(replace(task, problem=as_one_part(task.matrices)), options.scheme)
    with PauseGC():
        model = pyo.ConcreteModel()
        record = fill_phs_over_time(model, samples)
        guess = _guessed_flows(task, samples)
        if guess is not None:
            _set_guess(record.columns.tolist(), guess)
        solved = _solve_collocation(record, options, task.convex)
        plan, ramp_rows = read_solution(record, solved.duals), record.entries("ramp_limit")
        if ramp_rows:
            charges = samples.ramp_charges(solved.duals_of(ramp_rows))
            plan = replace(plan, grid=replace(plan.grid, ramp_charges=charges))
        return replace(plan, stats=solved.stats, gap=solved.solution.gap)


def _guessed_flows(task: Task, samples: Samples) -> Array | None:
    if task.previous is not None:
        return task.previous.flow(task.mesh.times(samples.scheme.points))
    if task.convex:
        return None
    # A symmetric start can end at a saddle point.
    uneven = np.random.default_rng(0).uniform(0.1, 0.5, len(task.network.edges)) * samples.rate_size
    uneven *= task.matrices.is_in("flow", "commodity_flow")
    return np.tile(uneven, (len(samples.weights), 1))


def solve_system(problem: ControlProblem, task: Task, options: Options) -> Answer:
    model, scheme, mesh = pyo.ConcreteModel(), scheme_named(options.scheme), task.mesh
    record = fill_control(model, problem, mesh, scheme)
    axis = record.axis
    assert axis is not None
    if task.previous:
        states, inputs, times = task.previous.states, task.previous.flow, mesh.times(scheme.points)
        _set_guess(axis.table(model.state, model.states), states(times))
        _set_guess(axis.table(model.state, model.states, axis.ends), states(mesh.ends))
        _set_guess(axis.table(model.input, model.inputs), inputs(times))
    solved = _solve_collocation(record, options, problem._convex, task.grid.cost_size if task.grid else None)
    return replace(read_trajectory(record), stats=solved.stats, gap=solved.solution.gap)


def _set_guess(table: list[list[Variable]], values: Array) -> None:
    assign((variable for row in table for variable in row), values)


def _solve_collocation(
    record: BuildRecord, options: Options, convex: bool, cost_size: float | None = None
) -> Solved:
    """Add the objective, solve, and load the solution into the model."""
    add_objective(record.block)
    solved = solve_blocks(record.block, [record], options, convex, cost_size or usual_cost(record))
    solved.model.load(solved.solution)
    return solved
