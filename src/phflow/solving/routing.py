"""Running a method on a pure multicommodity routing problem, whose flows can be held as paths."""

from __future__ import annotations

from dataclasses import replace

from phflow.checks.commodities import check_commodities
from phflow.deadline import deadline_in_force
from phflow.errors import NoSolution, SolverError
from phflow.methods.options import Options
from phflow.methods.paths.diagnosis import each_balanced, feasible_routing, overload_error, unbounded_error
from phflow.methods.paths.overload import Overloaded
from phflow.methods.shared.feasibility import explain_failure
from phflow.methods.table import load
from phflow.methods.task import StaticResult, StaticTask
from phflow.network.data import NetworkData
from phflow.problem import Problem
from phflow.reductions.piecewise import without_piecewise
from phflow.results.effort import SolverStats
from phflow.tolerances import VIOLATION_ALLOWED


def run(problem: Problem, options: Options) -> tuple[NetworkData, StaticResult]:
    """Return the network without its piecewise costs, and the answer to that."""
    plain = without_piecewise(each_balanced(problem.network))
    solve = load(str(options.method.commodity_entry))
    if not len(plain.edges):
        return plain, require_solvable(plain, options)
    try:
        with deadline_in_force(options.deadline):
            if unbounded_error(plain):  # beside congestion, a method would chase it for ever
                raise NoSolution("unbounded", "")
        # Each method enforces the deadline itself: to add up the paths of its answer may take a while.
        answer = solve(StaticTask(plain, problem.convex), options)
    except Overloaded as proof:
        raise overload_error(plain, proof) from None
    except NoSolution as failure:
        answer = explain(plain, failure, options)
    return plain, answer


def require_solvable(network: NetworkData, options: Options) -> StaticResult:
    """Raise the reason why there is no optimum, or else return some feasible flow."""
    later = replace(options, deadline=options.deadline.overtime())
    try:
        with deadline_in_force(later.deadline):
            return feasible_routing(network, later).answer(network, SolverStats())
    except NoSolution as failure:
        raise failure.for_user("the network") from None


def explain(network: NetworkData, failure: NoSolution, options: Options) -> StaticResult:
    """Raise the reason why a method found nothing. At a limit, fall back on a feasible flow."""
    feasible = require_solvable(network, options)
    if failure.status == "limit":
        assert feasible.shares is not None
        if check_commodities(network, feasible.shares, convex=False).violation > VIOLATION_ALLOWED:
            raise failure.for_user("the network")
        return replace(feasible, stats=SolverStats(failure.solver, limit="the time or iteration limit"))
    explain_failure(network, failure)
    raise SolverError(f"{failure}, though the network has a feasible flow")
