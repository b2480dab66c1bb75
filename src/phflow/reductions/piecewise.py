"""A piecewise-linear cost as parallel edges, one for each piece."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from phflow._common import Array
from phflow.network.data import NetworkData
from phflow.program.solution import Solution, changed_values
from phflow.reductions.reduction import Reduction


def piece_owners(network: NetworkData) -> Array:
    """Return, for each linear piece in turn, the edge whose cost it is a piece of."""
    curves = network.edges.piecewise
    return np.repeat(list(curves), [len(curve.slopes) for curve in curves.values()]).astype(int)


def split_into_pieces(network: NetworkData) -> Reduction:
    """Put parallel edges, one per linear piece, in front of each edge with a piecewise cost."""
    edges = network.edges
    if not edges.piecewise:
        return Reduction(network)
    owners = np.array(list(edges.piecewise))
    counts = [len(curve.slopes) for curve in edges.piecewise.values()]
    lower = np.concatenate([curve.filled(-np.inf) for curve in edges.piecewise.values()])
    capacity = np.concatenate([curve.filled(np.inf) for curve in edges.piecewise.values()])
    if network.commodities is not None:  # their total is never negative
        lower = np.maximum(lower, 0)
    owner = piece_owners(network)
    junctions = len(network.nodes) + np.arange(len(owners))
    tail = np.array(edges.tail)
    tail[owners] = junctions
    pieces = replace(edges, tail=tail, piecewise={}).appended(
        [f"{edges.ids[k]} (piece {j + 1})" for k, n in zip(owners, counts, strict=True) for j in range(n)],
        tail=edges.tail[owner],
        head=np.repeat(junctions, counts),
        lower=lower,
        capacity=capacity,
        cost=[slope for curve in edges.piecewise.values() for slope in curve.slopes],
        part=edges.part[owner],
    )
    nodes = network.nodes.appended([f"{edges.ids[k]} (pieces)" for k in owners], part=edges.part[owners])
    return Reduction(replace(network, nodes=nodes, edges=pieces), partial(_joined, network, capacity))


def _joined(network: NetworkData, widths: Array, solution: Solution) -> Solution:
    """Drop the pieces, whose capacities are `widths`, from a solution.

    With commodities, a unit on such an edge has also paid the price of the cheapest piece in front of it.
    """
    count, curves = len(network.edges), network.edges.piecewise
    firsts = np.cumsum([0, *(len(curve.slopes) for curve in curves.values())])[:-1]

    def with_piece_prices(prices: Array) -> Array:
        of_pieces = np.where(widths > 0, prices[..., count:], np.inf)
        found = prices[..., :count].copy()
        found[..., list(curves)] += np.minimum.reduceat(of_pieces, firsts, axis=-1)
        return found

    if "total_flow" in solution.prices:
        paid = changed_values(solution.prices["total_flow"], with_piece_prices)
        solution = replace(solution, prices={**solution.prices, "total_flow": paid})
    if (shares := solution.shares) is not None:
        solution = replace(solution, shares=shares._replace(prices=with_piece_prices(shares.prices)))
    return solution.within(network)


def with_piece_flows(network: NetworkData, flow: Array) -> Array:
    """Extend a flow of `network` to one of `split_into_pieces(network)`, cheapest pieces first."""
    return np.concatenate([flow, *(curve.filled(flow[k]) for k, curve in network.edges.piecewise.items())])
