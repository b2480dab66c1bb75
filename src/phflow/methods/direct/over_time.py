"""`direct` on a network over time."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pyomo.core as pyo
from pyomo.common.gc_manager import PauseGC

from phflow._common import Array
from phflow.formulations.phs_over_time import fill_phs_over_time
from phflow.methods.direct.collocation import set_guess, solve_collocation
from phflow.methods.options import Options
from phflow.methods.shared.reading import read_solution
from phflow.methods.task import TimedResult, TimedTask
from phflow.network.scales import as_one_part
from phflow.program.samples import Samples


def solve(task: TimedTask, options: Options) -> TimedResult:
    samples = replace(task, network=as_one_part(task.network)).samples(options.scheme)
    with PauseGC():
        model = pyo.ConcreteModel()
        record = fill_phs_over_time(model, samples)
        guess = _guessed_flows(task, samples)
        if guess is not None:
            set_guess(record.columns.tolist(), guess)
        solved = solve_collocation(record, options, task.convex)
        plan, ramp_rows = read_solution(record, solved.duals), record.entries("ramp_limit")
        if ramp_rows:
            charges = samples.ramp_charges(solved.duals_of(ramp_rows))
            plan = replace(plan, grid=replace(plan.grid, ramp_charges=charges))
        return TimedResult(plan, solved.stats, solved.solution.gap)


def _guessed_flows(task: TimedTask, samples: Samples) -> Array | None:
    if task.previous is not None:
        return task.previous.flow(task.mesh.times(samples.scheme.points))
    if task.convex:
        return None
    # A symmetric start can end at a saddle point.
    uneven = np.random.default_rng(0).uniform(0.1, 0.5, len(task.network.edges)) * samples.rate_size
    uneven *= task.network.is_in("flow", "commodity_flow")
    return np.tile(uneven, (len(samples.weights), 1))
