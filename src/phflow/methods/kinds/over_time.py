"""Running a method on a network over time, on finer and finer grids, and checking its plan."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial

from phflow._common import Array
from phflow.checks.bound import prove
from phflow.checks.flow_over_time import Audit, audit
from phflow.deadline import Overdue
from phflow.errors import InfeasibleError, NoSolution, SolverError, UnboundedError
from phflow.formulations.formulate import formulate
from phflow.grids.mesh import Mesh, landmarks_of
from phflow.grids.plan import Plan
from phflow.methods.choice import on_grid
from phflow.methods.conclusion import Checked
from phflow.methods.kinds.attempts import Attempt, Refined
from phflow.methods.kinds.estimating import Signs, estimate
from phflow.methods.kinds.indicators import missed_chances, regret
from phflow.methods.kinds.proving import can_prove, close_the_gap
from phflow.methods.kinds.refinement import refine
from phflow.methods.kinds.unseen import unseen_costs
from phflow.methods.options import Options
from phflow.methods.pose import Posed
from phflow.methods.refusals import can_solve
from phflow.methods.shared.feasibility import negative_cycle
from phflow.methods.shared.marginal import with_marginal_prices
from phflow.methods.shared.shortage import require_not_short, require_ramps_suffice
from phflow.methods.table import LP, load
from phflow.methods.task import Near, TimedAnswer, TimedTask
from phflow.program.expansion import Expansion, can_expand
from phflow.program.labelling import labelled
from phflow.program.matrices import Matrices
from phflow.program.samples import scheme_for
from phflow.program.solution import NamedSolution
from phflow.progress import show_grid
from phflow.reductions.piecewise import without_pieces, without_piecewise
from phflow.results.effort import Effort
from phflow.results.result import Result
from phflow.tolerances import ROUNDING

_FIRST_GRIDS = 4  # tried in turn, each half as fine as the next, until one has a solution
TimedAttempt = Attempt[TimedAnswer, Audit]


def run(posed: Posed, options: Options) -> Refined[TimedAnswer, Audit]:
    grids = _Grids(posed, options)
    if can_prove(posed.network, posed.convex):
        improve = partial(close_the_gap, grids.form)
    else:
        signs = Signs(grids.locate, landmarks_of(posed.network), grids.unseen, grids.chances)
        improve = partial(estimate, signs)
    return refine(grids.solve_on, grids.first_attempt, improve, options)


def program_of(posed: Posed) -> Matrices:
    """Return the program that the methods solve: that of the network without its piecewise costs."""
    return formulate(without_piecewise(posed.network)) if posed.network.edges.piecewise else posed.matrices


class _Grids:
    """Solves the network on whatever grid the refinement asks for."""

    def __init__(self, posed: Posed, options: Options) -> None:
        self._posed, self._options = posed, options.for_one_grid(posed.network.decay)
        self._network, self.form = posed.network, program_of(posed)
        self._tolerance = options.tolerance
        self._solve = load(options.method.entries["over time"])

    def _audit(self, plan: Plan) -> Audit:
        solution = without_pieces(self.form.named(plan), self._network, self.form.source)
        checked = self._posed.unsplit or self._network
        return audit(checked, solution.within(checked))

    def _base_attempt(self) -> TimedAttempt | None:
        """In a sweep: the base answer, as it fares on this network."""
        near = self._options.near
        if near is None or not isinstance(near.answer, TimedAnswer) or not near.fits(self.form):
            return None
        answer, found = near.answer, self._audit(near.answer.plan)
        return Attempt(answer.plan.mesh, replace(answer, effort=Effort()), found)

    def _stays_optimal(self, base: TimedAttempt) -> bool:
        near, plan, found = self._options.near, base.answer.plan, base.found
        assert near is not None
        if base.violation > 2 * near.violation + ROUNDING or not can_prove(self._network, self._posed.convex):
            return False
        proof = prove(
            self.form.source, solution := self.form.named(plan), solution, self._tolerance * found.size / 10
        )
        return found.cost - proof.bound <= near.allowed(self._tolerance) * found.size

    def first_attempt(self) -> TimedAttempt:
        options = self._options
        mesh = self._posed.first_mesh(options.elements, options.step)
        show_grid(len(mesh), math.nan)
        base = self._base_attempt()
        if base is not None and self._stays_optimal(base):
            return base
        for tries_left in reversed(range(1 if options.fixed_grid else _FIRST_GRIDS)):
            try:
                return self.solve_on(mesh, base)
            except NoSolution as error:
                failure = error
            if options.deadline.passed:
                raise Overdue
            if tries_left:
                mesh = mesh.split(2)
        if self._network.edges.is_pipe.any():
            from phflow.methods.adjoint.pipe_shortage import require_pipes_suffice

            require_pipes_suffice(self._posed.matrices, mesh, scheme_for(self._network, options.scheme))
        if failure.status == "infeasible" and self._network.edges.lot.any():
            raise InfeasibleError(f"no flow in whole numbers was found, on a grid of {len(mesh)} elements")
        other_way = " or method 'lp'" if options.method.collocates and can_solve(LP, self._posed) else ""
        raise SolverError(f"{failure} on a grid of {len(mesh)} elements; try a finer grid{other_way}")

    def solve_on(self, mesh: Mesh, previous: TimedAttempt | None) -> TimedAttempt:
        # Tight bounds may leave no polynomial that stays inside everywhere. Then they are asked to
        # hold at the collocation points alone, and the check measures by how much they are missed.
        plan, warm = (previous.answer.plan, previous.answer.warm) if previous else (None, None)
        by_steps = self._options.fixed_grid
        task = TimedTask(self.form, mesh, self._posed.convex, plan, by_steps=by_steps, warm=warm)
        options = on_grid(self._posed, self._options, mesh)
        can_loosen = len(task.scheme(options.scheme).points if options.method.collocates else task.copies) > 1
        for enclosed in (True, False) if can_loosen else (True,):
            try:
                answer = self._solve(replace(task, enclosed=enclosed), options)
                answer.effort.engine = options.engine
                return Attempt(mesh, answer, self._audit(answer.plan))
            except NoSolution as error:
                failure = error
            if enclosed and (failure.status == "unbounded" or not self._options.deadline.passed):
                require_not_short(self._posed.matrices, mesh)
                require_ramps_suffice(self.form, mesh, by_steps)
            if failure.status == "unbounded":
                raise _unbounded(self.form, mesh)
            if failure.status == "limit":
                break
        raise failure

    def locate(self, coarse: TimedAttempt, fine: TimedAttempt) -> Array:
        return regret(self.form, coarse.answer.plan, fine.answer.plan)

    def unseen(self, attempt: TimedAttempt) -> Array:
        return unseen_costs(self.form.source, self.form.named(attempt.answer.plan))

    def chances(self, attempt: TimedAttempt) -> Array:
        return missed_chances(self.form, attempt.answer.plan)


def _unbounded(network: Matrices, mesh: Mesh) -> UnboundedError:
    named = negative_cycle(labelled(Expansion(network, mesh))) if can_expand(network) else None
    return named or UnboundedError("the cost keeps falling as the flows grow without limit")


def final_solution(posed: Posed, refined: Refined[TimedAnswer, Audit]) -> NamedSolution:
    """Return the last grid's solution, with marginal prices unless time is up."""
    plan, form = refined.last.answer.plan, program_of(posed)
    if refined.effort.limit != "the time limit":
        plan = with_marginal_prices(form, plan, math.isfinite(refined.bound))
    return without_pieces(form.named(plan), posed.network, form.source)


def check(posed: Posed, refined: Refined[TimedAnswer, Audit], options: Options) -> Checked[Result]:
    """Each grid's plan was audited when it was found, because the refinement steers by that."""
    found = refined.last.found
    result = partial(Result, _network=posed.network, _checked=found, _solution=final_solution(posed, refined))
    near = Near(program_of(posed), refined.last.answer, refined.error, found.violation)
    return replace(refined.judged(options, posed.convex, found.place, result), near=near)
