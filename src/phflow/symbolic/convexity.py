"""Whether a network's problem is convex, and so fit for a linear program and a proven gap."""

from __future__ import annotations

import numpy as np

from phflow._common import Array
from phflow.grids.mesh import mesh_for
from phflow.grids.samples import Samples
from phflow.grids.schemes import SCHEMES
from phflow.network.columns import Columns, Priced
from phflow.network.rewrite import flow_scale, resting_flow


def _flow_ranges(network: Columns, rows: Priced) -> tuple[Array, Array]:
    """The flows over which convexity is judged: the bounds, or far beyond any supply."""
    if network.horizon is None:
        lower, upper, far = rows.lower, rows.capacity, 100 * flow_scale(network)
    else:
        samples = Samples(network, mesh_for(network, network.horizon / 16), SCHEMES["legendre2"])
        sampled = samples.edges if rows is network.edges else samples.controls
        lower, upper, far = sampled.lower.min(axis=0), sampled.capacity.max(axis=0), 100 * samples.rate_size
    rest = resting_flow(lower, upper)
    return np.where(np.isinf(lower), rest - far, lower), np.where(np.isinf(upper), rest + far, upper)


def nonconvex_cost(network: Columns) -> str | None:
    """The place of a cost that is not convex, if there is one."""
    for kind, rows in (("edge", network.edges), ("the control at", network.controls)):
        for k in np.flatnonzero(rows.curved & (rows.coefficient < 0)).tolist():
            return f"{kind} {rows.ids[k]!r}"
        if rows.function:
            from phflow.symbolic.elementwise import is_convex

            lower, upper = _flow_ranges(network, rows)
            cases = {
                (id(function), lower[k], upper[k]): k for k, function in reversed(list(rows.function.items()))
            }
            for (_, least, most), k in cases.items():
                place = f"{kind} {rows.ids[k]!r}"
                if not is_convex(f"the congestion of {place}", rows.function[k], float(least), float(most)):
                    return place
    return None
