"""`result_of`: check and label a model that the user has solved."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any, overload

from phflow._libraries import Block, Variable
from phflow.deadline import Deadline
from phflow.errors import InputError, NoSolution, SolverError
from phflow.formulations.additions import all_variables
from phflow.formulations.approximations import settle
from phflow.formulations.formulate import formulate
from phflow.formulations.objective import minimizes_functional
from phflow.formulations.record import find_record, records_in
from phflow.methods.shared.whole_model import Solved
from phflow.methods.task import Options
from phflow.network.data import NetworkData
from phflow.problem import Problem, pose
from phflow.results.result import Result
from phflow.solving import model as whole
from phflow.solving.choice import choose
from phflow.solving.conclusion import conclude
from phflow.solving.postsolve import postsolve
from phflow.tolerances import DEFAULT_TOLERANCE, SMALL_FOR_OTHER_SOLVERS, VIOLATION_ALLOWED

if TYPE_CHECKING:
    from phflow.formulations.record import NetworkModel
    from phflow.results.trajectory import OptimalTrajectory

# Absolute: an integer of theirs may be this far from whole. It is rounded before the check.
WHOLE_FOR_OTHER_SOLVERS = 1e-5

_SECONDS_FOR_INTEGERS = 10.0


@overload
def result_of(model: NetworkModel, *, tolerance: float = ..., time_limit: float | None = ...) -> Result: ...
@overload
def result_of(
    model: Block, *, tolerance: float = ..., time_limit: float | None = ...
) -> Result | OptimalTrajectory: ...
def result_of(
    model: Block, *, tolerance: float = DEFAULT_TOLERANCE, time_limit: float | None = None
) -> Result | OptimalTrajectory:
    """Check the values in a model from `build` that you have solved yourself, and return them as a Result.

    The model stays as it is. No solver is taken at its word: phflow solves a copy for the bound and
    the prices. Among integers that takes at most 10 seconds, unless `time_limit` says otherwise. Values
    that are feasible but not proven optimal have the status "limit"; any others raise SolverError.
    """
    copies: dict[int, Any] = {}
    record = find_record(model)
    twin = record.block.model().clone(copies)
    problem, variables = pose(copies[id(record)].block), all_variables(twin)
    discrete = [x for x in variables if not x.fixed and not x.is_continuous()]
    seconds = _SECONDS_FOR_INTEGERS if discrete and time_limit is None else time_limit
    options = choose(problem, None, {"tolerance": tolerance, "time_limit": seconds})
    for x in (x for x in discrete if x.is_integer() and x.value is not None):
        if abs(x.value - round(x.value)) <= WHOLE_FOR_OTHER_SOLVERS:
            x.set_value(round(x.value), skip_validation=True)
    given = [x.value for x in variables]

    def restore() -> None:
        for x, value in zip(variables, given, strict=True):
            x.set_value(value, skip_validation=True)
        for each in records_in(twin):
            if isinstance(each.source, NetworkData):
                settle(each, formulate(each.edited_network()))

    if unset := [x for each in records_in(twin) for x in each.flows if x.value is None]:
        raise InputError(f"{unset[0].name} has no value: the model has not been solved")
    whole.prepare(records_in(twin))
    restore()
    objective, fault = whole.examine(problem.record, SMALL_FOR_OTHER_SOLVERS)
    if fault.violation > VIOLATION_ALLOWED:
        raise SolverError(f"the values in the model are not feasible: {fault.place}")
    try:
        solved = _solved_anew(problem, options, discrete, restore)
    except NoSolution as failure:
        if failure.status == "infeasible":
            raise SolverError(
                "the values in the model are feasible only within a solver's tolerance"
            ) from None
        raise failure.for_user("the copy that proves the bound") from None
    restore()
    stats = replace(solved.stats, solver="your own", iterations=0, history=[], iterates=[])
    stats.limit = stats.limit or "your solver"
    checked = whole.judge(problem, replace(solved, stats=stats), objective, fault, options)
    if minimizes_functional(record.block) and getattr(record.block.component("objective"), "active", False):
        # The copy has minimized the cost itself; the user's solver, its square.
        figures = record.objective_at(objective), record.objective_at(checked.bound)
        checked = replace(checked, model_objective=figures[0], bound=figures[1])
    return postsolve(conclude(checked, options), problem)


def _solved_anew(
    problem: Problem, options: Options, discrete: list[Variable], restore: Callable[[], None]
) -> Solved:
    """Solve the copy for prices, with the user's integers fixed; and for a bound, with them free."""
    if not discrete:
        return whole.run_whole(problem, options)
    chosen = [x for x in discrete if x.value is not None]
    for x in chosen:
        x.fix()
    solved, bound = whole.run_whole(problem, replace(options, deadline=Deadline())), -math.inf
    for x in chosen:
        x.unfix()
    restore()
    try:
        search = whole.run_whole(problem, options)
        solved = replace(solved, is_proven=search.is_proven, stats=search.stats)
        bound = search.solution.bound
    except NoSolution as failure:
        if failure.status != "limit":
            raise
        solved.stats.limit = "the time limit"
    return replace(solved, solution=replace(solved.solution, bound=bound))
