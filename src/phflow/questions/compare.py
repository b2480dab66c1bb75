"""`compare`: several methods on one problem."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from phflow._common import require_choice
from phflow.errors import InputError, SolverError
from phflow.methods.driver import METHODS, refuse_what_it_cannot_represent, solve
from phflow.network.network import columns_of
from phflow.results.comparison import Comparison
from phflow.results.result import Outcome

_FOR_ALL = {"engine", "tolerance", "time_limit", "callback"}


def compare(problem: Any, methods: Sequence[str] = ("lp", "direct", "adjoint"), **options: Any) -> Comparison:
    """Solve a Network or a ControlProblem by each method.

    Each of `solve`'s options goes to the methods that have it. A method that refuses the problem or
    fails on it gets a note in place of a result; an infeasible or unbounded problem raises.
    """
    source = problem if hasattr(problem, "system") else columns_of(problem)
    methods = [methods] if isinstance(methods, str) else list(methods)
    if not methods:
        raise InputError("there are no methods to compare")
    for method in methods:
        require_choice("method", method, METHODS)
    usable = {method: _FOR_ALL | METHODS[method][source.horizon is not None] for method in methods}
    for name in options:
        require_choice("option", name, sorted(set().union(*usable.values())))
    _load_libraries(methods)
    answers: dict[str, Outcome | tuple[str, str]] = {}
    for method in methods:
        try:
            refuse_what_it_cannot_represent(method, source)
        except InputError as refusal:
            answers[method] = "refused", str(refusal)
            continue
        try:
            answers[method] = solve(
                problem, method, **{k: x for k, x in options.items() if k in usable[method]}
            )
        except SolverError as failure:
            answers[method] = "failed", str(failure)
    return Comparison(answers)


def _load_libraries(methods: list[str]) -> None:
    """Otherwise the first method to need a library would have its import counted as solving time."""
    from importlib import import_module

    for module in (
        "solvers.highs",
        "solvers.compiled",
        "formulations.mcnf",
        *(f"methods.{m}" for m in methods),
    ):
        import_module(f"phflow.{module}")
    if "direct" in methods:
        import casadi

        casadi.has_nlpsol("ipopt")
