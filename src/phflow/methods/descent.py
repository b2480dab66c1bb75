"""The paper's Algorithm 1, repaired: one loop for static networks, networks over time and systems.

repeat   state forward, adjoint backward      the gradient is +ξ(0)
         project the gradient                 g minimizes (∇f, g) and keeps w + g feasible
         stop if the gap is small             not on |g|, which tied routes keep from vanishing
         w ← w + λ g                          λ by the Armijo rule, 0 < λ ≤ 1
"""

from __future__ import annotations

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from phflow._common import Array
from phflow.errors import SolverError
from phflow.methods.problem import Point, Problem
from phflow.methods.projector import Defect, Projector, defect_of, within_reach
from phflow.methods.task import NoSolution, Options, require_found
from phflow.results.effort import Effort
from phflow.solvers.program import Solution
from phflow.symbolic.costs import Curves, Parabolas

_PHASES = ("state", "adjoint", "projection", "line_search")
_FEASIBLE = 1e-10  # a relative defect below this is rounding
_ARMIJO = 1e-4  # the share of the predicted decrease that a step must deliver
_SHRINK = 0.5
_PATIENCE = 40  # iterations without progress


@dataclass(frozen=True)
class Descended:
    point: Point
    dual: Array
    gap: float  # relative; a proven bound if the problem is convex
    effort: Effort


class Descent:
    def __init__(
        self, problem: Problem, options: Options, box: float = 0.1, keep_iterates: bool = False
    ) -> None:
        """`box` is the first step to expect, relative to the size of the variables."""
        self.problem, self.options, self.keep_iterates = problem, options, keep_iterates
        self.convex = problem.curves is not None or not len(problem.curved)
        self.plain = options.rule == "plain"
        aim = options.tolerance / 2 if self.plain else options.aim(len(problem.curved))
        self.aim = aim if self.convex else aim / 10  # stationarity bounds nothing, so it gets a margin
        self.best: Descended | None = None
        self.least_defect, self.least_gap, self.stalled = math.inf, math.inf, 0
        self.projector = Projector(problem, options, self.plain)
        self.effort = Effort(constraints=self.projector.shape[0], variables=self.projector.shape[1])
        self.box = box * problem.size[problem.curved]
        self.dual: Array | None = None
        self.best_dual = np.zeros(len(problem.row_lower))
        self.damping = 1.0  # without convexity: how far the parabolas are trusted
        self.penalties = np.zeros(len(problem.lower)), np.zeros(len(problem.row_lower))
        self.spent = dict.fromkeys(_PHASES, 0.0)

    @contextmanager
    def _timed(self, phase: str) -> Iterator[None]:
        began = time.perf_counter()
        yield
        self.spent[phase] += time.perf_counter() - began

    def run(self, start: Array) -> Descended:
        with self._timed("state"):
            point = self.problem.forward(start)
        while True:
            with self._timed("adjoint"):
                gradient = self.problem.backward(point)
            defect = self._defect(point)
            gap, step = self._gap(point, gradient, defect), None  # the last prices often suffice
            if gap > self.aim and not self.effort.limit:
                with self._timed("projection"):
                    step = self._project(point, gradient, defect)
                gap = self._gap(point, gradient, defect)
            if not defect:
                self._keep_if_best(point, gap)
            if step is None or gap <= self.aim:
                self._report(point, gap, 0.0)
                return self._best_found()
            with self._timed("line_search"):
                length, reached = self._armijo(point, gradient, defect, step)
            self._report(point, gap, length)
            self._adapt(point, reached, gradient, length)
            self.effort.limit = self._limit(self._relative(point, defect), gap)
            point = reached

    def _keep_if_best(self, point: Point, gap: float) -> None:
        best, margin = self.best, self.options.tolerance * point.cost_size
        if best is None or gap <= best.gap or point.cost < best.point.cost - margin:
            self.best = Descended(point, self.best_dual, gap, self.effort)

    def _best_found(self) -> Descended:
        if self.best is None:
            hurried = self.options.deadline.passed or self.options.max_iterations is not None
            raise NoSolution("limit" if hurried else "infeasible", "adjoint")
        return self.best

    def _limit(self, defect: float, gap: float) -> str:
        """The reason to stop short of the aim, if there is one."""
        progress = 0 < defect < 0.9 * self.least_defect or gap < 0.9 * self.least_gap
        self.stalled = 0 if progress else self.stalled + 1
        self.least_defect, self.least_gap = (
            min(self.least_defect, defect or math.inf),
            min(self.least_gap, gap),
        )
        patience = 4 if self.least_gap < self.options.tolerance / 2 else _PATIENCE
        if self.stalled > patience and not self.plain:
            return "the solver's precision"
        usual_most = 1000 if self.plain or not self.convex else 300
        return self.options.reached_limit(self.effort.iterations, usual_most)

    def _report(self, point: Point, gap: float, length: float) -> None:
        phases = {f"seconds_{phase}": seconds for phase, seconds in self.spent.items()}
        flow = point.y if self.keep_iterates else None
        self.options.report(self.effort, flow, cost=point.cost, gap=gap, step=length, **phases)
        self.spent = dict.fromkeys(_PHASES, 0.0)

    def _relative(self, point: Point, defect: Defect) -> float:
        if not defect:
            return 0.0
        entries = self.problem.jacobian(point).triplets()
        size = np.maximum(self.problem.size, np.abs(point.y))
        row_size = np.bincount(entries.row, np.abs(entries.value) * size[entries.column], len(defect.of_rows))
        by_row = np.abs(defect.of_rows) / np.maximum(row_size, 1e-300)
        return float(max(by_row.max(initial=0), np.abs(defect.of_variables / size).max(initial=0)))

    def _defect(self, point: Point) -> Defect:
        defect = defect_of(self.problem, point)
        if self._relative(point, defect) > _FEASIBLE:
            return defect
        return Defect(0 * defect.of_variables, 0 * defect.of_rows)

    def _curves(self, point: Point, damping: float) -> Curves | None:
        """The true convex costs, or parabolas that stand in for the Lagrangian near this point."""
        problem = self.problem
        if self.convex:
            return problem.curves
        size = problem.size[problem.curved]
        true = problem.curvature(point, self.best_dual)
        floor = damping * point.cost_size * problem.share / size**2
        return Parabolas(np.clip(np.nan_to_num(true), 0, 1e12 * floor) + floor, point.y[problem.curved])

    def _responses(self, point: Point, reduced: Array, curves: Curves | None) -> tuple[Array, float]:
        """Where each variable would go if prices stood for the rows, and what that would save."""
        curved, y = self.problem.curved, point.y
        least, most = within_reach(self.problem, y, self.problem.reach)
        best = np.where(reduced > 0, least, most)
        saving = 0.0
        if curves is not None:
            tangent = curves.slope(y[curved])
            best[curved] = curves.at_slope(tangent - reduced[curved], least[curved], most[curved])
            saving = float(
                np.sum(curves.value(y[curved]) - curves.value(best[curved]) + tangent * (best - y)[curved])
            )
        return best, saving + float(reduced @ (y - best))

    def _unproven(self, point: Point, gradient: Array, dual: Array) -> float:
        """By weak duality, the most that any feasible point can save. For linear costs, −(∇f, g)."""
        problem = self.problem
        side = np.where(dual > 0, problem.row_lower, problem.row_upper)
        dual, side = np.where(np.isfinite(side), dual, 0.0), np.where(np.isfinite(side), side, 0.0)
        reduced = gradient - problem.jacobian(point).transposed_times(dual)
        reduced[np.abs(reduced) <= 1e-14 * np.abs(gradient)] = 0  # rounding, which a wide bound would magnify
        saving = self._responses(point, reduced, self._curves(point, min(self.damping, 1e-2)))[1]
        return max(saving, 0.0) + abs(float(dual @ (point.activity - side)))

    def _gap(self, point: Point, gradient: Array, defect: Defect) -> float:
        """The relative gap under the latest prices, or under earlier ones that prove more."""
        if self.dual is None or defect:
            return math.inf
        candidates = [self.dual] if self.best_dual is self.dual else [self.dual, self.best_dual]
        unproven = [self._unproven(point, gradient, dual) for dual in candidates]
        self.best_dual = candidates[int(np.argmin(unproven))]
        return float(np.nan_to_num(min(unproven) / point.cost_size, nan=math.inf, posinf=math.inf))

    def _project(self, point: Point, gradient: Array, defect: Defect) -> Solution | None:
        curves = None if self.plain else self._curves(point, self.damping)
        wide = self.problem.reach[self.problem.curved]
        for _ in range(12):
            step = self.projector.project(point, gradient, defect, curves, self.box)
            if step.status != "infeasible" or not defect:
                break
            if np.any(self.box < wide):
                self.box = np.maximum(self.box, np.minimum(32 * self.box.mean() / wide.mean(), 1) * wide)
            elif self.problem.linear_rows:
                break
            else:
                defect = self.projector.attainable(point, defect)
        self.effort.iterations += 1
        self.effort.solver = step.solver
        if (
            step.status in ("limit", "failed", "infeasible")
            and not defect
            and (self.dual is not None or step.status == "limit")
        ):
            self.effort.limit = "the time limit" if step.status == "limit" else "the solver's precision"
            return None
        self.dual = require_found(step).dual
        if np.isnan(self.dual).any():
            raise SolverError(
                f"solver {step.solver!r} returns no duals, and 'adjoint' needs them for its gap"
            )
        if not self.convex or self.effort.iterations == 1:
            self.best_dual = self.dual
        return step

    def _armijo(self, point: Point, gradient: Array, defect: Defect, step: Solution) -> tuple[float, Point]:
        """Halve the step until it delivers. Nonlinear rows count by an exact penalty on their defect."""
        problem = self.problem
        if problem.linear_rows and defect:
            return 1.0, problem.forward(point.y + step.x)  # linear rows hold after one full step
        if not problem.linear_rows:
            reduced = gradient - problem.jacobian(point).transposed_times(step.dual)
            floor = 1e-3 * point.cost_size / len(reduced) / problem.size
            needed = 1.5 * np.abs(reduced) + floor, 1.5 * np.abs(step.dual)
            by_variable, by_row = (
                np.maximum(new, (old + new) / 2) for new, old in zip(needed, self.penalties, strict=True)
            )
            self.penalties = by_variable, by_row

        def merit(at: Point) -> float:
            return at.cost + (0.0 if problem.linear_rows else defect_of(problem, at).weighed(*self.penalties))

        before = merit(point)
        predicted = float(gradient @ step.x) - (before - point.cost)
        for length in 0.5 ** np.arange(30):
            try:
                trial = problem.forward(point.y + length * step.x)
            except SolverError:  # the state diverged
                continue
            if merit(trial) <= before + _ARMIJO * length * min(predicted, 0) + 1e-15 * abs(before):
                return float(length), trial
            if (
                defect
                and predicted >= 0
                and self._relative(trial, defect_of(problem, trial)) < self._relative(point, defect)
            ):
                return float(length), trial  # prices of 0 give no reason to become feasible
        return 0.0, point

    def _adapt(self, point: Point, reached: Point, gradient: Array, length: float) -> None:
        """Fit each box to the distance that its variable still has to go."""
        problem, curved = self.problem, self.problem.curved
        if self.plain or not len(curved) or self.dual is None:
            return
        if np.abs(reached.y / problem.size).max() > 1e13:
            raise NoSolution("unbounded", "adjoint")
        reduced = gradient - problem.jacobian(point).transposed_times(self.dual)
        wanted = self._responses(point, reduced, self._curves(point, self.damping))[0]
        left, moved = np.abs(wanted - reached.y)[curved], np.abs(reached.y - point.y)[curved]
        left = np.minimum(left, np.maximum(problem.size, np.abs(reached.y))[curved])
        self.box = np.maximum(np.maximum(_SHRINK * self.box, left / 2), moved / 3)
        self.box = np.maximum(self.box, 1e-12 * problem.size[curved])
        self.damping = float(
            np.clip(self.damping * (0.5 if length == 1 else 2 / max(length, 0.1)), 1e-5, 1e6)
        )
