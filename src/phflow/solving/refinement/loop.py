"""Finer and finer time grids, for every method. proving.py and estimating.py say where, and for how long."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from itertools import islice
from typing import Generic

import numpy as np

from phflow._common import Array
from phflow.deadline import TimeLimitExceeded, deadline_in_force
from phflow.discretization.mesh import Mesh
from phflow.errors import NoSolution, SolverError
from phflow.methods.options import Options
from phflow.program.answer import SolverStats
from phflow.progress import show_grid
from phflow.solving.refinement.attempts import Attempt, Found, Refined, allowed_violation
from phflow.tolerances import SHORTEST_ELEMENT

MOST_ROUNDS = 30
# The elements and the variables beyond which a grid is not refined.
_LARGEST_EXPANDED = 20_000, 2_000_000
_LARGEST_COLLOCATED = 3_000, 250_000
# A grid that is large for its data's sake may still grow by the first factor. Where that would take more
# than twice the variables above, it may grow by the second.
_GROWTH = 32, 4

SolveOn = Callable[[Mesh, Attempt[Found] | None], Attempt[Found]]


def pieces_for(mesh: Mesh, error: Array, target: float) -> Array:
    """Return into how many pieces to cut each element to meet the target, if n pieces leave error/n²."""
    pieces = np.cbrt(error) * math.sqrt(np.cbrt(error).sum() / target)
    # Powers of two keep whole data exact.
    halvings = np.ceil(np.log2(np.clip(pieces, 1, 8)) - 0.2).astype(int)
    return np.where(mesh.lengths > 8 * SHORTEST_ELEMENT * mesh.horizon, 2**halvings, 1)


class Stop(Exception):
    """The refinement cannot go on; the argument says why."""


class Refinement(Generic[Found]):
    """The attempts so far. `error` is that of the last: relative, and proven if there is a `bound`."""

    def __init__(self, solve_on: SolveOn[Found], first: Attempt[Found], options: Options) -> None:
        self._solve_on, self.options = solve_on, options
        self.tolerance, self.allowed = options.tolerance, allowed_violation(options.tolerance)
        self.stats, self.error, self.bound = SolverStats(), math.nan, math.nan
        elements, variables = _LARGEST_COLLOCATED if options.method.collocates else _LARGEST_EXPANDED
        count = len(first.mesh)
        affordable = variables * count / max(first.answer.stats.variables, 1)
        grown = max(min(_GROWTH[0] * count, 2 * affordable), _GROWTH[1] * count)
        self.most = max(min(elements, affordable), grown)
        self.keep(first)

    def keep(self, attempt: Attempt[Found]) -> None:
        self.last = attempt
        self.stats.add(attempt.answer.stats, elements=len(attempt.mesh))

    def attempt(self, mesh: Mesh) -> Attempt[Found]:
        if len(mesh) > self.most:
            raise Stop(f"the size of the grid, {len(self.last.mesh)} elements")
        show_grid(len(mesh), self.error)
        deadline = self.options.deadline
        try:
            later = self._solve_on(mesh, self.last)
        except NoSolution as failure:
            raise Stop(
                "the time limit" if deadline.passed else f"a failure on a finer grid ({failure})"
            ) from None
        if later.answer.stats.limit and not later.answer.gap <= self.tolerance and deadline.passed:
            raise Stop("the time limit")
        return later

    def pieces_for_violation(self, excess: Array, is_stuck: bool) -> Array:
        # Drift carries a violation onward, so once it is widespread its source may be anywhere.
        anywhere = np.mean(excess > self.allowed) > 0.25 or is_stuck
        pieces = np.ceil(np.sqrt(2 * np.minimum(excess, 1) / self.allowed))
        return np.clip(pieces, 2 if anywhere else 1, 4).astype(int)


def refine(
    solve_on: SolveOn[Found],
    first_attempt: Callable[[], Attempt[Found]],
    improve: Callable[[Refinement[Found]], None],
    options: Options,
) -> Refined[Found]:
    """Solve on a first grid. Then call `improve`, which measures the error and refines a grid not fixed."""
    refinement = None
    try:
        with deadline_in_force(options.deadline):
            refinement = Refinement(solve_on, first_attempt(), options)
            if options.fixed_grid:
                refinement.stats.limit = f"the fixed grid of {len(refinement.last.mesh)} elements"
            improve(refinement)
    except (Stop, TimeLimitExceeded) as stop:
        if refinement is None:
            raise SolverError("the time limit passed before any feasible answer was found") from None
        refinement.stats.limit = str(stop) if isinstance(stop, Stop) else "the time limit"
    assert refinement is not None
    return Refined(refinement.last, refinement.error, refinement.bound, refinement.stats)


def first_solved(
    meshes: Iterable[Mesh], solve_on: Callable[[Mesh], Attempt[Found]], options: Options
) -> Attempt[Found]:
    """Try finer and finer grids until one has a solution, or only the first if the user has fixed it."""
    for mesh in islice(meshes, 1 if options.fixed_grid else None):
        try:
            return solve_on(mesh)
        except NoSolution as error:
            failure = error
        if options.deadline.passed:
            raise Stop("the time limit")
    raise failure
