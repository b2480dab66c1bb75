"""`adjoint` on a general port-Hamiltonian system."""

from __future__ import annotations

import casadi
import numpy as np
from scipy import sparse

from phflow._common import Array
from phflow._libraries import SparseMatrix
from phflow.discretization.mesh import Mesh
from phflow.discretization.schemes import Polynomials, Scheme, scheme_named
from phflow.methods.adjoint.algorithm import descend
from phflow.methods.adjoint.problem import Point
from phflow.methods.adjoint.transcription import Transcription
from phflow.methods.task import Options, Task
from phflow.program.solution import Answer, Grid
from phflow.symbolic.translation import flat
from phflow.systems.control import ControlProblem
from phflow.tolerances import USUAL_SYSTEM_COST


def solve_system(system: ControlProblem, task: Task, options: Options) -> Answer:
    mesh, scheme = task.mesh, scheme_named(options.scheme)
    problem = SystemControl(system, mesh, scheme)
    guess = task.previous.flow(mesh.times(scheme.points)) if task.previous else 0.0
    start = np.clip(problem.spread(guess, 0.0, 0.0), problem.lower, problem.upper)
    found = descend(problem, start, options, first_step=0.01 if task.previous else 0.1)
    states = problem.integrator.polynomials(found.point.path)
    inputs = Polynomials.of(mesh.ends, scheme.points, found.point.y[problem.controls])
    return Answer(inputs, None, found.stats, found.gap, states=states, grid=Grid(mesh))


class SystemControl(Transcription):
    def __init__(self, problem: ControlProblem, mesh: Mesh, scheme: Scheme) -> None:
        self._numeric = problem.system._numeric
        super().__init__(self._numeric, mesh, scheme, problem._initial, len(problem.system.inputs))
        end_bounds = problem._end_bounds(len(mesh))
        bounds = zip(problem._input_bounds, problem._state_bounds, end_bounds, strict=True)
        self.lower, self.upper = (self.spread(inputs, states, ends[1:]) for inputs, states, ends in bounds)
        if len(scheme.points) > 1:
            self.enclose_controls(self.lower[self.controls], self.upper[self.controls])
            self.enclose_states(*problem._state_bounds)
        state_size, input_size = problem._sizes
        self.size = self.spread(input_size, state_size, state_size)
        self._priced = np.concatenate([self.controls.ravel(), self.stages.ravel(), self.ends[-1]])
        symbols, terms = problem._objective(mesh.times(scheme.points), self.weights)
        hessian, gradient = casadi.hessian(casadi.sum1(terms), symbols)
        orders = (terms, gradient, casadi.diag(hessian))
        self._orders = [casadi.Function("cost", [symbols], [order]) for order in orders]
        self.linear_rows, self.usual_cost = self._numeric.linear, USUAL_SYSTEM_COST
        self.curved = self._priced[:0] if self.linear_rows and not hessian.nnz() else self._priced
        self.finish(side_rows=0)

    def derivatives(self, y: Array) -> tuple[SparseMatrix, SparseMatrix]:
        jacobians = self._numeric.jacobians(y[self.stages], y[self.controls])
        by_state, by_input = (sparse.block_diag(blocks) for blocks in jacobians)
        by_ends = sparse.csr_array((self.stages.size, self.ends.size))
        rates = sparse.hstack([by_input, by_state, by_ends], format="csr")
        rates.eliminate_zeros()
        return rates, sparse.csr_array((0, self.count))

    def costs(self, y: Array) -> Array:
        return flat(self._orders[0](y[self._priced]))

    def partials(self, y: Array) -> Array:
        return np.bincount(self._priced, flat(self._orders[1](y[self._priced])), self.count)

    def curvature(self, point: Point, dual: Array) -> Array:
        """Return the diagonal of the cost's Hessian. Damping stands in for the curvature of the dynamics."""
        return flat(self._orders[2](point.y[self._priced]))
