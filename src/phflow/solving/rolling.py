"""A rolling horizon: one window after the other, each solved without a look beyond its end.

Of each window the flow is kept up to the start of the next. Stocks, ramps, the momentum in pipes and the
flow in transit are carried forward. The whole is checked as one flow. It is feasible, and not optimal.
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial
from typing import TypeVar

import numpy as np

from phflow._common import Array
from phflow.checks.costs import gains
from phflow.checks.flow_over_time import check_over_time
from phflow.checks.ledger import Ledger
from phflow.discretization.mesh import Mesh, distinct
from phflow.discretization.ramps import ramps_of
from phflow.discretization.schemes import Polynomials, joined
from phflow.errors import InfeasibleError, SolverError
from phflow.methods.task import Options
from phflow.network.data import NetworkData, Window
from phflow.network.profiles import Profile, Series
from phflow.network.rows import Priced
from phflow.problem import Problem
from phflow.program.solution import Solution, SolverStats
from phflow.progress import show_span
from phflow.reductions.two_way import folded
from phflow.results.result import Result
from phflow.solving.conclusion import Checked
from phflow.solving.over_time import refined_solution
from phflow.solving.refinement.loop import allowed_violation
from phflow.tolerances import ROUNDING, SAME_TIME

_Priced = TypeVar("_Priced", bound=Priced)


def solve(problem: Problem, options: Options) -> Checked[Result]:
    """Solve the windows in turn, join the parts that are kept, and check them as one flow."""
    network, stats, kept = problem.network, SolverStats(), list[Solution]()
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
        part = _window_of(network, kept, start, end, next_start)
        try:
            refined, solution = refined_solution(Problem(part), each)
        except (InfeasibleError, SolverError) as error:
            raise _in_window(error, start, end) from None
        kept.append(_kept(network, solution, start, next_start))
        stats.add(refined.stats, start=start)
        stats.limit = refined.stats.limit or stats.limit
    solution = _joined(kept)
    found = check_over_time(*problem.as_stated(solution))
    return Checked(
        objective=found.cost,
        gap=math.nan,
        violation=found.violation,
        discretization_error=math.nan,
        is_global=False,
        seeks_optimum=False,
        accurate=found.violation <= allowed_violation(options.tolerance),
        limit=stats.limit,
        shortfall=f"{found.place} (violation {found.violation:.1e})",
        stats=stats,
        result=partial(Result, _network=network, _checked=found, _solution=solution),
    )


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

    solution = solution.mapped(cut)
    values = dict(solution.values)
    if (inputs := values.pop("input", None)) is not None and len(network.inputs):
        values["input"] = inputs.first(len(network.inputs))
    assert solution.grid is not None
    grid = replace(solution.grid, mesh=Mesh(values["stock"].ends), ramp_charges=())
    return replace(solution, values=values, grid=grid)


def _joined(kept: list[Solution]) -> Solution:
    first = kept[0]
    values = {name: joined([each.values[name] for each in kept]) for name in first.values}
    prices = {name: joined([each.prices[name] for each in kept]) for name in first.prices}
    assert first.grid is not None
    return Solution(values=values, prices=prices, grid=replace(first.grid, mesh=Mesh(values["stock"].ends)))


def _window_of(
    network: NetworkData, kept: list[Solution], start: float, end: float, next_start: float
) -> NetworkData:
    """Return the network from `start` to `end`, on a clock of its own, as the `kept` windows leave it."""

    def shifted(profile: Profile) -> Profile:
        return profile.between(start, end)

    edges, controls = network.edges.with_profiles(shifted), network.controls.with_profiles(shifted)
    stocks, goes_on = network.stocks, end < network.duration
    initial, final = stocks.initial, stocks.final
    if kept:
        initial = np.clip(kept[-1].stock(np.array([start]))[0], 0, stocks.capacity)
        final = np.where(stocks.starts_free, kept[0].stock(np.zeros(1))[0], final)
        edges = replace(edges, initial_flow=kept[-1].flow(np.array([start]))[0] * (edges.inertia > 0))
        edges = _without_paid_fixed_costs(edges, folded(edges, _used(kept, "flow"), 1.0))
        if len(network.inputs):
            used = np.zeros(len(controls))
            used[controls.is_pump == 0] = _used(kept, "input")
            controls = _without_paid_fixed_costs(controls, used)
    # The first window chooses the level of a cyclic stock, and returns to it. So does the last.
    stocks = replace(stocks, initial=initial, final=final, cyclic=stocks.starts_free * (not kept))
    if goes_on:
        stocks = replace(stocks, final=np.full(len(stocks), np.nan), final_value=np.zeros(len(stocks)))
    part = replace(
        network,
        nodes=network.nodes.with_profiles(shifted),
        edges=edges,
        controls=controls,
        commodities=network.commodities and network.commodities.with_profiles(shifted),
        restocked=stocks,
        horizon=end - start,
        window=Window(_first_rates(network, kept), goes_on, next_start - start),
    )
    return _with_arrivals(part, kept, start) if kept else part


def _used(kept: list[Solution], name: str) -> Array:
    return np.sum([each.values[name].values.any(axis=(0, 1)) for each in kept], axis=0, dtype=float)


def _without_paid_fixed_costs(rows: _Priced, used: Array) -> _Priced:
    return replace(rows, fixed_cost=rows.fixed_cost * (used == 0))


def _first_rates(network: NetworkData, kept: list[Solution]) -> tuple[Array, Array]:
    """Return the range that each ramp allows at the start of the next window."""
    ledger = Ledger(network)
    ramps = ramps_of(ledger.network)
    if not kept:
        return np.full(len(ramps), -math.inf), np.full(len(ramps), math.inf)
    last = ledger.plan(kept[-1])
    rates = last.flow(last.mesh.ends[-1:])[0]
    since = last.mesh.lengths[-1] / 2 if last.grid.by_steps else 0.0  # a step's rate counts at its middle
    before = np.array([rates[ramp.columns] @ ramp.signs for ramp in ramps])
    room = since * np.array([ramp.limit for ramp in ramps])
    return before - room, before + room


def _with_arrivals(part: NetworkData, kept: list[Solution], start: float) -> NetworkData:
    """Add the flow that is in transit at the window's start, as inputs with equal bounds."""
    edges, controls = part.commodity_edges, part.controls
    earliest = start - edges.transit.max(initial=0)
    recent = joined(
        [each.values.get("commodity_flow", each.flow) for each in kept if each.mesh.horizon >= earliest]
    )
    delivered = gains(edges, recent.values) * recent.values
    rows = np.flatnonzero((edges.transit > 0) & recent.values.any(axis=(0, 1)))
    rates = {
        len(controls) + j: _as_series(
            Polynomials(recent.ends + edges.transit[k] - start, recent.nodes, delivered[:, :, [k]])
        )
        for j, k in enumerate(rows.tolist())
    }
    ids = [f"{edge} (arriving)" for edge in edges.named(rows)]
    controls = controls.appended(ids, target=edges.head[rows], owner=edges.owner[rows])
    return replace(part, controls=controls.with_values("lower", rates).with_values("capacity", rates))


def _as_series(rate: Polynomials) -> Series:
    """Return a rate as a piecewise-linear series with the same amount per element, and 0 outside."""
    times = np.repeat(rate.ends, 2)
    values = np.pad(rate.on(rate.ends, np.array([0.0, 1.0])).values.ravel(), 1)
    change = np.abs(np.diff(values))
    needed = np.pad(change[1:] + change[:-1] > ROUNDING * np.abs(values).max(), 1, constant_values=True)
    return Series(tuple(times[needed].tolist()), tuple(values[needed].tolist()), step=len(rate.nodes) == 1)
