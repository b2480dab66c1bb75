"""The LP that turns the gradient into a feasible step."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from phflow._common import Array
from phflow._libraries import SparseMatrix
from phflow.deadline import Deadline
from phflow.matrices import Matrix, Triplets
from phflow.methods.adjoint.problem import Defect, DiscreteProblem, Point, within_reach
from phflow.methods.task import Options
from phflow.solvers import lemon
from phflow.solvers.linear import HIGHS, LinearSolver
from phflow.solvers.program import LinearProgram, SolverResult, require_found
from phflow.symbolic.costs import Curves, secants
from phflow.tolerances import STEEPEST, TINY, VARIABLE_UNIT

if TYPE_CHECKING:
    from phflow.methods.adjoint.projection_model import ProjectionModel

# The LP's unit for its variables shrinks with the steps, but not below this.
FINEST_VARIABLE_UNIT = 1e-5

# The breakpoints of a curved variable's pieces, as distances from its value in multiples of its box.
BREAKPOINTS = np.array([-4, -1, 0, 1, 4])
PLAIN = np.array([-np.inf, 0, np.inf])


def solve_elastic(
    problem: DiscreteProblem,
    point: Point,
    bounds: tuple[Array, Array],
    slack: SparseMatrix,
    price: Array,
    size: Array,
    deadline: Deadline | None = None,
) -> list[Array]:
    """Find the step within `bounds` that meets the linearized rows with the cheapest slack.

    Each column of `slack` has a `price` and a `size`, and may be added or subtracted. Return the step, and
    the amounts that are added followed by those that are subtracted.
    """
    zeros = np.zeros(2 * len(price))
    program = LinearProgram(
        np.concatenate([np.zeros(len(point.y)), price, price]),
        np.append(bounds[0] - point.y, zeros),
        np.append(bounds[1] - point.y, zeros + np.inf),
        Triplets.of(sparse.hstack([problem.jacobian(point).triplets().scipy(), slack, -slack])),
        problem.row_lower - point.activity,
        problem.row_upper - point.activity,
    )
    solver = LinearSolver(HIGHS, np.concatenate([problem.size, size, size]))
    return np.split(require_found(solver.solve(program, deadline, VARIABLE_UNIT)).x, [len(point.y)])


class ProjectionProgram:
    """min gradient·g over the steps g that keep y + g feasible for the linearized rows.

    This alone is the paper's LP: a Frank-Wolfe step. With curvature, the step of each curved variable is made
    of linear pieces, within a trust region (its box). The cost of a piece is the gradient plus the amount by
    which the slope of the curve's secant exceeds that of its tangent.
    """

    def __init__(self, problem: DiscreteProblem, options: Options, plain: bool) -> None:
        self._problem, self._options = problem, options
        self._offsets = PLAIN if plain else BREAKPOINTS
        self._straight = np.ones(len(problem.lower), dtype=bool)
        self._straight[problem.curved] = False
        of_pieces = np.tile(problem.curved, len(self._offsets) - 1)
        self._owner = np.append(np.flatnonzero(self._straight), of_pieces)
        self._solver = LinearSolver(options.solver, problem.size[self._owner], options.presolves)
        self._reach = problem.reach if plain else np.minimum(problem.reach, 100 * problem.size)
        self._jacobian: Matrix | None = None
        self._model: ProjectionModel | None = None
        self._dual = np.zeros(len(problem.row_lower))

    @property
    def shape(self) -> tuple[int, int]:
        return len(self._dual), len(self._owner)

    def solve(
        self, point: Point, gradient: Array, defect: Defect, curves: Curves | None, box: Array
    ) -> SolverResult:
        """Return the best step that also removes `defect`, with the duals of the rows."""
        problem = self._problem
        jacobian = problem.jacobian(point)
        if jacobian is not self._jacobian:
            self._jacobian, self._model = jacobian, None
            self._matrix = jacobian.columns(self._owner) if len(problem.curved) else jacobian
        y = np.clip(point.y, problem.lower, problem.upper)
        activity = np.clip(point.activity, problem.row_lower, problem.row_upper)
        # The LP starts from y clipped to its bounds, so the move onto the bounds is already part of the step.
        missing = defect.of_rows - jacobian.times(defect.of_variables) if defect else 0.0
        rows = problem.row_lower - activity + missing, problem.row_upper - activity + missing
        program = LinearProgram(*self._columns(y, gradient, curves, box), self._matrix, *rows)
        unit = VARIABLE_UNIT
        if len(problem.curved):
            usual_box = np.median(box / problem.size[problem.curved])
            unit = float(np.clip(usual_box, FINEST_VARIABLE_UNIT, VARIABLE_UNIT))
        solution = self._solve(program, y, unit, bool(defect))
        if not solution.found:
            return solution
        self._dual = solution.dual
        return replace(solution, x=np.bincount(self._owner, solution.x, len(y)) + defect.of_variables)

    def attainable(self, point: Point, defect: Defect) -> Defect:
        """Return half of the part of the defect that a step can remove under the linearized rows.

        Far from a solution, the linearized rows may not allow all of it to be removed.
        """
        problem, jacobian = self._problem, self._problem.jacobian(point).triplets().scipy()
        row_size = np.maximum(abs(jacobian) @ problem.size, TINY)
        slack, ones = sparse.diags_array(row_size), np.ones(len(row_size))
        bounds, deadline = within_reach(problem, point.y), self._options.deadline
        step, _ = solve_elastic(problem, point, bounds, slack, ones, ones, deadline)
        equal = problem.row_lower == problem.row_upper
        change = jacobian @ (step / 2)  # going half the way leaves the projection room to lower the cost
        within_defect = np.clip(change, np.minimum(defect.of_rows, 0), np.maximum(defect.of_rows, 0))
        rows = np.where(equal, change, within_defect)
        return Defect(defect.of_variables / 2, rows)

    def _columns(
        self, y: Array, gradient: Array, curves: Curves | None, box: Array
    ) -> tuple[Array, Array, Array]:
        problem, curved, straight = self._problem, self._problem.curved, self._straight
        if not len(curved):
            return gradient, problem.lower - y, problem.upper - y
        least, most = within_reach(problem, y, self._reach)
        breakpoints = np.clip(y[curved] + np.outer(self._offsets, box), least[curved], most[curved])
        widths = np.diff(breakpoints, axis=0)
        bend = np.zeros_like(widths)
        if curves is not None:
            bend = np.nan_to_num(secants(curves, breakpoints) - curves.slope(y[curved]))
        steepest = STEEPEST * np.abs(gradient * problem.size).max() / problem.size[curved]
        bend = np.clip(bend, -steepest, steepest) if steepest.all() else bend
        below = (self._offsets[:-1] < 0)[:, None]
        return (
            np.append(gradient[straight], gradient[curved] + bend),
            np.append((problem.lower - y)[straight], -widths * below),
            np.append((problem.upper - y)[straight], widths * ~below),
        )

    def _solve(self, program: LinearProgram, y: Array, unit: float, restoring: bool) -> SolverResult:
        if self._options.engine == "pyomo":
            from phflow.methods.adjoint.projection_model import ProjectionModel

            self._model = self._model or ProjectionModel(program.matrix)
            program = self._model.through_model(program)
        elif len(self._problem.curved) and not restoring and self._options.solver.allows_lemon:
            least, most = ((bound - y)[self._owner] for bound in within_reach(self._problem, y, self._reach))
            lower = np.maximum(program.lower, least)
            finite = replace(program, lower=lower, upper=np.minimum(program.upper, most))
            if solution := lemon.solve_circulation(finite, self._dual):
                return solution
        return self._solver.solve(program, self._options.deadline, unit)
