"""`adjoint` on a network over time."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse

from phflow._common import Array
from phflow._libraries import SparseMatrix
from phflow.discretization.ramps import on_variables, ramps_of
from phflow.methods.adjoint.algorithm import descend
from phflow.methods.adjoint.problem import Point, curved_values
from phflow.methods.adjoint.transcription import Transcription, repeated
from phflow.methods.shared.grids import collocate
from phflow.methods.task import Options, Task
from phflow.network.curves import FlowFunction
from phflow.program.samples import Samples
from phflow.program.solution import Answer
from phflow.symbolic.costs import Congestion, Delivery
from phflow.systems.integration import LinearDynamics
from phflow.systems.structure import selection


def solve_over_time(task: Task, options: Options) -> Answer:
    problem = NetworkControl(collocate(task, options.scheme), task.convex)
    first_step = 0.1 if task.previous is None else 0.003
    found = descend(problem, problem.start(task.previous), options, first_step)
    return replace(problem.plan(found.point, found.proof), stats=found.stats, gap=found.gap)


def _stretched(function: FlowFunction, factor: float) -> FlowFunction:
    return function if factor == 1 else lambda momentum: function(float(factor) * momentum)


class NetworkCosts:
    """The cost of a network over time, in the variables y of its transcription.

    It is linear·y + congestion(y[curved]). `flows` and `stocks` give the indices in y, with a row per point,
    and `last` those of the final states. An edge with inertia has its momentum there: `flow_per_variable`
    turns that into its flow.
    """

    def __init__(self, samples: Samples, count: int, flows: Array, stocks: Array, last: Array) -> None:
        edges, held, weights = samples.network.edges, samples.network.stocks, samples.weights[:, None]
        self.flow_per_variable = 1 / np.where(edges.inertia > 0, edges.inertia, 1.0)
        self.linear = np.zeros(count)
        self.linear[flows] = weights * samples.cost * self.flow_per_variable
        self.linear[stocks] = weights * held.cost
        self.linear[last[: len(held)]] = -held.final_value
        self.curved = flows[:, edges.nonlinear].ravel()
        self.congestion = self._congestion(samples, edges.nonlinear)

    def _congestion(self, samples: Samples, chosen: Array) -> Congestion:
        edges, points = samples.network.edges, len(samples.weights)
        stretch, power = self.flow_per_variable[chosen], edges.power[chosen]
        coefficient = (edges.coefficient * edges.has_nonlinear_cost)[chosen] * stretch**power
        own = {
            j: _stretched(edges.function[k], stretch[j])
            for j, k in enumerate(chosen.tolist())
            if k in edges.function
        }
        functions = {p * len(chosen) + j: function for p in range(points) for j, function in own.items()}
        weight = np.repeat(samples.weights, len(chosen))
        return Congestion(np.tile(coefficient, points), np.tile(power, points), functions, weight)


class NetworkControl(Transcription):
    """A network's equations, bounds and costs as one control problem."""

    def __init__(self, samples: Samples, convex: bool) -> None:
        self.samples, self.equations = samples, NetworkEquations(samples)
        equations, initial = self.equations, samples.end_bounds()[0][0]
        self._cyclic = np.flatnonzero(samples.network.stocks.starts_free)
        controls, free = equations.control_count, self._cyclic.tolist()
        super().__init__(equations.dynamics, samples.mesh, samples.scheme, initial, controls, free)
        self._name_variables()
        self._set_bounds()
        self._add_cycles_and_ramps()
        self._set_sizes()
        self._costs = NetworkCosts(samples, self.count, self._flows, self._stocks, self.ends[-1])
        self.curved, self.usual_cost = self._costs.curved, samples.objective_size
        self.curves = self._costs.congestion if convex and len(self.curved) else None
        self.linear_rows = equations.is_linear
        self.finish(side_rows=len(equations.algebraic_rows))

    def _name_variables(self) -> None:
        """Find the indices in y of flows and stocks, by point. For a flow with inertia, of its momentum."""
        samples = self.samples
        self._stocks, momenta = np.hsplit(self.stages, [len(samples.network.stocks)])
        self._flows = np.empty((len(self.weights), len(samples.network.edges)), dtype=int)
        self._flows[:, self.equations.steered], self._flows[:, samples.inert] = self.controls, momenta

    def _set_bounds(self) -> None:
        samples, network, steered = self.samples, self.samples.network, self.equations.steered
        per_flow = np.where(network.edges.inertia > 0, network.edges.inertia, 1.0)
        capacity = network.stocks.capacity
        least_at_ends, most_at_ends = samples.end_bounds()
        self.lower = self._assemble(samples.lower * per_flow, 0.0, least_at_ends[1:])
        self.upper = self._assemble(samples.capacity * per_flow, capacity, most_at_ends[1:])
        if samples.flows_enclosed:
            self.enclose_controls(*(bound[:, steered] for bound in samples.enclosure()))
        if samples.enclosed:
            unbounded = np.full(len(samples.inert), np.inf)
            lower = np.append(np.zeros(len(capacity)), -unbounded)
            self.enclose_states(lower, np.append(capacity, unbounded))

    def _add_cycles_and_ramps(self) -> None:
        zeros = np.zeros(len(self.firsts))
        self.add_rows(self.pick(self.ends[-1, self._cyclic]) - self.pick(self.firsts), zeros, zeros)
        if (limits := self.samples.state_limit_rows()) is not None:
            stages = self.stages.reshape(len(self.mesh), -1)
            places = np.hstack([self.starts, stages])
            given = np.zeros((len(self.mesh), self.starts.shape[1] + stages.shape[1]))
            given[0, : len(self.initial)] = np.where(self.starts[0] < 0, self.initial, 0.0)
            known = limits.matrix.times(given.ravel())
            matrix = limits.matrix.scipy() @ self.pick(places)
            self.add_rows(matrix, limits.lower - known, limits.upper - known)
        self._ramp_rows = 0  # they come last
        for ramp in ramps_of(self.samples.network):
            flows = self._flows[:, ramp.columns]
            rows = on_variables(self.samples.ramp_rows(ramp), flows, ramp.signs, self.count)
            self.add_rows(rows.matrix.scipy(), rows.lower, rows.upper)
            self._ramp_rows += len(rows.lower)

    def _set_sizes(self) -> None:
        samples, inertia = self.samples, self.samples.network.edges.inertia
        flow = samples.size * np.where(inertia > 0, inertia, 1.0)
        state = np.append(np.full(len(samples.network.stocks), samples.stock_size), flow[samples.inert])
        self.size = self._assemble(flow, samples.stock_size, state)

    def _assemble(self, flow: Array, stock: Array | float, at_ends: Array) -> Array:
        """Assemble a vector like y from the values for the flows, the stocks and the states at the ends."""
        y = np.empty(self.count)
        y[self._flows], y[self._stocks], y[self.ends] = flow, stock, at_ends
        y[self.firsts] = y[self._stocks[0, self._cyclic]]
        return y

    def _u(self, y: Array) -> Array:
        return y[: self.controls.size]

    def inputs(self, y: Array) -> Array:
        return self.equations.forcing(self._u(y))[:, self.equations.differential]

    def by_controls(self, y: Array, by_inputs: Array) -> Array:
        return self.equations.forcing_jacobian(self._u(y)).T @ self.equations.by_equation(by_inputs).ravel()

    def side(self, y: Array) -> Array:
        equations = self.equations
        values = equations.forcing(self._u(y)) + (equations.by_state @ y[self.stages].T).T
        return values[:, equations.algebraic].ravel()

    def derivatives(self, y: Array) -> tuple[SparseMatrix, SparseMatrix]:
        equations = self.equations
        by_controls = equations.forcing_jacobian(self._u(y))
        by_stages = repeated(len(self.weights), equations.by_state)
        by_ends = sparse.csr_array((by_stages.shape[0], self.ends.size + self.firsts.size))
        jacobian = sparse.hstack([by_controls, by_stages, by_ends], format="csr")
        return jacobian[equations.differential_rows], jacobian[equations.algebraic_rows]

    def costs(self, y: Array) -> Array:
        return np.append(self._costs.linear * y, self._costs.congestion.value(curved_values(self, y)))

    def partials(self, y: Array) -> Array:
        partials = np.array(self._costs.linear)
        slopes = self._costs.congestion.slope(curved_values(self, y))
        partials[self.curved] += np.nan_to_num(slopes, posinf=0, neginf=0)
        return partials

    def curvature(self, point: Point, dual: Array) -> Array:
        of_gains = np.zeros(self.count)
        if not self.linear_rows:
            worth = self._sensitivity(point, dual)
            of_gains[: self.controls.size] = self.equations.forcing_curvature(self._u(point.y), worth)
        return self._costs.congestion.curvature(curved_values(self, point.y)) + of_gains[self.curved]

    def _sensitivity(self, point: Point, dual: Array) -> Array:
        """Return the optimum's derivative by each equation's forcing: the adjoint plus the LP's duals."""
        equations = self.equations
        row_ends = np.cumsum([self.quadrature.shape[0], len(equations.algebraic_rows)])
        of_scheme, of_side, _ = np.split(dual, row_ends)
        by_rates = (self.quadrature.T @ of_scheme).reshape(self.stages.shape)
        by_adjoint = self.adjoint(point, self.partials(point.y))[1]
        by_side = of_side.reshape(len(self.weights), len(equations.algebraic))
        return equations.by_equation(by_adjoint + by_rates, -by_side)

    def start(self, previous: Answer | None) -> Array:
        y = np.zeros(self.count)
        if previous is not None:
            y[self.controls] = previous.flow(self.mesh.times(self.scheme.points))[:, self.equations.steered]
            y[self.firsts] = previous.states(np.zeros(1))[0, self._cyclic]
        return np.clip(y, self.lower, self.upper)

    def plan(self, point: Point, dual: Array) -> Answer:
        samples, y = self.samples, point.y
        flow = y[self._flows] * self._costs.flow_per_variable
        states = self.integrator.polynomials(point.path)
        plan = samples.plan(flow, states, self._sensitivity(point, dual) / self.weights[:, None])
        charges = samples.ramp_charges(dual[len(dual) - self._ramp_rows :])
        return replace(plan, grid=replace(plan.grid, ramp_charges=charges))


class NetworkEquations:
    """The program's equations in the form  s' = by_state·s + forcing(u).

    A differential equation holds the derivative of a state. Any other is algebraic, and its right-hand side
    must be 0. For pipes and reservoirs, by_state·s is the (J − R)·∇H of a port-Hamiltonian system. The
    controls u are all variables but the flows with inertia, which follow from their momenta.

        forcing = acting·u + arriving·(what u delivers) + supply
    """

    def __init__(self, samples: Samples) -> None:
        form, points = samples.network, len(samples.weights)
        edges, states, height = form.edges, form.states, len(form.nodes)
        self.steered = np.flatnonzero(edges.inertia == 0)
        self.control_count, self.width = len(self.steered), height - 1  # the root has no equation
        self.differential, self.algebraic = states.row, np.setdiff1d(np.arange(self.width), states.row)
        rows = np.arange(points * self.width).reshape(points, self.width)
        self.differential_rows = rows[:, self.differential].ravel()
        self.algebraic_rows = rows[:, self.algebraic].ravel()

        heads = selection(edges.head, height, edges.gain)
        at_once = selection(edges.tail, height) + (0 if form.extra is None else form.extra.scipy())
        momenta = len(form.stocks) + np.arange(len(samples.inert))
        per_momentum = 1 / edges.inertia[samples.inert]
        to_flows = sparse.csr_array((per_momentum, (samples.inert, momenta)), (len(edges), len(states)))
        by_state = selection(states.row, height, states.leak) + (at_once - heads) @ to_flows
        by_state += 0 if form.state_entries is None else form.state_entries.scipy()
        self.by_state = -sparse.csr_array(by_state)[:-1]
        identity = sparse.eye_array(len(states), format="csr")
        self.dynamics = LinearDynamics(self.by_state[self.differential], identity)

        self._acting = repeated(points, -sparse.csr_array(at_once)[:-1][:, self.steered])
        self._arriving = sparse.csr_array(self._acting.shape)
        for transit, (arrivals, departures, shares) in samples.delays.items():
            gain = edges.gain * (edges.transit == transit)
            delayed = selection(edges.head, height, gain).tocsr()[:-1][:, self.steered]
            delayed.eliminate_zeros()
            self._arriving += sparse.kron(
                sparse.csr_array((shares, (arrivals, departures)), (points, points)), delayed
            )
        gains: dict[int, FlowFunction] = {}
        for k, gain_function in edges.gain_function.items():
            first = int(np.searchsorted(self.steered, k))
            gains |= {first + point * self.control_count: gain_function for point in range(points)}
        self._delivery = Delivery(gains)
        self._supply = samples.supply[:, :-1]
        self.is_linear = not edges.gain_function

    def forcing(self, u: Array) -> Array:
        """Return the forcing, with a row per point. `u` holds the controls of all points."""
        by_controls = self._acting @ u + self._arriving @ self._delivery(u)
        return by_controls.reshape(self._supply.shape) + self._supply

    def forcing_jacobian(self, u: Array) -> SparseMatrix:
        if self.is_linear:
            return self._acting + self._arriving
        return self._acting + self._arriving @ sparse.diags_array(self._delivery(u, 1))

    def forcing_curvature(self, u: Array, worth: Array) -> Array:
        """Return the second derivative of worth·forcing by each control."""
        return self._arriving.T @ worth.ravel() * self._delivery(u, 2)

    def by_equation(self, differential: Array, algebraic: Array | float = 0.0) -> Array:
        """Merge values for the differential and algebraic equations into a table by point and equation."""
        values = np.empty(self._supply.shape)
        values[:, self.differential], values[:, self.algebraic] = differential, algebraic
        return values
