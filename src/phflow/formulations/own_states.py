"""States that the user adds to a time axis after pyomo.dae has discretized it."""

from __future__ import annotations

import itertools
from collections.abc import Iterable
from typing import Any

import pyomo.core as pyo
from pyomo.common.modeling import unique_component_name
from pyomo.dae import DerivativeVar

from phflow._libraries import Block, Component
from phflow.errors import InputError
from phflow.program.time_axis import TimeAxis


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
