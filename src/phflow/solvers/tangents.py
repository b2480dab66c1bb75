"""Outer approximation: solve a separable model by a series of linear programs, with or without integers.

Each convex curve is replaced by a variable that must lie above some of its tangents. Where a higher value
would pay, which makes the model nonconvex, the variable must also lie below the curve's chords. Such a
program is a relaxation, so its optimum is a lower bound. Each round adds tangents and chords where the
solution misses a curve, until the best feasible solution meets the bound.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from phflow._common import Array
from phflow.deadline import Deadline, TimeLimitExceeded
from phflow.solvers.integer import solve_program
from phflow.solvers.linear import HIGHS, LinearSolver
from phflow.solvers.program import Extension, LinearProgram, SolverResult
from phflow.solvers.separable import OBJECTIVE, Separable
from phflow.tolerances import CANCELLED_COST, HAIR, ROUNDING, SMALL_BESIDE_LARGEST, TINY

# The violation of a nonlinear row that is accepted, relative to its terms: a tenth of VIOLATION_ALLOWED.
CURVED_ROW_MISSED = 1e-7
# A curve whose error is below this share of the mean error gets no further tangent in this round.
WORTH_A_TANGENT = 1e-3

# Where the first tangents touch: their distances from the resting value, in units of the argument's size.
_FIRST_TANGENTS = np.array([-1, -0.3, -0.1, -0.01, 0, 0.01, 0.1, 0.3, 1])
_MOST_WIDENINGS = 12  # each reaches eight times as far as the last
_STEEPER = 1000  # a new tangent may be this many times as steep as those of the last round
_PATIENCE = 8  # rounds without progress


@dataclass(frozen=True)
class Goal:
    tolerance: float
    aim: float  # a gap below the tolerance, which is pursued for as long as the rounds make progress
    deadline: Deadline
    most_rounds: int
    report: Callable[[SolverResult], object]  # called with the best answer so far


class _Relaxation:
    def __init__(self, model: Separable) -> None:
        self.model, self.curves, self.count = model, model.curves, len(model.argument)
        self.size, self.rest = model.size[model.argument], np.clip(0.0, model.lower, model.upper)
        self._tangents: list[tuple[Array, Array, Array]] = []  # curves, slopes, intercepts
        margin = 0.1 * np.minimum(self.size, model.upper - model.lower)  # a slope may be infinite at a bound
        near = [
            np.clip(self.rest + side * margin, model.lower + margin, model.upper - margin) for side in (-1, 1)
        ]
        self._usual = near[1]
        self._usual_slope = np.maximum(np.fmax(*(np.abs(self.curves.slope(x)) for x in near)), TINY)
        self._usual_slope[self._usual_slope == TINY] = 1.0
        self.unit = self._usual_slope  # scales each curve's variable to the size of its argument
        for share in _FIRST_TANGENTS:
            self.add_tangents(self.rest + share * self.size, ~model.is_kink | (abs(share) == 1))
        self._reach = 1.0
        with np.errstate(all="ignore"):
            at_upper = self.curves.value(np.nan_to_num(model.upper))
            has_ends = np.isfinite(at_upper * (model.upper - model.lower))
        is_held = model.upper - model.lower <= HAIR * self.size  # then the curve is a constant
        self._highest = np.where(model.rewarded & is_held, self.curves.value(self.rest), np.inf)
        chorded = np.flatnonzero(model.rewarded & has_ends & ~is_held).tolist()
        self.chords = {k: [model.lower[k], model.upper[k]] for k in chorded}

    def _inside(self, x: Array) -> Array:
        return np.clip(x, self.model.lower, self.model.upper)

    def add_tangents(self, x: Array, wanted: Array) -> None:
        """Add a tangent at `x` to each `wanted` curve.

        A tangent that is too steep for a solver is moved towards the usual values of the argument.
        """
        x = self._inside(x)
        with np.errstate(all="ignore"):
            for _ in range(60):
                slope = self.curves.slope(x)
                is_steep = wanted & ~(np.abs(slope) <= _STEEPER * np.maximum(self.unit, self._usual_slope))
                if not is_steep.any():
                    break
                x = np.where(is_steep, x + 0.3 * (self._usual - x), x)
            at_zero = self.curves.value(x) - slope * x
        k = np.flatnonzero(wanted & np.isfinite(at_zero))
        self._tangents.append((k, slope[k], at_zero[k]))

    def widen(self) -> None:
        """Add tangents farther out. Beyond the last one a curve looks linear, so the LP may be unbounded."""
        self._reach *= 8
        for side, bound in ((-1, self.model.lower), (1, self.model.upper)):
            self.add_tangents(self.rest + side * self._reach * self.size, np.isinf(bound))

    def add_chords(self, x: Array, wanted: Array) -> bool:
        before = sum(map(len, self.chords.values()))
        for k in self.chords.keys() & set(np.flatnonzero(wanted).tolist()):
            point, ends = 0.0 if self.model.is_kink[k] else x[k], self.chords[k]
            if ends[0] < point < ends[-1] and np.abs(np.subtract(ends, point)).min() > HAIR * self.size[k]:
                self.chords[k] = sorted([*ends, point])
        return sum(map(len, self.chords.values())) > before

    def rescale(self, x: Array) -> None:
        with np.errstate(all="ignore"):
            slope = np.nan_to_num(np.abs(self.curves.slope(x)), posinf=0)
        self.unit = np.clip(slope, SMALL_BESIDE_LARGEST * self._usual_slope, _STEEPER * self.unit)

    def program(self) -> tuple[LinearProgram, Array]:
        """Return the relaxation and the sizes of its columns.

        The variables of the curves follow those of the model. The rows of the tangents come last.
        """
        model, extension = self.model, Extension(self.model.program)
        factors, in_rows = model.factor * self.unit[model.curve], model.row != OBJECTIVE
        cost = np.bincount(model.curve, factors * ~in_rows, self.count)
        z = extension.add_columns(self.count, -math.inf, self._highest / self.unit, cost)
        extension.add_entries(model.row[in_rows], z[model.curve[in_rows]], factors[in_rows])
        sizes = [model.size, self.size, *(self._add_chords(extension, k, z[k]) for k in self.chords)]
        for k, slope, at_zero in self._tangents:
            columns = np.column_stack([z[k], model.argument[k]])
            values = np.column_stack([self.unit[k], -slope])
            extension.add_rows(at_zero, columns, values, math.inf)
        return extension.program(), np.concatenate(sizes)

    def _add_chords(self, extension: Extension, k: int, z: int) -> Array:
        """Bound a curve's variable `z` by its chords, and return the sizes of the new columns.

        This is the incremental model of a piecewise-linear function: the argument fills the pieces in order,
        and a binary says that a piece is full.
        """
        ends, widths = np.array(self.chords[k]), np.diff(self.chords[k])
        values = np.array(
            [self.curves.value(np.where(np.arange(self.count) == k, x, self.rest))[k] for x in ends]
        )
        pieces = extension.add_columns(len(widths), 0.0, widths)
        full = extension.add_columns(len(widths) - 1, 0.0, 1.0, integer=True)
        signs = [[1.0, *-np.ones(len(pieces))]]
        extension.add_rows(ends[0], [[self.model.argument[k], *pieces]], signs, ends[0])
        extension.add_rows(-math.inf, [[z, *pieces]], [[self.unit[k], *-np.diff(values) / widths]], values[0])
        for own, lower, upper in ((slice(-1), 0.0, math.inf), (slice(1, None), -math.inf, 0.0)):
            factors = np.column_stack([np.ones(len(full)), -widths[own]])
            extension.add_rows(lower, np.column_stack([pieces[own], full]), factors, upper)
        return np.append(np.full(len(pieces), self.size[k]), np.ones(len(full)))


class _OuterApproximation:
    def __init__(self, model: Separable, solver: LinearSolver, goal: Goal, may_branch: bool) -> None:
        self.model, self.solver, self.goal, self.may_branch = model, solver, goal, may_branch
        self.relaxation, self.columns = _Relaxation(model), len(model.program.cost)
        self.integers = np.flatnonzero([] if model.program.integer is None else model.program.integer)
        self.best: SolverResult | None = None
        self.bound, self.merit, self.missed = -math.inf, math.inf, math.inf

    def _solve(self, fixed: Array | None) -> SolverResult:
        """Solve the relaxation, with the model's integers at their values in `fixed` if that is given."""
        for _ in range(_MOST_WIDENINGS):
            program, self.solver.size = self.relaxation.program()
            if fixed is not None:
                program = program.pinned(self.integers, fixed)
            found = solve_program(program, self.solver, self.goal.deadline, self.goal.tolerance / 2)
            if found.status != "unbounded":
                break
            self.relaxation.widen()
        return found

    def _by_row(self, values: Array, absolute: bool = False) -> Array:
        """Return what the curves add to each row and, in the last entry, to the objective."""
        terms, count = self.model.factor * values[self.model.curve], len(self.model.program.row_lower) + 1
        return np.bincount(self.model.row % count, np.abs(terms) if absolute else terms, count)

    def _evaluate(self, found: SolverResult, x: Array, values: Array) -> tuple[SolverResult, float]:
        """Return `found` moved to `x`, with its true objective; and its violation of the nonlinear rows."""
        program, added, sizes = self.model.program, self._by_row(values), self._by_row(values, absolute=True)
        entries = program.matrix.triplets()
        activity = entries.times(x) + added[:-1]
        beyond = np.maximum(np.maximum(program.row_lower - activity, activity - program.row_upper), 0)
        least = np.abs(x) + SMALL_BESIDE_LARGEST * self.model.size
        usual = self._by_row(self.relaxation.unit * self.relaxation.size, absolute=True) * CANCELLED_COST
        terms = replace(entries, value=np.abs(entries.value)).times(least) + (sizes + usual)[:-1]
        rows = self.model.row[self.model.row != OBJECTIVE]
        objective = program.objective(x) + added[-1]
        parts = max(float(np.abs(program.cost) @ np.abs(x)) + sizes[-1], program.usual_objective)
        size = max(abs(objective), CANCELLED_COST * parts, TINY)
        missed = np.nan_to_num(beyond[rows] / terms[rows], nan=math.inf).max(initial=0)
        return replace(found, x=x, objective=objective, size=size), float(missed)

    def _update_incumbent(self, found: SolverResult) -> tuple[SolverResult, float]:
        """Make this solution the incumbent if it is feasible and the best so far. Return it and its error.

        If it violates a nonlinear row, an LP tries to repair it, with the curves' arguments and integers
        fixed.
        """
        model, x = self.model, found.x[: self.columns]
        values = model.curves.value(x[model.argument])
        answer, missed = self._evaluate(found, x, values)
        if missed > CURVED_ROW_MISSED and np.isfinite(values).all():
            program, added = model.program, self._by_row(values)[:-1]
            program = replace(
                program, row_lower=program.row_lower - added, row_upper=program.row_upper - added
            )
            program = program.pinned(np.append(model.argument, self.integers), x)
            mended = solve_program(program, LinearSolver(HIGHS, model.size), Deadline(), self.goal.tolerance)
            answer, missed = self._evaluate(found, mended.x, values) if mended.found else (answer, missed)
        merit = answer.objective + 10 * missed * answer.size
        if missed <= CURVED_ROW_MISSED and merit <= self.merit:
            self.best, self.merit, self.missed = answer, merit, missed
        return answer, max(missed, (answer.objective - found.objective) / answer.size)

    def _refine(self, found: SolverResult) -> bool:
        """Add tangents and chords where the solution misses a curve. Return whether any were added."""
        model, relaxation = self.model, self.relaxation
        x = found.x[model.argument]
        values = model.curves.value(x)
        short = np.nan_to_num(values - relaxation.unit * found.x[self.columns :][: len(x)], nan=math.inf)
        short[np.abs(short) <= ROUNDING * np.abs(np.nan_to_num(values, posinf=0))] = 0
        worth = np.abs(np.append(np.nan_to_num(found.dual[: len(model.program.row_lower)]), 1.0))[model.row]
        error = short * np.bincount(model.curve, np.abs(model.factor) * worth, len(x))
        in_a_row = np.bincount(model.curve, model.row != OBJECTIVE, len(x)) > 0
        wanted = (short > 0) & (in_a_row | (error >= WORTH_A_TANGENT * np.maximum(error, 0).mean()))
        relaxation.rescale(x)
        relaxation.add_tangents(x, wanted)
        is_over = -short > HAIR * relaxation.unit * relaxation.size
        return (self.may_branch and relaxation.add_chords(x, is_over)) or bool(wanted.any())

    def _error(self) -> float:
        if self.best is None:
            return math.inf
        return max((self.best.objective - self.bound) / self.best.size, self.missed)

    def run(self) -> SolverResult:
        """Refine the relaxation until the gap closes.

        After each MILP the integers are fixed, and the tangents are refined by LPs, which cost far less.
        """
        goal, has_integers = self.goal, self.model.program.integer is not None
        fixed: Array | None = None
        least, stalled = math.inf, 0
        for _ in range(goal.most_rounds):
            found = self._solve(fixed)
            if not found.found and (fixed is None or found.status == "limit"):
                return self.outcome(found)
            if fixed is None:
                self.bound = max(self.bound, found.bound)
            if not found.found:
                fixed = None
                continue
            answer, error = self._update_incumbent(found)
            refined = self._refine(found)
            goal.report(replace(self.best or answer, bound=self.bound if self.best else math.nan))
            progress = min(error, self._error())
            least, stalled = (progress, 0) if progress < 0.9 * least else (least, stalled + 1)
            is_stuck = not refined or stalled > (2 if least < goal.tolerance / 10 else _PATIENCE)
            if found.status == "stopped" or self._error() <= goal.aim:
                return self.outcome(found)
            is_beaten = self.best is not None and found.bound > self.best.objective
            if fixed is not None and (error <= goal.aim or is_stuck or is_beaten):
                if self._error() <= goal.tolerance:
                    return self.outcome(found)
                fixed, least, stalled = None, math.inf, 0
            elif fixed is None and has_integers and refined and error > goal.aim:
                fixed, least, stalled = found.x, error, 0
            elif fixed is None and (is_stuck or error <= goal.aim):
                return self.outcome(found)
        return self.outcome(SolverResult("limit", found.solver, message=f"{goal.most_rounds} rounds"))

    def outcome(self, last: SolverResult) -> SolverResult:
        if self.best is None:
            status = {"optimal": "failed", "stopped": "limit"}.get(last.status, last.status)
            return SolverResult(status, last.solver, last.x[: self.columns], message=last.message)  # type: ignore[arg-type]
        is_cut_short = last.status in ("limit", "stopped")
        return replace(
            self.best, status="stopped" if is_cut_short else "optimal", bound=self.bound, message=last.message
        )


def solve_by_tangents(model: Separable, solver: LinearSolver, goal: Goal, may_branch: bool) -> SolverResult:
    """Solve a separable model by outer approximation.

    Unless it `may_branch`, each curve keeps a single chord, so the gap of a nonconvex model may stay open.
    """
    rounds = _OuterApproximation(model, solver, goal, may_branch)
    try:
        return rounds.run()
    except TimeLimitExceeded:
        return rounds.outcome(SolverResult("limit", solver.name))
