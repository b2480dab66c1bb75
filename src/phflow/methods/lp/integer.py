"""`lp` on a static network with fixed costs or whole numbers: a mixed-integer program."""

from __future__ import annotations

import pyomo.core as pyo
from pyomo.common.gc_manager import PauseGC

from phflow.formulations.commodities import shares_of
from phflow.formulations.mcnf import fill_mcnf
from phflow.formulations.objective import add_objective
from phflow.methods.options import Options
from phflow.methods.shared.links import open_links
from phflow.methods.shared.whole_model import solve_blocks, without_closed
from phflow.methods.task import Answer, StaticTask
from phflow.network.rewrite import as_one_part


def solve(task: StaticTask, options: Options) -> Answer:
    with PauseGC():
        model = pyo.ConcreteModel()
        origin = fill_mcnf(model, as_one_part(task.network).numbered())
        add_objective(model)
        open_links(origin, task.network, edited=False)
        solved = solve_blocks(model, [origin], options)
    flow = without_closed(task.network, solved.values("flow"), solved.values("in_use"))
    answer = Answer(flow, solved.duals, solved.effort, solved.solution.gap, solved.solution.bound)
    if task.network.commodities is not None:
        answer.shares = shares_of(
            task.network, flow, solved.values("commodity_flow"), solved.duals_of(origin.priced)
        )
    return answer
