"""`direct` with many commodities: the control problem, with an initial flow that is their total."""

from __future__ import annotations

from dataclasses import replace

from phflow.deadline import enforced
from phflow.formulations.formulate import formulate
from phflow.methods.commodities.diagnosis import feasible_routing
from phflow.methods.direct import static
from phflow.methods.direct.dust import without_dust
from phflow.methods.options import Options
from phflow.methods.task import Answer, StaticTask
from phflow.program.solution import with_shares


def solve(task: StaticTask, options: Options) -> Answer:
    network = task.network
    with enforced(options.deadline):
        feasible_routing(network, options)  # Ipopt is slow to notice that there is none
        answer = static.solve(task, options)
    solution = with_shares(network, formulate(network).solution(answer.flow, answer.prices))
    assert solution.shares is not None
    shares = without_dust(network, solution.shares)
    return replace(answer, flow=shares.flows.sum(axis=0), shares=shares)
