"""Graph routines on index arrays. They avoid SciPy, whose import outlasts a small solve."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TypeVar

import numpy as np

from phflow._common import Array
from phflow.tolerances import NEGLIGIBLE

T = TypeVar("T")


def components(count: int, tail: Array, head: Array) -> Array:
    """For each node, the smallest node of its connected component."""
    root = np.arange(count)
    while len(tail):
        np.minimum.at(root, np.maximum(tail, head), np.minimum(tail, head))
        while not np.array_equal(shortcut := root[root], root):
            root = shortcut
        tail, head = root[tail], root[head]
        apart = tail != head
        tail, head = tail[apart], head[apart]
    return root


def grouped(count: int, ends: Array, per_edge: Iterable[T]) -> list[list[T]]:
    """For each node, the items of the edges whose entry in `ends` is that node."""
    groups: list[list[T]] = [[] for _ in range(count)]
    for node, item in zip(ends.tolist(), per_edge, strict=True):
        groups[node].append(item)
    return groups


def incident(count: int, ends: Array) -> list[list[int]]:
    """For each node, the edges whose entry in `ends` is that node."""
    return grouped(count, ends, range(len(ends)))


def reachable(seeds: Array, tail: Array, head: Array) -> Array:
    """The mask `seeds`, grown along the arcs."""
    leaving, heads = incident(len(seeds), tail), head.tolist()
    seen = seeds.tolist()
    stack = np.flatnonzero(seeds).tolist()
    while stack:
        for arc in leaving[stack.pop()]:
            if not seen[heads[arc]]:
                seen[heads[arc]] = True
                stack.append(heads[arc])
    return np.array(seen, dtype=bool)


def cycles(count: int, tail: Array, head: Array, circulation: Array) -> list[tuple[float, list[int]]]:
    """Split a circulation into cycles: an amount and its edges, each used in the direction of its sign."""
    left = np.abs(circulation).astype(float)
    noise = NEGLIGIBLE * left.max(initial=0)
    start, end = np.where(circulation > 0, tail, head), np.where(circulation > 0, head, tail)
    leaving = incident(count, start)
    found = []
    for first in np.flatnonzero(left > noise).tolist():
        while left[first] > noise:
            walk, visited, node = [first], {start[first]: 0}, end[first]
            while node not in visited:
                arcs = leaving[node]
                while arcs and left[arcs[-1]] <= noise:
                    arcs.pop()
                if not arcs:  # rounding left a dead end
                    left[walk[-1]] = 0
                    break
                visited[node] = len(walk)
                walk.append(arcs[-1])
                node = end[arcs[-1]]
            else:
                cycle = walk[visited[node] :]
                amount = float(left[cycle].min())
                left[cycle] -= amount
                found.append((amount, cycle))
    return found
