"""Running a method on a static network, and checking its flow."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from phflow._common import Array, Id, first_where, listing, suggestion
from phflow._libraries import FloatSeries, pd
from phflow.checks.costs import gains
from phflow.checks.flow import Residuals, check_flow, check_static, worst_violation
from phflow.deadline import deadline_in_force
from phflow.errors import InfeasibleError, InputError, NoSolution, SolverError, UnboundedError
from phflow.formulations.formulate import formulate
from phflow.methods.shared.feasibility import balanced, feasible_flow, require_bounded, shortage
from phflow.methods.shared.ties import break_ties
from phflow.methods.task import Options, Task, WarmStart
from phflow.network.data import NetworkData
from phflow.network.rows import Edges
from phflow.network.values import as_number, as_numbers
from phflow.problem import Problem
from phflow.program.matrices import Matrices
from phflow.program.solution import Answer, Solution, SolverStats
from phflow.reductions.piecewise import piece_owners, with_piece_flows
from phflow.reductions.two_way import folded, unfolded
from phflow.results.result import Result
from phflow.solving.conclusion import Checked
from phflow.tolerances import ROUNDING, TINY, VIOLATION_ALLOWED


def _stated_edges(problem: Problem) -> Edges:
    """Return the edges that the user sees: the network's own, or their copies in a time-expanded model."""
    return (problem.stated if problem.stated.horizon is None else problem.network).edges


def with_labels(problem: Problem, options: Options) -> Options:
    """Let a callback see the flow on the edges that the user stated."""
    edges = _stated_edges(problem)

    def label(flow: Array) -> FloatSeries:
        return pd.Series(
            folded(problem.network.edges, flow)[: len(edges)], list(edges.ids), name="flow", copy=True
        )

    return replace(options, label=label)


@contextmanager
def _in_overtime(options: Options) -> Iterator[Options]:
    """Allow some time beyond the deadline to find a feasible flow, so that there is an answer to return."""
    try:
        with deadline_in_force(overtime := options.deadline.overtime()):
            yield replace(options, deadline=overtime)
    except NoSolution as failure:
        raise failure.for_user("the network") from None


def solve(problem: Problem, options: Options) -> Checked[Result]:
    """Run the chosen method on a static network, and check its answer. If there is none, raise the reason."""
    options = with_labels(problem, options)
    return check(problem, run(problem, options), options)


def run(problem: Problem, options: Options) -> Answer:
    """Return the method's answer to `problem.program`, unchecked."""
    if problem.has_commodities and options.start is not None:
        raise InputError("start is one flow, and does not say which commodity is where; leave it out")
    if problem.is_routing_problem:
        return _route(problem, options)
    form = balanced(problem.matrices)
    program = form if problem.program is problem.matrices else balanced(formulate(problem.program))
    if not len(program.edges):
        return Answer(np.empty(0), np.zeros(len(program.nodes)))
    warm, previous, start, feasible = options.warm_start, None, None, None
    if warm is not None and warm.fits(program) and program.is_network:
        previous = Answer(warm.answer.flow, warm.answer.prices)
        if _is_feasible(program, previous.flow, warm.violation):
            gap = check_flow(program, previous.flow, previous.prices, problem.convex).gap
            if gap <= warm.allowed(options.tolerance):
                return previous
            start = previous.flow
    solve_task = options.method.module.solve  # its import must not count against the overtime
    if options.method.feasible_start:
        with _in_overtime(options):
            if start is None and (flow := _feasible_start(problem, form, options.start)) is not None:
                feasible = _with_pieces(form, program, flow)
                start = feasible.flow
            if start is not None:
                require_bounded(program)
    try:
        with deadline_in_force(options.deadline):
            answer = solve_task(Task(program, problem.convex, previous, start), options)
    except NoSolution as failure:
        # A warm start of LEMON leaves a flow of the least imbalance, which shows where the network is short.
        if (failure.status, failure.solver, len(failure.x)) == ("infeasible", "lemon", len(form.edges)):
            left = form.nodes.supply - form.matrix.times(failure.x)
            left[np.abs(left) <= ROUNDING * np.abs(left).max()] = 0
            raise shortage(form, failure.x, left) from None
        return explain(problem, failure, options, feasible)
    return break_ties(program, answer, options.method.collocates)


def _route(problem: Problem, options: Options) -> Answer:
    """Run the method on commodities that are only routed, and so have no matrix form."""
    from phflow.methods.paths import diagnosis

    network = diagnosis.each_balanced(problem.program)
    if not len(network.edges):
        return _any_routing(problem, options)
    try:
        with deadline_in_force(options.deadline):
            if diagnosis.unbounded_error(network):  # beside congestion, a method would chase it for ever
                raise NoSolution("unbounded", "")
            return options.method.module.solve(Task(network, problem.convex), options)
    except diagnosis.Overloaded as proof:
        raise diagnosis.overload_error(network, proof) from None
    except NoSolution as failure:
        return explain(problem, failure, options)


def _any_routing(problem: Problem, options: Options) -> Answer:
    """Return a feasible answer to a routing problem, or raise the reason why it has no optimum."""
    from phflow.methods.paths import diagnosis

    network = diagnosis.each_balanced(problem.program)
    with _in_overtime(options) as later:
        return diagnosis.feasible_routing(network, later).answer(network, SolverStats())


def _with_pieces(form: Matrices, program: Matrices, x: Array) -> Answer:
    """Return the variables of `form` as an answer to `program`, which has edges for its piecewise costs."""
    network = form.source
    if network.edges.piecewise:
        values = dict(form.solution(x, form.nodes.supply).values)
        flow = with_piece_flows(network, total := values["flow"])
        if network.commodities is not None:  # each has the same share of the pieces as of their edge
            table, edge = values["commodity_flow"].reshape(len(total), -1), piece_owners(network)
            shares = flow[len(total) :] / np.maximum(total[edge], TINY)
            values["commodity_flow"] = np.append(table, shares[:, None] * table[edge])
        x = program.with_loops(np.concatenate(list((values | {"flow": flow}).values())))
    return Answer(x, np.zeros(len(program.nodes)))


def _is_feasible(network: NetworkData, flow: Array, violation: float) -> bool:
    """Return whether a flow keeps its bounds exactly, and its balances to within `violation`."""
    if np.any((flow < network.edges.lower) | (flow > network.edges.capacity)):
        return False
    return worst_violation(network, Solution(values={"flow": flow}, prices={}))[0] <= violation + ROUNDING


def _feasible_start(problem: Problem, form: Matrices, given: Any) -> Array | None:
    """Return the user's start, extended to the variables that phflow has added; or else any feasible flow."""
    edges = form.edges
    if given is None:
        return None if edges.gain_function else feasible_flow(form)
    stated = _as_flow(_stated_edges(problem).ids, given)
    flow = unfolded(edges, np.append(stated, np.zeros(len(edges) - len(stated))))
    is_given = np.arange(len(edges)) < len(stated) + len(edges.reverse_edge)
    if is_given.all():
        violation, place = worst_violation(form, Solution(values={"flow": flow}, prices={}))
        if violation > VIOLATION_ALLOWED:
            raise InputError(f"start is not a feasible flow: {place}")
        return np.clip(flow, edges.lower, edges.capacity)
    if (k := first_where(is_given & ((flow < edges.lower) | (flow > edges.capacity)))) is not None:
        raise InputError(f"start is not a feasible flow: edge {edges.ids[k]!r} is outside its bounds")
    bounds = {key: np.where(is_given, flow, getattr(edges, key)) for key in ("lower", "capacity")}
    try:
        return feasible_flow(form.with_edges(**bounds, gain=gains(edges, flow), gain_function={}))
    except InfeasibleError as error:
        raise InputError(f"start is not a feasible flow: {error}") from None


def _as_flow(ids: Sequence[Id], start: Any) -> Array:
    """Read a start: a mapping by edge id, where missing edges carry 0, or a list in the edges' order."""
    if isinstance(start, Mapping) or hasattr(start, "to_dict"):
        given = dict(start.items())
        if unknown := given.keys() - set(ids):
            edge = unknown.pop()
            raise InputError(f"start: unknown edge {edge!r}{suggestion(edge, ids)}")
        return np.array([as_number(f"start[{edge!r}]", given.get(edge, 0.0)) for edge in ids])
    flow = np.array(as_numbers("start", start))
    if len(flow) != len(ids):
        raise InputError(f"start has {len(flow)} values, but the network has {len(ids)} edges")
    return flow


def require_solvable(problem: Problem, options: Options) -> Answer | None:
    """Raise the reason why there is no optimum. Otherwise return a feasible answer, if one can be had."""
    if problem.is_routing_problem:
        return _any_routing(problem, options)
    if (form := balanced(problem.matrices)).edges.gain_function:
        return None
    with _in_overtime(options):
        flow = feasible_flow(form)
        require_bounded(problem.program)
    return _with_pieces(form, formulate(problem.program), flow)


def explain(
    problem: Problem, failure: NoSolution, options: Options, feasible: Answer | None = None
) -> Answer:
    """Raise the reason why a method found nothing. At a limit, fall back on a feasible answer."""
    feasible = feasible or require_solvable(problem, options)
    if failure.status == "limit":
        stats = SolverStats(failure.solver, limit="the time or iteration limit")
        if feasible is not None:
            found = residuals_of(problem.network, problem.solution_of(feasible), convex=False)
            if found.violation <= VIOLATION_ALLOWED:
                return replace(feasible, stats=stats)
        raise failure.for_user("the network")
    if feasible is None and failure.status == "infeasible":
        raise InfeasibleError("no feasible flow was found; with flow-dependent gains that is not a proof")
    edges = problem.network.edges
    if failure.status == "infeasible" and edges.lot.any():
        whole = edges.named(np.flatnonzero(edges.lot))
        raise InfeasibleError(f"there is a flow, but none in whole numbers on {listing(whole)}", edges=whole)
    if failure.status == "unbounded" and edges.has_nonlinear_cost.any():
        raise UnboundedError("the cost keeps falling as the flow grows without limit")
    raise SolverError(f"{failure}, though the network has a feasible flow" if feasible else str(failure))


def residuals_of(
    network: NetworkData, solution: Solution, convex: bool, is_edited: bool = False
) -> Residuals:
    """Return the independent check of a static solution, with one commodity or many."""
    if network.commodities is None:
        return check_static(network, solution, convex)
    from phflow.checks.commodities import check_shares

    return check_shares(network, solution, convex, is_edited)


def result_with(network: NetworkData, solution: Solution, residuals: Residuals) -> Callable[..., Result]:
    """Return a constructor of the Result that has its tables, and lacks only status, objective and so on."""
    tables = None
    if solution.shares is not None:
        from phflow.results.commodities import CommodityTables

        tables = CommodityTables.of(network, solution.shares, residuals)
        solution = solution.with_values(flow=tables.residuals.flow)
    return partial(Result, _network=network, _checked=residuals, _solution=solution, _commodity_tables=tables)


def check(problem: Problem, answer: Answer, options: Options) -> Checked[Result]:
    """Check an answer on the user's network, and measure its gap. Raise SolverError if it is infeasible."""
    network = problem.network
    solution = problem.matrices.named(answer) if answer.is_in_model else problem.solution_of(answer)
    stated, own = problem.as_stated(solution)
    if stated.question.ends:  # it is the reduction that defines the cost of a path or a maximum flow
        residuals = check_static(network, solution, problem.convex)
        violation, place = max((residuals.violation, residuals.place), worst_violation(stated, own))
        residuals = replace(residuals, violation=violation, place=place)
    else:
        residuals = residuals_of(stated, own, problem.convex)
    if residuals.violation > VIOLATION_ALLOWED:
        require_solvable(problem, options)
        raise SolverError(f"the answer of method {options.method.name!r} fails the check: {residuals.place}")
    shown = residuals
    if solution.shares is not None and stated is not network:  # tolls are shown for the added edges too
        shown = residuals_of(network, solution, convex=False)
    is_discrete = network.is_discrete
    gap = abs(residuals.cost - answer.bound) / residuals.size if is_discrete else residuals.gap
    gap = 0.0 if is_discrete and gap <= ROUNDING else gap
    known = answer.gap if math.isnan(gap) else gap  # without a proof, the method's own gap has to do
    with_gap = f", with a gap of {gap:.1e}" if problem.convex and not math.isnan(gap) else ""
    objective, bound = residuals.cost, residuals.cost - gap * residuals.size
    if problem.block is not None:  # a model that was solved by way of its network gets the flow too
        if not answer.is_in_model:
            problem.record.load_flow(problem.matrices.variables_of(solution))
        objective, bound = problem.record.objective_at(objective), problem.record.objective_at(bound)
    warm_start = None
    if not (answer.stats.limit or problem.is_routing_problem):
        warm_start = WarmStart(problem.program, answer, gap, residuals.violation)
    return Checked(
        objective=residuals.cost,
        model_objective=objective,
        bound=bound,
        gap=gap,
        violation=residuals.violation,
        is_global=problem.convex,
        accurate=not answer.stats.limit if math.isnan(known) else known <= options.tolerance,
        limit=answer.stats.limit,
        shortfall=f"the flow is feasible{with_gap}",
        stats=answer.stats,
        result=result_with(network, solution, shown),
        warm_start=warm_start,
    )
