"""A rolling horizon: one window after the other, each solved without a look beyond its end.

Of each window the flow is kept up to the start of the next. Stocks, ramps, the momentum in pipes and the
flow in transit are carried forward. The whole is checked as one flow. It is feasible, and not optimal.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeVar

import numpy as np

from phflow._common import Array
from phflow.checks.costs import gains
from phflow.checks.flow_over_time import audit
from phflow.errors import InfeasibleError, SolverError
from phflow.grids.mesh import Mesh, distinct
from phflow.grids.plan import Plan
from phflow.grids.schemes import Polynomials, joined
from phflow.methods.conclusion import Checked
from phflow.methods.kinds import over_time
from phflow.methods.kinds.attempts import allowed_violation
from phflow.methods.options import Options
from phflow.methods.pose import Posed
from phflow.network.columns import Columns, Priced, Rows, Window
from phflow.network.profiles import Series
from phflow.network.ramps import ramps_of
from phflow.network.two_way import folded
from phflow.progress import show_span
from phflow.results.effort import Effort
from phflow.results.result import Result
from phflow.tolerances import ROUNDING, SAME_TIME

_CURVES = ("flow", "stock", "control", "prices", "potential")
_Rows = TypeVar("_Rows", bound=Rows)
_Priced = TypeVar("_Priced", bound=Priced)


@dataclass(frozen=True)
class Rolled:
    plan: Plan
    effort: Effort


def run(posed: Posed, options: Options) -> Rolled:
    network, effort, kept = posed.network, Effort(), list[Plan]()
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
        part = _window(network, kept, start, end, next_start)
        try:
            refined = over_time.run(Posed(part), each)
        except (InfeasibleError, SolverError) as error:
            raise _in_window(error, start, end) from None
        plan = over_time.final_plan(part, refined)
        kept.append(
            _kept(replace(plan, control=plan.control.first(len(network.controls))), start, next_start)
        )
        effort.add(refined.effort, start=start)
        effort.limit = refined.effort.limit or effort.limit
    return Rolled(_joined(kept), effort)


def _in_window(error: InfeasibleError | SolverError, start: float, end: float) -> Exception:
    error.args = (f"in the window from {start:g} to {end:g}, and counting from its start: {error}",)
    if isinstance(error, InfeasibleError):
        error.time = None if error.time is None else start + error.time
        error.args = (
            (f"{error}. The earlier windows did not see this coming; a longer overlap may help",)
            if start
            else error.args
        )
    return error


def _shifted(rows: _Rows, start: float, end: float) -> _Rows:
    profiles = {
        column: {k: profile.between(start, end) for k, profile in by_row.items()}
        for column, by_row in rows.profiles.items()
    }
    return replace(rows, profiles=profiles)


def _window(network: Columns, kept: list[Plan], start: float, end: float, next_start: float) -> Columns:
    """The network from `start` to `end`, on a clock of its own, as the windows that are `kept` leave it."""
    nodes, edges, controls = (
        _shifted(rows, start, end) for rows in (network.nodes, network.edges, network.controls)
    )
    held, goes_on = nodes.reservoir == 1, end < network.duration
    initial, final = np.array(nodes.initial), np.array(nodes.final)
    if kept:
        initial[held] = np.clip(kept[-1].stock(np.array([start]))[0], 0, nodes.capacity[held])
        final[nodes.starts_free] = kept[0].stock(np.zeros(1))[0, nodes.starts_free[held]]
        flow = kept[-1].flow(np.array([start]))[0]
        edges = replace(edges, initial_flow=flow * (edges.inertia > 0))
        edges = _paid(edges, folded(edges, _used([plan.flow for plan in kept]), 1.0))
        controls = _paid(controls, _used([plan.control for plan in kept]))
    # The first window chooses the level of a cyclic stock, and returns to it. So does the last.
    nodes = replace(nodes, initial=initial, final=final, cyclic=nodes.starts_free * (not kept))
    if goes_on:
        nodes = replace(nodes, final=np.full(len(nodes), np.nan), final_value=np.zeros(len(nodes)))
    window = Window(_first_rates(network, kept), goes_on, next_start - start)
    part = replace(network, nodes=nodes, edges=edges, controls=controls, horizon=end - start, window=window)
    return _with_arrivals(part, kept, start) if kept else part


def _used(rates: list[Polynomials]) -> Array:
    return np.sum([each.values.any(axis=(0, 1)) for each in rates], axis=0, dtype=float)


def _paid(rows: _Priced, used: Array) -> _Priced:
    return replace(rows, fixed_cost=rows.fixed_cost * (used == 0))


def _first_rates(network: Columns, kept: list[Plan]) -> tuple[Array, Array]:
    ramps = ramps_of(network)
    if not kept:
        return np.full(len(ramps), -math.inf), np.full(len(ramps), math.inf)
    last = kept[-1]
    rates = np.append(last.flow(last.mesh.ends[-1:]), last.control(last.mesh.ends[-1:]))
    since = last.mesh.lengths[-1] / 2 if last.by_steps else 0.0  # a step's rate counts at its middle
    before = np.array([rates[ramp.columns] @ ramp.signs for ramp in ramps])
    room = since * np.array([ramp.limit for ramp in ramps])
    return before - room, before + room


def _with_arrivals(part: Columns, kept: list[Plan], start: float) -> Columns:
    """What is on its way at the start arrives as inputs that leave no choice."""
    edges, controls = part.edges, part.controls
    recent = joined(
        [plan.flow for plan in kept if plan.mesh.horizon > start - edges.transit.max(initial=0)]
        or [kept[-1].flow]
    )
    delivered = replace(recent, values=gains(edges, recent.values) * recent.values)
    profiles = {key: dict(controls.profiles.get(key, {})) for key in ("cost", "lower", "capacity")}
    for k in np.flatnonzero((edges.transit > 0) & recent.values.any(axis=(0, 1))).tolist():
        own = Polynomials(
            delivered.ends + edges.transit[k] - start, delivered.nodes, delivered.values[:, :, [k]]
        )
        profiles["lower"][len(controls)] = profiles["capacity"][len(controls)] = _as_series(own)
        controls = controls.appended([f"{edges.ids[k]} (arriving)"], target=edges.head[k])
    return replace(part, controls=replace(controls, profiles=profiles))


def _as_series(rate: Polynomials) -> Series:
    """Lines with the same amount in each element, and nothing before or after. A time comes twice at a jump."""
    lines = (
        rate.on(rate.ends, np.array([0.0, 1.0])).values.ravel()
        if len(rate.nodes) > 1
        else np.repeat(rate.values, 2)
    )
    times, values = np.repeat(rate.ends, 2), np.pad(lines, 1)
    is_idle = (
        np.abs(values[2:] - values[1:-1]) + np.abs(values[1:-1] - values[:-2])
        <= ROUNDING * np.abs(values).max()
    )
    needed = ~np.pad(is_idle, 1)
    return Series(tuple(times[needed].tolist()), tuple(values[needed].tolist()), step=len(rate.nodes) == 1)


def _kept(plan: Plan, start: float, next_start: float) -> Plan:
    """Up to the next start, on the clock of the whole."""

    def cut(values: Polynomials) -> Polynomials:
        ends = distinct(values.ends, next_start - start)
        return Polynomials(
            np.append(start + ends[:-1], next_start), values.nodes, values.values[: len(ends) - 1]
        )

    curves = {name: cut(values) for name in _CURVES if (values := getattr(plan, name)) is not None}
    return replace(plan, mesh=Mesh(curves["stock"].ends), ramp_charges=(), **curves)  # type: ignore[arg-type]


def _joined(kept: list[Plan]) -> Plan:
    present = [name for name in _CURVES if getattr(kept[0], name) is not None]
    curves = {name: joined([getattr(plan, name) for plan in kept]) for name in present}
    return replace(kept[0], mesh=Mesh(curves["stock"].ends), **curves)  # type: ignore[arg-type]


def check(posed: Posed, rolled: Rolled, options: Options) -> Checked[Result]:
    found = audit(posed.network, rolled.plan)
    return Checked(
        objective=found.cost,
        gap=math.nan,
        violation=found.violation,
        discretization_error=math.nan,
        is_global=False,
        seeks_optimum=False,
        accurate=found.violation <= allowed_violation(options.tolerance),
        limit=rolled.effort.limit,
        shortfall=f"{found.place} (violation {found.violation:.1e})",
        effort=rolled.effort,
        result=partial(Result, _network=posed.network, _checked=found, _plan=rolled.plan),
    )
