"""Armijo's rule: halve the step until it delivers a share of what the gradient promises."""

from __future__ import annotations

import numpy as np

from phflow._common import Array
from phflow.errors import SolverError
from phflow.methods.adjoint.problem import DiscreteProblem, Point, Position, defect_of, relative_defect
from phflow.solvers.program import SolverResult
from phflow.tolerances import LAST_DIGITS

# The share of the predicted decrease that a step must deliver. This is the textbook value.
ARMIJO_SHARE = 1e-4
# The least penalty on violating a bound, relative to the cost per variable. It matters where duals are 0.
LEAST_PENALTY = 1e-3

_MOST_HALVINGS = 30


class LineSearch:
    """Linear rows stay satisfied along a step. Nonlinear rows enter an exact ℓ1 penalty function."""

    def __init__(self, problem: DiscreteProblem) -> None:
        self._problem = problem
        self._by_variable, self._by_row = np.zeros(len(problem.lower)), np.zeros(len(problem.row_lower))

    def armijo(self, here: Position, step: SolverResult) -> tuple[float, Point]:
        """Return the step length, and the point that it reaches."""
        problem, point = self._problem, here.point
        if problem.linear_rows and here.defect:
            return 1.0, problem.forward(point.y + step.x)  # one full step makes it feasible
        if not problem.linear_rows:
            self._raise_penalties(here, step.dual)
        before = self._merit(point)
        promised = float(here.gradient @ step.x) - (before - point.cost)
        for halvings in range(_MOST_HALVINGS):
            length = 0.5**halvings
            try:
                trial = problem.forward(point.y + length * step.x)
            except SolverError:  # the state diverged
                continue
            wanted = before + ARMIJO_SHARE * length * min(promised, 0)
            if self._merit(trial) <= wanted + LAST_DIGITS * abs(before):
                return length, trial
            if promised >= 0 and self._is_nearer_feasible(trial, here):
                return length, trial  # with duals of 0, the penalty does not reward feasibility
        return 0.0, point

    def _merit(self, point: Point) -> float:
        if self._problem.linear_rows:
            return point.cost
        return point.cost + defect_of(self._problem, point).weighed(self._by_variable, self._by_row)

    def _raise_penalties(self, here: Position, dual: Array) -> None:
        """Raise each penalty above its multiplier, which makes it exact. It falls slowly, lest it cycle."""
        problem = self._problem
        reduced = here.gradient - problem.jacobian(here.point).transposed_times(dual)
        floor = LEAST_PENALTY * here.point.cost_size / len(reduced) / problem.size
        by_variable, by_row = 1.5 * np.abs(reduced) + floor, 1.5 * np.abs(dual)
        self._by_variable = np.maximum(by_variable, (self._by_variable + by_variable) / 2)
        self._by_row = np.maximum(by_row, (self._by_row + by_row) / 2)

    def _is_nearer_feasible(self, trial: Point, here: Position) -> bool:
        if not here.defect:
            return False
        before = relative_defect(self._problem, here.point, here.defect)
        return relative_defect(self._problem, trial, defect_of(self._problem, trial)) < before
