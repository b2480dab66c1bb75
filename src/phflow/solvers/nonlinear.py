"""A compiled model reduced and scaled for a nonlinear solver."""

from __future__ import annotations

from dataclasses import replace

import casadi
import numpy as np
from scipy import sparse

from phflow._common import Array
from phflow._libraries import SparseMatrix, Symbolic
from phflow.matrices import Triplets
from phflow.solvers.compiled import CompiledModel, Structure, Terms, is_power
from phflow.solvers.presolve.elimination import solve_for_states
from phflow.solvers.program import LinearProgram, SolverResult, row_sizes
from phflow.symbolic.translation import flat, to_casadi
from phflow.tolerances import LAST_DIGITS, NEGLIGIBLE


def _as_casadi(matrix: SparseMatrix) -> Symbolic:
    matrix = sparse.csc_array(matrix)
    matrix.sum_duplicates()
    pattern = casadi.Sparsity(*matrix.shape, matrix.indptr.tolist(), matrix.indices.tolist())
    return casadi.DM(pattern, matrix.data.tolist())


class ScaledProblem:
    """min f(y) subject to bounds on g(y) and y, where the model's variables are `basis @ y + offset`.

    `linear` holds the bounds and the linear parts of f and g; `f` and `g` are CasADi expressions in `y`.
    """

    def __init__(self, model: CompiledModel, structure: Structure) -> None:
        self.model, self._size = model, structure.size
        self.defined_beyond_bounds = True
        program = model.program
        matrix = program.matrix.triplets().scipy()
        free, spent = self._choose_variables(matrix, structure)
        self._free = free
        rows = np.setdiff1d(np.arange(matrix.shape[0]), np.append(spent, structure.redundant))
        # The bounds of an eliminated state become rows.
        limited = np.isfinite(program.lower) | np.isfinite(program.upper)
        bounded = np.flatnonzero(limited & (program.lower < program.upper) & ~free)
        stacked = sparse.vstack([matrix[rows], sparse.eye_array(len(free), format="csr")[bounded]]).tocsr()
        shift = stacked @ self.offset
        row_lower = np.append(program.row_lower[rows], program.lower[bounded]) - shift
        row_upper = np.append(program.row_upper[rows], program.upper[bounded]) - shift
        reduced = (stacked @ self.basis).tocsr()
        reduced.eliminate_zeros()
        source = np.append(rows, np.full(len(bounded), -1))
        keep = (np.diff(reduced.indptr) > 0) | np.isin(source, list(model.nonlinear_rows))
        slack = NEGLIGIBLE * (abs(stacked) @ np.maximum(structure.size, np.abs(self.offset)))
        self.contradictory = bool(np.any(~keep & ((row_lower > slack) | (row_upper < -slack))))
        self.source = source[keep]
        self.row_size = row_sizes(Triplets.of(reduced[keep]))
        self.objective_unit = structure.objective_size / 1000
        size = structure.size[free]
        self.linear = LinearProgram(
            self.basis.T @ program.cost / self.objective_unit,
            program.lower[free] / size,
            program.upper[free] / size,
            Triplets.of(sparse.diags_array(1 / self.row_size) @ reduced[keep]),
            row_lower[keep] / self.row_size,
            row_upper[keep] / self.row_size,
        )
        guess = np.array([variable.value for variable in model.variables], dtype=float)[free] / size
        self.start = np.clip(np.nan_to_num(guess), self.linear.lower, self.linear.upper)
        self._build_functions()

    def _choose_variables(self, matrix: SparseMatrix, structure: Structure) -> tuple[Array, Array]:
        """Set `basis` and `offset`. Return a mask of the columns that stay free, and the eliminated rows."""
        program, count = self.model.program, matrix.shape[1]
        mentioned = (np.bincount(matrix.indices, minlength=count) > 0) | (program.cost != 0)
        mentioned[self.model.columns(self.model.in_nonlinear_terms)] = True
        free = mentioned & (program.lower < program.upper)
        settled = np.where(free, 0.0, np.clip(0.0, program.lower, program.upper))
        scaling = sparse.diags_array(structure.size, format="csc")[:, free]
        self.basis, self.offset, spent = scaling.tocsr(), settled, np.empty(0, dtype=int)
        rows = structure.dynamics[structure.dynamics >= 0]
        rows = rows[program.row_lower[rows] == program.row_upper[rows]]
        if len(rows) and not np.isin(rows, list(self.model.nonlinear_rows)).any():
            states = np.flatnonzero(np.isin(np.flatnonzero(free), structure.states))
            right = program.row_lower[rows] - matrix[rows] @ settled
            if solved := solve_for_states(matrix[rows] @ scaling, right, states):
                self.basis, self.offset = (scaling @ solved[0]).tocsr(), settled + scaling @ solved[1]
                spent = rows[solved[2]]
                free[structure.states] = False
        return free, spent

    def _nonlinear_sum(self, summands: Terms, x: Symbolic) -> Symbolic:
        """Return a sum of terms as a CasADi expression. The many of the form a·x^p are passed as vectors."""
        column_of, total = self.model.column_of, casadi.SX(0)
        by_power: dict[float, list[tuple[int, float]]] = {}
        for factor, term in summands:
            if is_power(term):
                by_power.setdefault(term.args[1], []).append((column_of[id(term.args[0])], factor))
            else:
                self.defined_beyond_bounds = False
                total += factor * to_casadi(term, lambda variable: x[column_of[id(variable)]])
        for exponent, terms in by_power.items():
            columns, factors = zip(*terms, strict=True)
            # Ipopt may step onto or just below a bound of 0, where a fractional power is not smooth.
            base = x[list(columns)]
            if exponent % 1:
                base = casadi.sqrt(base**2 + (LAST_DIGITS * self._size[list(columns)]) ** 2)
            total += casadi.dot(casadi.SX(casadi.DM(factors)), base**exponent)
        return total

    def _build_functions(self) -> None:
        model, count = self.model, self.basis.shape[1]
        self.y = casadi.MX.sym("y", count)
        self.f = casadi.dot(casadi.DM(self.linear.cost), self.y)
        self.g = casadi.mtimes(_as_casadi(self.linear.matrix.triplets().scipy()), self.y)
        if not model.is_linear:
            y = casadi.SX.sym("y", count)
            x = casadi.mtimes(casadi.SX(_as_casadi(self.basis)), y) + self.offset
            f, g = casadi.SX(0), casadi.SX.zeros(len(self.source))
            if model.nonlinear_objective:
                f = self._nonlinear_sum(model.nonlinear_objective, x) / self.objective_unit
            for k in np.flatnonzero(np.isin(self.source, list(model.nonlinear_rows))).tolist():
                g[k] = self._nonlinear_sum(model.nonlinear_rows[self.source[k]], x) / self.row_size[k]
            self.f += casadi.Function("f", [y], [f])(self.y)
            if model.nonlinear_rows:
                self.g += casadi.Function("g", [y], [g])(self.y)
        self.f, self.g = casadi.densify(self.f), casadi.densify(self.g)

    def unscaled(self, solution: SolverResult) -> SolverResult:
        """Return the solution in the model's own variables and rows, with the bound that its duals prove."""
        if not len(solution.x) and self.basis.shape[1]:
            return solution
        y = np.clip(solution.x, self.linear.lower, self.linear.upper)
        dual = np.zeros(len(self.model.constraints))
        known = self.source >= 0
        dual[self.source[known]] = (solution.dual * self.objective_unit / self.row_size)[known]
        lagrangian = self.f - casadi.dot(casadi.DM(solution.dual), self.g)
        measure = casadi.Function("m", [self.y], [self.f, self.g, casadi.gradient(lagrangian, self.y)])
        value, activity, reduced = (flat(entry) for entry in measure(y))
        objective = float(value[0] * self.objective_unit + self.model.program.objective(self.offset))
        of_variables = np.full(len(self.offset), np.nan)
        of_variables[self._free] = reduced * self.objective_unit / self._size[self._free]
        return replace(
            solution,
            x=self.basis @ y + self.offset,
            dual=dual,
            reduced=of_variables,
            objective=objective,
            bound=objective - self.linear.gap(y, solution.dual, reduced, activity) * self.objective_unit,
            size=max(abs(objective), self.objective_unit),
        )
