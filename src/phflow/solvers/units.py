"""Scaling of linear programs. Solvers have absolute tolerances, so the units of the data matter."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from phflow._common import Array
from phflow.network.scales import not_far_above
from phflow.solvers.program import LinearProgram, SolverResult, power_of_two, row_sizes
from phflow.tolerances import ENDLESS, FINEST_COST_UNIT, LEAST_COST_UNIT, ROUNDING, SUM_ROUNDING

_NATURAL = 2.0**-12, 2.0**7  # units that put the largest values between a quarter and 100,000


def unit_of_costs(cost: Array) -> float:
    """Return a unit for the costs: the geometric mean of the smallest and the largest.

    It is raised if the largest cost would otherwise be too large for a solver.
    """
    sizes = np.abs(cost[cost != 0])
    if not len(sizes):
        return 1.0
    return power_of_two(max(math.sqrt(sizes.min()) * math.sqrt(sizes.max()), LEAST_COST_UNIT * sizes.max()))


def cost_unit_in_use(cost: Array, x: Array) -> float:
    """Return a unit for the costs that ignores those above the highest one that `x` pays.

    If a penalty that nobody pays set the unit, the costs that matter would fall below the solver's tolerance.
    """
    cheaper = np.abs(cost) <= np.abs(cost[x != 0]).max(initial=0)
    if not cost[cheaper].any():
        cheaper = np.abs(cost) <= np.abs(cost[cost != 0]).min(initial=math.inf)
    return max(unit_of_costs(cost[cheaper]), power_of_two(FINEST_COST_UNIT * np.abs(cost).max(initial=0)))


def value_unit(rows: tuple[Array, Array], columns: tuple[Array, Array]) -> float:
    """Return a unit for the variables, from the lower and upper bounds of the rows and the columns.

    It brings the largest value that a bound forces to about a thousand; or higher, up to millions, if the
    smallest would otherwise fall below the solver's tolerance.
    """
    forced = np.abs(np.append(np.clip(0, *rows), np.clip(0, *columns)))
    bounds = np.abs(np.append(*columns))
    bounds, largest = bounds[np.isfinite(bounds) & (bounds > 0)], forced.max(initial=0)
    nothing_is_forced = largest <= ROUNDING * min(bounds.min(initial=1), 1)
    if nothing_is_forced and len(bounds):
        return power_of_two(not_far_above(bounds, float(np.median(bounds))) / 1024)
    smallest = forced[forced > SUM_ROUNDING * largest].min(initial=largest)
    return power_of_two(max(min(largest / 1024, 1000 * smallest), largest / 2**22))


@dataclass(frozen=True)
class Units:
    """Scale factors for the columns, the rows and the objective of a program.

    Data that are well scaled already keep the factor 1, so that the solver's log shows the user's numbers.
    """

    column: Array
    row: Array
    cost: float
    usual: float  # the largest size of a continuous variable, in these units

    @classmethod
    def of(cls, program: LinearProgram, size: Array | None, unit: float | None = None) -> Units:
        """Choose factors for the continuous variables. Integers stay unscaled, and a big M is ignored."""
        entries, size = program.matrix.triplets(), np.ones(len(program.cost)) if size is None else size
        entries = entries.only(entries.value != 0)
        is_real = np.ones(len(size), dtype=bool) if program.integer is None else ~program.integer
        of_reals = entries.only(is_real[entries.column])
        row = row_sizes(replace(of_reals, value=of_reals.value * size[of_reals.column]))
        plain = np.setdiff1d(of_reals.row, entries.row[~is_real[entries.column]])
        unit = unit or value_unit(
            ((program.row_lower / row)[plain], (program.row_upper / row)[plain]),
            ((program.lower / size)[is_real], (program.upper / size)[is_real]),
        )
        per_size = unit if size.max() == 1 == size.min() else min(unit, 1 / 1024)
        column = np.exp2(np.round(np.log2(size * per_size)))
        column[~is_real | ((column >= _NATURAL[0]) & (column <= _NATURAL[1]))] = 1.0
        # A row that holds only integers is scaled by its smallest entry, so that none is taken for 0.
        row = 1 / row_sizes(replace(entries, value=1 / entries.value))
        of_rows = row_sizes(replace(of_reals, value=of_reals.value * column[of_reals.column]))
        row[of_reals.row] = of_rows[of_reals.row]
        cost = unit_of_costs(program.cost * column)
        usual = float((size / column)[is_real].max(initial=1))
        return cls(column, row, 1.0 if 1 <= cost <= 1024 else cost, usual)

    def scaled(self, program: LinearProgram) -> LinearProgram:
        scaled = program.scaled(self.column, self.row)
        sides = np.array([scaled.row_lower, scaled.row_upper])
        lower, upper = np.where(np.abs(sides) < ENDLESS, sides, [[-np.inf], [np.inf]])
        cost, offset = scaled.cost / self.cost, scaled.offset / self.cost
        return replace(scaled, cost=cost, offset=offset, row_lower=lower, row_upper=upper)

    def unscaled(self, solution: SolverResult) -> SolverResult:
        if not solution.found:
            return solution
        dual = solution.dual * self.cost / self.row if len(solution.dual) else solution.dual
        return replace(solution, x=solution.x * self.column, dual=dual, bound=solution.bound * self.cost)
