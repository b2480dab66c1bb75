"""The paper's Algorithm 1, with corrections: one loop for static networks, networks over time and systems."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from phflow._common import Array
from phflow.deadline import TimeLimitExceeded
from phflow.errors import NoSolution, SolverError
from phflow.methods.adjoint.problem import (
    DiscreteProblem,
    Point,
    Position,
    defect_beyond_rounding,
    defect_of,
    is_known_convex,
    relative_defect,
)
from phflow.methods.adjoint.projection import Projection, Projector
from phflow.methods.task import Options
from phflow.program.solution import SolverStats
from phflow.solvers.program import SolverResult
from phflow.tolerances import LAST_DIGITS

# The share of the predicted decrease that a step must deliver. This is the textbook value.
ARMIJO_SHARE = 1e-4
# The least penalty on violating a bound, relative to the cost per variable. It matters where duals are 0.
LEAST_PENALTY = 1e-3

_MOST_HALVINGS = 30
_PHASES = ("state", "adjoint", "projection", "line_search")
_PATIENCE = 40  # iterations without progress
_PATIENCE_WITHIN_TOLERANCE = 4


def descend(
    problem: DiscreteProblem,
    start: Array,
    options: Options,
    first_step: float = 0.1,
    keep_iterates: bool = False,
    projector: Callable[[SolverStats], Projector] | None = None,
) -> DescentResult:
    """Run the projected gradient method from `start`, and return the best point.

    `first_step` is the expected size of the first move, relative to the size of the variables. The projection
    is an LP over the problem's rows, unless `projector` makes another.
    """
    log = _Log(problem, options, keep_iterates)
    try:
        stats = log.stats
        projection = projector(stats) if projector else Projection(problem, options, first_step, stats)
        return _descend(problem, start, projection, log)
    except TimeLimitExceeded:
        return log.at_time_limit()


def _descend(problem: DiscreteProblem, start: Array, projection: Projector, log: _Log) -> DescentResult:
    line_search = LineSearch(problem)

    # 1. Integrate the state forward. In later iterations, the line search has done so already.
    with log.timing("state"):
        point = problem.forward(start)
    while True:
        # 2. Integrate the adjoint ξ backward. The gradient is +ξ(0).
        with log.timing("adjoint"):
            gradient = problem.backward(point)
        here = Position(point, gradient, defect_beyond_rounding(problem, point))

        # 3. Project the gradient: g minimizes (∇f, g) and keeps w + g feasible.
        with log.timing("projection"):
            gap, step = projection.gap(here), None  # what is known may prove enough without a step
            if gap > log.aim and not log.stats.limit:
                step = projection.step(here)
                gap = projection.gap(here)
        log.keep_if_best(here, projection.proof, gap)

        # 4. Stop if the gap is small. The paper tests |g|, which tied routes keep from vanishing.
        if step is None or gap <= log.aim:
            return log.finish(here, gap)

        # 5. Choose the length 0 < λ ≤ 1 by Armijo's rule.
        with log.timing("line_search"):
            length, reached = line_search.armijo(here, step)
        log.record(here, gap, length)

        # 6. w ← w + λ g
        projection.moved(here, reached, length, step)
        point = reached


class LineSearch:
    """Armijo's rule: halve the step until it delivers a share of what the gradient promises.

    Linear rows stay satisfied along a step. Nonlinear rows enter an exact ℓ1 penalty function.
    """

    def __init__(self, problem: DiscreteProblem) -> None:
        self._problem = problem
        self._by_variable, self._by_row = np.zeros(len(problem.lower)), np.zeros(len(problem.row_lower))

    def armijo(self, here: Position, step: SolverResult) -> tuple[float, Point]:
        """Return the step length, and the point that it reaches."""
        problem, point = self._problem, here.point
        if problem.linear_rows and here.defect:
            return 1.0, problem.forward(point.y + step.x)  # one full step makes it feasible
        if not problem.linear_rows:
            self._raise_penalties(here, step.dual)
        before = self._merit(point)
        promised = float(here.gradient @ step.x) - (before - point.cost)
        for halvings in range(_MOST_HALVINGS):
            length = 0.5**halvings
            try:
                trial = problem.forward(point.y + length * step.x)
            except SolverError:  # the state diverged
                continue
            wanted = before + ARMIJO_SHARE * length * min(promised, 0)
            if self._merit(trial) <= wanted + LAST_DIGITS * abs(before):
                return length, trial
            if promised >= 0 and self._is_nearer_feasible(trial, here):
                return length, trial  # with duals of 0, the penalty does not reward feasibility
        return 0.0, point

    def _merit(self, point: Point) -> float:
        if self._problem.linear_rows:
            return point.cost
        return point.cost + defect_of(self._problem, point).weighed(self._by_variable, self._by_row)

    def _raise_penalties(self, here: Position, dual: Array) -> None:
        """Raise each penalty above its multiplier, which makes it exact. It falls slowly, lest it cycle."""
        problem = self._problem
        reduced = here.gradient - problem.jacobian(here.point).transposed_times(dual)
        floor = LEAST_PENALTY * here.point.cost_size / len(reduced) / problem.size
        by_variable, by_row = 1.5 * np.abs(reduced) + floor, 1.5 * np.abs(dual)
        self._by_variable = np.maximum(by_variable, (self._by_variable + by_variable) / 2)
        self._by_row = np.maximum(by_row, (self._by_row + by_row) / 2)

    def _is_nearer_feasible(self, trial: Point, here: Position) -> bool:
        if not here.defect:
            return False
        before = relative_defect(self._problem, here.point, here.defect)
        return relative_defect(self._problem, trial, defect_of(self._problem, trial)) < before


@dataclass(frozen=True)
class DescentResult:
    point: Point
    proof: Any  # as the projection gives it: the duals of the rows, or the shares of the commodities
    gap: float  # relative; a proven bound if the problem is convex
    stats: SolverStats


class _Log:
    """The history of the descent, its best point so far, and its reasons to stop early."""

    def __init__(self, problem: DiscreteProblem, options: Options, keep_iterates: bool) -> None:
        self._problem, self._options, self._keep_iterates = problem, options, keep_iterates
        self._is_plain, self._is_convex = options.rule == "plain", is_known_convex(problem)
        aim = options.tolerance / 2 if self._is_plain else options.aim(len(problem.curved))
        self.aim = aim if self._is_convex else aim / 10  # without convexity the gap is no bound: add a margin
        self.stats = SolverStats()
        self._best: DescentResult | None = None
        self._least_defect, self._least_gap, self._stalled = math.inf, math.inf, 0
        self._spent = dict.fromkeys(_PHASES, 0.0)

    @contextmanager
    def timing(self, phase: str) -> Iterator[None]:
        began = time.perf_counter()
        yield
        self._spent[phase] += time.perf_counter() - began

    def keep_if_best(self, here: Position, proof: Any, gap: float) -> None:
        if here.defect:
            return
        best, margin = self._best, self._options.tolerance * here.point.cost_size
        if best is None or gap <= best.gap or here.point.cost < best.point.cost - margin:
            self._best = DescentResult(here.point, proof, gap, self.stats)

    def record(self, here: Position, gap: float, length: float) -> None:
        """Note a step. If it must be the last, `stats.limit` says why."""
        self._report(here.point, gap, length)
        self.stats.limit = self._limit(relative_defect(self._problem, here.point, here.defect), gap)

    def finish(self, here: Position, gap: float) -> DescentResult:
        self._report(here.point, gap, 0.0)
        if self._best is None:
            hurried = self._options.deadline.passed or self._options.max_iterations is not None
            raise NoSolution("limit" if hurried else "infeasible", "adjoint")
        return self._best

    def at_time_limit(self) -> DescentResult:
        """Return the best point so far, after the time limit has passed in the middle of a step."""
        if self._best is None:
            raise NoSolution("limit", "adjoint")
        self.stats.limit = "the time limit"
        return self._best

    def _report(self, point: Point, gap: float, length: float) -> None:
        phases = {f"seconds_{phase}": seconds for phase, seconds in self._spent.items()}
        flow = point.y if self._keep_iterates else None
        self._options.report(self.stats, flow, cost=point.cost, gap=gap, step=length, **phases)
        self._spent = dict.fromkeys(_PHASES, 0.0)

    def _limit(self, defect: float, gap: float) -> str:
        improved = 0 < defect < 0.9 * self._least_defect or gap < 0.9 * self._least_gap
        self._stalled = 0 if improved else self._stalled + 1
        self._least_defect = min(self._least_defect, defect or math.inf)
        self._least_gap = min(self._least_gap, gap)
        good_enough = self._least_gap < self._options.tolerance / 2
        patience = _PATIENCE_WITHIN_TOLERANCE if good_enough else _PATIENCE
        if self._stalled > patience and not self._is_plain:
            return "the solver's precision"
        usual_most = 300 if self._is_convex and not self._is_plain else 1000
        return self._options.reached_limit(self.stats.iterations, usual_most)
