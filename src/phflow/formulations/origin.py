"""What a built block remembers of its making, and how the user has edited it since."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import numpy as np
import pyomo.core as pyo
from pyomo.core.base import ConstraintData, ExpressionData, ObjectiveData

from phflow._common import Array, Id, brief, listing
from phflow._libraries import Block, Component, Constraint, Expr, Variable
from phflow.errors import InputError
from phflow.formulations.scaling import assign, declared_bounds, values_of
from phflow.formulations.time_axis import TimeAxis
from phflow.grids.samples import Samples
from phflow.network.columns import Columns
from phflow.network.commodities import Commodities
from phflow.network.values import as_number
from phflow.symbolic.pyomo_shortcuts import bounds_of, make_picklable
from phflow.tolerances import LARGEST

if TYPE_CHECKING:
    from phflow.grids.expansion import Expansion
    from phflow.systems.control import ControlProblem

_EQUATIONS = (pyo.Constraint, pyo.Objective, pyo.Expression)
_READ_BACK = ("cost", "supply", "fixed_cost", "commodity_cost")
_SET_BY_SOLVE = ("piece", "piece_cost", "piece_offset", "power", "use_limit")


def _state(entry: Variable) -> object:
    """What an edit of a variable or a parameter would change."""
    if entry.ctype is pyo.Param:
        return entry.value
    if entry.fixed:
        return entry.bounds, entry.is_continuous(), entry.value
    return bounds_of(entry), entry.is_continuous()


@dataclass(frozen=True)
class Edits:
    """Those that a network cannot express."""

    names: Sequence[str]
    of_constraints: bool  # the builder's own: replaced, switched off or deleted
    of_variables: bool  # the builder's own: other bounds, domains or fixed values


@dataclass(eq=False)
class Origin:
    formulation: str
    source: Columns | ControlProblem  # what the block was built from
    block: Block
    balance: list[Constraint] = field(default_factory=list)  # by node and then by time
    axis: TimeAxis | None = None
    samples: Samples | None = None
    segments: int | None = None  # if the user chose their number
    stated: Columns | None = None  # the user's network, of which `source` is a rewrite
    over_time: tuple[Columns, Expansion] | None = None  # if `source` is the time expansion of a network
    derived_limits: Array | None = None  # `use_limit`, as phflow has last set it
    equations: list[tuple[Constraint, Expr]] = field(default_factory=list)
    states: list[tuple[Variable, object]] = field(default_factory=list)
    variables: list[Component] = field(default_factory=list)

    def __post_init__(self) -> None:
        # By their first names: core.scale_model renames them.
        self._components = {
            part.local_name: part for part in self.block.component_objects(descend_into=False)
        }

    def __getitem__(self, name: str) -> Component:
        return self._components[name]

    def entries(self, *names: str) -> list[Variable | Constraint]:
        """Of those of these components that the block has."""
        return [entry for name in names if name in self._components for entry in self[name].values()]

    @property
    def network(self) -> Columns:
        assert isinstance(self.source, Columns)
        return self.source

    @property
    def control_name(self) -> str | None:
        """The variable that is the flow of a static network."""
        if not isinstance(self.source, Columns) or self.source.horizon is not None:
            return None
        return "flow" if self.formulation == "mcnf" else "initial_flow"

    @property
    def flows(self) -> list[Variable]:
        return self.entries(self.control_name or "")

    @property
    def priced(self) -> list[Constraint]:
        """The rows whose duals are a static network's prices."""
        return [*self.balance, *self.entries("ramp_limit", "total_flow")]

    def remember(self, before: set[str]) -> None:
        """Note the components that the builder added to the block, which had those in `before`."""
        for component in _components(self.block, before):
            make_picklable(component)
            self.variables += [component] if component.ctype is pyo.Var else []
            if component.local_name in (*_READ_BACK, *_SET_BY_SOLVE, self.control_name):
                continue
            if component.ctype in _EQUATIONS:
                self.equations += [(entry, entry.expr) for entry in component.values() if entry.active]
            elif component.ctype is pyo.Var or (component.ctype is pyo.Param and component.mutable):
                self.states += [(entry, _state(entry)) for entry in component.values()]
        self.block._phflow = self

    def is_as_built(self, named: Expr) -> bool:
        return any(entry is named and entry.expr is expression for entry, expression in self.equations)

    def adopt(self, changed: Expr) -> None:
        """phflow itself has changed this named expression, so that is no edit."""
        self.equations = [(entry, entry.expr if entry is changed else old) for entry, old in self.equations]

    def _changed(self) -> list[Constraint]:
        """The builder's equations that were replaced, reversed, switched off or deleted."""
        active = set(map(id, _rules_in(self.block)))
        return [
            entry
            for entry, expression in self.equations
            if (id(entry) not in active and not isinstance(entry, ExpressionData))
            or entry.expr is not expression
            or (isinstance(entry, ObjectiveData) and not entry.is_minimizing())
        ]

    def keeps_its_constraints(self) -> bool:
        return not any(isinstance(entry, ConstraintData) for entry in self._changed())

    def edits(self) -> Edits:
        """Another network in the same model counts as one, by the name of its block."""
        origins, changed = origins_in(self.block.model()), self._changed()
        built = {id(entry) for origin in origins for entry, _ in origin.equations}
        added = [entry for entry in _rules_in(self.block.model()) if id(entry) not in built]
        added += [origin.block for origin in origins if origin is not self]
        variables = [entry.name for entry, state in self.states if _state(entry) != state]
        if self.derived_limits is not None:
            limits = zip(self.entries("use_limit"), self.derived_limits.tolist(), strict=True)
            variables += [limit.name for limit, derived in limits if limit.value != derived]
        if self.control_name:
            domains = zip(self.flows, (self.network.edges.lot == 1).tolist(), strict=True)
            variables += [
                x.name
                for x, whole in domains
                if not (x.domain is pyo.Integers if whole else x.is_continuous())
            ]
        names = [entry.name for entry in added + changed] + variables + self._zones_with_other_roles()
        return Edits(names, any(isinstance(entry, ConstraintData) for entry in changed), bool(variables))

    def _zones_with_other_roles(self) -> list[str]:
        """The bounds that close a zone follow the supplies as they were built."""
        if not isinstance(self.source, Columns) or self.source.commodities is None:
            return []
        commodities, count, supplies = self.source.commodities, len(self.source.nodes), self.entries("supply")
        closed, names = np.flatnonzero(self.source.nodes.through == 0).tolist(), []
        for k in range(len(commodities)):
            built = np.sign(commodities.supplies(k, count))
            entries = ((supplies[v * len(commodities) + k], built[v]) for v in closed)
            names += [entry.name for entry, sign in entries if np.sign(entry.value) not in (0, sign)]
        return names

    def has_company(self) -> bool:
        """Whether the model has variables that this builder did not make."""
        own = set(map(id, self.variables))
        every = self.block.model().component_objects(pyo.Var, active=True)
        return any(id(variable) not in own and not variable.is_reference() for variable in every)

    def load_flow(self, flow: Array) -> None:
        """Leave in the model a static flow that was found without it."""
        assign(self.flows, flow)

    def objective_at(self, cost: float) -> float:
        """What the objective of a static model that is as it was built makes of a cost."""
        criterion = self.block.component("criterion")
        if criterion is None or self.axis is None or criterion.expr is not self["functional"]:
            return cost
        rate, power = cost / pyo.value(self["cost_unit"]), self["power"].value
        return self.axis.mesh.horizon * (max(rate, 0.0) ** 2 if power == 2 else rate)

    def _edited_commodities(self) -> Commodities:
        commodities = self.network.many
        supplies, costs = (
            [
                x.value if type(x.value) is float and abs(x.value) <= LARGEST else as_number(x.name, x.value)
                for x in entries
            ]
            for entries in (self.entries("supply"), self.entries("commodity_cost"))
        )
        present = iter(costs)
        own = {
            k: {e: cost if cost == np.inf else next(present) for e, cost in by_edge.items()}
            for k, by_edge in commodities.costs.items()
        }
        return replace(commodities.with_supplies(np.reshape(supplies, (-1, len(commodities))).T), costs=own)

    def edited_network(self) -> Columns:
        """The network with the block's present costs and supplies and, if static, bounds on the flow."""
        network, edges = self.network, self.network.edges

        def read(name: str, ids: Sequence[Id], original: Array) -> Array:
            parameter = self[name]
            values = [entry.value for entry in parameter.values()]
            if (
                len(values) == len(ids)
                and {*map(type, values)} <= {float}
                and np.all(np.abs(values) <= LARGEST)
            ):
                return np.array(values)
            rows = zip(ids, original, strict=True)
            return np.array(
                [
                    as_number(f"{parameter.name}[{k}]", parameter[k].value) if k in parameter else x
                    for k, x in rows
                ]
            )

        if network.commodities is None:
            supply = read("supply", network.nodes.ids, network.nodes.supply)
        else:
            supply, network = network.nodes.supply, replace(network, commodities=self._edited_commodities())
        if network.outside is not None and edges.lossless:
            supply[network.outside] -= supply.sum()
        network = network.with_nodes(supply=supply).with_edges(cost=read("cost", edges.ids, edges.cost))
        if not self.control_name:
            return network
        flows = self.flows
        (lower, capacity), values = declared_bounds(flows), values_of(flows)
        for k, x in enumerate(flows):
            if x.fixed and not lower[k] <= values[k] <= capacity[k]:
                raise InputError(f"{x.name} is fixed at {x.value}, outside {lower[k]:g} to {capacity[k]:g}")
            if lower[k] > capacity[k]:
                raise InputError(
                    f"{x.name}: the lower bound {lower[k]:g} is above the capacity {capacity[k]:g}"
                )
            if x.fixed:
                lower[k] = capacity[k] = values[k]
        if network.commodities is not None:  # their total is never negative
            lower = np.clip(0, lower, capacity)
        fixed_cost = np.array(edges.fixed_cost)
        fixed_cost[fixed_cost != 0] = [
            as_number(entry.name, entry.value) for entry in self.entries("fixed_cost")
        ]
        return network.with_edges(lower=lower, capacity=capacity, fixed_cost=fixed_cost)


def _rules_in(block: Block) -> Iterator[Constraint]:
    """All that decides the answer: active constraints, objectives, disjunctions and the like."""
    parts = (
        part for part in block.component_objects(active=True) if part.ctype not in (pyo.Block, pyo.Suffix)
    )
    return (entry for part in parts if hasattr(part, "deactivate") for entry in part.values() if entry.active)


def _components(block: Block, skipped: set[str]) -> Iterator[Component]:
    for component in block.component_objects(descend_into=False):
        if component.local_name in skipped or component.is_reference():
            continue
        yield component
        if component.ctype is pyo.Block:
            for inner in component.values():
                yield from _components(inner, set())


def origins_in(model: Block) -> list[Origin]:
    """Of all active blocks that `phflow.build` filled."""
    return [block._phflow for block in model.block_data_objects(active=True) if "_phflow" in vars(block)]


def find_origin(model: Block) -> Origin:
    """Of the block that `phflow.build` filled: `model` itself, or the only one inside it."""
    if not isinstance(model, pyo.Block | pyo.base.block.BlockData) or model.is_indexed():
        raise InputError(f"expected a Network or a model from phflow.build, not {brief(model)}")
    built = [model._phflow] if hasattr(model, "_phflow") else origins_in(model)
    if not built:
        raise InputError("this model holds no block from phflow.build")
    if len(built) > 1:
        names = listing([origin.block.name for origin in built])
        raise InputError(f"this model holds several networks ({names}); pass the block whose result you want")
    if built[0] not in origins_in(model.model()):
        raise InputError(f"the block {built[0].block.name!r} is deactivated, so it has no result")
    return built[0]
