"""For the methods that solve a network over time as its time-expanded, static network."""

from __future__ import annotations

from phflow.checks.flow import check_flow
from phflow.methods.task import StaticResult, TimedResult, WarmBasis
from phflow.program.expansion import Expansion


def read_over_time(expansion: Expansion, answer: StaticResult) -> TimedResult:
    network = expansion.network
    is_plain = not network.edges.is_discrete and network.is_network
    gap = check_flow(network, answer.flow, answer.prices, True).gap if is_plain else answer.gap
    warm = answer.basis and WarmBasis(expansion.layout, answer.basis)
    return TimedResult(expansion.plan(answer.flow, answer.prices), answer.stats, gap, warm)
