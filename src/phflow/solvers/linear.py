"""One door to the LP solvers."""

from __future__ import annotations

from typing import TYPE_CHECKING

from phflow._common import Array
from phflow.errors import InputError
from phflow.solvers import lemon
from phflow.solvers.program import Deadline, LinearProgram, Solution

if TYPE_CHECKING:
    from phflow.solvers.highs import Highs


class LinearSolver:
    """Without a name: LEMON where a program fits it exactly, HiGHS otherwise."""

    def __init__(self, name: str | None = None, size: Array | None = None, presolve: bool = False) -> None:
        self.name, self._size, self._presolve = name, size, presolve
        self._highs: Highs | None = None

    def solve(
        self, program: LinearProgram, deadline: Deadline | None = None, unit: float | None = None
    ) -> Solution:
        deadline = deadline or Deadline()
        if deadline.passed:
            return Solution("limit", self.name or "highs")
        if self.name in (None, "lemon") and (solution := lemon.solve_exactly(program)):
            return solution
        if self.name == "lemon":
            raise InputError(
                "solver 'lemon' needs the arrays engine and a lossless network whose numbers are "
                "integers or short decimals; leave the solver out and HiGHS takes over"
            )
        if self.name not in (None, "highs"):
            from phflow.solvers.external import solve_linear

            return solve_linear(self.name, program, deadline)
        if self._highs is None:
            from phflow.solvers.highs import Highs

            self._highs = Highs(self._size, self._presolve)
        return self._highs.solve(program, deadline, unit)
