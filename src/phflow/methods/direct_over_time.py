"""`direct` over time: pyomo.dae collocation, solved by HiGHS where it is linear and by Ipopt elsewhere."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pyomo.core as pyo
from pyomo.common.gc_manager import PauseGC

from phflow._common import Array
from phflow._libraries import Block
from phflow.formulations.build import add_objective
from phflow.formulations.origin import Origin
from phflow.formulations.phs_over_time import control_table, fill_phs_over_time
from phflow.grids.plan import Plan
from phflow.grids.samples import Samples
from phflow.methods.direct import note_size, variable_sizes
from phflow.methods.task import Options, TimedAnswer, require_found
from phflow.network.rewrite import as_one_part
from phflow.results.effort import Effort
from phflow.solvers import ipopt
from phflow.solvers.compiled import CompiledModel
from phflow.solvers.linear import LinearSolver
from phflow.solvers.nonlinear import Structure
from phflow.solvers.program import Solution

_IPOPT_ROUTES = ("casadi", "cyipopt", "ipopt")


def solve_collocation(
    block: Block, sizes: Mapping[str, Any], usual: float, objective_size: float, options: Options
) -> tuple[CompiledModel, Solution, Effort]:
    """Solve the block's model and leave the solution in it."""
    model, effort = CompiledModel(block.model()), Effort()
    size = variable_sizes(model, block, sizes, usual)
    if model.is_linear and options.solver not in _IPOPT_ROUTES:
        program = model.program
        solution = require_found(
            LinearSolver(options.solver or "highs", size, presolve=True).solve(
                program, options.deadline, 1e-3
            )
        )
        note_size(effort, model, solution)
        solution = replace(
            solution, gap=program.relative_gap(solution, model.constant, 1e-6 * objective_size)
        )
        model.load(solution)
    else:
        for _ in range(
            2
        ):  # Ipopt's tolerances are absolute: a second run is scaled by the first one's optimum
            solution = require_found(
                ipopt.solve(model, Structure(size, objective_size), options.solver, options.deadline)
            )
            note_size(effort, model, solution)
            model.load(solution)
            if not solution.gap > options.tolerance:
                break
            objective_size = max(abs(pyo.value(model.objective)) / 100, 1e-5 * objective_size)
    options.report(effort, cost=pyo.value(block.total_cost), gap=solution.gap)
    return model, solution, effort


def set_guess(table: list[list[Any]], values: Array) -> None:
    for entries, row in zip(table, values.tolist(), strict=True):
        for entry, value in zip(entries, row, strict=True):
            entry.set_value(value, skip_validation=True)


def solve_samples(samples: Samples, options: Options, convex: bool, previous: Plan | None) -> TimedAnswer:
    with PauseGC():
        model = pyo.ConcreteModel()
        origin = fill_phs_over_time(model, samples.of(as_one_part(samples.network)))
        add_objective(model)
        assert origin.axis is not None
        if previous is not None:
            set_guess(
                origin.axis.table(model.flow, model.edges),
                previous.flow(samples.mesh.times(samples.scheme.points)),
            )
        elif not convex:  # a symmetric start can end on a saddle
            uneven = np.random.default_rng(0).uniform(0.1, 0.5, len(model.edges)) * samples.rate_size
            set_guess(origin.axis.table(model.flow, model.edges), np.tile(uneven, (len(samples.weights), 1)))
        return solve_samples_model(model, origin, options)


def solve_samples_model(block: Block, origin: Origin, options: Options) -> TimedAnswer:
    samples, axis = origin.samples, origin.axis
    assert samples is not None and axis is not None
    rate, horizon = samples.rate_size, samples.mesh.horizon
    momentum = rate * samples.network.edges.inertia[samples.inert]
    sizes = {
        **dict.fromkeys(("flow", "input"), rate),
        **dict.fromkeys(("pump", "potential"), samples.potential_size),
        "stock": samples.stock_size,
        "stock_rate": rate * axis.unit,
        "momentum": np.repeat(momentum, len(block.t)),
        "momentum_rate": np.repeat(momentum, len(block.t)) * axis.unit / horizon,
        "piecewise_cost": samples.objective_size / horizon,
    }
    model, solution, effort = solve_collocation(block, sizes, rate, samples.objective_size, options)
    # A balance holds at one point, which stands for `weight` units of time.
    dual = model.sign * np.append(solution.dual, math.nan)[model.rows(origin.balance)]
    prices = dual.reshape(-1, len(axis.points)).T / samples.weights[:, None]
    control = np.array([[u.value for u in row] for row in control_table(block, samples, axis)], dtype=float)
    potential = axis.values(block.component("potential"), samples.network.nodes.named(samples.junctions))
    states = axis.states((block.stock, block.reservoirs), (block.momentum, block.inert_edges))
    plan = samples.plan(axis.values(block.flow, block.edges), control, potential, states, prices)
    return TimedAnswer(plan, effort, solution.gap)
