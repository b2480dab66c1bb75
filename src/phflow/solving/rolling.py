"""A rolling horizon: one window after the other, each solved without a look beyond its end.

Of each window the flow is kept up to the start of the next. Stocks, ramps, the momentum in pipes and the
flow in transit are carried forward. The whole is checked as one flow. It is feasible, and not optimal.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from phflow.checks.flow_over_time import check_over_time
from phflow.discretization.mesh import Mesh, distinct
from phflow.discretization.schemes import Polynomials, joined
from phflow.errors import InfeasibleError, SolverError
from phflow.methods.options import Options
from phflow.network.data import NetworkData
from phflow.problem import Problem
from phflow.program.solution import Solution
from phflow.progress import show_span
from phflow.results.effort import SolverStats
from phflow.results.result import Result
from phflow.solving import over_time
from phflow.solving.conclusion import Checked
from phflow.solving.handover import window_of
from phflow.solving.refinement.attempts import allowed_violation
from phflow.tolerances import SAME_TIME


@dataclass(frozen=True)
class Rolled:
    network: NetworkData
    solution: Solution
    stats: SolverStats


def run(problem: Problem, options: Options) -> Rolled:
    # Every window must have the same variables, also one in which a node happens to have no demand.
    network, stats, kept = (
        replace(problem.network, editable=len(problem.network.nodes)),
        SolverStats(),
        list[Solution](),
    )
    assert options.window is not None
    horizon, stride = network.duration, options.window - (options.overlap or 0.0)
    longest_transit = float(network.edges.transit[network.edges.transit < horizon].max(initial=0))
    step = horizon / options.elements if options.elements else options.step
    each = replace(options, window=None, overlap=None, elements=None, step=step)
    while not kept or kept[-1].mesh.horizon < horizon:
        start, next_start = len(kept) * stride, (len(kept) + 1) * stride
        # A window sees the arrival of all the flow that is kept of it.
        end = max(start + options.window, next_start + longest_transit)
        if end + longest_transit >= horizon * (1 - SAME_TIME):
            end = next_start = horizon
        show_span(start, horizon)
        part = window_of(network, kept, start, end, next_start)
        try:
            refined = over_time.run(window := Problem(part), each)
        except (InfeasibleError, SolverError) as error:
            raise _in_window(error, start, end) from None
        kept.append(_kept(network, over_time.final_solution(window, refined), start, next_start))
        stats.add(refined.stats, start=start)
        stats.limit = refined.stats.limit or stats.limit
    return Rolled(network, _joined(kept), stats)


def _in_window(error: InfeasibleError | SolverError, start: float, end: float) -> Exception:
    error.args = (f"in the window from {start:g} to {end:g}, and counting from its start: {error}",)
    if isinstance(error, InfeasibleError):
        error.time = None if error.time is None else start + error.time
        if start:
            error.args = (f"{error}. The earlier windows did not see this coming; a longer overlap may help",)
    return error


def _kept(network: NetworkData, solution: Solution, start: float, next_start: float) -> Solution:
    """Return a window's solution up to the next start, on the clock of the whole, without arrivals."""

    def cut(values: Polynomials) -> Polynomials:
        ends = distinct(values.ends, next_start - start)
        return Polynomials(
            np.append(start + ends[:-1], next_start), values.nodes, values.values[: len(ends) - 1]
        )

    values, prices = (
        {name: cut(x) for name, x in by_name.items()} for by_name in (solution.values, solution.prices)
    )
    if (inputs := values.pop("input", None)) is not None and len(network.inputs):
        values["input"] = inputs.first(len(network.inputs))
    assert solution.grid is not None
    return Solution(
        values=values,
        prices=prices,
        grid=replace(solution.grid, mesh=Mesh(values["stock"].ends), ramp_charges=()),
    )


def _joined(kept: list[Solution]) -> Solution:
    first = kept[0]
    values = {name: joined([each.values[name] for each in kept]) for name in first.values}
    prices = {name: joined([each.prices[name] for each in kept]) for name in first.prices}
    assert first.grid is not None
    return Solution(values=values, prices=prices, grid=replace(first.grid, mesh=Mesh(values["stock"].ends)))


def check(problem: Problem, rolled: Rolled, options: Options) -> Checked[Result]:
    found = check_over_time(rolled.network, rolled.solution)
    return Checked(
        objective=found.cost,
        gap=math.nan,
        violation=found.violation,
        discretization_error=math.nan,
        is_global=False,
        seeks_optimum=False,
        accurate=found.violation <= allowed_violation(options.tolerance),
        limit=rolled.stats.limit,
        shortfall=f"{found.place} (violation {found.violation:.1e})",
        stats=rolled.stats,
        result=partial(Result, _network=rolled.network, _checked=found, _solution=rolled.solution),
    )
