"""Find negative cycles, and the node labels that let Dijkstra's algorithm work with negative weights."""

from __future__ import annotations

import itertools

import numpy as np

from phflow._common import Array
from phflow.tolerances import LAST_DIGITS, SUM_ROUNDING

_SWEEPS_PER_LOOK = 4  # a look for cycles takes longer than a sweep over the edges


def _cycles_among(entering: Array, tail: Array) -> list[list[int]]:
    """Return the edges of each cycle in a graph where `entering` is each node's only incoming edge, or -1."""
    ancestor = np.append(np.where(entering < 0, -1, tail[entering]), -1)
    for _ in range(len(entering).bit_length()):  # after more steps than nodes, only cycles are left
        ancestor = ancestor[ancestor]
    cycles, seen = [], set()
    for node in np.unique(ancestor[ancestor >= 0]).tolist():
        cycle = []
        while node not in seen:
            seen.add(node)
            cycle.append(int(entering[node]))
            node = int(tail[cycle[-1]])
        if cycle:
            cycles.append(cycle)
    return cycles


def _bellman_ford(tail: Array, head: Array, weights: Array, start: Array) -> tuple[Array, list[list[int]]]:
    """Lower the `start` labels until no edge improves one, or until some negative cycles show."""
    labels, entering, deepest = np.array(start), np.full(len(start), -1), weights.min(initial=0)
    for sweep in itertools.count(1):
        reached = labels[tail] + weights
        # Without the margin, rounding would make a cycle of weight 0 look negative.
        better = np.flatnonzero(reached < labels[head] + SUM_ROUNDING * (deepest + labels.min()))
        if not len(better):
            break
        np.minimum.at(labels, head[better], reached[better])
        best = better[reached[better] == labels[head[better]]]
        entering[head[best]] = best
        if sweep % _SWEEPS_PER_LOOK == 0 and (cycles := _cycles_among(entering, tail)):
            return labels, cycles
    return labels, []


def remove_negative_cycles(
    tail: Array, head: Array, weights: Array, start: Array
) -> tuple[Array, Array, list[list[int]]]:
    """Raise the negative weights on each negative cycle until it weighs 0.

    Return the raised weights, node labels, and the edges of each cycle that was negative. The labels are
    those of Johnson's method: weight + label[tail] − label[head] ≥ 0 on every edge. None exceeds its `start`.
    """
    weights, found = np.array(weights), list[list[int]]()
    while True:
        labels, cycles = _bellman_ford(tail, head, weights, start)
        if not cycles:
            return weights, labels, found
        for cycle in cycles:
            own = weights[cycle]
            share = min(own[own > 0].sum() / -own[own < 0].sum(), 1 - LAST_DIGITS)
            weights[cycle] = np.where(own < 0, share * own, own)
        found += cycles
