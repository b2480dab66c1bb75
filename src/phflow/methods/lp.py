"""`lp`: the classical linear program. A congested edge becomes parallel edges of rising cost."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from phflow._common import Array
from phflow._libraries import Block
from phflow.formulations.pieces import DEFAULT_COUNT, Congested, Pieces, linear_program
from phflow.methods.feasibility import negative_cycle
from phflow.methods.task import Answer, NoSolution, Options, require_found
from phflow.network.columns import Columns
from phflow.network.rewrite import as_one_part, resting_flow
from phflow.results.effort import Effort
from phflow.solvers.linear import LinearSolver
from phflow.solvers.program import LinearProgram, Solution


@dataclass(frozen=True)
class Round:
    """One solved LP."""

    solution: Solution
    shape: tuple[int, int]
    flow: Array
    prices: Array
    marginal: Array  # per congested edge: what the LP would pay for its nonlinear cost, per unit
    objective: float  # with the pieces in place of the curves


class Engine(Protocol):
    def solve(self, pieces: Pieces | None) -> Round: ...


def _piece_costs(pieces: Pieces, flow: Array) -> float:
    """What the pieces charge for these flows: the cheaper ones fill first."""
    filled = np.minimum(np.cumsum(pieces.upper, axis=0), flow)
    return float(np.sum(pieces.slope * np.diff(filled, axis=0, prepend=0))) + pieces.offset


class ArraysEngine:
    def __init__(self, network: Columns, options: Options) -> None:
        self._network, self._options = network, options
        self._solver = LinearSolver(options.lp_solver, presolve=options.on_time_grid)
        self._program: LinearProgram | None = None

    def solve(self, pieces: Pieces | None) -> Round:
        edges = self._network.edges
        program, owner = linear_program(self._network, pieces)
        self._program = program = replace(program, matrix=(self._program or program).matrix)
        solution = require_found(self._solver.solve(program, self._options.deadline))
        flow = solution.x if pieces is None else np.bincount(owner, solution.x, len(edges))
        k = np.flatnonzero(edges.curved)
        marginal = (
            solution.dual[edges.tail[k]] - edges.gain[k] * solution.dual[edges.head[k]] - edges.slope[k]
        )
        objective = float(program.cost @ solution.x) + (pieces.offset if pieces else 0.0)
        flow = np.clip(flow, edges.lower, edges.capacity)
        return Round(solution, program.matrix.shape, flow, solution.dual, marginal, objective)


class PyomoEngine:
    """Solves an "mcnf" block, together with whatever else its model holds."""

    def __init__(self, block: Block, balance: list[Any], options: Options) -> None:
        from phflow.solvers.compiled import CompiledModel

        self._block, self._options = block, options
        self.model = CompiledModel(block.model())
        self.model.require_linear("method 'lp'")
        self._solver = LinearSolver(options.lp_solver, presolve=options.on_time_grid)
        self._flow, self._balance = self.model.columns(block.flow.values()), self.model.rows(balance)
        self._split = self.model.rows(block.split.values() if hasattr(block, "split") else ())

    def solve(self, pieces: Pieces | None) -> Round:
        from phflow.formulations.mcnf import set_pieces

        if pieces is not None:
            set_pieces(self._block, pieces)
            self.model.refresh()
        program = self.model.program
        solution = require_found(self._solver.solve(program, self._options.deadline))
        dual = np.append(solution.dual, math.nan)  # row -1: a constraint that was switched off
        objective = float(program.cost @ solution.x) + self.model.constant
        flow, prices = solution.x[self._flow], self.model.sign * dual[self._balance]
        return Round(solution, program.matrix.shape, flow, prices, dual[self._split], objective)


def solve_lp(network: Columns, options: Options, guess: Array | None = None) -> Answer:
    if network.edges.curved.any() and negative_cycle(network):
        raise NoSolution("unbounded", "lp")  # refining the pieces would chase it for ever
    if options.engine == "arrays":
        return run_rounds(network, ArraysEngine(network, options), options, guess)[0]
    import pyomo.core as pyo
    from pyomo.common.gc_manager import PauseGC

    from phflow.formulations.mcnf import fill_mcnf

    with PauseGC():
        model = pyo.ConcreteModel()
        origin = fill_mcnf(model, as_one_part(network).numbered(), options.segments)
        model.objective = pyo.Objective(expr=model.total_cost)
        return run_rounds(network, PyomoEngine(model, origin.balance, options), options, guess)[0]


def solve_lp_model(block: Block, network: Columns, options: Options) -> Answer:
    engine = PyomoEngine(block, block._phflow.balance, options)
    answer, solved = run_rounds(network, engine, replace(options, segments=block._phflow.segments))
    engine.model.load(solved.solution)
    answer.gap += engine.model.program.relative_gap(solved.solution, engine.model.constant)
    return answer


def run_rounds(
    network: Columns, engine: Engine, options: Options, guess: Array | None = None
) -> tuple[Answer, Round]:
    effort = Effort()
    if network.edges.curved.any():
        solved, gap = _Refinement(network, engine, options, effort).run(guess)
    else:
        solved, gap = engine.solve(None), 0.0
        effort.iterations = solved.solution.iterations
        options.report(effort, solved.flow, cost=solved.objective, gap=gap)
    effort.solver, (effort.constraints, effort.variables) = solved.solution.solver, solved.shape
    return Answer(solved.flow, solved.prices, effort, gap), solved


class _Refinement:
    """Lay the parallel edges anew around each solution, more finely, until the gap is closed."""

    def __init__(self, network: Columns, engine: Engine, options: Options, effort: Effort) -> None:
        self.engine, self.options, self.effort = engine, options, effort
        self.congested = Congested(network)
        self.reach = self.congested.reach

    def _solve(self, flow: Array | None, spacing: Array) -> tuple[Round, Pieces]:
        for _ in range(20):
            if flow is None:
                pieces = self.congested.evenly(self.options.segments or DEFAULT_COUNT, self.reach)
            else:
                pieces = self.congested.around(flow, spacing)
            try:
                return self.engine.solve(pieces), pieces
            except NoSolution as failure:
                # The last piece is open-ended. If it is too cheap, a cycle seems to pay for ever.
                if failure.status != "unbounded":
                    raise
                self.reach, spacing = 8 * self.reach, 8 * spacing
        raise NoSolution("unbounded", "lp")

    def _judge(self, solved: Round, pieces: Pieces) -> tuple[float, float, Array]:
        """The true cost, its relative gap, and the flows that the LP's prices call for."""
        curves, flow = self.congested.curves, solved.flow[self.congested.edges]
        true = curves.value(flow)
        cost = solved.objective - _piece_costs(pieces, flow) + float(true.sum())
        wanted = curves.at_slope(
            solved.marginal, *self.congested.within(max(self.congested.farthest, 2 * np.abs(flow).max()))
        )
        regret = true - curves.value(wanted) - solved.marginal * (flow - wanted)
        return cost, float(regret.sum()) / max(abs(cost), 1e-6 * np.abs(true).sum(), 1e-300), wanted

    def run(self, guess: Array | None) -> tuple[Round, float]:
        options, congested = self.options, self.congested
        lower, upper = congested.within(self.reach)
        flow, spacing = None, (upper - lower) / DEFAULT_COUNT
        if guess is not None and options.segments is None:
            flow = np.clip(guess[congested.edges], lower, upper)
            spacing = np.full(
                len(flow), np.abs(flow - resting_flow(lower, upper)).mean() / 100 or spacing.mean()
            )
        best: tuple[Round, float] | None = None
        since_best = 0
        while True:
            try:
                solved, pieces = self._solve(flow, spacing)
            except NoSolution as failure:
                if best is None:
                    raise
                self.effort.limit = (
                    "the time limit" if failure.status == "limit" else "the solver's precision"
                )
                return best
            cost, gap, wanted = self._judge(solved, pieces)
            self.effort.iterations += 1
            options.report(self.effort, solved.flow, cost=cost, gap=gap)
            since_best += 1
            if best is None or gap < 0.9 * best[1]:
                best, since_best = (solved, gap), 0
            if options.segments is not None or math.isnan(gap):
                self.effort.limit = f"{len(pieces.slope)} parallel edges per edge"
            elif since_best > (2 if best[1] < options.tolerance else 12):
                self.effort.limit = "the solver's precision"
            else:
                self.effort.limit = options.reached_limit(self.effort.iterations, 100)
            if best[1] <= options.aim(len(wanted)) or self.effort.limit:
                return best
            found = solved.flow[congested.edges]
            moved = 0 if flow is None else np.abs(found - flow)
            left = np.minimum(np.abs(wanted - found), np.maximum(self.reach, np.abs(found)))
            spacing = np.maximum(np.maximum(left, moved / 4), spacing / 4)
            flow = found
