"""The matrices that make a network a port-Hamiltonian system, for the methods and for a System."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from phflow._common import Array
from phflow._libraries import Expr, SparseMatrix
from phflow.errors import InputError
from phflow.network.data import NetworkData
from phflow.network.network import Network, network_data
from phflow.systems.integration import LinearDynamics


def selection(rows: Array, height: int, values: Array | float = 1.0) -> SparseMatrix:
    """Return a matrix whose column k holds one value, in row `rows[k]`."""
    entries = np.array(np.broadcast_to(values, len(rows)), dtype=float)
    return sparse.csc_array((entries, rows, np.arange(len(rows) + 1)), shape=(height, len(rows)))


def incidence(
    network: NetworkData, edges: Array | slice = slice(None), gain: Array | None = None
) -> SparseMatrix:
    """Return the incidence matrix A: +1 where an edge leaves a node, and −gain where it arrives."""
    count, table = len(network.nodes), network.edges
    gain = table.gain if gain is None else gain
    return selection(table.tail[edges], count) - selection(table.head[edges], count, gain[edges])


def skew(a: SparseMatrix) -> SparseMatrix:
    """Return J = [[0, A], [−Aᵀ, 0]]."""
    nodes, edges = a.shape
    upper = sparse.coo_array(a)
    rows, columns = np.append(upper.row, upper.col + nodes), np.append(upper.col + nodes, upper.row)
    return sparse.coo_array((np.append(upper.data, -upper.data), (rows, columns)), shape=(nodes + edges,) * 2)


def closed_loop(network: NetworkData, gain: Array | None = None) -> LinearDynamics:
    """Return the paper's system z' = J z + B u for z = (ρ, x), under the feedback u = −A x.

    B = [I; 0], so the feedback cancels the upper rows of J. The adjoint equation as printed in the paper
    omits this cancellation.
    """
    j = skew(incidence(network, gain=gain))
    kept = j.row >= len(network.nodes)
    f = sparse.coo_array((j.data[kept], (j.row[kept], j.col[kept])), shape=j.shape)
    return LinearDynamics(f.tocsr(), sparse.csc_array((j.shape[0], 0)))


def pipe_structure(network: NetworkData) -> tuple[SparseMatrix, SparseMatrix, SparseMatrix]:
    """Return J, R and B over the efforts: a potential per node, then a flow per pipe.

    (J − R)·efforts + B·controls is the inflow of each node, then the force on each pipe. The state is the
    stock, which is −ρ, so J is the paper's with the opposite sign.
    """
    nodes, edges, controls = network.nodes, network.edges, network.controls
    pipes = np.flatnonzero(edges.is_pipe)
    r = sparse.diags_array(np.append(nodes.leak * nodes.capacitance, edges.friction[pipes]))
    driven = np.where(controls.is_pump, len(nodes) + np.searchsorted(pipes, controls.target), controls.target)
    return -skew(incidence(network, pipes)).tocsr(), r.tocsr(), selection(driven, r.shape[0])


def system_arguments(network: Network) -> dict[str, Any]:
    """Return the arguments of the System that `System.from_network` makes."""
    data = network_data(network)
    edges = data.edges
    for k in np.flatnonzero(edges.two_way).tolist():
        if edges.gain[k] != 1 or k in edges.gain_function:  # one signed flow would gain on its way back
            raise InputError(
                f"a System cannot represent a two-way edge with a gain (edge {edges.ids[k]!r}); "
                "state it as two edges"
            )
    return _of_static(data) if data.horizon is None else _over_time(data)


def _of_static(network: NetworkData) -> dict[str, Any]:
    """Return the paper's system: z = (ρ, x), H = |z|²/2, and an input at every node."""
    nodes, edges, count = network.nodes, network.edges, len(network.nodes)

    def structure(z: Array) -> dict[tuple[int, int], Expr]:
        entries = dict(sparse.dok_array(skew(incidence(network))).items())
        for k, gain in edges.gain_function.items():
            head, extra = edges.head[k], gain(z[count + k]) - 1
            entries[head, count + k] = entries.get((head, count + k), 0.0) - extra
            entries[count + k, head] = entries.get((count + k, head), 0.0) + extra
        return entries

    return {
        "hamiltonian": lambda z: z @ z / 2,
        "J": structure,
        "B": selection(np.arange(count), count + len(edges)),
        "states": [f"rho[{v}]" for v in nodes.ids] + [f"flow[{e}]" for e in edges.ids],
        "inputs": [f"input[{v}]" for v in nodes.ids],
    }


def _over_time(network: NetworkData) -> dict[str, Any]:
    """Return the system of z = (stock, momentum), H = Σ stock²/(2·capacitance) + Σ momentum²/(2·inertia)."""
    nodes, edges, controls, count = network.nodes, network.edges, network.controls, len(network.nodes)
    unsupported = {
        "a transit time, which is a delay": edges.transit > 0,
        "a flow-dependent gain over time": np.isin(np.arange(len(edges)), list(edges.gain_function)),
        "a pipe that ends at a node without a reservoir": edges.is_pipe
        & (nodes.reservoir[edges.tail] * nodes.reservoir[edges.head] == 0),
    }
    pumped = np.isin(np.arange(len(edges)), controls.target[controls.is_pump == 1])
    unsupported["a pump on an edge without inertia"] = pumped & (edges.inertia == 0)
    for feature, where in unsupported.items():
        if where.any():
            edge = edges.ids[int(where.argmax())]
            raise InputError(f"a System cannot represent {feature} (edge {edge!r}); solve the network itself")
    j, r, b = pipe_structure(network)
    pipes, steered = np.flatnonzero(edges.is_pipe), np.flatnonzero(~edges.is_pipe)
    inert = edges.inertia[pipes] > 0
    kept, plain = np.append(np.arange(count), count + np.flatnonzero(inert)), count + np.flatnonzero(~inert)
    # Without inertia, flow = potential difference / friction: a loss among the nodes.
    conductance = sparse.diags_array(1 / edges.friction[pipes[~inert]])
    conduction = j[kept][:, plain] @ conductance @ j[kept][:, plain].T
    on_momenta = sparse.csr_array((int(inert.sum()), len(steered)))
    by_flows = sparse.vstack([-incidence(network, steered), on_momenta])
    pumps = np.flatnonzero(controls.is_pump)
    mass = np.append(nodes.capacitance, edges.inertia[pipes[inert]])
    return {
        "hamiltonian": lambda z: z @ (z / (2 * mass)),
        "J": j[kept][:, kept],
        "R": r[kept][:, kept] + conduction,
        "B": sparse.hstack([selection(np.arange(count), len(kept)), by_flows, b[kept][:, pumps]]),
        "states": [f"stock[{v}]" for v in nodes.ids] + [f"momentum[{e}]" for e in edges.named(pipes[inert])],
        "inputs": [f"input[{v}]" for v in nodes.ids]
        + [f"flow[{e}]" for e in edges.named(steered)]
        + [f"pump[{e}]" for e in controls.named(pumps)],
    }
