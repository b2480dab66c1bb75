"""`direct`: discretize the control problem with pyomo.dae, then solve it."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pyomo.core as pyo
from pyomo.common.gc_manager import PauseGC

from phflow._common import Array
from phflow._libraries import Block
from phflow.formulations.build import add_objective, fill
from phflow.formulations.origin import Origin
from phflow.formulations.phs import may_square, stop_squaring
from phflow.methods.polish import polished
from phflow.methods.task import Answer, NoSolution, Options
from phflow.network.columns import Columns
from phflow.network.rewrite import as_one_part, cost_scale, flow_scale, inner_flow
from phflow.results.effort import Effort
from phflow.solvers import ipopt
from phflow.solvers.compiled import CompiledModel
from phflow.solvers.nonlinear import Structure
from phflow.solvers.program import Solution

_STATES = ("rho", "flow", "rho_rate", "flow_rate")
_DYNAMICS = (
    *("rho_dynamics", "flow_dynamics", "rho_start", "flow_start"),
    *("rho_rate_disc_eq", "flow_rate_disc_eq", "rho_t_cont_eq", "flow_t_cont_eq"),  # added by pyomo.dae
)


def entries(block: Block, names: Iterable[str]) -> list[Any]:
    components = (block.component(name) for name in names)
    return [entry for component in components if component is not None for entry in component.values()]


def variable_sizes(model: CompiledModel, block: Block, sizes: Mapping[str, Any], usual: float) -> Array:
    """Each variable's magnitude: as given by name, `usual` for ports, by its bounds for the user's own."""
    program = model.program
    bounds = np.abs([program.lower, program.upper])
    size = np.where(np.isfinite(bounds), bounds, 0).max(axis=0)
    size = np.where(size > 0, np.minimum(size, max(usual, 1.0)), 1.0)
    ports = (v for v in block.component_objects(pyo.Var) if v.local_name == "outflow")
    size[model.columns(entry for variable in ports for entry in variable.values())] = usual
    for name, given in sizes.items():
        size[model.columns(entries(block, [name]))] = given
    return size


def note_size(effort: Effort, model: CompiledModel, solution: Solution) -> None:
    effort.solver, effort.iterations = solution.solver, effort.iterations + solution.iterations
    effort.constraints, effort.variables = model.program.matrix.shape


def solve_direct(network: Columns, options: Options, convex: bool) -> Answer:
    grid = {name: getattr(options, name) for name in ("scheme", "elements", "step", "horizon")}
    with PauseGC():
        model = pyo.ConcreteModel()
        origin = fill(model, as_one_part(network), "phs", **grid)
        add_objective(model)
        return solve_direct_model(model, origin, network, options, convex, edited=False)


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
    }
    sizes["piecewise_cost"] = cost_scale(network)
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


def solve_direct_model(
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
        solution = ipopt.solve(
            model, _structure(model, block, origin, network, size), options.solver, options.deadline
        )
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
        size = (
            max(abs(pyo.value(model.objective)) / 100, min(size, usual) * 1e-4)
            if solution.found
            else 100 * usual
        )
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
