"""Reads a table of scenarios: each row changes one edge or node, and an empty cell changes nothing."""

from __future__ import annotations

import math
import os
from pathlib import Path
from typing import Any
from unicodedata import normalize

from phflow._common import FilePath, Id, brief, suggestion
from phflow.errors import InputError
from phflow.io.tables.cells.numbers import Numbers
from phflow.io.tables.cells.sheet import Column
from phflow.io.tables.headings import EDGES, ENDS, NODES, Fit, key_of, plain
from phflow.io.tables.plain import columns_in, name_in
from phflow.network.data import NetworkData
from phflow.network.records import Row
from phflow.network.values import at_place

# What a column names, by its heading.
_NAMES = {"scenario": ("scenario", "name", "case"), "edge": ("edge", "arc"), "node": ("node",)}
_REMARKS = ("remark", "note", "comment", "description")
# By the key of a heading: the group of a node's data that it belongs to, and its name there.
_OF_NODES = {
    **{key: ("", key) for key in ("supply", "demand", "throughput")},
    **{f"input_{key}": ("input", key) for key in ("lower", "capacity", "cost", "fixed_cost", "ramp")},
    **{key: ("reservoir", key) for key in ("initial", "final", "final_value", "leak")},
    "storage": ("reservoir", "capacity"),
    "holding_cost": ("reservoir", "cost"),
}
_OF_EDGES = {key: ("", key) for key in ("lower", "capacity", "cost", "fixed_cost", "gain", "transit", "ramp")}
_KINDS = {"edges": (EDGES, _OF_EDGES), "nodes": (NODES, _OF_NODES)}


class _Names:
    """Finds the nodes and edges that cells name. The text "7" may mean the integer id 7."""

    def __init__(self, network: NetworkData) -> None:
        self._network = network
        self._known = {"node": network.nodes.ids, "edge": network.edges.ids}
        self._by_text = {kind: {str(name): name for name in ids} for kind, ids in self._known.items()}

    def find(self, kind: str, cell: Any) -> Id:
        if (text := str(name_in(cell))) not in self._by_text[kind]:
            raise InputError(f"unknown {kind} {brief(cell)}{suggestion(cell, self._known[kind])}")
        return self._by_text[kind][text]

    def between(self, tail: Any, head: Any) -> Id:
        nodes, edges = self._network.nodes, self._network.edges
        start, end = (nodes.ids.index(self.find("node", cell)) for cell in (tail, head))
        found = edges.named(((edges.tail == start) & (edges.head == end)).nonzero()[0])
        if len(found) != 1:
            fault = f"{len(found)} edges lead" if found else "no edge leads"
            raise InputError(f"{fault} from {brief(tail)} to {brief(head)}; name one under 'edge'")
        return found[0]

    def require_groups(self, node: Id, data: Row) -> None:
        """Refuse to add an input or a reservoir without a capacity, which would silently be unlimited."""
        nodes, controls = self._network.nodes, self._network.controls
        row = nodes.ids.index(node)
        has = {"input": row in controls.target[controls.is_pump == 0], "reservoir": nodes.reservoir[row]}
        for group, exists in has.items():
            if group in data and not exists and "capacity" not in data[group]:
                heading = "input capacity" if group == "input" else "storage"
                raise InputError(f"node {node!r} has no {group}; to add one, give its {heading} too")

    def target(self, cells: Row) -> tuple[str, Id] | None:
        named = cells.keys() - {"scenario"}
        if named == {"from", "to"}:
            return "edges", self.between(cells["from"], cells["to"])
        if named in ({"edge"}, {"node"}):
            return f"{min(named)}s", self.find(min(named), cells[min(named)])
        if named:
            raise InputError("a row names one edge, or its from and to, or one node")
        return None


def _key(column: Column, kind: str) -> tuple[str, str] | None:
    vocabulary, keys = _KINDS[kind]
    return keys.get(key_of(column.heading, vocabulary, Fit.USUAL) or "")


def _split_columns(columns: list[Column]) -> tuple[dict[str, Column], list[Column]]:
    """Return the columns that name the scenario, edge or node, and those that hold the new values."""
    naming, values = dict[str, Column](), []
    for column in columns:
        named = (role for role, headings in _NAMES.items() if plain(column.heading) in headings)
        role = next(named, None) or key_of(column.heading, ENDS, Fit.USUAL)
        if role and role not in naming:
            naming[role] = column
        elif _key(column, "edges") or _key(column, "nodes"):
            if {"(", "["} & set(column.heading):
                raise column.place().error(
                    f"{column} has a unit; give values in the network's own, without one"
                )
            values.append(column)
        elif plain(column.heading).removesuffix("s") not in _REMARKS:
            known = ["scenario", "edge", "from", "to", "node", *_OF_EDGES, *_OF_NODES]
            raise column.place().error(f"{column} is unknown or comes twice (known: {', '.join(known)})")
    if "scenario" not in naming:
        raise InputError("there is no column 'scenario'")
    return naming, values


def _enter(data: Row, kind: str, column: Column, value: float) -> None:
    if (found := _key(column, kind)) is None:
        hint = "; a node has a throughput, a storage and an input capacity or cost" if kind == "nodes" else ""
        raise InputError(f"{column} does not apply to {kind}{hint}")
    group, key = found
    key, value = ("supply", 0.0 - value) if key == "demand" else (key, value)
    own = data.setdefault(group, {}) if group else data
    if own.setdefault(key, value) != value:
        raise InputError(f"this scenario has set the {key} to {own[key]:g} already")


def _spelled_once(name: Id, spellings: dict[str, Id]) -> Id:
    """Return a scenario's name, refusing a second spelling of it that would split the scenario in two."""
    first = spellings.setdefault(normalize("NFKC", str(name)).casefold().strip(" ."), name)
    if normalize("NFC", str(first)) != normalize("NFC", str(name)):
        raise InputError(
            f"is the scenario {name!r} the same as {first!r}? Spell them alike, or further apart"
        )
    return first


def read_scenarios(
    path: FilePath, network: NetworkData, decimal: str | None = None, encoding: str | None = None
) -> dict[Id, Row]:
    """Read scenarios for `sweep`. A row without a scenario's name continues the scenario above."""
    with at_place(os.fspath(path)):
        naming, valued = _split_columns(columns_in(Path(path), encoding))
        numbers, names, scenarios, name = Numbers(decimal), _Names(network), dict[Id, Row](), None
        spellings: dict[str, Id] = {}
        numbers.consult(valued)
        values = {column: numbers.read(column, str(column.heading), math.inf)[0] for column in valued}
        for k in range(len(naming["scenario"])):
            cells = {role: column.cells[k] for role, column in naming.items() if column.filled[k]}
            given = [(column, float(x[k])) for column, x in values.items() if column.filled[k]]
            with at_place(naming["scenario"].place(k)):
                if (name := name_in(cells["scenario"]) if "scenario" in cells else name) is None:
                    raise InputError("the scenario has no name")
                scenario = scenarios.setdefault(_spelled_once(name, spellings), {})
                target = names.target(cells)
                if bool(target) != bool(given):
                    raise InputError("it gives no new value" if target else "it names no edge or node")
                if target:
                    kind, item = target
                    data = scenario.setdefault(kind, {}).setdefault(item, {})
                    for column, value in given:
                        _enter(data, kind, column, value)
                    if kind == "nodes":
                        names.require_groups(item, data)
        if not scenarios:
            raise InputError("there is no scenario under the headings")
    return scenarios
