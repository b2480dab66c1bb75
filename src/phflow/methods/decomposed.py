"""`decomposed`: each part solves its own equations, and the parts agree on port flows and prices.

It is a primal-dual barrier method (Mehrotra's predictor and corrector) whose Newton steps are split
along the ports. Each part reports not only its port flows but how they respond to the port prices,
so agreement takes a few dozen rounds however many parts there are. ADMM, which has the port flows
alone, needs several times as many for four digits; benchmarks/run.py counts both.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from phflow._common import Array
from phflow.checks.flow import check
from phflow.matrices import Incidence
from phflow.methods.coordination import Coordinator
from phflow.methods.polish import polished
from phflow.methods.task import Answer, NoSolution, Options
from phflow.network.columns import Columns
from phflow.network.rewrite import cost_scale, flow_scale, resting_flow
from phflow.results.effort import Effort
from phflow.solvers.workers import Workers
from phflow.symbolic.costs import Congestion

_FEASIBLE = 1e-8
_POLISH_UP_TO = 20_000  # edges; polishing looks at the whole network at once


@dataclass
class _Iterate:
    """`room` holds the distances to the lower and to the upper bounds, and `push` their multipliers."""

    flow: Array
    prices: Array
    room: Array
    push: Array


class _Barrier:
    """The edges that can move, in units of the usual flow and cost."""

    def __init__(self, network: Columns, options: Options) -> None:
        edges = self.edges = network.edges
        self.free = free = np.flatnonzero(edges.lower < edges.capacity)
        self.rest = resting_flow(edges.lower, edges.capacity)
        self.flow_unit = flow_scale(network)
        self.price_unit = cost_scale(network) / self.flow_unit
        self.matrix = Incidence(len(network.nodes), edges.tail, edges.head, edges.gain).columns(free)
        self.supply = (network.nodes.supply - network.net_outflow(self.rest)) / self.flow_unit
        self.bounds = (np.array([edges.lower, edges.capacity]) - self.rest)[:, free] / self.flow_unit
        self.bounded = np.isfinite(self.bounds)
        self.side = np.array([[1.0], [-1.0]]) * self.bounded
        self.curved = np.flatnonzero(edges.curved[free])
        self.curves = Congestion.of(edges, free[self.curved])
        self.coordinator = Coordinator(
            self.matrix, edges.part[free], Workers(options.executor, options.deadline)
        )

    def start(self) -> _Iterate:
        inset = np.minimum((self.bounds[1] - self.bounds[0]) / 2, 1.0)
        flow = np.clip(0.0, self.bounds[0] + inset, self.bounds[1] - inset)
        room = np.where(self.bounded, np.abs(np.where(self.bounded, self.bounds, 0) - flow), 1.0)
        level = max(1.0, float(np.abs(self.derivatives(flow)[0]).mean()))
        return _Iterate(flow, np.zeros(self.matrix.rows), room, level * self.bounded / np.maximum(room, 1.0))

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

    def step(self, at: _Iterate) -> _Iterate:
        slope, curvature = self.derivatives(at.flow)
        mean = (at.room * at.push).sum() / max(self.bounded.sum(), 1)
        # Far from any bound there is no barrier; a little inertia keeps its weight finite.
        inertia = np.where(
            (self.bounded & (at.room < 1e3)).any(axis=0), 1e-10, np.clip(mean, 1e-8, 1e-1) / (1 + at.flow**2)
        )
        weights = 1 / (curvature + (at.push / at.room).sum(axis=0) + inertia)
        imbalance = self.supply - self.matrix.times(at.flow)
        reduced = slope - self.matrix.transposed_times(at.prices)

        def direction(target: Array) -> _Iterate:
            """Newton's step towards room·push = target."""
            drift = weights * ((self.side * target / at.room).sum(axis=0) - reduced)
            prices = self.coordinator.solve(weights, imbalance - self.matrix.times(drift))
            flow = drift + weights * self.matrix.transposed_times(prices)
            room = self.side * flow
            return _Iterate(flow, prices, room, self.bounded * (target - at.push * room) / at.room - at.push)

        def lengths(change: _Iterate, share: float) -> tuple[float, float]:
            primal, dual = (
                min(1.0, share / max(np.max(-new[self.bounded] / old[self.bounded], initial=0), 1e-300))
                for new, old in ((change.room, at.room), (change.push, at.push))
            )
            return (min(primal, dual),) * 2 if len(self.curved) else (primal, dual)

        predictor = direction(np.zeros_like(at.room))
        primal, dual = lengths(predictor, 1.0)
        reached = ((at.room + primal * predictor.room) * (at.push + dual * predictor.push)).sum() / max(
            self.bounded.sum(), 1
        )
        centring = np.clip((reached / mean) ** 3 if mean else 0.0, 0.05 if len(self.curved) else 1e-3, 1.0)
        change = direction(centring * mean - min(primal, dual) * predictor.room * predictor.push)
        primal, dual = lengths(change, 0.995)
        moved = at.flow + primal * change.flow, at.prices + dual * change.prices
        return _Iterate(*moved, at.room + primal * change.room, at.push + dual * change.push)


def solve_decomposed(network: Columns, options: Options) -> Answer:
    effort = Effort("barrier by parts", len(network.edges), len(network.nodes))
    if np.all(network.edges.lower == network.edges.capacity):
        return Answer(np.array(network.edges.lower), np.zeros(len(network.nodes)), effort, 0.0)
    barrier = _Barrier(network, options)
    at, aim = barrier.start(), options.aim(len(network.edges) // 20)
    best: Answer | None = None
    least_error, stalled = np.inf, 0
    while not effort.limit:
        try:
            with np.errstate(all="ignore"):
                at = barrier.step(at)
        except TimeoutError:
            effort.limit = "the time limit"
            break
        except RuntimeError:  # a singular factor: nothing more is to be had
            break
        if not np.abs(np.append(at.flow, at.prices)).max() < 1e30:
            break
        flow, prices = barrier.whole_flow(at.flow), at.prices * barrier.price_unit
        verdict = check(network, flow, prices, convex=True)
        effort.iterations += 1
        feasible = verdict.violation <= _FEASIBLE or (stalled > 2 and verdict.violation <= 100 * _FEASIBLE)
        options.report(
            effort,
            flow,
            cost=verdict.cost,
            gap=verdict.gap if feasible else np.inf,
            violation=verdict.violation,
        )
        if feasible and (best is None or verdict.gap < best.gap):
            best = Answer(flow, prices, effort, verdict.gap)
        error = max(verdict.gap, verdict.violation)
        least_error, stalled = (error, 0) if error < 0.9 * least_error else (least_error, stalled + 1)
        if (best and best.gap <= (options.tolerance if stalled > 1 else aim)) or stalled > 25:
            break
        effort.limit = options.reached_limit(effort.iterations, 200)
    if best is None:
        raise NoSolution(
            "limit" if effort.limit else "infeasible", effort.solver, "no agreement among the parts"
        )
    return polished(network, best, convex=True) if len(network.edges) <= _POLISH_UP_TO else best
