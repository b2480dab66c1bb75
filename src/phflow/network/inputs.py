"""Supplies that the optimizer chooses, in terms of edges: static inputs, and demand that may go unmet.

New nodes and edges always come last, so the leading flows and prices answer the network as it was stated.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from phflow._common import Array
from phflow.network.columns import Columns, Controls
from phflow.network.profiles import Profile, Series, TimeFunction
from phflow.network.records import CONTROL_DEFAULTS, EDGE_DEFAULTS


def inputs_as_loops(network: Columns) -> Columns:
    """A static input is a loop with a gain of 2: it takes x from its node and brings back 2x."""
    inputs, edges = network.controls, network.edges
    if network.horizon is not None or not len(inputs):
        return network
    first, at = len(edges), inputs.target
    data = {key: getattr(inputs, key) for key in CONTROL_DEFAULTS.keys() & EDGE_DEFAULTS.keys()}
    ids = [f"{node} (input)" for node in inputs.ids]
    loops = edges.appended(ids, tail=at, head=at, gain=2.0, part=network.nodes.part[at], **data)
    functions = {**edges.function, **{first + k: function for k, function in inputs.function.items()}}
    loops = replace(loops, function=functions, inputs=range(first, len(loops)))
    return replace(network, edges=loops, controls=Controls.of([]))


def with_outside(network: Columns) -> Columns:
    """If nothing else gains or loses, the inputs come from one new node instead.

    The network is then lossless, as the network simplex and the proofs of infeasibility need it.
    """
    edges, rows, outside = network.edges, np.array(network.edges.inputs, dtype=int), len(network.nodes)
    if not len(rows) or edges.gain_function or np.count_nonzero(edges.gain != 1) > len(rows):
        return network
    tail, part = np.array(edges.tail), np.array(edges.part)
    tail[rows], part[rows] = outside, 0
    needed = -math.fsum(network.nodes.supply[~network.conserving].tolist())
    nodes = network.nodes.appended(["outside"], supply=needed)
    edges = replace(edges, tail=tail, part=part, gain=np.ones(len(edges)))
    return replace(network, nodes=nodes, edges=edges, outside=outside)


def _positive_part(profile: Profile, sign: float) -> Profile:
    """max(sign·profile, 0)."""
    if isinstance(profile, TimeFunction):
        function: Callable[[Any], Any] = profile.function
        return TimeFunction(lambda time: np.maximum(sign * function(time), 0.0), profile.name)
    times, values = np.array(profile.times), sign * np.array(profile.values)
    k = np.flatnonzero((values[:-1] * values[1:] < 0) & (not profile.step))
    crossings = times[k] + np.diff(times)[k] * values[k] / (values[k] - values[k + 1])
    times, values = np.insert(times, k + 1, crossings), np.insert(values, k + 1, 0.0)
    return Series(tuple(times.tolist()), tuple(np.maximum(values, 0).tolist()), profile.step)


def _nodes_with(network: Columns, sign: float) -> Array:
    """Those whose supply has this sign at some time. A function of time may have either."""
    found = sign * network.nodes.supply > 0
    for k, profile in network.nodes.profiles.get("supply", {}).items():
        found[k] = isinstance(profile, TimeFunction) or max(sign * np.array(profile.values)) > 0
    return np.flatnonzero(found)


def with_unmet(network: Columns, cost: float | None) -> Columns:
    """A new node makes up for any demand at `cost` a unit, and takes any supply for nothing.

    Without a cost, it does so only for what the network's question calls optional.
    """
    sides = {"demand": (-1.0, "unmet", cost or 0.0), "supply": (1.0, "unused", 0.0)}
    sides = {
        name: side for name, side in sides.items() if cost is not None or name == network.question.optional
    }
    if not sides:
        return network
    nodes, edges, hub = network.nodes, network.edges, len(network.nodes)
    supplies, capacities = nodes.profiles.get("supply", {}), dict(edges.profiles.get("capacity", {}))
    for sign, label, price in sides.values():
        members = _nodes_with(network, sign)
        for row, k in enumerate(members.tolist(), start=len(edges)):
            if k in supplies:
                capacities[row] = _positive_part(supplies[k], sign)
        ids = [f"{node} ({label})" for node in nodes.named(members)]
        ends = {"tail": hub, "head": members} if sign < 0 else {"tail": members, "head": hub}
        edges = edges.appended(ids, capacity=np.abs(nodes.supply[members]), cost=price, **ends)
    name = ["unmet" if "demand" in sides else "unused"]
    return replace(
        network,
        hub=hub,
        nodes=nodes.appended(name),
        edges=replace(edges, profiles={**edges.profiles, "capacity": capacities}),
        controls=network.controls.appended(name, target=hub, lower=-math.inf),
    )
