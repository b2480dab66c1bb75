"""The duals of the projection, and the gap that they prove."""

from __future__ import annotations

import math

import numpy as np

from phflow._common import Array
from phflow.methods.adjoint.curvature import Curvature, best_responses
from phflow.methods.adjoint.defect import Position
from phflow.methods.adjoint.problem import DiscreteProblem, is_known_convex
from phflow.tolerances import SUM_ROUNDING

# With more damping than this, any point would seem stationary.
MOST_DAMPING_IN_GAP = 1e-2


class Prices:
    def __init__(self, problem: DiscreteProblem, curvature: Curvature) -> None:
        self._problem, self._curvature = problem, curvature
        self.latest: Array | None = None
        self.best = np.zeros(len(problem.row_lower))

    def update(self, dual: Array) -> None:
        """Without convexity, earlier prices say nothing about a later point."""
        if self.latest is None or not is_known_convex(self._problem):
            self.best = dual
        self.latest = dual

    def gap(self, here: Position) -> float:
        """The relative gap under the latest prices, or under earlier ones that prove more."""
        if self.latest is None or here.defect:
            return math.inf
        candidates = [self.latest] if self.best is self.latest else [self.latest, self.best]
        savings = [self._possible_saving(here, dual) for dual in candidates]
        self.best = candidates[int(np.argmin(savings))]
        gap = min(savings) / here.point.cost_size
        return math.inf if math.isnan(gap) else gap

    def _possible_saving(self, here: Position, dual: Array) -> float:
        """By weak duality, the most that any feasible point can save. For linear costs, −(∇f, g)."""
        problem, point = self._problem, here.point
        side = np.where(dual > 0, problem.row_lower, problem.row_upper)
        exists = np.isfinite(side)
        dual, side = np.where(exists, dual, 0.0), np.where(exists, side, 0.0)
        reduced = here.gradient - problem.jacobian(point).transposed_times(dual)
        reduced[np.abs(reduced) <= SUM_ROUNDING * np.abs(here.gradient)] = 0  # a wide bound would magnify it
        curves = self._curvature.curves(point, self.best, MOST_DAMPING_IN_GAP)
        _, saving = best_responses(problem, point, reduced, curves)
        return max(saving, 0.0) + abs(float(dual @ (point.activity - side)))
