"""`direct` and `adjoint` on a general port-Hamiltonian system."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import casadi
import numpy as np
import pyomo.core as pyo
from scipy import sparse

from phflow._common import Array
from phflow._libraries import Block
from phflow.checks.trajectory import replay
from phflow.errors import InfeasibleError
from phflow.formulations.build import add_objective
from phflow.formulations.control import fill_control
from phflow.formulations.time_axis import TimeAxis
from phflow.grids.mesh import Mesh, even_mesh
from phflow.grids.schemes import Polynomials, Scheme, scheme_named
from phflow.methods.descent import Descent
from phflow.methods.direct_over_time import set_guess, solve_collocation
from phflow.methods.indicators import control_change
from phflow.methods.problem import Point
from phflow.methods.refinement import Attempt, Refined, figures, refine
from phflow.methods.task import NoSolution, Options, raise_for
from phflow.methods.transcription import Transcription
from phflow.results.effort import Effort
from phflow.results.trajectory import OptimalTrajectory
from phflow.symbolic.translation import flat
from phflow.systems.control import ControlProblem

_FIRST_ELEMENTS = 16


class SystemControl(Transcription):
    def __init__(self, problem: ControlProblem, mesh: Mesh, scheme: Scheme) -> None:
        self._numeric = problem.system._numeric
        super().__init__(self._numeric, mesh, scheme, problem._initial, len(problem.system.inputs))
        bounds = zip(
            problem._input_bounds, problem._state_bounds, problem._end_bounds(len(mesh)), strict=True
        )
        self.lower, self.upper = (self.spread(inputs, states, ends[1:]) for inputs, states, ends in bounds)
        if len(scheme.points) > 1:
            self.enclose_controls(self.lower[self.controls], self.upper[self.controls])
            self.enclose_states(*problem._state_bounds)
        state_size, input_size = problem._sizes
        self.size = self.spread(input_size, state_size, state_size)
        self._priced = np.concatenate([self.controls.ravel(), self.stages.ravel(), self.ends[-1]])
        symbols, terms = problem._objective(mesh.times(scheme.points), self.weights)
        hessian, gradient = casadi.hessian(casadi.sum1(terms), symbols)
        self._orders = [
            casadi.Function("cost", [symbols], [order]) for order in (terms, gradient, casadi.diag(hessian))
        ]
        self.linear_rows, self.usual_cost = self._numeric.linear, 1e-6
        self.curved = self._priced[: 0 if self.linear_rows and not hessian.nnz() else None]
        self.finish(side_rows=0)

    def derivatives(self, y: Array) -> tuple[Any, Any]:
        by_state, by_input = (
            sparse.block_diag(blocks) for blocks in self._numeric.jacobians(y[self.stages], y[self.controls])
        )
        rates = sparse.hstack(
            [by_input, by_state, sparse.csr_array((self.stages.size, self.ends.size))], format="csr"
        )
        rates.eliminate_zeros()
        return rates, sparse.csr_array((0, self.count))

    def costs(self, y: Array) -> Array:
        return flat(self._orders[0](y[self._priced]))

    def partials(self, y: Array) -> Array:
        return np.bincount(self._priced, flat(self._orders[1](y[self._priced])), self.count)

    def curvature(self, point: Point, dual: Array) -> Array:
        """The cost's alone; the descent's damping stands in for that of the dynamics."""
        return flat(self._orders[2](point.y[self._priced]))


def _judged(
    problem: ControlProblem, mesh: Mesh, states: Polynomials, inputs: Polynomials, effort: Effort, gap: float
) -> Attempt:
    found = replay(problem, states, inputs)
    return Attempt(
        mesh,
        found.cost,
        found.size,
        np.zeros(len(mesh)),
        found.excess,
        effort,
        gap,
        (states, inputs, found.work),
    )


def _by_adjoint(problem: ControlProblem, mesh: Mesh, options: Options, previous: Attempt | None) -> Attempt:
    scheme = scheme_named(options.scheme)
    control = SystemControl(problem, mesh, scheme)
    start = control.spread(previous.payload[1](mesh.times(scheme.points)) if previous else 0.0, 0.0, 0.0)
    found = Descent(control, options, box=0.01 if previous else 0.1).run(
        np.clip(start, control.lower, control.upper)
    )
    inputs = Polynomials.of(mesh.ends, scheme.points, found.point.y[control.controls])
    return _judged(
        problem, mesh, control.integrator.polynomials(found.point.path), inputs, found.effort, found.gap
    )


def _by_direct(problem: ControlProblem, mesh: Mesh, options: Options, previous: Attempt | None) -> Attempt:
    model, scheme = pyo.ConcreteModel(), scheme_named(options.scheme)
    axis = fill_control(model, problem, mesh, scheme).axis
    assert axis is not None
    add_objective(model)
    if previous:
        states, inputs, _ = previous.payload
        set_guess(axis.table(model.state, model.states), states(mesh.times(scheme.points)))
        set_guess(axis.table(model.state, model.states, axis.ends), states(mesh.ends))
        set_guess(axis.table(model.input, model.inputs), inputs(mesh.times(scheme.points)))
    return _solve_model(problem, model, axis, options, previous.size if previous else None)


def _solve_model(
    problem: ControlProblem, block: Block, axis: TimeAxis, options: Options, cost: float | None
) -> Attempt:
    state_size, input_size = problem._sizes
    by_state = np.repeat(state_size, len(block.t))
    sizes = {"state": by_state, "state_rate": by_state * axis.unit / problem.horizon}
    sizes["input"] = np.repeat(input_size, len(axis.points))
    guess = abs(problem._cost(state_size, input_size, 0.0) * problem.horizon)
    _, solution, effort = solve_collocation(block, sizes, 1.0, cost or guess or 1.0, options)
    inputs = Polynomials.of(axis.mesh.ends, axis.scheme.points, axis.values(block.input, block.inputs))
    return _judged(problem, axis.mesh, axis.states((block.state, block.states)), inputs, effort, solution.gap)


def _locate(coarse: Attempt, fine: Attempt) -> Array:
    change = control_change(coarse.mesh, coarse.payload[1], fine.payload[1])
    return 0.8 * abs(coarse.cost - fine.cost) * change / (change.sum() or 1.0)


def solve_control_problem(problem: ControlProblem, options: Options) -> OptimalTrajectory:
    inner = replace(options, tolerance=options.tolerance / 5, on_time_grid=True)
    method = _by_direct if options.method == "direct" else _by_adjoint
    elements = math.ceil(problem.horizon / options.step * (1 - 1e-9)) if options.step else options.elements

    def solve_on(mesh: Mesh, previous: Attempt | None) -> Attempt:
        return method(problem, mesh, inner, previous)

    for count in [elements] if elements else [_FIRST_ELEMENTS, 4 * _FIRST_ELEMENTS]:
        try:
            first = solve_on(even_mesh(problem.horizon, count), None)
        except NoSolution as error:
            failure = error
        else:
            return _concluded(problem, options, problem._convex, refine(solve_on, _locate, first, options))
    if failure.status == "infeasible":
        proof = "" if problem.system._numeric.linear else "; for a nonlinear system that is not a proof"
        raise InfeasibleError(f"no input was found that keeps the bounds and reaches the final state{proof}")
    raise_for(failure, "the control problem")


def solve_control_block(block: Block, options: Options, convex: bool) -> OptimalTrajectory:
    problem = block._phflow.source
    try:
        last = _solve_model(problem, block, block._phflow.axis, options, None)
    except NoSolution as failure:
        raise_for(failure, "the model")
    return _concluded(problem, options, convex and problem._convex, Refined.not_at_all(last))


def _concluded(
    problem: ControlProblem, options: Options, convex: bool, refined: Refined
) -> OptimalTrajectory:
    last = refined.last
    states, inputs, work = last.payload
    at_ends = states(last.mesh.ends)
    problem.system._check_structure(at_ends[:: max(len(at_ends) // 50, 1)])
    return OptimalTrajectory(
        **figures(refined, options, convex, "the dynamics are missed"),
        _system=problem.system,
        _states=states,
        _inputs=inputs,
        _at_ends=at_ends,
        _work=work,
    )
