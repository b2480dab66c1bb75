"""Running a method on a network over time, on finer and finer grids, and checking its plan."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial
from itertools import accumulate

from phflow.checks.bound import prove
from phflow.checks.flow_over_time import TimedResiduals, check_over_time
from phflow.discretization.mesh import Mesh, landmarks_of
from phflow.errors import InfeasibleError, NoSolution, SolverError, UnboundedError
from phflow.formulations.formulate import formulate
from phflow.methods.shared.feasibility import negative_cycle
from phflow.methods.shared.grids import collocation_scheme, time_scheme
from phflow.methods.shared.marginal import with_marginal_prices
from phflow.methods.shared.shortage import require_not_short, require_ramps_suffice
from phflow.methods.table import LP
from phflow.methods.task import Options, Task, WarmStart
from phflow.problem import Problem
from phflow.program.expansion import Expansion, can_expand
from phflow.program.labelling import labelled
from phflow.program.matrices import Matrices
from phflow.program.samples import scheme_for
from phflow.program.solution import Answer, Grid, Solution, SolverStats
from phflow.progress import show_grid
from phflow.results.result import Result
from phflow.solving.choice import can_solve, on_grid
from phflow.solving.conclusion import Checked
from phflow.solving.refinement.estimating import Indicators, estimate
from phflow.solving.refinement.indicators import local_error, missed_chances
from phflow.solving.refinement.loop import Attempt, Refinement, first_solved, refine
from phflow.solving.refinement.proving import can_prove, close_the_gap
from phflow.solving.refinement.unseen import unseen_costs
from phflow.tolerances import ROUNDING

_FIRST_GRIDS = 4  # tried in turn, each half as fine as the next, until one has a solution
TimedAttempt = Attempt[TimedResiduals]


def solve(problem: Problem, options: Options) -> Checked[Result]:
    """Solve on finer and finer grids, until the proven or estimated error is within the tolerance."""
    refined, solution = refined_solution(problem, options)
    found = refined.last.found
    result = partial(Result, _network=problem.network, _checked=found, _solution=solution)
    warm_start = WarmStart(problem.program, refined.last.answer, refined.error, found.violation)
    return replace(refined.judge(problem.convex, found.place, result), warm_start=warm_start)


def refined_solution(problem: Problem, options: Options) -> tuple[Refinement[TimedResiduals], Solution]:
    """Refine the grid. Return the outcome and the last solution, with marginal prices unless time is up."""
    grids, form = _Grids(problem, options), formulate(problem.program)
    if grids.can_prove:
        improve = partial(close_the_gap, form)
    else:
        locate, unseen, chances = (
            partial(find, form) for find in (local_error, unseen_costs, missed_chances)
        )
        improve = partial(estimate, Indicators(locate, landmarks_of(problem.network), unseen, chances))
    refined = refine(grids.solve_on, grids.first_attempt, improve, options)
    answer = refined.last.answer
    if refined.stats.limit != "the time limit":
        answer = with_marginal_prices(form, answer, math.isfinite(refined.bound))
    return refined, problem.solution_of(answer)


class _Grids:
    """Solves the network on whatever grid the refinement asks for."""

    def __init__(self, problem: Problem, options: Options) -> None:
        self._problem, self._options = problem, options.for_one_grid(problem.network.decay)
        self._network, self._form = problem.network, formulate(problem.program)
        self._tolerance, self.can_prove = options.tolerance, can_prove(problem.network, problem.convex)

    def _checked(self, answer: Answer) -> TimedAttempt:
        """Check an answer on the user's network."""
        return Attempt(answer, check_over_time(*self._problem.as_stated(self._problem.solution_of(answer))))

    def _base_attempt(self) -> TimedAttempt | None:
        """Return the answer to a sweep's base scenario, checked against this network."""
        warm = self._options.warm_start
        if warm is None or not warm.fits(self._form):
            return None
        return self._checked(replace(warm.answer, stats=SolverStats()))

    def _stays_optimal(self, base: TimedAttempt) -> bool:
        """Return whether the base scenario's own prices prove its answer optimal for this network too."""
        warm, plan, found = self._options.warm_start, base.answer, base.found
        assert warm is not None
        if base.violation > 2 * warm.violation + ROUNDING or not self.can_prove:
            return False
        solution = self._form.named(plan)
        proof = prove(self._form.source, solution, solution, self._tolerance * found.size / 10)
        return found.cost - proof.bound <= warm.allowed(self._tolerance) * found.size

    def first_attempt(self) -> TimedAttempt:
        """Solve on the coarsest grid that has a solution. If none has, raise the reason."""
        options = self._options
        mesh = self._problem.first_mesh(options.elements, options.step)
        show_grid(len(mesh), math.nan)
        base = self._base_attempt()
        if base is not None and self._stays_optimal(base):
            return base
        finer = accumulate([2] * (_FIRST_GRIDS - 1), Mesh.split, initial=mesh)
        try:
            return first_solved(finer, partial(self.solve_on, previous=base), options)
        except NoSolution as error:
            failure, mesh = error, mesh if options.fixed_grid else mesh.split(2 ** (_FIRST_GRIDS - 1))
        if self._network.edges.is_pipe.any():
            from phflow.methods.adjoint.pipe_shortage import require_pipes_suffice

            require_pipes_suffice(self._problem.matrices, mesh, scheme_for(self._network, options.scheme))
        if failure.status == "infeasible" and self._network.edges.lot.any():
            raise InfeasibleError(f"no flow in whole numbers was found, on a grid of {len(mesh)} elements")
        other_way = " or method 'lp'" if options.method.collocates and can_solve(LP, self._problem) else ""
        raise SolverError(f"{failure} on a grid of {len(mesh)} elements; try a finer grid{other_way}")

    def solve_on(self, mesh: Mesh, previous: TimedAttempt | None) -> TimedAttempt:
        # Tight bounds may leave no polynomial that stays inside everywhere. Then they are asked to
        # hold at the collocation points alone, and the check measures by how much they are missed.
        options, by_steps = on_grid(self._problem, self._options, mesh), self._options.fixed_grid
        last = previous.answer if previous else None
        task = Task(self._form, self._problem.convex, last, grid=Grid(mesh, by_steps=by_steps))
        points = (
            collocation_scheme(task, options.scheme).points
            if options.method.collocates
            else time_scheme(task)
        )
        for enclosed in (True, False) if len(points) > 1 else (True,):
            try:
                answer = options.method.module.solve(replace(task, enclosed=enclosed), options)
                answer.stats.engine = options.engine
                return self._checked(answer)
            except NoSolution as error:
                failure = error
            if enclosed and (failure.status == "unbounded" or not self._options.deadline.passed):
                require_not_short(self._problem.matrices, mesh)
                require_ramps_suffice(self._form, mesh, by_steps)
            if failure.status == "unbounded":
                raise _unbounded(self._form, mesh)
            if failure.status == "limit":
                break
        raise failure


def _unbounded(network: Matrices, mesh: Mesh) -> UnboundedError:
    named = negative_cycle(labelled(Expansion(network, mesh))) if can_expand(network) else None
    return named or UnboundedError("the cost keeps falling as the flows grow without limit")
