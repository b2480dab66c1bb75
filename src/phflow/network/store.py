"""The nodes, edges and controls of one network while it is being described.

Removing an edge only marks it. The gaps are closed, all at once, when whole columns are next read. Until
then an edge's *slot*, its place in the columns, may lie behind its *row*, its place among those that remain.
"""

from __future__ import annotations

import copy
import datetime as dt
import itertools
import math
import threading
from bisect import bisect_left, bisect_right, insort
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from phflow._common import Array, Id, brief, suggestion
from phflow.errors import InputError
from phflow.network import records
from phflow.network.data import NetworkData, Terminal
from phflow.network.durations import without_durations
from phflow.network.labels import LazyIds, spell_edge_ids
from phflow.network.profiles import Series, undated
from phflow.network.records import Row
from phflow.network.rows import Controls, Edges, Nodes
from phflow.network.table import Table
from phflow.network.values import as_id

_CLOSING_GAPS = threading.Lock()  # threads that only read a network may share it


def _has_gain(row: Row) -> bool:
    return row.get("gain", 1) != 1 or "gain_function" in row


class Store:
    """A table each of nodes, edges and controls (inputs and pumps), with the ids of their rows."""

    def __init__(self) -> None:
        self.node_ids: Sequence[Id] = []  # a range for numbered nodes, until one more is added
        self._node_rows: dict[Id, int] = {}
        self.given_edge_ids: dict[int, Id] = {}
        self._taken_edge_ids: set[Id] = set()
        self.short_names: dict[Id, str] = {}  # what some nodes are called in the default ids of edges
        self._edge_ids: LazyIds | None = None
        self.nodes = Table(records.NODE_DEFAULTS)
        self._edges = Table(records.EDGE_DEFAULTS)
        self._controls = Table(records.CONTROL_DEFAULTS)
        self._control_rows: dict[tuple[bool, int], int] = {}  # by (is a pump, slot of its target)
        self.removed: list[int] = []  # the slots of removed edges, in rising order
        self.parts = [""]
        self.terminals: list[Terminal] = []
        self.time_unit = "h"
        self.has_durations = False  # some were turned into numbers, which hold only in this unit
        self.keeps_surplus = False  # supply that nobody demands may stay
        self.surplus: Id | None = None  # the node that takes it, once there is any
        # For "nodes" and "edges": the pandas table that was last made, and the slots edited since.
        self.listings: dict[str, tuple[Any, set[int]]] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"listings": {}}

    def copy(self) -> Store:
        self._close_gaps()
        twin = Store()
        vars(twin).update({name: copy.copy(value) for name, value in self.__getstate__().items()})
        twin._edge_ids = self._edge_ids
        return twin

    @property
    def edges(self) -> Table:
        self._close_gaps()
        return self._edges

    @edges.setter
    def edges(self, edges: Table) -> None:
        self._edges, self.listings = edges, {}

    @property
    def controls(self) -> Table:
        self._close_gaps()
        return self._controls

    @property
    def edge_count(self) -> int:
        return self._edges.size - len(self.removed)

    def _slot(self, row: int) -> int:
        """Return the slot of the edge in this row."""
        return row + bisect_right(range(len(self.removed)), row, key=lambda k: self.removed[k] - k)

    @property
    def node_rows(self) -> dict[Id, int]:
        if len(self._node_rows) < len(self.node_ids):
            self._node_rows = {node: k for k, node in enumerate(self.node_ids)}
        return self._node_rows

    def row_of(self, node: Any) -> int:
        row = self.node_rows.get(as_id(node))
        if row is None:
            raise InputError(f"unknown node {brief(node)}{suggestion(node, self.node_ids)}")
        return row

    def _find_edge(self, edge: Id) -> int | None:
        """Return the row of an edge, or None if there is none of this id."""
        slot = self._ids_by_slot().rows.get(edge)
        if slot is None:
            return None
        gaps = bisect_left(self.removed, slot)
        return None if self.removed[gaps : gaps + 1] == [slot] else slot - gaps

    def edge_row_of(self, edge: Any) -> int:
        row = self._find_edge(as_id(edge))
        if row is None:
            raise InputError(f"unknown edge {brief(edge)}{suggestion(edge, self.edge_ids())}")
        return row

    def _claim_node_id(self, node: Id) -> None:
        if node in self.node_rows:
            raise InputError(f"duplicate node id {node!r}")
        if not isinstance(self.node_ids, list):
            self.node_ids = list(self.node_ids)
        self._node_rows[node] = len(self.node_ids)
        self.node_ids.append(node)

    def claim_edge_id(self, row: int, edge: Id) -> None:
        self._close_gaps()
        if edge in self._taken_edge_ids:
            raise InputError(f"duplicate edge id {edge!r}")
        self._taken_edge_ids.add(edge)
        self.given_edge_ids[row], self._edge_ids = edge, None

    def without_durations(self, record: Row) -> Row:
        plain = without_durations(record, self.time_unit)
        self.has_durations |= plain is not record
        return plain

    def add_node(self, node: Any, record: Row) -> None:
        place = f"node {brief(as_id(node))}"
        try:
            row, control = records.node_rows(self.without_durations(record), place)
        except InputError as error:
            raise InputError(f"{place}: {error}") from None
        self._claim_node_id(as_id(node))
        if control is not None:
            self.controls.append(control | {"target": self.nodes.size})
        self.nodes.append(row)
        if self.keeps_surplus and (row["supply"] or control):
            self.balance_surplus({self.nodes.size - 1: 0.0})

    def add_edge(self, tail: Any, head: Any, edge: Any, record: Row) -> None:
        place = f"edge {f'{tail}->{head}' if edge is None else edge!r}"
        try:
            row, control = records.edge_rows(self.without_durations(record), place)
            row["tail"], row["head"] = self.row_of(tail), self.row_of(head)
        except InputError as error:
            raise InputError(f"{place}: {error}") from None
        edges = self.edges
        if edge is not None:
            self.claim_edge_id(edges.size, as_id(edge))
        if control is not None:
            self._controls.append(control | {"target": edges.size})
        edges.append(row)
        if self.keeps_surplus and _has_gain(row):
            self.balance_surplus()

    def replace_node(self, k: int, record: Row) -> None:
        row, control = records.node_rows(self.without_durations(record), f"node {self.node_ids[k]!r}")
        before = self._replace("nodes", k, row, control).get("supply", 0.0)
        if self.keeps_surplus and (row["supply"] != before or control):
            self.balance_surplus({k: before})

    def replace_edge(self, k: int, record: Row) -> None:
        slot = self._slot(k)
        place = f"edge {self._ids_by_slot()[slot]!r}"
        row, control = records.edge_rows(self.without_durations(record), place)
        self._replace("edges", slot, row, control)
        if self.keeps_surplus and _has_gain(row):
            self.balance_surplus()

    def _replace(self, name: str, slot: int, row: Row, control: Row | None) -> Row:
        """Replace the data of a node or an edge, and its input or pump. Return the row as it was."""
        before = next(self.by_slot(name).rows([slot]))
        place = {key: before[key] for key in ("tail", "head", "part") if key in before}
        self.by_slot(name).replace(slot, row | place)
        present = self._control_row(name, slot)
        if control is not None and present is not None:
            self._controls.replace(present, control | {"target": slot})
        elif control is not None:
            self._control_rows[name == "edges", slot] = self._controls.size
            self._controls.append(control | {"target": slot})
        elif present is not None:
            self._controls, self._control_rows = self._controls.without(np.array([present])), {}
        if name in self.listings:
            self.listings[name][1].add(slot)
        return before

    def known_surplus(self, but: Id | None) -> float | None:
        """Return by how much supply exceeds demand, leaving out one node; or None if the flow decides it."""
        edges, supply = self._edges, self.nodes.column("supply")
        varies = self._controls.size or edges.objects.get("gain_function") or self.nodes.objects.get("supply")
        if varies or (edges.column("gain") != 1).any():
            return None
        supply = supply if but is None else np.delete(supply, self.node_rows[but])
        return max(math.fsum(supply[supply != 0].tolist()), 0.0)

    def balance_surplus(self, before: Mapping[int, Any] | None = None) -> None:
        """Let the node "surplus" take, free of cost, what each supplier keeps. Add it once there is any.

        Each supplier has an edge to it, whose capacity is the supply. If the total is known, the node demands
        it. Otherwise the edges have a gain of 0, so that they take any amount. `before` holds, by row, the
        earlier supplies of the nodes that have changed.
        """
        total = self.known_surplus(but=self.surplus)
        self.keeps_surplus = False  # the edits below must not call this again
        try:
            if self.surplus is None and total != 0:
                self._add_surplus_node(gain=float(total is not None))
            elif self.surplus is not None:
                for k, supply in (before or {}).items():
                    self._follow_supply(k, supply, gain=float(total is not None))
            if self.surplus is not None:
                sink = self.node_rows[self.surplus]
                self.replace_node(sink, self.node_record(sink) | {"supply": 0.0 - (total or 0.0)})
                if total is None:
                    delivers = (self.edges.column("head") == sink) & (self.edges.column("gain") != 0)
                    for k in np.flatnonzero(delivers).tolist():
                        self.replace_edge(k, self.edge_record(k) | {"gain": 0.0})
        finally:
            self.keeps_surplus = True

    def _add_surplus_node(self, gain: float) -> None:
        supply, x, y = map(self.nodes.column, ("supply", "x", "y"))
        name = "surplus"
        while name in self.node_rows:
            name += "'"
        self.add_node(name, {"position": None if np.isnan(x).any() else [x.max(), y.min() - 1]})
        self.surplus = name
        for k in np.flatnonzero(supply > 0).tolist():
            self.add_edge(self.node_ids[k], name, None, {"capacity": supply[k], "gain": gain})

    def _follow_supply(self, k: int, before: Any, gain: float) -> None:
        """Let a node send as much to the surplus node as it now supplies."""
        node, after = self.node_ids[k], self.node_record(k).get("supply", 0.0)
        assert self.surplus is not None
        if node == self.surplus or not (isinstance(before, float) and isinstance(after, float)):
            return
        row = self._find_edge("->".join(str(self.short_names.get(v, v)) for v in (node, self.surplus)))
        if row is None and before <= 0 < after:
            self.add_edge(node, self.surplus, None, {"capacity": after, "gain": gain})
        elif row is not None and (record := self.edge_record(row)).get("capacity") == max(before, 0):
            # Any other capacity is a limit that the user has set.
            self.replace_edge(row, record | {"capacity": max(after, record.get("lower", 0.0))})

    def _control_row(self, name: str, slot: int) -> int | None:
        """Return the row of a node's input or an edge's pump, if it has one."""
        if len(self._control_rows) < self._controls.size:
            keys = (self._controls.column(column).tolist() for column in ("is_pump", "target"))
            self._control_rows = {key: k for k, key in enumerate(zip(*keys, strict=True))}
        return self._control_rows.get((name == "edges", slot))

    def _remove_controls(self, key: str, gone: Array) -> None:
        """Remove each "input" or "pump" whose target is in `gone`, which is sorted; renumber the others."""
        target, is_kind = self._controls.column("target"), self._controls.column("is_pump") == (key == "pump")
        moved = target - is_kind * np.searchsorted(gone, target)
        self._controls = self._controls.without(np.flatnonzero(is_kind & np.isin(target, gone)), target=moved)
        self._control_rows = {}

    def remove_edge(self, k: int) -> None:
        """Remove the edge in this row. The others keep their ids: "a->b#2" does not become "a->b"."""
        insort(self.removed, slot := self._slot(k))
        if "edges" in self.listings:
            self.listings["edges"][1].add(slot)

    def _close_gaps(self) -> None:
        if self.removed:
            with _CLOSING_GAPS:
                if self.removed:
                    self._delete_edges(self.removed)
                    self.removed = []

    def _delete_edges(self, slots: list[int]) -> None:
        """Take edges out of the columns, and renumber the ids, terminals and pumps of the others."""
        # An id such as "a->b#2" depends on other edges, so from now on it counts as given.
        numbered = {k: edge for k, edge in enumerate(self._ids_by_slot()) if "#" in str(edge)}
        kept, gone = self._explicit_ids_by_slot() | numbered, set(slots)
        self.given_edge_ids = {k - bisect_left(slots, k): edge for k, edge in kept.items() if k not in gone}
        self._taken_edge_ids, self._edge_ids = set(self.given_edge_ids.values()), None
        ends = (end for end in self.terminals if end.edge not in gone)
        self.terminals = [replace(end, edge=end.edge - bisect_left(slots, end.edge)) for end in ends]
        self.edges = self._edges.without(np.array(slots, dtype=int))
        self._remove_controls("pump", np.array(slots, dtype=int))

    def remove_node(self, k: int) -> None:
        """Remove a node with its edges."""
        is_incident = (self.edges.column("tail") == k) | (self.edges.column("head") == k)
        self._delete_edges(np.flatnonzero(is_incident).tolist())
        ends = {end: self.edges.column(end) - (self.edges.column(end) > k) for end in ("tail", "head")}
        self.edges, self.nodes = self.edges.with_columns(**ends), self.nodes.without(np.array([k]))
        self._remove_controls("input", np.array([k]))
        self.keeps_surplus &= self.node_ids[k] != self.surplus
        self.node_ids, self._node_rows = [*self.node_ids[:k], *self.node_ids[k + 1 :]], {}
        if self.keeps_surplus:
            self.balance_surplus()

    def add_plain_nodes(self, nodes: list[Id], columns: Mapping[str, Array]) -> None:
        """Add many nodes at once. The caller has validated their ids and their numbers."""
        if nodes:
            assert isinstance(self.node_ids, list)
            self._node_rows.update(zip(nodes, itertools.count(len(self.node_ids))))
            self.node_ids += nodes
            self.nodes.extend(len(nodes), columns)

    def fill(self, node_ids: Sequence[Id], nodes: Mapping[str, Array], edges: Mapping[str, Array]) -> None:
        """Take whole columns at once, into an empty store. The caller has checked them."""
        self.node_ids = node_ids
        self.nodes.extend(len(node_ids), nodes)
        self.edges.extend(len(edges["tail"]), edges)

    def by_slot(self, name: str) -> Table:
        """Return the table of "nodes" or "edges" without closing its gaps."""
        return self._edges if name == "edges" else self.nodes

    def edge_ids(self) -> LazyIds:
        self._close_gaps()
        return self._ids_by_slot()

    def _ids_by_slot(self) -> LazyIds:
        if self._edge_ids is None or len(self._edge_ids) != self._edges.size:
            ends, names = (self._edges.column("tail"), self._edges.column("head")), self.node_ids[:]
            names = [self.short_names.get(node, node) for node in names] if self.short_names else names
            self._edge_ids = LazyIds(
                self._edges.size, spell_edge_ids, names, *ends, dict(self.given_edge_ids)
            )
        return self._edge_ids

    def explicit_edge_ids(self) -> dict[int, Id]:
        """Return, by row, the ids that a file has to state."""
        self._close_gaps()
        return self._explicit_ids_by_slot()

    def _explicit_ids_by_slot(self) -> dict[int, Id]:
        shortened = [self.node_rows[node] for node in self.short_names if node in self.node_rows]
        rows = np.flatnonzero(np.isin(self._edges.column("head"), shortened)).tolist() if shortened else []
        return {k: self._ids_by_slot()[k] for k in rows} | self.given_edge_ids

    def absorb(self, name: str, part: Store) -> None:
        """Append a copy of a part, its ids prefixed by the copy's name."""
        first_node, first_edge, first_part = self.nodes.size, self.edges.size, len(self.parts)
        self.parts += [f"{name}.{path}" if path else name for path in part.parts]
        for node in part.node_ids:
            self._claim_node_id(f"{name}.{node}")
        for k, edge in enumerate(part.edge_ids()):
            self.claim_edge_id(first_edge + k, f"{name}.{edge}")
        for end in part.terminals:
            ports = tuple(f"{name}.{port}" for port in end.ports)
            self.terminals.append(Terminal(first_edge + end.edge, end.at_head, ports))
        offsets: dict[str, Any] = {"tail": first_node, "head": first_node, "part": first_part}
        offsets["target"] = np.where(part.controls.column("is_pump"), first_edge, first_node)
        for mine, theirs in zip(self._tables, part._tables, strict=True):
            names = {*theirs.numbers, *(offsets.keys() & theirs.defaults.keys())}
            shifted = {column: theirs.column(column) + offsets.get(column, 0) for column in names}
            mine.extend(theirs.size, shifted, theirs.objects)

    @property
    def _tables(self) -> tuple[Table, Table, Table]:
        return self.nodes, self.edges, self.controls

    def control_records(self, key: str) -> dict[int, Row]:
        rows = (row for row in self.controls.rows() if ("is_pump" in row) == (key == "pump"))
        return {row.get("target", 0): {key: records.priced_record(row)} for row in rows}

    def record(self, name: str, slot: int, keep_series: bool = False) -> Row:
        """Return the data of one of the "nodes" or "edges", as the keywords of `add_node` or `add_edge`.

        Series are as a file holds them; with `keep_series` they stay objects, which keeps their time zone.
        """

        def described(table: Table, k: int) -> Row:
            row = next(table.rows([k]))
            record = records.node_record(row) if table is self.nodes else records.priced_record(row)
            return record | {key: x for key, x in row.items() if keep_series and isinstance(x, Series)}

        record = described(self.by_slot(name), slot)
        if (control := self._control_row(name, slot)) is not None:
            record["pump" if name == "edges" else "input"] = described(self._controls, control)
        return record

    def node_record(self, k: int) -> Row:
        return self.record("nodes", k, keep_series=True)

    def edge_record(self, k: int) -> Row:
        return self.record("edges", self._slot(k), keep_series=True)

    def node_records(self) -> Iterator[Row]:
        inputs = self.control_records("input")
        for k, row in enumerate(self.nodes.rows()):
            yield {"id": self.node_ids[k]} | records.node_record(row) | inputs.get(k, {})

    def edge_records(self) -> Iterator[Row]:
        pumps, ids = self.control_records("pump"), self.explicit_edge_ids()
        for k, row in enumerate(self.edges.rows()):
            yield (
                {"from": self.node_ids[row.get("tail", 0)], "to": self.node_ids[row.get("head", 0)]}
                | ({"id": ids[k]} if k in ids else {})
                | records.priced_record(row)
                | pumps.get(k, {})
            )

    def objects(self) -> Iterator[Any]:
        """Yield all values that are not numbers: series, functions and piecewise costs."""
        return (item for table in self._tables for by in table.objects.values() for item in by.values())

    def freeze(self, name: str, horizon: float | None, start: dt.datetime | None, unit: str) -> NetworkData:
        """Return the store as immutable arrays, in which dates have become times since `start`."""

        def contents(table: Table) -> dict[str, Any]:
            filled = {key: by_row for key, by_row in table.objects.items() if by_row}
            objects = {
                key: {k: undated(by[k], start, unit) for k in sorted(by)} for key, by in filled.items()
            }
            profiles = {key: objects.pop(key) for key in list(objects) if key in table.defaults}
            return {**table.columns(), **objects, "profiles": profiles}

        nodes = Nodes(ids=self.node_ids[:], **contents(self.nodes))
        edges = Edges(ids=self.edge_ids(), **contents(self.edges))
        targets = zip(self.controls.column("is_pump"), self.controls.column("target"), strict=True)
        control_ids = [edges.ids[k] if is_pump else nodes.ids[k] for is_pump, k in targets]
        controls = Controls(ids=control_ids, **contents(self.controls))
        layout = tuple(self.parts), tuple(self.terminals)
        return NetworkData(nodes, edges, controls, name, horizon, start, unit, *layout)
