"""Solving a model that the user built, and perhaps edited."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import pyomo.core as pyo

from phflow._common import listing
from phflow._libraries import Block
from phflow.errors import InputError
from phflow.formulations.origin import Origin
from phflow.methods.driver import solve_source
from phflow.methods.feasibility import balanced, require_solvable
from phflow.methods.static import conclude
from phflow.methods.task import Answer, Options
from phflow.network.columns import Columns
from phflow.symbolic.convexity import is_convex_problem

_NATIVE = {"mcnf": "lp", "phs": "direct"}


def solve_block(block: Block, options: Options) -> Any:
    """The formulation's own method solves the very model. Any other solves the network behind it."""
    origin: Origin = block._phflow
    native, edits = _NATIVE[origin.formulation], origin.edits(block)
    source = origin.edited_network(block) if isinstance(origin.source, Columns) else origin.source
    if options.method != native or (options.engine == "arrays" and native == "lp"):
        if edits:
            user = f"method {options.method!r}" if options.method != native else "engine 'arrays'"
            raise InputError(
                f"{user} cannot honour the edit of {listing(edits)}; "
                f"method {native!r} with the Pyomo engine can, on this {origin.formulation!r} model"
            )
        segments = origin.segments if options.method == "lp" else None
        result = solve_source(source, replace(options, segments=options.segments or segments))
        if origin.control_name:
            for variable, value in zip(
                block.component(origin.control_name).values(), result._flow, strict=True
            ):
                variable.set_value(float(value), skip_validation=True)
        return result
    for name in ("segments", "scheme", "elements", "step", "horizon"):
        if getattr(options, name) is not None:
            raise InputError(f"{name} is fixed when a model is built; pass it to phflow.build")
    with _objective_ensured(block):
        if not isinstance(source, Columns):
            from phflow.methods.systems import solve_control_block

            return solve_control_block(block, options, not _has_nonlinear_additions(block, origin))
        convex = is_convex_problem(source) and not _has_nonlinear_additions(block, origin)
        if source.horizon is not None:
            from phflow.methods.over_time import solve_timed_block

            return solve_timed_block(block, source, options, convex, edits)
        return conclude(
            source, options, convex, lambda options: _run(block, source, options, convex, edits), edits
        )


def _run(block: Block, network: Columns, options: Options, convex: bool, edits: list[str]) -> Answer:
    if not block._phflow.changed_equations():
        balanced(network)
    if options.method == "lp":
        from phflow.methods.lp import solve_lp_model

        return solve_lp_model(block, network, options)
    from phflow.methods.direct import solve_direct_model

    if not edits:
        require_solvable(balanced(network))
    return solve_direct_model(block, block._phflow, network, options, convex, bool(edits))


def _has_nonlinear_additions(block: Block, origin: Origin) -> bool:
    """Of a nonlinear constraint or objective of the user's, phflow cannot know that it is convex."""
    own = {id(entry): expression for entry, expression in origin.equations}
    known = (block.total_cost, block.component("functional"))
    for entry in block.model().component_data_objects((pyo.Constraint, pyo.Objective), active=True):
        is_added = own.get(id(entry)) is not entry.expr and not any(entry.expr is cost for cost in known)
        if is_added and (entry if entry.ctype is pyo.Objective else entry.body).polynomial_degree() not in (
            0,
            1,
        ):
            return True
    return False


@contextmanager
def _objective_ensured(block: Block) -> Iterator[None]:
    """A model without an objective of its own minimizes the block's cost."""
    if any(True for _ in block.model().component_data_objects(pyo.Objective, active=True)):
        yield
        return
    block._cost_objective = pyo.Objective(expr=block.total_cost)
    try:
        yield
    finally:
        block.del_component(block._cost_objective)
