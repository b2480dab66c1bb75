"""Assignment and maximum flow problems, recognized in a network and solved by SciPy."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from phflow._common import Array
from phflow.matrices import Incidence
from phflow.network.graph import residual_arcs
from phflow.solvers import lemon
from phflow.solvers.program import LinearProgram, SolverResult
from phflow.tolerances import SUM_ROUNDING, TINY

_LEAST_PAIRS_PER_ROW = 50  # with fewer, the network simplex is as fast or faster
_DENSE_SHARE = 0.5  # of all pairs; from here on, a full table is faster than a sparse one
_ROWS_AT_ONCE = 64  # so many rows of a full table stay in the processor's cache
_LARGEST_CAPACITY = 2**30 - 1  # SciPy adds the capacities of both directions in 32 bits


# Given some rows and an offset for each, returns the least cost + offset in every column.
ColumnMinima = Callable[[Array, Array], Array]


class _Assignment(NamedTuple):
    """Each row takes one column, and no column is taken twice. Rows and columns are nodes."""

    rows: Array
    columns: Array
    sign: float  # 1 if the arcs lead from the rows to the columns, -1 if the other way
    pairs: Array | slice  # the open arcs that join a row and a column
    row: Array  # of each of these arcs, as a position in `rows`
    column: Array
    spare: Array  # for each column, its arc with the root node; empty if there is no root


def _recognize(program: LinearProgram, matrix: Incidence) -> _Assignment | None:
    """Return the assignment that a network states, or None if it states something else.

    All nodes supply or demand 1, except for at most one root node. The root stands for the rows that are
    missing from a square table: it has one arc without cost for each column.
    """
    supply, tail, head, is_open = program.row_lower, matrix.tail, matrix.head, program.upper >= 1
    roots = np.flatnonzero(np.abs(supply) != 1)
    if len(roots) > 1 or supply.sum() or program.lower.any() or program.upper[~is_open].any():
        return None
    sign = -1.0 if len(roots) and np.any(head == roots[0]) else 1.0
    if sign < 0:
        supply, tail, head = -supply, head, tail
    rows, columns = np.flatnonzero(supply == 1), np.flatnonzero(supply == -1)
    if not 0 < len(rows) <= len(columns):
        return None
    # A node at the wrong end of an arc gets the position -1, and the root comes after the last row.
    as_row, as_column = np.full((2, len(supply)), -1, dtype=np.int32)
    as_row[rows], as_row[roots], as_column[columns] = np.arange(len(rows)), len(rows), np.arange(len(columns))
    row, column = as_row.take(tail), as_column.take(head)
    if row.min() < 0 or column.min() < 0:
        return None
    spare = np.flatnonzero((row == len(rows)) & is_open)
    spare = spare[np.argsort(column[spare])]
    if len(roots) and (program.cost[spare].any() or not np.array_equal(columns, head[spare])):
        return None
    is_pair = (row < len(rows)) & is_open
    count = np.count_nonzero(is_pair)
    # Where the pairs come first, a slice spares a copy of every array.
    pairs = slice(count) if is_pair[:count].all() else np.flatnonzero(is_pair)
    return _Assignment(rows, columns, sign, pairs, row[pairs], column[pairs], spare)


def _match_dense(problem: _Assignment, cost: Array) -> tuple[Array, ColumnMinima]:
    """Return the column of each row, by shortest augmenting paths on the full table."""
    from scipy.optimize import linear_sum_assignment

    table = np.full((len(problem.rows), len(problem.columns)), np.inf)
    table[problem.row, problem.column] = cost
    if np.count_nonzero(table < np.inf) < len(cost):
        raise ValueError("parallel arcs")

    def minima(rows: Array, offset: Array) -> Array:
        block = table[rows]
        block += offset[:, None]
        return block.min(axis=0)

    return linear_sum_assignment(table)[1], minima


def _match_sparse(problem: _Assignment, cost: Array) -> tuple[Array, ColumnMinima]:
    """Return the column of each row, by the sparse algorithm of Jonker and Volgenant."""
    from scipy.sparse import csgraph, csr_array

    # SciPy takes a cost of 0 for a missing pair. The empty last column makes it skip its auction phase,
    # which it runs on square tables only, and which can hang where decimal costs are tied.
    shape = len(problem.rows), len(problem.columns) + 1
    table = csr_array((np.where(cost == 0, TINY, cost), (problem.row, problem.column)), shape=shape)
    if table.nnz < len(cost):
        raise ValueError("parallel arcs")

    def minima(rows: Array, offset: Array) -> Array:
        first, counts = table.indptr[rows], table.indptr[rows + 1] - table.indptr[rows]
        entries = np.arange(counts.sum()) + np.repeat(first - np.cumsum(counts) + counts, counts)
        least = np.full(len(problem.columns), np.inf)
        np.minimum.at(least, table.indices[entries], table.data[entries] + np.repeat(offset, counts))
        return least

    return csgraph.min_weight_full_bipartite_matching(table)[1], minima


def _column_duals(taken: Array, paid: Array, minima: ColumnMinima, count: int) -> Array | None:
    """Return the duals v of the columns, which SciPy does not report. None if the matching is not optimal.

    Row i has taken column `taken[i]` at the cost `paid[i]`, so its dual is u[i] = paid[i] − v[taken[i]].
    Starting from 0, Bellman and Ford's algorithm lowers v until u[i] + v[j] ≤ cost[i, j] for every pair.
    """
    dual, scanned_at = np.zeros(count), np.full(len(taken), np.inf)
    noise = SUM_ROUNDING * np.abs(paid).max()
    for _ in range(len(taken) + 2):
        waiting = np.flatnonzero(dual[taken] < scanned_at)
        if not len(waiting):
            return dual
        for first in range(0, len(waiting), _ROWS_AT_ONCE):
            rows = waiting[first : first + _ROWS_AT_ONCE]
            scanned_at[rows] = dual[taken[rows]]
            least = minima(rows, scanned_at[rows] - paid[rows])
            np.copyto(dual, least, where=least < dual - noise)
    return None


def solve_assignment(program: LinearProgram, matrix: Incidence) -> SolverResult | None:
    """Solve a lossless network if it is a feasible assignment problem. Return None otherwise."""
    problem = _recognize(program, matrix)
    if problem is None or len(problem.row) <= _LEAST_PAIRS_PER_ROW * len(problem.rows):
        return None
    cost, count = program.cost[problem.pairs], len(problem.columns)
    match = _match_dense if len(cost) >= _DENSE_SHARE * len(problem.rows) * count else _match_sparse
    try:
        taken, minima = match(problem, cost)
    except ValueError:  # parallel arcs, or no complete matching: a general solver takes over
        return None
    is_used = taken.astype(np.int32).take(problem.row) == problem.column
    paid = np.empty(len(taken))
    paid[problem.row[is_used]] = cost[is_used]
    if (dual := _column_duals(taken, paid, minima, count)) is None:
        return None
    x, prices = np.zeros(len(program.cost)), np.zeros(matrix.rows)
    x[problem.pairs] = is_used
    if len(problem.spare):
        x[np.delete(problem.spare, taken)] = 1
    prices[problem.rows], prices[problem.columns] = paid - dual[taken], -dual
    return SolverResult("optimal", "scipy", x, problem.sign * prices + 0.0)


def _dinic(
    count: int, tail: Array, head: Array, capacity: Array, source: int, sink: int
) -> tuple[Array, Array]:
    """Return a maximum flow by arc, and a mask of the nodes on the source's side of a minimum cut.

    Capacities are whole numbers. Those above `_LARGEST_CAPACITY` are lowered to it.
    """
    from scipy.sparse import csgraph, csr_array

    # SciPy knows one arc for each pair of nodes, so parallel arcs are merged into a bundle.
    pair = tail.astype(np.int64) * count + head
    order = np.argsort(pair)
    room = np.minimum(capacity[order], _LARGEST_CAPACITY).astype(np.int64)
    is_first = np.diff(pair[order], prepend=-1) != 0
    first, bundle = np.flatnonzero(is_first), np.cumsum(is_first) - 1
    tail, head = tail[order[first]].astype(np.int32), head[order[first]].astype(np.int32)
    before = np.cumsum(room) - room
    merged = np.minimum(np.diff(before[first], append=room.sum()), _LARGEST_CAPACITY).astype(np.int32)
    starts = np.append(0, np.cumsum(np.bincount(tail, minlength=count))).astype(np.int32)
    graph = csr_array((merged, head, starts), shape=(count, count))
    net = csgraph.maximum_flow(graph, source, sink).flow
    side = np.zeros(count, dtype=bool)
    side[csgraph.breadth_first_order(graph - net, source, return_predecessors=False)] = True
    # The arcs of a bundle fill up one after another.
    flow = np.empty(len(order))
    flow[order] = np.clip((np.ravel(net[tail, head]) + before[first])[bundle] - before, 0, room)
    return flow, side


def solve_maximum_flow(program: LinearProgram, matrix: Incidence) -> SolverResult | None:
    """Solve a lossless network if it is a maximum flow problem that fits SciPy. Return None otherwise.

    That is a circulation in which only one arc has a cost: the return arc from the sink to the source,
    which earns a reward for each unit.
    """
    if program.row_lower.any() or np.count_nonzero(program.cost) != 1:
        return None
    back = int(program.cost.argmin())
    reward, source, sink = -program.cost[back], int(matrix.head[back]), int(matrix.tail[back])
    if reward <= 0 or source == sink or program.lower.max() > 0 or program.upper.min() < 0:
        return None
    if (scaled := lemon.with_whole_amounts(program)) is None:
        return None
    (whole, per_flow), is_free = scaled, (program.cost == 0) & (matrix.tail != matrix.head)
    forward, backward = (np.flatnonzero(is_free & room) for room in (whole.upper > 0, whole.lower < 0))
    tail, head = residual_arcs(matrix.tail, matrix.head, forward, backward)
    if not len(tail):
        return None
    capacity = np.append(whole.upper[forward], -whole.lower[backward])
    flow, side = _dinic(matrix.rows, tail, head, capacity, source, sink)
    x = np.zeros(len(program.cost))
    x[forward] = flow[: len(forward)]
    x[backward] -= flow[len(forward) :]
    leaving = side[tail] & ~side[head]
    x[back] = flow[leaving].sum()
    # The cut proves nothing if one of its capacities was lowered, or if the return arc allows less.
    if x[back] < capacity[leaving].sum() or x[back] > whole.upper[back]:
        return None
    return SolverResult("optimal", "scipy", x / per_flow, reward * side)
