"""What a function of time may cost between the samples that a grid takes of it.

A plan follows such a supply or bound only approximately, and the flows that are free to move make up the
difference. That costs next to nothing, until one of them would have to pass a bound: a peak of demand just
above a capacity calls for the dearest source there is.
"""

from __future__ import annotations

import numpy as np

from phflow._common import Array
from phflow.checks.ledger import Ledger
from phflow.checks.replay import Rates
from phflow.network.profiles import TimeFunction
from phflow.network.rows import Rows
from phflow.program.matrices import Matrices
from phflow.program.solution import Answer
from phflow.tolerances import IDLE_WHEN_REFINING

_SHARES = np.linspace(0.001, 0.999, 7)


def _by_function(rows: Rows, *columns: str) -> Array:
    found = np.zeros(len(rows), dtype=bool)
    for column in columns:
        for k, profile in rows.profiles.get(column, {}).items():
            found[k] |= isinstance(profile, TimeFunction)
    return found


def unseen_costs(form: Matrices, answer: Answer) -> Array:
    """Return for each element the amount that no flow can make up for, times the highest price."""
    ledger, mesh = Ledger(form.source), answer.mesh
    network, edges = ledger.network, ledger.network.edges
    junctions = _by_function(network.nodes, "supply")
    has_moving_bound = _by_function(edges, "lower", "capacity")
    junctions[network.stocks.row] = False
    if not (junctions.any() or has_moving_bound.any()):
        return np.zeros(len(mesh))
    times = mesh.times(_SHARES)
    rates = Rates(ledger, plan := ledger.plan(form.named(answer)), times)
    x, (lower, upper, cost) = rates.flow, (edges.at(key, times) for key in ("lower", "capacity", "cost"))
    # A congested flow gives way gradually as it nears 0, and an edge that has closed has no say.
    below = np.where(edges.has_nonlinear_cost & (lower == 0), np.inf, x - lower)
    is_open = times[:, None] < network.open_until
    room = np.where(is_open, np.minimum(below, upper - x), np.inf)
    missed = np.abs(rates.surplus[:, junctions]).sum(axis=1)
    missed += np.maximum(-room[:, has_moving_bound], 0).sum(axis=1)
    by_element = room.reshape(len(mesh), len(_SHARES), -1)
    idle = IDLE_WHEN_REFINING * np.abs(x).max(initial=0)
    can_move = np.repeat(np.abs(by_element).max(axis=1) > idle, len(_SHARES), axis=0)
    is_held = has_moving_bound & np.repeat(by_element.mean(axis=1) <= idle, len(_SHARES), axis=0)
    least_room = np.where(can_move & ~is_held, room, np.inf).min(axis=1, initial=np.inf)
    stranded = np.maximum(missed - least_room, 0).reshape(len(mesh), -1).mean(axis=1) * mesh.lengths
    return stranded * max(np.abs(cost).max(initial=0), np.nanmax(np.abs(plan.prices.values), initial=0))
