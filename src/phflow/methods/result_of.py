"""`result_of`: check and label a model that the user has solved."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any, overload

from phflow._libraries import Block, Variable
from phflow.deadline import Deadline
from phflow.errors import InputError, NoSolution, SolverError
from phflow.formulations.approximations import settle
from phflow.formulations.disjunctions import all_variables
from phflow.formulations.formulate import formulate
from phflow.formulations.objective import minimizes_functional
from phflow.formulations.origin import find_origin, origins_in
from phflow.methods.choice import choose
from phflow.methods.conclusion import conclude
from phflow.methods.kinds import model as whole
from phflow.methods.options import Options
from phflow.methods.pose import Posed, pose
from phflow.methods.restating import restated
from phflow.methods.shared.whole_model import Solved
from phflow.network.columns import Columns
from phflow.results.result import Result
from phflow.tolerances import (
    DEFAULT_TOLERANCE,
    SMALL_FOR_OTHER_SOLVERS,
    VIOLATION_ALLOWED,
    WHOLE_FOR_OTHER_SOLVERS,
)

if TYPE_CHECKING:
    from phflow.methods.build import NetworkModel
    from phflow.results.trajectory import OptimalTrajectory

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
    """The values in a model from `build`, or in one block of it, as a checked Result.

    The model stays as it is. No solver is taken at its word: phflow solves a copy for the bound and
    the prices. Among integers that takes at most 10 seconds, unless `time_limit` says otherwise. Values
    that are feasible but not proven optimal have the status "limit"; any others raise SolverError.
    """
    copies: dict[int, Any] = {}
    origin = find_origin(model)
    twin = origin.block.model().clone(copies)
    posed, variables = pose(copies[id(origin)].block), all_variables(twin)
    discrete = [x for x in variables if not x.fixed and not x.is_continuous()]
    seconds = _SECONDS_FOR_INTEGERS if discrete and time_limit is None else time_limit
    options = choose(posed, None, {"tolerance": tolerance, "time_limit": seconds})
    for x in (x for x in discrete if x.is_integer() and x.value is not None):
        if abs(x.value - round(x.value)) <= WHOLE_FOR_OTHER_SOLVERS:
            x.set_value(round(x.value), skip_validation=True)
    given = [x.value for x in variables]

    def restore() -> None:
        for x, value in zip(variables, given, strict=True):
            x.set_value(value, skip_validation=True)
        for each in origins_in(twin):
            if isinstance(each.source, Columns):
                settle(each, formulate(each.edited_network()))

    for x in (x for each in origins_in(twin) for x in each.flows if x.value is None):
        raise InputError(f"{x.name} has no value: the model has not been solved")
    whole.prepare(origins_in(twin))
    restore()
    objective, fault = whole.examine(posed.origin, SMALL_FOR_OTHER_SOLVERS)
    if fault.violation > VIOLATION_ALLOWED:
        raise SolverError(f"the values in the model are not feasible: {fault.place}")
    try:
        solved = _solved_anew(posed, options, discrete, restore)
    except NoSolution as failure:
        if failure.status == "infeasible":
            raise SolverError(
                "the values in the model are feasible only within a solver's tolerance"
            ) from None
        raise failure.for_user("the copy that proves the bound") from None
    restore()
    effort = replace(solved.effort, solver="your own", iterations=0, history=[], iterates=[])
    effort.limit = effort.limit or "your solver"
    checked = whole.judged(posed, replace(solved, effort=effort), objective, fault, options)
    if minimizes_functional(origin.block) and getattr(origin.block.component("objective"), "active", False):
        # The copy has minimized the cost itself; the user's solver, its square.
        figures = origin.objective_at(objective), origin.objective_at(checked.bound)
        checked = replace(checked, model_objective=figures[0], bound=figures[1])
    return restated(conclude(checked, options), posed)


def _solved_anew(
    posed: Posed, options: Options, discrete: list[Variable], restore: Callable[[], None]
) -> Solved:
    """With the prices of the user's own choice of integers, and the bound over all choices."""
    if not discrete:
        return whole.run_whole(posed, options)
    chosen = [x for x in discrete if x.value is not None]
    for x in chosen:
        x.fix()
    solved, bound = whole.run_whole(posed, replace(options, deadline=Deadline())), -math.inf
    for x in chosen:
        x.unfix()
    restore()
    try:
        search = whole.run_whole(posed, options)
        solved = replace(solved, is_proven=search.is_proven, effort=search.effort)
        bound = search.solution.bound
    except NoSolution as failure:
        if failure.status != "limit":
            raise
        solved.effort.limit = "the time limit"
    return replace(solved, solution=replace(solved.solution, bound=bound))
