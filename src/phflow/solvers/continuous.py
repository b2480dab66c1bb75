"""Solve an LP with a certificate: duals that prove the optimum, or a ray that proves it unbounded."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from phflow._common import Array
from phflow.deadline import Deadline
from phflow.solvers.linear import HIGHS, LinearSolver
from phflow.solvers.presolve.tightening import without_fixed
from phflow.solvers.program import LinearProgram, SolverResult
from phflow.tolerances import NEGLIGIBLE


def solve_continuous(
    program: LinearProgram,
    solver: LinearSolver,
    deadline: Deadline,
    tolerance: float,
    unit: float | None = None,
) -> SolverResult:
    """Solve a program whose integers, if it has any, are all fixed."""
    smaller, fixed = without_fixed(program)
    second_opinion = LinearSolver(HIGHS, solver.size, presolve=True)
    solution = solver.solve(smaller, deadline, unit)
    if solution.status == "unbounded" and has_ray(smaller, solver.size):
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


def has_ray(program: LinearProgram, size: Array | None) -> bool:
    """Return whether the cost falls along an unbounded ray. A solver may mistake a huge bound for none."""
    bounds = (program.lower, program.upper, program.row_lower, program.row_upper)
    lower, upper, row_lower, row_upper = (np.where(np.isinf(bound), bound, 0.0) for bound in bounds)
    far = np.ones(len(lower)) if size is None else size
    directions = LinearProgram(
        program.cost, np.maximum(lower, -far), np.minimum(upper, far), program.matrix, row_lower, row_upper
    )
    ray = LinearSolver(HIGHS, size).solve(directions)
    return ray.found and program.cost @ ray.x < -NEGLIGIBLE * np.abs(program.cost * ray.x).sum()
