"""Doubleton presolve: an equation a·x + b·y = 0 eliminates one of its two variables.

In a network these are the nodes with one edge in and one edge out, such as a plant with its input.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from phflow._common import Array
from phflow.matrices import Triplets
from phflow.solvers.program import BASIC, LOWER, UPPER, Basis, LinearProgram, SolverResult
from phflow.tolerances import ROUNDING


class DoubletonPresolve:
    """Serves all programs with the same matrix and right-hand sides. In a doubleton, gone = ratio·kept."""

    def __init__(self, program: LinearProgram, left_out: Array) -> None:
        """Find the doubletons. The redundant rows marked in `left_out` are dropped too, with a dual of 0."""
        entries = program.matrix.triplets()
        entries = self._entries = entries.only(~left_out[entries.row] & (entries.value != 0))
        rows, columns = entries.shape
        passes_on = (np.bincount(entries.row, minlength=rows) == 2) & (program.row_lower == 0)
        inside = np.flatnonzero((passes_on & (program.row_upper == 0))[entries.row])
        pairs: Array = inside[np.argsort(entries.row[inside], kind="stable")].reshape(-1, 2)
        # A variable takes part in one substitution only: that of the first doubleton that holds it.
        first = np.full(columns, len(pairs))
        np.minimum.at(first, entries.column[pairs].ravel(), np.repeat(np.arange(len(pairs)), 2))
        ends = entries.column[pairs]
        is_first = (first[ends] == np.arange(len(pairs))[:, None]).all(axis=1)
        pairs = pairs[is_first & (ends[:, 0] != ends[:, 1])]
        self._merged, (self._kept, self._gone) = entries.row[pairs[:, 0]], entries.column[pairs].T
        self._of_kept, self._of_gone = entries.value[pairs].T
        self._ratio = -self._of_kept / self._of_gone
        self.rows, self.columns = ~left_out, np.ones(columns, dtype=bool)
        self.rows[self._merged] = self.columns[self._gone] = False
        self._matrix = self._smaller_matrix()

    def _smaller_matrix(self) -> Triplets:
        entries = self._entries.only(self.rows[self._entries.row])
        place, factor = np.cumsum(self.columns) - 1, np.ones(len(self.columns))
        place[self._gone], factor[self._gone] = place[self._kept], self._ratio
        return Triplets(
            (int(self.rows.sum()), int(self.columns.sum())),
            (np.cumsum(self.rows) - 1)[entries.row],
            place[entries.column],
            entries.value * factor[entries.column],
        )

    def _bounds_from_gone(self, program: LinearProgram) -> Array:
        return np.sort(np.array([program.lower[self._gone], program.upper[self._gone]]) / self._ratio, axis=0)

    def smaller(self, program: LinearProgram) -> LinearProgram:
        cost, lower, upper = (np.array(x, dtype=float) for x in (program.cost, program.lower, program.upper))
        kept, (least, most) = self._kept, self._bounds_from_gone(program)
        cost[kept] += self._ratio * cost[self._gone]
        lower[kept], upper[kept] = np.maximum(lower[kept], least), np.minimum(upper[kept], most)
        # Bounds that are equal in exact arithmetic may cross by the round-off of the ratio.
        upper = np.where((upper < lower) & np.isclose(upper, lower, ROUNDING, 0), lower, upper)
        times = None if program.row_times is None else program.row_times[self.rows]
        return LinearProgram(
            cost[self.columns],
            lower[self.columns],
            upper[self.columns],
            self._matrix,
            program.row_lower[self.rows],
            program.row_upper[self.rows],
            row_times=times,
            start=program.start and self._smaller_basis(program.start),
            largest_entries=None if program.largest_entries is None else program.largest_entries[self.rows],
        )

    def _smaller_basis(self, basis: Basis) -> Basis:
        """Return the basis for the smaller program. A pair is basic only if both its variables are."""
        columns, gone = np.array(basis.columns), basis.columns[self._gone]
        held = np.where(self._ratio > 0, gone, UPPER - gone)
        columns[self._kept] = np.where(columns[self._kept] == BASIC, held, columns[self._kept])
        return Basis(columns[self.columns], basis.rows[self.rows])

    def _whole_basis(self, basis: Basis) -> Basis:
        columns = np.full(len(self.columns), BASIC, dtype=np.int8)
        rows = np.full(len(self.rows), LOWER, dtype=np.int8)
        columns[self.columns], rows[self.rows] = basis
        return Basis(columns, rows)

    def restored(self, program: LinearProgram, solution: SolverResult) -> SolverResult:
        """Postsolve: return the solution of the original program.

        The dual of a doubleton row is chosen so that the whole reduced cost falls to the variable whose bound
        is active.
        """
        x, dual = np.zeros(len(self.columns)), np.zeros(len(self.rows))
        kept, gone = self._kept, self._gone
        x[self.columns], dual[self.rows] = solution.x, solution.dual
        x[gone] = np.clip(self._ratio * x[kept], program.lower[gone], program.upper[gone])
        reduced = program.cost - self._entries.transposed_times(dual)
        least, most = self._bounds_from_gone(program)
        wants_less = reduced[kept] + self._ratio * reduced[gone] > 0
        kept_holds = np.where(wants_less, program.lower[kept] >= least, program.upper[kept] <= most)
        by_gone = reduced[gone] / self._of_gone
        dual[self._merged] = np.where(kept_holds, by_gone, reduced[kept] / self._of_kept)
        return replace(solution, x=x, dual=dual, basis=solution.basis and self._whole_basis(solution.basis))
