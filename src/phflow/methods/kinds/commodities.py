"""Running a method on many commodities, and checking their flows."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from phflow.checks.commodities import SharedVerdict, check_commodities
from phflow.errors import SolverError
from phflow.formulations.scaling import assign
from phflow.methods.commodities.diagnosis import each_balanced, endless_gain, feasible_routing, overload_error
from phflow.methods.commodities.overload import Overloaded
from phflow.methods.conclusion import Checked
from phflow.methods.kinds import static
from phflow.methods.options import Options
from phflow.methods.pose import Posed
from phflow.methods.table import load
from phflow.methods.task import Answer, StaticTask
from phflow.network.columns import Columns
from phflow.network.commodities import Shares
from phflow.network.rewrite import without_piecewise
from phflow.results.commodities import Routed
from phflow.results.effort import Effort
from phflow.results.result import Result
from phflow.solvers.limits import enforced
from phflow.solvers.program import NoSolution
from phflow.tolerances import VIOLATION_ALLOWED


def run(posed: Posed, options: Options) -> Answer:
    plain, options = without_piecewise(each_balanced(posed.network)), static.with_labels(posed, options)
    solve = load(str(options.method.commodity_entry))
    if not len(plain.edges):
        return require_solvable(plain, options)
    try:
        with enforced(options.deadline):
            if endless_gain(plain):  # beside congestion, a method would chase it for ever
                raise NoSolution("unbounded", "")
        # Each method enforces the deadline itself: to add up the paths of its answer may take a while.
        answer = solve(StaticTask(plain, posed.convex), options)
    except Overloaded as proof:
        raise overload_error(plain, proof) from None
    except NoSolution as failure:
        answer = explain(plain, failure, options)
    assert answer.shares is not None
    return replace(answer, shares=_without_pieces(posed.network, plain, answer.shares))


def _without_pieces(network: Columns, plain: Columns, shares: Shares) -> Shares:
    """A unit on an edge with a piecewise cost also pays for the cheapest of the pieces in front of it."""
    count, nodes = len(network.edges), len(network.nodes)
    if len(plain.edges) == count:
        return shares
    pieces = count + np.flatnonzero(plain.edges.capacity[count:] > 0)
    in_front = np.where(np.arange(len(plain.nodes)) < nodes, 0.0, np.inf)
    np.minimum.at(in_front, plain.edges.head[pieces], shares.prices[pieces])
    prices = (shares.prices + in_front[plain.edges.tail])[:count]
    return Shares(shares.flows[:, :count], prices, {k: own[:nodes] for k, own in shares.potentials.items()})


def require_solvable(network: Columns, options: Options) -> Answer:
    """Raises the reason why there is no optimum. Otherwise returns some feasible flow."""
    later = replace(options, deadline=options.deadline.overtime())
    try:
        with enforced(later.deadline):
            return feasible_routing(network, later).answer(network, Effort())
    except NoSolution as failure:
        raise failure.for_user("the network") from None


def explain(network: Columns, failure: NoSolution, options: Options) -> Answer:
    """Raise the reason why a method found nothing. At a limit, fall back on a feasible flow."""
    feasible = require_solvable(network, options)
    if failure.status == "limit":
        assert feasible.shares is not None
        if check_commodities(network, feasible.shares, convex=False).violation > VIOLATION_ALLOWED:
            raise failure.for_user("the network")
        return replace(feasible, effort=Effort(failure.solver, limit="the time or iteration limit"))
    static.blame_edges(network, failure)
    raise SolverError(f"{failure}, though the network has a feasible flow")


def result_with(network: Columns, shares: Shares, verdict: SharedVerdict) -> Callable[..., Result]:
    """It takes the figures."""
    routed, no_prices = Routed(network, shares, verdict), np.full(len(network.nodes), np.nan)
    return partial(
        Result, _network=network, _checked=verdict, _flow=verdict.flow, _prices=no_prices, _routed=routed
    )


def check(posed: Posed, answer: Answer, options: Options) -> Checked[Result]:
    network, shares = posed.network, answer.shares
    assert shares is not None
    verdict = check_commodities(network, shares, posed.convex)
    if verdict.violation > VIOLATION_ALLOWED:
        require_solvable(without_piecewise(network), options)
        raise SolverError(f"the answer of method {options.method.name!r} fails the check: {verdict.place}")
    if posed.block is not None:
        assign(posed.origin.entries("commodity_flow"), shares.flows.toarray().T)
    return static.judged(
        posed, replace(answer, flow=verdict.flow), verdict, options, result_with(network, shares, verdict)
    )
