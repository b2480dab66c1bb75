"""`adjoint` on a network over time."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from phflow._common import Array
from phflow.grids.plan import Plan
from phflow.grids.samples import Samples
from phflow.matrices import Triplets
from phflow.methods.descent import Descent
from phflow.methods.problem import Point
from phflow.methods.task import Options, TimedAnswer, require_found
from phflow.methods.transcription import Transcription, repeated
from phflow.solvers.linear import LinearSolver
from phflow.solvers.program import LinearProgram
from phflow.symbolic.costs import Congestion, Delivery
from phflow.systems.integration import LinearDynamics
from phflow.systems.structure import pipe_structure, selection


class NetworkControl(Transcription):
    """States: stocks, then momenta. Controls: flows without inertia, inputs and pumps, junction potentials.

    Each node and each pipe has an equation, (J − R)·efforts + forcing. For a reservoir or an edge
    with inertia it gives the state's rate; for any other it must be 0.
    """

    def __init__(self, samples: Samples, convex: bool) -> None:
        self.samples, network = samples, samples.network
        nodes, edges, count = network.nodes, network.edges, len(network.nodes)
        self.steered, pipes = np.flatnonzero(edges.inertia == 0), np.flatnonzero(edges.is_pipe)
        self._width = count + len(pipes)
        self._stateful = np.append(samples.reservoirs, count + np.searchsorted(pipes, samples.inert))
        self._instant = np.setdiff1d(np.arange(self._width), self._stateful)
        self._inertia = edges.inertia[samples.inert]
        j, r, b = pipe_structure(network)
        effort = 1 / np.append(nodes.capacitance[samples.reservoirs], self._inertia)  # ∇H = effort · z
        self._by_state = ((j - r) @ selection(self._stateful, self._width, effort)).tocsr()
        dynamics = LinearDynamics(self._by_state[self._stateful], sparse.eye_array(len(effort), format="csr"))
        controls = len(self.steered) + len(network.controls) + len(samples.junctions)
        super().__init__(dynamics, samples.mesh, samples.scheme, samples.end_bounds()[0][0], controls)
        self._wire(j - r, b, pipes)
        self._set_bounds()
        self._set_costs(convex)
        self.finish(len(self._instant) * len(self.weights))

    def _wire(self, structure: Any, b: Any, pipes: Array) -> None:
        """forcing = acting·controls + arriving·(what the controls deliver) + supply, over all points."""
        samples, edges, steered = self.samples, self.samples.network.edges, self.steered
        count, points, is_pipe = len(samples.network.nodes), len(self.weights), edges.is_pipe[steered]
        as_effort = selection(
            np.where(is_pipe, count + np.searchsorted(pipes, steered), 0), self._width, is_pipe
        )
        flows = structure @ as_effort - selection(edges.tail[steered], self._width, ~is_pipe)
        self._acting = repeated(points, sparse.hstack([flows, b, structure[:, samples.junctions]]))
        self._arriving = sparse.csr_array(self._acting.shape)
        others = self.controls.shape[1] - len(steered)
        for transit, (rows, columns, shares) in samples.delays.items():
            gain = edges.gain[steered] * ((edges.transit[steered] == transit) & ~is_pipe)
            heads = selection(
                np.pad(edges.head[steered], (0, others)), self._width, np.pad(gain, (0, others))
            )
            heads.eliminate_zeros()
            self._arriving += sparse.kron(
                sparse.csr_array((shares, (rows, columns)), shape=(points, points)), heads
            )
        self._supply = np.pad(samples.supply, ((0, 0), (0, len(pipes))))
        self.flows = np.empty(
            (points, len(edges)), dtype=int
        )  # the variable of each flow, or of its momentum
        self.flows[:, steered] = self.controls[:, : len(steered)]
        self.flows[:, samples.inert] = self.stages[:, len(samples.reservoirs) :]
        self.inputs_and_pumps = self.controls[:, len(steered) : len(steered) + b.shape[1]]
        self._delivery = Delivery(
            {int(v): gain for k, gain in edges.gain_function.items() for v in self.flows[:, k]}
        )
        self.linear_rows = not edges.gain_function

    def _set_bounds(self) -> None:
        samples, nodes, points = self.samples, self.samples.network.nodes, len(self.weights)
        held, edges, controls = samples.reservoirs, samples.edges, samples.controls
        free = np.full((points, len(samples.junctions)), np.inf)
        stocks = np.zeros((points, len(held))), np.tile(nodes.capacity[held], (points, 1))

        def of_controls(flow: Array, control: Array, sign: int) -> Array:
            return np.hstack([flow[:, self.steered], control, sign * free])

        self.lower, self.upper = (
            self.spread(
                of_controls(flow, control, sign),
                np.hstack([stock, flow[:, samples.inert] * self._inertia]),
                ends[1:],
            )
            for flow, control, sign, stock, ends in zip(
                (edges.lower, edges.capacity),
                (controls.lower, controls.capacity),
                (-1, 1),
                stocks,
                samples.end_bounds(),
                strict=True,
            )
        )
        if samples.flows_enclosed:
            self.enclose_controls(
                *map(of_controls, samples.enclosure(edges), samples.enclosure(controls), (-1, 1))
            )
        if samples.enclosed:
            unbounded = np.full(len(samples.inert), np.inf)
            self.enclose_states(np.append(stocks[0][0], -unbounded), np.append(stocks[1][0], unbounded))
        rate = samples.rate_size
        by_state = np.append(np.full(len(held), samples.stock_size), rate * self._inertia)
        by_control = [
            np.full(len(self.steered), rate),
            samples.control_size,
            np.full(free.shape[1], samples.potential_size),
        ]
        self.size = self.spread(np.concatenate(by_control), by_state, by_state)

    def _set_costs(self, convex: bool) -> None:
        samples, network, weights = self.samples, self.samples.network, self.weights[:, None]
        edges, controls = network.edges, network.controls
        self._per_variable = 1 / np.where(
            edges.inertia > 0, edges.inertia, 1.0
        )  # flow per unit of its variable
        self._linear = np.zeros(self.count)
        self._linear[self.flows] = weights * samples.edges.cost * self._per_variable
        self._linear[self.inputs_and_pumps] = weights * samples.controls.cost
        self._linear[self.stages[:, : len(samples.reservoirs)]] = (
            weights * network.nodes.cost[samples.reservoirs]
        )
        nonlinear = np.union1d(np.flatnonzero(edges.curved), list(edges.gain_function)).astype(int)
        chosen = np.append(nonlinear, len(edges) + np.flatnonzero(controls.curved))
        self.curved = np.hstack([self.flows, self.inputs_and_pumps])[:, chosen].ravel()
        stretch = np.append(self._per_variable, np.ones(len(controls)))[chosen]
        power = np.append(edges.power, controls.power)[chosen]
        coefficient = (
            np.append(edges.coefficient * edges.curved, controls.coefficient)[chosen] * stretch**power
        )
        known = {**edges.function, **{len(edges) + k: function for k, function in controls.function.items()}}
        at_point = {j: _stretched(known[k], stretch[j]) for j, k in enumerate(chosen.tolist()) if k in known}
        functions = {
            p * len(chosen) + j: function for p in range(len(weights)) for j, function in at_point.items()
        }
        every = np.tile(coefficient, len(weights)), np.tile(power, len(weights))
        self._congestion = Congestion(*every, functions, np.repeat(self.weights, len(chosen)))
        self.curves = self._congestion if convex and len(chosen) else None
        self.usual_cost = samples.objective_size

    def _forcing(self, y: Array) -> Array:
        u = y[: self.controls.size]
        return (self._acting @ u + self._arriving @ self._delivery(u)).reshape(
            self._supply.shape
        ) + self._supply

    def _forcing_jacobian(self, y: Array) -> Any:
        if self.linear_rows:
            return self._acting + self._arriving
        return self._acting + self._arriving @ sparse.diags_array(self._delivery(y[: self.controls.size], 1))

    def inputs(self, y: Array) -> Array:
        return self._forcing(y)[:, self._stateful]

    def _by_equation(self, stateful: Array, instant: Any = 0.0) -> Array:
        values = np.empty(self._supply.shape)
        values[:, self._stateful], values[:, self._instant] = stateful, instant
        return values

    def by_controls(self, y: Array, by_inputs: Array) -> Array:
        return self._forcing_jacobian(y).T @ self._by_equation(by_inputs).ravel()

    def side(self, y: Array) -> Array:
        return (self._forcing(y) + (self._by_state @ y[self.stages].T).T)[:, self._instant].ravel()

    def derivatives(self, y: Array) -> tuple[Any, Any]:
        blocks = [self._forcing_jacobian(y), repeated(len(self.weights), self._by_state)]
        equations = sparse.hstack(
            [*blocks, sparse.csr_array((self._supply.size, self.ends.size))], format="csr"
        )
        rows = np.arange(self._supply.size).reshape(self._supply.shape)
        return equations[rows[:, self._stateful].ravel()], equations[rows[:, self._instant].ravel()]

    def _inside(self, y: Array) -> Array:
        lower, upper = self.lower[self.curved], self.upper[self.curved]
        hair = 0 if self.curves else 1e-12 * np.minimum(self.size[self.curved], upper - lower)
        return np.clip(y[self.curved], lower + hair, upper - hair)

    def costs(self, y: Array) -> Array:
        return np.append(self._linear * y, self._congestion.value(self._inside(y)))

    def partials(self, y: Array) -> Array:
        partials = np.array(self._linear)
        partials[self.curved] += np.nan_to_num(self._congestion.slope(self._inside(y)), posinf=0, neginf=0)
        return partials

    def _sensitivity(self, point: Point, dual: Array) -> Array:
        """How the optimum changes with each equation's forcing: the adjoint's part plus the projection's."""
        scheme_rows, instant = self.quadrature.shape[0], self._supply[:, self._instant].shape
        by_rates = (self.quadrature.T @ dual[:scheme_rows]).reshape(self.stages.shape)
        by_side = dual[scheme_rows : scheme_rows + instant[0] * instant[1]].reshape(instant)
        return self._by_equation(self.by_inputs(point, self.partials(point.y)) + by_rates, -by_side)

    def curvature(self, point: Point, dual: Array) -> Array:
        of_gains = np.zeros(self.count)
        if not self.linear_rows:
            worth = self._arriving.T @ self._sensitivity(point, dual).ravel()
            of_gains[: self.controls.size] = worth * self._delivery(point.y[: self.controls.size], 2)
        return self._congestion.curvature(self._inside(point.y)) + of_gains[self.curved]

    def start(self, previous: Plan | None) -> Array:
        y = np.zeros(self.count)
        if previous is not None and previous.potential is not None:
            times = self.mesh.times(self.scheme.points)
            potential = previous.potential(times)[:, self.samples.junctions]
            y[self.controls] = np.hstack(
                [previous.flow(times)[:, self.steered], previous.control(times), potential]
            )
        return np.clip(y, self.lower, self.upper)

    def plan(self, point: Point, dual: Array) -> Plan:
        samples, y = self.samples, point.y
        prices = self._sensitivity(point, dual)[:, : len(samples.network.nodes)] / self.weights[:, None]
        potential = y[self.controls[:, self.controls.shape[1] - len(samples.junctions) :]]
        states = self.integrator.polynomials(point.path)
        return samples.plan(
            y[self.flows] * self._per_variable, y[self.inputs_and_pumps], potential, states, prices
        )

    def leftovers(self) -> tuple[Array, Array]:
        """The least forcing from outside that makes the problem feasible, as late as possible.

        By element: the amounts that each node cannot place (+) or have (−), and the pipes that need a push.
        """
        network, point = self.samples.network, self.forward(self.start(None))
        rows, count = np.arange(self._supply.size).reshape(self._supply.shape), len(network.nodes)
        same = sparse.eye_array(rows.size, format="csr")
        push = sparse.vstack(
            [-self.quadrature @ same[rows[:, self._stateful].ravel()], same[rows[:, self._instant].ravel()]]
        )
        size = np.where(np.arange(self._width) < count, self.samples.rate_size, self.samples.potential_size)
        late = self.weights * (2 - self.mesh.times(self.scheme.points) / self.mesh.horizon)
        price = np.outer(late, np.where(np.arange(self._width) < count, 1.0, 1e3) / size).ravel()
        slack = np.zeros(2 * rows.size)
        program = LinearProgram(
            np.concatenate([np.zeros(self.count), price, price]),
            np.append(self.lower - point.y, slack),
            np.append(self.upper - point.y, slack + np.inf),
            Triplets.of(sparse.hstack([self.jacobian(point).scipy(), push, -push])),
            self.row_lower - point.activity,
            self.row_upper - point.activity,
        )
        solver = LinearSolver("highs", np.append(self.size, np.tile(size, 2 * len(late))))
        given, taken = require_found(solver.solve(program, unit=1e-3)).x[self.count :].reshape(2, *rows.shape)
        amounts = (
            ((taken - given) * self.weights[:, None]).reshape(len(self.mesh), -1, self._width).sum(axis=1)
        )
        amounts[np.abs(amounts) < 1e-8 * size * self.mesh.horizon] = 0
        broken = np.zeros((len(self.mesh), len(network.edges)), dtype=bool)
        broken[:, network.edges.is_pipe] = amounts[:, count:] != 0
        return amounts[:, :count], broken


def _stretched(function: Any, factor: float) -> Any:
    return function if factor == 1 else lambda momentum: function(float(factor) * momentum)


def solve_samples(samples: Samples, options: Options, convex: bool, previous: Plan | None) -> TimedAnswer:
    problem = NetworkControl(samples, convex)
    found = Descent(problem, options, box=0.1 if previous is None else 0.003).run(problem.start(previous))
    return TimedAnswer(problem.plan(found.point, found.dual), found.effort, found.gap)
