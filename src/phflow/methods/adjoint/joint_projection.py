"""The projection as the LP of all commodities: for linear costs, and where bounds stall the path search."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from phflow.errors import NoSolution
from phflow.formulations.pieces import DEFAULT_COUNT, Congested, Pieces
from phflow.methods.adjoint.defect import Position
from phflow.methods.adjoint.problem import Point
from phflow.methods.options import Options
from phflow.methods.paths.program import MasterProblem
from phflow.methods.paths.routing import PricedRouting, Routing
from phflow.network.data import NetworkData
from phflow.tolerances import RUNAWAY


class JointProjection:
    """The master problem of column generation, with new breakpoints around each iterate."""

    def __init__(self, network: NetworkData, options: Options, known: Routing | None = None) -> None:
        self.program = MasterProblem(network, options, known)
        self._slope, self._is_plain = network.edges.slope, options.rule == "plain"
        self._congested = congested = Congested(network)
        self._spacing = np.full(len(congested.edges), congested.reach / 100)
        self._farthest = congested.farthest

    def _within_reach(self, pieces: Pieces) -> Pieces:
        """Bound the last piece. Otherwise it could be part of a negative cycle of unlimited capacity."""
        return replace(pieces, upper=np.minimum(pieces.upper, self._farthest))

    def start(self) -> PricedRouting:
        """Return a first feasible flow."""
        pieces = self._congested.evenly(1 if self._is_plain else DEFAULT_COUNT, self._congested.reach)
        return self.program.solve(self._slope, self._within_reach(pieces), may_stop=lambda found: True)

    def projected(self, here: Position) -> PricedRouting:
        """Return the flow to step towards: the best for the tangents (plain rule), or else for the curves."""
        congested, slope = self._congested, np.array(here.gradient[:-1])
        flow = here.point.y[congested.edges]
        tangent = congested.curves.slope(flow)
        slope[congested.edges] -= tangent
        straight = Pieces(congested.lower[None], congested.upper[None], tangent[None], 0.0)
        pieces = straight if self._is_plain else congested.around(flow, self._spacing)
        self._latest = self.program.solve(slope, self._within_reach(pieces))
        return self._latest

    def adapt(self, here: Position, reached: Point) -> None:
        """Fit the spacing of the pieces to the step just taken. Raise if the flow grows without limit."""
        congested = self._congested
        before, after = here.point.y[congested.edges], reached.y[congested.edges]
        wanted = congested.wanted((self._latest.prices - self._slope)[congested.edges], after)
        self._spacing = congested.next_spacing(self._spacing, before, after, wanted)
        self._farthest = max(self._farthest, 8 * after.max(initial=0))
        if self._farthest > RUNAWAY * congested.farthest:
            raise NoSolution("unbounded", "adjoint")
