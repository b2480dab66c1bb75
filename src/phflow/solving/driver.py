"""`solve`: pose the problem, choose a method, run it, check its answer, and undo the reductions."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Unpack, overload

from phflow._common import Values
from phflow._libraries import Block
from phflow.deadline import TimeLimitExceeded, deadline_in_force
from phflow.errors import InfeasibleError
from phflow.methods.task import Callback, DaskClient, Options, SolveOptions, WarmStart, start_clock
from phflow.network.durations import Length
from phflow.network.network import Network
from phflow.problem import Problem, pose
from phflow.progress import Progress
from phflow.results.result import Result
from phflow.solvers.choice import PyomoSolver
from phflow.solving import static
from phflow.solving.choice import choose, starting_from, with_advice
from phflow.solving.conclusion import Checked, conclude, with_status
from phflow.solving.maximum_flow import solve_maximum
from phflow.solving.postsolve import postsolve, without_opposing_flows
from phflow.tolerances import DEFAULT_TOLERANCE

if TYPE_CHECKING:
    from concurrent.futures import Executor

    from phflow.formulations.record import NetworkModel
    from phflow.results.trajectory import OptimalTrajectory
    from phflow.systems.control import ControlProblem


@overload
def solve(
    problem: Network | NetworkModel, method: str | None = None, **options: Unpack[SolveOptions]
) -> Result: ...
@overload
def solve(
    problem: ControlProblem, method: str | None = None, **options: Unpack[SolveOptions]
) -> OptimalTrajectory: ...
@overload
def solve(
    problem: Block, method: str | None = None, **options: Unpack[SolveOptions]
) -> Result | OptimalTrajectory: ...
def solve(
    problem: Network | ControlProblem | Block,
    method: str | None = None,
    *,
    engine: str | None = None,
    solver: str | PyomoSolver | None = None,
    solver_options: Mapping[str, Any] | None = None,
    tee: bool = False,
    unmet: float | None = None,
    tolerance: float = DEFAULT_TOLERANCE,
    time_limit: float | None = None,
    max_iterations: int | None = None,
    callback: Callback | None = None,
    start: Values | None = None,
    rule: str | None = None,
    segments: int | None = None,
    scheme: str | None = None,
    elements: int | None = None,
    step: Length | None = None,
    window: Length | None = None,
    overlap: Length | None = None,
    horizon: float | None = None,
    executor: Executor | DaskClient | None = None,
) -> Result | OptimalTrajectory:
    """Solve a Network, a model from `build` or a ControlProblem, and check the answer.

    method          "lp", "direct", "adjoint", "simplex" or "decomposed". The default is "lp"; or
                    "direct" for a "phs" model and a ControlProblem, and "adjoint" for congested commodities.
    engine          how an LP reaches its solver: as a "pyomo" model, or as "arrays". By default models,
                    named Pyomo solvers and classroom sizes take the first, and all else the second.
    solver          "highs", "lemon", an Ipopt route ("casadi", "cyipopt", "ipopt"), or a Pyomo solver by
                    its name or as an object
    solver_options  that solver's own options, by their own names
    tee             show the solver's log
    unmet           demand may go unmet at this cost a unit, and supply unused; see `Result.unmet`
    tolerance       relative, on the objective
    time_limit      seconds for the whole call; then the best feasible answer comes, with status "limit"
    max_iterations  of the method's own loop
    callback        called with each row of the history, as attributes, and the iterate as `flow`
    start           adjoint, simplex: a feasible flow, by edge id or as a list
    rule            adjoint: "curvature", or the paper's "plain" rule
    segments        lp: parallel edges per congested edge; by default they are refined to `tolerance`
    scheme          direct, adjoint: the collocation scheme
    elements, step  a fixed time grid; by default it is refined to `tolerance`
    window, overlap a rolling horizon: windows of this length, each sharing `overlap` with the next;
                    the status is then "feasible"
    horizon         direct, adjoint: the horizon of the control problem for a static network
    executor        decomposed: a concurrent.futures executor or a Dask client for the parts

    Returns a Result, or for a ControlProblem a Trajectory with the same figures. Raises InputError,
    InfeasibleError, UnboundedError or SolverError.
    """
    asked = {name: value for name, value in locals().items() if name in SolveOptions.__annotations__}
    return solve_from(None, problem, method, asked)[0]


def solve_from(
    warm_start: WarmStart | None, problem: Any, method: str | None, given: Mapping[str, Any]
) -> tuple[Any, WarmStart | None]:
    """Solve, with a warm start from a similar network. Return the result and a warm start for the next."""
    asked = {**given, "tee": given.get("tee") or None}
    deadline = start_clock(asked.get("time_limit"))
    try:
        with deadline_in_force(deadline):
            posed = pose(problem, asked.pop("unmet", None))
            asked |= {name: posed.in_units(asked.get(name)) for name in ("step", "window", "overlap")}
            options = starting_from(warm_start, choose(posed, method, asked, deadline))
    except TimeLimitExceeded as late:
        raise late.for_user("the problem") from None
    if posed.horizon is None and posed.network.question.maximum_flow and posed.block is None:

        def stage(part: Problem) -> Result:
            # The second stage is another network, so its engine is chosen anew and `start` does not fit it.
            own = options if part is posed else choose(part, method, asked | {"start": None}, deadline)
            return _conclude(part, own)[0]

        return postsolve(solve_maximum(posed, options, stage), posed), None
    with Progress(
        "solving", wanted=posed.horizon is not None and not asked["tee"] and options.callback is None
    ):
        result, warm_start = _conclude(posed, options)
    return postsolve(result, posed), warm_start


def _conclude(problem: Problem, options: Options) -> tuple[Any, WarmStart | None]:
    """Return the result for the reduced network, and a warm start for a similar one."""

    def solve_again(other: Problem) -> Result:
        return with_status(_run(other, replace(options, callback=None, warm_start=None, start=None)), options)

    if problem.block is not None:
        problem.record.warn_of_stale_bounds(problem.edits)
    if options.window is not None:  # each window needs the same variables, also where a node has no demand
        problem = problem.with_slacks_everywhere()
    checked = _run(problem, options)
    result = conclude(checked, options)
    if problem.is_network and problem.network.edges.reverse_edge and not problem.has_commodities:
        result = without_opposing_flows(result, problem, options.tolerance, solve_again)
    return result, checked.warm_start


def _run(problem: Problem, options: Options) -> Checked[Any]:
    """Run the method and check its answer. Imports are deferred, so that a static network starts quickly."""
    if problem.has_commodities and not problem.is_routing_problem:
        # Commodities that can trade places on an edge make the LP degenerate, and the simplex method stalls.
        options = replace(options, solver=replace(options.solver, interior_point=True))
    try:
        if options.on_model:
            from phflow.solving import model

            return model.solve(problem, options)
        if problem.horizon is None:
            return static.solve(problem, options)
        if not problem.is_network:
            from phflow.solving import system

            return system.solve(problem, options)
        from phflow.solving import over_time, rolling

        is_whole = options.window is None or options.window >= problem.horizon
        return over_time.solve(problem, options) if is_whole else rolling.solve(problem, options)
    except InfeasibleError as error:
        raise with_advice(error, problem) from None
