"""Running a method on the user's own Pyomo model, and checking the answer against that model."""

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
from phflow.deadline import Deadline, TimeLimitExceeded, deadline_in_force
from phflow.errors import InfeasibleError, InputError, NoSolution, SolverError
from phflow.formulations.additions import discretize_own_states, in_plain_form
from phflow.formulations.approximations import is_off_its_curves, settle
from phflow.formulations.formulate import formulate
from phflow.formulations.objective import minimize_the_cost, objective_of
from phflow.formulations.record import BuildRecord, records_in
from phflow.methods.paths.diagnosis import each_balanced, feasible_routing
from phflow.methods.shared.big_m import relax_big_m, tighten_big_m
from phflow.methods.shared.feasibility import balanced, feasible_flow, negative_cycle
from phflow.methods.shared.shortage import require_not_short
from phflow.methods.shared.sizes import objective_scale, usual_flow
from phflow.methods.shared.whole_model import Solved, solve_blocks
from phflow.methods.task import Options, Task
from phflow.network.data import NetworkData
from phflow.problem import Problem
from phflow.program.solution import SolverStats
from phflow.program.terms import factors_of
from phflow.results.result import Result
from phflow.solving import static
from phflow.solving.conclusion import Checked
from phflow.solving.model_results import read_result
from phflow.tolerances import MOST_DECAY, NEGLIGIBLE, ROUNDING, SMALL_BESIDE_LARGEST, VIOLATION_ALLOWED

if TYPE_CHECKING:
    from phflow.results.trajectory import OptimalTrajectory


def _is_just_its_network(problem: Problem, options: Options) -> bool:
    """Return whether the model is an unedited, continuous, static network of one commodity."""
    if problem.horizon is not None or problem.edits or problem.record.has_other_variables():
        return False
    # The model keeps its binaries and big Ms even if all its fixed costs were set to 0.
    if problem.record.form.is_discrete or not problem.matrices.is_network or problem.has_commodities:
        return False
    return not (options.method.collocates and options.solver.is_linear_only)  # "phs" squares the cost


def solve(problem: Problem, options: Options) -> Checked[Result | OptimalTrajectory]:
    """Solve the model and check it. The solution stays in its variables."""
    try:
        if _is_just_its_network(problem, options):
            return _solve_as_network(problem, static.with_labels(problem, options))
        solved = run_whole(problem, options)
    except NoSolution as failure:
        if problem.horizon is not None or problem.edits or not problem.matrices.is_network:
            _explain(problem, failure, options)
        return static.check(problem, static.explain(problem, failure, options), options)
    return judge(problem, solved, *_require_feasible(problem.record, solved.stats), options)


def _solve_as_network(problem: Problem, options: Options) -> Checked[Result]:
    """Let the method solve the model as a network, whose prices then prove the optimum."""
    balanced(problem.matrices)  # raises if the supplies and the demands differ in total
    is_congested = (
        problem.network.edges.has_nonlinear_cost.any()
    )  # a method would then chase a negative cycle
    if options.method.feasible_start or (is_congested and negative_cycle(problem.program)):
        static.require_solvable(problem, options)
    with deadline_in_force(options.deadline):
        task = Task(problem.matrices, problem.convex, record=problem.record)
        answer = options.method.module.solve(task, options)
    objective = _require_feasible(problem.record, answer.stats)[0]
    return replace(static.check(problem, answer, options), model_objective=objective)


def _require_feasible(record: BuildRecord, stats: SolverStats) -> tuple[float, Fault]:
    """Return what `examine` finds, or raise if the solver's answer violates a constraint."""
    objective, fault = examine(record)
    if fault.violation > VIOLATION_ALLOWED:
        raise SolverError(f"the answer of {stats.solver} fails the check: {fault.place}")
    return objective, fault


def prepare(records: list[BuildRecord]) -> None:
    """Finish an edited model: discretize the user's own states, and minimize the cost, not its square."""
    model = records[0].block.model()
    discretize_own_states(
        model, [(record["t"], record.axis) for record in records if record.axis is not None]
    )
    for record in records:
        minimize_the_cost(record.block)


def run_whole(problem: Problem, options: Options) -> Solved:
    """Solve the whole model, with the exact congestion costs. Then refit the linear pieces and big Ms."""
    model = problem.record.block.model()
    records = sorted(records_in(model), key=lambda record: record is not problem.record)
    networks = {
        record: problem.matrices if record is problem.record else formulate(record.edited_network())
        for record in records
        if isinstance(record.source, NetworkData)
    }
    prepare(records)
    for record, network in networks.items():
        if record.control_name and record.keeps_its_constraints():
            # Each raises if the supplies and the demands differ in total.
            if network.source.is_routing_problem:
                each_balanced(network.source)
            else:
                balanced(network)
    _require_consistent_bounds(model, records)
    decays = (record.form.source.decay for record in networks if record.form.source.horizon is not None)
    options = replace(options, may_presolve=max(decays, default=0.0) < MOST_DECAY)
    if problem.horizon is None:
        options = static.with_labels(problem, options)
    try:
        for record, network in networks.items():
            relax_big_m(record, network, bool(problem.edits))
        solved = _solve(problem, records, options)
        for record, network in networks.items():
            settle(record, network)
        return solved
    finally:
        for record, network in networks.items():
            tighten_big_m(record, network, bool(problem.edits))


def _solve(problem: Problem, records: list[BuildRecord], options: Options) -> Solved:
    """Solve with piecewise costs as epigraphs; solve again exactly if an edit rewards a higher cost."""
    convex, size = None, None
    if not problem.edits and problem.horizon is not None:
        convex, size = problem.convex, objective_scale(problem.record)

    def attempt(exact_piecewise: bool) -> Solved:
        with deadline_in_force(options.deadline):
            plain, take_over = in_plain_form(records)
            solved = solve_blocks(plain[0].block.model(), plain, options, convex, size, exact_piecewise)
        solved.model.load(solved.solution)
        take_over()
        return solved

    try:
        solved = attempt(exact_piecewise=False)
        if not problem.edits or not any(map(is_off_its_curves, records)):
            return solved
    except NoSolution as failure:
        if failure.status != "unbounded" or not any(record.entries("piecewise_cost") for record in records):
            raise
    return attempt(exact_piecewise=True)


def _refixed_states(records: list[BuildRecord]) -> set[int]:
    """Return the ids of the initial and final states that the user has fixed.

    Such a state is built with two equal bounds. Fixing it overrides them, so they must not be checked.
    """
    states = (entry for record in records for entry in record.entries("stock", "momentum", "state"))
    return {id(state) for state in states if state.fixed and state.lb is not None and state.lb == state.ub}


def _require_consistent_bounds(model: Block, records: list[BuildRecord]) -> None:
    exempt = _refixed_states(records)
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


def _explain(problem: Problem, failure: NoSolution, options: Options) -> NoReturn:
    """Raise the reason for a failure. If the network itself is infeasible, the error says where."""
    if failure.status == "infeasible" and problem.is_network and not problem.edits.of_constraints:
        with contextlib.suppress(TimeLimitExceeded), deadline_in_force(options.deadline.overtime()):
            _require_feasible_network(problem, options)
    subject = "the model" if problem.record.control_name else "the model on its grid"
    if problem.edits:
        subject = f"the model as edited ({', '.join(problem.edits.names[:5])})"
    raise failure.for_user(subject) from None


def _require_feasible_network(problem: Problem, options: Options) -> None:
    """Raise if the network alone is infeasible. Skip the test where an edit may have loosened its bounds."""
    record, network, has_edited_bounds = problem.record, problem.network, problem.edits.of_variables
    if problem.is_routing_problem:
        if not has_edited_bounds:
            feasible_routing(problem.program, replace(options, deadline=Deadline()))
    elif record.over_time is not None and record.form.extra is not None:
        if not problem.edits:
            require_not_short(record.over_time[1].source, record.over_time[1].mesh)
    elif problem.horizon is None and not network.edges.gain_function:
        if not (has_edited_bounds and (problem.has_commodities or network.penalties)):
            feasible_flow(balanced(problem.matrices))
    elif record.samples is not None and not has_edited_bounds:
        require_not_short(problem.matrices, record.samples.mesh)


def examine(record: BuildRecord, floor: float = SMALL_BESIDE_LARGEST) -> tuple[float, Fault]:
    """Return the objective of the block's whole model and its worst violation, at its present values."""
    model = record.block.model()
    records = records_in(model)
    objective = objective_of(model, [each.block for each in records])
    usual = {
        id(variable): flow * float(np.abs(factors_of(list(islice(variable.values(), 1)))).prod())
        for each, flow in zip(records, map(usual_flow, records), strict=True)
        for variable in each.variables
    }
    with PauseGC():
        fault = check_model(model, objective.expr, usual, floor, _refixed_states(records))
    return value_in(objective, objective.expr), fault


def judge(
    problem: Problem, solved: Solved, objective: float, fault: Fault, options: Options
) -> Checked[Result | OptimalTrajectory]:
    """Measure the gap: the distance between `objective`, as Pyomo evaluates it, and the solver's bound."""
    solution, stats, sign = solved.solution, solved.stats, solved.model.sign
    gap = abs(sign * objective - solution.bound) / solution.size
    gap = 0.0 if gap <= ROUNDING else gap
    found = read_result(problem, solved)
    with_gap = f", with a gap of {gap:.1e}" if solved.is_proven else ""
    is_solved = gap <= options.tolerance or (math.isnan(gap) and not solved.is_proven)
    is_tuned = bool(options.solver.instance or options.solver.options)
    return Checked(
        objective=found.cost,
        model_objective=objective,
        bound=sign * min(solution.bound, sign * objective),
        gap=gap,
        violation=max(fault.violation, found.violation),
        discretization_error=0.0 if problem.horizon is None else math.nan,
        accurate=is_solved and not found.fault,
        is_global=solved.is_proven,
        limit=stats.limit or ("the model's grid" if found.fault else "the solver's own settings" * is_tuned),
        shortfall=found.fault or f"the answer is feasible{with_gap}",
        stats=stats,
        result=found.result,
    )
