"""Where a network with pipes is short. A time-expanded network cannot tell: it holds no pipes."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from phflow._common import Array
from phflow.discretization.mesh import Mesh
from phflow.discretization.schemes import Scheme
from phflow.errors import InfeasibleError
from phflow.matrices import Triplets
from phflow.methods.adjoint.over_time import NetworkControl
from phflow.methods.shared.shortage import shortage_error
from phflow.program.matrices import Matrices
from phflow.program.samples import Samples
from phflow.solvers.linear import HIGHS, LinearSolver
from phflow.solvers.program import LinearProgram, require_found
from phflow.tolerances import LEFTOVER_NOISE_WITH_PIPES, PUSH_PRICE, VARIABLE_UNIT


def require_pipes_suffice(network: Matrices, mesh: Mesh, scheme: Scheme) -> None:
    """Raise if the discretized problem is infeasible. That is no proof for a finer grid."""
    if network.edges.gain_function:
        return
    amounts = _help_needed(NetworkControl(Samples(network, mesh, scheme, enclosed=False), convex=True))
    at_nodes, in_pipes = np.hsplit(amounts, [len(network.source.nodes)])
    if at_nodes.any():
        raise shortage_error(network.source, mesh, at_nodes)
    for step, k in np.argwhere(in_pipes):
        edge, time = network.edges.ids[np.flatnonzero(network.edges.is_pipe)[k]], float(mesh.ends[step])
        message = f"the flow in pipe {edge!r} cannot stay within its bounds from time {time:.4g}"
        raise InfeasibleError(message, edges=[edge], time=time)


def _help_needed(problem: NetworkControl) -> Array:
    """The least forcing from outside that makes the problem feasible, as late as possible.

    By element: the amounts that each node cannot place (+) or have (−), then the push on each pipe.
    """
    samples, equations, mesh = problem.samples, problem.equations, problem.mesh
    is_node = np.arange(equations.width) < len(samples.network.source.nodes)
    size = np.where(is_node, samples.rate_size, samples.potential_size)
    earliness = problem.weights * (2 - mesh.times(problem.scheme.points) / mesh.horizon)
    price = np.outer(earliness, np.where(is_node, 1.0, PUSH_PRICE) / size).ravel()
    same = sparse.eye_array(len(price), format="csr")
    push = sparse.vstack([-problem.quadrature @ same[equations.stateful_rows], same[equations.instant_rows]])
    point, zeros = problem.forward(problem.start(None)), np.zeros(2 * len(price))
    program = LinearProgram(
        np.concatenate([np.zeros(problem.count), price, price]),
        np.append(problem.lower - point.y, zeros),
        np.append(problem.upper - point.y, zeros + np.inf),
        Triplets.of(sparse.hstack([problem.jacobian(point).scipy(), push, -push])),
        problem.row_lower - point.activity,
        problem.row_upper - point.activity,
    )
    solver = LinearSolver(HIGHS, np.append(problem.size, np.tile(size, 2 * len(earliness))))
    found = require_found(solver.solve(program, unit=VARIABLE_UNIT)).x[problem.count :]
    given, taken = found.reshape(2, len(earliness), equations.width)
    by_point = (taken - given) * problem.weights[:, None]
    amounts = by_point.reshape(len(mesh), -1, equations.width).sum(axis=1)
    amounts[np.abs(amounts) < LEFTOVER_NOISE_WITH_PIPES * size * mesh.horizon] = 0
    return amounts
