"""`direct` with many commodities: the control problem, with an initial flow that is their total."""

from __future__ import annotations

from dataclasses import replace

from phflow.deadline import deadline_in_force
from phflow.formulations.formulate import formulate
from phflow.methods.direct import static
from phflow.methods.direct.round_off import without_round_off
from phflow.methods.options import Options
from phflow.methods.paths.diagnosis import feasible_routing
from phflow.methods.task import StaticResult, StaticTask
from phflow.program.solution import with_shares


def solve(task: StaticTask, options: Options) -> StaticResult:
    network = task.network
    with deadline_in_force(options.deadline):
        feasible_routing(network, options)  # Ipopt is slow to notice that there is none
        answer = static.solve(task, options)
    solution = with_shares(network, formulate(network).solution(answer.flow, answer.prices))
    assert solution.shares is not None
    shares = without_round_off(network, solution.shares)
    return replace(answer, flow=shares.flows.sum(axis=0), shares=shares)
