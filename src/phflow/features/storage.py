"""Reservoirs."""

from __future__ import annotations

import numpy as np

from phflow.matrices import Triplets
from phflow.network.data import Coupling, NetworkData
from phflow.program.blocks import Program


def add_storage(program: Program, network: NetworkData) -> None:
    """Add the stock of each commodity in each reservoir. Those at one node share its capacity:

    balance[v, k]:       stock'[v, k] + leak[v]·stock[v, k] + … = supply[v, k]
    stock_capacity[v]:   Σ_k size[k]·stock[v, k] ≤ capacity[v]
    """
    if network.horizon is None:
        return
    stocks, capacity = network.stocks, network.nodes.capacity
    stock = program.state("stock", stocks, program.balance)
    # A stock that is alone at its node keeps that capacity by its own bound.
    is_shared = (np.bincount(stocks.node, minlength=len(capacity)) > 1) & np.isfinite(capacity)
    if is_shared.any():
        shared, members = np.flatnonzero(is_shared), np.flatnonzero(is_shared[stocks.node])
        rows, sizes = np.searchsorted(shared, stocks.node[members]), network.many.size[stocks.owner[members]]
        matrix = Triplets((len(shared), len(stocks)), rows, stock.first + members, sizes)
        program.state_limits = Coupling(
            matrix, np.full(len(shared), -np.inf), capacity[shared], network.nodes.named(shared)
        )
