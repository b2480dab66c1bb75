"""A reduction rewrites a network as a simpler one, and knows how to map a solution back."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from phflow.network.data import NetworkData
from phflow.program.solution import Solution

Inverse = Callable[[Solution], Solution]


def unchanged(solution: Solution) -> Solution:
    return solution


class Reduction(NamedTuple):
    """A rewritten network, and the function that turns its solution into one of the original network.

    Every reduction appends its new nodes and edges, so the original ones keep their rows.
    """

    network: NetworkData
    invert: Inverse = unchanged

    def then(self, reduce: Callable[[NetworkData], Reduction]) -> Reduction:
        """Apply a further reduction. The last one to be applied is the first to be inverted."""
        reduced = reduce(self.network)
        return Reduction(reduced.network, lambda solution: self.invert(reduced.invert(solution)))
