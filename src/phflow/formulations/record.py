"""The record that `build` leaves in a block, by which `solve` finds out what the user has edited."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pyomo.core as pyo
from pyomo.core.base import ConstraintData, ExpressionData, ObjectiveData

from phflow._common import Array, Id, brief, listing, outside_phflow
from phflow._libraries import Block, Component, Constraint, Expr, Variable
from phflow.errors import InputError, InputWarning
from phflow.formulations.edits import Edits
from phflow.network.data import NetworkData
from phflow.network.values import as_number
from phflow.program.matrices import Matrices, with_root_balanced
from phflow.program.samples import Samples
from phflow.program.terms import assign, declared_bounds, values_of
from phflow.program.time_axis import TimeAxis
from phflow.program.to_pyomo import Writer
from phflow.symbolic.pyomo_shortcuts import bounds_of, make_picklable
from phflow.tolerances import LARGEST

if TYPE_CHECKING:
    from phflow.program.expansion import Expansion
    from phflow.systems.control import ControlProblem

    class NetworkModel(pyo.ConcreteModel):
        """For type checkers only, so that they know a Result comes of it. It is a plain ConcreteModel."""

else:
    NetworkModel = pyo.ConcreteModel

_EQUATIONS = (pyo.Constraint, pyo.Objective, pyo.Expression)
_READ_BACK = ("cost", "supply", "fixed_cost", "commodity_cost")
_SET_BY_SOLVE = ("piece", "piece_cost", "piece_offset", "power", "use_limit")


def _state(entry: Variable) -> object:
    """Return all that an edit of a variable or a parameter could change."""
    if entry.ctype is pyo.Param:
        return entry.value
    if entry.fixed:
        return entry.bounds, entry.is_continuous(), entry.value
    return bounds_of(entry), entry.is_continuous()


@dataclass(eq=False)
class BuildRecord:
    """What was written into a block, kept as `block._phflow`. `record[name]` is a component of it."""

    formulation: str
    source: NetworkData | ControlProblem  # what the block was built from
    block: Block
    matrices: Matrices | None = None  # the program that was written into it
    columns: Array = field(default_factory=lambda: np.empty((0, 0)))  # its variables, a row per point in time
    rows: list[Constraint] = field(default_factory=list)  # its equations, point by point; None for the root
    costs: Array = field(default_factory=lambda: np.empty(0))  # the parameter of each variable, or None
    supplies: Array = field(default_factory=lambda: np.empty(0))  # that of each equation
    own_costs: Mapping[int, Any] = field(default_factory=dict)
    following: list[tuple[Variable, Expr]] = field(default_factory=list)  # bounds that follow a supply
    axis: TimeAxis | None = None
    samples: Samples | None = None
    segments: int | None = None  # if the user chose their number
    stated: NetworkData | None = None  # the user's network, of which `source` is a rewrite
    surplus_node: Id | None = None  # the node that `keep_surplus` has added
    over_time: tuple[NetworkData, Expansion] | None = None  # if `source` is the time expansion of a network
    derived_limits: Array | None = None  # `use_limit`, as phflow has last set it
    equations: list[tuple[Constraint, Expr]] = field(default_factory=list)
    states: list[tuple[Variable, object]] = field(default_factory=list)
    variables: list[Component] = field(default_factory=list)

    def __post_init__(self) -> None:
        # By their first names: core.scale_model renames them.
        self._components = {
            part.local_name: part for part in self.block.component_objects(descend_into=False)
        }

    @classmethod
    def of(cls, formulation: str, writer: Writer, rows: list[Constraint], **more: Any) -> BuildRecord:
        form = writer.form
        # The model of a time-expanded network stands for that static network, and not for the one over time.
        source = form.source if form.horizon == form.source.horizon else form.as_one_block()
        parameters = writer.cost, writer.supply, writer.own_cost, writer.following
        return cls(formulation, source, writer.block, form, writer.variables, rows, *parameters, **more)

    @property
    def control_problem(self) -> ControlProblem:
        assert not isinstance(self.source, NetworkData)
        return self.source

    @property
    def form(self) -> Matrices:
        assert self.matrices is not None
        return self.matrices

    def __getitem__(self, name: str) -> Component:
        return self._components[name]

    def entries(self, *names: str) -> list[Variable | Constraint]:
        """Return the entries of the named components, skipping any that the block lacks."""
        return [entry for name in names if name in self._components for entry in self[name].values()]

    @property
    def network(self) -> NetworkData:
        assert isinstance(self.source, NetworkData)
        return self.source

    @property
    def control_name(self) -> str | None:
        """The name of the Var that holds a static network's flow; None for any other problem."""
        if not isinstance(self.source, NetworkData) or self.source.horizon is not None:
            return None
        return "flow" if self.formulation == "mcnf" else "initial_flow"

    @property
    def flows(self) -> list[Variable]:
        """All variables of a static program."""
        return self.columns[0].tolist() if self.control_name else []

    def remember(self, before: set[str]) -> None:
        """Take a snapshot of the components that were built, which are those not named in `before`."""
        following = {id(variable) for variable, _ in self.following}
        for component in _components(self.block, before):
            make_picklable(component)
            self.variables += [component] if component.ctype is pyo.Var else []
            if component.local_name in (*_READ_BACK, *_SET_BY_SOLVE, self.control_name):
                continue
            if component.ctype in _EQUATIONS:
                self.equations += [(entry, entry.expr) for entry in component.values() if entry.active]
            elif component.ctype is pyo.Var or (component.ctype is pyo.Param and component.mutable):
                self.states += [(x, _state(x)) for x in component.values() if id(x) not in following]
        self.block._phflow = self

    def is_as_built(self, named: Expr) -> bool:
        return any(entry is named and entry.expr is expression for entry, expression in self.equations)

    def adopt(self, changed: Expr) -> None:
        """Accept a named expression that phflow itself has changed, so that it counts as no edit."""
        self.equations = [(entry, entry.expr if entry is changed else old) for entry, old in self.equations]

    def _changed(self) -> list[Constraint]:
        """Return the built constraints, objectives and expressions that were changed or switched off."""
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

    def _require_pieces_as_laid(self) -> None:
        """Every solve lays the pieces of a congested edge anew, which would undo an edit of them."""
        slopes = zip(self.entries("piece_cost"), getattr(self.block, "_laid_slopes", ()), strict=True)
        edited = [x for x, laid in slopes if x.value != laid] + [x for x in self.entries("piece") if x.fixed]
        if edited:
            raise InputError(
                f"{edited[0].name} was changed, but phflow solves the true congestion curve and lays its "
                "pieces anew. Edit cost or flow instead, or give the edge a piecewise cost"
            )

    def edits(self) -> Edits:
        """Compare the model with the snapshot. Another network in the same model counts as an edit."""
        self._require_pieces_as_laid()
        records, changed = records_in(self.block.model()), self._changed()
        built = {id(entry) for record in records for entry, _ in record.equations}
        added = [entry for entry in _rules_in(self.block.model()) if id(entry) not in built]
        added += [record.block for record in records if record is not self]
        variables = [entry.name for entry, state in self.states if _state(entry) != state]
        variables += [x.name for x, bound in self.following if x.fixed or x.lb != 0 or x.upper is not bound]
        if self.derived_limits is not None:
            limits = zip(self.entries("use_limit"), self.derived_limits.tolist(), strict=True)
            variables += [limit.name for limit, derived in limits if limit.value != derived]
        if self.control_name:
            domains = zip(self.flows, (self.form.edges.lot == 1).tolist(), strict=False)
            variables += [
                x.name
                for x, whole in domains
                if not (x.domain is pyo.Integers if whole else x.is_continuous())
            ]
        else:
            variables += [x.name for x, _ in self.following if not x.is_continuous()]
        names = [entry.name for entry in added + changed] + variables + self._zones_with_other_roles()
        return Edits(names, any(isinstance(entry, ConstraintData) for entry in changed), bool(variables))

    def _edited_supplies(self) -> list[tuple[Variable, Id, float]]:
        """Return each `supply` parameter that was edited, with its node and the value it was built with."""
        return [
            (entry, index[0] if isinstance(index := entry.index(), tuple) else index, built)
            for entry, built in zip(self.supplies, self.form.nodes.supply.tolist(), strict=True)
            if entry is not None and entry.value != built
        ]

    def _zones_with_other_roles(self) -> list[str]:
        """Name the supplies at zones whose sign was edited: the zones were closed for the old signs."""
        if self.stated is None or self.stated.commodities is None or self.stated.nodes.through.all():
            return []
        zones = set(self.stated.nodes.named(np.flatnonzero(self.stated.nodes.through == 0)))
        return [
            entry.name
            for entry, node, built in self._edited_supplies()
            if node in zones and np.sign(entry.value) not in (0, np.sign(built))
        ]

    def _newly_negative(self) -> list[str]:
        """Name the flows that may now be negative, though a fixed cost or a throughput was built one way."""
        if self.stated is None or self.network.commodities is not None:
            return []
        edges = (self.over_time[0] if self.over_time else self.network).edges
        halves = len(self.stated.nodes) + np.arange(len(edges.split_nodes))  # "v (in)" and "v (out)"
        at_halves = np.isin(edges.tail, halves) | np.isin(edges.head, halves)
        rows = np.flatnonzero((at_halves | (edges.fixed_cost[edges.payers] != 0)) & (edges.lower >= 0))
        if self.over_time:
            copies = (
                layer.places[:, np.isin(layer.rows, rows)].ravel() for layer in self.over_time[1].layers
            )
            rows = np.concatenate(list(copies))
        flows = self.columns[:, rows].ravel().tolist()
        return [x.name for x, lower in zip(flows, declared_bounds(flows)[0], strict=True) if lower < 0]

    def warn_of_stale_bounds(self, edits: Edits) -> None:
        """Warn if an edit has left behind the bounds or constraints that were derived from the old value."""
        edited = self._edited_supplies() if self.surplus_node is not None else []
        if edited and all(node != self.surplus_node for _, node, _ in edited):
            stale = f"{edited[0][0].name} was edited, but node {self.surplus_node!r} and its edges"
        elif not edits.of_variables and (names := self._zones_with_other_roles()):
            stale = f"{names[0]} has changed its sign at a zone, but the bounds that close the zone"
        elif names := self._newly_negative():
            stale = f"{names[0]} may now be negative, but the one-way rows of its fixed cost or throughput"
        else:
            return
        warnings.warn(
            f"{stale} are still as they were built. The model is solved as it stands; "
            "edit them too, or change the network and build it again",
            InputWarning,
            stacklevel=outside_phflow(),
        )

    def has_other_variables(self) -> bool:
        """Return whether the model has variables that were not built with this block."""
        own = set(map(id, self.variables))
        every = self.block.model().component_objects(pyo.Var, active=True)
        return any(id(variable) not in own and not variable.is_reference() for variable in every)

    def load_flow(self, flow: Array) -> None:
        """Leave in the model a static flow that was found without it."""
        assign(self.flows, flow[: self.form.width])

    def objective_at(self, cost: float) -> float:
        """Return the value that an unedited static model's objective takes at this total cost."""
        criterion = self.block.component("criterion")
        if criterion is None or self.axis is None or criterion.expr is not self["functional"]:
            return cost
        rate, power = cost / pyo.value(self["cost_unit"]), self["power"].value
        return self.axis.mesh.horizon * (max(rate, 0.0) ** 2 if power == 2 else rate)

    def _edited_variables(self) -> dict[str, Array]:
        """Return the present costs of all variables and, in a static model, the bounds of the flows."""
        edges = self.form.edges
        found = {"cost": _present(self.costs, edges.cost)}
        for column, (total, size) in self.form.own_costs.items():
            if column in self.own_costs:
                own = self.own_costs[column]
                found["cost"][column] = as_number(own.name, own.value) - size * found["cost"][total]
        if not self.control_name:
            return found
        flows, lower, capacity = self.flows, np.array(edges.lower), np.array(edges.capacity)
        lower[: len(flows)], capacity[: len(flows)] = declared_bounds(flows)
        values = values_of(flows)
        for k in np.flatnonzero(np.array([x is not None for x in self.costs])).tolist():
            if (x := flows[k]).fixed and not lower[k] <= values[k] <= capacity[k]:
                raise InputError(f"{x.name} is fixed at {x.value}, outside {lower[k]:g} to {capacity[k]:g}")
            if lower[k] > capacity[k]:
                raise InputError(
                    f"{x.name}: the lower bound {lower[k]:g} is above the capacity {capacity[k]:g}"
                )
            if x.fixed:
                lower[k] = capacity[k] = values[k]
        if self.form.source.commodities is not None:  # their total is never negative
            lower = np.where(self.form.is_in("flow"), np.clip(0, lower, capacity), lower)
        fixed_cost = np.array(edges.fixed_cost)
        fixed_cost[fixed_cost != 0] = [as_number(x.name, x.value) for x in self.entries("fixed_cost")]
        return found | {"lower": lower, "capacity": capacity, "fixed_cost": fixed_cost}

    def edited_network(self) -> NetworkData:
        """Return the network with the block's present costs and supplies and, if static, bounds."""
        network, form, columns = self.network, self.form, self._edited_variables()
        supply = _present(self.supplies, form.nodes.supply)
        if isinstance(network, Matrices):
            return with_root_balanced(network.with_nodes(supply=supply).with_edges(**columns))

        def of_block(name: str) -> dict[str, Any]:
            return {key: values[form.variables[name].places] for key, values in columns.items()}

        network = replace(
            network.with_edges(**of_block("flow")),
            penalties={name: of_block(name)["cost"] for name in network.penalties},
        )
        if self.control_name and len(network.controls):
            network = replace(network, controls=replace(network.controls, **of_block("input")))
        if network.commodities is None:
            return network.with_nodes(supply=supply[: len(network.nodes)])
        commodities, count = network.commodities, len(network.commodities)
        costs = {k: dict(own) for k, own in commodities.costs.items()}
        for column, own in self.own_costs.items():
            e, k = divmod(column - len(network.edges), count)
            costs[k][e] = float(own.value)
        table = supply[: len(network.nodes) * count].reshape(-1, count).T
        return replace(network, commodities=replace(commodities.with_supplies(table), costs=costs))


def _present(parameters: Array, built: Array) -> Array:
    """Return the present value of each parameter, and the `built` one where there is no parameter."""
    values = [
        x if entry is None else entry.value for entry, x in zip(parameters, built.tolist(), strict=True)
    ]
    if {*map(type, values)} <= {float} and np.all(np.abs(values) <= LARGEST):
        return np.array(values)
    return np.array(
        [x if p is None else as_number(p.name, x) for p, x in zip(parameters, values, strict=True)]
    )


def _rules_in(block: Block) -> Iterator[Constraint]:
    """Yield all that decides the answer: active constraints, objectives, disjunctions and the like."""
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


def records_in(model: Block) -> list[BuildRecord]:
    """Return the records of all active blocks that `phflow.build` has filled."""
    return [block._phflow for block in model.block_data_objects(active=True) if "_phflow" in vars(block)]


def find_record(model: Block) -> BuildRecord:
    """Return the record of `model` itself, or of the only built block inside it."""
    if not isinstance(model, pyo.Block | pyo.base.block.BlockData) or model.is_indexed():
        raise InputError(f"expected a Network or a model from phflow.build, not {brief(model)}")
    built = [model._phflow] if hasattr(model, "_phflow") else records_in(model)
    if not built:
        raise InputError("this model holds no block from phflow.build")
    if len(built) > 1:
        names = listing([record.block.name for record in built])
        raise InputError(f"this model holds several networks ({names}); pass the block whose result you want")
    if built[0] not in records_in(model.model()):
        raise InputError(f"the block {built[0].block.name!r} is deactivated, so it has no result")
    return built[0]
