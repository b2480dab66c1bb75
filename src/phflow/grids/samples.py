"""A network's data at the collocation points of a mesh."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from phflow._common import Array
from phflow.grids.mesh import Mesh
from phflow.grids.plan import Plan
from phflow.grids.ramps import ramp_rows
from phflow.grids.schemes import Polynomials, Scheme, hull, scheme_named
from phflow.network.columns import Columns, Coupling, Priced
from phflow.network.profiles import TimeFunction
from phflow.network.ramps import Ramp, has_ramps, ramps_of
from phflow.network.rewrite import resting_flow, typical
from phflow.tolerances import HAIR


@dataclass(frozen=True)
class Sampled:
    """Bounds and linear costs, with a row per collocation point."""

    lower: Array
    capacity: Array
    cost: Array


def scheme_for(network: Columns, name: str | None, by_steps: bool = False) -> Scheme:
    """Pipes can be stiff and their junctions are algebraic: Radau damps what Legendre lets ring.

    On a grid that the user has fixed, a ramp limits steady flows from step to step, as it does for `lp`.
    """
    if network.edges.is_pipe.any():
        return scheme_named(name, "radau3")
    return scheme_named(name, "midpoint" if by_steps and has_ramps(network) else "legendre2")


class Samples:
    """What `direct` and `adjoint` both need to discretize a network over time.

    Bounds at the collocation points alone let a polynomial overshoot in between. With `enclosed`,
    they also bind its Bernstein coefficients, which holds it inside at every instant.
    """

    def __init__(
        self, network: Columns, mesh: Mesh, scheme: Scheme, enclosed: bool = True, by_steps: bool = False
    ) -> None:
        self.network, self.mesh, self.scheme = network, mesh, scheme
        self.by_steps = by_steps and len(scheme.points) == 1
        self.weights = mesh.weights(scheme)
        self.supply = mesh.sample(network.nodes, "supply", scheme)
        # An edge is empty at the horizon, so nothing enters it during its last transit time.
        middles = np.repeat(mesh.times(np.array([0.5])), len(scheme.points))
        self.edges = self._sampled(network.edges, middles[:, None] < network.open_until)
        self.controls = self._sampled(network.controls, True)
        self.reservoirs = np.flatnonzero(network.nodes.reservoir)
        self.inert = np.flatnonzero(network.edges.inertia)
        pipes = network.edges.is_pipe
        ends = np.append(network.edges.tail[pipes], network.edges.head[pipes])
        self.junctions = np.setdiff1d(ends, self.reservoirs)  # their potential is whatever balances them
        self.delays = {t: mesh.delay(t, scheme) for t in np.unique(network.edges.transit).tolist()}
        # A polynomial that only approximates a junction's supply may have to cross a bound slightly.
        supplies = network.nodes.profiles.get("supply", {}).items()
        approximate = any(isinstance(p, TimeFunction) and not network.nodes.reservoir[v] for v, p in supplies)
        self.enclosed = enclosed and len(scheme.points) > 1
        self.flows_enclosed = self.enclosed and not approximate
        self._measure()

    def _sampled(self, rows: Priced, is_open: Array | bool) -> Sampled:
        lower, capacity, cost = (
            self.mesh.sample(rows, key, self.scheme) for key in ("lower", "capacity", "cost")
        )
        capacity = np.maximum(capacity, lower)
        return Sampled(
            np.where(is_open, lower, 0.0), np.where(is_open, capacity, 0.0), cost + rows.extra_slope
        )

    def _measure(self) -> None:
        """The sizes to expect of a rate, a stock, a potential and the objective."""
        nodes, edges, horizon = self.network.nodes, self.network.edges, self.mesh.horizon
        change = np.nan_to_num(nodes.final - nodes.initial)
        forced = [self.supply, change / horizon, edges.initial_flow]
        forced += [resting_flow(side.lower, side.capacity) for side in (self.edges, self.controls)]
        rate = max(float(np.abs(values).max(initial=0)) for values in forced)
        possible = [typical(self.edges.capacity, np.inf), typical(nodes.initial / horizon, np.inf)]
        self.rate_size = rate or typical(np.array(min(possible)))
        self.stock_size = self.rate_size * horizon
        resistance = typical(edges.friction + edges.inertia / horizon)
        self.potential_size = max(self.rate_size * resistance, typical(nodes.initial / nodes.capacitance, 0))
        self.control_size = np.where(self.network.controls.is_pump, self.potential_size, self.rate_size)
        terms = [nodes.cost * self.stock_size, nodes.final_value * self.rate_size]
        sides = (edges, self.edges, self.rate_size), (self.network.controls, self.controls, self.control_size)
        for rows, sampled, size in sides:
            terms += [np.abs(sampled.cost).max(axis=0) * size + np.abs(rows.coefficient) * size**rows.power]
        self.objective_size = typical(np.concatenate(terms)) * horizon

    def enclosure(self, sampled: Sampled) -> tuple[Array, Array]:
        """Bounds on the Bernstein coefficients, in the same layout as the samples."""
        matrix = hull(self.scheme.points)

        def coefficients(bound: Array) -> Array:
            by_element = Polynomials.of(self.mesh.ends, self.scheme.points, bound).values
            first = by_element[:, :1]
            change = np.where(np.isfinite(first), by_element, 0) - np.where(np.isfinite(first), first, 0)
            return (first + np.einsum("ij,kjc->kic", matrix, change)).reshape(bound.shape)

        lower, capacity = coefficients(sampled.lower), coefficients(sampled.capacity)
        return np.minimum(lower, capacity), np.maximum(lower, capacity)

    def ramp_rows(self, ramp: Ramp) -> Coupling:
        """On the values of its rate at the first points: those at which its edge is open."""
        count = len(self.scheme.points)
        is_open = self.mesh.times(np.array([0.5])) < ramp.until
        shares = np.linspace(0, 1, count) if count > 1 else np.array([0.5])
        return ramp_rows(ramp, Mesh(self.mesh.ends[: is_open.sum() + 1]), shares, hull(self.scheme.points))

    def end_bounds(self) -> tuple[Array, Array]:
        """Bounds on the states at the element ends: the stocks, then the momenta of edges with inertia."""
        nodes, edges, ends = self.network.nodes, self.network.edges, self.mesh.ends
        held, inertia = self.reservoirs, edges.inertia[self.inert]
        sides = np.clip(np.add.outer([-HAIR * ends[-1], HAIR * ends[-1]], ends), 0, ends[-1])
        least = np.maximum(*(edges.at("lower", side)[:, self.inert] for side in sides))
        most = np.minimum(*(edges.at("capacity", side)[:, self.inert] for side in sides))
        lower = np.hstack([np.zeros((len(ends), len(held))), least * inertia])
        upper = np.hstack([np.tile(nodes.capacity[held], (len(ends), 1)), most * inertia])
        lower[0] = upper[0] = np.append(nodes.initial[held], edges.initial_flow[self.inert] * inertia)
        free = np.flatnonzero(nodes.starts_free[held])
        upper[0, free] = nodes.capacity[held][free]
        required = np.flatnonzero(~np.isnan(nodes.final[held]))
        lower[-1, required] = upper[-1, required] = nodes.final[held][required]
        return lower, upper

    def ramp_charges(self, duals: Array) -> tuple[Polynomials, ...]:
        """From the duals of all the ramps' rows."""
        charges, points = [], self.scheme.points
        for rows in map(self.ramp_rows, ramps_of(self.network)):
            own, duals = np.split(duals, [rows.matrix.shape[0]])
            count = rows.matrix.shape[1]
            values = -rows.matrix.transposed_times(own) / self.weights[:count]
            charges.append(
                Polynomials.of(self.mesh.ends[: count // len(points) + 1], points, values[:, None])
            )
        return tuple(charges)

    def plan(self, flow: Array, control: Array, potential: Array, states: Polynomials, prices: Array) -> Plan:
        """The plan with these values at the collocation points, and these stocks and momenta."""
        ends, points, held = self.mesh.ends, self.scheme.points, len(self.reservoirs)
        flows = Polynomials.of(ends, points, flow).at_shares(states.nodes)
        flows[:, :, self.inert] = states.values[:, :, held:] / self.network.edges.inertia[self.inert]
        by_node = np.zeros_like(prices)
        by_node[:, self.junctions] = potential
        return Plan(
            self.mesh,
            Polynomials(ends, states.nodes, flows),
            states.first(held),
            Polynomials.of(ends, points, control),
            Polynomials.of(ends, points, prices),
            Polynomials.of(ends, points, by_node),
            self.rate_size,
            self.objective_size,
            self.by_steps,
        )
