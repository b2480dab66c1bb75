"""Solve an LP with a certificate, and a MILP so that an integrality tolerance cannot falsify the answer.

The solver's integers are rounded and fixed, and the LP that remains is solved. That gives a solution which is
truly feasible, and its duals. If it costs more than the solver claimed, some row has "leaked": a binary such
as 1e-6, times a big M, let flow pass. The search then branches on that variable, which makes the row exact in
each branch.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from phflow._common import Array
from phflow.deadline import Deadline, TimeLimitExceeded
from phflow.solvers.linear import HIGHS, LinearSolver
from phflow.solvers.presolve.tightening import (
    implied_bounds,
    switches,
    with_tight_big_m,
    with_total_balance,
    with_variable_upper_bounds,
    without_fixed,
)
from phflow.solvers.program import LinearProgram, SolverResult, Status, row_sizes
from phflow.solvers.units import Units, cost_unit_in_use
from phflow.tolerances import (
    DEFAULT_TOLERANCE,
    HUGE_COST,
    LARGEST_COEFFICIENT,
    NEGLIGIBLE,
    ROUNDING,
    WORTH_TIGHTENING,
)

# The row of a big M above this many times the usual values is dropped, or presolve may cut off the optimum.
BIG_M = 1e5
# So is the row of an M below this. Near its tolerance, the presolve of HiGHS may wrongly fix the binary.
SMALL_M = 1e-5


def solve_program(
    program: LinearProgram,
    solver: LinearSolver,
    deadline: Deadline,
    tolerance: float,
    start: Array | None = None,
    unit: float | None = None,
) -> SolverResult:
    """Solve a program with or without integers. The result includes a lower bound on the objective."""
    if program.integer is not None and np.any(program.integer & (program.lower != program.upper)):
        return _BranchAndBound(program, solver, deadline, tolerance).run(start)
    return _solve_continuous(program, solver, deadline, tolerance, unit)


@dataclass(frozen=True)
class _Node:
    """A node of the branch-and-bound tree: bounds on the variables, and a lower bound on the objective."""

    lower: Array
    upper: Array
    bound: float = -math.inf


class _BranchAndBound:
    def __init__(
        self, program: LinearProgram, solver: LinearSolver, deadline: Deadline, tolerance: float
    ) -> None:
        assert program.integer is not None
        self.program, self.integer = program, program.integer
        self.solver, self.deadline, self.tolerance = solver, deadline, tolerance
        self.size = np.ones(len(program.cost)) if solver.size is None else solver.size
        self.lp_solver = LinearSolver(HIGHS, solver.size)
        self.best: SolverResult | None = None
        self.waiting = [_Node(program.lower, program.upper)]
        self.bound = math.inf  # the least lower bound of the nodes that are closed
        self.iterations, self.message = 0, ""
        self.cost_unit: float | None = None

    def run(self, start: Array | None) -> SolverResult:
        ending: Status | None = None
        while self.waiting and ending is None:
            node = self.waiting.pop()
            try:
                ending = self._visit(node, start if self.best is None else self.best.x)
            except TimeLimitExceeded:
                self.waiting.append(node)
                ending = "limit"
        if self.best is None or ending == "unbounded":
            status = ending or ("infeasible" if self.bound == math.inf else "failed")
            return SolverResult(
                "limit" if status == "stopped" else status, self.solver.name, message=self.message
            )
        bound = min(self.bound, self.best.objective, *(node.bound for node in self.waiting))
        return replace(
            self.best,
            status="optimal" if ending is None else "stopped",
            solver=self.solver.name,
            iterations=self.iterations,
            message=self.message,
            bound=bound if bound > -math.inf else self._relaxation_bound(),
        )

    def _is_proven(self, bound: float) -> bool:
        return self.best is not None and self.best.objective - bound <= self.tolerance * self.best.size

    def _visit(self, node: _Node, start: Array | None) -> Status | None:
        """Close this node or branch on it. A returned status ends the whole search."""
        if self._is_proven(node.bound):
            self.bound = min(self.bound, node.bound)
            return None
        part, had_answer = replace(self.program, lower=node.lower, upper=node.upper), self.best is not None
        found, left_out, scale = self._relaxed(part, start)
        self.iterations, self.message = self.iterations + found.iterations, found.message
        if found.status == "infeasible":
            return None
        if found.status == "unbounded":
            return self._follow_ray(node, part, left_out)
        if not found.found:
            self.waiting.append(node)
            return found.status
        self.deadline.spare_an_answer()
        x = np.where(self.integer, np.rint(found.x), found.x)
        exact = self._with_integers_at(x)
        if exact.status == "unbounded":
            return "unbounded"
        if found.status == "optimal" and self._has_finer_unit(exact, scale):
            self.waiting.append(node)
            return None
        # A lower bound above the cost of a feasible point of the same node is the solver's mistake.
        is_refuted = exact.found and found.bound - exact.objective > DEFAULT_TOLERANCE * exact.size
        node = node if is_refuted else replace(node, bound=max(node.bound, found.bound))
        leaked = not exact.found or exact.objective - found.objective > self.tolerance / 4 * exact.size
        leaks = self._leaks(part, x) if leaked and not self._is_proven(node.bound) else {}
        if leaks and not had_answer:  # find an incumbent first: its cost tightens the big Ms
            repaired = np.array(x)
            repaired[list(leaks)] += list(leaks.values())
            self._with_integers_at(np.clip(repaired, node.lower, node.upper))
        if found.status == "stopped" or (leaks and not had_answer and self.best is not None):
            self.waiting.append(node)
        elif leaks:
            worst = next(iter(leaks))
            self._branch(node, worst, x[worst])
        else:
            self.bound = min(self.bound, node.bound)
        return "stopped" if found.status == "stopped" else None

    def _tightened(self, part: LinearProgram) -> tuple[LinearProgram, Array]:
        smaller, fixed = without_fixed(part)
        if smaller.integer is None:
            return smaller, fixed
        cutoff = math.inf if self.best is None else self.best.objective + WORTH_TIGHTENING * self.best.size
        lower, upper = implied_bounds(smaller, cutoff)
        smaller = with_variable_upper_bounds(with_tight_big_m(smaller, lower, upper), upper)
        return with_total_balance(smaller), fixed

    def _relaxed(self, part: LinearProgram, start: Array | None) -> tuple[SolverResult, Array, Array]:
        """Solve a node without the rows whose M is too large or too small for the solver.

        Return the solution, the binaries of those rows, and the scale factors of the variables. If the
        solution violates such a row, that is later treated as a leak.
        """
        program, fixed = self._tightened(part)
        if program.integer is None:
            found = _solve_continuous(part, self.lp_solver, self.deadline, self.tolerance)
            return found, np.empty(0, dtype=int), self.size
        units = Units.of(program, self.solver.size)
        units = replace(units, cost=self.cost_unit or units.cost)
        scaled, scale, self.cost_unit = units.scaled(program), units.column, units.cost
        # Lowering a prohibitive cost is a relaxation, so the solver's bound still holds.
        scaled = replace(scaled, cost=np.where(scaled.banned(HUGE_COST), HUGE_COST, scaled.cost))
        entries, links = scaled.matrix.triplets(), switches(scaled)
        factors = np.abs(entries.value[links])
        too_large = np.flatnonzero(np.abs(entries.value) > LARGEST_COEFFICIENT)
        refused = np.union1d(too_large, links[factors < SMALL_M])
        for big in (np.union1d(links[factors > BIG_M * units.usual], refused), refused):
            loose = scaled.without_rows(entries.row[big])
            guess = None if start is None else np.clip((start - fixed) / scale, loose.lower, loose.upper)
            found = self.solver.search(loose, self.deadline, self.tolerance / 2, guess)
            if found.status != "unbounded" or len(big) == len(refused):
                break
        if found.found:
            found = units.unscaled(found)
            found = replace(found, x=found.x + fixed, objective=part.objective(found.x + fixed))
        return found, entries.column[big], scale

    def _has_finer_unit(self, exact: SolverResult, scale: Array) -> bool:
        """Switch to a finer cost unit if this solution's costs are too small for the solver. Return if so."""
        if not exact.found or self.cost_unit is None:
            return False
        is_avoided = self.program.banned(HUGE_COST) & (exact.x == 0)
        counts = (self.program.lower < self.program.upper) & ~is_avoided
        finer = cost_unit_in_use(self.program.cost * scale * counts, exact.x)
        if finer > self.cost_unit / 64:
            return False
        self.cost_unit = finer
        return True

    def _with_integers_at(self, x: Array) -> SolverResult:
        """Fix the integers at `x` and solve the LP. The result becomes the incumbent if it is better."""
        pinned = self.program.pinned(self.integer, x)
        exact = _solve_continuous(pinned, self.lp_solver, Deadline(), self.tolerance)
        if exact.found and (self.best is None or exact.objective < self.best.objective):
            self.best = exact
        return exact

    def _leaks(self, part: LinearProgram, x: Array) -> dict[int, float]:
        """Return the integers of the rows that the rounded `x` violates, worst first.

        Each is mapped to the step, +1 or −1, that relaxes its row.
        """
        pinned = self.program.pinned(self.integer, x)
        rest = without_fixed(pinned)[0]  # or the round-off of a big M would hide the other terms
        entries, activity = part.matrix.triplets(), rest.matrix.times(x)
        beyond = np.maximum(activity - rest.row_upper, 0) - np.maximum(rest.row_lower - activity, 0)
        reals = entries.only(~self.integer[entries.column])
        excess = np.abs(beyond) / row_sizes(replace(reals, value=reals.value * self.size[reals.column]))
        free = self.integer & (part.lower < part.upper)
        suspects = entries.only(free[entries.column] & (excess[entries.row] > ROUNDING))
        order = np.lexsort((-np.abs(suspects.value), suspects.row, -excess[suspects.row]))
        order = order[np.diff(suspects.row[order], prepend=-1) != 0]  # the largest entry of each row
        steps = -np.sign(suspects.value * beyond[suspects.row])
        return dict(zip(suspects.column[order].tolist(), steps[order].tolist(), strict=True))

    def _branch(self, node: _Node, k: int, value: float) -> None:
        """Branch into x[k] = value, x[k] < value and x[k] > value.

        The last two are visited first, since they pay for the flow that leaked.
        """
        for least, most in ((value, value), (node.lower[k], value - 1), (value + 1, node.upper[k])):
            if least <= most:
                lower, upper = np.array(node.lower), np.array(node.upper)
                lower[k], upper[k] = least, most
                self.waiting.append(_Node(lower, upper, node.bound))

    def _follow_ray(self, node: _Node, part: LinearProgram, left_out: Array) -> Status | None:
        """Handle a node that the solver calls unbounded. It is, if no row was dropped and it is feasible."""
        if not part.cost.any():
            return None
        if len(left_out):
            self._branch(node, int(left_out[0]), 0.0)
            return None
        without_cost = replace(part, cost=0 * part.cost)
        anywhere = solve_program(without_cost, self.solver, self.deadline, self.tolerance)
        if anywhere.status == "infeasible":
            return None
        self.waiting.append(node)
        if not anywhere.found:
            return anywhere.status
        return "unbounded" if _has_ray(without_fixed(part)[0], self.solver.size) else "failed"

    def _relaxation_bound(self) -> float:
        """Return the bound of the LP relaxation, for a solver that reports no bound of its own."""
        if self.solver.choice.is_one_of(None, "highs"):  # HiGHS had no time even for the LP relaxation
            return -math.inf
        program = self._tightened(self.program)[0]
        relaxed = replace(program, integer=None).without_refused_rows()
        deadline = Deadline(self.deadline.grace / 4)
        found = _solve_continuous(relaxed, LinearSolver(HIGHS, self.size), deadline, self.tolerance)
        return found.bound if found.found else -math.inf


def _solve_continuous(
    program: LinearProgram,
    solver: LinearSolver,
    deadline: Deadline,
    tolerance: float,
    unit: float | None = None,
) -> SolverResult:
    """Solve a program without free integers. Duals prove the optimum, or a ray proves that there is none."""
    smaller, fixed = without_fixed(program)
    second_opinion = LinearSolver(HIGHS, solver.size, presolve=True)
    solution = solver.solve(smaller, deadline, unit)
    if solution.status == "unbounded" and _has_ray(smaller, solver.size):
        # Some solvers say only that it is unbounded or infeasible.
        anywhere = second_opinion.solve(replace(smaller, cost=0 * smaller.cost), deadline, unit)
        return solution if anywhere.found else anywhere
    if solution.status == "unbounded":
        solution = second_opinion.solve(smaller, deadline, unit)
    if not solution.found:
        return replace(solution, status="failed") if solution.status == "unbounded" else solution
    x = solution.x + fixed
    solution = replace(smaller.with_proof(solution, solver.size), size=program.objective_size(x))
    if not solution.gap <= tolerance and not solver.choice.is_one_of(None, "highs"):
        # Some solvers print too few digits of their duals to prove their answer, or none at all.
        proof = second_opinion.solve(smaller, deadline, unit)
        if proof.found:
            solution = smaller.with_proof(replace(solution, dual=proof.dual), solver.size)
    return replace(solution, x=x, reduced=program.cost - program.matrix.transposed_times(solution.dual))


def _has_ray(program: LinearProgram, size: Array | None) -> bool:
    """Return whether the cost falls along an unbounded ray. A solver may mistake a huge bound for none."""
    bounds = (program.lower, program.upper, program.row_lower, program.row_upper)
    lower, upper, row_lower, row_upper = (np.where(np.isinf(bound), bound, 0.0) for bound in bounds)
    far = np.ones(len(lower)) if size is None else size
    directions = LinearProgram(
        program.cost, np.maximum(lower, -far), np.minimum(upper, far), program.matrix, row_lower, row_upper
    )
    ray = LinearSolver(HIGHS, size).solve(directions)
    return ray.found and program.cost @ ray.x < -NEGLIGIBLE * np.abs(program.cost * ray.x).sum()
