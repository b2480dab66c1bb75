"""Running a method on a ControlProblem, on finer and finer grids, and checking its trajectory."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from phflow._common import Array
from phflow.checks.trajectory import Replay, replay
from phflow.deadline import TimeLimitExceeded
from phflow.discretization.mesh import Mesh
from phflow.discretization.schemes import Polynomials
from phflow.errors import InfeasibleError, NoSolution
from phflow.methods.options import Options
from phflow.methods.table import load
from phflow.methods.task import SystemResult, SystemTask
from phflow.problem import Problem
from phflow.results.trajectory import OptimalTrajectory
from phflow.solving.choice import on_grid
from phflow.solving.conclusion import Checked
from phflow.solving.refinement.attempts import Attempt, Refined
from phflow.solving.refinement.estimating import Signs, estimate
from phflow.solving.refinement.indicators import control_change
from phflow.solving.refinement.loop import SolveOn, refine
from phflow.systems.control import ControlProblem

SystemAttempt = Attempt[SystemResult, Replay]


def run(posed: Problem, options: Options) -> Refined[SystemResult, Replay]:
    problem = posed.control_problem
    solve, on_one_grid = load(options.method.entries["system"]), options.for_one_grid()

    def solve_on(mesh: Mesh, previous: SystemAttempt | None) -> SystemAttempt:
        task = SystemTask(problem, mesh)
        if previous is not None:
            task = replace(task, previous=previous.answer, cost_size=previous.found.size)
        answer = solve(task, chosen := on_grid(posed, on_one_grid, mesh))
        answer.stats.engine = chosen.engine
        return Attempt(Mesh(answer.states.ends), answer, replay(problem, answer.states, answer.inputs))

    first_attempt = partial(_first_attempt, posed, solve_on, options)
    return refine(
        solve_on, first_attempt, partial(estimate, Signs(_locate, problem._probe.landmarks)), options
    )


def _first_attempt(
    problem: Problem, solve_on: SolveOn[SystemResult, Replay], options: Options
) -> SystemAttempt:
    first = problem.first_mesh(options.elements, options.step)
    for mesh in [first] if options.fixed_grid else [first, first.split(4)]:
        try:
            return solve_on(mesh, None)
        except NoSolution as error:
            failure = error
        if options.deadline.passed:
            raise TimeLimitExceeded
    if failure.status != "infeasible":
        raise failure.for_user("the control problem")
    is_linear = problem.control_problem.system._numeric.linear
    proof = "" if is_linear else "; for a nonlinear system that is not a proof"
    raise InfeasibleError(f"no input was found that keeps the bounds and reaches the final state{proof}")


def _locate(coarse: SystemAttempt, fine: SystemAttempt) -> Array:
    change = control_change(coarse.mesh, coarse.answer.inputs, fine.answer.inputs)
    return 0.8 * abs(coarse.found.cost - fine.found.cost) * change / (change.sum() or 1.0)


def check(
    problem: Problem, refined: Refined[SystemResult, Replay], options: Options
) -> Checked[OptimalTrajectory]:
    """Report on the last grid's trajectory. It was checked when it was found, to steer the refinement."""
    last = refined.last
    result = _trajectory(problem.control_problem, last.answer.states, last.answer.inputs, last.found)
    return refined.judged(options, problem.convex, "the dynamics are missed", result)


def _trajectory(
    problem: ControlProblem, states: Polynomials, inputs: Polynomials, found: Replay
) -> Callable[..., OptimalTrajectory]:
    system, at_ends = problem.system, states(states.ends)
    system._check_structure(at_ends[:: max(len(at_ends) // 50, 1)])
    return partial(
        OptimalTrajectory, _system=system, _states=states, _inputs=inputs, _at_ends=at_ends, _work=found.work
    )


def replayed(
    problem: ControlProblem, states: Polynomials, inputs: Polynomials, bounded: bool
) -> tuple[Replay, Callable[..., OptimalTrajectory]]:
    """Check the trajectory that a model holds. Return the findings, and a constructor of its result."""
    found = replay(problem, states, inputs, bounded)
    return found, _trajectory(problem, states, inputs, found)
