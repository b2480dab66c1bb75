"""`decomposed` on a network over time: each part keeps its copies of all time steps."""

from __future__ import annotations

from phflow.errors import NoSolution
from phflow.methods.decomposed import static
from phflow.methods.options import Options
from phflow.methods.shared.expanded import read_over_time
from phflow.methods.shared.feasibility import negative_cycle
from phflow.methods.task import StaticTask, TimedResult, TimedTask


def solve(task: TimedTask, options: Options) -> TimedResult:
    expansion = task.expansion()
    if negative_cycle(expansion.network):
        raise NoSolution("unbounded", "decomposed")
    return read_over_time(expansion, static.solve(StaticTask(expansion.network), options))
