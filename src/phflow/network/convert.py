"""Networks to and from pandas tables and networkx graphs."""

from __future__ import annotations

import math
from collections.abc import Iterator
from numbers import Integral
from typing import Any

from phflow._common import Id, brief, optional_module
from phflow._libraries import DiGraph, MultiDiGraph, pd
from phflow.errors import InputError
from phflow.network.keywords import Settings
from phflow.network.profiles import as_timed
from phflow.network.records import EDGE_KEYS, NODE_KEYS, Row
from phflow.network.store import Store
from phflow.network.values import as_id, as_mapping, as_number, at_place


def _frame(rows: list[Row], ids: list[Id], defaults: Row) -> pd.DataFrame:
    index = pd.Index(ids, name="id")
    return pd.DataFrame([defaults | row for row in rows] or dict.fromkeys(defaults, ()), index=index)


def node_frame(store: Store) -> pd.DataFrame:
    rows = list(store.node_records())
    return _frame(rows, [row.pop("id") for row in rows], {"supply": 0.0})


def edge_frame(store: Store) -> pd.DataFrame:
    rows = list(store.edge_records())
    for row in rows:
        row.pop("id", None)
        row["tail"], row["head"] = row.pop("from"), row.pop("to")
    defaults = {"tail": None, "head": None, "lower": 0.0, "capacity": math.inf, "cost": 0.0}
    return _frame(rows, list(store.edge_ids()), defaults)


def _frame_records(name: str, frame: Any, known: tuple[str, ...], needed: tuple[str, ...]) -> Iterator[Row]:
    """The rows of a table without their empty cells."""
    if not isinstance(frame, pd.DataFrame):
        raise InputError(f"{name} must be a pandas DataFrame, not {brief(frame)}")
    frame = frame.rename(columns={"from": "tail", "to": "head"})
    indexed = frame.index.name == "id" or ("id" in needed and not isinstance(frame.index, pd.RangeIndex))
    if "id" not in frame and (indexed or "id" in needed):
        frame = frame.assign(id=frame.index)
    for column in frame.columns[frame.columns.duplicated()]:
        raise InputError(f"{name} has the column {column!r} twice")
    as_mapping(name, dict.fromkeys(frame.columns), known, needed)
    # NaN is how pandas spells an empty cell, but a missing cost or supply is more likely a mistake.
    strict = {"cost", "supply", *needed}
    for label, cells in zip(frame.index, frame.to_dict("records"), strict=True):
        empty = [key for key, cell in cells.items() if pd.api.types.is_scalar(cell) and pd.isna(cell)]
        for key in strict.intersection(empty):
            raise InputError(f"{name} row {label!r}: {key} is NaN")
        yield {key: cell for key, cell in cells.items() if key not in empty}


def fill_from_frames(store: Store, edges: pd.DataFrame, nodes: pd.DataFrame | None) -> None:
    if nodes is not None:
        for record in _frame_records("nodes", nodes, ("id", *NODE_KEYS), ("id",)):
            store.add_node(record.pop("id"), record)
    for record in _frame_records("edges", edges, ("tail", "head", "id", *EDGE_KEYS), ("tail", "head")):
        ends = record.pop("tail"), record.pop("head")
        for node in ends:
            if nodes is None and as_id(node) not in store.node_rows:
                store.add_node(node, {})
        store.add_edge(*ends, record.pop("id", None), record)


def _negated(name: str, value: Any) -> Any:
    if isinstance(value, dict):
        as_timed(name, value, "")
        return value | {"values": [-number for number in value["values"]]}
    if hasattr(value, "to_numpy"):
        return -value
    return (lambda time: -value(time)) if callable(value) else 0.0 - as_number(name, value)


def graph_settings(graph: DiGraph) -> Settings:
    if not hasattr(graph, "is_directed"):
        raise InputError(f"expected a networkx graph, not {brief(graph)}")
    if not graph.is_directed():
        raise InputError("the graph is undirected; pass graph.to_directed() for an edge each way")
    return {"name": str(graph.name), "horizon": graph.graph.get("horizon")}


def fill_from_networkx(store: Store, graph: DiGraph, demand: str, capacity: str, weight: str) -> None:
    def node_id(node: Any) -> Any:
        return node if isinstance(node, str | Integral) else str(node)

    for node, data in graph.nodes(data=True):
        record = {key: data[key] for key in NODE_KEYS if key in data}
        with at_place(f"node {brief(node)}"):
            if demand in data and "supply" in record and demand != "supply":
                raise InputError(f"it has both {demand} and supply")
            if demand in data:
                record["supply"] = _negated(demand, data[demand])
        if "pos" in data:
            record.setdefault("position", data["pos"])
        store.add_node(node_id(node), record)
    for tail, head, data in graph.edges(data=True):
        record = {key: data[key] for key in EDGE_KEYS if key in data and key != "capacity"}
        record |= {
            key: data[name] for key, name in (("cost", weight), ("capacity", capacity)) if name in data
        }
        store.add_edge(node_id(tail), node_id(head), data.get("id"), record)


def to_networkx(store: Store, name: str, horizon: float | None) -> MultiDiGraph:
    networkx = optional_module("networkx", "networkx", "to_networkx")
    graph = networkx.MultiDiGraph(name=name, **({} if horizon is None else {"horizon": horizon}))

    def whole(record: Row) -> Row:
        # networkx's simplex is exact on integers only.
        return {key: int(x) if isinstance(x, float) and x.is_integer() else x for key, x in record.items()}

    for record in store.node_records():
        record["demand"] = _negated("supply", record.pop("supply", 0.0))
        graph.add_node(record.pop("id"), **whole(record))
    for edge, record in zip(store.edge_ids(), store.edge_records(), strict=True):
        record |= {"weight": record.pop("cost", 0.0), "id": edge}
        graph.add_edge(record.pop("from"), record.pop("to"), key=edge, **whole(record))
    return graph
