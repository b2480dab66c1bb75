"""What users add to a model that no solver takes as it is: states of their own, disjunctions and logic."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable
from typing import Any

import pyomo.core as pyo
from pyomo.common.modeling import unique_component_name
from pyomo.dae import DerivativeVar

from phflow._libraries import Block, Component, Variable
from phflow.errors import InputError
from phflow.formulations.record import BuildRecord
from phflow.program.time_axis import TimeAxis
from phflow.tolerances import UNLIMITED

_LOGICAL = ("Disjunction", "LogicalConstraint")  # by name: Pyomo.GDP is loaded only by those who use it


def discretize_own_states(model: Block, axes: Iterable[tuple[Component, TimeAxis]]) -> None:
    """Add collocation equations for the user's DerivativeVars. `axes` pairs each time set with its grid."""
    axis_of = {id(time_set): axis for time_set, axis in axes}
    for rate in list(model.component_objects(DerivativeVar, active=True)):
        time_set, *higher = rate.get_continuousset_list()
        if higher or id(time_set) not in axis_of:
            raise InputError(
                f"the derivative {rate.name!r} has no equations yet. phflow adds them for a first derivative "
                "by the `t` of a block that it built; for any other, apply one of pyomo.dae's transformations"
            )
        _add_equations(rate, time_set, axis_of[id(time_set)])


def _add_equations(rate: Component, time_set: Component, axis: TimeAxis) -> None:
    """state(t) = state(start) + length·Σ weight·rate(point), at each point of an element and at its end."""
    state, block, scheme = rate.get_state_var(), rate.parent_block(), axis.scheme
    subsets = list(state.index_set().subsets())
    place = sum(
        subset.dimen for subset in itertools.takewhile(lambda subset: subset is not time_set, subsets)
    )
    indices = (index if isinstance(index, tuple) else (index,) for index in state)
    others = dict.fromkeys((index[:place], index[place + 1 :]) for index in indices)
    equations, count = pyo.Constraint(state.index_set()), len(scheme.points)
    block.add_component(unique_component_name(block, f"{rate.local_name}_disc_eq"), equations)
    for (before, after), (k, (start, end)) in itertools.product(
        others, enumerate(itertools.pairwise(axis.ends))
    ):

        def at(t: float, before: Any = before, after: Any = after) -> tuple[Any, ...]:
            return (*before, t, *after)

        points = axis.points[k * count : (k + 1) * count]
        weights = dict(zip(points, scheme.butcher.tolist(), strict=True)) | {end: scheme.weights.tolist()}
        for t, row in weights.items():
            change = sum((end - start) * weight * rate[at(s)] for weight, s in zip(row, points, strict=True))
            equations[at(t)] = state[at(t)] == state[at(start)] + change
    block.reclassify_component_type(rate, pyo.Var)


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
