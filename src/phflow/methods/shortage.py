"""Where, and from when, a network over time is short."""

from __future__ import annotations

import numpy as np

from phflow._common import Array, listing, number_text
from phflow.errors import InfeasibleError
from phflow.grids.expansion import Expansion
from phflow.grids.mesh import Mesh
from phflow.grids.samples import Samples
from phflow.grids.schemes import Scheme
from phflow.methods.feasibility import maximum_flow
from phflow.network.columns import Columns
from phflow.network.rewrite import flow_scale


def leftovers(network: Columns, mesh: Mesh, locate: bool = False) -> Array:
    """The least amounts, by step and node, that cannot be placed (+) or cannot be had (−).

    To `locate` them, each is put off for as long as possible.
    """
    expansion, count = Expansion(network, mesh), len(network.nodes)
    weight = 2.0 * len(mesh) - np.arange(expansion.outside) // count if locate else None
    left = maximum_flow(expansion.network, weight, expansion.outside)[1][:-1]
    left[np.abs(left) <= 1e-10 * flow_scale(expansion.network)] = 0
    return left.reshape(len(mesh), count)


def require_feasible_over_time(network: Columns, mesh: Mesh, scheme: Scheme | None = None) -> None:
    """Raise if the network is short. Averaging over time steps only relaxes it, so that is a proof.

    With pipes there is no such proof; given a `scheme`, the discretized problem is examined instead.
    """
    if network.edges.gain_function or (network.edges.is_pipe.any() and scheme is None):
        return
    if network.edges.is_pipe.any():
        from phflow.methods.adjoint_over_time import NetworkControl

        assert scheme is not None
        left, broken = NetworkControl(Samples(network, mesh, scheme, enclosed=False), convex=True).leftovers()
        for step, k in np.argwhere(broken)[:1] if not left.any() else ():
            edge, time = network.edges.ids[k], float(mesh.ends[step])
            message = f"the flow in pipe {edge!r} cannot stay within its bounds from time {time:.4g}"
            raise InfeasibleError(message, edges=[edge], time=time)
    else:
        mesh = mesh.split(max(min(256 // len(mesh), 50_000 // (len(mesh) * max(len(network.edges), 1))), 1))
        left = leftovers(network, mesh, locate=True)
    if left.any():
        raise _described(network, mesh, left)


def _described(network: Columns, mesh: Mesh, left: Array) -> InfeasibleError:
    is_short = bool(np.any(left < 0))
    amounts = np.maximum(-left if is_short else left, 0)
    step = int(np.flatnonzero(amounts.any(axis=1))[0])
    members = np.flatnonzero(amounts.any(axis=0))
    members = members[np.argsort(np.argmax(amounts[:, members] > 0, axis=0), kind="stable")]
    nodes, amount, time = network.nodes.named(members), float(amounts.sum()), float(mesh.ends[step])
    subject = f"node {nodes[0]!r} is" if len(nodes) == 1 else f"nodes {listing(nodes)} are"
    when = f"from time {time:.4g}"
    required = ~np.isnan(network.nodes.final[members])
    if required.all() and (step == len(mesh) - 1 or (not is_short and step == 0)):
        time, when = mesh.horizon, f"at the horizon, {mesh.horizon:g}, against the final stock"
    fault = "short by" if is_short else "left with a surplus of"
    return InfeasibleError(f"{subject} {fault} {number_text(amount, 6)} {when}", nodes, amount, time=time)
