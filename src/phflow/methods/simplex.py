"""`simplex`: the network simplex method.

A basis is a spanning tree. Potentials make the reduced cost of every tree edge zero. An edge
outside the tree whose reduced cost promises a saving enters and closes one cycle; flow moves
around that cycle until an edge blocks it, and that edge leaves.

The tree is kept strongly feasible: from every node, some flow can be sent to the root along it.
With Cunningham's choice of the leaving edge this rules out cycling among degenerate pivots.
"""

from __future__ import annotations

import math
from collections import deque
from typing import Any, NamedTuple

import numpy as np

from phflow._common import Array, Id
from phflow.errors import NoSolution
from phflow.methods.task import Options, Task
from phflow.network.data import NetworkData
from phflow.network.graph import incident
from phflow.network.scales import flow_scale
from phflow.program.solution import Answer, SolverStats
from phflow.tolerances import PIVOT_ROUNDING

_MOST_NODES_SHOWN = 100  # the history holds each pivot's tree only for networks of classroom size
ROOT_LINK = -1  # an artificial edge from a node to the root; it never carries flow


def solve(task: Task, options: Options) -> Answer:
    """Pivot from the feasible start to the optimum, with a row of history for each pivot."""
    assert task.start is not None
    simplex, ids = NetworkSimplex(task.network, task.start), list(task.network.edges.ids)
    stats = SolverStats("network simplex", len(ids), len(task.network.nodes))

    def name(move: Move) -> Id | None:
        return None if move.edge == ROOT_LINK else ids[move.edge]

    while entering := simplex.entering_edge():
        stats.limit = options.reached_limit(stats.iterations, 100 * len(ids) + 100)
        if stats.limit:
            break
        before = _state(simplex, ids)
        cycle, leaving, amount = simplex.pivot(entering)
        stats.iterations += 1
        names = tuple(map(name, cycle))
        options.report(
            stats, **before, entering=name(entering), leaving=name(leaving), step=amount, cycle=names
        )
    options.report(stats, **_state(simplex, ids), entering=None, leaving=None, step=0.0, cycle=())
    return Answer(np.clip(simplex.flow, simplex.lower, simplex.capacity), simplex.prices, stats)


def _state(simplex: NetworkSimplex, ids: list[Id]) -> dict[str, Any]:
    """Return the flow, its cost and the tree, for a row of the history."""
    state = {"flow": simplex.flow.copy(), "cost": float(simplex.cost @ simplex.flow)}
    if len(simplex.prices) <= _MOST_NODES_SHOWN:
        state["tree"] = tuple(ids[k] for k in simplex.tree)
        state["potentials"] = tuple(simplex.prices.tolist())
    return state


class Move(NamedTuple):
    """One edge of a cycle. `direction` is +1 if the cycle follows it and −1 if it runs against it."""

    edge: int
    direction: int
    below: int | None  # the node that hangs from this edge in the tree; None for the entering edge


class NetworkSimplex:
    def __init__(self, network: NetworkData, flow: Array) -> None:
        edges, count = network.edges, len(network.nodes)
        self.tail, self.head, self.cost = edges.tail, edges.head, edges.slope
        self.lower, self.capacity = edges.lower, edges.capacity
        self.flow = np.array(flow)
        self.flow_noise = PIVOT_ROUNDING * flow_scale(network)
        self.root = count
        self.parent = [self.root] * count
        self.parent_edge = [ROOT_LINK] * count
        self.children: list[set[int]] = [set() for _ in range(count + 1)]
        self.depth = [0] * (count + 1)
        self.potential = np.zeros(count + 1)
        self._grow_first_tree()

    def room(self, edge: int, direction: int) -> float:
        """Return the residual capacity along (+1) or against (−1) an edge."""
        if edge == ROOT_LINK:
            return math.inf if direction > 0 else 0.0
        room = self.capacity[edge] - self.flow[edge] if direction > 0 else self.flow[edge] - self.lower[edge]
        return float(room) if room > self.flow_noise else 0.0

    def _grow_first_tree(self) -> None:
        """Search outward from any node, preferring edges that are strictly between their bounds."""
        leaving, entering = incident(self.root, self.tail), incident(self.root, self.head)
        reached = [False] * self.root
        for first in range(self.root):
            candidates = deque([(first, self.root, ROOT_LINK)])
            while candidates:
                node, parent, edge = candidates.popleft()
                if reached[node]:
                    continue
                reached[node] = True
                self._attach(node, parent, edge)
                self._update_below(node)
                for direction, edges, far_end in (
                    (1, entering[node], self.tail),
                    (-1, leaving[node], self.head),
                ):
                    for k in (k for k in edges if self.room(k, direction)):
                        add = candidates.appendleft if self.room(k, -direction) else candidates.append
                        add((int(far_end[k]), node, k))

    def _attach(self, node: int, parent: int, edge: int) -> None:
        self.children[self.parent[node]].discard(node)
        self.parent[node], self.parent_edge[node] = parent, edge
        self.children[parent].add(node)

    def _upward(self, node: int) -> int:
        """Return +1 if the node's tree edge points to its parent, and −1 if it comes from there."""
        edge = self.parent_edge[node]
        return 1 if edge == ROOT_LINK or self.tail[edge] == node else -1

    def _update_below(self, top: int) -> None:
        """Update depths and potentials in a subtree, so that potential[tail] − potential[head] = cost."""
        stack = [top]
        while stack:
            node = stack.pop()
            parent, edge = self.parent[node], self.parent_edge[node]
            self.depth[node] = self.depth[parent] + 1
            drop = 0.0 if edge == ROOT_LINK else self._upward(node) * self.cost[edge]
            self.potential[node] = self.potential[parent] + drop
            stack += self.children[node]

    def entering_edge(self) -> Move | None:
        """Choose by Dantzig's rule the edge that saves most per unit. Return None if the flow is optimal."""
        at_tail, at_head = self.potential[self.tail], self.potential[self.head]
        reduced = self.cost - at_tail + at_head
        room = np.where(reduced < 0, self.capacity - self.flow, self.flow - self.lower)
        noise = PIVOT_ROUNDING * (np.abs(self.cost) + np.abs(at_tail) + np.abs(at_head))
        saving = np.where((room > self.flow_noise) & (np.abs(reduced) > noise), np.abs(reduced), 0.0)
        if not saving.any():
            return None
        edge = int(saving.argmax())
        return Move(edge, 1 if reduced[edge] < 0 else -1, None)

    def _ends(self, move: Move) -> tuple[int, int]:
        ends = int(self.tail[move.edge]), int(self.head[move.edge])
        return ends if move.direction > 0 else ends[::-1]

    def cycle(self, entering: Move) -> list[Move]:
        """Return the cycle in the direction of the new flow, starting at its node nearest to the root."""
        start, end = self._ends(entering)
        down, up = [], []
        while start != end:
            if self.depth[start] >= self.depth[end]:
                down.append(Move(self.parent_edge[start], -self._upward(start), start))
                start = self.parent[start]
            else:
                up.append(Move(self.parent_edge[end], self._upward(end), end))
                end = self.parent[end]
        return [*reversed(down), entering, *up]

    def pivot(self, entering: Move) -> tuple[list[Move], Move, float]:
        """Push flow around the cycle and update the tree. Return the cycle, leaving edge and amount."""
        cycle = self.cycle(entering)
        rooms = [self.room(move.edge, move.direction) for move in cycle]
        amount = min(rooms)
        if amount == math.inf:
            raise NoSolution("unbounded", "simplex")
        # Of the blocking edges the last one leaves: that keeps the tree strongly feasible.
        place = max(k for k, room in enumerate(rooms) if room <= amount + self.flow_noise)
        leaving = cycle[place]
        if amount:
            for move in cycle:
                self.flow[move.edge] += move.direction * amount
        if leaving.below is not None:
            start, end = self._ends(entering)
            cut_off, attached = (start, end) if place < cycle.index(entering) else (end, start)
            self._reattach(cut_off, attached, entering.edge, leaving.below)
        return cycle, leaving, amount

    def _reattach(self, top: int, parent: int, edge: int, old_top: int) -> None:
        """Hang the cut-off subtree from the entering edge, reversing the path up to its old top."""
        node = top
        while True:
            next_node, next_edge = self.parent[node], self.parent_edge[node]
            self._attach(node, parent, edge)
            if node == old_top:
                break
            node, parent, edge = next_node, node, next_edge
        self._update_below(top)

    @property
    def prices(self) -> Array:
        """The potentials of the network's own nodes."""
        return self.potential[: self.root]

    @property
    def tree(self) -> list[int]:
        return [edge for edge in self.parent_edge if edge != ROOT_LINK]
