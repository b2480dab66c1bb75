"""The maximum flow problem, recognized in a circulation and solved by SciPy's Dinic algorithm."""

from __future__ import annotations

import numpy as np

from phflow._common import Array
from phflow.matrices import Incidence
from phflow.network.graph import residual_arcs
from phflow.solvers import lemon
from phflow.solvers.program import LinearProgram, SolverResult

_LARGEST_CAPACITY = 2**30 - 1  # SciPy adds the capacities of both directions in 32 bits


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
