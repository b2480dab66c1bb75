"""A static problem from the method's first step to the checked Result."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from phflow._common import Array, suggestion
from phflow.checks.flow import check
from phflow.errors import InfeasibleError, InputError, SolverError, UnboundedError
from phflow.methods.feasibility import balanced, feasible_flow, require_bounded, require_solvable
from phflow.methods.task import Answer, NoSolution, Options, raise_for, status_for
from phflow.network.columns import Columns
from phflow.network.rewrite import with_piece_flows, without_piecewise
from phflow.network.values import as_number, as_numbers
from phflow.results.effort import Effort
from phflow.results.result import Result
from phflow.tolerances import VIOLATION_ALLOWED


def solve_static(network: Columns, options: Options, convex: bool) -> Result:
    plain = without_piecewise(balanced(network))
    return conclude(network, options, convex, lambda options: _run(network, plain, options, convex))


def _run(network: Columns, plain: Columns, options: Options, convex: bool) -> Answer:
    if not len(plain.edges):
        return Answer(np.empty(0), np.zeros(len(plain.nodes)), Effort())
    if options.method == "lp":
        from phflow.methods.lp import solve_lp

        return solve_lp(plain, options)
    # The other methods need a feasible start, or are slow to notice that there is none.
    if options.start is not None:
        start = with_piece_flows(network, _users_start(network, options.start))
    elif not network.edges.gain_function:
        start = with_piece_flows(network, feasible_flow(balanced(network)))
    else:
        start = None
    if start is not None:
        require_bounded(plain)
    if options.method == "adjoint":
        from phflow.methods.adjoint import solve_adjoint

        return solve_adjoint(plain, options, convex, start)
    if options.method == "direct":
        from phflow.methods.direct import solve_direct

        return solve_direct(plain, options, convex)
    if options.method == "decomposed":
        from phflow.methods.decomposed import solve_decomposed

        return solve_decomposed(plain, options)
    from phflow.methods.simplex import solve_simplex

    assert start is not None
    return solve_simplex(plain, options, start)


def _users_start(network: Columns, start: Any) -> Array:
    """A flow by edge id, where missing edges carry nothing, or a list in the edges' order."""
    edges = network.edges
    if isinstance(start, Mapping) or hasattr(start, "to_dict"):
        given, known = dict(start.items()), set(edges.ids)
        for edge in given.keys() - known:
            raise InputError(f"start: unknown edge {edge!r}{suggestion(edge, edges.ids)}")
        flow = np.array([as_number(f"start[{edge!r}]", given.get(edge, 0.0)) for edge in edges.ids])
    else:
        flow = np.array(as_numbers("start", start))
        if len(flow) != len(edges):
            raise InputError(f"start has {len(flow)} values, but the network has {len(edges)} edges")
    verdict = check(network, flow, np.zeros(len(network.nodes)), convex=False)
    if verdict.violation > VIOLATION_ALLOWED:
        raise InputError(f"start is not a feasible flow: {verdict.place}")
    return np.clip(flow, edges.lower, edges.capacity)


def _explain(network: Columns, failure: NoSolution, edits: list[str]) -> Answer:
    """Raise the reason why a solver found nothing. At a limit, fall back on a feasible flow."""
    if edits:
        raise_for(failure, f"the model as edited ({', '.join(edits[:5])})")
    flow = require_solvable(balanced(network))
    if failure.status == "limit" and flow is not None:
        return Answer(
            flow, np.zeros(len(network.nodes)), Effort(failure.solver, limit="the time or iteration limit")
        )
    if flow is None and failure.status == "infeasible":
        raise InfeasibleError("no feasible flow was found; with flow-dependent gains that is not a proof")
    if failure.status == "unbounded" and network.edges.curved.any():
        raise UnboundedError("the cost keeps falling as the flow grows without limit")
    raise SolverError(
        f"{failure}, though the network has a feasible flow" if flow is not None else str(failure)
    )


def _normalized(network: Columns, prices: Array) -> Array:
    """Where nothing is lost only differences in price matter; the lowest price is then made 0."""
    component = network.component
    lowest = np.full(len(prices), np.inf)
    np.fmin.at(lowest, component, prices)
    lowest[~network.conserving] = 0
    return prices - lowest[component]


def conclude(
    network: Columns,
    options: Options,
    convex: bool,
    run: Callable[[Options], Answer],
    edits: list[str] | None = None,
) -> Result:
    """Run a method and check its answer. With `edits`, the network alone cannot prove optimality."""

    def label(flow: Array) -> Any:
        import pandas as pd

        return pd.Series(flow[: len(network.edges)], list(network.edges.ids), name="flow", copy=True)

    try:
        answer = run(replace(options, label=label))
    except NoSolution as failure:
        answer = _explain(network, failure, edits or [])
    flow, prices = answer.flow[: len(network.edges)], answer.prices[: len(network.nodes)]
    prices = prices if edits else _normalized(network, prices)
    verdict = check(network, flow, prices, convex and not edits)
    if verdict.violation > VIOLATION_ALLOWED:
        if edits:
            raise InputError(
                f"with the edits {', '.join(edits[:5])} the answer is no flow of the network: {verdict.place}"
            )
        require_solvable(balanced(network))
        raise SolverError(f"the answer of method {options.method!r} fails the check: {verdict.place}")
    gap = verdict.gap if not edits else answer.gap
    known = gap if not math.isnan(gap) else answer.gap
    accurate = known <= options.tolerance or (math.isnan(known) and not answer.effort.limit)
    gap = gap if convex else math.nan
    shortfall = "the flow is feasible" + ("" if math.isnan(gap) else f", with a gap of {gap:.1e}")
    return Result(
        status=status_for(accurate, convex, answer.effort.limit, shortfall),
        objective=verdict.cost,
        gap=gap,
        violation=verdict.violation,
        method=options.method,
        seconds=options.seconds,
        _effort=answer.effort,
        _network=network,
        _checked=verdict,
        _flow=flow,
        _prices=prices,
    )
