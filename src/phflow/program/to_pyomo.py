"""A program as a Pyomo model, with one indexed component for each block.

The same code writes a static program and, given the collocation points, a program over time.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pyomo.core as pyo

from phflow._common import Array, Id
from phflow._libraries import Block, Component, Constraint, Expr, Variable
from phflow.deadline import check_deadline, with_deadline
from phflow.network.data import SLACK_SIGNS, Coupling
from phflow.network.graph import grouped
from phflow.network.profiles import weighted_sum
from phflow.network.rows import Rows
from phflow.program.matrices import Matrices, Places
from phflow.program.ports import Parts
from phflow.program.terms import fast_sum, products, times
from phflow.symbolic.pyomo_shortcuts import add_mutable, set_bounds
from phflow.symbolic.tracing import trace

# With one commodity, these blocks are further entries of `flow` and `balance`, under labels such as
# "mill (input)" or "tank (stock)@0". Any other block is a component of its own, with tuples as its index.
_AMONG_FLOWS = {
    "static": ("flow", "unmet", "unused", "input", "stock"),
    "collocated": ("flow", "unmet", "unused"),
}
_AMONG_BALANCES = ("balance", "cycle")


def id_set(keys: Iterable[Any]) -> Component:
    """Return a Pyomo Set of these ids, which may be tuples."""
    keys = list(keys)
    return pyo.Set(initialize=keys, dimen=len(keys[0]) if keys and isinstance(keys[0], tuple) else 1)


def _merged(blocks: Mapping[str, Places], names: Sequence[str], ids: Sequence[Id]) -> dict[str, Places]:
    """Return the blocks with those in `names` merged into one, which takes the first name and `ids`."""
    count = sum(len(blocks[name].places) for name in names if name in blocks)
    others = {name: block for name, block in blocks.items() if name not in names}
    return {names[0]: Places(list(ids)[:count], np.arange(count)), **others}


def _objects(entries: Iterable[Any]) -> Array:
    return np.fromiter(entries, dtype=object)


class Writer:
    """Fill a Pyomo block. Its tables have a row for each collocation point; a static program has one row."""

    def __init__(
        self, block: Block, form: Matrices, *time: Component, flow: str = "flow", **settings: Any
    ) -> None:
        """Add the sets and parameters. `flow` names the flow variable; `settings` go to the Param `cost`."""
        self.block, self.form, self._time, self._flow = block, form, time, flow
        self._count = len(time[0]) if time else 1
        self.variable_blocks, self.equation_blocks = dict(form.variables), dict(form.equations)
        network, self._sets = form.source, dict[str, Component]()
        if network.commodities is None:
            among_flows = _AMONG_FLOWS["collocated" if time else "static"]
            self.variable_blocks = _merged(form.variables, among_flows, form.edges.ids)
            self.equation_blocks = _merged(form.equations, _AMONG_BALANCES, form.nodes.ids)
            block.nodes = self._sets["balance"] = id_set(self.equation_blocks["balance"].keys)
            block.edges = self._sets["flow"] = id_set(self.variable_blocks["flow"].keys)
        else:
            block.nodes, block.edges = id_set(network.nodes.ids), id_set(network.edges.ids)
            block.commodities = id_set(network.many.ids)
            if form.horizon == network.horizon:  # no time in the index
                self._sets = {"flow": block.edges, "total_flow": block.edges}
                self._sets |= {"balance": block.nodes * block.commodities}
                self._sets |= {"commodity_flow": block.edges * block.commodities}
        self.supply = self._add_parameter("supply", "balance", self.equation_blocks, form.nodes)
        self.cost = self._add_parameter("cost", "flow", self.variable_blocks, form.edges, **settings)
        self.own_cost = self._add_own_costs() if network.commodities is not None else {}
        self.variables = np.empty((self._count, form.width), dtype=object)
        self.following: list[tuple[Variable, Expr]] = []  # variables whose upper bound follows a supply

    def _set_for(self, name: str, keys: Sequence[Any]) -> Component:
        return self._sets[name] if name in self._sets else id_set(keys)

    def _add_parameter(
        self, name: str, of: str, blocks: Mapping[str, Places], table: Rows, **settings: Any
    ) -> Array:
        """Add a mutable Param for a block's constant data. Return its entry for each table row, or None."""
        (keys, places), found = blocks[of], np.full(len(table), None)
        index = self._set_for(of, keys)
        if varying := table.profiles.get(name):
            constant = np.flatnonzero(~np.isin(places, list(varying)))
            index, places = id_set(keys[j] for j in constant.tolist()), places[constant]
        add_mutable(self.block, name, index, getattr(table, name)[places].tolist(), **settings)
        found[places] = _objects(self.block.component(name).values())
        return found

    def _add_own_costs(self) -> dict[int, Any]:
        """Add the Param `commodity_cost` for the commodities' constant costs. Return it by column."""
        edges, (keys, places) = self.form.edges, self.variable_blocks["commodity_flow"]
        order, values = dict(zip(places.tolist(), range(len(places)), strict=True)), {}
        for column, (total, size) in self.form.own_costs.items():
            own = weighted_sum([(1.0, edges.value("cost", column)), (size, edges.value("cost", total))])
            if isinstance(own, float):
                values[column] = own
        index = pyo.Set(
            initialize=[keys[order[column]] for column in values], dimen=len(keys[0]) if keys else 2
        )
        add_mutable(self.block, "commodity_cost", index, values.values())
        return dict(zip(values, self.block.commodity_cost.values(), strict=True))

    def add_variables(self, lower: Array, upper: Array) -> None:
        """Add all blocks of variables, with these bounds."""
        for name, (keys, places) in self.variable_blocks.items():
            if len(places) or name in ("flow", "commodity_flow") or self._time:
                variable = pyo.Var(self._set_for(name, keys), *self._time)
                self.block.add_component(self._flow if name == "flow" else name, variable)
                self.variables[:, places] = _objects(variable.values()).reshape(-1, self._count).T
                check_deadline()
        width = self.form.width
        set_bounds(self.variables.ravel(), lower[..., :width], upper[..., :width])
        for name in self.form.source.penalties:
            self._follow_supplies(name)
        inputs = self.form.variables.get("input")
        if inputs is not None and "input" not in self.variable_blocks and self.form.source.horizon is None:
            self.block.input = pyo.Reference(
                dict(zip(inputs.keys, self.variables[0, inputs.places], strict=True))
            )

    def _follow_supplies(self, name: str) -> None:
        """Bound "unmet" by max(−supply, 0) or "unused" by max(supply, 0), in terms of the mutable supply."""
        sign, places = SLACK_SIGNS[name], self.form.variables[name].places
        rows = (self.form.edges.tail if sign > 0 else self.form.edges.head)[places]
        for supply, variables in zip(self.supply[rows], self.variables[:, places].T, strict=True):
            for variable in variables if supply is not None else ():
                variable.setub(bound := (abs(supply) + supply if sign > 0 else abs(supply) - supply) / 2)
                self.following.append((variable, bound))

    def delivered(self, sent: Sequence[Variable]) -> list[Expr]:
        """Return gain·flow for each variable."""
        edges, arriving = self.form.edges, list(sent)
        for k in np.flatnonzero(edges.gain[: len(sent)] != 1).tolist():
            arriving[k] = times(float(edges.gain[k]), sent[k])
        for k, gain in edges.gain_function.items():
            arriving[k] = trace(f"the gain of edge {edges.ids[k]!r}", gain, sent[k]) * sent[k]
        return arriving

    def add_equations(
        self, supply: Array, delivered: list[list[Expr]], of_states: list[list[list[Expr]]] | None = None
    ) -> Array:
        """Add all blocks of equations, and return the table of their rows. The root has none.

        `delivered` is what each variable brings to its head; `of_states` are further terms for each row.
        """
        form, sent = self.form, self.variables.tolist()
        count, width, extra = len(form.nodes), form.width, form.extra
        parts = None
        if len(form.parts) > 1 and form.source.commodities is None:
            parts = Parts(self.block, form, sent, delivered, self._time)
        equations = []
        for j, sides in enumerate(_where_given(self.supply, supply)):
            check_deadline()
            leaving = grouped(count, form.edges.tail[:width], sent[j])
            arriving = grouped(count, form.edges.head[:width], delivered[j])
            if extra is not None:
                terms = products(extra.value.tolist(), self.variables[j, extra.column])
                for row, term in zip(extra.row.tolist(), terms, strict=True):
                    leaving[row].append(term)
            first = of_states[j] if of_states else [[]] * count
            rows = with_deadline(range(count - (form.root is not None)))
            equations.append([fast_sum(first[v] + leaving[v], minus=arriving[v]) == sides[v] for v in rows])

        table = np.full((self._count, count), None)
        for name, (keys, places) in self.equation_blocks.items():
            if (len(places) or name in ("balance", "total_flow")) and np.all(places < count):
                own = [equations[j][v] for v in places.tolist() for j in range(self._count)]
                if name == "balance" and parts is not None:
                    added = parts.add_balances(own)
                else:
                    added = self._add_constraint(name, own, self._set_for(name, keys), *self._time)
                table[:, places] = _objects(added).reshape(-1, self._count).T
        return table

    def _add_constraint(self, name: str, relations: Iterable[Any], *sets: Component) -> list[Constraint]:
        self.block.add_component(name, constraint := pyo.Constraint(*sets))
        indices = with_deadline(constraint.index_set())
        return [constraint.add(index, relation) for index, relation in zip(indices, relations, strict=True)]

    def add_side_rows(self) -> list[Constraint]:
        """Add the inequalities of a static program."""
        form, added = self.form, list[Constraint]()
        if form.side is not None:
            relations = as_relations(form.side, self.variables[0])
            for name, (keys, places) in self.equation_blocks.items():
                if len(places) and places[0] >= len(form.nodes):
                    own = [relations[k] for k in (places - len(form.nodes)).tolist()]
                    added += self._add_constraint(name, own, id_set(keys))
        return added

    def linear_costs(self, cost: Array, variables: Sequence[Variable]) -> list[Expr]:
        """Return the terms cost·x at one point. A commodity's own cost takes the place of the edge's."""
        factors, edges = _where_given(self.cost, cost[None])[0], self.form.edges
        for column, (total, size) in self.form.own_costs.items():
            own = self.own_cost.get(column, float(cost[column] + size * cost[total]))
            factors[column] = own - size * factors[total]
        terms = [times(c, x) for c, x in zip(factors, variables, strict=False) if type(c) is not float or c]
        for k in np.flatnonzero(edges.extra_slope).tolist():
            terms.append(times(float(edges.extra_slope[k]), variables[k]))
        return terms


def _where_given(parameters: Array, numbers: Array) -> list[list[Expr]]:
    """Return a table with the parameter where a column has one, and with its number elsewhere."""
    return [[x if p is None else p for p, x in zip(parameters, row, strict=True)] for row in numbers.tolist()]


def as_relations(rows: Coupling, variables: Sequence[Expr] | Array) -> list[Any]:
    """Return lower ≤ matrix·variables ≤ upper, row by row, as a Pyomo Constraint takes it."""
    entries = rows.matrix
    terms = products(entries.value.tolist(), (variables[k] for k in entries.column.tolist()))
    bodies = map(fast_sum, grouped(entries.shape[0], entries.row, terms))
    return [
        body == lower if lower == upper else (None if lower == -math.inf else lower, body, upper)
        for lower, body, upper in zip(rows.lower.tolist(), bodies, rows.upper.tolist(), strict=True)
    ]
