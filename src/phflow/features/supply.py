"""Supplies that the optimizer chooses: inputs, demand that goes unmet, and supply that stays unused."""

from __future__ import annotations

from phflow.network.data import SLACK_SIGNS, NetworkData
from phflow.network.rows import Controls, Edges
from phflow.program.blocks import Program


def _in_parts_of_nodes(table: Controls, network: NetworkData) -> Edges:
    return Edges.joined(table.ids, [table], part=network.nodes.part[table.target])


def add_inputs(program: Program, network: NetworkData) -> None:
    """Add what each input feeds into its node:

    balance[v, k]:   … − input[v, k] = supply[v, k]
    """
    inputs = network.inputs
    if len(inputs):
        fed = program.variable("input", _in_parts_of_nodes(inputs, network))
        program.balance.subtract(1, fed, network.balance_row(inputs.target, inputs.owner))


def add_slacks(program: Program, network: NetworkData) -> None:
    """Let demand go unmet and supply stay unused, each at its penalty:

    balance[v, k]:   … − unmet[v, k] + unused[v, k] = supply[v, k]
    0 ≤ unmet ≤ max(−supply, 0),   0 ≤ unused ≤ max(supply, 0)
    """
    for name, table in network.slacks.items():
        slack = program.variable(name, _in_parts_of_nodes(table, network))
        enter = program.balance.add if SLACK_SIGNS[name] > 0 else program.balance.subtract
        enter(1, slack, network.balance_row(table.target, table.owner))
