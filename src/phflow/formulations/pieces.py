"""Parallel edges of rising cost in place of an edge with a convex cost."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from phflow._common import Array
from phflow.network.data import NetworkData
from phflow.network.scales import flow_scale, flow_upper_bound, forced_total, resting_flow, typical
from phflow.symbolic.costs import Congestion, secants
from phflow.tolerances import STEEPEST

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

    def filled(self, flow: Array) -> Array:
        """Split these flows among the pieces, filling the cheaper ones first."""
        ends = np.cumsum(self.upper, axis=0)
        ends[-1] = np.inf
        return np.diff(np.minimum(ends, flow), axis=0, prepend=0)

    def cost(self, flow: Array) -> float:
        return float(np.sum(self.slope * self.filled(flow))) + self.offset


class Congested:
    """The edges with a smooth nonlinear cost, and ways to cut them into pieces."""

    def __init__(self, network: NetworkData) -> None:
        edges = network.edges
        self.edges = np.flatnonzero(edges.has_nonlinear_cost)
        self.curves = Congestion.of(edges, self.edges)
        self.lower, self.upper = edges.lower[self.edges], edges.capacity[self.edges]
        self._usual_slope = typical(edges.slope, 0.0)
        self.farthest = flow_upper_bound(network.sizing)
        # The range of flows that the first pieces cover.
        self.reach = max(forced_total(network.sizing), flow_scale(network.sizing))

    def within(self, reach: float) -> tuple[Array, Array]:
        rest = resting_flow(self.lower, self.upper)
        return np.maximum(self.lower, rest - reach), np.minimum(self.upper, rest + reach)

    def _through(self, breakpoints: Array, flow: Array) -> Pieces:
        """Return the secants through these breakpoints. The outer pieces extend to the edge's bounds."""
        steepest = STEEPEST * max(
            self._usual_slope, np.abs(np.nan_to_num(self.curves.slope(flow))).max(initial=0)
        )
        slope = np.clip(np.nan_to_num(secants(self.curves, breakpoints)), -steepest, steepest)
        ends = np.vstack([self.lower, breakpoints[1:-1], self.upper])
        lower, upper = np.zeros_like(slope), np.diff(ends, axis=0)
        lower[0], upper[0] = ends[0], ends[1]
        offset = float(np.sum(self.curves.value(breakpoints[0]) - slope[0] * breakpoints[0]))
        return Pieces(lower, upper, slope, offset)

    def evenly(self, count: int, reach: float) -> Pieces:
        """Return `count` equal pieces per edge, over the flows within `reach`."""
        lower, upper = self.within(reach)
        modest = np.clip(reach / 4, lower, lower + (upper - lower) / 2)
        return self._through(np.linspace(lower, upper, count + 1), modest)

    def around(self, flow: Array, spacing: Array) -> Pieces:
        """Return pieces that are `spacing` wide near `flow`, and wider farther out."""
        return self._through(np.clip(flow + np.outer(_AROUND, spacing), self.lower, self.upper), flow)

    def wanted(self, marginal: Array, flow: Array) -> Array:
        """Return the flows at which the curves have these slopes."""
        return self.curves.at_slope(
            marginal, *self.within(max(self.farthest, 2 * np.abs(flow).max(initial=0)))
        )

    def next_spacing(self, spacing: Array, before: Array, after: Array, wanted: Array) -> Array:
        """Return the next width of the pieces: about the distance that the flow has still to move."""
        left = np.minimum(np.abs(wanted - after), np.maximum(self.reach, np.abs(after)))
        return np.maximum(np.maximum(left, np.abs(after - before) / 4), spacing / 4)

    def exact_at(self, flow: Array, count: int) -> Pieces:
        """Return equal pieces, with the nearest breakpoint moved onto each flow, so its cost is exact."""
        lower, upper = self.within(self.reach)
        breakpoints = np.linspace(np.minimum(lower, flow), np.maximum(upper, flow), count + 1)
        breakpoints[np.abs(breakpoints - flow).argmin(axis=0), np.arange(len(flow))] = flow
        pieces = self._through(breakpoints, flow)
        return replace(
            pieces, offset=pieces.offset + float(self.curves.value(flow).sum()) - pieces.cost(flow)
        )
