"""Where, and from when, a network over time is short."""

from __future__ import annotations

import numpy as np

from phflow._common import Array, listing, number_text
from phflow.errors import InfeasibleError
from phflow.grids.expansion import Expansion, can_expand
from phflow.grids.mesh import Mesh
from phflow.methods.shared.feasibility import maximum_flow
from phflow.network.columns import Columns
from phflow.network.rewrite import flow_scale
from phflow.tolerances import LEFTOVER_NOISE


def leftovers(network: Columns, mesh: Mesh, locate: bool = False) -> Array:
    """The least amounts, by step and node, that cannot be placed (+) or cannot be had (−).

    To `locate` them, each is put off for as long as possible.
    """
    expansion, count = Expansion(network, mesh), len(network.nodes)
    weight = 2.0 * len(mesh) - np.arange(expansion.outside) // count if locate else None
    left = maximum_flow(expansion.network, weight, expansion.outside)[1][: expansion.copied]
    left[np.abs(left) <= LEFTOVER_NOISE * flow_scale(expansion.network)] = 0
    return left.reshape(len(mesh), count)


def require_not_short(network: Columns, mesh: Mesh) -> None:
    """Raise if the time-expanded network is short. Averaging over steps only relaxes, so that is a proof."""
    if not can_expand(network):
        return
    # A finer grid tells the time more exactly, for as long as it stays quick to solve.
    pieces = min(256 // len(mesh), 50_000 // (len(mesh) * max(len(network.edges), 1)))
    mesh = mesh.split(max(pieces, 1))
    left = leftovers(network, mesh, locate=True)
    if left.any():
        raise shortage_error(network, mesh, left)


def shortage_error(network: Columns, mesh: Mesh, left: Array) -> InfeasibleError:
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
