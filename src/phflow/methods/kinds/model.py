"""Running a method on the user's very model, and checking the answer against that model."""

from __future__ import annotations

import contextlib
import math
from dataclasses import replace
from itertools import islice
from typing import TYPE_CHECKING, NoReturn

import numpy as np
import pyomo.core as pyo
from pyomo.common.gc_manager import PauseGC

from phflow._libraries import Block
from phflow.checks.model import Fault, check_model, value_in
from phflow.deadline import Deadline, Overdue, enforced
from phflow.errors import InfeasibleError, InputError, NoSolution, SolverError
from phflow.formulations.approximations import is_off_its_curves, settle
from phflow.formulations.disjunctions import in_plain_form
from phflow.formulations.formulate import formulate
from phflow.formulations.objective import minimize_the_cost, objective_of
from phflow.formulations.origin import Origin, origins_in
from phflow.formulations.own_states import discretize_own_states
from phflow.methods.commodities.diagnosis import each_balanced, feasible_routing
from phflow.methods.conclusion import Checked
from phflow.methods.kinds import static
from phflow.methods.kinds.blocks import found_in
from phflow.methods.kinds.static import StaticRun
from phflow.methods.options import Options
from phflow.methods.pose import Posed
from phflow.methods.shared.feasibility import balanced, feasible_flow
from phflow.methods.shared.links import open_links, tighten_links
from phflow.methods.shared.shortage import require_not_short
from phflow.methods.shared.sizes import usual_cost, usual_flow
from phflow.methods.shared.whole_model import Solved, solve_blocks
from phflow.methods.table import load
from phflow.network.columns import Columns
from phflow.program.scaling import factors_of
from phflow.reductions.piecewise import without_piecewise
from phflow.results.result import Result
from phflow.tolerances import MOST_DECAY, NEGLIGIBLE, ROUNDING, SMALL_BESIDE_LARGEST, VIOLATION_ALLOWED

if TYPE_CHECKING:
    from phflow.results.trajectory import OptimalTrajectory


def _is_just_its_network(posed: Posed, options: Options) -> bool:
    """Return whether the model is an unedited, continuous, static network of one commodity."""
    if posed.kind != "static" or posed.edits or posed.network.is_discrete or posed.origin.has_company():
        return False
    if not posed.matrices.is_network or posed.has_commodities:
        return False
    return not (options.method.collocates and options.solver.is_linear_only)  # they take no square


def run(posed: Posed, options: Options) -> Solved | StaticRun:
    """Either way, the solution is left in the model."""
    try:
        if not _is_just_its_network(posed, options):
            return run_whole(posed, options)
        options, form = static.with_labels(posed, options), balanced(posed.matrices)
        with enforced(options.deadline):
            if options.method.feasible_start:
                static.require_solvable(posed, options)
            answer = load(str(options.method.model_entry))(
                posed.origin, posed.matrices, posed.convex, options
            )
        return StaticRun(static.named(form, answer), answer)
    except NoSolution as failure:
        if posed.kind != "static" or posed.edits or not posed.matrices.is_network:
            _explain(posed, failure, options)
        return static.explain(posed, failure, options)


def prepare(origins: list[Origin]) -> None:
    """What an edit leaves to be done: equations for the user's own states, and an end to the squared cost."""
    model = origins[0].block.model()
    discretize_own_states(
        model, [(origin["t"], origin.axis) for origin in origins if origin.axis is not None]
    )
    for origin in origins:
        minimize_the_cost(origin.block)


def run_whole(posed: Posed, options: Options) -> Solved:
    """Congestion is solved as the curve that it is, in every block, and its pieces are then laid to fit."""
    model = posed.origin.block.model()
    origins = sorted(origins_in(model), key=lambda origin: origin is not posed.origin)
    networks = {
        origin: posed.matrices if origin is posed.origin else formulate(origin.edited_network())
        for origin in origins
        if isinstance(origin.source, Columns)
    }
    prepare(origins)
    for origin, network in networks.items():
        if origin.control_name and origin.keeps_its_constraints():
            _ = each_balanced(network.source) if network.source.is_routing_problem else balanced(network)
    _require_room(model, origins)
    decays = (origin.form.source.decay for origin in networks if origin.form.source.horizon is not None)
    options = replace(options, may_presolve=max(decays, default=0.0) < MOST_DECAY)
    if posed.kind == "static":
        options = static.with_labels(posed, options)
    try:
        for origin, network in networks.items():
            open_links(origin, network, bool(posed.edits))
        solved = _solve(posed, origins, options)
        for origin, network in networks.items():
            settle(origin, network)
        return solved
    finally:
        for origin, network in networks.items():
            tighten_links(origin, network, bool(posed.edits))


def _solve(posed: Posed, origins: list[Origin], options: Options) -> Solved:
    """A piecewise cost is held above its lines, which is enough unless an edit makes more of it pay."""
    convex, size = (
        (None, None) if posed.edits or posed.kind == "static" else (posed.convex, usual_cost(posed.origin))
    )

    def attempt(exact_piecewise: bool) -> Solved:
        with enforced(options.deadline):
            plain, take_over = in_plain_form(origins)
            solved = solve_blocks(plain[0].block.model(), plain, options, convex, size, exact_piecewise)
        solved.model.load(solved.solution)
        take_over()
        return solved

    try:
        solved = attempt(exact_piecewise=False)
        if not posed.edits or not any(map(is_off_its_curves, origins)):
            return solved
    except NoSolution as failure:
        if failure.status != "unbounded" or not any(origin.entries("piecewise_cost") for origin in origins):
            raise
    return attempt(exact_piecewise=True)


def _set_anew(origins: list[Origin]) -> set[int]:
    """A first or a last state is built as a pair of equal bounds. To fix it is to give it another value."""
    states = (entry for origin in origins for entry in origin.entries("stock", "momentum", "state"))
    return {id(state) for state in states if state.fixed and state.lb is not None and state.lb == state.ub}


def _require_room(model: Block, origins: list[Origin]) -> None:
    exempt = _set_anew(origins)
    for variable in model.component_data_objects(pyo.Var, active=True):
        lower, upper = variable.bounds
        lower, upper = -math.inf if lower is None else lower, math.inf if upper is None else upper
        if lower > upper:
            raise InfeasibleError(
                f"{variable.name}: the lower bound {lower:g} is above the upper bound {upper:g}"
            )
        if variable.fixed and variable.value is not None and id(variable) not in exempt:
            slack = NEGLIGIBLE * max(abs(variable.value), 1.0)  # as when it is fixed at a solver's value
            if not lower - slack <= variable.value <= upper + slack:
                raise InputError(
                    f"{variable.name} is fixed at {variable.value:g}, outside {lower:g} to {upper:g}"
                )


def _explain(posed: Posed, failure: NoSolution, options: Options) -> NoReturn:
    """If the network is at fault whatever was added, it can say where."""
    origin = posed.origin
    if failure.status == "infeasible" and posed.kind != "system" and not posed.changes.of_constraints:
        with contextlib.suppress(Overdue), enforced(options.deadline.overtime()):
            if posed.is_routing_problem:
                if not posed.changes.of_variables:
                    feasible_routing(without_piecewise(posed.network), replace(options, deadline=Deadline()))
            elif origin.over_time is not None and origin.form.extra is not None:
                if not posed.edits:
                    require_not_short(origin.over_time[1].source, origin.over_time[1].mesh)
            elif posed.kind == "static" and not posed.network.edges.gain_function:
                if not (posed.changes.of_variables and (posed.has_commodities or posed.network.penalties)):
                    feasible_flow(balanced(posed.matrices))
            elif origin.axis is not None and posed.kind == "over time" and not posed.changes.of_variables:
                require_not_short(posed.matrices, origin.axis.mesh)
    subject = f"the model as edited ({', '.join(posed.edits[:5])})" if posed.edits else "the model"
    raise failure.for_user(subject + " on its grid" * (not origin.control_name and not posed.edits)) from None


def examine(origin: Origin, floor: float = SMALL_BESIDE_LARGEST) -> tuple[float, Fault]:
    """The objective of the block's whole model, and its worst violation, at the values that it holds."""
    model = origin.block.model()
    origins = origins_in(model)
    objective = objective_of(model, [each.block for each in origins])
    usual = {
        id(variable): flow * float(np.abs(factors_of(list(islice(variable.values(), 1)))).prod())
        for each, flow in zip(origins, map(usual_flow, origins), strict=True)
        for variable in each.variables
    }
    with PauseGC():
        fault = check_model(model, objective.expr, usual, floor, _set_anew(origins))
    return value_in(objective, objective.expr), fault


def check(posed: Posed, answer: Solved | StaticRun, options: Options) -> Checked[Result | OptimalTrajectory]:
    if (
        isinstance(answer, StaticRun) and not answer.answer.is_in_model
    ):  # a feasible flow, found at the time limit
        return static.check(posed, answer, options)
    objective, fault = examine(posed.origin)
    if fault.violation > VIOLATION_ALLOWED:
        effort = answer.answer.effort if isinstance(answer, StaticRun) else answer.effort
        raise SolverError(f"the answer of {effort.solver} fails the check: {fault.place}")
    if isinstance(answer, StaticRun):
        return replace(static.check(posed, answer, options), model_objective=objective)
    return judged(posed, answer, objective, fault, options)


def judged(
    posed: Posed, solved: Solved, objective: float, fault: Fault, options: Options
) -> Checked[Result | OptimalTrajectory]:
    """`objective` is Pyomo's own value. If that lay beyond the solver's bound, the bound would be wrong."""
    solution, effort, sign = solved.solution, solved.effort, solved.model.sign
    gap = abs(sign * objective - solution.bound) / solution.size
    gap = 0.0 if gap <= ROUNDING else gap
    found = found_in(posed, solved)
    with_gap = f", with a gap of {gap:.1e}" if solved.is_proven else ""
    is_solved = gap <= options.tolerance or (math.isnan(gap) and not solved.is_proven)
    is_tuned = bool(options.solver.instance or options.solver.options)
    return Checked(
        objective=found.cost,
        model_objective=objective,
        bound=sign * min(solution.bound, sign * objective),
        gap=gap,
        violation=max(fault.violation, found.violation),
        discretization_error=0.0 if posed.kind == "static" else math.nan,
        accurate=is_solved and not found.fault,
        is_global=solved.is_proven,
        limit=effort.limit or ("the model's grid" if found.fault else "the solver's own settings" * is_tuned),
        shortfall=found.fault or f"the answer is feasible{with_gap}",
        effort=effort,
        result=found.result,
    )
