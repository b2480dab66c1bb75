"""The projection of the gradient, the duality gap that it proves, and what to do if its LP is infeasible."""

from __future__ import annotations

import math
from typing import Any, Protocol

import numpy as np

from phflow._common import Array
from phflow.errors import SolverError
from phflow.methods.adjoint.curvature import Curvature, minimize_lagrangian
from phflow.methods.adjoint.problem import Defect, DiscreteProblem, Point, Position, is_known_convex
from phflow.methods.adjoint.projection_lp import ProjectionProgram
from phflow.methods.options import Options
from phflow.program.answer import SolverStats
from phflow.solvers.program import SolverResult, require_found
from phflow.tolerances import SUM_ROUNDING

_MOST_TRIES = 12
_NO_STEP = ("infeasible", "failed")  # HiGHS often just fails where the trust region is far too narrow


# With more damping than this, any point would seem stationary.
MOST_DAMPING_IN_GAP = 1e-2


class Prices:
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
