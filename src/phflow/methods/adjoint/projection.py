"""The projection of the gradient: its trust regions, and the duality gap that it proves."""

from __future__ import annotations

import math
from typing import Any, Protocol

import numpy as np

from phflow._common import Array
from phflow.errors import NoSolution, SolverError
from phflow.methods.adjoint.problem import (
    Defect,
    DiscreteProblem,
    Point,
    Position,
    is_known_convex,
    within_reach,
)
from phflow.methods.adjoint.projection_lp import ProjectionProgram
from phflow.methods.task import Options
from phflow.program.solution import SolverStats
from phflow.solvers.program import SolverResult, require_found
from phflow.symbolic.costs import Curves, Parabolas
from phflow.tolerances import ROUNDING, RUNAWAY, SUM_ROUNDING

# The damping of the parabolas that stand in for a cost that is not convex stays within these limits.
DAMPING_RANGE = (1e-5, 1e6)
# With more damping than this, any point would seem stationary.
MOST_DAMPING_IN_GAP = 1e-2
_MOST_TRIES = 12
_NO_STEP = ("infeasible", "failed")  # HiGHS often just fails where the trust region is far too narrow


class Curvature:
    """A convex model of the cost of each curved variable, and the radius `box` of its trust region.

    The paper's "plain" rule uses neither.
    """

    def __init__(self, problem: DiscreteProblem, options: Options, first_step: float) -> None:
        self._problem, self.is_ignored = problem, options.rule == "plain"
        self.box = first_step * problem.size[problem.curved]
        self.damping = 1.0  # without convexity: a higher damping gives shorter steps

    def curves(self, point: Point, dual: Array, most_damping: float = math.inf) -> Curves | None:
        """Return the true convex costs, or convex parabolas that model the Lagrangian near this point."""
        problem = self._problem
        if is_known_convex(problem):
            return problem.curves
        damping, size = min(self.damping, most_damping), problem.size[problem.curved]
        floor = damping * point.cost_size * problem.share / size**2
        true = np.nan_to_num(problem.curvature(point, dual))
        ceiling = floor / ROUNDING  # beyond it, the floor would vanish in round-off
        return Parabolas(np.clip(true, 0, ceiling) + floor, point.y[problem.curved])

    def widen(self) -> bool:
        """Widen the trust regions so that a step can restore feasibility. Return whether any could grow."""
        widest = self._problem.reach[self._problem.curved]
        if not np.any(self.box < widest):
            return False
        share = np.minimum(32 * self.box.mean() / widest.mean(), 1)
        self.box = np.maximum(self.box, share * widest)
        return True

    def adapt(self, here: Position, reached: Point, length: float, dual: Array, best_dual: Array) -> None:
        """Fit each trust region to the distance that is left. Damp more if the line search cut the step."""
        problem, curved, point = self._problem, self._problem.curved, here.point
        if self.is_ignored or not len(curved):
            return
        if np.abs(reached.y / problem.size).max() > RUNAWAY:
            raise NoSolution("unbounded", "adjoint")
        reduced = here.gradient - problem.jacobian(point).transposed_times(dual)
        wanted, _ = minimize_lagrangian(problem, point, reduced, self.curves(point, best_dual))
        farthest = np.maximum(problem.size, np.abs(reached.y))[curved]
        left = np.minimum(np.abs(wanted - reached.y)[curved], farthest)
        moved = np.abs(reached.y - point.y)[curved]
        self.box = np.max([self.box / 2, left / 2, moved / 3, ROUNDING * problem.size[curved]], axis=0)
        factor = 0.5 if length == 1 else 2 / max(length, 0.1)
        self.damping = float(np.clip(self.damping * factor, *DAMPING_RANGE))


def minimize_lagrangian(
    problem: DiscreteProblem, point: Point, reduced: Array, curves: Curves | None
) -> tuple[Array, float]:
    """Minimize the Lagrangian over each variable by itself. Return the minimizer and what it saves."""
    curved, y = problem.curved, point.y
    least, most = within_reach(problem, y, problem.reach)
    best = np.where(reduced > 0, least, most)
    saving = 0.0
    if curves is not None:
        tangent = curves.slope(y[curved])
        best[curved] = curves.at_slope(tangent - reduced[curved], least[curved], most[curved])
        bend = curves.value(y[curved]) - curves.value(best[curved]) + tangent * (best - y)[curved]
        saving = float(bend.sum())
    return best, saving + float(reduced @ (y - best))


class Prices:
    """The duals of the projection LP, and the gap that they prove."""

    def __init__(self, problem: DiscreteProblem, curvature: Curvature) -> None:
        self._problem, self._curvature = problem, curvature
        self.latest: Array | None = None
        self.best = np.zeros(len(problem.row_lower))

    def update(self, dual: Array) -> None:
        """Take new duals. Without convexity they replace the best, which say nothing about a later point."""
        if self.latest is None or not is_known_convex(self._problem):
            self.best = dual
        self.latest = dual

    def gap(self, here: Position) -> float:
        """Return the relative gap under the latest duals, or under earlier ones that give a smaller gap."""
        if self.latest is None or here.defect:
            return math.inf
        candidates = [self.latest] if self.best is self.latest else [self.latest, self.best]
        savings = [self._possible_saving(here, dual) for dual in candidates]
        self.best = candidates[int(np.argmin(savings))]
        gap = min(savings) / here.point.cost_size
        return math.inf if math.isnan(gap) else gap

    def _possible_saving(self, here: Position, dual: Array) -> float:
        """Bound by weak duality what any feasible point can save. For linear costs this is −(∇f, g)."""
        problem, point = self._problem, here.point
        side = np.where(dual > 0, problem.row_lower, problem.row_upper)
        exists = np.isfinite(side)
        dual, side = np.where(exists, dual, 0.0), np.where(exists, side, 0.0)
        reduced = here.gradient - problem.jacobian(point).transposed_times(dual)
        reduced[np.abs(reduced) <= SUM_ROUNDING * np.abs(here.gradient)] = 0  # a wide bound would magnify it
        curves = self._curvature.curves(point, self.best, MOST_DAMPING_IN_GAP)
        _, saving = minimize_lagrangian(problem, point, reduced, curves)
        return max(saving, 0.0) + abs(float(dual @ (point.activity - side)))


class Projector(Protocol):
    """What the descent asks of a projection."""

    @property
    def proof(self) -> Any:
        """What a result needs beside the point itself: at least the duals that gave the last gap."""

    def gap(self, here: Position) -> float:
        """Return the relative gap, as far as it is known without a further step."""

    def step(self, here: Position) -> SolverResult | None:
        """Return the step g, or None if the solver gives up and the descent can end at this point."""

    def moved(self, here: Position, reached: Point, length: float, step: SolverResult) -> None:
        """Take note that the descent has moved by `length` times the step."""


class Projection:
    """The Projector that solves a linear program."""

    def __init__(
        self, problem: DiscreteProblem, options: Options, first_step: float, stats: SolverStats
    ) -> None:
        self._problem, self._stats = problem, stats
        self._curvature = Curvature(problem, options, first_step)
        self._prices = Prices(problem, self._curvature)
        self._program = ProjectionProgram(problem, options, plain=self._curvature.is_ignored)
        stats.constraints, stats.variables = self._program.shape

    @property
    def proof(self) -> Array:
        return self._prices.best

    def gap(self, here: Position) -> float:
        return self._prices.gap(here)

    def moved(self, here: Position, reached: Point, length: float, step: SolverResult) -> None:
        self._curvature.adapt(here, reached, length, step.dual, self._prices.best)

    def step(self, here: Position) -> SolverResult | None:
        step, defect = self._solve(here)
        self._stats.iterations += 1
        self._stats.solver = step.solver
        out_of_time = step.status == "limit"
        out_of_digits = step.status in _NO_STEP and self._prices.latest is not None
        if (out_of_time or out_of_digits) and not defect:
            self._stats.limit = "the time limit" if out_of_time else "the solver's precision"
            return None
        if np.isnan(require_found(step).dual).any():
            raise SolverError(
                f"solver {step.solver!r} returns no duals, and 'adjoint' needs them for its gap"
            )
        self._prices.update(step.dual)
        return step

    def _solve(self, here: Position) -> tuple[SolverResult, Defect]:
        """Solve the LP. If no step removes the defect, widen the trust region.

        If that does not help and the rows are nonlinear, ask to remove only a part of the defect.
        """
        curvature, defect = self._curvature, here.defect
        curves = None if curvature.is_ignored else curvature.curves(here.point, self._prices.best)
        for _ in range(_MOST_TRIES):
            step = self._program.solve(here.point, here.gradient, defect, curves, curvature.box)
            if step.status not in _NO_STEP or not defect:
                break
            if not curvature.widen():
                if self._problem.linear_rows:
                    break
                defect = self._program.attainable(here.point, defect)
        return step, defect
