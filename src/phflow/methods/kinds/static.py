"""Running a method on a static network, and checking its flow."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from phflow._common import Array, Id, listing, suggestion
from phflow._libraries import FloatSeries, pd
from phflow.checks.flow import Verdict, check_flow
from phflow.errors import InfeasibleError, InputError, SolverError, UnboundedError
from phflow.methods.conclusion import Checked
from phflow.methods.options import Options
from phflow.methods.pose import Posed
from phflow.methods.shared.feasibility import (
    balanced,
    feasible_flow,
    require_bounded,
    require_solvable,
    shortage,
)
from phflow.methods.shared.ties import untied
from phflow.methods.table import load
from phflow.methods.task import Answer, Near, StaticTask
from phflow.network.columns import Columns
from phflow.network.inputs import with_outside
from phflow.network.question import Question
from phflow.network.rewrite import with_piece_flows, without_piecewise
from phflow.network.two_way import folded, unfolded
from phflow.network.values import as_number, as_numbers
from phflow.results.effort import Effort
from phflow.results.result import Result
from phflow.solvers.limits import Overdue, enforced
from phflow.solvers.program import NoSolution
from phflow.tolerances import ROUNDING, VIOLATION_ALLOWED


def with_labels(posed: Posed, options: Options) -> Options:
    """A callback sees the flow on the edges that the user stated."""
    edges = (posed.stated if posed.stated and posed.stated.horizon is None else posed.network).edges

    def label(flow: Array) -> FloatSeries:
        return pd.Series(
            folded(posed.network.edges, flow)[: len(edges)], list(edges.ids), name="flow", copy=True
        )

    return replace(options, label=label)


@contextmanager
def _in_overtime(options: Options) -> Iterator[None]:
    """For the search of any feasible flow: without one there is nothing to return."""
    try:
        with enforced(options.deadline.overtime()):
            yield
    except Overdue as late:
        raise late.for_user("the network") from None


def run(posed: Posed, options: Options) -> Answer:
    network, options = balanced(with_outside(posed.network)), with_labels(posed, options)
    plain, start = without_piecewise(network), None
    if not len(plain.edges):
        return Answer(np.empty(0), np.zeros(len(plain.nodes)), Effort())
    task, near = StaticTask(plain, posed.convex), options.near
    if near is not None and isinstance(base := near.answer, Answer) and near.fits(plain):
        task = replace(task, guess=base.flow, prices=base.prices)
        if _is_feasible(plain, base.flow, near.violation):
            if check_flow(plain, base.flow, base.prices, posed.convex).gap <= near.allowed(options.tolerance):
                return Answer(base.flow, base.prices, Effort())
            start = base.flow[: len(network.edges)]
    solve = load(options.method.entries["static"])
    if options.method.feasible_start:
        with _in_overtime(options):
            start = _feasible_start(posed, network, options.start) if start is None else start
            if start is not None:
                require_bounded(plain)
    try:
        with enforced(options.deadline):
            first = None if start is None else with_piece_flows(network, start)
            answer = solve(replace(task, start=first), options)
    except NoSolution as failure:
        if (failure.status, failure.solver, len(failure.x)) == ("infeasible", "lemon", len(network.edges)):
            left = network.nodes.supply - network.net_outflow(failure.x)
            left[np.abs(left) <= ROUNDING * np.abs(left).max()] = 0
            raise shortage(network, failure.x, left) from None
        return explain(network, failure, options, start if options.method.feasible_start else None)
    return untied(plain, answer, options.method.collocates)


def _is_feasible(network: Columns, flow: Array, violation: float) -> bool:
    if np.any((flow < network.edges.lower) | (flow > network.edges.capacity)):
        return False
    verdict = check_flow(network, flow, np.zeros(len(network.nodes)), convex=False)
    return verdict.violation <= violation + ROUNDING


def _feasible_start(posed: Posed, network: Columns, given: Any) -> Array | None:
    if given is None:
        return None if network.edges.gain_function else feasible_flow(network)
    edges = network.edges
    if posed.stated is not None and (edges.gates or network.question != Question()):
        return _completed(network, _as_flow(posed.stated.edges.ids, given))
    inputs = np.array(edges.inputs, dtype=int)
    added = len(inputs) + len(edges.way_back)
    flow = unfolded(edges, np.append(_as_flow(edges.ids[: len(edges) - added], given), np.zeros(added)))
    flow[inputs] = (network.net_outflow(flow) - network.nodes.supply)[edges.head[inputs]]  # what is missing
    verdict = check_flow(network, flow, np.zeros(len(network.nodes)), convex=False)
    if verdict.violation > VIOLATION_ALLOWED:
        raise InputError(f"start is not a feasible flow: {verdict.place}")
    return np.clip(flow, edges.lower, edges.capacity)


def _completed(network: Columns, stated: Array) -> Array:
    """With the flows that this one calls for on the edges that phflow has added."""
    edges = network.edges
    flow = unfolded(edges, np.append(stated, np.zeros(len(edges) - len(stated))))
    is_given = np.arange(len(edges)) < len(stated) + len(edges.way_back)
    for k in np.flatnonzero(is_given & ((flow < edges.lower) | (flow > edges.capacity)))[:1].tolist():
        raise InputError(f"start is not a feasible flow: edge {edges.ids[k]!r} is outside its bounds")
    bounds = {key: np.where(is_given, flow, getattr(edges, key)) for key in ("lower", "capacity")}
    try:
        return feasible_flow(network.with_edges(**bounds))
    except InfeasibleError as error:
        raise InputError(f"start is not a feasible flow: {error}") from None


def _as_flow(ids: Sequence[Id], start: Any) -> Array:
    """A flow by edge id, where missing edges carry nothing, or a list in the edges' order."""
    if isinstance(start, Mapping) or hasattr(start, "to_dict"):
        given = dict(start.items())
        for edge in given.keys() - set(ids):
            raise InputError(f"start: unknown edge {edge!r}{suggestion(edge, ids)}")
        return np.array([as_number(f"start[{edge!r}]", given.get(edge, 0.0)) for edge in ids])
    flow = np.array(as_numbers("start", start))
    if len(flow) != len(ids):
        raise InputError(f"start has {len(flow)} values, but the network has {len(ids)} edges")
    return flow


def blame_edges(network: Columns, failure: NoSolution) -> None:
    """Raise if whole numbers or curved costs account for the failure."""
    edges = network.edges
    if failure.status == "infeasible" and edges.lot.any():
        whole = edges.named(np.flatnonzero(edges.lot))
        raise InfeasibleError(f"there is a flow, but none in whole numbers on {listing(whole)}", edges=whole)
    if failure.status == "unbounded" and edges.curved.any():
        raise UnboundedError("the cost keeps falling as the flow grows without limit")


def explain(network: Columns, failure: NoSolution, options: Options, flow: Array | None = None) -> Answer:
    """Raise the reason why a solver found nothing. At a limit, fall back on a feasible `flow`."""
    with _in_overtime(options):
        flow = require_solvable(network) if flow is None else flow
    prices = np.zeros(len(network.nodes))
    if failure.status == "limit":
        if flow is None or check_flow(network, flow, prices, convex=False).violation > VIOLATION_ALLOWED:
            raise failure.for_user("the network")
        return Answer(flow, prices, Effort(failure.solver, limit="the time or iteration limit"))
    if flow is None and failure.status == "infeasible":
        raise InfeasibleError("no feasible flow was found; with flow-dependent gains that is not a proof")
    blame_edges(network, failure)
    raise SolverError(str(failure) if flow is None else f"{failure}, though the network has a feasible flow")


def check(posed: Posed, answer: Answer, options: Options) -> Checked[Result]:
    network = posed.network
    flow, prices = answer.flow[: len(network.edges)], answer.prices
    if (wider := with_outside(network)) is not network and not answer.is_in_model:
        prices = prices[: len(wider.nodes)] - prices[wider.outside] * (
            wider.component == wider.component[wider.outside]
        )
    prices = normalized(network, with_free_outside(network, prices[: len(network.nodes)]))
    verdict = check_flow(network, flow, prices, posed.convex)
    if verdict.violation > VIOLATION_ALLOWED:
        require_solvable(balanced(wider))
        raise SolverError(f"the answer of method {options.method.name!r} fails the check: {verdict.place}")
    result = partial(Result, _network=network, _checked=verdict, _flow=flow, _prices=prices)
    checked = judged(posed, replace(answer, flow=flow), verdict, options, result)
    near = Near(without_piecewise(wider), answer, checked.gap, verdict.violation)
    return checked if answer.effort.limit else replace(checked, near=near)


def judged(
    posed: Posed, answer: Answer, verdict: Verdict, options: Options, result: Callable[..., Result]
) -> Checked[Result]:
    """Of a feasible flow. A model that was solved by way of its network gets that flow too."""
    network = posed.network
    gap = abs(verdict.cost - answer.bound) / verdict.size if network.edges.is_discrete else verdict.gap
    gap = 0.0 if network.edges.is_discrete and gap <= ROUNDING else gap
    known = answer.gap if math.isnan(gap) else gap
    with_gap = f", with a gap of {gap:.1e}" if posed.convex and not math.isnan(gap) else ""
    objective, bound = verdict.cost, verdict.cost - gap * verdict.size
    if posed.block is not None:
        if not answer.is_in_model:
            posed.origin.load_flow(answer.flow)
        objective, bound = posed.origin.objective_at(objective), posed.origin.objective_at(bound)
    return Checked(
        objective=verdict.cost,
        model_objective=objective,
        bound=bound,
        gap=gap,
        violation=verdict.violation,
        is_global=posed.convex,
        accurate=not answer.effort.limit if math.isnan(known) else known <= options.tolerance,
        limit=answer.effort.limit,
        shortfall=f"the flow is feasible{with_gap}",
        effort=answer.effort,
        result=result,
    )


def with_free_outside(network: Columns, prices: Array) -> Array:
    """A model over time leaves out the balance of its outside node, whose price is then 0."""
    is_left_out = np.isnan(prices) & (np.arange(len(prices)) == network.outside)
    return np.where(is_left_out, 0.0, prices)


def normalized(network: Columns, prices: Array) -> Array:
    """Where nothing is lost only differences in price matter; the lowest price is then made 0."""
    component = network.component
    lowest = np.full(len(prices), np.inf)
    np.fmin.at(lowest, component, prices)
    lowest[~network.conserving] = 0
    return prices - lowest[component]
