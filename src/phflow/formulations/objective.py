"""The objective of a model that phflow has filled, and its duals."""

from __future__ import annotations

from functools import partial

import pyomo.core as pyo
from pyomo.core.expr import SumExpression

from phflow._libraries import Block, Component, Expr
from phflow.errors import InputError
from phflow.formulations.disjunctions import all_variables


def add_objective(block: Block) -> None:
    """A static "phs" block minimizes the paper's functional, by way of `criterion`."""
    minimized = block.total_cost
    if block.component("functional") is not None:
        block.criterion = minimized = pyo.Expression(expr=block.functional)
    # In a sum of one term: `objective.expr += …` would unwrap a bare name, and miss all later edits of it.
    block.objective = pyo.Objective(expr=SumExpression([minimized]))


def minimizes_functional(block: Block) -> bool:
    """Whether the criterion is the functional that phflow built."""
    criterion, origin = block.component("criterion"), getattr(block, "_phflow", None)
    if criterion is None or block.component("functional") is None or criterion.expr is not block.functional:
        return False
    return origin is None or origin.is_as_built(block.functional)


def minimize_the_cost(block: Block) -> None:
    """The functional stands in for the cost only as long as nothing else is changed."""
    if minimizes_functional(block):
        block.criterion.expr = block.total_cost
        if hasattr(block, "_phflow"):
            block._phflow.adopt(block.criterion)


def _set_after_ending_the_functional(block: Block, component: Component, expression: Expr) -> None:
    minimize_the_cost(block)
    type(component).set_value(component, expression)


def follow_edits_of_the_objective(block: Block) -> None:
    """A toll or a term that the user adds must meet the cost, not its square; whichever solver runs next."""
    for component in (block.total_cost, block.objective) if minimizes_functional(block) else ():
        component.set_value = partial(_set_after_ending_the_functional, block, component)


def _wants_duals(suffix: Component) -> bool:
    variables = all_variables(suffix.model())
    return type(suffix).import_enabled(suffix) and not any(x.is_integer() and not x.fixed for x in variables)


def add_duals(model: Block) -> None:
    """While the model has integers it asks for no duals: Pyomo's interface to HiGHS would raise."""
    model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    model.dual.import_enabled = partial(_wants_duals, model.dual)


def objective_of(model: Block, blocks: list[Block]) -> Component:
    """The one active objective. A model without any minimizes the cost of all its networks."""
    objectives = list(model.component_data_objects(pyo.Objective, active=True))
    if len(objectives) > 1:
        names = ", ".join(objective.name for objective in objectives)
        raise InputError(f"the model needs exactly one active objective, but has: {names}")
    if not objectives:
        objectives.append(pyo.Objective(expr=sum(block.total_cost for block in blocks), name="total_cost"))
        objectives[0].construct()
    return objectives[0]
