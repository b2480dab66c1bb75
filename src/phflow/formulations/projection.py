"""The projection LP of the adjoint method, as a Pyomo model that is built once and updated in place."""

from __future__ import annotations

import pyomo.core as pyo

from phflow._common import Array
from phflow._libraries import Block, Expr
from phflow.matrices import Matrix
from phflow.network.graph import incident
from phflow.program.sums import fast_sum, products, times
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


def update_projection(
    model: Block, gradient: Array, bounds: tuple[Array, Array], sides: tuple[Array, Array]
) -> None:
    set_values(model.gradient, gradient)
    set_bounds(model.direction.values(), *bounds)
    set_values(model.least, sides[0])
    set_values(model.most, sides[1])
