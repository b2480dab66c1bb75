"""The user's network as the checks read it. This shares no code with the reductions that it has to check."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from phflow._common import Array
from phflow.checks.cut import value_of
from phflow.network.data import NetworkData
from phflow.network.labels import labels, unique_ids
from phflow.network.rows import Controls, Edges
from phflow.program.solution import Solution, changed_values, side_by_side

_FLOWS = {"flow", "commodity_flow"}


def by_direction(network: NetworkData, solution: Solution) -> tuple[NetworkData, Solution]:
    """Return the network and the solution with a further row for the way back over each two-way edge.

    What enters at the head is the solution's "reverse_flow". What enters at the tail is that plus the signed
    flow. Each direction has the edge's bounds and costs; they share its fixed cost and its ramp.
    """
    edges, commodities = network.edges, network.commodities
    is_two_way = edges.two_way if commodities is None else edges.two_way | edges.is_free_both_ways
    rows = np.flatnonzero(is_two_way)
    if not len(rows):
        return network, solution
    if commodities is not None:
        edges = replace(edges, lower=np.maximum(edges.lower, 0))
    back, none = edges.only(rows), np.zeros(len(rows))
    back = replace(back, tail=back.head, head=back.tail, fixed_cost=none, ramp=none + np.inf)
    reverse_edge = {k: len(edges) + j for j, k in enumerate(rows.tolist())}
    ids = unique_ids([edges.ids, labels(back.ids, "back")])
    directed = replace(
        network,
        edges=Edges.joined(ids, [edges, back], reverse_edge=reverse_edge),
        commodities=commodities and commodities.also_on(reverse_edge),
    )

    def both_directions(signed_and_reverse: Array) -> Array:
        shape = signed_and_reverse.shape
        flows = np.array(signed_and_reverse).reshape(*shape[:-1], len(ids), -1)
        flows[..., rows, :] += flows[..., len(edges) :, :]
        return flows.reshape(shape)

    values = solution.values
    pairs = {name: [values[name], values[f"reverse_{name}"]] for name in values.keys() & _FLOWS}
    flows = {name: changed_values(side_by_side(pair), both_directions) for name, pair in pairs.items()}
    return directed, solution.with_values(**flows)


def as_asked(network: NetworkData, flow: Array) -> NetworkData:
    """Return the supplies and bounds that a maximum flow or a shortest path has to keep, as a network.

    No flow may leave a zone other than the source, or enter one other than the sink.
    """
    nodes, edges, ends = network.nodes, network.edges, network.question.ends or ()
    source, sink = map(nodes.ids.index, ends)
    lower, capacity, amount = edges.lower, edges.capacity, value_of(network, flow, source)
    if network.question.shortest_path:  # one unit, which only a limit of 0 can stop
        lower, capacity, amount = np.where(lower < 0, -np.inf, 0.0), np.where(capacity > 0, np.inf, 0.0), 1.0
        nodes = replace(nodes, throughput=np.where(nodes.throughput > 0, np.inf, 0.0))
    if len(zones := np.flatnonzero(nodes.through == 0)):
        no_exit, no_entry = zones[zones != source], zones[zones != sink]
        capacity = np.where(
            np.isin(edges.tail, no_exit) | np.isin(edges.head, no_entry), capacity.clip(max=0), capacity
        )
        lower = np.where(
            np.isin(edges.head, no_exit) | np.isin(edges.tail, no_entry), lower.clip(min=0), lower
        )
    supply = np.bincount([source, sink], [amount, -amount], len(nodes))
    asked = replace(network, nodes=replace(nodes, supply=supply), controls=Controls.of([]))
    return asked.with_edges(lower=lower, capacity=capacity)
