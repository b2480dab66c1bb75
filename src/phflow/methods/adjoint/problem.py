"""An optimal control problem as the adjoint method sees it, and the constraint violation of its iterates."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from phflow._common import Array
from phflow.matrices import Matrix
from phflow.symbolic.costs import Curves
from phflow.systems.integration import Path
from phflow.tolerances import ROUNDING, TINY

# A point with a smaller defect is feasible.
FEASIBLE_DEFECT = 1e-10


@dataclass(frozen=True)
class Point:
    """Controls, and all that follows from them."""

    y: Array  # the controls, then any states that have bounds to keep
    path: Path
    cost: float
    cost_size: float  # the scale for errors of the cost
    activity: Array  # the value of each constraint row


class DiscreteProblem(Protocol):
    """min cost(y)  subject to  lower ≤ y ≤ upper,  row_lower ≤ activity(y) ≤ row_upper."""

    lower: Array
    upper: Array
    row_lower: Array
    row_upper: Array
    size: Array  # the expected magnitude of each variable
    reach: Array  # a magnitude that the optimum is not expected to exceed
    curved: Array  # the variables in which anything is nonlinear
    share: Array  # the share of the horizon that each curved variable stands for
    linear_rows: bool
    curves: Curves | None  # the convex costs of the curved variables; None if anything else is nonlinear

    def forward(self, y: Array) -> Point:
        """Integrate the state for the controls in `y`."""

    def backward(self, point: Point) -> Array:
        """Integrate the adjoint. Return the gradient by the controls, with 0 for the states."""

    def jacobian(self, point: Point) -> Matrix:
        """Return the Jacobian of the rows. It is the same object for as long as it does not change."""

    def curvature(self, point: Point, dual: Array) -> Array:
        """Return the Lagrangian's second derivative by each curved variable. Only needed without `curves`."""


@dataclass(frozen=True)
class Defect:
    """The changes that would bring the variables and the rows within their bounds. False if all are 0.

    The paper starts from a feasible flow, which has no defect. Over time, none is known.
    """

    of_variables: Array
    of_rows: Array

    def __bool__(self) -> bool:
        return bool(self.of_variables.any() or self.of_rows.any())

    def weighed(self, by_variable: Array, by_row: Array) -> float:
        return float(by_variable @ np.abs(self.of_variables) + by_row @ np.abs(self.of_rows))


@dataclass(frozen=True)
class Position:
    """An iterate of the descent, with its gradient and its defect."""

    point: Point
    gradient: Array
    defect: Defect


def defect_of(problem: DiscreteProblem, point: Point) -> Defect:
    return Defect(
        np.clip(point.y, problem.lower, problem.upper) - point.y,
        np.clip(point.activity, problem.row_lower, problem.row_upper) - point.activity,
    )


def relative_defect(problem: DiscreteProblem, point: Point, defect: Defect) -> float:
    """Return the largest violation, relative to the size of its variable or of the terms in its row."""
    if not defect:
        return 0.0
    entries = problem.jacobian(point).triplets()
    size = np.maximum(problem.size, np.abs(point.y))
    row_size = np.bincount(entries.row, np.abs(entries.value) * size[entries.column], len(defect.of_rows))
    by_row = np.abs(defect.of_rows) / np.maximum(row_size, TINY)
    by_variable = np.abs(defect.of_variables) / size
    return float(max(by_row.max(initial=0), by_variable.max(initial=0)))


def defect_beyond_rounding(problem: DiscreteProblem, point: Point) -> Defect:
    defect = defect_of(problem, point)
    if relative_defect(problem, point, defect) > FEASIBLE_DEFECT:
        return defect
    return Defect(0 * defect.of_variables, 0 * defect.of_rows)


def is_known_convex(problem: DiscreteProblem) -> bool:
    return problem.curves is not None or not len(problem.curved)


def curved_values(problem: DiscreteProblem, y: Array) -> Array:
    """Return the curved variables, clipped to their bounds.

    Without convexity they stay slightly inside, since a cost such as √x has no finite slope at 0.
    """
    curved = problem.curved
    lower, upper = problem.lower[curved], problem.upper[curved]
    inset = 0.0 if is_known_convex(problem) else ROUNDING * np.minimum(problem.size[curved], upper - lower)
    return np.clip(y[curved], lower + inset, upper - inset)


def within_reach(problem: DiscreteProblem, y: Array, reach: Array | float = 0.0) -> tuple[Array, Array]:
    """Return the bounds with huge ones cut to at least `reach`. The cut moves out as the iterates grow."""
    reach = np.maximum(reach, 8 * problem.size * np.abs(y / problem.size).max(initial=1))
    return np.maximum(problem.lower, -reach), np.minimum(problem.upper, reach)
