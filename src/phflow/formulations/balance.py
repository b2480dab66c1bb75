"""Flow conservation in a static network."""

from __future__ import annotations

from collections.abc import Iterable
from itertools import compress

import numpy as np

from phflow._common import Id
from phflow._libraries import Block, Constraint, Expr, Variable
from phflow.formulations.commodities import add_commodities
from phflow.formulations.data import Gains, by_node
from phflow.formulations.ports import divide_into_parts
from phflow.formulations.sums import fast_sum
from phflow.network.columns import Columns


def add_balance(block: Block, network: Columns, flow: Iterable[Variable]) -> list[Constraint]:
    """balance[v]:   Σ_leaving flow[e] − Σ_arriving gain[e]·flow[e] = supply[v]

    This is A x = b. Returns its rows in the order of the nodes.
    """
    if network.commodities is not None:
        return add_commodities(block, network, flow)
    edges = network.edges
    sent = dict(zip(edges.ids, flow, strict=True))
    delivered = Gains(edges).delivered(sent)
    owner = divide_into_parts(block, network, sent, delivered)  # without parts, the block itself
    leaves = np.ones(len(edges), dtype=bool)
    for k in (k for k in edges.inputs if edges.tail[k] == edges.head[k]):
        # A loop that takes x and brings back 2x is written as the x that it adds.
        leaves[k], delivered[edges.ids[k]] = False, sent[edges.ids[k]]
    outflow = by_node(network, edges.tail[leaves], compress(sent.values(), leaves.tolist()))
    inflow = by_node(network, edges.head, delivered.values())

    @owner.Constraint(block.nodes)
    def balance(b: Block, v: Id) -> Expr:
        return fast_sum(outflow[v], minus=inflow[v]) == b.supply[v]

    return list(owner.balance.values())
