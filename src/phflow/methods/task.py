"""What the driver hands to a method, and what it gets back."""

from __future__ import annotations

import math
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from types import SimpleNamespace
from typing import Any, NoReturn

from phflow._common import Array
from phflow.errors import InfeasibleError, LimitWarning, SolverError, UnboundedError
from phflow.grids.plan import Plan
from phflow.results.effort import Effort
from phflow.solvers.program import Deadline, Solution


@dataclass(frozen=True)
class Options:
    """The arguments of `solve`, checked."""

    method: str = "lp"
    engine: str = "pyomo"
    solver: str | None = None
    tolerance: float = 1e-6
    deadline: Deadline = field(default_factory=Deadline)
    max_iterations: int | None = None
    callback: Callable[[Any], object] | None = None
    start: Any = None
    rule: str | None = None
    segments: int | None = None
    scheme: str | None = None
    elements: int | None = None
    step: float | None = None
    horizon: float | None = None
    executor: Any = None
    on_time_grid: bool = False  # this solve is one of several while a time grid is refined
    label: Callable[[Array], Any] | None = None  # turns an iterate into what the callback sees
    began: float = field(default_factory=time.perf_counter)

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self.began

    @property
    def lp_solver(self) -> str | None:
        """Only the arrays engine chooses a solver by the data."""
        return self.solver or ("highs" if self.engine == "pyomo" else None)

    def aim(self, curved: int) -> float:
        """The gap to work towards. Flows and prices are only as exact as its square root, so a small
        problem, where iterations cost nothing, is taken further than asked."""
        return self.tolerance * (1e-4 if not self.on_time_grid and curved <= 100 else 0.5)

    def reached_limit(self, iterations: int, usual_most: int) -> str:
        if self.deadline.passed:
            return "the time limit"
        most = usual_most if self.max_iterations is None else self.max_iterations
        return f"the limit of {most} iterations" if iterations >= most else ""

    def report(self, effort: Effort, flow: Array | None = None, **row: Any) -> None:
        """Add a row to the history, and show it to the callback."""
        effort.record(row | {"seconds": self.seconds}, flow)
        if self.callback is not None:
            shown = self.label(flow) if self.label and flow is not None else None
            self.callback(SimpleNamespace(**({"gap": math.nan} | effort.history[-1]), flow=shown))


@dataclass
class Answer:
    """A static flow, not yet checked."""

    flow: Array
    prices: Array
    effort: Effort
    gap: float = math.nan  # as the method itself knows it


@dataclass
class TimedAnswer:
    plan: Plan
    effort: Effort
    gap: float = math.nan  # of the discretized problem


class NoSolution(Exception):
    """A solver ended without an answer. The driver finds out why, and tells the user."""

    def __init__(self, status: str, solver: str, message: str = "") -> None:
        super().__init__(f"{solver} ended with the status {message or status!r}")
        self.status, self.solver = status, solver


def require_found(solution: Solution) -> Solution:
    if not solution.found:
        raise NoSolution(solution.status, solution.solver, solution.message)
    return solution


def raise_for(failure: NoSolution, subject: str) -> NoReturn:
    if failure.status == "infeasible":
        raise InfeasibleError(f"{subject} is infeasible") from None
    if failure.status == "unbounded":
        raise UnboundedError(f"{subject} is unbounded") from None
    raise SolverError(f"{failure} on {subject}, before it had a feasible answer") from None


def status_for(accurate: bool, convex: bool, limit: str, shortfall: str) -> str:
    """The one place that says "optimal"."""
    if accurate:
        return "optimal" if convex else "locally optimal"
    cause = limit or "the solver's precision"
    warnings.warn(f"stopped by {cause}; {shortfall}", LimitWarning, stacklevel=2)
    return "limit"
