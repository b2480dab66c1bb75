"""Graph routines on index arrays. They avoid SciPy, whose import outlasts a small solve."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import NamedTuple, TypeVar

import numpy as np

from phflow._common import Array
from phflow.tolerances import NEGLIGIBLE, SUM_ROUNDING

T = TypeVar("T")
_SAMPLED_EDGES = 10  # for each node


def components(count: int, tail: Array, head: Array) -> Array:
    """Return, for each node, the smallest node of its connected component."""
    root = np.arange(count)
    if len(tail) > 4 * _SAMPLED_EDGES * count:
        # In a dense network, a random sample of the edges usually connects all nodes.
        sample = np.random.default_rng(0).integers(len(tail), size=_SAMPLED_EDGES * count)
        if not components(count, tail[sample], head[sample]).any():
            return np.zeros_like(root)
    while len(tail):
        some = slice(None, None, len(tail) // (2 * count) | 1)
        np.minimum.at(root, np.maximum(tail[some], head[some]), np.minimum(tail[some], head[some]))
        while not np.array_equal(shortcut := root[root], root):
            root = shortcut
        tail, head = root[tail], root[head]
        apart = tail != head
        tail, head = tail[apart], head[apart]
    return root


def grouped(count: int, ends: Array, per_edge: Iterable[T]) -> list[list[T]]:
    """Return, for each node, the items of the edges whose entry in `ends` is that node."""
    groups: list[list[T]] = [[] for _ in range(count)]
    for node, item in zip(ends.tolist(), per_edge, strict=True):
        groups[node].append(item)
    return groups


def incident(count: int, ends: Array) -> list[list[int]]:
    """Return, for each node, the edges whose entry in `ends` is that node."""
    return grouped(count, ends, range(len(ends)))


def residual_arcs(tail: Array, head: Array, more: Array, less: Array) -> tuple[Array, Array]:
    """Return the residual network's tails and heads: forward where `more` fits, backward where `less`."""
    return np.append(tail[more], head[less]), np.append(head[more], tail[less])


def reachable(seeds: Array, tail: Array, head: Array) -> Array:
    """Return a mask of the nodes that can be reached from the mask `seeds`."""
    heads = head[np.argsort(tail)]
    first = np.append(0, np.cumsum(np.bincount(tail, minlength=len(seeds)))).tolist()
    seen, stack = seeds.tolist(), np.flatnonzero(seeds).tolist()
    while stack:
        node = stack.pop()
        for neighbour in heads[first[node] : first[node + 1]].tolist():
            if not seen[neighbour]:
                seen[neighbour] = True
                stack.append(neighbour)
    return np.array(seen, dtype=bool)


def prices_by_distance(count: int, tail: Array, head: Array, cost: Array, sweeps: int) -> Array | None:
    """Return node prices at which no arc has a negative reduced cost: minus the shortest distances.

    By Bellman and Ford. None if there is a negative cycle, or a path of more arcs than `sweeps`.
    """
    distance, noise = np.zeros(count), SUM_ROUNDING * bool(np.any(cost != np.rint(cost)))
    for _ in range(sweeps):
        through = distance[tail] + cost
        shorter = through < distance[head] + noise * distance[tail]
        if not shorter.any():
            return 0.0 - distance
        np.minimum.at(distance, head[shorter], through[shorter])
    return None


class Walk(NamedTuple):
    """A path, or a cycle that ends where it starts. Each edge is used in the direction of its flow."""

    amount: float
    nodes: list[int]
    edges: list[int]

    @property
    def is_cycle(self) -> bool:
        return self.nodes[0] == self.nodes[-1]


class _Splitting:
    """Flow decomposition. Each path or cycle that is removed exhausts an edge or a node."""

    def __init__(self, tail: Array, head: Array, flow: Array, excess: Array) -> None:
        self.used = np.flatnonzero(flow)
        forward, tail, head = flow[self.used] > 0, tail[self.used], head[self.used]
        self.start, self.end = np.where(forward, tail, head), np.where(forward, head, tail).tolist()
        self.leaving = incident(len(excess), self.start)
        self.whole, self.whole_excess = np.abs(flow[self.used]).tolist(), np.abs(excess).tolist()
        self.left, self.excess = list(self.whole), excess.tolist()
        self.found: list[Walk] = []

    def next_arc(self, node: int) -> int | None:
        arcs = self.leaving[node]
        while arcs and not self.left[arcs[-1]]:
            arcs.pop()
        return arcs[-1] if arcs else None

    def take_off(self, nodes: list[int], arcs: list[int], most: float = math.inf) -> float:
        amount = min(most, *(self.left[arc] for arc in arcs))
        # Noise is told by the walk's own edges, so that a small flow counts beside any large one.
        if (
            nodes[0] == nodes[-1]
            or self.excess[nodes[-1]] < 0
            or amount > NEGLIGIBLE * min(self.whole[a] for a in arcs)
        ):
            self.found.append(Walk(amount, nodes, self.used[arcs].tolist()))
        for arc in arcs:
            self.left[arc] = _less(self.left[arc], amount, self.whole[arc])
        return amount

    def walk_from(self, first: int) -> None:
        """Follow the flow to a demand, a repeated node or a dead end, and remove that path or cycle."""
        nodes, arcs, place, offered = [first], list[int](), {first: 0}, max(self.excess[first], 0)
        while not (offered and self.excess[nodes[-1]] < 0) and (arc := self.next_arc(nodes[-1])) is not None:
            arcs.append(arc)
            nodes.append(node := self.end[arc])
            if node in place:
                self.take_off(nodes[place[node] :], arcs[place[node] :])
                return
            place[node] = len(arcs)
        wanted = max(-self.excess[nodes[-1]], 0)
        amount = self.take_off(nodes, arcs, min(offered or math.inf, wanted or math.inf))
        for node, sign, due in ((first, 1, offered), (nodes[-1], -1, wanted)):
            if due:
                self.excess[node] = sign * _less(due, amount, self.whole_excess[node])


def _less(left: float, amount: float, whole: float) -> float:
    return left - amount if left - amount > SUM_ROUNDING * whole else 0.0


def decompose_flow(tail: Array, head: Array, flow: Array, excess: Array) -> list[Walk]:
    """Split a flow into paths from the nodes of positive `excess` to those of negative, and cycles."""
    splitting = _Splitting(tail, head, flow, excess)
    for node in np.flatnonzero(excess > 0).tolist():
        while splitting.excess[node] > 0 and splitting.next_arc(node) is not None:
            splitting.walk_from(node)
    for node in splitting.start.tolist():
        while splitting.next_arc(node) is not None:
            splitting.walk_from(node)
    return splitting.found


def cycles(count: int, tail: Array, head: Array, circulation: Array) -> list[Walk]:
    """Decompose a circulation into cycles, leaving out a solver's round-off."""
    noise = NEGLIGIBLE * np.abs(circulation).max(initial=0)
    found = decompose_flow(tail, head, circulation * (np.abs(circulation) > noise), np.zeros(count))
    return [walk for walk in found if walk.is_cycle and walk.amount > noise]
