"""Changing and removing nodes and edges, also those inside parts and those that joins have made."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from phflow._common import brief
from phflow.errors import InputError
from phflow.network import records
from phflow.network.composition import Assembly
from phflow.network.records import EDGE_KEYS, NODE_KEYS, Row
from phflow.network.values import as_mapping, at_place

_GROUPS = ("reservoir", "input", "pump", "congestion", "piecewise")


def _merged(record: Row, changes: Mapping[str, Any]) -> Row:
    """Within a group such as `reservoir`, too, whatever is not named stays as it is."""
    merged = record | dict(changes)
    for key in _GROUPS:
        if isinstance(record.get(key), Mapping) and isinstance(changes.get(key), Mapping):
            merged[key] = {**record[key], **changes[key]}
    return merged


def _counts(assembly: Assembly) -> tuple[int, int]:
    """The nodes and the edges of its flat store."""
    inner = [_counts(part) for part in assembly.copies.values()]
    joined = sum(len(join.tails) for join in assembly.joins)
    return (
        assembly.store.nodes.size + sum(nodes for nodes, _ in inner),
        assembly.store.edges.size + sum(edges for _, edges in inner) + joined,
    )


def _where_it_lies(
    assembly: Assembly, row: int, is_edge: bool, change: Callable[[Assembly, int], None]
) -> None:
    """Make the change to the part that has this row of the flat store. Joins count on from its own edges."""
    own = (assembly.store.edges if is_edge else assembly.store.nodes).size
    for name, part in assembly.copies.items():
        size = _counts(part)[is_edge]
        if own <= row < own + size:
            twin = part.copy()  # other places may hold the same part
            _where_it_lies(twin, row - own, is_edge, change)
            assembly.copies[name] = twin
            return
        row -= size * (row >= own)
    change(assembly, row)


def _join_at(assembly: Assembly, row: int) -> int:
    ends = np.cumsum([len(join.tails) for join in assembly.joins])
    place = int(np.searchsorted(ends, row - assembly.store.edges.size, side="right"))
    if (count := len(assembly.joins[place].tails)) > 1:
        raise InputError(f"it is one of the {count} edges of a join, and cannot be changed by itself")
    return place


def set_node(assembly: Assembly, node: Any, changes: Mapping[str, Any]) -> None:
    def change(owner: Assembly, row: int) -> None:
        owner.store.replace_node(row, _merged(owner.store.node_record(row), changes))

    row = assembly.flat().row_of(node)
    with at_place(f"node {brief(node)}"):
        as_mapping("node", changes, NODE_KEYS)
        _where_it_lies(assembly, row, False, change)


def set_edge(assembly: Assembly, edge: Any, changes: Mapping[str, Any]) -> None:
    def change(owner: Assembly, row: int) -> None:
        if row < owner.store.edges.size:
            owner.store.replace_edge(row, _merged(owner.store.edge_record(row), changes))
            return
        join = owner.joins[place := _join_at(owner, row)]
        # A join without data lets flow pass both ways, and goes on doing so.
        is_plain = not join.record.keys() & set(EDGE_KEYS) and "lower" not in changes
        record = _merged(join.record | ({"two_way": True} if is_plain else {}), changes)
        record = owner.store.without_durations(record)
        records.edge_rows(record, f"edge {edge!r}")
        owner.joins[place] = replace(join, record=record)

    row = assembly.flat().edge_row_of(edge)
    with at_place(f"edge {brief(edge)}"):
        as_mapping("edge", changes, EDGE_KEYS)
        _where_it_lies(assembly, row, True, change)


def remove_edge(assembly: Assembly, edge: Any) -> None:
    def remove(owner: Assembly, row: int) -> None:
        if row < owner.store.edges.size:
            owner.store.remove_edges(np.array([row]))
        else:
            owner.remove_joins([_join_at(owner, row)])

    row = assembly.flat().edge_row_of(edge)
    with at_place(f"edge {brief(edge)}"):
        _where_it_lies(assembly, row, True, remove)


def remove_node(assembly: Assembly, node: Any) -> None:
    def remove(owner: Assembly, row: int) -> None:
        name = owner.store.node_ids[row]
        for port in (port for port, members in owner.ports.items() if name in members):
            raise InputError(f"it belongs to the port {port!r}; close its edges, or set its throughput to 0")
        ends = [(join.record["from"], join.record["to"]) for join in owner.joins]
        owner.remove_joins([place for place, pair in enumerate(ends) if name in pair])
        owner.store.remove_node(row)

    row = assembly.flat().row_of(node)
    with at_place(f"node {brief(node)}"):
        _where_it_lies(assembly, row, False, remove)
