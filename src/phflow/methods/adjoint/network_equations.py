"""The equations of a network over time, as matrices over all collocation points."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from phflow._common import Array
from phflow._libraries import SparseMatrix
from phflow.methods.adjoint.transcription import repeated
from phflow.network.curves import FlowFunction
from phflow.program.samples import Samples
from phflow.symbolic.costs import Delivery
from phflow.systems.integration import LinearDynamics
from phflow.systems.structure import selection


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
