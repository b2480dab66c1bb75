"""A linear program as arrays, and the result that every solver returns."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple

import numpy as np

from phflow._common import Array
from phflow.errors import NoSolution
from phflow.matrices import Matrix, Triplets
from phflow.tolerances import CANCELLED_COST, DUAL_NOISE, LARGEST_COEFFICIENT, TINY

LOWER, BASIC, UPPER = 0, 1, 2  # the status of a variable or a row in a basis


class Basis(NamedTuple):
    columns: Array
    rows: Array


@dataclass(frozen=True, eq=False)
class LinearProgram:
    """min cost·x + offset  subject to  row_lower ≤ matrix·x ≤ row_upper,  lower ≤ x ≤ upper."""

    cost: Array
    lower: Array
    upper: Array
    matrix: Matrix
    row_lower: Array
    row_upper: Array
    integer: Array | None = None  # a mask
    offset: float = 0.0
    usual_objective: float = 0.0  # the magnitude of the objective, if it is known beforehand
    row_times: Array | None = None  # the time of each row, in a program over time; NaN for a redundant row
    start: Basis | None = None  # a warm start; the solver repairs it if it has the wrong size
    near: tuple[Array, Array] | None = None  # x and the duals of a similar program
    # Caps each row's scale factor, which is its largest entry, and with it the solver's tolerance on the row.
    largest_entries: Array | None = None

    def objective(self, x: Array) -> float:
        return float(self.cost @ x) + self.offset

    def objective_size(self, x: Array) -> float:
        """Return the scale for errors of the objective: its absolute value, or more if its terms cancel."""
        terms = max(float(np.abs(self.cost) @ np.abs(x)), self.usual_objective)
        return max(abs(self.objective(x)), CANCELLED_COST * terms, TINY)

    @property
    def dummy_variables(self) -> int:
        """The number of dummy variables that Ipopt needs to have more free variables than equations.

        Otherwise it refuses the problem or ignores the objective, even if the equations are linearly
        dependent.
        """
        return max(int(np.sum(self.row_lower == self.row_upper) + 1 - np.sum(self.lower < self.upper)), 0)

    def without_rows(self, rows: Any) -> LinearProgram:
        """Return the program with these rows empty and unbounded. The others keep their places."""
        entries, is_out = self.matrix.triplets(), np.isin(np.arange(len(self.row_lower)), rows)
        lower, upper = np.where(is_out, -np.inf, self.row_lower), np.where(is_out, np.inf, self.row_upper)
        return replace(self, matrix=entries.only(~is_out[entries.row]), row_lower=lower, row_upper=upper)

    def without_refused_rows(self) -> LinearProgram:
        """Return a relaxation without the rows whose coefficients are too large for a solver."""
        entries = self.matrix.triplets()
        return self.without_rows(entries.row[np.abs(entries.value) > LARGEST_COEFFICIENT])

    def banned(self, limit: float) -> Array:
        """Return a mask of the variables that start from 0 and cost at least `limit` a unit."""
        is_dear = self.cost >= limit
        return is_dear & (self.lower == 0) & (self.upper >= 0) if is_dear.any() else is_dear

    def without_columns(self, mask: Array) -> LinearProgram:
        """Return the program with these variables held at 0, at no cost. The others keep their places."""
        return replace(self.pinned(mask, np.zeros(len(mask))), cost=np.where(mask, 0.0, self.cost))

    def pinned(self, columns: Array, x: Array) -> LinearProgram:
        """Return the program with these columns (indices or a mask) fixed at their values in `x`."""
        lower, upper = np.array(self.lower, dtype=float), np.array(self.upper, dtype=float)
        lower[columns] = upper[columns] = x[columns]
        return replace(self, lower=lower, upper=upper)

    def scaled(self, column: Array, row: Array) -> LinearProgram:
        """Return the program in the variables x / `column`, with each row divided by its entry of `row`."""
        entries = self.matrix.triplets()
        matrix = replace(entries, value=entries.value * column[entries.column] / row[entries.row])
        bounds = self.lower / column, self.upper / column
        sides = self.row_lower / row, self.row_upper / row
        return LinearProgram(self.cost * column, *bounds, matrix, *sides, self.integer, self.offset)

    def gap(self, x: Array, dual: Array, reduced: Array, activity: Array) -> float:
        """Return the complementarity gap, which in a convex problem bounds the error of the objective.

        It is the sum, over variables and rows, of each multiplier times the slack of the bound it belongs to.
        """
        entries = self.matrix.triplets()
        charges = np.abs(entries.value * dual[entries.row])
        terms = np.abs(self.cost) + np.bincount(entries.column, charges, len(x))

        def complementarity(price: Array, at: Array, lower: Array, upper: Array, is_noise: Any) -> float:
            # An infinite bound would make the gap infinite, so its slack counts as twice the largest value.
            # The same cap holds for a finite bound whose multiplier is only the solver's round-off.
            room = np.maximum(np.where(price > 0, at - lower, upper - at), 0)
            far = 2 * np.abs(at).max(initial=0)
            return float(np.abs(price) @ np.where(is_noise | np.isinf(room), np.minimum(room, far), room))

        is_noise = np.abs(reduced) <= DUAL_NOISE * np.maximum(terms, np.median(terms) if len(x) else 0)
        of_rows = complementarity(dual, activity, self.row_lower, self.row_upper, True)
        return complementarity(reduced, x, self.lower, self.upper, is_noise) + of_rows

    def with_proof(self, solution: SolverResult, size: Array | None) -> SolverResult:
        """Return the solution with its objective, and with the lower bound that its duals prove for the LP.

        `size` holds the magnitudes of the variables. They are scaled by it first, because `gap` puts the same
        cap on the slacks of all.
        """
        x, dual, entries = solution.x, solution.dual, self.matrix.triplets()
        reduced, size = self.cost - entries.transposed_times(dual), np.ones(len(x)) if size is None else size
        rows = row_sizes(replace(entries, value=entries.value * size[entries.column]))
        even, objective = self.scaled(size, rows), self.objective(x)
        gap = even.gap(x / size, dual * rows, reduced * size, even.matrix.times(x / size))
        return replace(solution, objective=objective, bound=objective - gap)


class Extension:
    """Adds columns and rows to a program. The original ones keep their places."""

    def __init__(self, program: LinearProgram) -> None:
        entries, self._base = program.matrix.triplets(), program
        self.rows, self.columns = entries.shape
        integer = np.zeros(self.columns, dtype=bool) if program.integer is None else program.integer
        self._columns = [(program.cost, program.lower, program.upper, integer)]
        self._rows = [(program.row_lower, program.row_upper)]
        self._entries = [(entries.row, entries.column, entries.value)]

    def add_columns(
        self, count: int, lower: Any, upper: Any, cost: Any = 0.0, integer: bool = False
    ) -> Array:
        cost, lower, upper, whole = (np.broadcast_to(x, count) for x in (cost, lower, upper, integer))
        self._columns.append((cost, lower, upper, whole))
        self.columns += count
        return np.arange(self.columns - count, self.columns)

    def add_slacks(self, rows: Array, cost: Array | float) -> Array:
        """Let these rows be violated at a cost. Return the columns that add to them, and that subtract."""
        columns = np.array([self.add_columns(len(rows), 0.0, np.inf, cost) for _ in range(2)])
        self.add_entries(rows, columns, [[1.0], [-1.0]])
        return columns

    def add_entries(self, rows: Any, columns: Any, values: Any) -> None:
        rows, columns, values = (np.ravel(x) for x in np.broadcast_arrays(rows, columns, values))
        self._entries.append((rows.astype(int), columns.astype(int), values))

    def add_rows(self, lower: Any, columns: Any, values: Any, upper: Any) -> None:
        """Add the rows lower ≤ Σ values·x[columns] ≤ upper, one for each row of `columns` and `values`."""
        count = len(columns)
        self.add_entries(np.arange(self.rows, self.rows + count)[:, None], columns, values)
        self._rows.append((np.broadcast_to(lower, count), np.broadcast_to(upper, count)))
        self.rows += count

    def program(self) -> LinearProgram:
        cost, lower, upper, integer = map(np.concatenate, zip(*self._columns, strict=True))
        row_lower, row_upper = map(np.concatenate, zip(*self._rows, strict=True))
        matrix = Triplets((self.rows, self.columns), *map(np.concatenate, zip(*self._entries, strict=True)))
        whole, base = integer if integer.any() else None, self._base
        return LinearProgram(
            cost, lower, upper, matrix, row_lower, row_upper, whole, base.offset, base.usual_objective
        )


Status = Literal["optimal", "stopped", "limit", "infeasible", "unbounded", "failed"]


@dataclass(frozen=True, eq=False)
class SolverResult:
    """What a solver returns. For all solvers, `dual[i]` is the optimum's derivative by the bounds of row i.

    Where a limit ends the run, the status is "stopped" if branch and bound has a feasible `x`, and "limit"
    otherwise. If restart.py finds a network "infeasible", `x` is a flow of the least total imbalance.
    """

    status: Status
    solver: str
    x: Array = field(default_factory=lambda: np.empty(0))
    dual: Array = field(default_factory=lambda: np.empty(0))
    iterations: int = 0
    message: str = ""
    basis: Basis | None = None  # of a program over time, if the solver has one
    # These are set for whole Pyomo models.
    objective: float = math.nan
    bound: float = math.nan  # a lower bound, if the problem is convex or the search was global
    size: float = math.nan  # the scale for errors of the objective
    reduced: Array = field(default_factory=lambda: np.empty(0))

    @property
    def gap(self) -> float:
        return float(np.maximum(self.objective - self.bound, 0.0)) / self.size

    @property
    def found(self) -> bool:
        return self.status in ("optimal", "stopped")


def require_found(solution: SolverResult, is_proof: bool = True) -> SolverResult:
    if not solution.found:
        failure = NoSolution(solution.status, solution.solver, solution.message, is_proof)
        failure.x = solution.x
        raise failure
    return solution


def power_of_two(size: float) -> float:
    """Return the power of two nearest to `size`. Scaling by it causes no round-off."""
    return 2.0 ** round(math.log2(size)) if 0 < size < math.inf else 1.0


def row_sizes(matrix: Triplets) -> Array:
    """Return the largest entry of each row, rounded to a power of two; 1 for an empty row."""
    largest = np.zeros(matrix.shape[0])
    np.maximum.at(largest, matrix.row, np.abs(matrix.value))
    return np.exp2(np.round(np.log2(np.where(largest > 0, largest, 1.0))))
