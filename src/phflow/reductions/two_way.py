"""A two-way edge as two edges: itself, and a reverse edge, which is appended.

The user sees one signed flow: what enters at the tail, less what enters at the head.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from phflow._common import Array
from phflow.network.data import NetworkData
from phflow.network.records import EDGE_DEFAULTS
from phflow.network.rows import Edges
from phflow.program.solution import Solution, changed_values, columns_of_values
from phflow.reductions.reduction import Reduction

# The two directions share these: one fixed cost opens both, and the ramp limits the signed flow.
_SHARED = ("fixed_cost", "ramp", "two_way")


def add_reverse_edges(network: NetworkData) -> Reduction:
    """Append a reverse edge, with the same data, for each two-way edge."""
    edges = network.edges
    if network.commodities is not None:  # none may flow backward, so a plain join gets a reverse edge too
        edges = replace(
            edges, two_way=edges.two_way | edges.is_free_both_ways, lower=np.maximum(edges.lower, 0)
        )
    rows = np.flatnonzero(edges.two_way)
    if not len(rows):
        return Reduction(network)
    reverse_edge = dict(zip(rows.tolist(), range(len(edges), len(edges) + len(rows)), strict=True))

    def also_back(by_row: Mapping[int, Any]) -> dict[int, Any]:
        return {**by_row, **{reverse_edge[k]: item for k, item in by_row.items() if k in reverse_edge}}

    data = {key: getattr(edges, key)[rows] for key in EDGE_DEFAULTS if key not in _SHARED}
    data["tail"], data["head"] = data["head"], data["tail"]
    both = edges.appended([f"{edge} (back)" for edge in edges.named(rows)], **data)
    objects = {key: also_back(getattr(edges, key)) for key in ("function", "piecewise", "gain_function")}
    profiles = {key: also_back(by_row) for key, by_row in edges.profiles.items()}
    both = replace(both, reverse_edge=reverse_edge, profiles=profiles, **objects)  # type: ignore[arg-type]
    commodities = None if network.commodities is None else network.commodities.also_on(reverse_edge)
    return Reduction(replace(network, edges=both, commodities=commodities), partial(_signed, network, rows))


def _signed(network: NetworkData, rows: Array, solution: Solution) -> Solution:
    """Subtract from the flow on each two-way edge what enters at its head, and keep that as "reverse_flow".

    The `shares` of commodities and the prices of their totals keep an entry for each direction.
    """

    def net(flows: Array, columns: Array) -> Array:
        signed = np.array(flows[..., : -len(columns)])
        signed[..., columns] -= flows[..., -len(columns) :]
        return signed

    count, values = network.commodity_count, dict(solution.values)
    places = {"flow": rows, "commodity_flow": (rows[:, None] * count + np.arange(count)).ravel()}
    for name in places.keys() & values.keys():
        values[f"reverse_{name}"] = columns_of_values(values[name], slice(-len(places[name]), None))
        values[name] = changed_values(values[name], partial(net, columns=places[name]))
    return replace(solution, values=values)


def folded(edges: Edges, values: Array, sign: float = -1.0) -> Array:
    """Subtract each reverse edge's value from its forward edge's. With `sign=1`, add it, as for costs."""
    if not edges.reverse_edge:
        return values
    values = np.array(values)
    values[..., list(edges.reverse_edge)] += sign * values[..., list(edges.reverse_edge.values())]
    return values


def unfolded(edges: Edges, flow: Array) -> Array:
    """Move each negative flow of a two-way edge to its reverse edge. This is the inverse of `folded`."""
    flow, forward = np.array(flow), list(edges.reverse_edge)
    flow[list(edges.reverse_edge.values())] = np.maximum(-flow[forward], 0)
    flow[forward] = np.maximum(flow[forward], 0)
    return flow
