"""Models that still hold the disjunctions of Pyomo.GDP, or logical constraints."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import pyomo.core as pyo

from phflow._libraries import Block, Variable
from phflow.errors import InputError
from phflow.formulations.record import BuildRecord
from phflow.tolerances import UNLIMITED

_LOGICAL = ("Disjunction", "LogicalConstraint")  # by name: Pyomo.GDP is loaded only by those who use it


def all_variables(model: Block) -> list[Variable]:
    """Return all variables of a model, including those inside disjuncts."""
    return list(model.component_data_objects(pyo.Var, descend_into=_kinds_of_block(model)))


def _kinds_of_block(model: Block) -> list[type]:
    return [pyo.Block, *(kind for kind in model.collect_ctypes() if kind.__name__ == "Disjunct")]


def in_plain_form(records: list[BuildRecord]) -> tuple[list[BuildRecord], Callable[[], None]]:
    """Return the records in a model without logic, and a function that copies its solution back.

    Where there is logic, that is a copy: the user's model keeps its disjunctions, for further edits.
    """
    model, copies = records[0].block.model(), dict[int, Any]()
    if not any(kind.__name__ in _LOGICAL for kind in model.collect_ctypes(active=True)):
        return records, lambda: None
    twin, everywhere = model.clone(copies), _kinds_of_block(model)
    plain = [copies[id(record)] for record in records]
    _transform(twin, plain)

    def take_over() -> None:
        for variable in all_variables(model):
            if not variable.fixed:
                variable.set_value(copies[id(variable)].value, skip_validation=True)
        for truth in model.component_data_objects(pyo.BooleanVar, descend_into=everywhere):
            binary = copies[id(truth)].get_associated_binary()
            if not truth.fixed and binary is not None and binary.value is not None:
                truth.value = binary.value > 0.5
        if isinstance(duals := model.component("dual"), pyo.Suffix):
            rows = model.component_data_objects(pyo.Constraint, active=True)
            duals.clear()
            duals.update((row, twin.dual[copies[id(row)]]) for row in rows if copies[id(row)] in twin.dual)

    return plain, take_over


def _transform(model: Block, records: list[BuildRecord]) -> None:
    """Apply the hull reformulation. It needs bounds; huge ones will do, since phflow tightens them."""
    import pyomo.environ  # noqa: F401 (registers the transformations)
    from pyomo.gdp import GDP_Error

    for record in (record for record in records if record.entries("piece")):
        # The pieces will be read as the whole curve, also the hull's copies of them: see approximations.py.
        record["piece_cost"].store_values(1.0)
        record["piece_offset"].set_value(0.0)
        record["piece"].setlb(None)
        record["piece"].setub(None)
    for variable in all_variables(model):
        lower, upper = variable.bounds
        variable.bounds = -UNLIMITED if lower is None else lower, UNLIMITED if upper is None else upper
    try:
        pyo.TransformationFactory("contrib.logical_to_disjunctive").apply_to(model)
        pyo.TransformationFactory("gdp.hull").apply_to(model)
    except (GDP_Error, ValueError) as error:
        raise InputError(f"the model's logic cannot be written as constraints: {error}") from None
