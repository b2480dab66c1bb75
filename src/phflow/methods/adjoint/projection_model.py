"""The projection LP as a Pyomo model, which is built once and updated in place."""

from __future__ import annotations

import pyomo.core as pyo
from pyomo.common.gc_manager import PauseGC

from phflow._libraries import Block, Expr
from phflow.matrices import Matrix
from phflow.network.graph import incident
from phflow.program.terms import fast_sum, products, times
from phflow.solvers.compiled import CompiledModel
from phflow.solvers.program import LinearProgram
from phflow.symbolic.pyomo_shortcuts import add_mutable, set_bounds, set_values


def projection_model(matrix: Matrix) -> Block:
    """Build the LP for the best descent direction g among those that keep w + g feasible:

    min  gradient·g   subject to   A g = 0,   lower − w ≤ g ≤ capacity − w

    g is `direction`. The rows, `balance`, take mutable sides: over time they hold the linearized
    dynamics and bounds too, and from an infeasible start they ask for the missing amounts.
    """
    rows, columns = matrix.shape
    model = pyo.ConcreteModel("projection")
    model.direction = pyo.Var(range(columns))
    add_mutable(model, "gradient", range(columns), [0.0] * columns)
    add_mutable(model, "least", range(rows), [0.0] * rows)
    add_mutable(model, "most", range(rows), [0.0] * rows)
    g, entries = list(model.direction.values()), matrix.triplets()
    a, column, in_row = entries.value.tolist(), entries.column.tolist(), incident(rows, entries.row)

    @model.Constraint(range(rows))
    def balance(m: Block, i: int) -> Expr:
        return m.least[i], fast_sum([times(a[k], g[column[k]]) for k in in_row[i]]), m.most[i]

    model.objective = pyo.Objective(expr=fast_sum(products(model.gradient.values(), g)))
    return model


class ProjectionModel:
    """Built once for a matrix, and updated in place for each step."""

    def __init__(self, matrix: Matrix) -> None:
        with PauseGC():
            self._model = projection_model(matrix)
        self._compiled: CompiledModel | None = None

    def through_model(self, program: LinearProgram) -> LinearProgram:
        """Write the program's data into the model, and read the model for the solver."""
        with PauseGC():
            set_values(self._model.gradient, program.cost)
            set_bounds(self._model.direction.values(), program.lower, program.upper)
            set_values(self._model.least, program.row_lower)
            set_values(self._model.most, program.row_upper)
            if self._compiled is None:
                self._compiled = CompiledModel(self._model, self._model.objective)
            else:
                self._compiled.refresh(rows=True)
        return self._compiled.program
