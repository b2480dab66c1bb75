"""The control problem of a general port-Hamiltonian system."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pyomo.core as pyo
from pyomo.core.expr import replace_expressions
from pyomo.dae import DerivativeVar

from phflow._libraries import Block
from phflow.discretization.mesh import Mesh
from phflow.discretization.schemes import Scheme
from phflow.formulations.record import BuildRecord
from phflow.program.time_axis import TimeAxis, enclose_controls, enclose_states
from phflow.program.to_pyomo import id_set
from phflow.symbolic.pyomo_shortcuts import set_bounds

if TYPE_CHECKING:
    from phflow.systems.control import ControlProblem


def fill_control(
    block: Block, problem: ControlProblem, mesh: Mesh, scheme: Scheme, editable: bool = False
) -> BuildRecord:
    """Write  min ∫ cost(z, u, t) dt + final_cost(z(T))  subject to  z' = (J − R) ∇H + B u  into a block:

    z  state[name, t], state_rate     z' = …    dynamics[name, t]
    u  input[name, t]                 ∫ … dt    total_cost

    The initial and final states are bounds on `state`.
    """
    system = problem.system
    block.states, block.inputs = id_set(system.states), id_set(system.inputs)
    axis = TimeAxis(block, mesh, scheme)
    initial = dict(zip(system.states, problem._initial.tolist(), strict=True))
    block.state = pyo.Var(block.states, block.t, initialize=lambda _, name, t: initial[name])
    block.state_rate = DerivativeVar(block.state, wrt=block.t, initialize=0.0)
    axis.discretize(block)
    block.input = pyo.Var(block.inputs, block.points, initialize=0.0)
    states, inputs = axis.table(block.state, block.states), axis.table(block.input, block.inputs)
    at_ends = axis.table(block.state, block.states, axis.ends)
    state_bounds, input_bounds = (
        (np.tile(lower, (len(states), 1)), np.tile(upper, (len(states), 1)))
        for lower, upper in (problem._state_bounds, problem._input_bounds)
    )
    for table, bounds in (
        (states, state_bounds),
        (inputs, input_bounds),
        (at_ends, problem._end_bounds(len(mesh))),
    ):
        set_bounds([entry for row in table for entry in row], *bounds)

    symbols, rates = system._rate
    block.dynamics = pyo.Constraint(block.states, block.points)
    for t, z, u in zip(axis.points, states, inputs, strict=True):
        stand_ins = dict(zip(map(id, system._z + symbols), z + u, strict=True))
        for name, rate in zip(system.states, rates, strict=True):
            block.dynamics[name, t] = (
                block.state_rate[name, t] / axis.unit - replace_expressions(rate, stand_ins) == 0
            )
    if len(scheme.points) > 1:
        enclose_controls(
            block, "input_hull", axis, inputs, dict(enumerate(system.inputs)), input_bounds, editable
        )
        enclose_states(block, "state_hull", axis, block.state, block.states, problem._state_bounds, editable)

    samples = zip(
        mesh.times(scheme.points).tolist(), mesh.weights(scheme).tolist(), states, inputs, strict=True
    )
    running = pyo.quicksum(weight * problem._running(z, u, time) for time, weight, z, u in samples)
    block.total_cost = pyo.Expression(expr=running + problem._terminal(at_ends[-1]))
    return BuildRecord("phs", problem, block, axis=axis)
