"""Ipopt by three routes: an executable, cyipopt, or the copy inside the casadi wheel."""

from __future__ import annotations

import math
import shutil
import threading
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from importlib.util import find_spec
from types import SimpleNamespace
from typing import Any

import casadi
import numpy as np

from phflow._common import Array
from phflow._libraries import Symbolic
from phflow.deadline import Deadline, in_background
from phflow.errors import InputError
from phflow.solvers.choice import IPOPT_OPTIONS, SolverChoice
from phflow.solvers.compiled import CompiledModel, Structure
from phflow.solvers.nonlinear import ScaledProblem
from phflow.solvers.program import SolverResult, Status
from phflow.symbolic.translation import flat

# The bounds move inward by this if a slope is infinite at one, because no multiplier exists there.
BOUND_INSET = 1e-10

# Ipopt's return codes, by number for cyipopt and by name for CasADi. A stalled run is often at the
# optimum all the same, so it counts as an answer, for the independent check to judge.
_STATUSES: dict[tuple[int, str], Status] = {
    (0, "Solve_Succeeded"): "optimal",
    (1, "Solved_To_Acceptable_Level"): "optimal",
    (3, "Search_Direction_Becomes_Too_Small"): "optimal",
    (2, "Infeasible_Problem_Detected"): "infeasible",
    (4, "Diverging_Iterates"): "unbounded",
    (-1, "Maximum_Iterations_Exceeded"): "limit",
    (-4, "Maximum_CpuTime_Exceeded"): "limit",
    (-5, "Maximum_WallTime_Exceeded"): "limit",
    (5, "User_Requested_Stop"): "limit",
}


def default_route() -> str:
    if shutil.which("ipopt"):
        return "ipopt"
    return "cyipopt" if find_spec("cyipopt") else "casadi"


def solve(
    model: CompiledModel, structure: Structure, choice: SolverChoice, deadline: Deadline
) -> SolverResult:
    """Solve a compiled model by "casadi", "cyipopt" or any nonlinear solver that Pyomo knows."""
    if choice.is_one_of(None, "ipopt"):
        choice = replace(choice, name=default_route())
    route, problem = str(choice.name), ScaledProblem(model, structure)
    if problem.contradictory or np.any(model.program.lower > model.program.upper):
        return SolverResult("infeasible", route)
    if deadline.passed:
        return SolverResult("limit", route)
    options = IPOPT_OPTIONS | ({"max_cpu_time": deadline.left} if deadline.left < math.inf else {})
    if not problem.defined_beyond_bounds:  # a user's root or logarithm is undefined beyond the bound
        options["bound_relax_factor"] = 0.0
    if not len(problem.start):
        solution = SolverResult("optimal", route, dual=np.zeros(len(problem.source)))
    elif choice.is_one_of("casadi", "cyipopt"):
        options |= {"sb": "yes", **({"print_level": 5} if choice.tee else {}), **choice.options}
        solution = _solve_in_process(problem, route, options, deadline)
        if not solution.found and not problem.defined_beyond_bounds and not deadline.passed:
            # At a bound where the slope is infinite, as that of a root, no multiplier exists.
            inset = BOUND_INSET * np.minimum(problem.linear.upper - problem.linear.lower, 1)
            problem.linear = replace(
                problem.linear, lower=problem.linear.lower + inset, upper=problem.linear.upper - inset
            )
            solution = _solve_in_process(problem, route, options, deadline)
    else:
        from phflow.solvers.external import External

        solution = External(choice).solve_nonlinear(problem, options, deadline)
    return problem.unscaled(solution)


def _solve_in_process(
    problem: ScaledProblem, route: str, options: dict[str, Any], deadline: Deadline
) -> SolverResult:
    spare, linear = problem.linear.dummy_variables, problem.linear
    y = casadi.vertcat(problem.y, casadi.MX.sym("spare", spare)) if spare else problem.y
    arguments = {
        "x0": np.append(problem.start, np.zeros(spare)),
        "lbx": np.append(linear.lower, -np.ones(spare)),
        "ubx": np.append(linear.upper, np.ones(spare)),
        "lbg": linear.row_lower,
        "ubg": linear.row_upper,
    }
    run, abandoned = _run_casadi if route == "casadi" else _run_cyipopt, threading.Event()

    def must_stop() -> bool:
        return abandoned.is_set() or deadline.passed

    work = partial(run, {"x": y, "f": problem.f, "g": problem.g}, arguments, options, must_stop)
    code, x, multipliers, iterations = in_background(work, abandoned.set)
    names = next((names for names in _STATUSES if code in names), None)
    status: Status = _STATUSES[names] if names else "failed"
    message = names[1] if names else f"Ipopt's status {code}"
    return SolverResult(
        status, f"ipopt ({route})", x[: len(problem.start)], -multipliers, iterations, message
    )


class _AfterEachIteration(casadi.Callback):
    """Stops Ipopt by returning 1. Its inputs are declared empty, so that CasADi does not copy the iterate."""

    def __init__(self, must_stop: Callable[[], bool]) -> None:
        super().__init__()
        self._must_stop = must_stop
        self.construct("must_stop", {})

    def get_n_in(self) -> int:
        return casadi.nlpsol_n_out()

    def get_sparsity_in(self, place: int) -> Any:
        return casadi.Sparsity(0, 0)

    def eval(self, iterate: Any) -> list[int]:
        return [int(self._must_stop())]


def _run_casadi(
    nlp: dict[str, Symbolic],
    arguments: dict[str, Array],
    options: dict[str, Any],
    must_stop: Callable[[], bool],
) -> tuple[int | str, Array, Array, int]:
    quiet = {"print_time": False, "show_eval_warnings": False, "calc_lam_p": False, "no_nlp_grad": True}
    settings = quiet | {"ipopt": options, "iteration_callback": _AfterEachIteration(must_stop)}
    try:
        solver = casadi.nlpsol("ipopt", "ipopt", nlp, settings)
        found = solver(**arguments)
    except RuntimeError as error:
        if "option" not in str(error).lower():
            raise
        reason = str(error).splitlines()[-1].split(": ", 1)[-1]
        raise InputError(f"Ipopt refuses an option: {reason}") from None
    report = solver.stats()
    return report["return_status"], flat(found["x"]), flat(found["lam_g"]), report["iter_count"]


def _run_cyipopt(
    nlp: dict[str, Symbolic],
    arguments: dict[str, Array],
    options: dict[str, Any],
    must_stop: Callable[[], bool],
) -> tuple[int | str, Array, Array, int]:
    try:
        import cyipopt
    except ImportError as error:
        raise InputError(f"solver 'cyipopt' is not available ({error}); 'casadi' needs no install") from None

    y, f, g = nlp["x"], nlp["f"], nlp["g"]

    def entries(expression: Symbolic, *symbols: Symbolic) -> Callable[..., Array]:
        function = casadi.Function("entries", [y, *symbols], [expression])
        return lambda *values: np.array(function(*values).nonzeros())

    multipliers, weight = casadi.MX.sym("multipliers", g.numel()), casadi.MX.sym("weight")
    jacobian = casadi.jacobian(g, y)
    hessian = casadi.tril(casadi.hessian(weight * f + casadi.dot(multipliers, g), y)[0])
    iterations, value = [0], entries(f)

    def goes_on(mode: int, iteration: int, *figures: float) -> bool:
        iterations.append(iteration)
        return not must_stop()

    callbacks = SimpleNamespace(
        objective=lambda x: value(x)[0],
        gradient=entries(casadi.densify(casadi.gradient(f, y))),
        constraints=entries(g),
        jacobian=entries(jacobian),
        jacobianstructure=lambda: np.array(jacobian.sparsity().get_triplet(), dtype=int),
        hessian=entries(hessian, multipliers, weight),
        hessianstructure=lambda: np.array(hessian.sparsity().get_triplet(), dtype=int),
        intermediate=goes_on,
    )
    bounds = (arguments[name] for name in ("lbx", "ubx", "lbg", "ubg"))
    solver = cyipopt.Problem(y.numel(), g.numel(), callbacks, *bounds)
    for option, setting in options.items():
        try:
            solver.add_option(option, setting)
        except TypeError:
            raise InputError(f"Ipopt refuses an option: {option} = {setting!r}") from None
    x, report = solver.solve(arguments["x0"])
    return report["status"], x, report["mult_g"], iterations[-1]
