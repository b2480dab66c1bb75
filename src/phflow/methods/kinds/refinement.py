"""The loop that refines the time grid, for every method, until the objective is within the tolerance."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from phflow._common import Array
from phflow.errors import SolverError
from phflow.grids.mesh import Mesh
from phflow.methods.kinds.attempts import Answered, Attempt, Found, Refined, allowed_violation
from phflow.methods.options import Options
from phflow.results.effort import Effort
from phflow.solvers.limits import Overdue, enforced
from phflow.solvers.program import NoSolution
from phflow.tolerances import SHORTEST_ELEMENT

_MOST_ROUNDS = 20
# The elements and the variables beyond which a grid is not refined.
_LARGEST_EXPANDED = 20_000, 2_000_000
_LARGEST_COLLOCATED = 3_000, 250_000


SolveOn = Callable[[Mesh, Attempt[Answered, Found] | None], Attempt[Answered, Found]]
# From a coarse and a fine attempt: each coarse element's part in the change of cost.
Locate = Callable[[Attempt[Answered, Found], Attempt[Answered, Found]], Array]


def _pieces(mesh: Mesh, error: Array, target: float) -> Array:
    """n pieces leave error/n² of an element's error. This meets the target with the fewest pieces."""
    pieces = np.cbrt(error) * math.sqrt(np.cbrt(error).sum() / target)
    # Powers of two keep whole data exact.
    halvings = np.ceil(np.log2(np.clip(pieces, 1, 8)) - 0.2).astype(int)
    return np.where(mesh.lengths > 8 * SHORTEST_ELEMENT * mesh.horizon, 2**halvings, 1)


class _Stop(Exception):
    """The refinement cannot go on; the argument says why."""


class _Refinement:
    def __init__(self, solve_on: SolveOn, locate: Locate, first: Attempt, options: Options) -> None:
        self.solve_on, self.locate, self.options = solve_on, locate, options
        self.tolerance, self.allowed = options.tolerance, allowed_violation(options.tolerance)
        self.effort, self.error = Effort(), math.nan
        elements, variables = _LARGEST_COLLOCATED if options.method.collocates else _LARGEST_EXPANDED
        per_element = max(first.answer.effort.variables, 1) / len(first.mesh)
        self.most = max(min(elements, variables / per_element), 4 * len(first.mesh))
        self._keep(first)

    def _keep(self, attempt: Attempt) -> None:
        self.last, total, latest = attempt, self.effort, attempt.answer.effort
        total.solver, total.variables, total.constraints = latest.solver, latest.variables, latest.constraints
        total.iterations += latest.iterations
        for row in latest.history:
            total.record(row | {"iteration": len(total.history), "elements": len(attempt.mesh)})

    def attempt(self, mesh: Mesh) -> tuple[Attempt, float]:
        """A solve on `mesh`, and the relative change in cost from the last one."""
        if len(mesh) > self.most:
            raise _Stop(f"the size of the grid, {len(self.last.mesh)} elements")
        try:
            later = self.solve_on(mesh, self.last)
        except NoSolution as failure:
            raise _Stop(
                "the time limit" if self.options.deadline.passed else f"a failure on a finer grid ({failure})"
            ) from None
        if (
            later.answer.effort.limit
            and not later.answer.gap <= self.tolerance
            and self.options.deadline.passed
        ):
            raise _Stop("the time limit")
        return later, abs(later.found.cost - self.last.found.cost) / later.found.size

    def advance(self, mesh: Mesh) -> float:
        later, change = self.attempt(mesh)
        self._keep(later)
        return change

    def run(self) -> None:
        for _ in range(_MOST_ROUNDS):
            coarse = self.last
            self.error = self.advance(coarse.mesh.split(2))
            if self.error > self.tolerance or self.last.violation > self.allowed:
                self._grade(coarse, self.last)
            elif self._survives_probing():
                return
        raise _Stop(f"the limit of {_MOST_ROUNDS} refinements")

    def _grade(self, coarse: Attempt, fine: Attempt) -> None:
        """Cut the coarse grid where the change arose, and where bounds or balances are missed."""
        pieces = np.ones(len(coarse.mesh), dtype=int)
        if self.error > self.tolerance:
            pieces = self._pieces_for_cost(coarse, fine)
        if fine.violation > self.allowed:
            pieces = np.maximum(pieces, self._pieces_for_violation(coarse, fine))
        graded = coarse.mesh.split(pieces)
        if pieces.max() > 2 and 2 * len(graded) <= self.most:
            self.advance(graded)

    def _pieces_for_cost(self, coarse: Attempt, fine: Attempt) -> Array:
        """Whatever part of the change cannot be located is spread evenly over the horizon."""
        mesh, shares = coarse.mesh, self.locate(coarse, fine) / fine.found.size
        located = 0.999 * self.error if shares.sum() > 0.3 * self.error else shares.sum()
        spread = (self.error - located) * mesh.lengths / mesh.horizon
        error = shares * located / (shares.sum() or 1.0) + spread
        return _pieces(mesh, error, max(self.tolerance / 2, self.error / 64))

    def _pieces_for_violation(self, coarse: Attempt, fine: Attempt) -> Array:
        excess, middles = np.zeros(len(coarse.mesh)), fine.mesh.times(np.array([0.5]))
        np.maximum.at(excess, coarse.mesh.element_at(middles), np.minimum(fine.found.excess, 1))
        # Drift carries a violation onward, so once it is widespread its source may be anywhere.
        anywhere = np.mean(excess > self.allowed) > 0.25 or fine.violation > 0.6 * coarse.violation
        pieces = np.ceil(np.sqrt(2 * excess / self.allowed))
        return np.clip(pieces, 2 if anywhere else 1, 4).astype(int)

    def _survives_probing(self) -> bool:
        """Cut where the prices hint at a chance that the grid misses. True unless that changes the cost."""
        for _ in range(3):
            mesh = self.last.mesh
            is_long = mesh.lengths > math.sqrt(self.tolerance) * mesh.horizon
            risk = np.where(is_long, self.last.risk / self.last.found.size, 0)
            if risk.sum() <= self.tolerance:
                break
            # Prices that are not unique raise false alarms all over, so only some are followed:
            # the loudest, but long elements first, or one alarm would be followed again and again.
            rank = risk * mesh.lengths**2
            followed = min(max(len(mesh) // 4, 4), len(mesh))
            loudest = np.where(rank >= np.sort(rank)[-followed], risk, 0)
            most = (2 if self.last.answer.effort.variables < 5000 else 1.5) * len(mesh) + 16
            pieces = _pieces(mesh, loudest, max(self.tolerance / 2, loudest.sum() / 64))
            pieces = np.where(loudest > self.tolerance / 2, np.maximum(pieces, 4), pieces)
            while len(probe := mesh.split(pieces)) > most:  # a period repeats each cut
                pieces = np.maximum(pieces // 2, 1)
            if not len(mesh) < len(probe) <= self.most:
                break
            later, change = self.attempt(probe)
            if later.violation > self.allowed and change <= self.tolerance / 2:
                break
            self._keep(later)
            if change > self.tolerance / 2:
                self.error = max(self.error, change)
                return False
            if len(probe) > len(mesh) + max(32, len(mesh) // 10):  # widespread and fruitless: a false alarm
                break
        return True


def refine(
    solve_on: SolveOn[Answered, Found],
    locate: Locate[Answered, Found],
    first_attempt: Callable[[], Attempt[Answered, Found]],
    options: Options,
) -> Refined[Answered, Found]:
    """Halving every element gives the estimate of the error: the change in cost.

    While it is too large, the grid is cut where that change arose. A grid that the user fixed is
    halved only for the estimate.
    """
    refinement = None
    try:
        with enforced(options.deadline):
            first = first_attempt()
            refinement = _Refinement(solve_on, locate, first, options)
            if options.fixed_grid:
                refinement.effort.limit = f"the fixed grid of {len(first.mesh)} elements"
                refinement.error = 2 * refinement.attempt(first.mesh.split(2))[1]
            else:
                refinement.run()
    except (_Stop, Overdue) as stop:
        if refinement is None:
            raise SolverError("the time limit passed before any feasible answer was found") from None
        refinement.effort.limit = str(stop) if isinstance(stop, _Stop) else "the time limit"
    assert refinement is not None
    return Refined(refinement.last, refinement.error, refinement.effort)
