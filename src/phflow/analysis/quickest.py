"""`quickest`: the least horizon within which a network is feasible."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial

import numpy as np

from phflow.checks.flow_over_time import check_over_time
from phflow.deadline import TimeLimitExceeded, deadline_in_force
from phflow.discretization.mesh import Mesh, mesh_for
from phflow.errors import InfeasibleError, InputError, NoSolution
from phflow.formulations.formulate import formulate
from phflow.methods import lp
from phflow.methods.shared.shortage import imbalance_over_time, require_not_short
from phflow.methods.table import LP, RAMP, WHOLE_NUMBERS
from phflow.methods.task import Callback, Options, Task, checked_options
from phflow.network.data import NetworkData
from phflow.network.network import Network, network_data
from phflow.network.profiles import Series
from phflow.network.validation import check_series_cover_the_horizon
from phflow.problem import pose_source
from phflow.program.matrices import Matrices
from phflow.program.solution import Grid, SolverStats
from phflow.results.result import Result
from phflow.solving.choice import refuse_features, require_able
from phflow.solving.conclusion import Checked, conclude
from phflow.solving.postsolve import postsolve
from phflow.tolerances import DEFAULT_TOLERANCE, NEGLIGIBLE

# At exactly the least horizon, round-off decides feasibility. So the last solve is longer by this share.
HORIZON_MARGIN = 1e-8

_LONGEST = 4096  # times the given horizon
_MOST_EDGE_COPIES = 200_000  # in the time-expanded network of a trial horizon


class _Search:
    """Bisection on the horizon, with secant steps: near the least horizon, the shortage falls linearly."""

    def __init__(self, network: NetworkData, options: Options) -> None:
        self.network, self.options, self.elements = network, options, 8
        self.stats = SolverStats("lemon or highs")
        self.feasible: tuple[float, int] | None = None  # the last such horizon, and its number of elements

    def at(self, horizon: float) -> tuple[Matrices, Mesh]:
        """Return the program and the time grid for a trial horizon."""
        network = replace(self.network, horizon=horizon)
        return formulate(network), mesh_for(network, horizon / self.elements)

    def shortage(self, horizon: float) -> float:
        """Return the least total violation of the balances with this horizon; 0 if it is feasible."""
        amount = float(np.abs(imbalance_over_time(*self.at(horizon))).sum())
        self.stats.iterations += 1
        self.feasible = self.feasible if amount else (horizon, self.elements)
        self.options.report(self.stats, cost=horizon, shortage=amount, elements=self.elements)
        return amount

    def find_feasible(self) -> float:
        """Return some feasible horizon, trying multiples and fractions of the network's own."""
        given = self.network.duration
        # Commodities make it a general LP, whose time grows with about the square of their number.
        copies = len(self.at(given)[1]) * max(len(self.network.edges), 1) * self.network.commodity_count**2
        longest = min(_LONGEST, max(4, _MOST_EDGE_COPIES / copies))
        longer = given * 2.0 ** np.arange(math.floor(math.log2(longest)) + 1)
        # A demand that never ends makes long horizons infeasible too, so shorter ones are tried as well.
        for horizon in [*longer[:3], *(given * np.arange(15, 0, -1) / 16), *longer[3:]]:
            if not self.shortage(float(horizon)):
                return float(horizon)
        try:
            require_not_short(*self.at(given))
        except InfeasibleError as error:
            error.args = (f"no horizon tried, up to {longer[-1]:g}, is feasible; at {given:g}, {error}",)
            raise
        return given

    def narrow(self, low: float, high: float) -> tuple[float, float]:
        """Shrink the interval between an infeasible and a feasible horizon to within the tolerance."""
        short: list[tuple[float, float]] = []
        floor, guessing = NEGLIGIBLE * high, True
        while (
            high - low > self.options.tolerance / 2 * high
            and high > floor
            and not self.options.deadline.passed
        ):
            trial, margin = (low + high) / 2, self.options.tolerance / 4 * high
            if guessing and len(short) > 1 and short[-2][1] > short[-1][1]:
                (a, at_a), (b, at_b) = short[-2:]
                root = b + at_b * (b - a) / (at_a - at_b)
                trial = trial if root > high + margin else min(max(root, low + margin), high - margin)
            width, amount = high - low, self.shortage(trial)
            low, high = (trial, high) if amount else (low, trial)
            short += [(trial, amount)] if amount else []
            guessing = not guessing or not amount or high - low < 0.6 * width
        return low, high

    def refine_grid(self, low: float, high: float) -> tuple[float, float]:
        """Halve the time step, widen the interval until it holds the least horizon again, and narrow it."""
        self.elements *= 2
        step = high - low
        while self.shortage(high):
            low, high, step = high, high + 8 * step, 8 * step
            if high > _LONGEST * self.network.duration:
                require_not_short(*self.at(self.network.duration))
        while low > 0 and not self.shortage(low):
            low, high, step = max(low - 8 * step, 0.0), low, 8 * step
        return self.narrow(low, high)


def _bracket(search: _Search) -> tuple[float, float, float]:
    """Return an infeasible horizon, a feasible one close to it, and the estimated discretization error."""
    options = search.options
    try:
        with deadline_in_force(options.deadline):
            low, high = search.narrow(0.0, search.find_feasible())
            error = 0.0 if _steps_are_exact(*search.at(high)) or low == 0 else math.inf
            while error > options.tolerance and search.elements < 4096 and not options.deadline.passed:
                before, (low, high) = high, search.refine_grid(low, high)
                error = abs(high - before) / high if search.elements >= 32 else math.inf
            return low, high, error
    except TimeLimitExceeded:
        if search.feasible is None:
            raise
        high, search.elements = search.feasible
        return 0.0, high, math.inf


def _steps_are_exact(network: NetworkData, mesh: Mesh) -> bool:
    """Return whether piecewise-constant flows on this grid have no discretization error."""
    stepwise = all(isinstance(profile, Series) and profile.step for profile in network.all_profiles())
    return stepwise and mesh.fits(network.edges.transit) and not network.stocks.leak.any()


def quickest(
    network: Network,
    *,
    tolerance: float = DEFAULT_TOLERANCE,
    time_limit: float | None = None,
    callback: Callback | None = None,
) -> Result:
    """Find the least horizon by which every final stock can be reached (the quickest transshipment).

    network     with a horizon, where the search starts, and a reservoir with a `final` stock
    tolerance   the relative accuracy of the horizon
    time_limit  in seconds; the best horizon found by then is returned with the status "limit"
    callback    as for `solve`; it is called after each trial horizon

    Returns a Result whose `objective` is the least horizon, with a flow that achieves it. Costs only choose
    among the quickest flows. The search assumes that a slightly longer horizon is feasible too. Raises
    InfeasibleError if no trial horizon is feasible, and InputError for integer flows or ramps.
    """
    network_data(network)  # raises for anything but a Network, such as a ControlProblem
    problem = pose_source(network)
    data = problem.network
    if data.horizon is None or np.isnan(data.stocks.final).all():
        raise InputError(
            "quickest needs a horizon to start from, and a reservoir with a final stock to reach"
        )
    require_able(LP, problem, "quickest")
    refuse_features(problem, [WHOLE_NUMBERS, RAMP], "quickest")
    given = {"engine": "arrays", "tolerance": tolerance, "time_limit": time_limit, "callback": callback}
    options = checked_options(LP._replace(name="quickest"), given)
    search = _Search(data, options)
    try:
        low, high, error = _bracket(search)
        if low > data.duration:
            check_series_cover_the_horizon(replace(data, horizon=low))
        form, mesh = search.at(high * (1 + HORIZON_MARGIN))
        problem = replace(problem, source=form.source, _stated=replace(problem.stated, horizon=form.horizon))
        with deadline_in_force(overtime := options.deadline.overtime()):
            last = replace(options, deadline=overtime, callback=None, on_time_grid=True)
            answer = lp.solve(Task(problem.program, grid=Grid(mesh), enclosed=False), last)
    except NoSolution as failure:
        raise failure.for_user("the network") from None
    solution = problem.solution_of(answer)
    found = check_over_time(*problem.as_stated(solution))
    gap = (high - low) / high if low or options.deadline.passed else 0.0
    checked = Checked(
        objective=high if gap or low else 0.0,
        gap=gap,
        violation=found.violation,
        discretization_error=error,
        bound=low,
        is_global=True,
        accurate=max(gap, error) <= tolerance,
        limit="the time limit" if options.deadline.passed else "the size of the grid",
        shortfall=f"the least horizon is about {high:g}",
        stats=search.stats,
        result=partial(Result, _network=problem.network, _checked=found, _solution=solution),
    )
    return postsolve(conclude(checked, options), problem)
