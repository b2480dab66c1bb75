"""A linear program as arrays, and what any solver answers."""

from __future__ import annotations

import math
import time
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from phflow._common import Array
from phflow.matrices import Matrix, Triplets
from phflow.tolerances import CANCELLED_COST, TINY


@dataclass(frozen=True, eq=False)
class LinearProgram:
    """min cost·x  subject to  row_lower ≤ matrix·x ≤ row_upper,  lower ≤ x ≤ upper."""

    cost: Array
    lower: Array
    upper: Array
    matrix: Matrix
    row_lower: Array
    row_upper: Array
    integer: Array | None = None

    def gap(self, x: Array, dual: Array, reduced: Array, activity: Array) -> float:
        """How far the multipliers leave a point of a convex problem from proven optimality."""

        def complementarity(price: Array, at: Array, lower: Array, upper: Array) -> float:
            # A missing bound counts as one that lies as far away again as the largest value.
            far = 2 * np.abs(at).max(initial=0)
            room = np.minimum(np.where(price > 0, at - lower, upper - at), far)
            return float(np.abs(price) @ np.maximum(room, 0))

        rows = complementarity(dual, activity, self.row_lower, self.row_upper)
        return complementarity(reduced, x, self.lower, self.upper) + rows

    def relative_gap(self, solution: Solution, constant: float, floor: float = TINY) -> float:
        if self.integer is not None:
            return math.nan
        x, dual = solution.x, solution.dual
        gap = self.gap(x, dual, self.cost - self.matrix.transposed_times(dual), self.matrix.times(x))
        return gap / max(
            abs(float(self.cost @ x) + constant), CANCELLED_COST * float(np.abs(self.cost) @ np.abs(x)), floor
        )


Status = Literal["optimal", "limit", "infeasible", "unbounded", "failed"]


@dataclass(frozen=True, eq=False)
class Solution:
    """`dual[i]` is the rate at which the optimum rises with the bounds of row i, on every route."""

    status: Status
    solver: str
    x: Array = field(default_factory=lambda: np.empty(0))
    dual: Array = field(default_factory=lambda: np.empty(0))
    iterations: int = 0
    message: str = ""
    gap: float = math.nan  # relative; set for whole Pyomo models

    @property
    def found(self) -> bool:
        return self.status == "optimal"


class Deadline:
    def __init__(self, seconds: float = math.inf) -> None:
        self._end = time.perf_counter() + seconds

    @property
    def left(self) -> float:
        return max(self._end - time.perf_counter(), 0.0)

    @property
    def passed(self) -> bool:
        return self.left == 0


def power_of_two(size: float) -> float:
    """The power of two nearest to `size`: scaling by it changes no digit of the data."""
    return 2.0 ** round(math.log2(size)) if 0 < size < math.inf else 1.0


def row_sizes(matrix: Triplets) -> Array:
    """The largest entry of each row, as a power of two; 1 for an empty row."""
    largest = np.zeros(matrix.shape[0])
    np.maximum.at(largest, matrix.row, np.abs(matrix.value))
    return np.exp2(np.round(np.log2(np.where(largest > 0, largest, 1.0))))
