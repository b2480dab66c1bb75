"""The loop that refines the time grid, for every method, until the objective is within the tolerance."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from phflow._common import Array
from phflow.grids.mesh import Mesh
from phflow.methods.task import NoSolution, Options, status_for
from phflow.results.effort import Effort

FIRST_ELEMENTS = 8
_MOST_ROUNDS = 20
_SHORTEST = 1e-8  # share of the horizon
# Elements and variables beyond which a grid is not refined, for time-expanded networks and for collocation.
_LARGEST = {True: (20_000, 2_000_000), False: (3_000, 250_000)}


@dataclass(frozen=True)
class Attempt:
    """A solve on one mesh, as the independent check finds it."""

    mesh: Mesh
    cost: float  # the true one
    size: float  # what errors of the cost are relative to
    risk: Array  # per element: the cost that even halving may fail to reveal
    excess: Array  # per element: the largest relative violation
    effort: Effort
    gap: float
    payload: Any

    @property
    def violation(self) -> float:
        return float(self.excess.max())


@dataclass(frozen=True)
class Refined:
    last: Attempt
    error: float  # estimated, relative
    effort: Effort  # of all attempts
    as_built: bool = False

    @classmethod
    def not_at_all(cls, attempt: Attempt) -> Refined:
        """A model that the user built is judged on its own grid, unless that is far too coarse."""
        return cls(attempt, math.nan, attempt.effort, as_built=attempt.violation <= 1e-2)


SolveOn = Callable[[Mesh, Attempt | None], Attempt]
Locate = Callable[[Attempt, Attempt], Array]  # per coarse element, its part in the change of cost


def allowed_violation(tolerance: float) -> float:
    return max(3 * tolerance, 1e-7)


def _pieces(mesh: Mesh, error: Array, target: float) -> Array:
    """n pieces leave error/n² of an element's error. This meets the target with the fewest pieces."""
    pieces = np.cbrt(error) * math.sqrt(np.cbrt(error).sum() / target)
    halvings = np.ceil(np.log2(np.clip(pieces, 1, 8)) - 0.2).astype(
        int
    )  # powers of two keep whole data exact
    return np.where(mesh.lengths > 8 * _SHORTEST * mesh.horizon, 2**halvings, 1)


class _Stop(Exception):
    """The refinement cannot go on; the argument says why."""


class _Refinement:
    def __init__(self, solve_on: SolveOn, locate: Locate, first: Attempt, options: Options) -> None:
        self.solve_on, self.locate, self.options = solve_on, locate, options
        self.tolerance, self.allowed = options.tolerance, allowed_violation(options.tolerance)
        self.effort, self.error = Effort(), math.nan
        elements, variables = _LARGEST[options.method in ("lp", "decomposed")]
        per_element = max(first.effort.variables, 1) / len(first.mesh)
        self.most = max(min(elements, variables / per_element), 4 * len(first.mesh))
        self._keep(first)

    def _keep(self, attempt: Attempt) -> None:
        self.last, total, latest = attempt, self.effort, attempt.effort
        total.solver, total.variables, total.constraints = latest.solver, latest.variables, latest.constraints
        total.iterations += latest.iterations
        for row in latest.history:
            total.record(
                {key: x for key, x in row.items() if key != "iteration"} | {"elements": len(attempt.mesh)}
            )

    def attempt(self, mesh: Mesh) -> tuple[Attempt, float]:
        """A solve on `mesh`, and the relative change in cost from the last one."""
        if len(mesh) > self.most:
            raise _Stop(f"the size of the grid, {len(self.last.mesh)} elements")
        try:
            found = self.solve_on(mesh, self.last)
        except NoSolution as failure:
            raise _Stop(
                "the time limit" if self.options.deadline.passed else f"a failure on a finer grid ({failure})"
            ) from None
        if found.effort.limit and not found.gap <= self.tolerance and self.options.deadline.passed:
            raise _Stop("the time limit")
        return found, abs(found.cost - self.last.cost) / found.size

    def advance(self, mesh: Mesh) -> float:
        found, change = self.attempt(mesh)
        self._keep(found)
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
        mesh, found = coarse.mesh, self.locate(coarse, fine) / fine.size
        located = 0.999 * self.error if found.sum() > 0.3 * self.error else found.sum()
        error = found * located / (found.sum() or 1.0) + (self.error - located) * mesh.lengths / mesh.horizon
        pieces = (
            _pieces(mesh, error, max(self.tolerance / 2, self.error / 64))
            if self.error > self.tolerance
            else np.ones(len(mesh), dtype=int)
        )
        if fine.violation > self.allowed:
            excess = np.zeros(len(mesh))
            np.maximum.at(
                excess, mesh.element_at(fine.mesh.times(np.array([0.5]))), np.minimum(fine.excess, 1)
            )
            # Drift carries a violation onward, so once it is widespread its source may be anywhere.
            least = (
                2
                if np.mean(excess > self.allowed) > 0.25 or self.last.violation > 0.6 * coarse.violation
                else 1
            )
            pieces = np.maximum(
                pieces, np.clip(np.ceil(np.sqrt(2 * excess / self.allowed)), least, 4).astype(int)
            )
        graded = mesh.split(pieces)
        if pieces.max() > 2 and 2 * len(graded) <= self.most:
            self.advance(graded)

    def _survives_probing(self) -> bool:
        """Cut where the prices hint at a chance that the grid misses. True unless that changes the cost."""
        for _ in range(3):
            mesh = self.last.mesh
            risk = np.where(
                mesh.lengths > math.sqrt(self.tolerance) * mesh.horizon, self.last.risk / self.last.size, 0
            )
            if risk.sum() <= self.tolerance:
                break
            # Prices that are not unique raise false alarms all over, so only some are followed:
            # the loudest, but long elements first, or one alarm would be followed again and again.
            rank = risk * mesh.lengths**2
            loudest = np.where(rank >= np.sort(rank)[-min(max(len(mesh) // 4, 4), len(mesh))], risk, 0)
            most = (2 if self.last.effort.variables < 5000 else 1.5) * len(mesh) + 16
            pieces = _pieces(mesh, loudest, max(self.tolerance / 2, loudest.sum() / 64))
            pieces = np.where(loudest > self.tolerance / 2, np.maximum(pieces, 4), pieces)
            while len(probe := mesh.split(pieces)) > most:  # a period repeats each cut
                pieces = np.maximum(pieces // 2, 1)
            if not len(mesh) < len(probe) <= self.most:
                break
            found, change = self.attempt(probe)
            if found.violation > self.allowed and change <= self.tolerance / 2:
                break
            self._keep(found)
            if change > self.tolerance / 2:
                self.error = max(self.error, change)
                return False
            if len(probe) > len(mesh) + max(32, len(mesh) // 10):  # widespread and fruitless: a false alarm
                break
        return True


def refine(solve_on: SolveOn, locate: Locate, first: Attempt, options: Options) -> Refined:
    """Halving every element gives the estimate of the error: the change in cost.

    While it is too large, the grid is cut where that change arose. A grid that the user fixed is
    halved only for the estimate.
    """
    refinement = _Refinement(solve_on, locate, first, options)
    try:
        if options.step or options.elements:
            refinement.effort.limit = f"the fixed grid of {len(first.mesh)} elements"
            refinement.error = 2 * refinement.attempt(first.mesh.split(2))[1]
        else:
            refinement.run()
    except _Stop as stop:
        refinement.effort.limit = str(stop)
    return Refined(refinement.last, refinement.error, refinement.effort)


def figures(refined: Refined, options: Options, convex: bool, fault: str) -> dict[str, Any]:
    """The fields of an Outcome; `fault` says what a violation is."""
    last, error, effort = refined.last, refined.error, refined.effort
    solved = not last.gap > options.tolerance and not (last.effort.limit and math.isnan(last.gap))
    feasible = last.violation <= allowed_violation(options.tolerance)
    fine = refined.as_built or (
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
