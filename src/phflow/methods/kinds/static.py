"""Running a method on a static network, and checking its flow."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NoReturn

import numpy as np

from phflow._common import Array, suggestion
from phflow._libraries import FloatSeries, pd
from phflow.checks.flow import Verdict, check_flow
from phflow.errors import InfeasibleError, InputError, SolverError, UnboundedError
from phflow.methods.conclusion import Checked
from phflow.methods.options import Options
from phflow.methods.pose import Posed
from phflow.methods.shared.feasibility import balanced, feasible_flow, require_bounded, require_solvable
from phflow.methods.table import load
from phflow.methods.task import Answer, NoSolution, StaticTask
from phflow.network.columns import Columns, Edges
from phflow.network.rewrite import with_piece_flows, without_piecewise
from phflow.network.values import as_number, as_numbers
from phflow.results.effort import Effort
from phflow.results.result import Result
from phflow.tolerances import VIOLATION_ALLOWED


def run(posed: Posed, options: Options) -> Answer:
    edges = posed.network.edges

    def label(flow: Array) -> FloatSeries:
        return pd.Series(flow[: len(edges)], list(edges.ids), name="flow", copy=True)

    options = replace(options, label=label)
    try:
        return _run_on_model(posed, options) if options.on_model else _run_on_network(posed, options)
    except NoSolution as failure:
        return _explain(posed, failure)


def _run_on_network(posed: Posed, options: Options) -> Answer:
    network = balanced(posed.network)
    plain = without_piecewise(network)
    if not len(plain.edges):
        return Answer(np.empty(0), np.zeros(len(plain.nodes)), Effort())
    start = _feasible_start(network, options.start) if options.method.feasible_start else None
    if start is not None:
        require_bounded(plain)
        start = with_piece_flows(network, start)
    return load(options.method.entries["static"])(StaticTask(plain, posed.convex, start), options)


def _run_on_model(posed: Posed, options: Options) -> Answer:
    if not posed.origin.changed_equations():
        network = balanced(posed.network)
        if options.method.feasible_start and not posed.edits:
            require_solvable(network)
    return load(options.method.model_entries["static"])(posed, options)


def _feasible_start(network: Columns, given: Any) -> Array | None:
    if given is None:
        return None if network.edges.gain_function else feasible_flow(network)
    flow = _as_flow(network.edges, given)
    verdict = check_flow(network, flow, np.zeros(len(network.nodes)), convex=False)
    if verdict.violation > VIOLATION_ALLOWED:
        raise InputError(f"start is not a feasible flow: {verdict.place}")
    return np.clip(flow, network.edges.lower, network.edges.capacity)


def _as_flow(edges: Edges, start: Any) -> Array:
    """A flow by edge id, where missing edges carry nothing, or a list in the edges' order."""
    if isinstance(start, Mapping) or hasattr(start, "to_dict"):
        given = dict(start.items())
        for edge in given.keys() - set(edges.ids):
            raise InputError(f"start: unknown edge {edge!r}{suggestion(edge, edges.ids)}")
        return np.array([as_number(f"start[{edge!r}]", given.get(edge, 0.0)) for edge in edges.ids])
    flow = np.array(as_numbers("start", start))
    if len(flow) != len(edges):
        raise InputError(f"start has {len(flow)} values, but the network has {len(edges)} edges")
    return flow


def _explain(posed: Posed, failure: NoSolution) -> Answer:
    """Raise the reason why a solver found nothing. At a limit, fall back on a feasible flow."""
    network = posed.network
    if posed.edits:
        raise failure.for_user(f"the model as edited ({', '.join(posed.edits[:5])})") from None
    flow = require_solvable(balanced(network))
    if failure.status == "limit" and flow is not None:
        effort = Effort(failure.solver, limit="the time or iteration limit")
        return Answer(flow, np.zeros(len(network.nodes)), effort)
    if flow is None and failure.status == "infeasible":
        raise InfeasibleError("no feasible flow was found; with flow-dependent gains that is not a proof")
    if failure.status == "unbounded" and network.edges.curved.any():
        raise UnboundedError("the cost keeps falling as the flow grows without limit")
    raise SolverError(str(failure) if flow is None else f"{failure}, though the network has a feasible flow")


def check(posed: Posed, answer: Answer, options: Options) -> Checked[Result]:
    """Of an edited model, the network alone cannot prove optimality: there the method's gap counts."""
    network = posed.network
    flow, prices = answer.flow[: len(network.edges)], answer.prices[: len(network.nodes)]
    if not posed.edits:
        prices = _normalized(network, prices)
    verdict = check_flow(network, flow, prices, convex=posed.convex and not posed.edits)
    if verdict.violation > VIOLATION_ALLOWED:
        _reject(posed, verdict, options)
    if posed.block is not None and not options.on_model:
        posed.origin.load_flow(posed.block, flow)

    gap = answer.gap if posed.edits else verdict.gap
    known = answer.gap if math.isnan(gap) else gap
    with_gap = f", with a gap of {gap:.1e}" if posed.convex and not math.isnan(gap) else ""
    return Checked(
        objective=verdict.cost,
        gap=gap,
        violation=verdict.violation,
        accurate=not answer.effort.limit if math.isnan(known) else known <= options.tolerance,
        limit=answer.effort.limit,
        shortfall=f"the flow is feasible{with_gap}",
        effort=answer.effort,
        result=partial(Result, _network=network, _checked=verdict, _flow=flow, _prices=prices),
    )


def _normalized(network: Columns, prices: Array) -> Array:
    """Where nothing is lost only differences in price matter; the lowest price is then made 0."""
    component = network.component
    lowest = np.full(len(prices), np.inf)
    np.fmin.at(lowest, component, prices)
    lowest[~network.conserving] = 0
    return prices - lowest[component]


def _reject(posed: Posed, verdict: Verdict, options: Options) -> NoReturn:
    if posed.edits:
        edits = ", ".join(posed.edits[:5])
        raise InputError(f"with the edits {edits} the answer is no flow of the network: {verdict.place}")
    require_solvable(balanced(posed.network))
    raise SolverError(f"the answer of method {options.method.name!r} fails the check: {verdict.place}")
