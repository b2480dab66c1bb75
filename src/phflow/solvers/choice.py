"""The solver that the user asked for, and how it is to run."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol

from phflow._common import brief
from phflow.errors import InputError

IPOPT_ROUTES = ("casadi", "cyipopt", "ipopt")
_LINEAR_ONLY = ("highs", "lemon", "cbc", "glpk")

# Absolute, for problems scaled to variables near 1 and an objective near 1000.
IPOPT_TOLERANCES = {
    "tol": 1e-9,
    "constr_viol_tol": 1e-10,
    "acceptable_tol": 1e-7,
    "acceptable_constr_viol_tol": 1e-9,
    "bound_relax_factor": 1e-12,
}

IPOPT_OPTIONS: dict[str, Any] = {
    **IPOPT_TOLERANCES,
    "mu_strategy": "adaptive",
    "nlp_scaling_method": "none",  # the problem arrives scaled
    "max_iter": 1000,
    "print_level": 0,
}


class PyomoSolver(Protocol):
    """What Pyomo's SolverFactory returns."""

    def solve(self, *arguments: Any, **keywords: Any) -> Any: ...


@dataclass(frozen=True)
class SolverChoice:
    name: str | None = None  # None leaves the choice to phflow
    instance: PyomoSolver | None = None  # the user's own object, which is used as it is
    options: Mapping[str, Any] = field(default_factory=dict)
    tee: bool = False
    interior_point: bool = False  # for a large LP without a warm start, in place of the simplex method

    @classmethod
    def of(cls, solver: Any, options: Any, tee: Any) -> SolverChoice:
        if not isinstance(options, Mapping) or not all(isinstance(key, str) for key in options):
            raise InputError(f"solver_options must be a dict of options by name, not {brief(options)}")
        if tee not in (True, False):
            raise InputError(f"tee must be True or False, not {brief(tee)}")
        if solver is None or isinstance(solver, str):
            return cls(solver, None, dict(options), bool(tee))
        is_of_newer_kind = hasattr(solver, "config") and not hasattr(solver, "options")  # other keywords
        if isinstance(solver, type) or not callable(getattr(solver, "solve", None)) or is_of_newer_kind:
            raise InputError(
                f"solver must be a name or come from pyomo.environ.SolverFactory, not {brief(solver)}"
            )
        return cls(_name_of(solver), solver, dict(options), bool(tee))

    def is_one_of(self, *names: str | None) -> bool:
        """Return whether the user gave one of these names. A solver object matches no name."""
        return self.instance is None and self.name in names

    @property
    def family(self) -> str:
        """The solver behind the interface: "highs" for "appsi_highs", "gurobi" for "gurobi_direct"."""
        return (self.name or "").lower().removeprefix("appsi_").split("_")[0]

    @property
    def is_ipopt(self) -> bool:
        return self.family in IPOPT_ROUTES

    @property
    def is_linear_only(self) -> bool:
        return self.family in _LINEAR_ONLY

    @property
    def allows_lemon(self) -> bool:
        """Whether LEMON may be used. It has neither options nor a log, so asking for them selects HiGHS."""
        return self.is_one_of("lemon") or (self.is_one_of(None) and not self.options and not self.tee)


def _name_of(solver: object) -> str:
    name = getattr(solver, "name", None)
    if isinstance(name, str) and name:
        return name
    # Pyomo wraps its newer interfaces in a class that has one name for them all.
    return next(kind.__name__ for kind in type(solver).__mro__ if "Legacy" not in kind.__name__).lower()
