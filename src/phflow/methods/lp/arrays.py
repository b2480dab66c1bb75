"""The arrays engine: the network goes to the solver as it is stored."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from phflow._common import Array
from phflow.formulations.pieces import Pieces
from phflow.matrices import Incidence, Matrix
from phflow.methods.lp.rounds import Round
from phflow.methods.options import Options
from phflow.network.columns import Columns
from phflow.solvers.linear import LinearSolver
from phflow.solvers.program import LinearProgram, require_found


def linear_program(network: Columns, pieces: Pieces | None) -> tuple[LinearProgram, Array]:
    """The MCNF problem, and the edge that each of its columns belongs to."""
    edges, supply = network.edges, network.nodes.supply
    matrix = Incidence(len(supply), edges.tail, edges.head, edges.gain)
    if pieces is None:
        program = LinearProgram(edges.slope, edges.lower, edges.capacity, matrix, supply, supply)
        return program, np.arange(len(edges))
    plain = np.flatnonzero(~edges.curved)
    owner = np.append(plain, np.tile(np.flatnonzero(edges.curved), len(pieces.slope)))
    cost = edges.slope[owner] + np.append(np.zeros(len(plain)), pieces.slope)
    lower, upper = np.append(edges.lower[plain], pieces.lower), np.append(edges.capacity[plain], pieces.upper)
    return LinearProgram(cost, lower, upper, matrix.columns(owner), supply, supply), owner


class ArraysEngine:
    def __init__(self, network: Columns, options: Options) -> None:
        self._network, self._options = network, options
        self._solver = LinearSolver(options.solver, presolve=options.on_time_grid)
        self._matrix: Matrix | None = None

    def solve(self, pieces: Pieces | None) -> Round:
        edges = self._network.edges
        program, owner = linear_program(self._network, pieces)
        self._matrix = self._matrix or program.matrix  # given the same object, the solver stays warm
        program = replace(program, matrix=self._matrix)
        solution = require_found(self._solver.solve(program, self._options.deadline))
        flow = solution.x if pieces is None else np.bincount(owner, solution.x, len(edges))
        k = np.flatnonzero(edges.curved)
        prices = solution.dual
        marginal = prices[edges.tail[k]] - edges.gain[k] * prices[edges.head[k]] - edges.slope[k]
        objective = float(program.cost @ solution.x) + (pieces.offset if pieces else 0.0)
        flow = np.clip(flow, edges.lower, edges.capacity)
        return Round(solution, program.matrix.shape, flow, prices, marginal, objective)
