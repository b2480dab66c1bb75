"""The M in `flow ≤ M·in_use`, for edges with a fixed cost."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from phflow._common import Array
from phflow.formulations.origin import Origin
from phflow.methods.shared.feasibility import linear_program
from phflow.network.rewrite import flow_reach, gainful_room, resting_flow
from phflow.program.matrices import Matrices
from phflow.program.scaling import values_of
from phflow.reductions.piecewise import without_piecewise
from phflow.solvers.tightening import implied_bounds
from phflow.symbolic.pyomo_shortcuts import set_values
from phflow.tolerances import GENEROUS_LIMIT, UNLIMITED


def _set_limits(origin: Origin, limits: Array) -> None:
    """A limit that the user has set stays. So do all with relaxed binaries: then they shape the answer."""
    if any(x.is_continuous() for x in origin.entries("in_use")):
        return
    present = np.array([limit.value for limit in origin.entries("use_limit")], dtype=float)
    derived = np.array([float(f"{limit:.12g}") for limit in limits[origin.form.edges.charged[0]].tolist()])
    is_ours = True if origin.derived_limits is None else present == origin.derived_limits
    set_values(origin["use_limit"], np.where(is_ours, derived, present))
    origin.derived_limits = np.where(is_ours, derived, np.nan)


def _reach(form: Matrices) -> float:
    """Return a flow that some optimum does not exceed, whichever edges are closed; or infinity."""
    if not (form.is_network or form.source.is_routing_problem):
        return math.inf
    plain = without_piecewise(form.sizing)
    edges = plain.edges
    if not edges.lossless or not np.isfinite(gainful_room(plain)[0]).all() or np.any(edges.lot):
        return math.inf
    return flow_reach(plain) + float(np.abs(resting_flow(edges.lower, edges.capacity)).sum())


def open_links(origin: Origin, form: Matrices, edited: bool) -> None:
    """For phflow's own search, which tightens them against the whole model: so they limit no edit."""
    if origin.entries("use_limit"):
        reach = UNLIMITED if edited else min(2 * _reach(form), UNLIMITED)
        _set_limits(origin, np.full(len(form.edges), reach))


def tighten_links(origin: Origin, form: Matrices, edited: bool) -> None:
    """Set each big M to the bound on the flow that capacities and balances imply, for any other solver."""
    if not origin.entries("use_limit"):
        return
    edges = form.edges
    limits = np.maximum(-edges.lower, edges.capacity)
    if not edited or origin.keeps_its_constraints():
        program = linear_program(form)
        lower, upper = implied_bounds(replace(program, matrix=program.matrix.triplets().merged()))
        limits = np.maximum(np.maximum(-lower, upper), 0)
    if not edited:
        limits = np.minimum(limits, _reach(form))
    limits = np.where(np.isinf(limits), GENEROUS_LIMIT * flow_reach(form.sizing), limits)
    _set_limits(origin, np.fmax(limits[: origin.form.width], np.abs(values_of(origin.flows))))
