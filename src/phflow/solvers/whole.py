"""Solve any compiled model: as a linear program, by outer approximation (tangents.py), or by Ipopt."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
import pyomo.core as pyo

from phflow._libraries import Constraint
from phflow.errors import InputError
from phflow.solvers.choice import SolverChoice
from phflow.solvers.compiled import CompiledModel, Structure
from phflow.solvers.integer import solve_program
from phflow.solvers.linear import LinearSolver
from phflow.solvers.program import Extension, LinearProgram, SolverResult
from phflow.solvers.separable import Separable, separate
from phflow.solvers.tangents import Goal, solve_by_tangents
from phflow.tolerances import HAIR, RESCALING_OVER_TIME, UNLIMITED


def solve_whole(
    model: CompiledModel,
    structure: Structure,
    solver: LinearSolver,
    goal: Goal,
    prefers_ipopt: bool,
    convex: bool | None,
    unit: float | None,
) -> tuple[SolverResult, bool]:
    """Return the solution, and whether its bound is proven. If not, it is only a local optimum.

    Pass `convex` if it is known. `solver` holds the user's choice of solver and the state of the last solve.
    """
    program, choice = replace(_with_integers(model), usual_objective=structure.objective_size), solver.choice
    solver.size = np.append(structure.size, np.ones(len(program.cost) - len(structure.size)))
    is_discrete = program.integer is not None
    if is_discrete and choice.is_ipopt:
        raise InputError(
            f"solver {choice.name!r} cannot honour {_first_discrete(model)}; leave the solver out"
        )
    if model.is_linear and not choice.is_ipopt:
        return _solve_linear(model, program, solver, goal, unit), True

    can_use_ipopt = not is_discrete and not choice.is_linear_only
    if can_use_ipopt and (prefers_ipopt or choice.is_ipopt) and convex is not None:
        return _solve_smooth(model, structure, choice, goal), convex
    form = separate(model, program, solver.size, structure.equal)
    is_convex = form is not None and not form.rewarded.any()
    if form is not None and not choice.is_ipopt:
        needs_tangents = not can_use_ipopt or bool(form.is_kink.any())
        if needs_tangents or not (prefers_ipopt and is_convex):
            solution = solve_by_tangents(form, solver, goal, may_branch=needs_tangents)
            if is_convex or _is_final(solution, form, goal, needs_tangents):
                return solution, True
            if solution.found:
                model.load(solution)  # the best point of the relaxation is a good start
    if not can_use_ipopt:
        raise _refusal(model, choice, is_discrete, is_separable=form is not None)
    solution = _solve_smooth(model, structure, choice, goal)
    if form is not None and is_convex and choice.name is None and solution.status not in ("optimal", "limit"):
        # Ipopt's "infeasible" is no proof, and linearly dependent rows can make it fail.
        return solve_by_tangents(form, LinearSolver(), goal, may_branch=False), True
    return solution, is_convex


def _solve_linear(
    model: CompiledModel, program: LinearProgram, solver: LinearSolver, goal: Goal, unit: float | None
) -> SolverResult:
    """Solve an LP or a MILP. If all variables of the model have values, branch and bound starts from them."""
    values = np.array([variable.value for variable in model.variables], dtype=float)
    start = values if len(values) == len(program.cost) and not np.isnan(values).any() else None
    solution = solve_program(program, solver, goal.deadline, goal.tolerance, start, unit)
    if solution.found:
        goal.report(solution)
    return solution


def _is_final(solution: SolverResult, form: Separable, goal: Goal, has_branched: bool) -> bool:
    """Return whether the relaxation of a nonconvex model has settled it, so that Ipopt is not needed."""
    has_all_chords = bool(np.isfinite(form.upper - form.lower)[form.rewarded].all())
    if solution.found:
        return has_branched or solution.gap <= goal.tolerance
    if solution.status == "unbounded":  # the ray is genuine if no nonconvex term can grow along it
        return has_all_chords
    return solution.status in ("infeasible", "limit") or (has_branched and has_all_chords)


def _refusal(model: CompiledModel, choice: SolverChoice, is_discrete: bool, is_separable: bool) -> InputError:
    obstacle = _first_discrete(model) if is_discrete else f"solver {choice.name!r}"
    remedy = "bound its variables" if is_separable else "write it as convex functions of linear expressions"
    other = (
        "run a global solver such as SCIP on the model yourself" if is_discrete else "leave the solver out"
    )
    return InputError(
        f"the nonlinear {model.first_nonlinear!r} cannot be solved with {obstacle}: {remedy}, or {other}"
    )


def _first_discrete(model: CompiledModel) -> str:
    for variable in model.variables:
        if not variable.fixed and not variable.is_continuous():
            return f"the discrete variable {variable.name!r}"
    return f"the ordered set {model.ordered_sets[0].name!r}"


def _solve_smooth(
    model: CompiledModel, structure: Structure, choice: SolverChoice, goal: Goal
) -> SolverResult:
    """Solve a model by Ipopt.

    Ipopt's tolerances are absolute. If the gap stays too large, a second run scales the objective by the
    optimum of the first.
    """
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


def _with_integers(model: CompiledModel) -> LinearProgram:
    """Return the model's program with its integers marked, and with new ones for other domains and SOS."""
    program = model.program
    lower, upper = np.array(program.lower), np.array(program.upper)
    integer, gapped = np.zeros(len(lower), dtype=bool), []
    for k, variable in enumerate(model.variables):
        if variable.domain is not pyo.Reals and not variable.fixed and not variable.is_continuous():
            first, _, step = variable.domain.get_interval()
            if step == 1 and (first or 0) % 1 == 0:
                integer[k] = True
            else:
                gapped.append(k)
    if not integer.any() and not gapped and not model.ordered_sets:
        return program
    lower[integer], upper[integer] = np.ceil(lower[integer] - HAIR), np.floor(upper[integer] + HAIR)
    extension = Extension(replace(program, lower=lower, upper=upper, integer=integer))
    for k in gapped:
        _add_domain(extension, model, k)
    for ordered_set in model.ordered_sets:
        _add_ordered_set(extension, model, ordered_set)
    return extension.program()


def _add_domain(extension: Extension, model: CompiledModel, k: int) -> None:
    variable = model.variables[k]
    first, last, step = variable.domain.get_interval()
    if step:  # x = anchor + step·n
        anchor = next((end for end in (first, last) if end is not None), 0)
        (n,) = extension.add_columns(1, -math.inf, math.inf, integer=True)
        extension.add_rows(anchor, [[k, n]], [[1.0, -step]], anchor)
    elif variable.domain.isfinite():  # x = Σ value·chosen, with one chosen
        values = np.array(list(variable.domain), dtype=float)
        chosen = extension.add_columns(len(values), 0.0, 1.0, integer=True)
        extension.add_rows(1.0, [chosen], 1.0, 1.0)
        extension.add_rows(0.0, [[k, *chosen]], [[1.0, *-values]], 0.0)
    else:
        raise InputError(
            f"the domain of {variable.name} is neither an interval nor a list of numbers; "
            "state the choice between its parts with a binary variable"
        )


def _add_ordered_set(extension: Extension, model: CompiledModel, ordered_set: Constraint) -> None:
    """Add an SOS constraint: only the members in one window of `level` neighbours may differ from 0."""
    by_weight = sorted(ordered_set.get_items(), key=lambda item: item[1])
    members = model.columns(variable for variable, _ in by_weight)
    level = ordered_set.level
    windows = extension.add_columns(max(len(members) - level + 1, 1), 0.0, 1.0, integer=True)
    extension.add_rows(1.0, [windows], 1.0, 1.0)
    for place, k in enumerate(members.tolist()):
        (allowed,) = extension.add_columns(1, 0.0, 1.0, integer=True)
        covering = windows[max(place - level + 1, 0) : place + 1]
        extension.add_rows(0.0, [[allowed, *covering]], [[-1.0, *np.ones(len(covering))]], 0.0)
        extension.add_rows(-math.inf, [[k, allowed]] * 2, [[1.0, -UNLIMITED], [-1.0, -UNLIMITED]], 0.0)
