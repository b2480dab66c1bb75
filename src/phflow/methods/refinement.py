"""Refine the time grid until the objective is within the tolerance. Every method over time runs in this loop."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from phflow._common import Array
from phflow.methods.task import NoSolution, Options, status_for
from phflow.network.mesh import Mesh
from phflow.results.effort import Effort

FIRST_ELEMENTS = 8
_MOST_SOLVES = 30
_MOST_VARIABLES = 3_000_000
_MOST_ELEMENTS = 50_000
_SHORTEST = 1e-8  # share of the horizon


@dataclass(frozen=True)
class Attempt:
    """A solve on one mesh, as the independent check finds it."""

    mesh: Mesh
    cost: float  # the true one
    size: float  # what errors of the cost are relative to
    risk: Array  # per element: the cost that its coarseness may hide
    excess: Array  # per element: the largest relative violation
    effort: Effort
    gap: float
    payload: Any

    @property
    def violation(self) -> float:
        return float(self.excess.max())


SolveOn = Callable[[Mesh, Attempt | None], Attempt]


def allowed_violation(tolerance: float) -> float:
    return max(10 * tolerance, 1e-7)


def _local_split(attempt: Attempt, tolerance: float, shortest: float) -> Array | None:
    """Pieces per element that spread the risk evenly; None once it is within the tolerance."""
    mesh = attempt.mesh
    risk = np.where(mesh.lengths > shortest, attempt.risk / attempt.size, 0.0)
    pieces = np.ones(len(mesh))
    if risk.sum() > tolerance:
        # n pieces leave risk/n² of it; this has the fewest pieces for a given sum.
        pieces = np.cbrt(risk) * math.sqrt(np.cbrt(risk).sum() / (0.7 * tolerance))
    allowed = allowed_violation(tolerance)
    if attempt.violation > 4 * allowed:
        # Drift carries a violation onward; refine where it grows, or peaks.
        fresh = np.maximum(np.diff(attempt.excess, prepend=0), 0)
        if fresh.max() > attempt.violation / 4 and np.mean(attempt.excess > allowed) < 0.5:
            pieces = np.maximum(pieces, np.sqrt(np.minimum(attempt.excess, 1) / allowed))
    pieces = np.where(mesh.lengths > _SHORTEST * mesh.horizon, np.clip(np.ceil(pieces), 1, 4), 1).astype(int)
    return pieces if pieces.max() > 1 else None


def _is_affordable(attempt: Attempt, mesh: Mesh) -> bool:
    grown = attempt.effort.variables * len(mesh) / len(attempt.mesh)
    return (
        len(mesh) <= _MOST_ELEMENTS and grown <= _MOST_VARIABLES and mesh.lengths.min() > 1e-9 * mesh.horizon
    )


def _joined(total: Effort, attempt: Attempt) -> None:
    latest = attempt.effort
    total.solver, total.variables, total.constraints = latest.solver, latest.variables, latest.constraints
    total.iterations += latest.iterations
    for row in latest.history:
        total.record(
            {key: value for key, value in row.items() if key != "iteration"} | {"elements": len(attempt.mesh)}
        )


def refine(solve_on: SolveOn, first: Attempt, options: Options, fixed: bool) -> tuple[Attempt, float, Effort]:
    """The last attempt, its estimated relative error, and the effort of all.

    Elements are cut where the solution jumps or breaks a bound, which finds switching times. Then
    every element is halved: the change in cost is the estimate. A `fixed` grid is halved only for that.
    """
    current, total, tolerance = first, Effort(), options.tolerance
    _joined(total, first)
    # Closer than this, a misplaced switch costs less than the tolerance, unless flows are impulsive.
    shortest = 2 * math.sqrt(tolerance) * first.mesh.horizon
    error = math.nan
    for _ in range(_MOST_SOLVES):
        pieces = None if fixed else _local_split(current, tolerance, shortest)
        mesh = current.mesh.split(2 if pieces is None else pieces)
        if not _is_affordable(current, mesh):
            total.limit = f"the size of the grid, {len(current.mesh)} elements"
            break
        try:
            finer = solve_on(mesh, current)
        except NoSolution as failure:
            total.limit = (
                "the time limit" if options.deadline.passed else f"a failure on a finer grid ({failure})"
            )
            break
        error = abs(finer.cost - current.cost) / finer.size
        if fixed:
            total.limit = f"the fixed grid of {len(first.mesh)} elements"
            return first, max(2 * error, first.violation / 10), total
        current = finer
        _joined(total, finer)
        if pieces is None and error <= tolerance and finer.violation <= allowed_violation(tolerance):
            return finer, error, total
        if pieces is None and error > tolerance:
            shortest /= 16
    else:
        total.limit = f"the limit of {_MOST_SOLVES} refinements"
    return current, float(np.fmax(error, current.risk.sum() / current.size)), total


def figures(
    last: Attempt, error: float, effort: Effort, options: Options, convex: bool, as_built: bool, fault: str
) -> dict[str, Any]:
    """The fields of an Outcome. A model `as_built` by the user is judged on its own grid."""
    solved = not last.gap > options.tolerance and not (last.effort.limit and math.isnan(last.gap))
    feasible = last.violation <= allowed_violation(options.tolerance)
    fine = as_built or (
        feasible
        and error <= options.tolerance
        and (not effort.limit or bool(options.step or options.elements))
    )
    shortfall = f"the estimated error is {np.fmax(error, last.gap):.1e}"
    shortfall += "" if feasible else f", and {fault} (violation {last.violation:.1e})"
    return {
        "status": status_for(
            solved and fine, convex, effort.limit if solved else last.effort.limit, shortfall
        ),
        "objective": last.cost,
        "gap": last.gap if convex else math.nan,
        "violation": last.violation,
        "discretization_error": error,
        "method": options.method,
        "seconds": options.seconds,
        "_effort": effort,
    }


def jump_risk(mesh: Mesh, jumps: Array, stakes: Array) -> Array:
    """Per element, from the size of each jump between elements and the price of misplacing it.

    Both have a row per inner element end. Where the data themselves jump, nothing is misplaced.
    """
    inner = mesh.ends[1:-1]
    known = np.append(mesh.jumps, np.inf)[np.searchsorted(mesh.jumps, inner - 1e-9 * mesh.horizon)]
    at_ends = np.where(
        np.abs(known - inner) <= 1e-9 * mesh.horizon, 0.0, (np.abs(jumps) * stakes).sum(axis=1)
    )
    return mesh.lengths * (np.append(at_ends, 0) + np.append(0, at_ends)) / 24


def control_risk(mesh: Mesh, controls: Any, cost_size: float) -> Array:
    """For controls without prices of their own: a jump over the whole range puts the mean cost rate at stake."""
    inner = mesh.ends[1:-1]
    jumps = controls(inner) - controls(inner, before=True)
    span = np.abs(controls.values).max(axis=(0, 1))
    span = np.maximum(span, 1e-6 * span.max(initial=0) or 1.0)
    return jump_risk(mesh, jumps, np.abs(jumps) / span**2 * cost_size / mesh.horizon)
