"""Node splitting: a node's throughput becomes the capacity of two new edges, one inward and one outward.

    arriving edges → v (in) → v → v (out) → leaving edges

The node keeps its supply, input and stock. New nodes and edges come last.
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial

import numpy as np

from phflow._common import Array, first_where
from phflow.errors import InputError
from phflow.network.data import NetworkData
from phflow.program.solution import Solution
from phflow.reductions.reduction import Reduction


def _limited_nodes(network: NetworkData) -> Array:
    nodes = network.nodes
    return np.union1d(
        np.flatnonzero(nodes.throughput < math.inf), list(nodes.profiles.get("throughput", ()))
    ).astype(int)


def split_nodes(network: NetworkData) -> Reduction:
    """Split each node that has a throughput."""
    limited, nodes, edges = _limited_nodes(network), network.nodes, network.edges
    if not len(limited):
        return Reduction(network)
    is_touched = np.isin(edges.tail, limited) | np.isin(edges.head, limited)
    if (k := first_where(is_touched & edges.is_pipe)) is not None:
        raise InputError(f"edge {edges.ids[k]!r} is a pipe, so the nodes at its ends take no throughput")
    count, first = len(limited), len(edges)
    entrance, outlet = np.arange(len(nodes)), np.arange(len(nodes))
    entrance[limited], outlet[limited] = len(nodes) + np.arange(2 * count).reshape(2, count)
    names, part = nodes.named(limited), np.tile(nodes.part[limited], 2)
    sides = [(node, side) for side in ("in", "out") for node in names]
    split = replace(edges, tail=outlet[edges.tail], head=entrance[edges.head]).appended(
        [f"{node} (throughput {side})" for node, side in sides],
        tail=np.append(entrance[limited], limited),
        head=np.append(limited, outlet[limited]),
        capacity=np.tile(nodes.throughput[limited], 2),
        part=part,
    )
    owners = dict(enumerate(np.tile(limited, 2).tolist(), start=first))
    varying = nodes.profiles.get("throughput", {})
    capacities = {
        **edges.profiles.get("capacity", {}),
        **{k: varying[v] for k, v in owners.items() if v in varying},
    }
    unlimited = nodes.with_values("throughput", dict.fromkeys(limited.tolist(), math.inf))
    wider = replace(
        network,
        nodes=unlimited.appended([f"{node} ({side})" for node, side in sides], part=part),
        edges=replace(split, split_nodes=owners, profiles={**edges.profiles, "capacity": capacities}),
    )
    return Reduction(_with_junctions(wider, network, entrance, outlet), partial(_unsplit, network, limited))


def _unsplit(network: NetworkData, limited: Array, solution: Solution) -> Solution:
    """Drop the new nodes and edges. In a static solution, their duals become the prices of the throughputs.

    The block "throughput" has two rows: for what edges bring to each node, and for what they take from it.
    """
    own = solution.within(network)
    if solution.grid is not None:
        return own
    prices, count = np.zeros((2, len(network.nodes))), 2 * len(limited)
    if solution.shares is not None:
        prices[:, limited] = solution.shares.prices[len(network.edges) :][:count].reshape(2, -1)
    else:
        of_nodes = solution.prices["balance"]
        inward, outward = of_nodes[len(network.nodes) :][:count].reshape(2, -1)
        prices[:, limited] = inward - of_nodes[limited], of_nodes[limited] - outward
    return replace(own, prices={**own.prices, "throughput": prices})


def _with_junctions(split: NetworkData, stated: NetworkData, entrance: Array, outlet: Array) -> NetworkData:
    """Attach each edge that may flow backward to a new junction, joined to both v (in) and v (out)."""
    goes_back = stated.edges.lower < 0
    goes_back[list(stated.edges.profiles.get("lower", ()))] = True
    for end in ("tail", "head"):
        at, nodes, edges = getattr(stated.edges, end), split.nodes, split.edges
        rows = np.flatnonzero(goes_back & (entrance[at] != at))
        junctions = len(nodes) + np.arange(len(rows))
        part = nodes.part[at[rows]]
        moved = getattr(edges, end).copy()
        moved[rows] = junctions
        names = [
            f"{edge} at {node}" for edge, node in zip(edges.named(rows), nodes.named(at[rows]), strict=True)
        ]
        edges = replace(edges, **{end: moved}).appended(
            [f"{name} ({side})" for side in ("in", "out") for name in names],
            tail=np.append(junctions, outlet[at[rows]]),
            head=np.append(entrance[at[rows]], junctions),
            part=np.tile(part, 2),
        )
        split = replace(split, nodes=nodes.appended(names, part=part), edges=edges)
    return split
