"""Flow conservation in a static network."""

from __future__ import annotations

from phflow._common import Id
from phflow._libraries import Block, Component, Constraint, Expr
from phflow.formulations.data import Gains, edges_at_nodes
from phflow.formulations.ports import divide_into_parts
from phflow.formulations.sums import fast_sum
from phflow.network.columns import Columns


def add_balance(block: Block, network: Columns, flow: Component) -> list[Constraint]:
    """balance[v]:   Σ_leaving flow[e] − Σ_arriving gain[e]·flow[e] = supply[v]

    This is A x = b. Returns its rows in the order of the nodes.
    """
    leaving, arriving = edges_at_nodes(network)
    sent = dict(flow.items())
    delivered = Gains(network.edges).delivered(sent)
    owner = divide_into_parts(block, network, sent, delivered)  # without parts, the block itself

    @owner.Constraint(block.nodes)
    def balance(b: Block, v: Id) -> Expr:
        outflow = [sent[e] for e in leaving[v]]
        inflow = [delivered[e] for e in arriving[v]]
        return fast_sum(outflow, minus=inflow) == b.supply[v]

    return list(owner.balance.values())
