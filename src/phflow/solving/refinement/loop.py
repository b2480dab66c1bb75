"""Finer and finer time grids, for every method. proving.py and estimating.py say where, and for how long."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from itertools import islice
from typing import TYPE_CHECKING, Generic, TypeVar

import numpy as np

from phflow._common import Array
from phflow.deadline import TimeLimitExceeded, deadline_in_force
from phflow.discretization.mesh import Mesh
from phflow.errors import NoSolution, SolverError
from phflow.methods.task import Options
from phflow.program.solution import Answer, SolverStats
from phflow.progress import show_grid
from phflow.results.result import Reported
from phflow.solving.conclusion import Checked
from phflow.tolerances import SHORTEST_ELEMENT

if TYPE_CHECKING:
    from phflow.checks.flow_over_time import TimedResiduals
    from phflow.checks.trajectory import TrajectoryResiduals

# Over time the allowed violation follows the tolerance, but no lower: the solvers' own tolerances add up.
LEAST_VIOLATION_OVER_TIME = 1e-7
MOST_ROUNDS = 30
# The elements and the variables beyond which a grid is not refined.
_LARGEST_EXPANDED = 20_000, 2_000_000
_LARGEST_COLLOCATED = 3_000, 250_000
# A grid that is large for its data's sake may still grow by the first factor. Where that would take more
# than twice the variables above, it may grow by the second.
_GROWTH = 32, 4


# What the independent check finds, of a network or of a system.
Findings = TypeVar("Findings", bound="TimedResiduals | TrajectoryResiduals")


@dataclass(frozen=True)
class Attempt(Generic[Findings]):
    """The answer on one grid, and what the check has found of it."""

    answer: Answer
    found: Findings

    @property
    def mesh(self) -> Mesh:
        return self.answer.mesh

    @property
    def violation(self) -> float:
        return float(self.found.excess.max())


def allowed_violation(tolerance: float) -> float:
    return max(3 * tolerance, LEAST_VIOLATION_OVER_TIME)


SolveOn = Callable[[Mesh, Attempt[Findings] | None], Attempt[Findings]]


def pieces_for(mesh: Mesh, error: Array, target: float) -> Array:
    """Return into how many pieces to cut each element to meet the target, if n pieces leave error/n²."""
    pieces = np.cbrt(error) * math.sqrt(np.cbrt(error).sum() / target)
    # Powers of two keep whole data exact.
    halvings = np.ceil(np.log2(np.clip(pieces, 1, 8)) - 0.2).astype(int)
    return np.where(mesh.lengths > 8 * SHORTEST_ELEMENT * mesh.horizon, 2**halvings, 1)


class Stop(Exception):
    """The refinement cannot go on; the argument says why."""


class Refinement(Generic[Findings]):
    """The attempts so far. `error` is that of the last: relative, and proven if there is a `bound`."""

    def __init__(self, solve_on: SolveOn[Findings], first: Attempt[Findings], options: Options) -> None:
        self._solve_on, self.options = solve_on, options
        self.tolerance, self.allowed = options.tolerance, allowed_violation(options.tolerance)
        self.stats, self.error, self.bound = SolverStats(), math.nan, math.nan
        elements, variables = _LARGEST_COLLOCATED if options.method.collocates else _LARGEST_EXPANDED
        count = len(first.mesh)
        affordable = variables * count / max(first.answer.stats.variables, 1)
        grown = max(min(_GROWTH[0] * count, 2 * affordable), _GROWTH[1] * count)
        self.most = max(min(elements, affordable), grown)
        self.keep(first)

    def keep(self, attempt: Attempt[Findings]) -> None:
        self.last = attempt
        self.stats.add(attempt.answer.stats, elements=len(attempt.mesh))

    def attempt(self, mesh: Mesh) -> Attempt[Findings]:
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

    def judge(self, convex: bool, fault: str, result: Callable[..., Reported]) -> Checked[Reported]:
        """Decide whether the last attempt meets the tolerance. `fault` describes its worst violation."""
        last, last_limit, is_estimated = self.last, self.last.answer.stats.limit, math.isnan(self.bound)
        on_grid = last.answer.gap
        solved = not last_limit if math.isnan(on_grid) else on_grid <= self.tolerance
        feasible = last.violation <= self.allowed
        # A proven gap always counts. An estimate counts only if the grid was solved and refinement has ended.
        is_sound = not is_estimated or (solved and (self.options.fixed_grid or not self.stats.limit))
        gap = self.error
        if is_estimated and not math.isnan(gap):
            gap = float(np.fmax(gap, on_grid))
        shortfall = f"the {'estimated error' if is_estimated else 'gap'} is {gap:.1e}"
        shortfall = shortfall if math.isfinite(gap) else "how far the cost is from the least is not known"
        if not feasible:
            shortfall += f", and {fault} (violation {last.violation:.1e})"
        return Checked(
            objective=last.found.cost,
            gap=gap if math.isfinite(gap) else math.nan,
            bound=min(self.bound, last.found.cost) if math.isfinite(self.bound) else math.nan,
            gap_is_estimated=is_estimated,
            violation=last.violation,
            discretization_error=self.error if math.isfinite(self.error) else math.nan,
            is_global=convex,
            accurate=is_sound and feasible and self.error <= self.tolerance,
            limit=self.stats.limit if solved else last_limit,
            shortfall=shortfall,
            stats=self.stats,
            result=result,
        )


def refine(
    solve_on: SolveOn[Findings],
    first_attempt: Callable[[], Attempt[Findings]],
    improve: Callable[[Refinement[Findings]], None],
    options: Options,
) -> Refinement[Findings]:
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
    return refinement


def first_solved(
    meshes: Iterable[Mesh], solve_on: Callable[[Mesh], Attempt[Findings]], options: Options
) -> Attempt[Findings]:
    """Try finer and finer grids until one has a solution, or only the first if the user has fixed it."""
    for mesh in islice(meshes, 1 if options.fixed_grid else None):
        try:
            return solve_on(mesh)
        except NoSolution as error:
            failure = error
        if options.deadline.passed:
            raise Stop("the time limit")
    raise failure
