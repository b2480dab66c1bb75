"""`lp` on a network over time: a static solve of the time-expanded network."""

from __future__ import annotations

from phflow.discretization.plan import TimedSolution
from phflow.methods.lp import static
from phflow.methods.options import Options
from phflow.methods.shared.expanded import read_over_time
from phflow.methods.task import StaticTask, TimedResult, TimedTask, WarmBasis
from phflow.program.expansion import Expansion


def solve(task: TimedTask, options: Options) -> TimedResult:
    return solve_expansion(task.expansion(), task.previous, task.warm, options)


def solve_expansion(
    expansion: Expansion, near: TimedSolution | None, warm: WarmBasis | None, options: Options
) -> TimedResult:
    guess = expansion.amounts(near) if near and expansion.network.edges.has_nonlinear_cost.any() else None
    basis = warm.carried_to(expansion.layout) if warm else None
    task = StaticTask(expansion.network, guess=guess, times=expansion.times, basis=basis)
    return read_over_time(expansion, static.solve(task, options))
