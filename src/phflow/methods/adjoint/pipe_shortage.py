"""Diagnose an infeasible network with pipes, which a time-expanded network cannot represent."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from phflow._common import Array
from phflow.discretization.mesh import Mesh
from phflow.discretization.schemes import Scheme
from phflow.errors import InfeasibleError
from phflow.methods.adjoint.over_time import NetworkControl
from phflow.methods.adjoint.projection_lp import solve_elastic
from phflow.methods.shared.shortage import shortage_error
from phflow.program.matrices import Matrices
from phflow.program.samples import Samples
from phflow.tolerances import LEFTOVER_NOISE_WITH_PIPES, PUSH_PRICE


def require_pipes_suffice(network: Matrices, mesh: Mesh, scheme: Scheme) -> None:
    """Raise if the discretized problem is infeasible. That is no proof for a finer grid."""
    if network.edges.gain_function:
        return
    amounts = _least_forcing(NetworkControl(Samples(network, mesh, scheme, enclosed=False), convex=True))
    at_nodes, in_pipes = np.hsplit(amounts, [len(network.source.nodes)])
    if at_nodes.any():
        raise shortage_error(network.source, mesh, at_nodes)
    if in_pipes.any():
        step, k = np.argwhere(in_pipes)[0]
        edge, time = network.edges.ids[np.flatnonzero(network.edges.is_pipe)[k]], float(mesh.ends[step])
        message = f"the flow in pipe {edge!r} cannot stay within its bounds from time {time:.4g}"
        raise InfeasibleError(message, edges=[edge], time=time)


def _least_forcing(problem: NetworkControl) -> Array:
    """Return the least outside forcing that makes the problem feasible, applied as late as possible.

    There is a row for each element: the surplus (+) or shortage (−) of each node, and then the extra
    potential that each pipe needs.
    """
    samples, equations, mesh = problem.samples, problem.equations, problem.mesh
    is_node = np.arange(equations.width) < len(samples.network.source.nodes)
    size = np.where(is_node, samples.rate_size, samples.potential_size)
    earliness = problem.weights * (2 - mesh.times(problem.scheme.points) / mesh.horizon)
    price = np.outer(earliness, np.where(is_node, 1.0, PUSH_PRICE) / size).ravel()
    same = sparse.eye_array(len(price), format="csr")
    on_states = -problem.quadrature @ same[equations.differential_rows]
    push = sparse.vstack([on_states, same[equations.algebraic_rows]])
    point, bounds = problem.forward(problem.start(None)), (problem.lower, problem.upper)
    _, found = solve_elastic(problem, point, bounds, push, price, np.tile(size, len(earliness)))
    given, taken = found.reshape(2, len(earliness), equations.width)
    by_point = (taken - given) * problem.weights[:, None]
    amounts = by_point.reshape(len(mesh), -1, equations.width).sum(axis=1)
    amounts[np.abs(amounts) < LEFTOVER_NOISE_WITH_PIPES * size * mesh.horizon] = 0
    return amounts
