"""Any compiled model: the choice among linear programs, tangents and Ipopt."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from phflow.errors import InputError
from phflow.solvers.choice import SolverChoice
from phflow.solvers.compiled import CompiledModel, Structure
from phflow.solvers.discrete import with_choices
from phflow.solvers.integer import solve_program
from phflow.solvers.linear import LinearSolver
from phflow.solvers.program import Solution
from phflow.solvers.separable import separate
from phflow.solvers.tangents import Goal, solve_by_tangents
from phflow.tolerances import RESCALING_OVER_TIME


def solve_whole(
    model: CompiledModel,
    structure: Structure,
    solver: LinearSolver,
    goal: Goal,
    prefers_ipopt: bool,
    convex: bool | None = None,
    unit: float | None = None,
) -> tuple[Solution, bool]:
    """The solution, and whether its bound is proven. If not, it is a local optimum.

    `convex` is for callers who know. `solver` says what the user chose, and holds the state of the last solve.
    """
    program, choice = replace(with_choices(model), usual_objective=structure.objective_size), solver.choice
    solver.size = np.append(structure.size, np.ones(len(program.cost) - len(structure.size)))
    is_discrete = program.integer is not None
    if is_discrete and choice.is_ipopt:
        raise InputError(
            f"solver {choice.name!r} cannot honour {_first_discrete(model)}; leave the solver out"
        )
    if model.is_linear and not choice.is_ipopt:
        start = np.array([variable.value for variable in model.variables], dtype=float)
        is_whole = is_discrete and len(start) == len(program.cost) and not np.isnan(start).any()
        solution = solve_program(
            program, solver, goal.deadline, goal.tolerance, start if is_whole else None, unit
        )
        if solution.found:
            goal.report(solution)
        return solution, True

    must_be_smooth = choice.is_ipopt or (prefers_ipopt and not is_discrete and not choice.is_linear_only)
    if must_be_smooth and convex is not None:
        return solve_smooth(model, structure, choice, goal), convex
    form = separate(model, program, solver.size, structure.equal)
    is_convex = form is not None and not form.rewarded.any()
    if form is not None and not choice.is_ipopt:
        has_no_other_way = is_discrete or choice.is_linear_only or bool(form.is_kink.any())
        if has_no_other_way or not (must_be_smooth and is_convex):
            solution = solve_by_tangents(form, solver, goal, may_branch=has_no_other_way)
            has_ends = bool(np.isfinite(form.upper - form.lower)[form.rewarded].all())
            if (
                is_convex
                or _is_settled(solution, has_ends, goal)
                or (has_no_other_way and (has_ends or solution.found))
            ):
                return solution, True
            if solution.found:
                model.load(solution)  # the best point of the relaxation is a good start
    if is_discrete or choice.is_linear_only:
        obstacle = _first_discrete(model) if is_discrete else f"solver {choice.name!r}"
        remedy = (
            "bound its variables" if form else "write it as a sum of convex functions of linear expressions"
        )
        raise InputError(
            f"the nonlinear {model.first_nonlinear!r} cannot be solved with {obstacle}: {remedy}"
            + (
                ", or hand the model to a global solver such as SCIP"
                if is_discrete
                else ", or leave the solver out"
            )
        )
    solution = solve_smooth(model, structure, choice, goal)
    if form is not None and is_convex and choice.name is None and solution.status not in ("optimal", "limit"):
        # Ipopt's verdict of "infeasible" is no proof, and rows that depend on each other can stop it.
        return solve_by_tangents(form, LinearSolver(), goal, may_branch=False), True
    return solution, is_convex


def _is_settled(solution: Solution, has_ends: bool, goal: Goal) -> bool:
    """A relaxation proves a model infeasible, or an answer optimal. A ray is real if no curve is in it."""
    if solution.status == "unbounded":
        return has_ends
    return solution.status in ("infeasible", "limit") or (solution.found and solution.gap <= goal.tolerance)


def _first_discrete(model: CompiledModel) -> str:
    for variable in model.variables:
        if not variable.fixed and not variable.is_continuous():
            return f"the discrete variable {variable.name!r}"
    return f"the ordered set {model.ordered_sets[0].name!r}"


def solve_smooth(model: CompiledModel, structure: Structure, choice: SolverChoice, goal: Goal) -> Solution:
    """Ipopt's tolerances are absolute, so a second run may be needed, scaled by the first one's optimum."""
    from phflow.solvers import ipopt

    solution = ipopt.solve(model, structure, choice, goal.deadline)
    if solution.found and solution.gap > goal.tolerance:
        model.load(solution)
        size = max(abs(solution.objective) / 100, RESCALING_OVER_TIME * structure.objective_size)
        again = ipopt.solve(model, replace(structure, objective_size=size), choice, goal.deadline)
        if again.found:
            solution = replace(again, iterations=solution.iterations + again.iterations)
    if solution.found:
        goal.report(solution)
    return solution
