"""`direct` with many commodities: the control problem, with an initial flow that is their total."""

from __future__ import annotations

import numpy as np
import pyomo.core as pyo
from pyomo.common.gc_manager import PauseGC

from phflow.formulations.commodities import shares_of
from phflow.formulations.phs import DEFAULT_ELEMENTS, fill_phs
from phflow.methods.commodities.diagnosis import feasible_routing
from phflow.methods.direct.dust import without_dust
from phflow.methods.options import Options
from phflow.methods.shared.whole_model import solve_blocks
from phflow.methods.task import Answer, StaticTask
from phflow.solvers.limits import enforced


def solve(task: StaticTask, options: Options) -> Answer:
    network = task.network
    with enforced(options.deadline), PauseGC():
        feasible_routing(network, options)  # Ipopt is slow to notice that there is none
        model = pyo.ConcreteModel()
        origin = fill_phs(model, network, *options.static_grid(DEFAULT_ELEMENTS))
        solved = solve_blocks(model, [origin], options, task.convex)
    total, flows = solved.values("initial_flow"), solved.values("commodity_flow")
    shares = without_dust(network, shares_of(network, total, flows, solved.duals_of(origin.priced)))
    return Answer(shares.flows.sum(axis=0), np.empty(0), solved.effort, solved.solution.gap, shares=shares)
