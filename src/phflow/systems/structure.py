"""The matrices that make a network a port-Hamiltonian system."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from phflow._common import Array
from phflow._libraries import SparseMatrix
from phflow.network.data import NetworkData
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
