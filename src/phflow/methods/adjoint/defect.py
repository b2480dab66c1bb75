"""The defect: a point's constraint violation. Over time no feasible start is known, unlike in the paper."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from phflow._common import Array
from phflow.methods.adjoint.problem import DiscreteProblem, Point
from phflow.tolerances import TINY

# A point with a smaller defect is feasible.
FEASIBLE_DEFECT = 1e-10


@dataclass(frozen=True)
class Defect:
    """The changes that would bring the variables and the rows within their bounds. False if all are 0."""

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
