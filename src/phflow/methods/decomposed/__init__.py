"""`decomposed`: a primal-dual barrier method (Mehrotra's) whose Newton steps are split by parts.

Each part reports not only its port flows but how they respond to the port prices,
so agreement takes a few dozen rounds however many parts there are. ADMM, which has the port flows
alone, needs several times as many for four digits; benchmarks/run.py counts both.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from phflow._common import Array
from phflow.checks.flow import check_flow
from phflow.deadline import TimeLimitExceeded
from phflow.errors import NoSolution
from phflow.matrices import Incidence
from phflow.methods.decomposed.coordination import Coordinator
from phflow.methods.shared.feasibility import negative_cycle
from phflow.methods.shared.grids import solve_expanded
from phflow.methods.shared.polish import polished
from phflow.methods.shared.workers import Workers
from phflow.methods.task import Options, Task
from phflow.network.data import NetworkData
from phflow.network.scales import cost_scale, flow_scale, resting_flow
from phflow.program.solution import Answer, SolverStats
from phflow.symbolic.costs import Congestion
from phflow.tolerances import REGULARIZATION, TINY, VIOLATION_ALLOWED

# A barrier iterate with a smaller violation is feasible: a hundredth of VIOLATION_ALLOWED.
FEASIBLE_ITERATE = 1e-8
# An iterate above this, in units of the usual flow and price, has diverged.
DIVERGED = 1e30

_POLISH_UP_TO = 20_000  # edges; polishing looks at the whole network at once
# A bound farther away than this many usual flows has a barrier too weak to regularize the step.
FAR_FROM_BOUND = 1e3
# A proximal term then takes its place. Its weight is the mean complementarity, within these limits.
PROXIMAL_RANGE = (1e-8, 1e-1)
# The least centring parameter. With a smaller one, the iterates would run into the bounds.
LEAST_CENTRING = 1e-3


def solve(task: Task, options: Options) -> Answer:
    """Take interior-point steps until the residuals are within the tolerance."""
    if task.grid is not None:  # each part keeps its copies of all time steps
        return solve_expanded(task, options, solve)
    network = task.network
    if task.start is None and negative_cycle(network):
        raise NoSolution("unbounded", "decomposed")
    stats = SolverStats("barrier by parts", len(network.edges), len(network.nodes))
    if np.all(network.edges.lower == network.edges.capacity):
        return Answer(np.array(network.edges.lower), np.zeros(len(network.nodes)), stats, 0.0)
    barrier = Barrier(network, options)
    at, aim = barrier.start(), options.aim(len(network.edges) // 20)
    best: Answer | None = None
    least_error, stalled = np.inf, 0
    while not stats.limit:
        try:
            with np.errstate(all="ignore"):
                at = barrier.step(at)
        except (TimeoutError, TimeLimitExceeded):
            stats.limit = "the time limit"
            break
        except RuntimeError:  # a singular matrix: no further step is possible
            break
        if not np.abs(np.append(at.flow, at.prices)).max() < DIVERGED:
            break
        flow, prices = barrier.whole_flow(at.flow), at.prices * barrier.price_unit
        residuals = check_flow(network, flow, prices, convex=True)
        stats.iterations += 1
        feasible = residuals.violation <= (VIOLATION_ALLOWED if stalled > 2 else FEASIBLE_ITERATE)
        gap = residuals.gap if feasible else np.inf
        options.report(stats, flow, cost=residuals.cost, gap=gap, violation=residuals.violation)
        if feasible and (best is None or residuals.gap < best.gap):
            best = Answer(flow, prices, stats, residuals.gap)
        error = max(residuals.gap, residuals.violation)
        least_error, stalled = (error, 0) if error < 0.9 * least_error else (least_error, stalled + 1)
        if (best and best.gap <= (options.tolerance if stalled > 1 else aim)) or stalled > 25:
            break
        stats.limit = options.reached_limit(stats.iterations, 200)
    if best is None:
        status = "limit" if stats.limit else "infeasible"
        raise NoSolution(status, stats.solver, "no agreement among the parts")
    return polished(network, best, convex=True) if len(network.edges) <= _POLISH_UP_TO else best


@dataclass
class InteriorPoint:
    """An iterate. `slack` holds the distances to the lower and upper bounds, each with its `multiplier`."""

    flow: Array
    prices: Array
    slack: Array
    multiplier: Array


class Barrier:
    """The barrier problem over the edges that are not fixed, in units of the usual flow and cost."""

    def __init__(self, network: NetworkData, options: Options) -> None:
        edges = self.edges = network.edges
        self.free = free = np.flatnonzero(edges.lower < edges.capacity)
        self.rest = resting_flow(edges.lower, edges.capacity)
        self.flow_unit = flow_scale(network)
        self.price_unit = cost_scale(network) / self.flow_unit
        self.matrix = Incidence(len(network.nodes), edges.tail, edges.head, edges.gain).columns(free)
        self.supply = (network.nodes.supply - network.matrix.times(self.rest)) / self.flow_unit
        self.bounds = (np.array([edges.lower, edges.capacity]) - self.rest)[:, free] / self.flow_unit
        self.bounded = np.isfinite(self.bounds)
        self.side = np.array([[1.0], [-1.0]]) * self.bounded
        self.curved = np.flatnonzero(edges.has_nonlinear_cost[free])
        self.curves = Congestion.of(edges, free[self.curved])
        workers = Workers(options.executor, options.deadline)
        self.coordinator = Coordinator(self.matrix, edges.part[free], workers)

    def start(self) -> InteriorPoint:
        inset = np.minimum((self.bounds[1] - self.bounds[0]) / 2, 1.0)
        flow = np.clip(0.0, self.bounds[0] + inset, self.bounds[1] - inset)
        slack = np.where(self.bounded, np.abs(np.where(self.bounded, self.bounds, 0) - flow), 1.0)
        level = max(1.0, float(np.abs(self.derivatives(flow)[0]).mean()))
        multiplier = level * self.bounded / np.maximum(slack, 1.0)
        return InteriorPoint(flow, np.zeros(self.matrix.rows), slack, multiplier)

    def whole_flow(self, flow: Array) -> Array:
        whole = np.array(self.rest)
        whole[self.free] += self.flow_unit * flow
        return np.clip(whole, self.edges.lower, self.edges.capacity)

    def derivatives(self, flow: Array) -> tuple[Array, Array]:
        slope, curvature = self.edges.slope[self.free], np.zeros(len(flow))
        x = self.rest[self.free[self.curved]] + self.flow_unit * flow[self.curved]
        slope[self.curved] += self.curves.slope(x)
        curvature[self.curved] = self.curves.curvature(x) * self.flow_unit
        return slope / self.price_unit, curvature / self.price_unit

    def _complementarity(self, slack: Array, multiplier: Array) -> float:
        return (slack * multiplier).sum() / max(self.bounded.sum(), 1)

    def step(self, at: InteriorPoint) -> InteriorPoint:
        slope, curvature = self.derivatives(at.flow)
        mean = self._complementarity(at.slack, at.multiplier)
        # Far from all bounds the barrier vanishes. A small proximal term keeps the edge's weight finite.
        near_bound = (self.bounded & (at.slack < FAR_FROM_BOUND)).any(axis=0)
        proximal = np.where(near_bound, REGULARIZATION, np.clip(mean, *PROXIMAL_RANGE) / (1 + at.flow**2))
        weights = 1 / (curvature + (at.multiplier / at.slack).sum(axis=0) + proximal)
        imbalance = self.supply - self.matrix.times(at.flow)
        reduced = slope - self.matrix.transposed_times(at.prices)

        def direction(target: Array) -> InteriorPoint:
            """Return Newton's step towards slack·multiplier = target."""
            drift = weights * ((self.side * target / at.slack).sum(axis=0) - reduced)
            prices = self.coordinator.solve(weights, imbalance - self.matrix.times(drift))
            flow = drift + weights * self.matrix.transposed_times(prices)
            slack = self.side * flow
            multiplier = self.bounded * (target - at.multiplier * slack) / at.slack - at.multiplier
            return InteriorPoint(flow, prices, slack, multiplier)

        def lengths(change: InteriorPoint, share: float) -> tuple[float, float]:
            primal, dual = (
                min(1.0, share / max(np.max(-new[self.bounded] / old[self.bounded], initial=0), TINY))
                for new, old in ((change.slack, at.slack), (change.multiplier, at.multiplier))
            )
            return (min(primal, dual),) * 2 if len(self.curved) else (primal, dual)

        predictor = direction(np.zeros_like(at.slack))
        primal, dual = lengths(predictor, 1.0)
        predicted = at.multiplier + dual * predictor.multiplier
        reached = self._complementarity(at.slack + primal * predictor.slack, predicted)
        least = 0.05 if len(self.curved) else LEAST_CENTRING
        centring = np.clip((reached / mean) ** 3 if mean else 0.0, least, 1.0)
        change = direction(centring * mean - min(primal, dual) * predictor.slack * predictor.multiplier)
        primal, dual = lengths(change, 0.995)
        moved = at.flow + primal * change.flow, at.prices + dual * change.prices
        multiplier = at.multiplier + dual * change.multiplier
        return InteriorPoint(*moved, at.slack + primal * change.slack, multiplier)
