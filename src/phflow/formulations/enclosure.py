"""Bounds that hold between the collocation points too.

A polynomial stays between its Bernstein coefficients, and these are linear in its values at the points.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import pyomo.core as pyo

from phflow._common import Array, Id
from phflow._libraries import Block, Component, Variable
from phflow.formulations.sums import fast_sum, products
from phflow.formulations.time_axis import TimeAxis
from phflow.grids.schemes import hull


def _add_range(
    constraint: Component, index: Any, lower: float, row: list[float], values: list[Variable], upper: float
) -> None:
    if lower < upper and (lower > -math.inf or upper < math.inf):
        body = fast_sum(products(row, values))
        constraint[index] = (
            None if lower == -math.inf else lower,
            body,
            None if upper == math.inf else upper,
        )


def enclose_controls(
    block: Block,
    name: str,
    axis: TimeAxis,
    table: list[list[Variable]],
    keys: Mapping[int, Id],
    bounds: tuple[Array, Array],
) -> None:
    """`table` and `bounds` have a row per collocation point; `keys` names the columns to enclose."""
    block.add_component(name, constraint := pyo.Constraint(pyo.Any))
    rows, count = hull(axis.scheme.points).tolist(), len(axis.scheme.points)
    lower, upper = (bound.tolist() for bound in bounds)
    for point, t in enumerate(axis.points):
        element = table[point - point % count : point - point % count + count]
        for k, key in keys.items():
            values = [at_point[k] for at_point in element]
            _add_range(constraint, (key, t), lower[point][k], rows[point % count], values, upper[point][k])


def enclose_states(
    block: Block, name: str, axis: TimeAxis, state: Component, ids: Component, bounds: tuple[Array, Array]
) -> None:
    """The outer coefficients are the states at the element's ends, which have bounds of their own."""
    block.add_component(name, constraint := pyo.Constraint(pyo.Any))
    rows, count = hull(axis.scheme.state_points)[1:-1].tolist(), len(axis.scheme.points)
    for element, start in enumerate(axis.ends[:-1]):
        times = [start, *axis.points[element * count : (element + 1) * count]]
        for key, lower, upper in zip(ids, *(bound.tolist() for bound in bounds), strict=True):
            for t, row in zip(times[1:], rows, strict=False):
                _add_range(constraint, (key, t), lower, row, [state[key, s] for s in times], upper)
