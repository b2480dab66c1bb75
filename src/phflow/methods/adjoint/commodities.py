"""`adjoint` with many commodities. The projection falls apart into shortest paths, a search per origin.

Each commodity obeys the same linear dynamics, and so does their sum. The cost depends on that sum, so one
state and one adjoint serve them all.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from phflow._common import Array
from phflow.errors import InputError
from phflow.formulations.pieces import DEFAULT_COUNT, Congested, Pieces
from phflow.matrices import dot
from phflow.methods.adjoint.algorithm import descend
from phflow.methods.adjoint.curvature import best_responses
from phflow.methods.adjoint.defect import Position
from phflow.methods.adjoint.path_newton import MarginalCosts, PathNewton
from phflow.methods.adjoint.problem import Point
from phflow.methods.adjoint.static import InitialFlowControl
from phflow.methods.commodities.program import Shared, SharedProgram
from phflow.methods.commodities.routing import Routing
from phflow.methods.commodities.shortest import ShortestPaths, goes_by_paths
from phflow.methods.options import Options
from phflow.methods.task import Answer, StaticTask
from phflow.network.columns import Columns
from phflow.results.effort import Effort
from phflow.solvers.program import NoSolution, Solution
from phflow.tolerances import PATHS_SETTLED, ROUNDING, RUNAWAY


def solve(task: StaticTask, options: Options) -> Answer:
    if options.start is not None:
        raise InputError("start is one flow, and does not say which commodity is where; leave it out")
    if not options.solver.is_one_of(None, "highs"):
        raise InputError(
            f"with commodities, 'adjoint' takes shortest paths and HiGHS, not {options.solver.name!r}"
        )
    problem = TotalFlowControl(task.network, options)
    projection = CommodityProjection(task.network, problem, options)
    try:
        found = descend(problem, projection.point, options, keep_iterates=True, projector=projection.noting)
    except NoSolution as failure:
        if failure.status != "limit":
            raise
        return projection.proof.answer(task.network, Effort(limit="the time limit"))
    return found.proof.answer(task.network, found.effort, found.gap)


class TotalFlowControl(InitialFlowControl):
    """The control is the total flow. One more entry, on a loop of cost 1, is what own costs add to it."""

    def __init__(self, network: Columns, options: Options) -> None:
        edges = network.edges.appended(["own costs"], cost=1.0, lower=-math.inf)
        super().__init__(replace(network, edges=edges), options, convex=True)
        # Each step stays among the routings of the commodities, and these conserve their flow.
        self.row_lower, self.row_upper = np.outer([-np.inf, np.inf], np.ones(len(network.nodes)))


def _as_point(routing: Routing) -> Array:
    return np.append(routing.total, routing.surcharges)


class CommodityProjection:
    """By shortest paths for as long as the commodities do not contend for a capacity, and then by their LP.

    The paper's plain rule steps towards the projection itself: that is the method of Frank and Wolfe. The
    default steps towards the best flow on all paths found so far.
    """

    def __init__(self, network: Columns, problem: TotalFlowControl, options: Options) -> None:
        self._network, self._problem, self._options, self._effort = network, problem, options, Effort()
        self._by_paths, self._congested = goes_by_paths(network), Congested(network)
        self._shortest = ShortestPaths(network, network.many.trips)
        self._newton = PathNewton(network.many.trips.amount, options.deadline)
        self._program: SharedProgram | None = None
        self._spacing = np.full(len(self._congested.edges), self._congested.reach / 100)
        self._farthest = self._congested.farthest
        self._bounds: list[Shared] = []  # the prices that have proven most so far, and the latest
        self._latest: Shared | None = None
        self._possible = math.inf  # the saving that they leave possible
        self.proof = self._start()
        self._routing = self._target = self.proof.routing

    def noting(self, effort: Effort) -> CommodityProjection:
        self._effort = effort
        self._note_size()
        return self

    def _note_size(self) -> None:
        effort, program = self._effort, self._program
        effort.engine, effort.solver = "arrays", "highs" if program else "dijkstra"
        effort.variables = program.width if program else len(self._routing)
        effort.constraints = program.height if program else len(self._shortest.trips.amount)

    @property
    def point(self) -> Array:
        return _as_point(self._routing)

    def _fits(self, routing: Routing) -> bool:
        return bool(np.all(routing.total <= self._network.edges.capacity * (1 + ROUNDING)))

    def _start(self) -> Shared:
        """Everyone takes the way that is cheapest on empty edges, as far as the capacities allow."""
        edges, congested = self._network.edges, self._congested
        # A user's function may have no value beyond its capacity, where Newton's steps could lead.
        if self._by_paths.all() and not np.isfinite(edges.capacity[list(edges.function)]).any():
            prices = np.array(edges.slope)
            prices[congested.edges] += congested.curves.slope(np.zeros(len(congested.edges)))
            least, paths = self._shortest.at(prices)
            if np.isinf(least).any():
                raise NoSolution("infeasible", "dijkstra")
            routing = self._shortest.all_or_nothing(paths, prices)
            if self._fits(routing):
                return Shared(routing, prices, {}, dot(least, self._shortest.trips.amount))
        self._program = SharedProgram(self._network, self._by_paths, self._options)
        pieces = congested.evenly(1 if self._options.rule == "plain" else DEFAULT_COUNT, congested.reach)
        return self._program.solve(edges.slope, self._within_reach(pieces), may_stop=lambda found: True)

    def _within_reach(self, pieces: Pieces) -> Pieces | None:
        """The last piece is open-ended, and a cycle over it might seem to pay for ever."""
        if not len(self._congested.edges):
            return None
        return replace(pieces, upper=np.minimum(pieces.upper, self._farthest))

    def _saving(self, here: Position, bound: Shared) -> float:
        """By weak duality: what the edges could save at these prices, and what the commodities could."""
        prices = np.append(bound.prices, 1.0)
        _, of_edges = best_responses(self._problem, here.point, here.gradient - prices, self._problem.curves)
        return max(of_edges, 0.0) + max(float(prices @ here.point.y) - bound.least, 0.0)

    def gap(self, here: Position) -> float:
        if self._program is None and not self._bounds:
            prices = here.gradient[:-1]
            least, self._target = self._shortest.added_to(self._routing, prices)
            self._bounds = [Shared(self._routing, prices, {}, dot(least, self._shortest.trips.amount))]
        if not self._bounds:
            return math.inf
        savings = [self._saving(here, bound) for bound in self._bounds]
        self._bounds = [self._bounds[int(np.argmin(savings))]]
        self.proof, self._possible = replace(self._bounds[0], routing=self._routing), min(savings)
        return self._possible / here.point.cost_size

    def _over_paths(self, here: Position) -> Routing:
        flow, gradient, congested = here.point.y[:-1], here.gradient[:-1], self._congested
        if self._options.rule == "plain":
            return self._shortest.all_or_nothing(self._target, gradient)
        marginal = MarginalCosts(congested.curves, congested.edges, flow, gradient)
        return self._newton.improved(self._target, flow, marginal, PATHS_SETTLED * self._possible)

    def _by_program(self, here: Position, program: SharedProgram) -> Routing:
        """The default rule adds to the gradient how each curve bends away from its tangent."""
        congested, slope = self._congested, np.array(here.gradient[:-1])
        flow = here.point.y[congested.edges]
        tangent = congested.curves.slope(flow)
        slope[congested.edges] -= tangent
        if self._options.rule == "plain":
            pieces = Pieces(congested.lower[None], congested.upper[None], tangent[None], 0.0)
        else:
            pieces = congested.around(flow, self._spacing)
        self._latest = program.solve(slope, self._within_reach(pieces))
        self._bounds.append(self._latest)
        return self._latest.routing

    def step(self, here: Position) -> Solution | None:
        self._effort.iterations += 1
        if self._program is None:
            self._target = self._over_paths(here)
            if not self._fits(self._target):
                self._program = SharedProgram(self._network, self._by_paths, self._options, self._target)
        if self._program is not None:
            try:
                self._target = self._by_program(here, self._program)
            except NoSolution as failure:
                if failure.status == "unbounded":
                    raise
                self._effort.limit = (
                    "the time limit" if failure.status == "limit" else "the solver's precision"
                )
                return None
        return Solution("optimal", self._effort.solver, _as_point(self._target) - here.point.y)

    def moved(self, here: Position, reached: Point, length: float, step: Solution) -> None:
        self._routing = self._routing.towards(self._target, length)
        if self._program is None:
            self._routing, self._bounds = self._routing.only(self._routing.amount > 0), []
        elif self._latest is not None:
            congested = self._congested
            before, after = here.point.y[congested.edges], reached.y[congested.edges]
            marginal = (self._latest.prices - self._network.edges.slope)[congested.edges]
            self._spacing = congested.next_spacing(
                self._spacing, before, after, congested.wanted(marginal, after)
            )
            self._farthest = max(self._farthest, 8 * after.max(initial=0))
            if self._farthest > RUNAWAY * congested.farthest:
                raise NoSolution("unbounded", "adjoint")
        self._note_size()
