"""`direct` on a static network: the paper's control problem, solved by Ipopt."""

from __future__ import annotations

import math

import numpy as np
import pyomo.core as pyo
from pyomo.common.gc_manager import PauseGC

from phflow._libraries import Block
from phflow.formulations.objective import add_objective, objective_ensured
from phflow.formulations.origin import Origin
from phflow.formulations.phs import DEFAULT_ELEMENTS, fill_phs, may_square, stop_squaring
from phflow.methods.direct.sizes import entries, note_size, variable_sizes
from phflow.methods.options import Options
from phflow.methods.pose import Posed
from phflow.methods.shared.polish import polished
from phflow.methods.task import Answer, NoSolution, StaticTask
from phflow.network.columns import Columns
from phflow.network.rewrite import as_one_part, cost_scale, flow_scale, inner_flow
from phflow.results.effort import Effort
from phflow.solvers import ipopt
from phflow.solvers.compiled import CompiledModel
from phflow.solvers.nonlinear import Structure
from phflow.solvers.program import Solution
from phflow.tolerances import RESCALING

_STATES = ("rho", "flow", "rho_rate", "flow_rate")
_DYNAMICS = (
    *("rho_dynamics", "flow_dynamics", "rho_start", "flow_start"),
    *("rho_rate_disc_eq", "flow_rate_disc_eq", "rho_t_cont_eq", "flow_t_cont_eq"),  # added by pyomo.dae
)


def solve(task: StaticTask, options: Options) -> Answer:
    with PauseGC():
        model = pyo.ConcreteModel()
        origin = fill_phs(model, as_one_part(task.network), *options.static_grid(DEFAULT_ELEMENTS))
        add_objective(model)
        return _solve_block(model, origin, task.network, options, task.convex, edited=False)


def solve_model(posed: Posed, options: Options) -> Answer:
    with objective_ensured(posed.block):
        return _solve_block(
            posed.block, posed.origin, posed.network, options, posed.convex, bool(posed.edits)
        )


def _structure(
    model: CompiledModel, block: Block, origin: Origin, network: Columns, objective: float
) -> Structure:
    assert origin.axis is not None
    flow, span = flow_scale(network), origin.axis.mesh.horizon
    rate = flow * origin.axis.unit
    sizes = {
        "initial_flow": flow,
        "flow": flow,
        "rho": flow * span,
        "rho_rate": rate,
        "flow_rate": rate * span,
        "piecewise_cost": cost_scale(network),
    }
    if block.cost_rate.ctype is pyo.Var:
        sizes["cost_rate"] = 100.0
    # The balances of a lossless component add up to 0 = 0, and Ipopt needs independent equations.
    implied = [] if origin.changed_equations() else np.unique(network.component[network.conserving]).tolist()
    return Structure(
        variable_sizes(model, block, sizes, flow),
        objective,
        model.columns(entries(block, _STATES)),
        model.rows(entries(block, _DYNAMICS)),
        model.rows(origin.balance[v] for v in implied),
    )


def _set_start(block: Block, network: Columns, convex: bool) -> None:
    """Without convexity, values that the user has set choose the local optimum."""
    start = inner_flow(network, uneven=not convex)
    count = len(block.t)
    for variable, values in ((block.initial_flow, start), (block.flow, np.repeat(start, count))):
        for entry, value in zip(variable.values(), values.tolist(), strict=True):
            if not entry.fixed and (convex or entry.value is None):
                entry.set_value(value, skip_validation=True)


def _solve_block(
    block: Block, origin: Origin, network: Columns, options: Options, convex: bool, edited: bool
) -> Answer:
    """Ipopt's tolerances are absolute, so a second run may be needed, scaled by the first one's optimum."""
    if not may_square(network):
        stop_squaring(block)
    _set_start(block, network, convex)
    effort = Effort()
    best: Answer | None = None
    size = _usual_objective(block)
    for _ in range(3):
        model = CompiledModel(block.model())
        structure = _structure(model, block, origin, network, size)
        solution = ipopt.solve(model, structure, options.solver, options.deadline)
        note_size(effort, model, solution)
        if solution.found:
            answer = _read(block, origin, model, solution, effort)
            answer = answer if edited else polished(network, answer, convex)
            options.report(effort, answer.flow, cost=pyo.value(block.total_cost), gap=answer.gap)
            best = best if best is not None and answer.gap > best.gap else answer
            if not best.gap > options.tolerance / 100:
                break
        if options.deadline.passed:
            effort.limit = "the time limit"
            break
        if _has_own_objective(block):  # the square is flat near 0; the cost itself has the same minimizer
            stop_squaring(block)
        usual = _usual_objective(block)
        if solution.found:
            size = max(abs(pyo.value(model.objective)) / 100, RESCALING * min(size, usual))
        else:
            size = 100 * usual
    if best is None:
        raise NoSolution(solution.status, solution.solver, solution.message)
    return best


def _has_own_objective(block: Block) -> bool:
    objectives = block.model().component_data_objects(pyo.Objective, active=True)
    return all(objective.expr is block.functional for objective in objectives)


def _usual_objective(block: Block) -> float:
    if _has_own_objective(block):
        return float(sum(block.weight.values())) * 100.0**block.power.value
    return 100 * pyo.value(block.cost_unit)


def _read(block: Block, origin: Origin, model: CompiledModel, solution: Solution, effort: Effort) -> Answer:
    assert origin.axis is not None
    model.load(solution)
    prices = model.sign * np.append(solution.dual, math.nan)[model.rows(origin.balance)]
    if _has_own_objective(block):
        # The duals price the functional; the chain rule turns them into prices of the cost.
        power, unit = block.power.value, pyo.value(block.cost_unit)
        slope = origin.axis.mesh.horizon * power * (pyo.value(block.total_cost) / unit) ** (power - 1) / unit
        prices = prices / slope if slope > 0 else np.zeros_like(prices)
    return Answer(solution.x[model.columns(block.initial_flow.values())], prices, effort, solution.gap)
