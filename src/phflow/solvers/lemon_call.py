"""The call to LEMON. Run as a script, it reads its arguments from stdin and writes the answer to stdout."""

from __future__ import annotations

import pickle
import sys
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from phflow._common import Array


def network_simplex(
    tail: Array, head: Array, supply: Array, capacity: Array, cost: Array
) -> tuple[Array, Array] | str:
    """Return the optimal flows and node potentials, or LEMON's message if there are none."""
    import pylmcf

    graph = pylmcf.Graph(len(supply), tail, head)
    graph.set_node_supply(supply)
    graph.set_edge_capacities(capacity)
    graph.set_edge_costs(cost)
    try:
        graph.solve()
    except RuntimeError as error:
        return str(error)
    return graph.result(), graph.potentials()


if __name__ == "__main__":
    pickle.dump(network_simplex(*pickle.load(sys.stdin.buffer)), sys.stdout.buffer)
