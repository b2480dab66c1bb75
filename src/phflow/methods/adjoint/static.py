"""`adjoint` on a static network: the paper's control problem, with the initial flow as the control."""

from __future__ import annotations

import numpy as np

from phflow._common import Array
from phflow.checks.costs import cost_size, usual_cost
from phflow.matrices import Matrix
from phflow.methods.adjoint.algorithm import descend
from phflow.methods.adjoint.problem import Point, curved_values
from phflow.methods.task import Options, Task
from phflow.network.data import NetworkData
from phflow.network.scales import flow_scale, flow_upper_bound, inner_flow
from phflow.program.solution import Answer
from phflow.symbolic.costs import Congestion, Curves, Delivery
from phflow.systems.integration import Integrator, Path
from phflow.systems.structure import closed_loop


def solve_static(task: Task, options: Options) -> Answer:
    """Descend from the start. If there is no feasible one, the first projections restore conservation."""
    problem = InitialFlowControl(task.network, options, task.convex)
    start = inner_flow(task.network, uneven=True) if task.start is None else task.start
    found = descend(problem, start, options, keep_iterates=True)
    return Answer(found.point.y, found.proof, found.stats, found.gap)


class InitialFlowControl:
    """min (1/T) ∫ C(x(t)) dt over w = x(0), for z = (ρ, x) under the feedback u = −A x.

    The cost is integrated itself: its square would only rescale the gradient, and is wrong where the
    cost can be negative.
    """

    def __init__(self, network: NetworkData, options: Options, convex: bool) -> None:
        self.network, edges = network, network.edges
        self.lower, self.upper = edges.lower, edges.capacity
        self.row_lower = self.row_upper = network.nodes.supply
        self.size = np.full(len(edges), flow_scale(network))
        self.reach = np.full(len(edges), flow_upper_bound(network))
        self.curved = edges.nonlinear
        self.share = np.full(len(self.curved), 1 / max(len(self.curved), 1))
        self._congestion = Congestion.of(edges, self.curved)
        self.curves: Curves | None = self._congestion if convex and len(self.curved) else None
        self.linear_rows = not edges.gain_function
        self._delivery = Delivery(edges.gain_function)
        self._matrix, self._gain = network.matrix, edges.gain
        self._usual_cost = usual_cost(network)
        self._mesh, self._scheme = options.static_grid(usual_elements=1)
        self._weights = self._mesh.weights(self._scheme) / self._mesh.horizon
        self._no_input = np.empty((len(self._weights), 0))
        self._integrator = Integrator(closed_loop(network), self._mesh, self._scheme)

    def _flows(self, path: Path) -> Array:
        return path.at_points[:, len(self.row_lower) :]

    def forward(self, y: Array) -> Point:
        edges, w = self.network.edges, np.clip(y, self.lower, self.upper)
        arriving = edges.gain * self._delivery(w)
        if edges.gain_function:  # A(x) keeps its initial value, as x does
            gain = np.divide(arriving, w, out=np.ones(len(w)), where=w != 0)
            self._integrator = Integrator(closed_loop(self.network, gain), self._mesh, self._scheme)
        count = len(self.row_lower)
        path = self._integrator.forward(np.append(np.zeros(count), w), self._no_input)
        costs = np.zeros(len(w))
        for weight, flow in zip(self._weights, self._flows(path), strict=True):
            costs += weight * edges.slope * flow
            costs[self.curved] += weight * self._congestion.value(flow[self.curved])
        outflow = self.network.matrix.times(w)
        if edges.gain_function:
            outflow += np.bincount(edges.head, edges.gain * w - arriving, count)
        return Point(w, path, float(costs.sum()), cost_size(costs, self._usual_cost), outflow)

    def backward(self, point: Point) -> Array:
        slopes = Path(np.zeros_like(point.path.at_ends), np.zeros_like(point.path.at_points))
        for weight, flow, slope in zip(
            self._weights, self._flows(point.path), self._flows(slopes), strict=True
        ):
            slope += weight * self.network.edges.slope
            slope[self.curved] += weight * self._congestion.slope(curved_values(self, flow))
        at_start, _ = self._integrator.backward(point.path, self._no_input, slopes)
        return at_start[len(self.row_lower) :]

    def jacobian(self, point: Point) -> Matrix:
        edges = self.network.edges
        if edges.gain_function:
            gain = edges.gain * self._delivery(point.y, 1)
            if not np.array_equal(gain, self._gain):
                self._matrix, self._gain = self.network.with_edges(gain=gain).matrix, gain
        return self._matrix

    def curvature(self, point: Point, dual: Array) -> Array:
        of_gains = dual[self.network.edges.head] * self._delivery(point.y, 2)
        return self._congestion.curvature(curved_values(self, point.y)) + of_gains[self.curved]
