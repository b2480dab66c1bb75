"""`lp` on a static network."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from phflow._common import Array
from phflow.errors import NoSolution
from phflow.formulations.pieces import Pieces
from phflow.matrices import Matrix
from phflow.methods.lp.rounds import Round, run_rounds
from phflow.methods.options import Options
from phflow.methods.shared.feasibility import linear_program, negative_cycle
from phflow.methods.task import StaticResult, StaticTask
from phflow.solvers.linear import LinearSolver
from phflow.solvers.program import LinearProgram, require_found


class ArraysEngine:
    """Passes the network to the solver as it is stored, without a Pyomo model."""

    def __init__(self, task: StaticTask, options: Options) -> None:
        self._edges, self._options = task.network.edges, options
        self._plain = replace(linear_program(task.network), row_times=task.times, start=task.basis)
        if task.guess is not None and task.prices is not None:
            self._plain = replace(self._plain, near=(task.guess, task.prices))
        self._solver = LinearSolver(options.solver, presolve=options.presolves)
        self._matrix: Matrix | None = None

    def _with_pieces(self, pieces: Pieces) -> tuple[LinearProgram, Array]:
        """Return the program with a column for each piece, and the edge that each column belongs to."""
        edges, plain = self._edges, np.flatnonzero(~self._edges.has_nonlinear_cost)
        owner = np.append(plain, np.tile(np.flatnonzero(edges.has_nonlinear_cost), len(pieces.slope)))
        # Reusing the matrix object lets the solver warm-start.
        self._matrix = self._matrix or self._plain.matrix.columns(owner)
        program = replace(
            self._plain,
            cost=edges.slope[owner] + np.append(np.zeros(len(plain)), pieces.slope),
            lower=np.append(edges.lower[plain], pieces.lower),
            upper=np.append(edges.capacity[plain], pieces.upper),
            matrix=self._matrix,
            offset=pieces.offset,
            start=None,
            near=None,
        )
        return program, owner

    def solve(self, pieces: Pieces | None) -> Round:
        edges = self._edges
        program, owner = (self._plain, None) if pieces is None else self._with_pieces(pieces)
        solution = require_found(self._solver.solve(program, self._options.deadline))
        flow = solution.x if owner is None else np.bincount(owner, solution.x, len(edges))
        marginal = np.empty(0)
        if pieces is not None:
            price_drop = self._plain.matrix.transposed_times(solution.dual)
            marginal = (price_drop - edges.slope)[edges.has_nonlinear_cost]
        flow = np.clip(flow, edges.lower, edges.capacity)
        objective = program.objective(solution.x)
        return Round(solution, program.matrix.shape, flow, solution.dual, marginal, objective)


def solve(task: StaticTask, options: Options) -> StaticResult:
    network = task.network
    if network.commodities is None and network.edges.has_nonlinear_cost.any() and negative_cycle(network):
        raise NoSolution("unbounded", "lp")  # refining the pieces would never end
    if network.edges.is_discrete:
        from phflow.methods.lp import integer

        return integer.solve(task, options)
    if options.engine == "arrays":
        return run_rounds(network, ArraysEngine(task, options), options, task.guess)[0]
    from phflow.methods.lp.model import build_and_solve

    return build_and_solve(task, options)
