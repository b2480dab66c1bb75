"""Running a method on a static network, and checking its flow."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from phflow._common import Array, Id, first_where, suggestion
from phflow._libraries import FloatSeries, pd
from phflow.checks.costs import gains
from phflow.checks.flow import Residuals, check_flow, check_static
from phflow.deadline import TimeLimitExceeded, deadline_in_force
from phflow.errors import InfeasibleError, InputError, NoSolution, SolverError
from phflow.formulations.formulate import formulate
from phflow.methods.options import Options
from phflow.methods.shared.feasibility import (
    balanced,
    explain_failure,
    feasible_flow,
    require_bounded,
    shortage,
)
from phflow.methods.shared.ties import break_ties
from phflow.methods.table import load
from phflow.methods.task import StaticResult, StaticTask, WarmStart
from phflow.network.data import NetworkData
from phflow.network.rows import Edges
from phflow.network.values import as_number, as_numbers
from phflow.problem import Problem
from phflow.program.matrices import Matrices
from phflow.program.solution import Solution, with_shares
from phflow.reductions.piecewise import piece_owners, with_piece_flows, without_pieces, without_piecewise
from phflow.reductions.two_way import folded, unfolded
from phflow.results.effort import SolverStats
from phflow.results.result import Result
from phflow.solving.conclusion import Checked
from phflow.tolerances import ROUNDING, TINY, VIOLATION_ALLOWED


def _stated_edges(problem: Problem) -> Edges:
    return (problem.stated if problem.stated and problem.stated.horizon is None else problem.network).edges


def with_labels(problem: Problem, options: Options) -> Options:
    """Let a callback see the flow on the edges that the user stated."""
    edges = _stated_edges(problem)

    def label(flow: Array) -> FloatSeries:
        return pd.Series(
            folded(problem.network.edges, flow)[: len(edges)], list(edges.ids), name="flow", copy=True
        )

    return replace(options, label=label)


@contextmanager
def _in_overtime(options: Options) -> Iterator[None]:
    """Allow time beyond the deadline to find a feasible flow, without which there is nothing to return."""
    try:
        with deadline_in_force(options.deadline.overtime()):
            yield
    except TimeLimitExceeded as late:
        raise late.for_user("the network") from None


class StaticRun(NamedTuple):
    """What a method has found for a static network."""

    solution: Solution  # of the posed network
    answer: StaticResult  # of the program that the method saw
    program: Matrices | None = None  # that program, if a similar one may start from this answer


def named(form: Matrices, answer: StaticResult) -> Solution:
    """Return a method's answer as a Solution, by the names of the program's blocks."""
    return with_shares(form.source, form.solution(answer.flow, form.relative(answer.prices)))


def run(problem: Problem, options: Options) -> StaticRun:
    """Run the chosen method on a static network. If it finds no optimum, raise the reason."""
    network, options = problem.network, with_labels(problem, options)
    if network.is_routing_problem:
        return _route(problem, options)
    form, reduced = balanced(problem.matrices), problem.matrices_without_piecewise
    plain = form if reduced is problem.matrices else balanced(reduced)
    if not len(plain.edges):
        empty = StaticResult(np.empty(0), np.zeros(len(plain.nodes)), SolverStats())
        return StaticRun(named(form, empty), empty)

    def found(answer: StaticResult) -> StaticRun:
        return StaticRun(without_pieces(named(plain, answer), network, reduced.source), answer, plain)

    task, near, start = StaticTask(plain, problem.convex), options.near, None
    base = None if near is None else near.answer
    if near is not None and isinstance(base, StaticResult) and near.fits(plain) and plain.is_network:
        task = replace(task, guess=base.flow, prices=base.prices)
        if _is_feasible(plain, base.flow, near.violation):
            gap = check_flow(plain, base.flow, base.prices, problem.convex).gap
            if gap <= near.allowed(options.tolerance):
                return found(StaticResult(base.flow, base.prices, SolverStats()))
            start = base.flow
    solve, feasible = load(options.method.entries["static"]), None
    if options.method.feasible_start:
        with _in_overtime(options):
            if start is None and (feasible := _feasible_start(problem, form, options.start)) is not None:
                start = _with_pieces(form, plain, feasible)
            if start is not None:
                require_bounded(plain)
    try:
        with deadline_in_force(options.deadline):
            answer = solve(replace(task, start=start), options)
    except NoSolution as failure:
        if (failure.status, failure.solver, len(failure.x)) == ("infeasible", "lemon", len(form.edges)):
            left = form.nodes.supply - form.matrix.times(failure.x)
            left[np.abs(left) <= ROUNDING * np.abs(left).max()] = 0
            raise shortage(form, failure.x, left) from None
        return explain(problem, failure, options, feasible)
    return found(break_ties(plain, answer, options.method.collocates))


def _route(problem: Problem, options: Options) -> StaticRun:
    from phflow.solving import routing

    plain, answer = routing.run(problem, options)
    if answer.shares is None:
        solution = named(formulate(plain), answer)
    else:
        solution = Solution(values={"flow": answer.flow}, prices={}, shares=answer.shares)
    return StaticRun(without_pieces(solution, problem.network, plain), answer)


def _with_pieces(form: Matrices, plain: Matrices, x: Array) -> Array:
    """Return the variables of `form` as those of `plain`, which has edges for its piecewise costs."""
    if plain is form:
        return x
    network, values = form.source, dict(form.solution(x, form.nodes.supply).values)
    flow = with_piece_flows(network, total := values["flow"])
    if network.commodities is not None:  # each has the same share of the pieces as of their edge
        table = values["commodity_flow"].reshape(len(total), -1)
        edge = piece_owners(network)
        shares = flow[len(total) :] / np.maximum(total[edge], TINY)
        values["commodity_flow"] = np.append(table, shares[:, None] * table[edge])
    return plain.with_loops(np.concatenate(list((values | {"flow": flow}).values())))


def _is_feasible(network: NetworkData, flow: Array, violation: float) -> bool:
    if np.any((flow < network.edges.lower) | (flow > network.edges.capacity)):
        return False
    residuals = check_flow(network, flow, np.zeros(len(network.nodes)), convex=False)
    return residuals.violation <= violation + ROUNDING


def _feasible_start(problem: Problem, form: Matrices, given: Any) -> Array | None:
    """Return a feasible start: the user's, completed on the variables that phflow has added, or any."""
    edges = form.edges
    if given is None:
        return None if edges.gain_function else feasible_flow(form)
    if problem.has_commodities:
        raise InputError("start is one flow, and does not say which commodity is where; leave it out")
    stated = _as_flow(_stated_edges(problem).ids, given)
    flow = unfolded(edges, np.append(stated, np.zeros(len(edges) - len(stated))))
    is_given = np.arange(len(edges)) < len(stated) + len(edges.reverse_edge)
    if is_given.all():
        residuals = check_flow(form, flow, np.zeros(len(form.nodes)), convex=False)
        if residuals.violation > VIOLATION_ALLOWED:
            raise InputError(f"start is not a feasible flow: {residuals.place}")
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


def require_solvable(problem: Problem, options: Options) -> Array | None:
    """Raise the reason why there is no optimum. Otherwise return feasible variables, if any are known."""
    if problem.is_routing_problem:
        from phflow.solving import routing

        routing.require_solvable(without_piecewise(problem.network), options)
        return None
    if (form := balanced(problem.matrices)).edges.gain_function:
        return None
    flow = feasible_flow(form)
    require_bounded(problem.matrices_without_piecewise)
    return flow


def explain(problem: Problem, failure: NoSolution, options: Options, flow: Array | None = None) -> StaticRun:
    """Raise the reason why a solver found nothing. At a limit, fall back on a feasible `flow`."""
    with _in_overtime(options):
        flow = require_solvable(problem, options) if flow is None else flow
    if failure.status == "limit":
        if flow is not None:
            stats = SolverStats(failure.solver, limit="the time or iteration limit")
            answer = StaticResult(flow, np.zeros(len(problem.matrices.nodes)), stats)
            solution = named(problem.matrices, answer)
            if check_static(problem.network, solution, convex=False).violation <= VIOLATION_ALLOWED:
                return StaticRun(solution, answer)
        raise failure.for_user("the network")
    if flow is None and failure.status == "infeasible":
        raise InfeasibleError("no feasible flow was found; with flow-dependent gains that is not a proof")
    explain_failure(problem.network, failure)
    raise SolverError(str(failure) if flow is None else f"{failure}, though the network has a feasible flow")


def residuals_of(
    network: NetworkData, solution: Solution, convex: bool, is_edited: bool = False
) -> Residuals:
    """Return the independent check of a static solution, with one commodity or many."""
    if network.commodities is None:
        return check_static(network, solution, convex)
    from phflow.checks.commodities import check_shared

    return check_shared(network, solution, convex, is_edited)


def result_with(network: NetworkData, solution: Solution, residuals: Residuals) -> Callable[..., Result]:
    """Return a constructor of the Result that has its tables, and lacks only status, objective and so on."""
    tables = None
    if solution.shares is not None:
        from phflow.results.commodities import CommodityTables

        tables = CommodityTables.of(network, solution.shares, residuals)
        solution = solution.with_values(flow=tables.residuals.flow)
    return partial(Result, _network=network, _checked=residuals, _solution=solution, _commodity_tables=tables)


def check(problem: Problem, found: StaticRun, options: Options) -> Checked[Result]:
    """Check a static answer, and measure its gap. Raise SolverError if it is infeasible."""
    network, (solution, answer, program) = problem.network, found
    residuals = feasibility = residuals_of(network, solution, problem.convex)
    if (unsplit := problem.unsplit) is not None and residuals.violation <= VIOLATION_ALLOWED:
        feasibility = residuals_of(unsplit, solution.within(unsplit), convex=False)
    if feasibility.violation > VIOLATION_ALLOWED:
        require_solvable(problem, options)
        raise SolverError(
            f"the answer of method {options.method.name!r} fails the check: {feasibility.place}"
        )
    is_discrete = network.is_discrete
    gap = abs(residuals.cost - answer.bound) / residuals.size if is_discrete else residuals.gap
    gap = 0.0 if is_discrete and gap <= ROUNDING else gap
    known = answer.gap if math.isnan(gap) else gap
    with_gap = f", with a gap of {gap:.1e}" if problem.convex and not math.isnan(gap) else ""
    objective, bound = residuals.cost, residuals.cost - gap * residuals.size
    if problem.block is not None:  # it gets the flow too, if it was solved by way of its network
        if not answer.is_in_model:
            problem.record.load_flow(problem.matrices.variables_of(solution))
        objective, bound = problem.record.objective_at(objective), problem.record.objective_at(bound)
    near = None
    if program is not None and not answer.stats.limit:
        near = WarmStart(program, answer, gap, residuals.violation)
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
        result=result_with(network, solution, residuals),
        near=near,
    )
