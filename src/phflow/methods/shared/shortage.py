"""Where, and from when, a network over time is short."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from phflow._common import Array, listing, number_text
from phflow.errors import InfeasibleError
from phflow.grids.expansion import Expansion, can_expand
from phflow.grids.labelling import ramp_ids
from phflow.grids.mesh import Mesh
from phflow.methods.shared.feasibility import linear_program, maximum_flow
from phflow.network.columns import Columns
from phflow.network.ramps import has_ramps
from phflow.network.rewrite import flow_scale
from phflow.solvers.linear import HIGHS, LinearSolver
from phflow.solvers.program import Extension
from phflow.tolerances import LEFTOVER_NOISE, SHORT_OF_OWN_SUPPLY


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


def require_ramps_suffice(network: Columns, mesh: Mesh, by_steps: bool) -> None:
    """Raise if no steady flows keep the ramps from step to step. The means of any flow that keeps them do."""
    if not can_expand(network) or not has_ramps(network):
        return
    expansion = Expansion(network, mesh, by_steps=by_steps)
    program, count = linear_program(expansion.network), len(expansion.network.nodes)
    looser, times = Extension(replace(program, cost=0 * program.cost)), expansion.times[count:]
    for sign in (1.0, -1.0):  # a ramp may be broken, and the later the better
        excess = looser.add_columns(len(times), 0.0, np.inf, 2 - times / mesh.horizon)
        looser.add_entries(count + np.arange(len(times)), excess, sign)
    solution = LinearSolver(HIGHS, presolve=True).solve(looser.program())
    excess = solution.x[len(program.cost) :].reshape(2, -1).sum(axis=0)
    broken = np.flatnonzero(excess > SHORT_OF_OWN_SUPPLY * flow_scale(expansion.network) / mesh.lengths.max())
    if len(broken):
        first = broken[times[broken].argmin()]
        name, _, time = str(ramp_ids(expansion)[first]).rpartition("@")
        when = f"by {number_text(excess[first], 6)} at time {float(time):.4g}"
        raise InfeasibleError(
            f"{name!r} would have to change faster than its ramp allows, {when}", time=float(time)
        )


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
