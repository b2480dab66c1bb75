"""Reoptimize a minimum cost flow, starting from the optimal flow and prices of a similar network.

Usually few edges have to change their flow. This is column generation on the residual network: LEMON moves
the imbalance over a small set of arcs, and Dijkstra's algorithm prices all the others. Paths of negative
reduced cost join the set, until there are none.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from phflow._common import Array
from phflow.matrices import Incidence
from phflow.network.graph import residual_arcs
from phflow.solvers import lemon
from phflow.solvers.program import LinearProgram, SolverResult

_MOST_ROUNDS = 25
_PATHS_A_ROUND = 200
_MOST_UNBALANCED = 0.1  # share of the nodes; a larger change is solved from scratch
_SMALL = 100  # this many unbalanced nodes are always accepted


class _ResidualArcs(NamedTuple):
    """The arcs of the residual network, sorted by their tails. `cost` is the reduced cost, never negative."""

    edge: Array
    sign: Array
    tail: Array
    head: Array
    room: Array
    cost: Array

    @classmethod
    def of(cls, program: LinearProgram, matrix: Incidence, x: Array, reduced: Array) -> _ResidualArcs:
        up, down = np.flatnonzero(x < program.upper), np.flatnonzero(x > program.lower)
        tail, head = residual_arcs(matrix.tail, matrix.head, up, down)
        order = np.argsort(tail, kind="stable")
        edge, sign = np.append(up, down)[order], np.where(order < len(up), 1, -1)
        room = np.append((program.upper - x)[up], (x - program.lower)[down])[order]
        return cls(edge, sign, tail[order], head[order], room, sign * reduced[edge])


class _Repair:
    """Removes the nodes' `excess` over a growing set of `chosen` arcs. All numbers are integers.

    The level of a node is the amount by which its price falls. An artificial root node takes, at a penalty,
    the excess that the chosen arcs cannot carry.
    """

    def __init__(self, arcs: _ResidualArcs, excess: Array, chosen: Array) -> None:
        self.arcs, self.excess, self.chosen = arcs, excess, chosen
        self.first = np.append(0, np.cumsum(np.bincount(arcs.tail, minlength=len(excess))))
        self.penalty = float(4 * arcs.cost.max(initial=0) * len(excess) + 1)  # far dearer than any path
        self.is_short = True  # some of the excess passes the root, at the penalty

    def move(self) -> tuple[Array, Array] | None:
        """Solve the problem on the chosen arcs. Return the flow on all arcs, and the levels of the nodes."""
        arcs, rows, root = self.arcs, np.flatnonzero(self.chosen), len(self.excess)
        ends = np.flatnonzero(self.excess) if self.is_short else np.arange(0)
        has_too_much = self.excess[ends] > 0
        tail = np.append(arcs.tail[rows], np.where(has_too_much, ends, root))
        head = np.append(arcs.head[rows], np.where(has_too_much, root, ends))
        is_in = np.zeros(root + 1, dtype=bool)
        is_in[tail] = is_in[head] = True
        place = np.cumsum(is_in) - 1
        found = lemon.solve_integers(
            Incidence(int(is_in.sum()), place[tail], place[head], np.ones(len(tail))),
            np.append(self.excess, 0)[is_in],
            np.zeros(len(tail)),
            np.append(arcs.room[rows], np.full(len(ends), np.inf)),
            np.append(arcs.cost[rows], np.full(len(ends), self.penalty)),
        )
        if not isinstance(found, tuple):
            return None
        amounts, levels = np.zeros(len(arcs.tail)), np.zeros(root + 1)
        amounts[rows], levels[is_in] = found[0][: len(rows)], -found[1]
        self.is_short = bool(found[0][len(rows) :].any())
        return amounts, levels[:root]

    def spread(self, levels: Array, is_fixed: Array) -> tuple[Array, Array]:
        """Extend the levels from the fixed nodes to all others, by Dijkstra's algorithm.

        Return the highest levels at which no arc into these nodes has a negative reduced cost, and each
        node's predecessor on its shortest path.
        """
        arcs, count, fixed = self.arcs, len(levels), np.flatnonzero(is_fixed)
        levels = levels[fixed] - levels[fixed].min()
        rows = np.flatnonzero((arcs.cost < levels.max()) & ~is_fixed[arcs.head])
        # An artificial source has an arc to each fixed node, whose cost is that node's level.
        first = np.append(np.searchsorted(rows, self.first), len(rows) + len(fixed)).astype(np.int32)
        heads = np.append(arcs.head[rows], fixed).astype(np.int32)
        graph = csr_array((np.append(arcs.cost[rows], levels), heads, first), shape=(count + 1, count + 1))
        distance, before = dijkstra(graph, indices=count, return_predecessors=True, limit=levels.max())
        return np.minimum(distance[:count], levels.max()), before[:count]

    def add_paths(self, amounts: Array, levels: Array, before: Array, is_fixed: Array) -> bool:
        """Choose more arcs, and return whether any had a negative reduced cost.

        The most promising nodes each get their best entering arc, with the shortest path that leads to it.
        """
        arcs = self.arcs
        rows = np.flatnonzero(is_fixed[arcs.head] & (arcs.cost < levels.max()) & (amounts < arcs.room))
        reduced = arcs.cost[rows] + levels[arcs.tail[rows]] - levels[arcs.head[rows]]
        if not np.any(reduced < 0):
            return False
        # Arcs whose reduced cost is nearly negative join too: the next round would need them.
        is_new = (reduced < 0) | (~self.chosen[rows] & (before[arcs.tail[rows]] >= 0))
        rows, reduced = rows[is_new], reduced[is_new]
        best = np.argpartition(reduced, min(4 * _PATHS_A_ROUND, len(rows) - 1))[: 4 * _PATHS_A_ROUND]
        rows = rows[best[np.argsort(reduced[best], kind="stable")]]
        rows = rows[np.sort(np.unique(arcs.head[rows], return_index=True)[1])][:_PATHS_A_ROUND]
        on_the_way, nodes = np.zeros(len(levels), dtype=bool), arcs.tail[rows]
        while len(nodes := nodes[~is_fixed[nodes] & ~on_the_way[nodes]]):
            on_the_way[nodes], nodes = True, before[nodes]
        self.chosen[rows] = True
        rows = np.flatnonzero(on_the_way[arcs.head])
        self.chosen[rows[before[arcs.head[rows]] == arcs.tail[rows]]] = True
        return True

    def run(self) -> tuple[Array, Array] | None:
        """Return the flows and the levels, or None on failure. `is_short` then says if it is infeasible."""
        arcs, anchors = self.arcs, self.excess != 0
        anchors[arcs.tail[self.chosen]] = anchors[arcs.head[self.chosen]] = True
        for _ in range(_MOST_ROUNDS):
            if (moved := self.move()) is None:
                return None
            amounts, is_fixed = moved[0], np.array(anchors)
            used = np.flatnonzero(amounts > 0)
            is_fixed[arcs.tail[used]] = is_fixed[arcs.head[used]] = True
            levels, before = self.spread(moved[1], is_fixed)
            has_grown = self.add_paths(amounts, levels, before, is_fixed)
            # The penalty must not remain in a price. If it does, one more round runs without the root.
            if not has_grown and (self.is_short or 2 * levels.max() < self.penalty):
                return amounts, levels
        return None


def reoptimize(program: LinearProgram, x: Array, prices: Array) -> SolverResult | None:
    """Return the optimum, as exact as LEMON's own. Return None if solving from scratch is the better way."""
    if (whole := lemon.in_whole_numbers(program)) is None or not np.isfinite(prices).all():
        return None
    (program, per_flow, per_cost), matrix = whole, program.matrix
    assert isinstance(matrix, Incidence)
    prices = np.rint(prices * per_cost)
    reduced = program.cost - matrix.transposed_times(prices)
    x = np.clip(np.rint(x * per_flow), program.lower, program.upper)
    x = np.where(reduced > 0, program.lower, np.where(reduced < 0, program.upper, x))
    flow_sum = np.abs(x).sum() + np.abs(program.row_lower).sum()
    cost_sum = np.abs(np.append(reduced, prices)).max() * matrix.rows
    if not 32 * max(flow_sum, cost_sum) < 2.0**53:  # doubles must hold every sum
        return None
    excess = program.row_lower - matrix.times(x)
    if np.count_nonzero(excess) > max(_MOST_UNBALANCED * matrix.rows, _SMALL):
        return None
    if excess.any():
        arcs = _ResidualArcs.of(program, matrix, x, reduced)
        repair = _Repair(arcs, excess, (x != np.clip(0, program.lower, program.upper))[arcs.edge])
        if (found := repair.run()) is None:
            return None
        x, prices = x + np.bincount(arcs.edge, arcs.sign * found[0], len(x)), prices - found[1]
        if repair.is_short:
            return SolverResult("infeasible", "lemon", x / per_flow)
    return SolverResult("optimal", "lemon", x / per_flow, prices / per_cost)
