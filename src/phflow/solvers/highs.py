"""HiGHS through highspy, kept warm from one solve to the next."""

from __future__ import annotations

import math
from dataclasses import replace

import highspy
import numpy as np

from phflow._common import Array
from phflow.matrices import Matrix
from phflow.solvers.program import Deadline, LinearProgram, Solution, Status, power_of_two, row_sizes
from phflow.tolerances import HIGHS_TOLERANCES, LEAST_COST_UNIT, ROUNDING, SUM_ROUNDING

_STATUSES: dict[str, Status] = {
    "kOptimal": "optimal",
    "kInfeasible": "infeasible",
    "kUnbounded": "unbounded",
    "kUnboundedOrInfeasible": "unbounded",
    "kTimeLimit": "limit",
}


def _cost_unit(cost: Array) -> float:
    sizes = np.abs(cost[cost != 0])
    if not len(sizes):
        return 1.0
    return power_of_two(max(math.sqrt(sizes.min()) * math.sqrt(sizes.max()), LEAST_COST_UNIT * sizes.max()))


def _value_unit(program: LinearProgram, row_size: Array, size: Array) -> float:
    """HiGHS's tolerances are absolute, so the largest forced value is brought to about a thousand.

    It goes higher, up to millions, if the smallest would otherwise vanish.
    """
    rows = np.clip(0, program.row_lower, program.row_upper) / row_size
    forced = np.abs(np.append(rows, np.clip(0, program.lower, program.upper) / size))
    bounds = np.abs(np.append(program.lower / size, program.upper / size))
    bounds, largest = bounds[np.isfinite(bounds) & (bounds > 0)], forced.max(initial=0)
    nothing_is_forced = largest <= ROUNDING * min(bounds.min(initial=1), 1)
    if nothing_is_forced and len(bounds):
        return power_of_two(float(np.median(bounds)) / 1024)
    smallest = forced[forced > SUM_ROUNDING * largest].min(initial=largest)
    return power_of_two(max(min(largest / 1024, 1000 * smallest), largest / 2**22))


class Highs:
    """Solves a sequence of programs; while their shape stays, each starts from the last basis."""

    def __init__(self, size: Array | None = None, presolve: bool = False) -> None:
        """`size` holds the expected magnitude of each variable, where they differ in kind.

        `presolve` pays on problems over time. On static networks it costs more than it saves.
        """
        self._presolve = "on" if presolve else "off"
        self._given_size = size
        self._matrix: Matrix | None = None
        self._highs = highspy.Highs()
        for option, value in {
            "output_flag": False,
            "presolve_rule_off": 1 << 10,  # the search for dependent equations, which can take minutes
            "simplex_dual_edge_weight_strategy": 1,  # Devex
            **HIGHS_TOLERANCES,
        }.items():
            self._highs.setOptionValue(option, value)

    def _load(self, program: LinearProgram) -> None:
        """Hand over the matrix. Costs and bounds follow with each solve."""
        rows, columns = program.matrix.shape
        size = np.ones(columns) if self._given_size is None else np.exp2(np.round(np.log2(self._given_size)))
        self._size = size if program.integer is None else np.ones(columns)
        entries = program.matrix.triplets()
        entries = replace(entries, value=entries.value * self._size[entries.column])
        self._row_size = row_sizes(entries)
        start, index, value = replace(entries, value=entries.value / self._row_size[entries.row]).by_column()
        same_shape = self._matrix is not None and self._matrix.shape == program.matrix.shape
        basis = self._highs.getBasis() if same_shape else None
        kinds = np.zeros(columns) if program.integer is None else program.integer
        zeros, row_zeros = np.zeros(columns), np.zeros(rows)
        self._highs.passModel(
            columns, rows, len(value),
            int(highspy.MatrixFormat.kColwise), int(highspy.ObjSense.kMinimize), 0.0,
            zeros, zeros, zeros, row_zeros, row_zeros,
            start.astype(np.int32), index.astype(np.int32), value, kinds.astype(np.int32),
        )  # fmt: skip
        self._basis = basis if basis is not None and basis.valid else None
        self._matrix = program.matrix

    def solve(self, program: LinearProgram, deadline: Deadline, unit: float | None = None) -> Solution:
        """`unit` is the smallest change of a variable that matters, relative to its size."""
        rows, columns = program.matrix.shape
        if np.any(program.lower > program.upper):
            return Solution("infeasible", "highs")
        if not columns:
            holds = np.all(program.row_lower <= 0) and np.all(program.row_upper >= 0)
            return Solution("optimal" if holds else "infeasible", "highs", dual=np.zeros(rows))
        if program.matrix is not self._matrix:
            self._load(program)
        unit = _value_unit(program, self._row_size, self._size) if unit is None else power_of_two(unit)
        unit = unit if program.integer is None else 1.0
        size, row_size = self._size * unit, self._row_size * unit
        cost_unit = _cost_unit(program.cost * size)
        highs, every = self._highs, np.arange(max(rows, columns), dtype=np.int32)
        highs.changeColsCost(columns, every[:columns], program.cost * size / cost_unit)
        highs.changeColsBounds(columns, every[:columns], program.lower / size, program.upper / size)
        highs.changeRowsBounds(rows, every[:rows], program.row_lower / row_size, program.row_upper / row_size)
        warm = self._basis is not None or highs.getBasis().valid
        if self._basis is not None:
            highs.setBasis(self._basis)
            self._basis = None
        status = self._run(deadline, self._presolve)
        if status == "failed":
            # Numerical trouble rarely survives a cold start on the other path.
            highs.clearSolver()
            status = self._run(deadline, "off" if self._presolve == "on" and not warm else "on")
        message = highs.modelStatusToString(highs.getModelStatus())
        if status != "optimal":
            return Solution(status, "highs", message=message)
        found = highs.getSolution()
        x = np.clip(np.array(found.col_value) * size, program.lower, program.upper)
        dual = np.array(found.row_dual) * cost_unit / row_size if found.dual_valid else np.full(rows, np.nan)
        return Solution(status, "highs", x, dual, max(highs.getInfo().simplex_iteration_count, 0), message)

    def _run(self, deadline: Deadline, presolve: str) -> Status:
        self._highs.setOptionValue("presolve", presolve)
        self._highs.setOptionValue("time_limit", self._highs.getRunTime() + deadline.left)
        self._highs.run()
        return _STATUSES.get(self._highs.getModelStatus().name, "failed")
