"""One window of a rolling horizon, as a network of its own, with all that the earlier windows hand over."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import TypeVar

import numpy as np

from phflow._common import Array
from phflow.checks.costs import gains
from phflow.checks.ledger import Ledger
from phflow.discretization.schemes import Polynomials, joined
from phflow.network.data import NetworkData, Window
from phflow.network.profiles import Profile, Series
from phflow.network.ramps import ramps_of
from phflow.network.rows import Priced
from phflow.program.solution import Solution
from phflow.reductions.two_way import folded
from phflow.tolerances import ROUNDING

_Priced = TypeVar("_Priced", bound=Priced)


def window_of(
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
        edges = _paid(edges, folded(edges, _used(kept, "flow"), 1.0))
        if len(network.inputs):
            used = np.zeros(len(controls))
            used[controls.is_pump == 0] = _used(kept, "input")
            controls = _paid(controls, used)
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


def _paid(rows: _Priced, used: Array) -> _Priced:
    return replace(rows, fixed_cost=rows.fixed_cost * (used == 0))


def _first_rates(network: NetworkData, kept: list[Solution]) -> tuple[Array, Array]:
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
    """Let what is on its way at the start arrive as inputs that leave no choice."""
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
    """Lines with the same amount in each element, and 0 before and after. A time comes twice at a jump."""
    times, values = (
        np.repeat(rate.ends, 2),
        np.pad(rate.on(rate.ends, np.array([0.0, 1.0])).values.ravel(), 1),
    )
    change = np.abs(np.diff(values))
    needed = np.pad(change[1:] + change[:-1] > ROUNDING * np.abs(values).max(), 1, constant_values=True)
    return Series(tuple(times[needed].tolist()), tuple(values[needed].tolist()), step=len(rate.nodes) == 1)
