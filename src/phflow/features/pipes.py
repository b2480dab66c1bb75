"""Pipes: edges whose flow is driven by the difference in potential between their ends."""

from __future__ import annotations

import numpy as np

from phflow.network.data import NetworkData
from phflow.network.rows import Controls, Nodes, Stocks
from phflow.program.blocks import Program


def add_pipes(program: Program, network: NetworkData) -> None:
    """Add the law of each edge with inertia or friction:

        pipe[e]:   momentum'[e] + friction[e]·flow[e] − p[tail] + p[head] − pump[e] = 0

    The momentum is inertia·flow. The potential p of a reservoir is its stock over its capacitance. At any
    other end of a pipe it is a free variable, `potential`.
    """
    edges, stocks = network.edges, network.stocks
    if network.horizon is None or not edges.is_pipe.any():
        return
    pipes, inert = np.flatnonzero(edges.is_pipe), np.flatnonzero(edges.inertia)
    law = program.equation("pipe", Nodes.of(edges.named(pipes)))
    first = edges.inertia[inert] * edges.initial_flow[inert]
    program.state(
        "momentum", Stocks.of(edges.named(inert), row=np.searchsorted(pipes, inert), initial=first), law
    )
    law.add(edges.friction[pipes], program.variables["flow"], np.arange(len(pipes)), chosen=pipes)
    law.subtract(1, program.variable("pump", network.pumps), np.searchsorted(pipes, network.pumps.target))

    junctions = np.setdiff1d(np.append(edges.tail[pipes], edges.head[pipes]), stocks.node)
    free = Controls.of(network.nodes.named(junctions), lower=np.full(len(junctions), -np.inf))
    potential = program.variable("potential", free)
    for enter, ends in ((law.subtract, edges.tail[pipes]), (law.add, edges.head[pipes])):
        rows = np.flatnonzero(np.isin(ends, junctions))
        enter(1, potential, rows, chosen=np.searchsorted(junctions, ends[rows]))
        rows = np.flatnonzero(np.isin(ends, stocks.node))
        held = np.searchsorted(stocks.node, ends[rows])
        enter(1 / stocks.capacitance[held], program.states["stock"], rows, chosen=held)
