"""The M in `flow ≤ M·in_use`, for edges with a fixed cost."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from phflow._common import Array
from phflow.formulations.record import BuildRecord
from phflow.methods.shared.feasibility import linear_program
from phflow.network.scales import flow_upper_bound, gainful_room, resting_flow
from phflow.program.matrices import Matrices
from phflow.program.terms import values_of
from phflow.reductions.piecewise import split_into_pieces
from phflow.solvers.presolve.tightening import implied_bounds
from phflow.symbolic.pyomo_shortcuts import set_values
from phflow.tolerances import UNLIMITED

# Where the network implies no bound, a built model's M is this many times the flow that it can call for.
GENEROUS_LIMIT = 1e3


def _set_limits(record: BuildRecord, limits: Array) -> None:
    """Set each big M, except those that the user has changed.

    If the binaries are relaxed, none is set, because the M then affects the optimum.
    """
    if any(x.is_continuous() for x in record.entries("in_use")):
        return
    present = np.array([limit.value for limit in record.entries("use_limit")], dtype=float)
    derived = np.array([float(f"{limit:.12g}") for limit in limits[record.form.edges.charged[0]].tolist()])
    is_ours = True if record.derived_limits is None else present == record.derived_limits
    set_values(record["use_limit"], np.where(is_ours, derived, present))
    record.derived_limits = np.where(is_ours, derived, np.nan)


def _reach(form: Matrices) -> float:
    """Return a flow that some optimum does not exceed, whichever edges are closed; or infinity."""
    if not (form.is_network or form.source.is_routing_problem):
        return math.inf
    plain = split_into_pieces(form.sizing).network
    edges = plain.edges
    if not edges.lossless or not np.isfinite(gainful_room(plain)[0]).all() or np.any(edges.lot):
        return math.inf
    return flow_upper_bound(plain) + float(np.abs(resting_flow(edges.lower, edges.capacity)).sum())


def relax_big_m(record: BuildRecord, form: Matrices, edited: bool) -> None:
    """Set each big M so high that it restricts no edit. phflow's own search tightens it later."""
    if record.entries("use_limit"):
        reach = UNLIMITED if edited else min(2 * _reach(form), UNLIMITED)
        _set_limits(record, np.full(len(form.edges), reach))


def tighten_big_m(record: BuildRecord, form: Matrices, edited: bool) -> None:
    """Set each big M to the bound on the flow that capacities and balances imply, for any other solver."""
    if not record.entries("use_limit"):
        return
    edges = form.edges
    limits = np.maximum(-edges.lower, edges.capacity)
    if not edited or record.keeps_its_constraints():
        program = linear_program(form)
        lower, upper = implied_bounds(replace(program, matrix=program.matrix.triplets().merged()))
        limits = np.maximum(np.maximum(-lower, upper), 0)
    if not edited:
        limits = np.minimum(limits, _reach(form))
    limits = np.where(np.isinf(limits), GENEROUS_LIMIT * flow_upper_bound(form.sizing), limits)
    _set_limits(record, np.fmax(limits[: record.form.width], np.abs(values_of(record.flows))))
