"""One window of a rolling horizon, as a network of its own, with all that the earlier windows hand over."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import TypeVar

import numpy as np

from phflow._common import Array
from phflow.checks.costs import gains
from phflow.grids.plan import Plan
from phflow.grids.schemes import Polynomials, joined
from phflow.network.columns import Columns, Priced, Rows, Window
from phflow.network.profiles import Series
from phflow.network.ramps import ramps_of
from phflow.network.two_way import folded
from phflow.tolerances import ROUNDING

_Rows = TypeVar("_Rows", bound=Rows)
_Priced = TypeVar("_Priced", bound=Priced)


def _shifted(rows: _Rows, start: float, end: float) -> _Rows:
    profiles = {
        column: {k: profile.between(start, end) for k, profile in by_row.items()}
        for column, by_row in rows.profiles.items()
    }
    return replace(rows, profiles=profiles)


def window_of(network: Columns, kept: list[Plan], start: float, end: float, next_start: float) -> Columns:
    """The network from `start` to `end`, on a clock of its own, as the windows that are `kept` leave it."""
    nodes, edges = _shifted(network.nodes, start, end), _shifted(network.edges, start, end)
    controls = _shifted(network.controls, start, end)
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
    earliest = start - edges.transit.max(initial=0)
    recent = joined([plan.flow for plan in kept if plan.mesh.horizon >= earliest])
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
    """Lines with the same amount in each element, and 0 before and after. A time comes twice at a jump."""
    times, values = (
        np.repeat(rate.ends, 2),
        np.pad(rate.on(rate.ends, np.array([0.0, 1.0])).values.ravel(), 1),
    )
    change = np.abs(np.diff(values))
    needed = np.pad(change[1:] + change[:-1] > ROUNDING * np.abs(values).max(), 1, constant_values=True)
    return Series(tuple(times[needed].tolist()), tuple(values[needed].tolist()), step=len(rate.nodes) == 1)
