"""What a built block remembers of its making, and how the user has edited it since."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import numpy as np
import pyomo.core as pyo

from phflow._common import Array, Id, brief, listing
from phflow._libraries import Block, Component, Constraint, Expr, Variable
from phflow.errors import InputError
from phflow.formulations.time_axis import TimeAxis
from phflow.grids.samples import Samples
from phflow.network.columns import Columns
from phflow.network.values import as_number
from phflow.symbolic.pyomo_shortcuts import bounds_of, forget_rule

if TYPE_CHECKING:
    from phflow.systems.control import ControlProblem

_EQUATIONS = (pyo.Constraint, pyo.Objective, pyo.Expression)
_READ_BACK = ("cost", "supply")
_SET_BY_SOLVE = ("piece", "piece_cost", "piece_offset", "power")


def _state(entry: Variable) -> object:
    """What an edit of a variable or a parameter would change."""
    if entry.ctype is pyo.Param:
        return entry.value
    if entry.fixed:
        return entry.bounds, entry.is_continuous(), entry.value
    return bounds_of(entry), entry.is_continuous()


@dataclass
class Origin:
    formulation: str
    source: Columns | ControlProblem  # what the block was built from
    balance: list[Constraint] = field(default_factory=list)  # by node and then by time
    axis: TimeAxis | None = None
    samples: Samples | None = None
    segments: int | None = None  # if the user chose their number
    equations: list[tuple[Constraint, Expr]] = field(default_factory=list)
    states: list[tuple[Variable, object]] = field(default_factory=list)

    @property
    def control_name(self) -> str | None:
        """The variable that is the flow of a static network."""
        if not isinstance(self.source, Columns) or self.source.horizon is not None:
            return None
        return "flow" if self.formulation == "mcnf" else "initial_flow"

    def remember(self, block: Block, before: set[str]) -> None:
        """Note the components that the builder added to `block`, which had those in `before`."""
        for component in _components(block, before):
            if component.local_name in (*_READ_BACK, *_SET_BY_SOLVE, self.control_name):
                continue
            if component.ctype in _EQUATIONS:
                forget_rule(component)
                self.equations += [(entry, entry.expr) for entry in component.values()]
            elif component.ctype is pyo.Var or (component.ctype is pyo.Param and component.mutable):
                self.states += [(entry, _state(entry)) for entry in component.values()]
        block._phflow = self

    def adopt(self, changed: Expr) -> None:
        """phflow itself has changed this named expression, so that is no edit."""
        self.equations = [(entry, entry.expr if entry is changed else old) for entry, old in self.equations]

    def changed_equations(self) -> list[str]:
        """The builder's constraints and objective that were replaced, reversed, switched off or deleted."""
        return [
            entry.name
            for entry, expression in self.equations
            if entry.parent_component() is None
            or entry.parent_block() is None
            or not entry.active
            or entry.expr is not expression
            or (entry.ctype is pyo.Objective and not entry.is_minimizing())
        ]

    def edits(self, block: Block) -> list[str]:
        """The names of all edits that a network cannot express."""
        own = {id(entry) for entry, _ in self.equations}
        rules = block.model().component_data_objects(active=True)
        decisive = (entry for entry in rules if hasattr(entry, "deactivate") and entry.ctype is not pyo.Block)
        added = [entry.name for entry in decisive if id(entry) not in own and entry.ctype is not pyo.Suffix]
        changed = [entry.name for entry, state in self.states if _state(entry) != state]
        if self.control_name:
            changed += [x.name for x in block.component(self.control_name).values() if not x.is_continuous()]
        return added + self.changed_equations() + changed

    def has_nonlinear_additions(self, block: Block) -> bool:
        """Of a nonlinear constraint or objective of the user's, phflow cannot know that it is convex."""
        own = {id(entry): expression for entry, expression in self.equations}
        costs = (block.total_cost, block.component("functional"))
        for entry in block.model().component_data_objects((pyo.Constraint, pyo.Objective), active=True):
            if own.get(id(entry)) is entry.expr or any(entry.expr is cost for cost in costs):
                continue
            body = entry if entry.ctype is pyo.Objective else entry.body
            if body.polynomial_degree() not in (0, 1):
                return True
        return False

    def load_flow(self, block: Block, flow: Array) -> None:
        """Leave in the model a static flow that was found without it."""
        for variable, value in zip(block.component(self.control_name).values(), flow.tolist(), strict=True):
            variable.set_value(value, skip_validation=True)

    def edited_network(self, block: Block) -> Columns:
        """The network with the block's present costs and supplies and, if static, bounds on the flow."""
        network = self.source
        assert isinstance(network, Columns)

        def read(parameter: Component, ids: Sequence[Id], original: Array) -> Array:
            rows = zip(ids, original, strict=True)
            return np.array(
                [
                    as_number(f"{parameter.name}[{k}]", parameter[k].value) if k in parameter else x
                    for k, x in rows
                ]
            )

        network = network.with_nodes(supply=read(block.supply, network.nodes.ids, network.nodes.supply))
        network = network.with_edges(cost=read(block.cost, network.edges.ids, network.edges.cost))
        if not self.control_name:
            return network
        flows = list(block.component(self.control_name).values())
        lower = np.array([-np.inf if x.lb is None else x.lb for x in flows], dtype=float)
        capacity = np.array([np.inf if x.ub is None else x.ub for x in flows], dtype=float)
        for k, x in enumerate(flows):
            if x.fixed and not (x.value is not None and lower[k] <= x.value <= capacity[k]):
                raise InputError(f"{x.name} is fixed at {x.value}, outside {lower[k]:g} to {capacity[k]:g}")
            if lower[k] > capacity[k]:
                raise InputError(
                    f"{x.name}: the lower bound {lower[k]:g} is above the capacity {capacity[k]:g}"
                )
            if x.fixed:
                lower[k] = capacity[k] = x.value
        return replace(network, edges=replace(network.edges, lower=lower, capacity=capacity))


def _components(block: Block, skipped: set[str]) -> Iterator[Component]:
    for component in block.component_objects(descend_into=False):
        if component.local_name in skipped or component.is_reference():
            continue
        yield component
        if component.ctype is pyo.Block:
            for inner in component.values():
                yield from _components(inner, set())


def find_block(model: Block) -> Block:
    """The block that `phflow.build` filled: `model` itself, or the only one inside it."""
    if not isinstance(model, pyo.Block | pyo.base.block.BlockData) or model.is_indexed():
        raise InputError(f"expected a Network or a model from phflow.build, not {brief(model)}")
    if hasattr(model, "_phflow"):
        return model
    built = [block for block in model.block_data_objects(active=True) if hasattr(block, "_phflow")]
    if not built:
        raise InputError("this model holds no block from phflow.build")
    if len(built) > 1:
        names = listing([block.name for block in built])
        raise InputError(f"this model holds several networks ({names}); pass the block whose result you want")
    return built[0]
