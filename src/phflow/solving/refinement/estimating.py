"""Refinement where no bound can be proven. Halving every element gives the estimate: the change in cost."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from phflow._common import Array
from phflow.discretization.mesh import Mesh
from phflow.program.solution import Answer
from phflow.solving.refinement.loop import MOST_ROUNDS, Attempt, Refinement, Stop, pieces_for

# Per element: a cost that even halving may fail to reveal.
Risk = Callable[[Answer], Array]


class Indicators(NamedTuple):
    """The error indicators, which tell where a grid is too coarse."""

    locate: Callable[[Attempt, Attempt], Array]  # each element's part in the change from coarse to fine
    landmarks: Array  # of the functions of time
    unseen: Risk | None = None  # it counts as an error
    chances: Risk | None = None  # only a hint, which is followed for as long as that pays


def estimate(indicators: Indicators, grids: Refinement) -> None:
    """Refine where halving changes the cost, until that change is small. A fixed grid is only measured."""
    if grids.options.fixed_grid:
        halved = grids.attempt(_resolving(grids.last.mesh.split(2), indicators.landmarks))
        grids.error = 2 * _change(grids.last, halved)
        grids.error = max(grids.error, float(_unseen(grids, indicators).sum()))
        return
    for _ in range(MOST_ROUNDS):
        coarse = grids.last
        grids.keep(grids.attempt(coarse.mesh.split(2)))
        grids.error = _change(coarse, grids.last)
        if grids.error > grids.tolerance or grids.last.violation > grids.allowed:
            _grade(grids, coarse, indicators)
        elif _refine_unseen_data(grids, indicators) and _probe_missed_savings(grids, indicators.chances):
            return
    raise Stop(f"the limit of {MOST_ROUNDS} refinements")


def _resolving(mesh: Mesh, landmarks: Array) -> Mesh:
    """Add the landmarks that lie closer together than the mesh's ends. Halving would miss that detail."""
    apart = np.diff(landmarks, prepend=0, append=mesh.horizon)
    is_unseen = np.minimum(apart[:-1], apart[1:]) < mesh.lengths[mesh.element_at(landmarks)] / 2
    return mesh.with_ends(landmarks[is_unseen])


def _change(earlier: Attempt, later: Attempt) -> float:
    return abs(later.found.cost - earlier.found.cost) / later.found.size


def _grade(grids: Refinement, coarse: Attempt, indicators: Indicators) -> None:
    """Cut the coarse grid where the change arose, and where bounds or balances are missed."""
    fine, pieces = grids.last, np.ones(len(coarse.mesh), dtype=int)
    if grids.error > grids.tolerance:
        pieces = _pieces_for_cost(grids, coarse.mesh, indicators.locate(coarse, fine) / fine.found.size)
    if fine.violation > grids.allowed:
        excess, middles = np.zeros(len(coarse.mesh)), fine.mesh.middles
        np.maximum.at(excess, coarse.mesh.element_at(middles), fine.found.excess)
        is_stuck = fine.violation > 0.6 * coarse.violation
        pieces = np.maximum(pieces, grids.pieces_for_violation(excess, is_stuck))
    graded = coarse.mesh.split(pieces)
    if pieces.max() > 2 and 2 * len(graded) <= grids.most:
        grids.keep(grids.attempt(graded))


def _pieces_for_cost(grids: Refinement, mesh: Mesh, shares: Array) -> Array:
    """Whatever part of the change cannot be located is spread evenly over the horizon."""
    located = 0.999 * grids.error if shares.sum() > 0.3 * grids.error else shares.sum()
    spread = (grids.error - located) * mesh.lengths / mesh.horizon
    error = shares * located / (shares.sum() or 1.0) + spread
    return pieces_for(mesh, error, max(grids.tolerance / 2, grids.error / 64))


def _unseen(grids: Refinement, indicators: Indicators) -> Array:
    return indicators.unseen(grids.last.answer) / grids.last.found.size if indicators.unseen else np.zeros(1)


def _refine_unseen_data(grids: Refinement, indicators: Indicators) -> bool:
    """Refine until the data between samples hardly matter. Return whether the cost has stayed."""
    first = grids.last
    for _ in range(MOST_ROUNDS):
        unseen, mesh = _unseen(grids, indicators), grids.last.mesh
        if unseen.sum() <= grids.tolerance:
            grids.error = max(grids.error, _change(first, grids.last))
            return grids.error <= grids.tolerance and grids.last.violation <= grids.allowed
        pieces = pieces_for(mesh, unseen, max(grids.tolerance / 2, unseen.sum() / 64))
        grids.keep(grids.attempt(mesh.split(pieces)))
    raise Stop(f"the limit of {MOST_ROUNDS} refinements")


def _probe_missed_savings(grids: Refinement, risk_of: Risk | None) -> bool:
    """Refine where the prices suggest a saving that the grid misses. Return whether the cost has stayed."""
    if risk_of is None:
        return True
    tolerance = grids.tolerance
    for _ in range(3):
        last, mesh = grids.last, grids.last.mesh
        is_long = mesh.lengths > math.sqrt(tolerance) * mesh.horizon
        risk = np.where(is_long, risk_of(last.answer) / last.found.size, 0)
        if risk.sum() <= tolerance:
            break
        # Prices that are not unique raise false alarms all over, so only some are followed:
        # the loudest, but long elements first, or one alarm would be followed again and again.
        rank = risk * mesh.lengths**2
        followed = min(max(len(mesh) // 4, 4), len(mesh))
        loudest = np.where(rank >= np.sort(rank)[-followed], risk, 0)
        most = (2 if last.answer.stats.variables < 5000 else 1.5) * len(mesh) + 16
        pieces = pieces_for(mesh, loudest, max(tolerance / 2, loudest.sum() / 64))
        pieces = np.where(loudest > tolerance / 2, np.maximum(pieces, 4), pieces)
        while len(probe := mesh.split(pieces)) > most:  # a period repeats each cut
            pieces = np.maximum(pieces // 2, 1)
        if not len(mesh) < len(probe) <= grids.most:
            break
        later = grids.attempt(probe)
        change = _change(last, later)
        if later.violation > grids.allowed and change <= tolerance / 2:
            break
        grids.keep(later)
        if change > tolerance / 2:
            grids.error = max(grids.error, change)
            return False
        if len(probe) > len(mesh) + max(32, len(mesh) // 10):  # widespread and fruitless: a false alarm
            break
    return True
