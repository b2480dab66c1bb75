"""The objective of a model that phflow has filled, and its duals."""

from __future__ import annotations

import pyomo.core as pyo
from pyomo.core.base.expression import ScalarExpression
from pyomo.core.base.objective import ScalarObjective
from pyomo.core.expr import SumExpression

from phflow._libraries import Block, Component, Expr
from phflow.errors import InputError
from phflow.formulations.additions import all_variables


class _EndsTheFunctional:
    """Editing this component switches the objective from the squared cost to the cost itself.

    A term that the user adds must be added to the cost, not to its square, whichever solver runs next.
    """

    def set_value(self: Component, expression: Expr) -> None:
        if self.parent_block() is not None and len(self) and self.args[0] is not None:
            minimize_the_cost(self.parent_block())
        super().set_value(expression)  # type: ignore[misc]


class TotalCost(_EndsTheFunctional, ScalarExpression):
    """The `total_cost` of a static "phs" model."""


class _Criterion(_EndsTheFunctional, ScalarObjective):
    """The `objective` of a static "phs" model."""


class _Duals(pyo.Suffix):
    """Asks for no duals while the model has integers: Pyomo's interface to HiGHS would raise."""

    def import_enabled(self) -> bool:
        has_integers = any(x.is_integer() and not x.fixed for x in all_variables(self.model()))
        return super().import_enabled() and not has_integers


def add_objective(block: Block) -> None:
    """Minimize the cost or, in a static "phs" block, the paper's functional by way of `criterion`."""
    minimized, kind = block.total_cost, pyo.Objective
    if block.component("functional") is not None:
        block.criterion = minimized = pyo.Expression(expr=block.functional)
        kind = _Criterion
    # In a sum of one term: `objective.expr += …` would unwrap a bare name, and miss all later edits of it.
    block.objective = kind(expr=SumExpression([minimized]))


def add_duals(model: Block) -> None:
    model.dual = _Duals(direction=pyo.Suffix.IMPORT)


def minimizes_functional(block: Block) -> bool:
    """Return whether the model still minimizes the functional that phflow built."""
    criterion, origin = block.component("criterion"), getattr(block, "_phflow", None)
    if criterion is None or block.component("functional") is None or criterion.expr is not block.functional:
        return False
    return origin is None or origin.is_as_built(block.functional)


def minimize_the_cost(block: Block) -> None:
    """Minimize the cost in place of the functional. The two agree only in an unedited model."""
    if minimizes_functional(block):
        block.criterion.expr = block.total_cost
        if hasattr(block, "_phflow"):
            block._phflow.adopt(block.criterion)


def objective_of(model: Block, blocks: list[Block]) -> Component:
    """Return the one active objective or, if there is none, the total cost of all networks in the model."""
    objectives = list(model.component_data_objects(pyo.Objective, active=True))
    if len(objectives) > 1:
        names = ", ".join(objective.name for objective in objectives)
        raise InputError(f"the model needs exactly one active objective, but has: {names}")
    if not objectives:
        objectives.append(pyo.Objective(expr=sum(block.total_cost for block in blocks), name="total_cost"))
        objectives[0].construct()
    return objectives[0]
