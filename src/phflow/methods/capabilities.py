"""What a problem may have that some method cannot represent. Each feature is named here, and only here."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:  # the command line reads the table before it loads NumPy
    from phflow._common import Array
    from phflow.network.rows import Edges, Priced
    from phflow.problem import Problem

ANYWHERE = ""  # the place of a feature that belongs to the problem as a whole


class Feature(NamedTuple):
    name: str  # as it completes "cannot represent …"
    find: Callable[[Problem], str | None]  # returns a place where the problem has it, or None
    advice: str = ""  # a way out, other than another method


def _on_an_edge(rows_with_it: Callable[[Edges], Iterable[int]]) -> Callable[[Problem], str | None]:
    def find(problem: Problem) -> str | None:
        if not problem.is_network:
            return None
        edges = problem.network.edges
        return next((f"edge {edges.ids[k]!r}" for k in rows_with_it(edges)), None)

    return find


def _on_a_rate(has_it: Callable[[Priced], Array]) -> Callable[[Problem], str | None]:
    def find(problem: Problem) -> str | None:
        if problem.is_network:
            for kind, rows in (("edge", problem.network.edges), ("the input at", problem.network.controls)):
                if len(found := has_it(rows).nonzero()[0]):
                    return f"{kind} {rows.ids[int(found[0])]!r}"
        return None

    return find


def _if(condition: Callable[[Problem], bool]) -> Callable[[Problem], str | None]:
    return lambda problem: ANYWHERE if condition(problem) else None


GENERAL_SYSTEM = Feature("a general system", _if(lambda problem: not problem.is_network))
FIXED_COST = Feature("a fixed cost", _on_a_rate(lambda rows: rows.fixed_cost))
WHOLE_NUMBERS = Feature("an integer flow", _on_an_edge(lambda edges: edges.lot.nonzero()[0]))
INERTIA = Feature("inertia", _on_an_edge(lambda edges: edges.inertia.nonzero()[0]))
FRICTION = Feature("friction", _on_an_edge(lambda edges: edges.friction.nonzero()[0]))
VARYING_GAIN = Feature("a flow-dependent gain", _on_an_edge(lambda edges: edges.gain_function))
NONCONVEX_COST = Feature("a cost that is not convex", lambda problem: problem.nonconvex_cost)
RAMP = Feature("a ramp", _on_a_rate(lambda rows: rows.ramp < math.inf))
HORIZON = Feature(
    "a horizon",
    _if(lambda problem: problem.is_network and problem.horizon is not None),
    advice="pass it time_expanded(network, step)",
)
CONGESTION = Feature("congestion", _on_a_rate(lambda rows: rows.has_nonlinear_cost))
GAIN = Feature("gain", _on_an_edge(lambda edges: (edges.gain != 1).nonzero()[0]))
COMMODITIES = Feature("many commodities", _if(lambda problem: problem.has_commodities))
NONCONVEX_COMMODITIES = Feature(
    "many commodities at a cost that is not convex",
    lambda problem: problem.nonconvex_cost if problem.is_routing_problem else None,
)
PARTS = Feature(
    "a network with parts (add_part)",
    _if(lambda problem: problem.is_network and len(problem.network.parts) > 1),
)

# A refusal names the first unsupported feature, so those that the fewest methods represent come first.
FEATURES = (
    *(GENERAL_SYSTEM, FIXED_COST, WHOLE_NUMBERS, INERTIA, FRICTION, VARYING_GAIN, NONCONVEX_COST),
    *(NONCONVEX_COMMODITIES, COMMODITIES, RAMP, HORIZON, CONGESTION, GAIN, PARTS),
)
