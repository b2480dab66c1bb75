"""Consistency checks that need the whole network. Single values are checked when they are added."""

from __future__ import annotations

import datetime as dt
import warnings

import numpy as np

from phflow._common import Array, first_where, suggestion
from phflow.errors import InputError, InputWarning
from phflow.network.data import NetworkData
from phflow.network.durations import SECONDS_PER_UNIT
from phflow.network.profiles import Profile, Series
from phflow.network.rows import Priced
from phflow.tolerances import ROUNDING


def validate(network: NetworkData) -> None:
    """Raise InputError if the data of a network contradict each other, its horizon or its question."""
    if network.horizon is None:
        check_nothing_needs_time(network)
    else:
        check_series_cover_the_horizon(network)
    for kind, rows in (("edge", network.edges), ("control at", network.controls)):
        check_bounds(network, kind, rows)
    check_initial_flows(network)
    check_throughputs(network)
    check_question(network)


def check_nothing_needs_time(network: NetworkData) -> None:
    def refuse(place: str, feature: str) -> InputError:
        return InputError(f"{place}: {feature} needs a horizon, and the network has none")

    for kind, rows in network.all_rows.items():
        for column, by_row in rows.profiles.items():
            if by_row:
                place = f"{kind} {rows.ids[next(iter(by_row))]!r}"
                hint = " (a function of the flow goes in congestion=)" if column == "cost" else ""
                raise refuse(place, f"a series or function of time as {column}{hint}")
    if len(network.stocks):
        raise refuse(f"node {network.stocks.ids[0]!r}", "a reservoir")
    if network.commodities is not None:
        many = network.commodities
        for key, by_owner in (("supply", many.series), ("cost", many.costs), ("capacity", many.capacities)):
            for k, own in by_owner.items():
                if any(isinstance(value, Profile) for value in own.values()):
                    raise refuse(f"commodity {many.ids[k]!r}", f"a series or function of time as {key}")
    for column in ("transit", "inertia", "friction"):
        if (row := first_where(getattr(network.edges, column) != 0)) is not None:
            raise refuse(f"edge {network.edges.ids[row]!r}", column)
    for kind, priced in (("edge", network.edges), ("control at", network.controls)):
        if (row := first_where(np.isfinite(priced.ramp))) is not None:
            raise refuse(f"{kind} {priced.ids[row]!r}", "a ramp")


def check_series_cover_the_horizon(network: NetworkData) -> None:
    def shown(time: float) -> str:
        if network.start is None:
            return f"{time:g}"
        return str(network.start + dt.timedelta(seconds=time * SECONDS_PER_UNIT[network.time_unit]))

    for kind, rows in network.all_rows.items():
        for column, by_row in rows.profiles.items():
            for k, series in by_row.items():
                if isinstance(series, Series) and not series.covers(network.duration):
                    fault = (
                        f"{kind} {rows.ids[k]!r}: the series of its {column} runs from "
                        f"{shown(series.times[0])} to {shown(series.times[-1])}, "
                        f"but the horizon from {shown(0)} to {shown(network.duration)}"
                    )
                    if not series.holds:
                        raise InputError(f"{fault}; add values that cover it, or change the horizon")
                    warnings.warn(f"{fault}; its end values hold outside", InputWarning, stacklevel=2)


def check_one_way(network: NetworkData) -> None:
    """Refuse a negative lower bound beside a gain or a transit time, which have no meaning backward."""
    edges = network.edges
    is_changed = (edges.gain != 1) | (edges.transit != 0)
    is_changed[list(edges.gain_function)] = True
    if not is_changed.any():
        return
    goes_back = _with_negative_profiles(network, edges.lower < 0)
    is_source = (edges.tail == edges.head) & (edges.transit == 0)  # a loop has no direction to get wrong
    if (k := first_where(is_changed & goes_back & ~is_source)) is not None:
        raise InputError(
            f"edge {edges.ids[k]!r}: with a {'transit time' if edges.transit[k] else 'gain'}, flow cannot go "
            "backward; in place of the negative lower bound, set two_way, "
            "or add a second edge for the way back"
        )


def check_commodities(network: NetworkData) -> None:
    """Refuse what has no meaning beside commodities: amounts without an owner, pipes and backward flow."""
    nodes, edges, controls = network.nodes, network.edges, network.controls
    if network.commodities is None:
        if not network.question.ends and not nodes.through.all():
            zone = nodes.ids[int(nodes.through.argmin())]
            raise InputError(
                f"node {zone!r} is closed to through traffic, which needs trips "
                "or commodities; to close it to all flow, set its throughput to 0"
            )
        return
    has_supply = nodes.supply != 0
    has_supply[list(nodes.profiles.get("supply", ()))] = True
    goes_back = _with_negative_profiles(network, (edges.lower < 0) & ~edges.is_free_both_ways)
    advice = ": it belongs to no commodity; state it by add_commodity"
    for is_found, rows, fault in (
        (edges.is_pipe, edges, "a pipe (edge {!r})"),
        (controls.owner < 0, controls, "an input (node {!r})" + advice),
        (has_supply, nodes, "a node's own supply (node {!r})" + advice),
        ((nodes.initial > 0) | (nodes.final > 0), nodes, "an initial or final stock (node {!r})" + advice),
        (goes_back, edges, "a negative lower bound (edge {!r}); set two_way instead"),
    ):
        if (k := first_where(is_found)) is not None:
            raise InputError(f"trips and commodities cannot be solved with {fault.format(rows.ids[k])}")
    stocks = network.stocks
    for key in ("initial", "final"):
        amounts = np.nan_to_num(getattr(stocks, key))
        total = np.bincount(stocks.node, amounts * network.many.size[stocks.owner], len(nodes))
        if (v := first_where(total > nodes.capacity * (1 + ROUNDING))) is not None:
            raise InputError(
                f"node {nodes.ids[v]!r}: the {key} stocks of the commodities take {total[v]:g}, "
                f"which is above the capacity {nodes.capacity[v]:g}"
            )


def _with_negative_profiles(network: NetworkData, mask: Array) -> Array:
    """Return `mask`, in which each lower bound that varies in time is marked if it is ever negative."""
    for k, profile in network.edges.profiles.get("lower", {}).items():
        times = np.append(np.linspace(0, network.duration, 513), profile.kinks(network.duration))
        mask[k] = profile(times).min() < 0
    return mask


def check_bounds(network: NetworkData, kind: str, rows: Priced) -> None:
    """Refuse bounds that cross at any time, or between which x^p is undefined or not convex."""
    least = np.array(rows.lower)
    lowers, capacities = rows.profiles.get("lower", {}), rows.profiles.get("capacity", {})
    for k in sorted({*lowers, *capacities}):
        horizon = network.duration
        kinks = np.concatenate([side[k].kinks(horizon) for side in (lowers, capacities) if k in side])
        times = np.sort(np.concatenate([np.linspace(0, horizon, 65), kinks, np.nextafter(kinks, 0)]))
        lower = lowers[k](times) if k in lowers else np.full(len(times), rows.lower[k])
        capacity = capacities[k](times) if k in capacities else np.full(len(times), rows.capacity[k])
        noise = ROUNDING * np.abs(np.nan_to_num(capacity, posinf=0)).max()
        if (j := first_where(lower > capacity + noise)) is not None:
            raise InputError(
                f"{kind} {rows.ids[k]!r}: at time {times[j]:g} the lower bound {lower[j]:g} "
                f"is above the capacity {capacity[j]:g}"
            )
        least[k] = lower.min()
    for k in np.flatnonzero((least < 0) & (rows.coefficient != 0)).tolist():
        if rows.power[k] != 1 and rows.power[k] % 2:
            raise InputError(
                f"{kind} {rows.ids[k]!r}: with a negative lower bound the congestion power must be "
                f"1 or even, but is {rows.power[k]:g}"
            )


def check_throughputs(network: NetworkData) -> None:
    for k, profile in network.nodes.profiles.get("throughput", {}).items():
        times = np.append(np.linspace(0, network.duration, 65), profile.kinks(network.duration))
        if len(negative := times[profile(times) < 0]):
            time = negative[0]
            raise InputError(f"node {network.nodes.ids[k]!r}: at time {time:g} the throughput is negative")


def check_question(network: NetworkData) -> None:
    """Refuse a maximum flow or a shortest path unless the network is static and without gains."""
    question, edges = network.question, network.edges
    if question.ends is None:
        return
    asked = "a maximum flow" if question.maximum_flow else "a shortest path"
    for node in question.ends:
        if node not in network.nodes.ids:
            raise InputError(f"{asked}: unknown node {node!r}{suggestion(node, network.nodes.ids)}")
    if question.maximum_flow and question.ends[0] == question.ends[1]:
        raise InputError(f"{asked} needs two different nodes, but both are {question.ends[0]!r}")
    if network.horizon is not None:
        raise InputError(f"{asked} needs a network without a horizon")
    if edges.with_gain:
        raise InputError(
            f"{asked} cannot be found with a gain (edge {edges.ids[edges.with_gain[0]]!r}); "
            "solve can, with an input at the first node and a demand or a market at the second"
        )


def check_initial_flows(network: NetworkData) -> None:
    edges = network.edges
    if not np.any(edges.inertia):
        return
    lower, capacity = edges.at("lower", np.zeros(1))[0], edges.at("capacity", np.zeros(1))[0]
    outside = (edges.initial_flow < lower) | (edges.initial_flow > capacity)
    if (k := first_where(outside & (edges.inertia > 0))) is not None:
        raise InputError(
            f"edge {edges.ids[k]!r}: initial_flow {edges.initial_flow[k]:g} is outside "
            f"the bounds {lower[k]:g} to {capacity[k]:g}"
        )
