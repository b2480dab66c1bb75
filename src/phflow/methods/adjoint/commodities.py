"""`adjoint` with many commodities. The projection decomposes into a shortest path search per origin.

Each commodity obeys the same linear dynamics, and so does their sum. The cost depends on that sum, so one
state and one adjoint serve them all.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from phflow._common import Array
from phflow.errors import InputError, NoSolution
from phflow.formulations.pieces import DEFAULT_COUNT, Congested, Pieces
from phflow.methods.adjoint.algorithm import descend
from phflow.methods.adjoint.path_search import PathSearch
from phflow.methods.adjoint.problem import Point, Position
from phflow.methods.adjoint.projection import minimize_lagrangian
from phflow.methods.adjoint.static import InitialFlowControl
from phflow.methods.paths.program import MasterProblem, any_routing
from phflow.methods.paths.routing import PricedRouting, Routing
from phflow.methods.paths.shortest import ShortestPaths, goes_by_paths
from phflow.methods.task import Options, Task
from phflow.network.data import NetworkData
from phflow.program.solution import Answer, SolverStats
from phflow.solvers.program import SolverResult
from phflow.tolerances import PIVOT_ROUNDING, RUNAWAY

_PATIENCE = 20  # the LP takes over after so many rounds that do not halve the gap


def solve_routing(task: Task, options: Options) -> Answer:
    if not options.solver.is_one_of(None, "highs"):
        raise InputError(
            f"with commodities, 'adjoint' takes shortest paths and HiGHS, not {options.solver.name!r}"
        )
    projection: CommodityProjection | None = None
    try:
        problem = TotalFlowControl(task.network, options)
        projection = CommodityProjection(task.network, problem, options)
        start = _as_point(task.network, projection.proof.paths)
        found = descend(problem, start, options, keep_iterates=True, projector=projection.reporting_to)
    except NoSolution as failure:
        if failure.status != "limit" or projection is None:
            raise
        return projection.proof.answer(task.network, SolverStats(limit="the time limit", engine="arrays"))
    return found.proof.answer(task.network, found.stats, found.gap)


class TotalFlowControl(InitialFlowControl):
    """The control is the total flow on each edge.

    One more entry, on an artificial loop of cost 1, holds what the commodities' own costs add.
    """

    def __init__(self, network: NetworkData, options: Options) -> None:
        edges = network.edges.appended(["own costs"], cost=1.0, lower=-math.inf)
        super().__init__(replace(network, edges=edges), options, convex=True)
        # Each step stays among the routings of the commodities, and these conserve their flow.
        self.row_lower, self.row_upper = np.outer([-np.inf, np.inf], np.ones(len(network.nodes)))


def _as_point(network: NetworkData, routing: Routing) -> Array:
    """Return the control of TotalFlowControl that a routing stands for."""
    return np.append(routing.total[: len(network.edges)], routing.surcharges)


class JointProjection:
    """The projection as the LP of all commodities: for linear costs, and where bounds stall the path search.

    It is the master problem of column generation, with new breakpoints around each iterate.
    """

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


class CommodityProjection:
    """The choice of the flow to step towards, and the proof of how much is left to save.

    The paper's plain rule steps towards the shortest paths: that is the method of Frank and Wolfe. The
    default steps towards the best flow on all paths found so far. The LP of all commodities takes over
    where bounds hold up the descent.
    """

    def __init__(self, network: NetworkData, problem: TotalFlowControl, options: Options) -> None:
        self._network, self._problem, self._options, self._stats = network, problem, options, SolverStats()
        self._shortest, edges = ShortestPaths(network), network.edges
        self._joint: JointProjection | None = None
        self._bounds: list[PricedRouting] = []  # the prices with the best bound so far, and any new ones
        self._possible, self._is_priced = math.inf, False  # the saving that they leave possible
        self._to_halve, self._waited = math.inf, 0
        self._is_plain = options.rule == "plain" or not len(problem.curved)  # the same if costs are linear
        self._is_simple = bool(goes_by_paths(network).all())
        # A user's function may have no value beyond its bounds, where the search could lead.
        is_risky = ((edges.lower > 0) | (edges.capacity < np.inf))[list(edges.function)].any()
        if (self._is_simple or not self._is_plain) and not is_risky:
            self.proof = any_routing(network, options)
        else:
            self._joint = JointProjection(network, options)
            self.proof = self._joint.start()
        self._routing = self._target = self.proof.paths
        self._search = PathSearch(self._shortest, self._routing, options)

    def reporting_to(self, stats: SolverStats) -> CommodityProjection:
        self._stats = stats
        self._note_size()
        return self

    def _note_size(self) -> None:
        stats, program = self._stats, self._joint and self._joint.program
        stats.engine, stats.solver = "arrays", "highs" if program else "dijkstra"
        stats.variables = program.width if program else len(self._routing)
        stats.constraints = program.height if program else len(self._shortest.trips.amount)

    def _room(self, flow: Array, target: Routing) -> float:
        """Return the share of the way from this flow to the target that keeps the bounds."""
        edges, total = self._network.edges, target.total[: len(flow)]
        nearest = np.clip(total, edges.lower, edges.capacity)
        # The target meets a fixed flow already, as exactly as an LP can.
        is_beyond = (np.abs(total - nearest) > PIVOT_ROUNDING * nearest) & (edges.lower < edges.capacity)
        is_beyond &= total != flow
        return max(float(np.min((nearest - flow)[is_beyond] / (total - flow)[is_beyond], initial=1)), 0.0)

    def _saving(self, here: Position, bound: PricedRouting) -> float:
        """Bound the saving that is left, by weak duality: that of the edges plus that of the commodities."""
        prices = np.append(bound.prices, 1.0)
        reduced = here.gradient - prices
        _, of_edges = minimize_lagrangian(self._problem, here.point, reduced, self._problem.curves)
        return max(of_edges, 0.0) + max(float(prices @ here.point.y) - bound.least, 0.0)

    def gap(self, here: Position) -> float:
        if self._joint is None:
            if self._is_priced:  # no step has changed the prices
                return self._possible / here.point.cost_size
            self._bounds.append(self._search.extend(here.point.y[:-1], here.gradient[:-1]))
            self._is_priced = True
        if not self._bounds:
            return math.inf
        savings = [self._saving(here, bound) for bound in self._bounds]
        self.proof = replace(self._bounds[int(np.argmin(savings))], paths=self._routing)
        self._bounds, self._possible = [self.proof], min(savings)
        return self._possible / here.point.cost_size

    def _by_paths(self, here: Position) -> Routing | None:
        """Return the routing to step towards, or None if the LP must take over."""
        self._waited += 1
        if self._possible <= self._to_halve / 2:
            self._to_halve, self._waited = self._possible, 0
        target: Routing | None
        if self._is_plain:
            target = self._shortest.all_or_nothing(self._search.routing, here.gradient[:-1])
        else:
            target = self._search.improve(self._possible)
        if target is None:
            return None
        room = self._room(here.point.y[:-1], target)
        if (room < 1 or not self._is_simple) and (self._is_plain or self._waited > _PATIENCE):
            return None
        return self._routing.towards(target, room)

    def step(self, here: Position) -> SolverResult | None:
        self._stats.iterations += 1
        target = self._by_paths(here) if self._joint is None else None
        if target is None:
            self._joint = self._joint or JointProjection(self._network, self._options, self._search.routing)
            try:
                self._bounds.append(self._joint.projected(here))
            except NoSolution as failure:
                if failure.status == "unbounded":
                    raise
                self._stats.limit = failure.as_limit
                return None
        self._target = self._bounds[-1].paths if target is None else target
        step = _as_point(self._network, self._target) - here.point.y
        return SolverResult("optimal", self._stats.solver, step)

    def moved(self, here: Position, reached: Point, length: float, step: SolverResult) -> None:
        self._routing, self._is_priced = self._routing.towards(self._target, length), False
        if self._joint is None:
            if self._is_plain:
                self._search.move_to(self._routing)
            self._routing = self._search.without_idle_paths(self._routing)
        else:
            self._joint.adapt(here, reached)
        self._note_size()
