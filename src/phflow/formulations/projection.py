"""The projection LP of the adjoint method, as a Pyomo model that is built once and updated in place."""

from __future__ import annotations

from typing import Any

import numpy as np
import pyomo.core as pyo

from phflow.formulations import terms
from phflow.network.graph import incident
from phflow.solvers.program import LinearProgram


def projection_model(program: LinearProgram) -> Any:
    """The step g that the gradient favours most, among those that keep w + g feasible:

    min  gradient·g   subject to   A g = 0,   lower − w ≤ g ≤ capacity − w

    g is `direction`. The rows, `balance`, take mutable sides: over time they hold the linearized
    dynamics and bounds too, and from an infeasible start they ask for the missing amounts.
    """
    rows, columns = program.matrix.shape
    model = pyo.ConcreteModel("projection")
    model.direction = pyo.Var(range(columns))
    for name, count in (("gradient", columns), ("least", rows), ("most", rows)):
        terms.add_mutable(model, name, range(count), [0.0] * count)
    direction, entries = list(model.direction.values()), program.matrix.triplets()
    products = list(map(terms.times, entries.value.tolist(), [direction[k] for k in entries.column.tolist()]))
    model.balance = pyo.Constraint(range(rows))
    for row, members in enumerate(incident(rows, entries.row)):
        model.balance[row] = (model.least[row], terms.total([products[k] for k in members]), model.most[row])
    model.objective = pyo.Objective(
        expr=terms.total(list(map(terms.times, model.gradient.values(), direction)))
    )
    update_projection(model, program)
    return model


def update_projection(model: Any, program: LinearProgram) -> None:
    terms.set_values(model.gradient.values(), program.cost)
    terms.set_bounds(model.direction.values(), program.lower, program.upper)
    terms.set_values(model.least.values(), np.asarray(program.row_lower))
    terms.set_values(model.most.values(), np.asarray(program.row_upper))
