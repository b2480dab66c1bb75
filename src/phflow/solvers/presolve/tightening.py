"""Bound propagation and coefficient tightening, which keep a solver's tolerances from spoiling a MILP.

A solver may accept a binary of 1e-6 as 0, so `flow ≤ 1e7·open` lets 10 units pass a closed edge. The cure is
the smallest big M that the other rows allow.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from phflow._common import Array
from phflow.matrices import Triplets
from phflow.solvers.program import Extension, LinearProgram
from phflow.tolerances import ENDLESS, NEGLIGIBLE, ROUNDING, SUM_ROUNDING, WORTH_TIGHTENING

_MOST_PASSES = 100  # each pass propagates a bound through one more row
_LONGEST_CHAIN = 4  # the number of rows through which the effect of a binary at 0 is followed


def without_fixed(program: LinearProgram) -> tuple[LinearProgram, Array]:
    """Move fixed variables to the right-hand sides. Return the program, with them at 0, and their values."""
    fixed, entries = program.lower == program.upper, program.matrix.triplets().merged()
    values = np.where(fixed, program.lower, 0.0)
    shift, terms = entries.times(values), replace(entries, value=np.abs(entries.value)).times(np.abs(values))

    def shifted(side: Array) -> Array:
        rest = np.where(np.abs(side - shift) <= ROUNDING * terms, 0.0, side - shift)
        return np.where((np.abs(rest) > ENDLESS) & (terms > ENDLESS), np.copysign(np.inf, rest), rest)

    integer = None if program.integer is None else program.integer & ~fixed
    smaller = replace(
        program,
        cost=np.where(fixed, 0.0, program.cost),
        lower=program.lower - values,
        upper=program.upper - values,
        matrix=entries.only(~fixed[entries.column]),
        row_lower=shifted(program.row_lower),
        row_upper=shifted(program.row_upper),
        integer=integer if integer is not None and integer.any() else None,
        offset=program.objective(values),
    )
    return smaller, values


def _min_activity_of_rest(entries: Triplets, lower: Array, upper: Array) -> Array:
    """Return for each entry the minimum activity of the rest of its row, less a margin for round-off."""
    terms = entries.value * np.where(entries.value > 0, lower[entries.column], upper[entries.column])
    endless, count = terms < -ENDLESS, entries.shape[0]
    terms = np.where(endless, 0.0, terms)
    # The largest terms are summed separately. Otherwise the round-off of a big M would hide the other terms.
    largest = np.zeros(count)
    np.maximum.at(largest, entries.row, np.abs(terms))
    is_largest, others = np.abs(terms) == largest[entries.row], np.zeros(len(terms))
    for own in (terms * is_largest, terms * ~is_largest):
        magnitude = np.bincount(entries.row, np.abs(own), count)[entries.row] - np.abs(own)
        others += np.bincount(entries.row, own, count)[entries.row] - own - SUM_ROUNDING * magnitude
    return np.where(np.bincount(entries.row, endless, count)[entries.row] > endless, -np.inf, others)


def _one_sided(program: LinearProgram) -> tuple[Triplets, Array]:
    """Write all rows as `entries·x ≤ side`: the upper bounds first, and then the negated lower bounds.

    A row whose bound is infinite has no entries.
    """
    entries, (rows, columns) = program.matrix.triplets(), program.matrix.shape
    side = np.append(program.row_upper, -program.row_lower)
    row, value = np.append(entries.row, entries.row + rows), np.append(entries.value, -entries.value)
    both = Triplets((2 * rows, columns), row, np.tile(entries.column, 2), value)
    return both.only(np.isfinite(side)[row] & (value != 0)), side


def implied_bounds(program: LinearProgram, cutoff: float = math.inf) -> tuple[Array, Array]:
    """Return bounds that hold at every feasible point whose objective is at most `cutoff`, by propagation."""
    if cutoff < math.inf:
        extension, priced = Extension(program), np.flatnonzero(program.cost)
        extension.add_rows(-math.inf, [priced], [program.cost[priced]], cutoff - program.offset)
        program = extension.program()
    (entries, side), bounds = _one_sided(program), np.array([-program.lower, program.upper], dtype=float)
    limits_above = (entries.value > 0).astype(int)
    for _ in range(_MOST_PASSES):
        room = side[entries.row] - _min_activity_of_rest(entries, -bounds[0], bounds[1])
        found = np.full(bounds.shape, np.inf)
        np.minimum.at(found, (limits_above, entries.column), room / np.abs(entries.value))
        better = (np.abs(found) < ENDLESS) & (found + WORTH_TIGHTENING * np.abs(found) < bounds)
        # Bounds that cross prove the program infeasible. Reporting that is left to the solver.
        if not better.any() or np.any(bounds.sum(axis=0) < 0):
            break
        bounds = np.where(better, found, bounds)
    return -bounds[0], bounds[1]


def _snapped(values: Array) -> Array:
    """Round the values that differ from an integer only by the margin for round-off."""
    whole = np.rint(values)
    return np.where(np.isclose(values, whole, rtol=NEGLIGIBLE, atol=0), whole, values)


def _binaries(program: LinearProgram) -> Array:
    assert program.integer is not None
    return program.integer & (program.lower == 0) & (program.upper == 1)


def switches(program: LinearProgram) -> Array:
    """Return the entries that may be a big M: in each inequality, the largest coefficient of a binary."""
    entries = program.matrix.triplets()
    is_one_sided = np.isinf(program.row_lower) != np.isinf(program.row_upper)
    found = np.flatnonzero(_binaries(program)[entries.column] & is_one_sided[entries.row])
    found = found[np.argsort(-np.abs(entries.value[found]), kind="stable")]
    return found[np.unique(entries.row[found], return_index=True)[1]]


def with_tight_big_m(program: LinearProgram, lower: Array, upper: Array) -> LinearProgram:
    """Lower each big M to the most by which the rest of its row can exceed the side, within these bounds."""
    entries, chosen = program.matrix.triplets(), switches(program)
    sign = np.where(np.isinf(program.row_lower), 1.0, -1.0)  # sign·row ≤ side
    side, rows = np.where(sign > 0, program.row_upper, -program.row_lower), entries.row[chosen]
    negated = replace(entries, value=-sign[entries.row] * entries.value)
    most = -_min_activity_of_rest(negated, lower, upper)[chosen]
    factor = sign[rows] * entries.value[chosen]
    when_on = side[rows] - np.maximum(factor, 0)
    needed = np.minimum(np.abs(factor), np.maximum(_snapped(most - when_on), 0))
    side[rows] = np.where((factor > 0) & (needed < factor), when_on + needed, side[rows])
    value = np.array(entries.value)
    value[chosen] = np.copysign(needed, value[chosen])
    return replace(
        program,
        matrix=replace(entries, value=value).only(value != 0),
        row_lower=np.where(sign < 0, -side, program.row_lower),
        row_upper=np.where(sign > 0, side, program.row_upper),
    )


def with_variable_upper_bounds(program: LinearProgram, upper: Array) -> LinearProgram:
    """Add the variable upper bounds x ≤ limit·binary that the rows imply, as in a strong formulation.

    In facility location, delivery ≤ demand·open for each delivery is far tighter than one big M for a whole
    site. In general, take a row Σ a·x ≤ b·source in which nothing is negative. A binary that forces the
    source to 0 also forces each x to 0.
    """
    (entries, side), binaries = _one_sided(program), _binaries(program)
    count, is_source = len(side), entries.value < 0
    unfit = np.bincount(entries.row, ~is_source & (program.lower[entries.column] < 0), count)
    fits = (side == 0) & (unfit == 0) & (np.bincount(entries.row, is_source, count) == 1)
    source, weight = np.zeros(count, dtype=int), np.zeros(count)
    source[entries.row[is_source]] = entries.column[is_source]
    weight[entries.row[is_source]] = -entries.value[is_source]
    fed = entries.only(fits[entries.row] & ~is_source & ~binaries[entries.column])
    source, share, reach = source[fed.row], weight[fed.row] / fed.value, _snapped(np.minimum(upper, ENDLESS))
    extension = Extension(program)
    # Each pass starts from the columns for which the last one found x ≤ limit·switch.
    column = switch = np.flatnonzero(binaries)
    limit, seen = np.ones(len(column)), set[tuple[int, int]]()
    for _ in range(_LONGEST_CHAIN):
        known = np.full(len(upper), -1)
        known[column] = np.arange(len(column))
        reached = np.flatnonzero(known[source] >= 0)
        inherited = share[reached] * limit[known[source[reached]]]
        column, switch = fed.column[reached], switch[known[source[reached]]]
        limit = np.minimum(inherited, reach[column])
        pairs = list(zip(column.tolist(), switch.tolist(), strict=True))
        is_new = np.array([pair not in seen for pair in pairs], dtype=bool)
        seen.update(pairs)
        new = is_new & (limit < (1 - WORTH_TIGHTENING) * inherited) & (limit > 0) & (limit < ENDLESS)
        values = np.column_stack([np.ones(len(limit)), -limit])
        extension.add_rows(-math.inf, np.column_stack([column, switch])[new], values[new], 0.0)
        column, switch, limit = column[is_new], switch[is_new], limit[is_new]
    return extension.program()


def with_total_balance(program: LinearProgram) -> LinearProgram:
    """Add the sum of all balances, if only the inputs are left in it: together they equal the demand.

    The row is redundant. But from it a solver derives that enough sites must open, and that cut shortens the
    search. Any other sum is left out: it does not help, and HiGHS's presolve has taken one for infeasible.
    A balance is an equation whose coefficients are all 1 or −1.
    """
    entries = program.matrix.triplets()
    others = np.bincount(entries.row, np.abs(entries.value) != 1, entries.shape[0])
    is_balance = (program.row_lower == program.row_upper) & (others == 0)
    total, demand = entries.transposed_times(1.0 * is_balance), -math.fsum(program.row_lower[is_balance])
    if demand <= 0 or total.max(initial=0) > 0 or not total.any():
        return program
    extension, inputs = Extension(program), np.flatnonzero(total)
    extension.add_rows(demand, [inputs], [-total[inputs]], demand)
    return extension.program()
