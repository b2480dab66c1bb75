"""An optimal control problem as the adjoint method sees it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from phflow._common import Array
from phflow.matrices import Matrix
from phflow.symbolic.costs import Curves
from phflow.systems.integration import Path
from phflow.tolerances import ROUNDING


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
