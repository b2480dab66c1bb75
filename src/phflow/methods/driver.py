"""`solve`: one door to every method."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

from phflow._common import brief, require_choice
from phflow.errors import InputError
from phflow.grids.schemes import scheme_named
from phflow.methods.task import Options
from phflow.network.columns import Columns
from phflow.network.network import Network, columns_of
from phflow.network.values import as_count, as_number, as_positive
from phflow.solvers.program import Deadline
from phflow.symbolic.convexity import is_convex_problem, require_linearizable

_GRID = {"elements", "step"}
# The options that only some methods have: on a static problem, and over time.
METHODS: dict[str, tuple[set[str], set[str]]] = {
    "lp": ({"solver", "segments", "max_iterations"}, {"solver", "segments", "max_iterations", *_GRID}),
    "direct": ({"solver", "scheme", "horizon", *_GRID}, {"solver", "scheme", *_GRID}),
    "adjoint": (
        {"solver", "max_iterations", "rule", "start", "scheme", "horizon", *_GRID},
        {"solver", "max_iterations", "rule", "scheme", *_GRID},
    ),
    "simplex": ({"max_iterations", "start"}, set()),
    "decomposed": ({"max_iterations", "executor"}, {"max_iterations", "executor", *_GRID}),
}


def solve(
    problem: Any,
    method: str | None = None,
    *,
    engine: str = "pyomo",
    solver: str | None = None,
    tolerance: float = 1e-6,
    time_limit: float | None = None,
    max_iterations: int | None = None,
    callback: Callable[[Any], object] | None = None,
    start: Any = None,
    rule: str | None = None,
    segments: int | None = None,
    scheme: str | None = None,
    elements: int | None = None,
    step: float | None = None,
    horizon: float | None = None,
    executor: Any = None,
) -> Any:
    """Solve a Network, a model from `build` or a ControlProblem, and check the answer.

    method          "lp", "direct", "adjoint", "simplex" or "decomposed". The default is "lp", or
                    "direct" for a "phs" model and a ControlProblem.
    engine          how an LP reaches its solver: as a "pyomo" model, or as "arrays"
    solver          "highs", "lemon", an Ipopt route ("casadi", "cyipopt", "ipopt") or a Pyomo solver
    tolerance       relative, on the objective
    time_limit      seconds. At a limit the best feasible flow is returned, with status "limit".
    max_iterations  of the method's own loop
    callback        called with each row of the history, as attributes, and the iterate as `flow`
    start           adjoint, simplex: a feasible flow, by edge id or as a list
    rule            adjoint: "curvature", or the paper's "plain" rule
    segments        lp: parallel edges per congested edge; by default they are refined to `tolerance`
    scheme          direct, adjoint: the collocation scheme
    elements, step  a fixed time grid; by default it is refined to `tolerance`
    horizon         direct, adjoint: the horizon of the control problem for a static network
    executor        decomposed: a concurrent.futures executor or a Dask client for the parts

    Returns a Result, or for a ControlProblem a Trajectory with the same figures. Raises InputError,
    InfeasibleError, UnboundedError or SolverError.
    """
    given = {
        "solver": solver, "max_iterations": max_iterations, "start": start, "rule": rule,
        "segments": segments, "scheme": scheme, "elements": elements, "step": step, "horizon": horizon,
        "executor": executor,
    }  # fmt: skip
    given = {name: value for name, value in given.items() if value is not None}
    block = None
    if isinstance(problem, Network):
        source, usual = columns_of(problem), "lp"
    elif hasattr(problem, "system") and not hasattr(problem, "ctype"):
        source, usual = problem, "direct"
    else:
        from phflow.formulations.origin import find_block

        block = find_block(problem)
        source, usual = block._phflow.source, "lp" if block._phflow.formulation == "mcnf" else "direct"
    method = usual if method is None else method
    require_choice("method", method, METHODS)
    refuse_what_it_cannot_represent(method, source)
    options = checked_options(
        method, source.horizon is not None, given, engine, tolerance, time_limit, callback
    )
    if block is None:
        return solve_source(source, options)
    from phflow.methods.models import solve_block

    return solve_block(block, options)


def refuse_what_it_cannot_represent(method: str, source: Any) -> None:
    if method in ("direct", "adjoint"):
        return
    if not isinstance(source, Columns):
        raise InputError(f"method {method!r} cannot represent a general system; 'direct' and 'adjoint' can")
    require_linearizable(source, f"method {method!r}")
    if method == "simplex":
        from phflow.methods.simplex import refuse_beyond_simplex

        refuse_beyond_simplex(source)
    if method == "decomposed" and len(source.parts) == 1:
        raise InputError("method 'decomposed' needs a network with parts (add_part); 'lp' solves one without")


def checked_options(
    method: str,
    timed: bool,
    given: dict[str, Any],
    engine: str = "pyomo",
    tolerance: float = 1e-6,
    time_limit: float | None = None,
    callback: Callable[[Any], object] | None = None,
) -> Options:
    require_choice("engine", engine, ("pyomo", "arrays"))
    for name in sorted(given.keys() - METHODS[method][timed]):
        able = [other for other, names in METHODS.items() if name in names[timed]]
        where = "over time" if timed else "on a static problem"
        hint = f"; it belongs to {', '.join(map(repr, able))}" if able else ""
        raise InputError(f"method {method!r} has no option {name} {where}{hint}")
    if "elements" in given and "step" in given:
        raise InputError("give elements or step, not both")
    if not isinstance(given.get("solver", ""), str):
        raise InputError(f"solver must be a name, not {brief(given['solver'])}")
    if callback is not None and not callable(callback):
        raise InputError(f"callback must be a function, not {brief(callback)}")
    require_choice("rule", given.get("rule", "plain"), ("curvature", "plain"))
    scheme_named(given.get("scheme"))
    counts: dict[str, Any] = {
        name: as_count(name, given[name])
        for name in given.keys() & {"max_iterations", "segments", "elements"}
    }
    lengths: dict[str, Any] = {
        name: as_positive(name, given[name]) for name in given.keys() & {"step", "horizon"}
    }
    deadline = Deadline(None if time_limit is None else as_number("time_limit", time_limit, 0, math.inf))
    if not 0 < as_number("tolerance", tolerance) < 1:
        raise InputError(f"tolerance must lie between 0 and 1, but is {tolerance:g}")
    return Options(
        method,
        engine,
        tolerance=tolerance,
        deadline=deadline,
        callback=callback,
        **{**given, **counts, **lengths},
    )


def solve_source(source: Any, options: Options) -> Any:
    if not isinstance(source, Columns):
        from phflow.methods.systems import solve_control_problem

        return solve_control_problem(source, options)
    convex = options.method not in ("direct", "adjoint") or is_convex_problem(source)
    if source.horizon is None:
        from phflow.methods.static import solve_static

        return solve_static(source, options, convex)
    from phflow.methods.over_time import solve_over_time

    return solve_over_time(source, options, convex)
