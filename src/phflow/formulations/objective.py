"""The objective of a model that phflow has filled."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

import pyomo.core as pyo

from phflow._libraries import Block


def add_objective(block: Block) -> None:
    functional = block.component("functional")
    block.objective = pyo.Objective(expr=block.total_cost if functional is None else functional)


@contextmanager
def objective_ensured(block: Block) -> Iterator[None]:
    """For the time of a solve, a model without an objective of its own minimizes the block's cost."""
    if list(block.model().component_data_objects(pyo.Objective, active=True)):
        yield
        return
    block._cost_objective = pyo.Objective(expr=block.total_cost)
    try:
        yield
    finally:
        block.del_component(block._cost_objective)
