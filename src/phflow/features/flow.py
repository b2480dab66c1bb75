"""Flows on edges, and the totals of commodities."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from phflow.network.data import NetworkData
from phflow.network.rows import Nodes
from phflow.program.blocks import Program, Variables


def add_flows(program: Program, network: NetworkData) -> None:
    """Add the flow x of each commodity k on each edge e. It enters the balances of its tail and its head:

        balance[v, k]:   Σ_leaving x[e, k](t) − Σ_arriving gain[e]·x[e, k](t − transit[e]) + … = supply[v, k]

    With one commodity, x is `flow` and has the edge's bounds and costs. With several, x is `commodity_flow`,
    and those bounds and costs go to their total.
    """
    arcs = network.commodity_edges
    flow = program.variable("flow", arcs) if network.commodities is None else _add_totals(program, network)
    program.balance.add(1, flow, network.balance_row(arcs.tail, arcs.owner))
    program.balance.subtract(arcs.gain, flow, network.balance_row(arcs.head, arcs.owner), delayed=True)


def _add_totals(program: Program, network: NetworkData) -> Variables:
    """Add the total on each edge, and return the flows of the commodities that make it up:

        total_flow[e]:   flow[e] − Σ_k size[k]·commodity_flow[e, k] = 0

    The dual of this equation is what a unit pays on the edge, tolls included.
    """
    edges, commodities, arcs = network.edges, network.many, network.commodity_edges
    # Whole amounts of commodities of other sizes need not add up to a whole total.
    total = program.variable(
        "flow", replace(edges, gain_function={}, lot=edges.lot * (not commodities.sizes))
    )
    flow = program.variable("commodity_flow", arcs)
    total_flow = program.equation("total_flow", Nodes.of(edges.ids, part=edges.part), edges.transit)
    total_flow.add(1, total, np.arange(len(edges)))
    total_flow.subtract(
        commodities.size[arcs.owner], flow, np.repeat(np.arange(len(edges)), len(commodities))
    )
    for k, own in commodities.costs.items():
        for e in (e for e, cost in own.items() if cost != math.inf):
            program.own_costs[flow.first + e * len(commodities) + k] = total.first + e, commodities.size[k]
    return flow
