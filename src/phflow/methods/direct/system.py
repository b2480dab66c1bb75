"""`direct` on a general port-Hamiltonian system."""

from __future__ import annotations

import pyomo.core as pyo

from phflow.discretization.schemes import scheme_named
from phflow.formulations.control import fill_control
from phflow.methods.direct.collocation import set_guess, solve_collocation
from phflow.methods.options import Options
from phflow.methods.shared.reading import read_trajectory
from phflow.methods.task import SystemResult, SystemTask


def solve(task: SystemTask, options: Options) -> SystemResult:
    model, scheme, mesh = pyo.ConcreteModel(), scheme_named(options.scheme), task.mesh
    record = fill_control(model, task.problem, mesh, scheme)
    axis = record.axis
    assert axis is not None
    if task.previous:
        states, inputs, times = task.previous.states, task.previous.inputs, mesh.times(scheme.points)
        set_guess(axis.table(model.state, model.states), states(times))
        set_guess(axis.table(model.state, model.states, axis.ends), states(mesh.ends))
        set_guess(axis.table(model.input, model.inputs), inputs(times))
    solved = solve_collocation(record, options, task.problem._convex, task.cost_size)
    return SystemResult(*read_trajectory(record), solved.stats, solved.solution.gap)
