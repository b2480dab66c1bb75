"""Diagnose an infeasible network over time: which nodes are short, by how much, and from when."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from phflow._common import Array, listing, number_text
from phflow.discretization.mesh import Mesh
from phflow.discretization.ramps import has_ramps
from phflow.errors import InfeasibleError
from phflow.methods.shared.feasibility import least_imbalance, linear_program, route_supplies
from phflow.network.data import NetworkData
from phflow.network.labels import labels
from phflow.network.scales import flow_scale
from phflow.program.expansion import Expansion, can_expand
from phflow.program.labelling import ramp_steps
from phflow.program.matrices import Matrices
from phflow.solvers.linear import HIGHS, LinearSolver
from phflow.solvers.program import Extension
from phflow.tolerances import LEFTOVER_NOISE, PUSH_PRICE, SHORT_OF_OWN_SUPPLY


def imbalance_over_time(form: Matrices, mesh: Mesh, locate: bool = False) -> Array:
    """Return the least surplus (+) or shortage (−) that cannot be avoided, by time step and equation.

    With `locate`, each is put off for as long as possible, which shows when the trouble begins.
    """
    expansion = Expansion(form, mesh)
    static, balances = expansion.network, expansion.row_layers[0].places[:, : len(form.source.balances)]
    weight = np.full(len(static.nodes), 2.0 * len(mesh) * (1 if form.extra is None else PUSH_PRICE))
    weight[balances] = 2.0 * len(mesh) - (np.arange(len(mesh))[:, None] if locate else 0)
    if form.extra is None:
        missed = route_supplies(static, weight if locate else None, expansion.root)[1]
    else:
        missed = least_imbalance(static, weight)[1]
    left = np.zeros((len(mesh), len(form.nodes) - 1))
    for layer in expansion.row_layers:
        steps = mesh.element_at(layer.mesh.times(np.array([0.5])))
        np.add.at(left, np.ix_(steps, layer.rows), missed[layer.places])
    left[np.abs(left) <= LEFTOVER_NOISE * flow_scale(static)] = 0
    return left


def require_not_short(network: Matrices, mesh: Mesh) -> None:
    """Raise if the time-expanded network is infeasible.

    Averaging over the steps is a relaxation, so this proves the problem in continuous time infeasible.
    """
    if not can_expand(network):
        return
    # A finer grid tells the time more exactly, for as long as it stays quick to solve.
    copies = 50_000 if network.extra is None else 5000  # with commodities it is no network, and far slower
    pieces = min(256 // len(mesh), copies // (len(mesh) * max(len(network.edges), 1)))
    mesh = mesh.split(max(pieces, 1))
    left = imbalance_over_time(network, mesh, locate=True)
    if (of_totals := left[:, len(network.source.balances) :]).any():
        edges = network.source.edges.named(np.flatnonzero(of_totals.any(axis=0)))
        time = mesh.ends[of_totals.any(axis=1).argmax()]
        message = f"the commodities cannot meet the lower bound on {listing(edges)} from time {time:.4g}"
        raise InfeasibleError(message, edges=edges, time=float(time))
    if left.any():
        raise shortage_error(network.source, mesh, left)


def require_ramps_suffice(network: Matrices, mesh: Mesh, by_steps: bool) -> None:
    """Raise if no piecewise-constant flow keeps the ramp limits from step to step.

    That is a proof: if any flow kept the limits, its means over the steps would keep them too.
    """
    if not can_expand(network) or not has_ramps(network):
        return
    expansion = Expansion(network, mesh, by_steps=by_steps)
    program, count = linear_program(expansion.network), len(expansion.network.nodes)
    rows = [(ramp.name, time) for ramp, times in ramp_steps(expansion) for time in times.tolist()]
    looser, times = Extension(replace(program, cost=0 * program.cost)), expansion.times[count:][: len(rows)]
    looser.add_slacks(count + np.arange(len(times)), 2 - times / mesh.horizon)  # the later, the cheaper
    solution = LinearSolver(HIGHS, presolve=True).solve(looser.program())
    excess = solution.x[len(program.cost) :].reshape(2, -1).sum(axis=0)
    broken = np.flatnonzero(excess > SHORT_OF_OWN_SUPPLY * flow_scale(expansion.network) / mesh.lengths.max())
    if len(broken):
        first = broken[times[broken].argmin()]
        name, time = rows[first]
        when = f"by {number_text(excess[first], 6)} at time {time:.4g}"
        raise InfeasibleError(f"{name!r} would have to change faster than its ramp allows, {when}", time=time)


def shortage_error(network: NetworkData, mesh: Mesh, left: Array) -> InfeasibleError:
    is_short = bool(np.any(left < 0))
    amounts = np.maximum(-left if is_short else left, 0)
    step = int(np.flatnonzero(amounts.any(axis=1))[0])
    members = np.flatnonzero(amounts.any(axis=0))
    members = members[np.argsort(np.argmax(amounts[:, members] > 0, axis=0), kind="stable")]
    balances, amount, time = network.balances.only(members), float(amounts.sum()), float(mesh.ends[step])
    nodes, names = list(dict.fromkeys(balances.ids)), list(labels(balances.ids, "", network.owners(balances)))
    subject = f"node {names[0]!r} is" if len(names) == 1 else f"nodes {listing(names)} are"
    when = f"from time {time:.4g}"
    required = np.isin(members, network.stocks.row[~np.isnan(network.stocks.final)])
    if required.all() and (step == len(mesh) - 1 or (not is_short and step == 0)):
        time, when = mesh.horizon, f"at the horizon, {mesh.horizon:g}, against the final stock"
    fault = "short by" if is_short else "left with a surplus of"
    return InfeasibleError(f"{subject} {fault} {number_text(amount, 6)} {when}", nodes, amount, time=time)
