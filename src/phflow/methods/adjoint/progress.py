"""The descent's bookkeeping: its history, its best point so far, and its reasons to stop early."""

from __future__ import annotations

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from phflow.errors import NoSolution
from phflow.methods.adjoint.problem import DiscreteProblem, Point, Position, is_known_convex, relative_defect
from phflow.methods.options import Options
from phflow.program.answer import SolverStats

_PHASES = ("state", "adjoint", "projection", "line_search")
_PATIENCE = 40  # iterations without progress
_PATIENCE_WITHIN_TOLERANCE = 4


@dataclass(frozen=True)
class DescentResult:
    point: Point
    proof: Any  # as the projection gives it: the duals of the rows, or the shares of the commodities
    gap: float  # relative; a proven bound if the problem is convex
    stats: SolverStats


class Progress:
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
