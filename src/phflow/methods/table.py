"""An entry per method: what it can represent, and its options.

Refusals, the choice of a default, `compare` and the command line all follow from this table.
"""

from __future__ import annotations

from collections.abc import Set
from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING, Literal, NamedTuple

from phflow.methods.capabilities import (
    COMMODITIES,
    CONGESTION,
    FIXED_COST,
    FRICTION,
    GAIN,
    GENERAL_SYSTEM,
    HORIZON,
    INERTIA,
    NONCONVEX_COMMODITIES,
    NONCONVEX_COST,
    PARTS,
    RAMP,
    VARYING_GAIN,
    WHOLE_NUMBERS,
    Feature,
)

if TYPE_CHECKING:
    from phflow.problem import Problem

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
