"""`lp` on a static network with fixed costs or whole numbers: a mixed-integer program."""

from __future__ import annotations

import pyomo.core as pyo
from pyomo.common.gc_manager import PauseGC

from phflow.formulations.formulate import formulate
from phflow.formulations.mcnf import fill_mcnf
from phflow.formulations.objective import add_objective
from phflow.methods.options import Options
from phflow.methods.shared.big_m import relax_big_m
from phflow.methods.shared.whole_model import solve_blocks
from phflow.methods.task import StaticResult, StaticTask


def solve(task: StaticTask, options: Options) -> StaticResult:
    form = formulate(task.network)
    with PauseGC():
        model = pyo.ConcreteModel()
        record = fill_mcnf(model, form.numbered())
        add_objective(model)
        relax_big_m(record, form, edited=False)
        solved = solve_blocks(model, [record], options)
    return StaticResult(solved.flow, solved.duals, solved.stats, solved.solution.gap, solved.solution.bound)
