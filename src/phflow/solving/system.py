"""Running a method on a ControlProblem, on finer and finer grids, and checking its trajectory."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

from phflow.checks.trajectory import TrajectoryResiduals, replay
from phflow.discretization.mesh import Mesh
from phflow.errors import InfeasibleError, NoSolution
from phflow.methods.task import Options, Task
from phflow.problem import Problem
from phflow.program.solution import Answer, Grid
from phflow.results.trajectory import OptimalTrajectory
from phflow.solving.choice import on_grid
from phflow.solving.conclusion import Checked
from phflow.solving.refinement.estimating import Indicators, estimate
from phflow.solving.refinement.indicators import control_change
from phflow.solving.refinement.loop import Attempt, first_solved, refine
from phflow.systems.control import ControlProblem


def solve(problem: Problem, options: Options) -> Checked[OptimalTrajectory]:
    """Solve on finer and finer grids, until the estimated error is within the tolerance."""
    control, on_one_grid = problem.control_problem, options.for_one_grid()

    def solve_on(mesh: Mesh, previous: Attempt[TrajectoryResiduals] | None) -> Attempt[TrajectoryResiduals]:
        grid = Grid(mesh, cost_size=previous.found.size if previous else 0.0)
        task = Task(control, previous=previous.answer if previous else None, grid=grid)
        answer = options.method.module.solve(task, chosen := on_grid(problem, on_one_grid, mesh))
        answer.stats.engine = chosen.engine
        return Attempt(answer, replay(control, answer.states, answer.flow))

    def first_attempt() -> Attempt[TrajectoryResiduals]:
        first = problem.first_mesh(options.elements, options.step)
        try:
            return first_solved([first, first.split(4)], partial(solve_on, previous=None), options)
        except NoSolution as failure:
            if failure.status != "infeasible":
                raise failure.for_user("the control problem") from None
        proof = "" if control.system._numeric.linear else "; for a nonlinear system that is not a proof"
        raise InfeasibleError(f"no input was found that keeps the bounds and reaches the final state{proof}")

    indicators = Indicators(control_change, control._probe.landmarks)
    refined = refine(solve_on, first_attempt, partial(estimate, indicators), options)
    result = trajectory_with(control, refined.last.answer, refined.last.found)
    return refined.judge(problem.convex, "the dynamics are missed", result)


def trajectory_with(
    problem: ControlProblem, answer: Answer, found: TrajectoryResiduals
) -> Callable[..., OptimalTrajectory]:
    """Return a constructor of the result, which lacks only status, objective and so on."""
    system, states, at_ends = problem.system, answer.states, answer.states(answer.states.ends)
    system._check_structure(at_ends[:: max(len(at_ends) // 50, 1)])
    return partial(
        OptimalTrajectory,
        _system=system,
        _states=states,
        _inputs=answer.flow,
        _at_ends=at_ends,
        _work=found.work,
    )
