"""The equations of a network over time, as matrices over all collocation points."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from phflow._common import Array
from phflow._libraries import SparseMatrix
from phflow.grids.samples import Samples
from phflow.methods.adjoint.transcription import repeated
from phflow.network.columns import Edges
from phflow.network.curves import FlowFunction
from phflow.symbolic.costs import Delivery
from phflow.systems.integration import LinearDynamics
from phflow.systems.structure import pipe_structure, selection


class NetworkEquations:
    """Each node and each pipe has an equation, (J − R)·efforts + forcing.

    For a reservoir or an edge with inertia (`stateful`) it gives the state's rate; for any other
    (`instant`) it must be 0. The states are the stocks, then the momenta. The controls u of a point are
    the flows without inertia (`steered`), the inputs and pumps, then the potentials of junctions.

        forcing = acting·u + arriving·(what u delivers) + supply
    """

    def __init__(self, samples: Samples) -> None:
        network, points = samples.network, len(samples.weights)
        nodes, edges = network.nodes, network.edges
        pipes = np.flatnonzero(edges.is_pipe)
        self.steered = np.flatnonzero(edges.inertia == 0)
        self.control_count = len(self.steered) + len(network.controls) + len(samples.junctions)
        self.width = len(nodes) + len(pipes)  # equations per point
        equation_of = np.where(edges.is_pipe, len(nodes) + np.searchsorted(pipes, np.arange(len(edges))), 0)
        self.stateful = np.append(samples.reservoirs, equation_of[samples.inert])
        self.instant = np.setdiff1d(np.arange(self.width), self.stateful)
        rows = np.arange(points * self.width).reshape(points, self.width)
        self.stateful_rows, self.instant_rows = rows[:, self.stateful].ravel(), rows[:, self.instant].ravel()

        j, r, b = pipe_structure(network)
        effort = 1 / np.append(nodes.capacitance[samples.reservoirs], edges.inertia[samples.inert])
        self.by_state = ((j - r) @ selection(self.stateful, self.width, effort)).tocsr()  # ∇H = effort·z
        self.dynamics = LinearDynamics(
            self.by_state[self.stateful], sparse.eye_array(len(effort), format="csr")
        )

        is_pipe = edges.is_pipe[self.steered]
        as_effort = (j - r) @ selection(equation_of[self.steered], self.width, is_pipe)
        leaving = selection(edges.tail[self.steered], self.width, ~is_pipe)
        self._acting = repeated(
            points, sparse.hstack([as_effort - leaving, b, (j - r)[:, samples.junctions]])
        )
        self._arriving = self._arrivals(samples)
        self._delivery = self._deliveries(edges, points)
        self._supply = np.pad(samples.supply, ((0, 0), (0, len(pipes))))
        self.is_linear = not edges.gain_function

    def _arrivals(self, samples: Samples) -> SparseMatrix:
        """Each flow that is no pipe's reaches its head, after its transit time."""
        edges, steered, points = samples.network.edges, self.steered, len(samples.weights)
        others = (0, self.control_count - len(steered))
        arriving = sparse.csr_array(self._acting.shape)
        for transit, (rows, columns, shares) in samples.delays.items():
            gain = edges.gain * (edges.transit == transit) * ~edges.is_pipe
            heads = selection(np.pad(edges.head[steered], others), self.width, np.pad(gain[steered], others))
            heads.eliminate_zeros()
            delay = sparse.csr_array((shares, (rows, columns)), shape=(points, points))
            arriving += sparse.kron(delay, heads)
        return arriving

    def _deliveries(self, edges: Edges, points: int) -> Delivery:
        gains: dict[int, FlowFunction] = {}
        for k, gain in edges.gain_function.items():
            first = int(np.searchsorted(self.steered, k))
            gains |= {first + point * self.control_count: gain for point in range(points)}
        return Delivery(gains)

    def forcing(self, u: Array) -> Array:
        """With a row per point; `u` holds the controls of all points."""
        by_controls = self._acting @ u + self._arriving @ self._delivery(u)
        return by_controls.reshape(self._supply.shape) + self._supply

    def forcing_jacobian(self, u: Array) -> SparseMatrix:
        if self.is_linear:
            return self._acting + self._arriving
        return self._acting + self._arriving @ sparse.diags_array(self._delivery(u, 1))

    def forcing_curvature(self, u: Array, worth: Array) -> Array:
        """The second derivative of worth·forcing by each control."""
        return self._arriving.T @ worth.ravel() * self._delivery(u, 2)

    def by_equation(self, stateful: Array, instant: Array | float = 0.0) -> Array:
        """A value per point and equation, from the values for each kind."""
        values = np.empty(self._supply.shape)
        values[:, self.stateful], values[:, self.instant] = stateful, instant
        return values
