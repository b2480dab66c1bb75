"""A task over time as a finite problem: by time expansion, or by collocation."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from phflow.checks.flow import check_flow
from phflow.discretization.mesh import Mesh
from phflow.discretization.ramps import has_ramps
from phflow.discretization.schemes import Scheme
from phflow.discretization.time_schemes import RELAXED, SLOPED, STEADY, TimeScheme
from phflow.methods.task import Options, Task
from phflow.network.data import NetworkData
from phflow.program.expansion import Expansion, TimeLayout, can_expand
from phflow.program.samples import Samples, scheme_for
from phflow.program.solution import Answer
from phflow.solvers.program import Basis


class WarmBasis(NamedTuple):
    """The basis of a time-expanded network, for the next grid to start from."""

    layout: TimeLayout
    basis: Basis

    def carried_to(self, layout: TimeLayout) -> Basis | None:
        """Return the basis for another grid: each edge and row keeps the status it had at the same time."""
        if layout.copies is not self.layout.copies:
            return None
        columns, rows = layout.sources_in(self.layout)
        return Basis(self.basis.columns[columns], self.basis.rows[rows])


def time_scheme(task: Task) -> TimeScheme:
    """Use piecewise-linear flows for sloped data or ramps, and piecewise-constant ones otherwise."""
    network = task.network
    if task.is_relaxed:
        return RELAXED
    if task.by_steps or not task.enclosed or network.edges.lot.any():
        return STEADY
    needs_lines = has_ramps(network) or (network.is_piecewise_linear and network.has_sloped_amounts)
    return SLOPED if needs_lines and task.mesh.fits(network.edges.transit) else STEADY


def solve_expanded(task: Task, options: Options, solve_static: Callable[[Task, Options], Answer]) -> Answer:
    """Solve the time-expanded network, warm-started from the last grid, and read its flow as rates."""
    expansion, previous = Expansion(task.matrices, task.mesh, time_scheme(task), task.by_steps), task.previous
    network = expansion.network
    if previous is not None:
        guess = expansion.amounts(previous) if network.edges.has_nonlinear_cost.any() else None
        previous = Answer(guess, basis=previous.basis and previous.basis.carried_to(expansion.layout))
    answer = solve_static(Task(network, previous=previous, times=expansion.times), options)
    is_plain = not network.edges.is_discrete and network.is_network
    return replace(
        expansion.plan(answer.flow, answer.prices),
        stats=answer.stats,
        gap=check_flow(network, answer.flow, answer.prices, True).gap if is_plain else answer.gap,
        basis=answer.basis and WarmBasis(expansion.layout, answer.basis),
    )


def collocation_scheme(task: Task, name: str | None) -> Scheme:
    """Return the named scheme, or a default.

    If piecewise-constant flows are optimal, that is the midpoint rule, which is ten times as fast.
    """
    is_enough = _suits_steady_flows(task.network, task.mesh, task.by_steps)
    return scheme_for(task.network, name or ("midpoint" if is_enough else None), task.by_steps)


def collocate(task: Task, scheme: str | None) -> Samples:
    """Sample the program at the collocation points."""
    return Samples(task.matrices, task.mesh, collocation_scheme(task, scheme), task.enclosed, task.by_steps)


def _suits_steady_flows(network: NetworkData, mesh: Mesh, is_fixed: bool) -> bool:
    """Return whether piecewise-constant flows are as good as any.

    Supplies and bounds must be piecewise constant in time. So must the costs, unless they are linear in the
    flow and the grid can be refined to find each switching time.
    """
    edges, stocks = network.edges, network.stocks
    is_plain = can_expand(network) and not (
        stocks.leak.any() or has_ramps(network) or network.has_sloped_amounts
    )
    if not (is_plain and network.is_piecewise_linear and mesh.fits(edges.transit)):
        return False
    costs_slope = stocks.cost.any() or any(
        getattr(each, "is_sloped", True) for each in network.all_profiles()
    )
    return not costs_slope or not (is_fixed or edges.has_nonlinear_cost.any())
