"""A linear program that gains columns from one solve to the next, as column generation needs it."""

from __future__ import annotations

import numpy as np

from phflow._common import Array
from phflow._libraries import SparseMatrix
from phflow.deadline import Deadline
from phflow.solvers.choice import SolverChoice
from phflow.solvers.highs import QUICK_COLUMNS, Highs
from phflow.solvers.program import SolverResult

_DUAL, _PRIMAL = 1, 4  # HiGHS's names for the two simplex methods


class GrowingProgram(Highs):
    """HiGHS sees the variables divided by `unit`, and the costs divided by `cost_unit`."""

    def __init__(
        self, choice: SolverChoice, row_lower: Array, row_upper: Array, unit: float, cost_unit: float
    ) -> None:
        super().__init__(choice)
        self._unit, self.cost_unit, self._method, self.columns = unit, cost_unit, _DUAL, 0
        self._admits_0 = (row_lower <= 0) & (row_upper >= 0)
        starts, none = np.zeros(len(row_lower), dtype=np.int32), np.empty(0, dtype=np.int32)
        self._highs.addRows(len(row_lower), row_lower / unit, row_upper / unit, 0, starts, none, np.empty(0))

    def add_columns(self, entries: SparseMatrix, cost: Array) -> Array:
        """Add a nonnegative variable for each row of `entries`, and return their indices."""
        count = len(cost)
        starts = entries.indptr[:-1].astype(np.int32)
        rows = entries.indices.astype(np.int32)
        bounds = np.zeros(count), np.full(count, np.inf)
        self._highs.addCols(count, cost / self.cost_unit, *bounds, entries.nnz, starts, rows, entries.data)
        self.columns += count
        return np.arange(self.columns - count, self.columns, dtype=np.int32)

    def set_costs(self, columns: Array, cost: Array) -> None:
        self._highs.changeColsCost(len(columns), columns, cost / self.cost_unit)

    def set_bounds(self, columns: Array, lower: Array, upper: Array) -> None:
        self._highs.changeColsBounds(len(columns), columns, lower / self._unit, upper / self._unit)
        self._method = _DUAL

    def optimum(self, deadline: Deadline) -> SolverResult:
        """Solve again. New columns keep the basis primal feasible, so the primal simplex continues."""
        if deadline.passed:
            return SolverResult("limit", "highs")
        if not self.columns:  # HiGHS calls that "empty", whatever its rows say
            return SolverResult(
                "optimal" if self._admits_0.all() else "infeasible", "highs", dual=0.0 * self._admits_0
            )
        is_quick = self.columns < QUICK_COLUMNS
        self._set(simplex_strategy=self._method)
        status = self._run(deadline, "off", is_quick)
        if status in ("failed", "unbounded"):  # numerical trouble rarely survives a cold start
            self._highs.clearSolver()
            self._set(simplex_strategy=_DUAL)
            status = self._run(deadline, "off", is_quick)
        self._method, pivots = _PRIMAL, max(self._highs.getInfo().simplex_iteration_count, 0)
        if status != "optimal":
            return SolverResult(status, "highs", message=self._message)
        found = self._highs.getSolution()
        x, dual = np.array(found.col_value) * self._unit, np.array(found.row_dual) * self.cost_unit
        return SolverResult(status, "highs", x, dual, pivots, self._message)
