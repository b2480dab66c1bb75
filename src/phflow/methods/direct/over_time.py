"""`direct` on a network over time."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
import pyomo.core as pyo
from pyomo.common.gc_manager import PauseGC

from phflow._common import Array
from phflow._libraries import Block
from phflow.formulations.objective import add_objective, objective_ensured
from phflow.formulations.origin import Origin
from phflow.formulations.phs_over_time import control_table, fill_phs_over_time
from phflow.grids.samples import Samples
from phflow.methods.direct.collocation import set_guess, solve_collocation
from phflow.methods.options import Options
from phflow.methods.pose import Posed
from phflow.methods.task import TimedAnswer, TimedTask
from phflow.network.rewrite import as_one_part


def solve(task: TimedTask, options: Options) -> TimedAnswer:
    samples = replace(task, network=as_one_part(task.network)).samples(options.scheme)
    with PauseGC():
        model = pyo.ConcreteModel()
        origin = fill_phs_over_time(model, samples)
        add_objective(model)
        guess = _guessed_flows(task, samples)
        if guess is not None and origin.axis is not None:
            set_guess(origin.axis.table(model.flow, model.edges), guess)
        return _solve_block(model, origin, options)


def solve_model(posed: Posed, options: Options) -> TimedAnswer:
    with objective_ensured(posed.block):
        return _solve_block(posed.block, posed.origin, options)


def _guessed_flows(task: TimedTask, samples: Samples) -> Array | None:
    if task.previous is not None:
        return task.previous.flow(task.mesh.times(samples.scheme.points))
    if task.convex:
        return None
    # A symmetric start can end on a saddle.
    uneven = np.random.default_rng(0).uniform(0.1, 0.5, len(task.network.edges)) * samples.rate_size
    return np.tile(uneven, (len(samples.weights), 1))


def _solve_block(block: Block, origin: Origin, options: Options) -> TimedAnswer:
    samples, axis = origin.samples, origin.axis
    assert samples is not None and axis is not None
    rate, horizon = samples.rate_size, samples.mesh.horizon
    momentum = rate * samples.network.edges.inertia[samples.inert]
    sizes: dict[str, Array | float] = {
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
