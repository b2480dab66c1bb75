"""`simplex` on a static network, with a row of history for each pivot."""

from __future__ import annotations

from typing import Any

import numpy as np

from phflow._common import Id
from phflow.methods.options import Options
from phflow.methods.simplex.tree import ROOT_LINK, Move, NetworkSimplex
from phflow.methods.task import StaticResult, StaticTask
from phflow.results.effort import SolverStats

_MOST_NODES_SHOWN = 100  # the history holds each pivot's tree only for networks of classroom size


def _state(simplex: NetworkSimplex, ids: list[Id]) -> dict[str, Any]:
    state = {"flow": simplex.flow.copy(), "cost": float(simplex.cost @ simplex.flow)}
    if len(simplex.prices) <= _MOST_NODES_SHOWN:
        state["tree"] = tuple(ids[k] for k in simplex.tree)
        state["potentials"] = tuple(simplex.prices.tolist())
    return state


def solve(task: StaticTask, options: Options) -> StaticResult:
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
    return StaticResult(np.clip(simplex.flow, simplex.lower, simplex.capacity), simplex.prices, stats)
