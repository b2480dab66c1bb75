"""`direct` on a static network: the paper's control problem, solved by Ipopt."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pyomo.core as pyo
from pyomo.common.gc_manager import PauseGC

from phflow._libraries import Block
from phflow.errors import NoSolution
from phflow.formulations.approximations import settle
from phflow.formulations.formulate import formulate
from phflow.formulations.objective import add_objective, minimizes_functional, objective_of
from phflow.formulations.phs import DEFAULT_ELEMENTS, fill_phs, may_square, stop_squaring
from phflow.formulations.record import BuildRecord
from phflow.methods.options import Options
from phflow.methods.shared.polish import polished
from phflow.methods.shared.sizes import note_size, structure_of
from phflow.methods.shared.whole_model import set_start, solve_blocks
from phflow.methods.task import StaticResult, StaticTask
from phflow.network.scales import as_one_part
from phflow.program.matrices import Matrices
from phflow.results.effort import SolverStats
from phflow.solvers import ipopt
from phflow.solvers.compiled import CompiledModel
from phflow.solvers.program import SolverResult
from phflow.tolerances import RESCALING


def solve(task: StaticTask, options: Options) -> StaticResult:
    form = formulate(task.network)
    with PauseGC():
        model = pyo.ConcreteModel()
        record = fill_phs(model, as_one_part(form), *options.static_grid(DEFAULT_ELEMENTS))
        # A linear solver cannot take the squared cost. The cost itself has the same minimizer.
        if options.solver.is_linear_only or not form.is_network:
            solved = solve_blocks(model, [record], options, None if form.is_network else task.convex)
            return StaticResult(solved.flow, solved.duals, solved.stats, solved.solution.gap)
        add_objective(model)
        return _solve_block(record, form, options, task.convex)


def solve_model(record: BuildRecord, form: Matrices, convex: bool, options: Options) -> StaticResult:
    answer = _solve_block(record, form, options, convex)
    settle(record, form)
    return replace(answer, is_in_model=True)


def _solve_block(record: BuildRecord, network: Matrices, options: Options, convex: bool) -> StaticResult:
    """Solve the model by Ipopt, and leave the solution in it.

    Ipopt's tolerances are absolute. If the gap stays too large, a further run scales the objective by the
    optimum of the last.
    """
    block, stats = record.block, SolverStats()
    if not may_square(network):
        stop_squaring(block)
    set_start(record, network, convex)
    best: tuple[StaticResult, CompiledModel, SolverResult] | None = None
    size = _usual_objective(block)
    for _ in range(3):
        model = CompiledModel(block.model(), objective_of(block.model(), [block]))
        solution = ipopt.solve(model, structure_of(model, [record], size), options.solver, options.deadline)
        note_size(stats, model, solution)
        if solution.found:
            model.load(solution)
            solution = _in_units_of_cost(record, solution)
            flow = network.with_loops(solution.x[model.columns(record.flows)])
            prices = np.append(solution.dual, 0.0)[model.rows(record.rows)]  # row -1 is the root
            answer = polished(network, StaticResult(flow, prices, stats, solution.gap), convex)
            options.report(stats, answer.flow, cost=pyo.value(block.total_cost), gap=answer.gap)
            best = best if best is not None and answer.gap > best[0].gap else (answer, model, solution)
            if not best[0].gap > options.tolerance / 100:
                break
        if options.deadline.passed:
            stats.limit = "the time limit"
            break
        if minimizes_functional(block):  # the square is flat near 0; the cost itself has the same minimizer
            stop_squaring(block)
        usual = _usual_objective(block)
        if solution.found:
            size = max(abs(pyo.value(model.objective)) / 100, RESCALING * min(size, usual))
        else:
            size = 100 * usual
    if best is None:
        raise NoSolution(solution.status, solution.solver, solution.message)
    answer, model, solution = best
    rows = model.rows(record.rows)
    solution.dual[rows[rows >= 0]] = network.relative(answer.prices)[rows >= 0]
    model.load(solution)
    return answer


def _usual_objective(block: Block) -> float:
    if minimizes_functional(block):
        return float(sum(block.weight.values())) * 100.0**block.power.value
    return 100 * pyo.value(block.cost_unit)


def _in_units_of_cost(record: BuildRecord, solution: SolverResult) -> SolverResult:
    """Turn the duals of the integrated, squared cost into duals of the cost itself, by the chain rule."""
    block = record.block
    if not minimizes_functional(block) or record.axis is None:
        return solution
    power, unit = block.power.value, pyo.value(block.cost_unit)
    slope = record.axis.mesh.horizon * power * (pyo.value(block.total_cost) / unit) ** (power - 1) / unit
    return replace(solution, dual=solution.dual / slope if slope > 0 else np.zeros_like(solution.dual))
