"""An entry per method: the features that it can represent, and its options.

Refusals, the choice of a default, `compare` and the command line all follow from this table.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Set
from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING, Literal, NamedTuple

if TYPE_CHECKING:
    from phflow._common import Array
    from phflow.network.rows import Edges, Priced
    from phflow.problem import Problem

ANYWHERE = ""  # the place of a feature that belongs to the problem as a whole


class Feature(NamedTuple):
    name: str  # as it completes "cannot represent …"
    find: Callable[[Problem], str | None]  # returns a place where the problem has it, or None
    advice: str = ""  # a way out, other than another method

    def is_in(self, problem: Problem) -> bool:
        return self.find(problem) is not None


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


Engine = Literal["pyomo", "arrays"]
ENGINES: tuple[Engine, ...] = ("pyomo", "arrays")


class Method(NamedTuple):  # importing dataclasses would add a quarter to the time of `phflow --help`
    """The method itself is the function `solve` of the module `phflow.methods.<name>`."""

    name: str
    about: str
    formulation: str  # the one that it solves; a formulation's default is the first method that names it
    engines: tuple[Engine, ...]
    represents: Set[Feature]  # it refuses every other feature
    static_options: Set[str] = frozenset()  # beyond those that every method has
    timed_options: Set[str] = frozenset()
    needs: Feature | None = None
    not_with_commodities: Set[str] = frozenset()  # the options that it refuses if there are commodities
    slowed_by: Set[Feature] = frozenset()  # with these features, it is very slow on many commodities
    feasible_start: bool = True  # it needs a feasible flow to start from, or is slow to detect infeasibility

    @property
    def collocates(self) -> bool:
        """Whether its flows over time are polynomials, and not the steps of a time-expanded network."""
        return self.formulation == "phs"

    @property
    def module(self) -> ModuleType:
        """The module that implements it. It is imported on first use."""
        return import_module(f"phflow.methods.{self.name}")

    def options(self, problem: Problem) -> Set[str]:
        """Return the names of its own options for this problem."""
        if problem.horizon is None:
            return self.static_options
        return self.timed_options | set(ROLLING if HORIZON in self.represents and problem.is_network else ())


_SOLVER = {"solver", "solver_options", "tee"}
_GRID = {"elements", "step"}
ROLLING = ("window", "overlap")
_LINEAR_NETWORKS = {HORIZON, CONGESTION, GAIN, PARTS}  # what a time-expanded linear program can hold
_CONTROL_PROBLEMS = {*_LINEAR_NETWORKS, RAMP, GENERAL_SYSTEM, INERTIA, FRICTION, VARYING_GAIN, NONCONVEX_COST}

LP = Method(
    name="lp",
    about="the classical linear program",
    formulation="mcnf",
    engines=("pyomo", "arrays"),
    represents={*_LINEAR_NETWORKS, RAMP, FIXED_COST, WHOLE_NUMBERS, COMMODITIES},
    static_options={*_SOLVER, "segments", "max_iterations"},
    timed_options={*_SOLVER, "segments", "max_iterations", *_GRID},
    feasible_start=False,
    slowed_by={CONGESTION},
)
DIRECT = Method(
    name="direct",
    about="the control problem, discretized and then solved",
    formulation="phs",
    engines=("pyomo",),
    represents={*_CONTROL_PROBLEMS, COMMODITIES, NONCONVEX_COMMODITIES},
    static_options={*_SOLVER, "scheme", "horizon", *_GRID},
    timed_options={*_SOLVER, "scheme", *_GRID},
    slowed_by={COMMODITIES},
)
ADJOINT = Method(
    name="adjoint",
    about="the control problem, by projected gradient",
    formulation="phs",
    engines=("pyomo", "arrays"),
    represents={*_CONTROL_PROBLEMS, COMMODITIES},
    static_options={*_SOLVER, "max_iterations", "rule", "start", "scheme", "horizon", *_GRID},
    timed_options={*_SOLVER, "max_iterations", "rule", "scheme", *_GRID},
    not_with_commodities={"start", "solver"},
)
SIMPLEX = Method(
    name="simplex",
    about="the network simplex, one cycle per pivot",
    formulation="mcnf",
    engines=("arrays",),
    represents={PARTS},
    static_options={"max_iterations", "start"},
)
DECOMPOSED = Method(
    name="decomposed",
    about="part by part",
    formulation="mcnf",
    engines=("arrays",),
    represents=_LINEAR_NETWORKS,
    needs=PARTS,
    static_options={"max_iterations", "executor"},
    timed_options={"max_iterations", "executor", *_GRID},
)

METHODS = {method.name: method for method in (LP, DIRECT, ADJOINT, SIMPLEX, DECOMPOSED)}
COMPARED = ("lp", "direct", "adjoint")  # side by side, unless the user names others
ALSO_ON_THE_PAGE = ("simplex",)  # where they can solve the network, and it can be drawn


def default_for(formulation: str) -> Method:
    return next(method for method in METHODS.values() if method.formulation == formulation)
