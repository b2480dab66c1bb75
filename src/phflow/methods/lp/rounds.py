"""Solve one LP if all costs are linear. With congestion, solve a series of piecewise-linear LPs."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from phflow._common import Array
from phflow.errors import NoSolution
from phflow.formulations.pieces import DEFAULT_COUNT, Congested, Pieces
from phflow.matrices import Matrix
from phflow.methods.shared.feasibility import linear_program
from phflow.methods.task import Options, Task
from phflow.network.commodities import Shares
from phflow.network.data import NetworkData
from phflow.network.scales import resting_flow
from phflow.program.solution import Answer, SolverStats
from phflow.solvers.linear import LinearSolver
from phflow.solvers.program import LinearProgram, SolverResult, require_found
from phflow.tolerances import CANCELLED_COST, TINY


@dataclass(frozen=True)
class SolvedLp:
    """One solved LP."""

    solution: SolverResult
    shape: tuple[int, int]
    flow: Array
    prices: Array
    marginal: Array  # for each congested edge, the slope of its nonlinear cost that the LP's duals imply
    objective: float  # with the pieces in place of the curves
    shares: Shares | None = None


class LpEngine(Protocol):
    def solve(self, pieces: Pieces | None) -> SolvedLp: ...


def run_rounds(
    network: NetworkData, engine: LpEngine, options: Options, guess: Array | None = None
) -> tuple[Answer, SolvedLp]:
    stats = SolverStats()
    if network.edges.has_nonlinear_cost.any():
        solved, gap = _PieceRefinement(network, engine, options, stats).run(guess)
        basis = None  # its columns are pieces, which the next solve lays differently
    else:
        solved, gap = engine.solve(None), 0.0
        basis, stats.iterations = solved.solution.basis, solved.solution.iterations
        options.report(stats, solved.flow, cost=solved.objective, gap=gap)
    stats.solver, (stats.constraints, stats.variables) = solved.solution.solver, solved.shape
    return Answer(solved.flow, solved.prices, stats, gap, basis=basis, shares=solved.shares), solved


class _PieceRefinement:
    """Places new breakpoints around each solution, more closely each time, until the gap is closed."""

    def __init__(self, network: NetworkData, engine: LpEngine, options: Options, stats: SolverStats) -> None:
        self.engine, self.options, self.stats = engine, options, stats
        self.congested = Congested(network)

    def _solve(self, flow: Array | None, spacing: Array) -> tuple[SolvedLp, Pieces]:
        for _ in range(20):
            if flow is None:
                pieces = self.congested.evenly(self.options.segments or DEFAULT_COUNT, self.congested.reach)
            else:
                pieces = self.congested.around(flow, spacing)
            try:
                return self.engine.solve(pieces), pieces
            except NoSolution as failure:
                # The last piece has no upper bound. If its slope is too low, the LP has a negative cycle.
                if failure.status != "unbounded":
                    raise
                self.congested.reach, spacing = 8 * self.congested.reach, 8 * spacing
        raise NoSolution("unbounded", "lp")

    def _judge(self, solved: SolvedLp, pieces: Pieces) -> tuple[float, float, Array]:
        """Return the true cost, the relative duality gap, and the flows that minimize the Lagrangian."""
        curves, flow = self.congested.curves, solved.flow[self.congested.edges]
        true = curves.value(flow)
        cost = solved.objective - pieces.cost(flow) + float(true.sum())
        wanted = self.congested.wanted(solved.marginal, flow)
        saving = true - curves.value(wanted) - solved.marginal * (flow - wanted)
        size = max(abs(cost), CANCELLED_COST * np.abs(true).sum(), TINY)
        return cost, float(saving.sum()) / size, wanted

    def run(self, guess: Array | None) -> tuple[SolvedLp, float]:
        options, congested = self.options, self.congested
        lower, upper = congested.within(congested.reach)
        flow, spacing = None, (upper - lower) / DEFAULT_COUNT
        if guess is not None and options.segments is None:
            flow = np.clip(guess[congested.edges], lower, upper)
            usual = np.abs(flow - resting_flow(lower, upper)).mean()
            spacing = np.full(len(flow), usual / 100 or spacing.mean())
        best: tuple[SolvedLp, float] | None = None
        since_best = 0
        while True:
            try:
                solved, pieces = self._solve(flow, spacing)
            except NoSolution as failure:
                if best is None:
                    raise
                self.stats.limit = failure.as_limit
                return best
            cost, gap, wanted = self._judge(solved, pieces)
            self.stats.iterations += 1
            options.report(self.stats, solved.flow, cost=cost, gap=gap)
            since_best += 1
            if best is None or gap < 0.9 * best[1]:
                best, since_best = (solved, gap), 0
            if options.segments is not None or math.isnan(gap):
                self.stats.limit = f"{len(pieces.slope)} parallel edges per edge"
            elif since_best > (2 if best[1] < options.tolerance else 12):
                self.stats.limit = "the solver's precision"
            else:
                self.stats.limit = options.reached_limit(self.stats.iterations, 100)
            if best[1] <= options.aim(len(wanted)) or self.stats.limit:
                return best
            found = solved.flow[congested.edges]
            spacing = congested.next_spacing(spacing, found if flow is None else flow, found, wanted)
            flow = found


class _ArraysEngine:
    """Passes the network to the solver as it is stored, without a Pyomo model."""

    def __init__(self, task: Task, options: Options) -> None:
        self._edges, self._options = task.network.edges, options
        self._plain = replace(linear_program(task.network), row_times=task.times)
        if (previous := task.previous) is not None:
            near = None if previous.prices is None else (previous.flow, previous.prices)
            self._plain = replace(self._plain, start=previous.basis, near=near)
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

    def solve(self, pieces: Pieces | None) -> SolvedLp:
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
        return SolvedLp(solution, program.matrix.shape, flow, solution.dual, marginal, objective)


def solve_on_arrays(task: Task, options: Options) -> Answer:
    """Solve the program's arrays, without a Pyomo model."""
    return run_rounds(task.network, _ArraysEngine(task, options), options, task.guess)[0]
