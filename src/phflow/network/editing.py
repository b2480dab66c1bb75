"""Changing and removing nodes and edges, also those inside parts and those that joins have made."""

from __future__ import annotations

from collections.abc import Mapping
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
