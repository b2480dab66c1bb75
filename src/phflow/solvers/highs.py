"""HiGHS through highspy. Each solve is warm-started from the basis of the last."""

from __future__ import annotations

import math
import os
from dataclasses import replace
from typing import Any

import highspy
import numpy as np

from phflow._common import Array, brief
from phflow._libraries import SparseMatrix
from phflow.deadline import Deadline, TimeLimitExceeded, in_background
from phflow.errors import InputError
from phflow.matrices import Matrix
from phflow.progress import show_stage
from phflow.solvers.choice import SolverChoice
from phflow.solvers.program import (
    BASIC,
    LOWER,
    UPPER,
    Basis,
    LinearProgram,
    SolverResult,
    Status,
    power_of_two,
    row_sizes,
)
from phflow.solvers.units import cost_unit_in_use, unit_of_costs, value_unit
from phflow.solvers.windows import window_count, windows_of

# Absolute, for programs scaled to values near 1000: tighter than the defaults, which the check would notice.
HIGHS_TOLERANCES = {
    "primal_feasibility_tolerance": 1e-8,
    "dual_feasibility_tolerance": 1e-8,
    "small_matrix_value": 1e-12,
    "mip_feasibility_tolerance": 1e-7,
    "mip_abs_gap": 0.0,
}
_DUAL, _PRIMAL = 1, 4  # HiGHS's names for the two simplex methods
_STATUSES: dict[str, Status] = {
    "kOptimal": "optimal",
    "kInfeasible": "infeasible",
    "kUnbounded": "unbounded",
    "kUnboundedOrInfeasible": "unbounded",
    **dict.fromkeys(("kTimeLimit", "kIterationLimit", "kSolutionLimit", "kObjectiveTarget"), "limit"),
}
_SETTINGS = {
    "presolve_rule_off": 1 << 10,  # the search for dependent equations, which can take minutes
    "simplex_dual_edge_weight_strategy": 1,  # Devex
    **HIGHS_TOLERANCES,
}
QUICK_COLUMNS = 2000  # a smaller LP is over before anyone could interrupt it


def _for_highs(basis: Basis) -> Any:
    kinds, converted = highspy.HighsBasisStatus, highspy.HighsBasis()
    named = np.array([kinds.kLower, kinds.kBasic, kinds.kUpper], dtype=object)
    converted.col_status, converted.row_status = named[basis.columns].tolist(), named[basis.rows].tolist()
    return converted


def _is_network(start: Array, value: Array) -> bool:
    """Return whether each column holds at most one positive and one negative entry, as an edge does."""
    counts = np.diff(start)
    first = start[:-1][counts == 2]
    return bool(counts.max(initial=0) <= 2 and np.all((value[first] > 0) != (value[first + 1] > 0)))


class Highs:
    """Solves a sequence of programs. While their columns stay, each starts from the last basis."""

    def __init__(self, choice: SolverChoice, presolve: bool | None = False) -> None:
        self._choice, self._presolve = choice, presolve
        self._start_afresh()

    def _start_afresh(self) -> None:
        self._matrix: Matrix | None = None
        self._highs = highspy.Highs()
        self._highs.setOptionValue("output_flag", False)
        for option, value in self._choice.options.items():
            if self._highs.setOptionValue(option, value) != highspy.HighsStatus.kOk:
                raise InputError(f"HiGHS has no option {option!r}, or that does not take {brief(value)}")
        self._set(**_SETTINGS)
        if self._choice.tee:  # through Python, or a notebook would not show it
            self._set(log_to_console=False, log_file=os.devnull)  # without a file, HiGHS 1.13 logs nothing
            self._highs.cbLogging.subscribe(lambda event: print(event.message, end="", flush=True))

    def _set(self, **settings: Any) -> None:
        """Set options, except those that the user has set."""
        for option in settings.keys() - self._choice.options.keys():
            self._highs.setOptionValue(option, settings[option])

    def _last_basis(self, rows: int, columns: int) -> Any:
        if self._matrix is None or self._matrix.shape[1] != columns or self._matrix.shape[0] > rows:
            return None
        basis = self._highs.getBasis()
        if basis.valid and (added := rows - self._matrix.shape[0]):
            basis.row_status = basis.row_status + [highspy.HighsBasisStatus.kBasic] * added
        return basis if basis.valid else None

    def _load(self, program: LinearProgram, size: Array | None) -> None:
        """Scale the matrix and pass it to HiGHS. Costs and bounds follow with each solve."""
        rows, columns = program.matrix.shape
        self._size = np.ones(columns) if size is None else np.exp2(np.round(np.log2(size)))
        entries = program.matrix.triplets()
        entries = replace(entries, value=entries.value * self._size[entries.column])
        self._row_size = row_sizes(entries) if program.integer is None else np.ones(rows)
        if program.largest_entries is not None and size is None:
            self._row_size = np.minimum(self._row_size, np.exp2(np.ceil(np.log2(program.largest_entries))))
        start, index, value = replace(entries, value=entries.value / self._row_size[entries.row]).by_column()
        # On a network, presolve finds little and can take a hundred times as long as the simplex method.
        self._presolves = not _is_network(start, value) if self._presolve is None else self._presolve
        self._basis = self._last_basis(rows, columns)
        kinds = np.zeros(columns) if program.integer is None else program.integer
        zeros, row_zeros = np.zeros(columns), np.zeros(rows)
        self._highs.passModel(
            columns, rows, len(value),
            int(highspy.MatrixFormat.kColwise), int(highspy.ObjSense.kMinimize), 0.0,
            zeros, zeros, zeros, row_zeros, row_zeros,
            start.astype(np.int32), index.astype(np.int32), value, kinds.astype(np.int32),
        )  # fmt: skip
        self._matrix = program.matrix

    def _update(self, cost: Array, columns: tuple[Array, Array], rows: tuple[Array, Array]) -> None:
        every = np.arange(max(len(cost), len(rows[0])), dtype=np.int32)
        self._highs.changeColsCost(len(cost), every[: len(cost)], cost)
        self._highs.changeColsBounds(len(cost), every[: len(cost)], *columns)
        self._highs.changeRowsBounds(len(rows[0]), every[: len(rows[0])], *rows)

    def solve(
        self, program: LinearProgram, deadline: Deadline, size: Array | None = None, unit: float | None = None
    ) -> SolverResult:
        """Solve a program without integers.

        `size` holds the expected magnitude of each variable, where they differ in kind. `unit` is the
        smallest change of a variable that matters, relative to its size.
        """
        if program.matrix is not self._matrix:
            self._load(program, size)
            if self._basis is None and program.start is not None:
                self._basis = _for_highs(program.start)
            elif self._basis is None and window_count(program) and not self._choice.interior_point:
                self._basis = _for_highs(self._basis_from_windows(program, deadline, size, unit))
        columns = program.lower / self._size, program.upper / self._size
        rows = program.row_lower / self._row_size, program.row_upper / self._row_size
        unit = value_unit(rows, columns) if unit is None else power_of_two(unit)
        columns, rows = (columns[0] / unit, columns[1] / unit), (rows[0] / unit, rows[1] / unit)
        cost = program.cost * self._size * unit
        cost_unit, iterations = unit_of_costs(cost), 0
        for may_rescale in (True, False):
            self._update(cost / cost_unit, columns, rows)
            status = self._run_linear(deadline)
            report = self._highs.getInfo()
            iterations += max(report.simplex_iteration_count, 0) + max(report.ipm_iteration_count, 0)
            if status != "optimal":
                return SolverResult(status, "highs", message=self._message)
            found = self._highs.getSolution()
            x = np.array(found.col_value)
            if not may_rescale or (finer := cost_unit_in_use(cost, x)) > cost_unit / 1024:
                break
            cost_unit = finer
        x = np.clip(x * self._size * unit, program.lower, program.upper)
        dual = np.array(found.row_dual) if found.dual_valid else np.full(len(self._row_size), np.nan)
        dual *= cost_unit / self._row_size / unit
        basis = None if program.row_times is None else self._basis_at(program, x)
        return SolverResult(status, "highs", x, dual, iterations, self._message, basis)

    def _basis_at(self, program: LinearProgram, x: Array) -> Basis | None:
        """Return the optimal basis, rebuilt from the basic variables because `getBasis` is slow to read."""
        if not len(program.row_lower) or not self._highs.getBasis().valid:
            return None
        sides = (
            (x, program.lower, program.upper),
            (program.matrix.times(x), program.row_lower, program.row_upper),
        )
        columns, rows = (
            np.where(upper - at < at - lower, UPPER, LOWER).astype(np.int8) for at, lower, upper in sides
        )
        if self._highs.getInfo().ipm_iteration_count > 0:  # `getBasicVariables` would crash after a crossover
            basis = self._highs.getBasis()
            for kinds, statuses in ((columns, basis.col_status), (rows, basis.row_status)):
                kinds[np.array(statuses) == highspy.HighsBasisStatus.kBasic] = BASIC
            return Basis(columns, rows)
        members = self._highs.getBasicVariables()[1]
        columns[members[members >= 0]], rows[-1 - members[members < 0]] = BASIC, BASIC
        return Basis(columns, rows)

    def _basis_from_windows(
        self, program: LinearProgram, deadline: Deadline, size: Array | None, unit: float | None
    ) -> Basis:
        """Join the optimal bases of the windows. A window without a solution gets its slack basis."""
        columns = np.where(program.upper <= 0, UPPER, LOWER).astype(np.int8)
        rows, count = np.full(len(program.row_lower), BASIC, dtype=np.int8), window_count(program)
        apart = Highs(replace(self._choice, tee=False))
        for k, window in enumerate(windows_of(program)):
            show_stage(f"window {k + 1} of {count}")
            if apart._matrix is not None and apart._matrix.shape != window.program.matrix.shape:
                apart._start_afresh()
            if len(window.columns) and not deadline.passed:
                own_size = None if size is None else size[window.columns]
                found = apart.solve(window.program, deadline, own_size, unit)
                if found.basis is not None:
                    columns[window.columns], rows[window.rows] = found.basis
        show_stage("joining the windows")
        return Basis(columns, rows)

    def _run_linear(self, deadline: Deadline) -> Status:
        warm = self._basis is not None or self._highs.getBasis().valid
        if self._basis is not None:
            self._highs.setBasis(self._basis)
            self._basis = None
        is_quick = len(self._size) < QUICK_COLUMNS
        self._set(solver="ipm" if self._choice.interior_point and not (warm or is_quick) else "choose")
        # HiGHS skips its presolve when it has a basis, so a warm start stays warm.
        status = self._run(deadline, "on" if self._presolves else "off", is_quick)
        if status == "failed":
            # A cold start with the other presolve setting usually cures numerical trouble.
            self._highs.clearSolver()
            self._set(solver="choose")
            status = self._run(deadline, "off" if self._presolves and not warm else "on", is_quick)
        return status

    def search(
        self, program: LinearProgram, deadline: Deadline, gap: float, start: Array | None
    ) -> SolverResult:
        """Solve a MILP, which must be scaled already. `start` may be infeasible."""
        self._start_afresh()
        self._load(program, None)
        self._update(program.cost, (program.lower, program.upper), (program.row_lower, program.row_upper))
        self._highs.changeObjectiveOffset(program.offset)
        self._set(mip_rel_gap=gap)
        if start is not None:
            known = highspy.HighsSolution()
            known.col_value = start
            self._highs.setSolution(known)
        answers: list[SolverResult] = []

        def keep(event: Any) -> None:
            found = event.data_out
            x = np.array(found.mip_solution)
            answers[:] = [SolverResult("stopped", "highs", x, bound=found.mip_dual_bound)]

        self._highs.cbMipImprovingSolution.subscribe(keep)
        try:
            status = self._run(deadline, "on", is_quick=False)
        except TimeLimitExceeded:  # some steps of HiGHS take seconds and ignore its time limit
            if not answers:
                raise
            return answers[0]
        report = self._highs.getInfo()
        if status == "limit" and report.primal_solution_status == highspy.kSolutionStatusFeasible:
            status = "stopped"
        x, pivots = np.array(self._highs.getSolution().col_value), max(report.simplex_iteration_count, 0)
        return SolverResult(
            status, "highs", x, iterations=pivots, message=self._message, bound=report.mip_dual_bound
        )

    @property
    def _message(self) -> str:
        return self._highs.modelStatusToString(self._highs.getModelStatus())

    def _run(self, deadline: Deadline, presolve: str, is_quick: bool) -> Status:
        highs = self._highs
        self._set(presolve=presolve, output_flag=self._choice.tee)
        left = min(deadline.left, self._choice.options.get("time_limit", math.inf))
        highs.setOptionValue("time_limit", highs.getRunTime() + left)
        if is_quick and not self._choice.options:  # a thread keeps the first `threads` that it has seen
            highs.run()
        else:
            in_background(highs.run, self._abandon)
        self._set(output_flag=False)
        return _STATUSES.get(highs.getModelStatus().name, "failed")

    def _abandon(self) -> None:
        """Cancel the run and start afresh. Interrupts are enabled only now, as they slow every pivot."""
        self._highs.cancelSolve()
        self._highs.HandleUserInterrupt = True
        self._start_afresh()


class GrowingProgram(Highs):
    """A linear program that gains columns from one solve to the next, as column generation needs it.

    HiGHS sees the variables divided by `unit`, and the costs divided by `cost_unit`.
    """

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
