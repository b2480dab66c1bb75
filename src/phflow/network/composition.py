"""Parts, their ports and the joins between them; and the editing of nodes and edges, wherever they lie."""

from __future__ import annotations

import copy
import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from phflow._common import Array, Id, brief, suggestion
from phflow.errors import InputError
from phflow.network import records
from phflow.network.data import Terminal
from phflow.network.records import EDGE_KEYS, NODE_KEYS, Row
from phflow.network.store import Store
from phflow.network.values import as_id, as_mapping, at_place

_GROUPS = ("reservoir", "input", "pump", "congestion", "piecewise")


@dataclass(frozen=True)
class Pin:
    """One node of a port: its flat id, and the ports of parts that lead to it, outermost first."""

    node: Id
    ports: tuple[str, ...] = ()

    def inside(self, name: str, port: str) -> Pin:
        return Pin(f"{name}.{self.node}", tuple(f"{name}.{inner}" for inner in (port, *self.ports)))


@dataclass(frozen=True)
class Join:
    record: Row  # as the user gave it, with "from", "to" and perhaps "id"
    tails: tuple[Pin, ...]
    heads: tuple[Pin, ...]

    @property
    def edge_data(self) -> Row:
        """Return the data of its edges. Without any, flow passes both ways, free and without limit."""
        data = {key: value for key, value in self.record.items() if key in EDGE_KEYS}
        return data or {"lower": -math.inf}


def _as_name(kind: str, name: Any) -> str:
    if not isinstance(name, str) or not name or "." in name:
        raise InputError(f"the name of a {kind} must be a string without a dot, not {brief(name)}")
    return str(as_id(name))


@dataclass
class Assembly:
    """A network's own nodes and edges, with the copies of parts placed in it."""

    store: Store = field(default_factory=Store)
    copies: dict[str, Assembly] = field(default_factory=dict)
    ports: dict[str, list[Id]] = field(default_factory=dict)  # as declared
    joins: list[Join] = field(default_factory=list)
    copied: tuple[int, int, int] = (0, 0, 0)  # the nodes, edges and copies inside all copies
    depth: int = 0
    _pins: dict[str, tuple[Pin, ...]] = field(default_factory=dict)  # of the ports declared here
    _inner_pins: dict[str, tuple[Pin, ...]] = field(default_factory=dict)  # of the copies' ports
    _used: set[Id] = field(default_factory=set)
    _unshared: set[str] = field(default_factory=set)  # the copies that no other assembly holds
    _offsets: Array | None = None
    _flat: tuple[tuple[int, ...], Store] | None = None  # with the sizes for which it was made
    has_id_clash: bool = False  # a join or a part has taken the default id of an edge, which is numbered

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_flat": None, "_offsets": None, "_unshared": set()}

    def add_copy(self, name: Any, part: Assembly) -> None:
        name = _as_name("part", name)
        if name in self.copies:
            raise InputError(f"duplicate part name {name!r}")
        self.copies[name], self._offsets = part, None
        # Flow crosses between parts, so the supplies of one no longer tell its surplus.
        self.store.keeps_surplus = part.store.keeps_surplus = False
        nodes, edges, copies = (mine + theirs for mine, theirs in zip(self.copied, part.copied, strict=True))
        own_edges = part.store.edges.size + len(part.joins)
        self.copied = nodes + part.store.nodes.size, edges + own_edges, copies + 1
        self.store.has_durations |= part.store.has_durations
        self.depth = max(self.depth, part.depth + 1)
        for port, pins in part._pins.items():
            self._inner_pins[f"{name}.{port}"] = tuple(pin.inside(name, port) for pin in pins)

    def _resolve(self, ends: list[Id]) -> list[tuple[Pin, ...]]:
        """Return the pins of each end, which is a node of this network or a free port of a part."""
        pins = []
        for k, end in enumerate(ends):
            if isinstance(end, str) and end in self._inner_pins:
                if end in self._used or end in ends[:k]:
                    raise InputError(f"port {end!r} is joined twice")
                pins.append(self._inner_pins[end])
            elif end in self.store.node_rows:
                pins.append((Pin(end),))
            else:
                known = [*self._inner_pins, *self.store.node_ids]
                raise InputError(f"unknown port or node {end!r}{suggestion(end, known)}")
        return pins

    def add_port(self, name: Any, members: Any) -> None:
        name = _as_name("port", name)
        if name in self.ports:
            raise InputError(f"duplicate port name {name!r}")
        with at_place(f"port {name!r}"):
            ends = [as_id(end) for end in (members if isinstance(members, list | tuple) else [members])]
            if not ends:
                raise InputError("a port needs at least one node")
            self._pins[name] = tuple(pin for pins in self._resolve(ends) for pin in pins)
        self.ports[name] = ends
        self._used.update(ends)

    def join(self, tail: Any, head: Any, edge: Any, record: Row) -> None:
        place = f"join {brief(tail)} to {brief(head)}"
        with at_place(place):
            ends, record = [as_id(tail), as_id(head)], self.store.without_durations(record)
            tails, heads = self._resolve(ends)
            if len(tails) != len(heads):
                raise InputError(f"port {tail!r} has size {len(tails)} but {head!r} has size {len(heads)}")
            records.edge_rows(record, place)
            named = {} if edge is None else {"id": as_id(edge)}
        self.joins.append(Join({"from": ends[0], "to": ends[1]} | named | copy.copy(record), tails, heads))
        self.store.keeps_surplus = False  # as in `add_copy`
        self._used.update(ends)

    def remove_joins(self, places: list[int]) -> None:
        """Remove the joins at these positions, which frees their ports."""
        for place in sorted(places, reverse=True):
            record = self.joins.pop(place).record
            self._used -= {record["from"], record["to"]}

    def offsets(self) -> Array:
        """Return a row for each k = 0, 1, 2, …: the numbers of nodes and of edges in the first k copies."""
        if self._offsets is None:
            self._offsets = np.cumsum([(0, 0), *(part._size() for part in self.copies.values())], axis=0)
        return self._offsets

    def _size(self) -> Array:
        joined = sum(len(join.tails) for join in self.joins)
        return np.add(self.offsets()[-1], (self.store.nodes.size, self.store.edge_count + joined))

    def part_to_edit(self, place: int) -> Assembly:
        """Return the copy at this place, after making sure that nothing else holds the same part."""
        name = list(self.copies)[place]
        if name not in self._unshared:
            self.copies[name] = self.copies[name].copy()
            self._unshared.add(name)
        return self.copies[name]

    def flat(self) -> Store:
        """Return one store with everything: own nodes and edges, then each copy's, then the joins.

        It is kept until something is added. Any other edit must be made in it too, or it must be dropped.
        """
        if not self.copies and not self.joins:
            return self.store
        if self._flat is None or self._flat[0] != self._own_sizes():
            self.keep_flat(self._flattened({}))
        assert self._flat is not None
        return self._flat[1]

    def keep_flat(self, flat: Store | None) -> None:
        """Cache `flat` as the result of `flat()` for the present sizes. None clears the cache."""
        self._flat = None if flat is None else (self._own_sizes(), flat)

    def forget_sizes(self) -> None:
        """Clear the caches that depend on the number of nodes and edges in the parts."""
        self._offsets = self._flat = None

    def _own_sizes(self) -> tuple[int, ...]:
        return self.store.nodes.size, self.store.edge_count, len(self.copies), len(self.joins)

    def _flattened(self, done: dict[int, Store]) -> Store:
        if not self.copies and not self.joins:
            return self.store
        flat = self.store.copy()
        for name, part in self.copies.items():
            if id(part) not in done:
                done[id(part)] = part._flattened(done)
            flat.absorb(name, done[id(part)])
        for join in self.joins:
            label = join.record.get("id", f"{join.record['from']}->{join.record['to']}")
            for k, (tail, head) in enumerate(zip(join.tails, join.heads, strict=True)):
                for at_head, pin in ((False, tail), (True, head)):
                    if pin.ports:
                        flat.terminals.append(Terminal(flat.edges.size, at_head, pin.ports))
                edge = label if len(join.tails) == 1 else f"{label}[{k}]"
                flat.add_edge(tail.node, head.node, edge, join.edge_data)
        own, count = set(self.store.edge_ids()), self.store.edge_count
        self.has_id_clash = any(part.has_id_clash for part in self.copies.values()) or any(
            k >= count and edge in own for k, edge in flat.given_edge_ids.items()
        )
        return flat

    def copy(self) -> Assembly:
        """Return a copy that later changes leave alone. It shares the parts until one is edited."""
        self._unshared = set()
        shallow = {name: copy.copy(value) for name, value in self.__getstate__().items() if name != "store"}
        return Assembly(self.store.copy(), **shallow)


def _merged(record: Row, changes: Mapping[str, Any]) -> Row:
    """Return the record with the changes applied. Within a group such as `reservoir`, other keys stay."""
    merged = record | dict(changes)
    for key in _GROUPS:
        if isinstance(record.get(key), Mapping) and isinstance(changes.get(key), Mapping):
            merged[key] = {**record[key], **changes[key]}
    return merged


def _locate(assembly: Assembly, row: int, is_edge: bool) -> tuple[Assembly, int, list[tuple[Assembly, int]]]:
    """Find the part that owns a row of the flat store, and make it ready to be edited.

    Return the part, the row in it (its joins count on from its own edges), and the way to it: each assembly
    above it, with the place of the next among its copies.
    """
    way: list[tuple[Assembly, int]] = []
    while assembly.copies:
        own = assembly.store.edge_count if is_edge else assembly.store.nodes.size
        starts = own + assembly.offsets()[:, int(is_edge)]
        if not own <= row < starts[-1]:
            return assembly, row if row < own else row - int(starts[-1]) + own, way
        place = int(np.searchsorted(starts, row, side="right")) - 1
        way.append((assembly, place))
        assembly, row = assembly.part_to_edit(place), row - int(starts[place])
    return assembly, row, way


def _join_at(assembly: Assembly, row: int) -> int:
    """Return the place of the join that made the edge in this row. Raise if it made several edges."""
    ends = np.cumsum([len(join.tails) for join in assembly.joins])
    place = int(np.searchsorted(ends, row - assembly.store.edge_count, side="right"))
    if (count := len(assembly.joins[place].tails)) > 1:
        raise InputError(f"it is one of the {count} edges of a join, and cannot be changed by itself")
    return place


def set_node(assembly: Assembly, node: Any, changes: Mapping[str, Any]) -> None:
    flat = assembly.flat()
    row = flat.row_of(node)
    with at_place(f"node {brief(node)}"):
        as_mapping("node", changes, NODE_KEYS)
        owner, k, _ = _locate(assembly, row, is_edge=False)
        owner.store.replace_node(k, _merged(owner.store.node_record(k), changes))
    if flat is not owner.store:
        after = owner.store.node_record(k)
        if ("input" in flat.node_record(row)) == ("input" in after):
            flat.replace_node(row, after)
        else:  # inputs stand in the order of the parts
            assembly.keep_flat(None)


def set_edge(assembly: Assembly, edge: Any, changes: Mapping[str, Any]) -> None:
    flat = assembly.flat()
    row = flat.edge_row_of(edge)
    with at_place(f"edge {brief(edge)}"):
        as_mapping("edge", changes, EDGE_KEYS)
        owner, k, _ = _locate(assembly, row, is_edge=True)
        if k < owner.store.edge_count:
            owner.store.replace_edge(k, _merged(owner.store.edge_record(k), changes))
            if flat is owner.store:
                return
            after = owner.store.edge_record(k)
        else:
            join = owner.joins[place := _join_at(owner, k)]
            # A join without data lets flow pass both ways, and goes on doing so.
            is_plain = not join.record.keys() & set(EDGE_KEYS) and "lower" not in changes
            record = _merged(join.record | ({"two_way": True} if is_plain else {}), changes)
            record = owner.store.without_durations(record)
            records.edge_rows(record, f"edge {edge!r}")
            owner.joins[place] = replace(join, record=record)
            after = owner.joins[place].edge_data
    if ("pump" in flat.edge_record(row)) == (after.get("pump") is not None):
        flat.replace_edge(row, after)
    else:  # pumps stand in the order of the parts
        assembly.keep_flat(None)


def remove_edge(assembly: Assembly, edge: Any) -> None:
    flat = assembly.flat()
    row = flat.edge_row_of(edge)
    with at_place(f"edge {brief(edge)}"):
        owner, k, way = _locate(assembly, row, is_edge=True)
        if k < owner.store.edge_count:
            owner.store.remove_edge(k)
        else:
            owner.remove_joins([_join_at(owner, k)])
    for above, place in way:
        above.offsets()[place + 1 :, 1] -= 1
    if flat is not owner.store:
        flat.remove_edge(row)
        assembly.keep_flat(None if assembly.has_id_clash else flat)


def remove_node(assembly: Assembly, node: Any) -> None:
    row = assembly.flat().row_of(node)
    with at_place(f"node {brief(node)}"):
        owner, k, way = _locate(assembly, row, is_edge=False)
        name = owner.store.node_ids[k]
        if ports := [port for port, members in owner.ports.items() if name in members]:
            raise InputError(
                f"it belongs to the port {ports[0]!r}; close its edges, or set its throughput to 0"
            )
    ends = [(join.record["from"], join.record["to"]) for join in owner.joins]
    owner.remove_joins([place for place, pair in enumerate(ends) if name in pair])
    owner.store.remove_node(k)
    for shrunk in (owner, *(above for above, _ in way)):
        shrunk.forget_sizes()
