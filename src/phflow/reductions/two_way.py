"""A two-way edge as two edges: itself, and a reverse edge, which is appended.

The user sees one signed flow: what enters at the tail, less what enters at the head.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from phflow._common import Array
from phflow.network.data import NetworkData
from phflow.network.records import EDGE_DEFAULTS
from phflow.network.rows import Edges
from phflow.program.solution import Solution, changed_values

# The two directions share these: one fixed cost opens both, and the ramp limits the signed flow.
_SHARED = ("fixed_cost", "ramp", "two_way")


def with_reverse_edges(network: NetworkData) -> NetworkData:
    """Append a reverse edge, with the same data, for each two-way edge."""
    edges = network.edges
    if network.commodities is not None:  # none may flow backward, so a plain join gets a reverse edge too
        edges = replace(
            edges, two_way=edges.two_way | edges.is_free_both_ways, lower=np.maximum(edges.lower, 0)
        )
    rows = np.flatnonzero(edges.two_way)
    if not len(rows):
        return network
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
    return replace(network, edges=both, commodities=commodities)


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


def with_signed_flows(network: NetworkData, solution: Solution) -> Solution:
    """Undo `with_reverse_edges` on a solution. The reverse edges keep entries that no longer count."""
    edges, count = network.edges, network.commodity_count

    def by_commodity(values: Array) -> Array:
        table = np.swapaxes(values.reshape(*values.shape[:-1], -1, count), -1, -2)
        return np.swapaxes(folded(edges, table), -1, -2).reshape(values.shape)

    changes: dict[str, Callable[[Array], Array]] = {
        "flow": partial(folded, edges),
        "commodity_flow": by_commodity,
    }
    signed = {
        name: changed_values(x, changes[name]) for name, x in solution.values.items() if name in changes
    }
    return solution.with_values(**signed)
