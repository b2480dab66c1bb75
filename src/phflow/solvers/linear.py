"""The common interface to the solvers of linear programs, and the choice among them."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from phflow._common import Array
from phflow.deadline import Deadline
from phflow.errors import InputError
from phflow.matrices import Incidence, Matrix
from phflow.solvers import lemon
from phflow.solvers.by_scipy import solve_assignment, solve_maximum_flow
from phflow.solvers.choice import SolverChoice
from phflow.solvers.presolve.doubleton import DoubletonPresolve
from phflow.solvers.program import BASIC, LOWER, UPPER, Basis, LinearProgram, SolverResult
from phflow.tolerances import HUGE_COST, NEGLIGIBLE

if TYPE_CHECKING:
    from phflow.solvers.external import External
    from phflow.solvers.highs import Highs

ANY = SolverChoice()
HIGHS = SolverChoice("highs")
_WORTH_SCIPY = 20_000  # arcs; a smaller network should not wait for SciPy's import


def _basis_near(program: LinearProgram, x: Array, dual: Array) -> Basis:
    """Guess a basis from a similar solution: the variables between their bounds or of zero reduced cost."""
    charged = program.matrix.transposed_times(dual)
    is_tied = np.abs(program.cost - charged) <= NEGLIGIBLE * (np.abs(program.cost) + np.abs(charged))
    columns = np.where(x >= program.upper, UPPER, np.where(x <= program.lower, LOWER, BASIC))
    return Basis(np.where(is_tied, BASIC, columns).astype(np.int8), np.full(len(dual), LOWER, dtype=np.int8))


def _by_scipy(program: LinearProgram) -> SolverResult | None:
    """Solve a large assignment or maximum flow problem. Return None for any other program."""
    matrix = program.matrix
    if len(program.cost) < _WORTH_SCIPY or not lemon.is_network(program) or lemon.may_overrun(*matrix.shape):
        return None
    assert isinstance(matrix, Incidence)
    return solve_assignment(program, matrix) or solve_maximum_flow(program, matrix)


class LinearSolver:
    """Solves a sequence of programs, and keeps the solver's state from one to the next.

    Unless the user has named a solver, the structure of each program decides: SciPy takes large assignment
    and maximum flow problems, LEMON other lossless networks whose numbers fit it, and HiGHS the rest.
    """

    def __init__(
        self, choice: SolverChoice = ANY, size: Array | None = None, presolve: bool | None = False
    ) -> None:
        """`size` holds the expected magnitude of each variable, where they differ in kind.

        `presolve` turns HiGHS's presolve on or off. With None, it is on unless the program is a network,
        with or without gains. Pass False where stocks may leak strongly: see MOST_DECAY.
        """
        self.choice, self.size, self._presolve = choice, size, presolve
        self.name = choice.name or "highs"
        self._doubletons: tuple[Matrix, DoubletonPresolve] | None = None

    @cached_property
    def _solver(self) -> Highs | External:
        if self.choice.is_one_of("lemon"):
            raise InputError(
                "solver 'lemon' needs the arrays engine and a lossless network whose numbers are "
                "integers or short decimals; leave the solver out and HiGHS takes over"
            )
        if self.choice.is_one_of(None, "highs"):
            from phflow.solvers.highs import Highs

            return Highs(self.choice, self._presolve)
        from phflow.solvers.external import External

        return External(self.choice)

    def _without_a_solver(self, program: LinearProgram, deadline: Deadline) -> SolverResult | None:
        if deadline.passed:
            return SolverResult("limit", self.name)
        if np.any(program.lower > program.upper):
            return SolverResult("infeasible", self.name)
        if not len(program.cost):
            holds = np.all(program.row_lower <= 0) and np.all(program.row_upper >= 0)
            dual = np.zeros(len(program.row_lower))
            return SolverResult("optimal" if holds else "infeasible", self.name, dual=dual)
        return None

    def solve(
        self, program: LinearProgram, deadline: Deadline | None = None, unit: float | None = None
    ) -> SolverResult:
        """Solve a program without integers. `unit` is the least change that matters, relative to a size."""
        deadline, limit = deadline or Deadline(), HUGE_COST
        # Beside a huge cost, a solver cannot tell the others apart. So first try without such variables.
        while (banned := program.banned(limit)).any():
            solution = self._solve(program.without_columns(banned), deadline, unit)
            if solution.status == "limit":
                return solution
            if solution.found:
                earned = program.matrix.transposed_times(solution.dual)
                if not np.any(earned[banned] > program.cost[banned]):  # none has a negative reduced cost
                    return solution
            limit = program.cost[banned].min() / NEGLIGIBLE
        return self._solve(program, deadline, unit)

    def _solve(self, program: LinearProgram, deadline: Deadline, unit: float | None) -> SolverResult:
        solution = self._without_a_solver(program, deadline)
        if solution is None and self.choice.allows_lemon:
            solution = self._as_network(program)
        if solution is None and program.near is not None:
            program = replace(program, start=_basis_near(program, *program.near))
        if solution is None and program.row_times is not None and self.size is None:
            return self._solve_merged(program, program.row_times, deadline)
        return solution or self._solver.solve(program, deadline, self.size, unit)

    def _as_network(self, program: LinearProgram) -> SolverResult | None:
        if program.near is not None:
            from phflow.solvers.restart import reoptimize

            if solution := reoptimize(program, *program.near):
                return solution
        if self.choice.name is None and (solution := _by_scipy(program)):
            return solution
        return lemon.solve_exactly(program) or lemon.solve_with_long_costs(program)

    def _solve_merged(self, program: LinearProgram, times: Array, deadline: Deadline) -> SolverResult:
        """Solve after doubleton presolve. A solver's own presolve does the same, but not on a warm start."""
        if self._doubletons is None or self._doubletons[0] is not program.matrix:
            self._doubletons = program.matrix, DoubletonPresolve(program, np.isnan(times))
        presolve = self._doubletons[1]
        smaller = presolve.smaller(program)
        solution = self._without_a_solver(smaller, deadline) or self._solver.solve(
            smaller, deadline, None, None
        )
        return presolve.restored(program, solution) if solution.found else solution

    def search(
        self, program: LinearProgram, deadline: Deadline, gap: float, start: Array | None
    ) -> SolverResult:
        """Solve a MILP to within a relative `gap`. integer.py guards this against the solver's tolerances."""
        return self._without_a_solver(program, deadline) or self._solver.search(program, deadline, gap, start)
