"""A network's data at the collocation points of a mesh."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from phflow._common import Array
from phflow.discretization.mesh import Mesh
from phflow.discretization.ramps import Ramp, has_ramps, ramp_rows, ramps_of
from phflow.discretization.schemes import Polynomials, Scheme, hull, lagrange, scheme_named
from phflow.matrices import Triplets
from phflow.network.data import Coupling, NetworkData
from phflow.network.profiles import TimeFunction
from phflow.network.scales import limits_of_cycles, not_far_above, resting_flow, typical
from phflow.program.matrices import Matrices, require_room_for
from phflow.program.solution import Answer, Grid
from phflow.tolerances import HAIR


def scheme_for(network: NetworkData, name: str | None, by_steps: bool = False) -> Scheme:
    """Return the collocation scheme of this name or, for None, the default for the network.

    Pipes get a Radau scheme: they can be stiff, and Radau damps oscillations that Gauss-Legendre keeps. On a
    grid that the user has fixed, ramps get the midpoint rule, which limits them as `lp` does.
    """
    if network.edges.is_pipe.any():
        return scheme_named(name, "radau3")
    return scheme_named(name, "midpoint" if by_steps and has_ramps(network) else "legendre2")


class Samples:
    """A program over time at the collocation points: what `direct` and `adjoint` both discretize.

    Bounds at the collocation points alone let a polynomial overshoot in between. With `enclosed`,
    they also bind its Bernstein coefficients, which holds it inside at every instant.
    """

    def __init__(
        self, network: Matrices, mesh: Mesh, scheme: Scheme, enclosed: bool = True, by_steps: bool = False
    ) -> None:
        require_room_for(network, len(mesh) * len(scheme.points))
        self.network, self.mesh, self.scheme, edges = network, mesh, scheme, network.edges
        self.by_steps = by_steps and len(scheme.points) == 1
        self.weights = mesh.weights(scheme)
        self.supply = mesh.sample(network.nodes, "supply", scheme)
        # An edge is empty at the horizon, so nothing enters it during its last transit time.
        is_open = np.repeat(mesh.middles, len(scheme.points))[:, None] < network.open_until
        lower, capacity, cost = (mesh.sample(edges, key, scheme) for key in ("lower", "capacity", "cost"))
        self.lower, self.capacity = (np.where(is_open, x, 0.0) for x in (lower, np.maximum(capacity, lower)))
        self.cost = cost + edges.extra_slope
        self.inert = np.flatnonzero(edges.inertia)  # their momenta are the states that follow the stocks
        self.delays = {t: mesh.delay(t, scheme) for t in np.unique(edges.transit).tolist()}
        # A polynomial that only approximates a junction's supply may have to cross a bound slightly.
        supplies = network.nodes.profiles.get("supply", {}).items()
        approximate = any(isinstance(p, TimeFunction) and v not in network.stocks.row for v, p in supplies)
        self.enclosed = enclosed and len(scheme.points) > 1
        self.flows_enclosed = self.enclosed and not approximate
        self._measure()

    def _measure(self) -> None:
        """Set the sizes to expect of a rate, a stock, a potential and the objective."""
        stocks, edges, horizon = self.network.stocks, self.network.edges, self.mesh.horizon
        change = np.nan_to_num(stocks.final - stocks.initial)
        forced = [self.supply, change / horizon, edges.initial_flow, resting_flow(self.lower, self.capacity)]
        rate = max(float(np.abs(values).max(initial=0)) for values in forced)
        self.rate_size = rate or self._possible_rate()
        self.stock_size = self.rate_size * horizon
        resistance = typical(edges.friction + edges.inertia / horizon)
        self.potential_size = max(
            self.rate_size * resistance, typical(stocks.initial / stocks.capacitance, 0)
        )
        self.size = np.where(self.network.is_in("pump", "potential"), self.potential_size, self.rate_size)
        of_rates = (
            np.abs(self.cost).max(axis=0) * self.size + np.abs(edges.coefficient) * self.size**edges.power
        )
        terms = [stocks.cost * self.stock_size, stocks.final_value * self.rate_size, of_rates]
        self.objective_size = typical(np.concatenate(terms)) * horizon

    def _possible_rate(self) -> float:
        """Return the size of the rates where nothing forces any, from the capacities and initial stocks."""
        network = self.network
        capacities = self.capacity[:, network.is_in("flow", "commodity_flow")]
        possible = [typical(capacities, np.inf), typical(network.stocks.initial / self.mesh.horizon, np.inf)]
        widest = network.with_edges(capacity=self.capacity.max(axis=0), cost=self.cost.min(axis=0))
        return not_far_above(limits_of_cycles(widest), typical(np.array(min(possible))))

    def enclosure(self) -> tuple[Array, Array]:
        """Return the bounds on the Bernstein coefficients of the rates, in the layout of the samples."""
        matrix = hull(self.scheme.points)

        def coefficients(bound: Array) -> Array:
            by_element = Polynomials.of(self.mesh.ends, self.scheme.points, bound).values
            first = by_element[:, :1]
            change = np.where(np.isfinite(first), by_element, 0) - np.where(np.isfinite(first), first, 0)
            return (first + np.einsum("ij,kjc->kic", matrix, change)).reshape(bound.shape)

        lower, capacity = coefficients(self.lower), coefficients(self.capacity)
        return np.minimum(lower, capacity), np.maximum(lower, capacity)

    def ramp_rows(self, ramp: Ramp) -> Coupling:
        """Return a ramp's constraints on its rate at the collocation points at which its edge is open."""
        count = len(self.scheme.points)
        is_open = self.mesh.middles < ramp.until
        shares = np.linspace(0, 1, count) if count > 1 else np.array([0.5])
        return ramp_rows(ramp, Mesh(self.mesh.ends[: is_open.sum() + 1]), shares, hull(self.scheme.points))

    def end_bounds(self) -> tuple[Array, Array]:
        """Return the bounds on the states at the element ends: the stocks, then the momenta of pipes."""
        stocks, edges, ends = self.network.stocks, self.network.edges, self.mesh.ends
        inertia = edges.inertia[self.inert]
        sides = np.clip(np.add.outer([-HAIR * ends[-1], HAIR * ends[-1]], ends), 0, ends[-1])
        least = np.maximum(*(edges.at("lower", side)[:, self.inert] for side in sides))
        most = np.minimum(*(edges.at("capacity", side)[:, self.inert] for side in sides))
        lower = np.hstack([np.zeros((len(ends), len(stocks))), least * inertia])
        upper = np.hstack([np.tile(stocks.capacity, (len(ends), 1)), most * inertia])
        lower[0] = upper[0] = self.network.states.initial
        free = np.flatnonzero(stocks.starts_free)
        upper[0, free] = stocks.capacity[free]
        required = np.flatnonzero(~np.isnan(stocks.final))
        lower[-1, required] = upper[-1, required] = stocks.final[required]
        return lower, upper

    def ramp_charges(self, duals: Array) -> tuple[Polynomials, ...]:
        """Return what each ramp adds to the cost of its rate, given the duals of all ramp constraints."""
        charges, points = [], self.scheme.points
        for rows in map(self.ramp_rows, ramps_of(self.network)):
            own, duals = np.split(duals, [rows.matrix.shape[0]])
            count = rows.matrix.shape[1]
            values = -rows.matrix.transposed_times(own) / self.weights[:count]
            charges.append(
                Polynomials.of(self.mesh.ends[: count // len(points) + 1], points, values[:, None])
            )
        return tuple(charges)

    def state_limit_rows(self) -> Coupling | None:
        """Return the limits among the states, for each element. They hold all through it if `enclosed`.

        The columns run over the elements, over the start and the points of each, and over the states.
        """
        if (limits := self.network.state_limits) is None:
            return None
        from scipy import sparse

        nodes = self.scheme.state_points
        at = hull(nodes)[1:] if self.enclosed else lagrange(nodes, np.union1d(self.scheme.points, [1.0]))
        of_states = replace(limits.matrix, shape=(len(limits.lower), len(self.network.states))).scipy()
        matrix = sparse.kron(sparse.eye_array(len(self.mesh)), sparse.kron(at, of_states))
        count = len(self.mesh) * len(at)
        return Coupling(
            Triplets.of(matrix), np.tile(limits.lower, count), np.tile(limits.upper, count), limits.ids
        )

    def plan(self, flow: Array, states: Polynomials, prices: Array) -> Answer:
        """Return the plan with these rates and prices at the collocation points, and these states."""
        ends, points, held = self.mesh.ends, self.scheme.points, len(self.network.stocks)
        flows = Polynomials.of(ends, points, flow).at_shares(states.nodes)
        flows[:, :, self.inert] = states.values[:, :, held:] / self.network.edges.inertia[self.inert]
        return Answer(
            Polynomials(ends, states.nodes, flows),
            Polynomials.of(ends, points, np.pad(prices, ((0, 0), (0, 1)))),
            states=states.first(held),
            grid=Grid(self.mesh, self.rate_size, self.objective_size, self.by_steps),
        )
