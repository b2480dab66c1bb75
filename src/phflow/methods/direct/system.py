"""`direct` on a general port-Hamiltonian system."""

from __future__ import annotations

import numpy as np
import pyomo.core as pyo

from phflow._libraries import Block
from phflow.formulations.control import fill_control
from phflow.formulations.objective import add_objective, objective_ensured
from phflow.formulations.time_axis import TimeAxis
from phflow.grids.schemes import Polynomials, scheme_named
from phflow.methods.direct.collocation import set_guess, solve_collocation
from phflow.methods.options import Options
from phflow.methods.pose import Posed
from phflow.methods.task import SystemAnswer, SystemTask
from phflow.systems.control import ControlProblem


def solve(task: SystemTask, options: Options) -> SystemAnswer:
    model, scheme, mesh = pyo.ConcreteModel(), scheme_named(options.scheme), task.mesh
    axis = fill_control(model, task.problem, mesh, scheme).axis
    assert axis is not None
    add_objective(model)
    if task.previous:
        states, inputs, times = task.previous.states, task.previous.inputs, mesh.times(scheme.points)
        set_guess(axis.table(model.state, model.states), states(times))
        set_guess(axis.table(model.state, model.states, axis.ends), states(mesh.ends))
        set_guess(axis.table(model.input, model.inputs), inputs(times))
    return _solve_block(model, task.problem, axis, task.cost_size, options)


def solve_model(posed: Posed, options: Options) -> SystemAnswer:
    assert posed.origin.axis is not None
    with objective_ensured(posed.block):
        return _solve_block(posed.block, posed.control_problem, posed.origin.axis, None, options)


def _solve_block(
    block: Block, problem: ControlProblem, axis: TimeAxis, cost_size: float | None, options: Options
) -> SystemAnswer:
    state_size, input_size = problem._sizes
    by_state = np.repeat(state_size, len(block.t))
    sizes = {
        "state": by_state,
        "state_rate": by_state * axis.unit / problem.horizon,
        "input": np.repeat(input_size, len(axis.points)),
    }
    guess = abs(problem._cost(state_size, input_size, 0.0) * problem.horizon)
    _, solution, effort = solve_collocation(block, sizes, 1.0, cost_size or guess or 1.0, options)
    inputs = Polynomials.of(axis.mesh.ends, axis.scheme.points, axis.values(block.input, block.inputs))
    return SystemAnswer(axis.states((block.state, block.states)), inputs, effort, solution.gap)
