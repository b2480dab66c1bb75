"""Whether a network's problem is convex, and so fit for a linear program and a proven gap."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from phflow._common import Array, first_where
from phflow.discretization.mesh import mesh_for
from phflow.discretization.schemes import SCHEMES
from phflow.formulations.formulate import formulate
from phflow.network.data import NetworkData
from phflow.network.scales import flow_scale, resting_flow
from phflow.program.matrices import Matrices
from phflow.program.samples import Samples


def _flow_ranges(form: Matrices) -> tuple[Array, Array]:
    """Return the flows over which convexity is judged: the bounds, or far beyond any supply."""
    if form.horizon is None:
        lower, upper, far = form.edges.lower, form.edges.capacity, 100 * flow_scale(form)
    else:
        samples = Samples(form, mesh_for(form, form.horizon / 16), SCHEMES["legendre2"])
        lower, upper, far = samples.lower.min(axis=0), samples.capacity.max(axis=0), 100 * samples.rate_size
    rest = resting_flow(lower, upper)
    return np.where(np.isinf(lower), rest - far, lower), np.where(np.isinf(upper), rest + far, upper)


def nonconvex_cost(network: NetworkData) -> str | None:
    """Return the place of a cost that is not convex, if there is one."""
    for kind, rows in (("edge", network.edges), ("the control at", network.controls)):
        if (k := first_where(rows.has_nonlinear_cost & (rows.coefficient < 0))) is not None:
            return f"{kind} {rows.ids[k]!r}"
    if not (network.edges.function or network.controls.function):
        return None
    from phflow.symbolic.elementwise import is_convex

    # The commodities' own flows have no curves, and there may be very many of them.
    form = formulate(network) if not network.is_routing_problem else _as_one_commodity(network)
    (lower, upper), edges = _flow_ranges(form), form.edges
    cases = {(id(function), lower[k], upper[k]): k for k, function in reversed(list(edges.function.items()))}
    for (_, least, most), k in cases.items():
        place = f"edge {edges.ids[k]!r}"
        if not is_convex(f"the congestion of {place}", edges.function[k], float(least), float(most)):
            return place
    return None


def _as_one_commodity(network: NetworkData) -> Matrices:
    sent = np.bincount(network.many.node, np.maximum(network.many.supply, 0), len(network.nodes))
    return formulate(replace(network.with_nodes(supply=sent), commodities=None))
