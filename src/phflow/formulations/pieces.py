"""Parallel edges of rising cost in place of an edge with a convex cost."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from phflow._common import Array
from phflow.network.columns import Columns
from phflow.network.rewrite import flow_reach, resting_flow
from phflow.solvers.program import Incidence, LinearProgram
from phflow.symbolic.costs import Congestion, secants

# Breakpoints around a known flow, in units of the spacing: fine nearby, coarse farther out.
_AROUND = np.array([-24, -6, -2, -1, 0, 1, 2, 6, 24])
DEFAULT_COUNT = len(_AROUND) - 1


@dataclass(frozen=True)
class Pieces:
    """A row per piece and a column per congested edge. An edge's flow is the sum of its pieces."""

    lower: Array
    upper: Array
    slope: Array
    offset: float  # the pieces' costs plus this meet the curves at the breakpoints


class Congested:
    """The edges with a smooth nonlinear cost, and ways to cut them into pieces."""

    def __init__(self, network: Columns) -> None:
        edges = network.edges
        self.edges = np.flatnonzero(edges.curved)
        self.curves = Congestion.of(edges, self.edges)
        self.lower, self.upper = edges.lower[self.edges], edges.capacity[self.edges]
        self.reach = flow_reach(network)

    def within(self, reach: float) -> tuple[Array, Array]:
        rest = resting_flow(self.lower, self.upper)
        return np.maximum(self.lower, rest - reach), np.minimum(self.upper, rest + reach)

    def _through(self, breakpoints: Array) -> Pieces:
        """The outer pieces go on to the true bounds, so the pieces allow whatever the edge does."""
        slope = secants(self.curves, breakpoints)
        ends = np.vstack([self.lower, breakpoints[1:-1], self.upper])
        lower, upper = np.zeros_like(slope), np.diff(ends, axis=0)
        lower[0], upper[0] = ends[0], ends[1]
        offset = float(np.sum(self.curves.value(breakpoints[0]) - slope[0] * breakpoints[0]))
        return Pieces(lower, upper, np.nan_to_num(slope, nan=0.0, posinf=1e15, neginf=-1e15), offset)

    def evenly(self, count: int, reach: float) -> Pieces:
        return self._through(np.linspace(*self.within(reach), count + 1))

    def around(self, flow: Array, spacing: Array) -> Pieces:
        return self._through(np.clip(flow + np.outer(_AROUND, spacing), self.lower, self.upper))


def linear_program(network: Columns, pieces: Pieces | None = None) -> tuple[LinearProgram, Array]:
    """The MCNF problem as arrays, and the edge that each of its columns belongs to."""
    edges, supply = network.edges, network.nodes.supply
    matrix = Incidence(len(supply), edges.tail, edges.head, edges.gain)
    if pieces is None:
        return LinearProgram(edges.slope, edges.lower, edges.capacity, matrix, supply, supply), np.arange(
            len(edges)
        )
    plain = np.flatnonzero(~edges.curved)
    owner = np.append(plain, np.tile(np.flatnonzero(edges.curved), len(pieces.slope)))
    cost = edges.slope[owner] + np.append(np.zeros(len(plain)), pieces.slope)
    lower, upper = np.append(edges.lower[plain], pieces.lower), np.append(edges.capacity[plain], pieces.upper)
    return LinearProgram(cost, lower, upper, matrix.columns(owner), supply, supply), owner
