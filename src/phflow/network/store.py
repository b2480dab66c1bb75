"""The nodes, edges and controls of one network while it is being described."""

from __future__ import annotations

import copy
import datetime as dt
import itertools
from bisect import bisect_left
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from phflow._common import Array, Id, brief, suggestion
from phflow.errors import InputError
from phflow.network import records
from phflow.network.columns import Columns, Controls, Edges, Nodes, Terminal
from phflow.network.durations import without_durations
from phflow.network.ids import EdgeIds
from phflow.network.profiles import Series, time_since
from phflow.network.records import Row
from phflow.network.table import Table
from phflow.network.values import as_id


def _series_in(row: Row) -> Row:
    """As they are: their records would lose a time zone."""
    return {key: item for key, item in row.items() if isinstance(item, Series)}


class Store:
    def __init__(self) -> None:
        self.node_ids: Sequence[Id] = []  # a range for numbered nodes, until one more is added
        self._node_rows: dict[Id, int] = {}
        self.given_edge_ids: dict[int, Id] = {}
        self._taken_edge_ids: set[Id] = set()
        self.short_names: dict[Id, str] = {}  # what some nodes are called in the default ids of edges
        self._edge_ids: EdgeIds | None = None
        self.nodes = Table(records.NODE_DEFAULTS)
        self.edges = Table(records.EDGE_DEFAULTS)
        self.controls = Table(records.CONTROL_DEFAULTS)
        self.parts = [""]
        self.terminals: list[Terminal] = []
        self.time_unit = "h"
        self.has_durations = False  # some were turned into numbers, which hold only in this unit

    def copy(self) -> Store:
        twin = Store()
        vars(twin).update({name: copy.copy(value) for name, value in vars(self).items()})
        twin._edge_ids = self._edge_ids
        return twin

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

    def edge_row_of(self, edge: Any) -> int:
        row = self.edge_ids().rows.get(as_id(edge))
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

    def add_edge(self, tail: Any, head: Any, edge: Any, record: Row) -> None:
        place = f"edge {f'{tail}->{head}' if edge is None else edge!r}"
        try:
            row, control = records.edge_rows(self.without_durations(record), place)
            row["tail"], row["head"] = self.row_of(tail), self.row_of(head)
        except InputError as error:
            raise InputError(f"{place}: {error}") from None
        if edge is not None:
            self.claim_edge_id(self.edges.size, as_id(edge))
        if control is not None:
            self.controls.append(control | {"target": self.edges.size})
        self.edges.append(row)

    def replace_node(self, k: int, record: Row) -> None:
        row, control = records.node_rows(self.without_durations(record), f"node {self.node_ids[k]!r}")
        self.nodes.replace(k, row)
        self._replace_control("input", k, control)

    def replace_edge(self, k: int, record: Row) -> None:
        row, control = records.edge_rows(self.without_durations(record), f"edge {self.edge_ids()[k]!r}")
        self.edges.replace(k, row | {end: int(self.edges.column(end)[k]) for end in ("tail", "head")})
        self._replace_control("pump", k, control)

    def _controls_of(self, key: str, targets: Any) -> Array:
        is_kind = self.controls.column("is_pump") == (key == "pump")
        return np.flatnonzero(is_kind & np.isin(self.controls.column("target"), targets))

    def _replace_control(self, key: str, target: int, control: Row | None) -> None:
        present = self._controls_of(key, target)
        if control is None:
            self.controls = self.controls.without(present) if len(present) else self.controls
        elif len(present):
            self.controls.replace(int(present[0]), control | {"target": target})
        else:
            self.controls.append(control | {"target": target})

    def _remove_controls(self, key: str, gone: Array) -> None:
        """Those of the nodes or edges that are `gone`, in rising order. The other targets move up."""
        target, is_kind = self.controls.column("target"), self.controls.column("is_pump") == (key == "pump")
        moved = target - is_kind * np.searchsorted(gone, target)
        self.controls = self.controls.without(self._controls_of(key, gone), target=moved)

    def remove_edges(self, rows: Array) -> None:
        """The others keep their ids: "a->b#2" does not become "a->b"."""
        ids, gone = self.edge_ids(), set(rows.tolist())
        kept = self.explicit_edge_ids() | {k: ids[k] for k in ids.numbered}
        self.given_edge_ids = {k - bisect_left(rows, k): edge for k, edge in kept.items() if k not in gone}
        self._taken_edge_ids, self._edge_ids = set(self.given_edge_ids.values()), None
        self.edges = self.edges.without(rows)
        self._remove_controls("pump", rows)

    def remove_node(self, k: int) -> None:
        """With its edges."""
        self.remove_edges(np.flatnonzero((self.edges.column("tail") == k) | (self.edges.column("head") == k)))
        ends = {end: self.edges.column(end) - (self.edges.column(end) > k) for end in ("tail", "head")}
        self.edges, self.nodes = self.edges.with_columns(**ends), self.nodes.without(np.array([k]))
        self._remove_controls("input", np.array([k]))
        self.node_ids, self._node_rows = [*self.node_ids[:k], *self.node_ids[k + 1 :]], {}

    def add_plain_nodes(self, nodes: list[Id], columns: Mapping[str, Array]) -> None:
        """Many at once. The caller has checked their ids and their numbers."""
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

    def edge_ids(self) -> EdgeIds:
        if self._edge_ids is None or len(self._edge_ids) != self.edges.size:
            ends, names = (self.edges.column("tail"), self.edges.column("head")), self.node_ids[:]
            names = [self.short_names.get(node, node) for node in names] if self.short_names else names
            self._edge_ids = EdgeIds(names, *ends, dict(self.given_edge_ids))
        return self._edge_ids

    def explicit_edge_ids(self) -> dict[int, Id]:
        """By row, those that a file has to state."""
        shortened = [self.node_rows[node] for node in self.short_names if node in self.node_rows]
        rows = np.flatnonzero(np.isin(self.edges.column("head"), shortened)).tolist() if shortened else []
        return {k: self.edge_ids()[k] for k in rows} | self.given_edge_ids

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

    def _control_record(self, key: str, target: int) -> Row:
        rows = self.controls.rows(self._controls_of(key, target).tolist() if self.controls.size else ())
        return next(({key: records.priced_record(row) | _series_in(row)} for row in rows), {})

    def node_record(self, k: int) -> Row:
        row = next(self.nodes.rows([k]))
        return records.node_record(row) | _series_in(row) | self._control_record("input", k)

    def edge_record(self, k: int) -> Row:
        row = next(self.edges.rows([k]))
        return records.priced_record(row) | _series_in(row) | self._control_record("pump", k)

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

    def first_date(self) -> dt.datetime | None:
        objects = (item for table in self._tables for by in table.objects.values() for item in by.values())
        dates = [item.times[0] for item in objects if isinstance(item, Series) and item.dated]
        return min(dates, key=lambda date: time_since(dates[0], date), default=None)

    def freeze(self, name: str, horizon: float | None, start: dt.datetime | None, unit: str) -> Columns:
        start = start or self.first_date()

        def undated(item: Any) -> Any:
            return item.since(start, unit) if start and isinstance(item, Series) and item.dated else item

        def contents(table: Table) -> dict[str, Any]:
            filled = {key: by_row for key, by_row in table.objects.items() if by_row}
            objects = {key: {k: undated(by[k]) for k in sorted(by)} for key, by in filled.items()}
            profiles = {key: objects.pop(key) for key in list(objects) if key in table.defaults}
            return {**table.columns(), **objects, "profiles": profiles}

        nodes = Nodes(ids=self.node_ids[:], **contents(self.nodes))
        edge_columns, edge_ids = contents(self.edges), self.edge_ids()
        targets = zip(self.controls.column("is_pump"), self.controls.column("target"), strict=True)
        control_ids = [edge_ids[k] if is_pump else nodes.ids[k] for is_pump, k in targets]
        controls = Controls(ids=control_ids, **contents(self.controls))
        edges = Edges(ids=edge_ids, **edge_columns)
        layout = tuple(self.parts), tuple(self.terminals)
        return Columns(nodes, edges, controls, name, horizon, start, unit, *layout)
