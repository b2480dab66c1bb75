"""Certificates of infeasibility for multicommodity flows, by Farkas' lemma.

Give each edge a weight. Every unit of a trip uses at least the weight of its shortest path, and the edges
offer their capacities times their weights. If the trips need more than the edges offer, no flow is feasible.
"""

from __future__ import annotations

import numpy as np

from phflow._common import Array
from phflow.errors import NoSolution
from phflow.methods.paths.shortest import ShortestPaths
from phflow.tolerances import VIOLATION_ALLOWED


class Overloaded(NoSolution):
    """The `weights` of the edges prove that every flow violates the bounds, by at least `excess` in all."""

    def __init__(self, weights: Array, excess: float) -> None:
        super().__init__("infeasible", "highs")
        self.weights, self.excess = weights, excess


def require_room(shortest: ShortestPaths, tolls: Array) -> None:
    """Raise Overloaded if the tolls on the edges of the network, taken as weights, prove that no flow fits.

    The highest tolls are tried first and alone, because that proof names the fewest edges.
    """
    capacity = shortest.graph.network.edges.capacity
    amounts, highest = shortest.trips.amount, tolls[capacity < np.inf].max(initial=0)
    if not highest > 0:
        return
    for share in (0.9, 0.5, 0.1, 0.0):
        is_weighed = (tolls > share * highest) & (capacity < np.inf)
        weights = is_weighed * (1.0 if share >= 0.5 else tolls / highest)
        least, _ = shortest.at(shortest.graph.padded(weights), np.zeros(len(amounts)), with_costs=False)
        needed = float(least @ amounts)
        offered = float(weights[is_weighed] @ capacity[is_weighed])
        if needed > offered * (1 + VIOLATION_ALLOWED):
            raise Overloaded(weights, needed - offered)
