"""Networks from and to networkx, with its `demand`, `capacity` and `weight`."""

from __future__ import annotations

import contextlib
import datetime as dt
import re
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from numbers import Integral, Real
from typing import Any

import numpy as np

from phflow._common import Id, brief, listing, optional_module, suggestion
from phflow._libraries import DiGraph, MultiDiGraph
from phflow.errors import InputError
from phflow.io import text
from phflow.network.demand import Demand
from phflow.network.network import Network
from phflow.network.profiles import negated
from phflow.network.records import EDGE_KEYS, NODE_KEYS, Row
from phflow.network.store import Store
from phflow.network.values import as_id, as_numbers, at_place

_OWN_NAMES = {"weight": "cost", "demand": "supply"}  # phflow's name serves where networkx's is absent
_NO_AMOUNTS = {"id", "key", "osmid", "x", "y", "lat", "lon", "bipartite", "subset", "layer"}


def _number(value: Any) -> Any:
    """Convert text to a number or a flag where possible; GraphML, GML and dot files give both as text."""
    if isinstance(value, str):
        word = value.strip().strip('"').lower()
        with contextlib.suppress(ValueError):
            return word == "true" if word in ("true", "false") else float(word)
    return value


class _Attribute:
    """Reads the `demand`, `capacity` or `weight` from an attribute's name, a function, or None for none."""

    def __init__(self, argument: str, given: Any, kind: str, items: list[Row]) -> None:
        self.name: Any = None if callable(given) else given
        self.function: Any = given if callable(given) else None
        names = {name for data in items for name in data}
        own = _OWN_NAMES.get(argument)
        if self.name is None or not items:
            return
        if self.name in names:
            lacking = [data for data in items if self.name not in data]
            if argument == "weight" and lacking:
                stray = f"; their {own!r} is not used" if any(own in data for data in lacking) else ""
                text.warn(f"{len(lacking)} of {len(items)} edges have no {self.name!r} and cost 0{stray}")
            return
        if self.name == argument and own in names:
            self.name = own if argument == "weight" else None
            return
        spare, hint = _spare_numbers(items), suggestion(self.name, names)
        absent = f"no {kind} has the attribute {self.name!r}"
        if self.name != argument or (spare and argument != "capacity"):
            others = f", but {listing(spare)} hold{'s' * (len(spare) == 1)} numbers" if spare else ""
            raise InputError(
                f"{absent}{others}; name it with {argument}=, or pass {argument}=None if there is none"
            )
        may_be_capacity = any(re.match("cap|max_?flow|upper|limit", str(name).lower()) for name in spare)
        if argument != "capacity" or may_be_capacity:
            text.warn(f"{absent}{hint or ';'} {argument}=None says that there is none")

    def of(self, data: Row, *item: Any) -> Any:
        return _number(self.function(*item, data) if self.function else data.get(self.name))


def _spare_numbers(items: Iterable[Row]) -> list[Any]:
    """Return the names of the numeric attributes that phflow does not use."""
    taken = {*EDGE_KEYS, *NODE_KEYS, *_NO_AMOUNTS}
    pairs = ((name, _number(value)) for data in items for name, value in data.items() if name not in taken)
    return sorted({name for name, x in pairs if isinstance(x, Real) and not isinstance(x, bool)}, key=str)


def _is_id(value: Any) -> bool:
    return isinstance(value, str | Integral) and not isinstance(value, bool)


def _node_id(node: Any) -> Id:
    """Return the id of a graph's node. One that is neither text nor an integer becomes text."""

    def plain(part: Any) -> Any:
        if type(part) is tuple:
            return tuple(map(plain, part))
        return part.item() if isinstance(part, np.generic) else part

    return as_id(node if _is_id(node) else str(plain(node)))


def _position(data: Row) -> Iterable[float] | None:
    """Return a node's position from `pos` (a pair, text, mapping, complex number or point) or `x` and `y`."""
    pos = data.get("pos", data)
    if isinstance(pos, str):
        pos = re.findall(r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?", pos.replace("np.float64", ""))
    elif isinstance(pos, Mapping):
        pos = next(([pos[a], pos[b]] for a, b in (("x", "y"), ("lon", "lat")) if a in pos and b in pos), None)
    elif isinstance(pos, complex):
        pos = pos.real, pos.imag
    elif hasattr(pos, "x") and hasattr(pos, "y"):
        pos = pos.x, pos.y
    with contextlib.suppress(InputError, TypeError):
        if len(position := as_numbers("pos", map(_number, pos))) > 1:
            return position[:2]
    return None


def _settings(graph: DiGraph) -> dict[str, Any]:
    if not hasattr(graph, "is_directed"):
        raise InputError(f"expected a networkx graph, not {brief(graph)}")
    if not graph.is_directed():
        raise InputError("the graph is undirected; pass graph.to_directed() for an edge each way")
    settings = {"name": str(graph.name), "horizon": _number(graph.graph.get("horizon"))}
    if "time_unit" in graph.graph:  # a `start` without it may well be a node
        settings |= {key: graph.graph[key] for key in ("time_unit", "start") if key in graph.graph}
    return settings


def _add_nodes(store: Store, graph: DiGraph, demand: Any) -> dict[Any, Id]:
    """Add the graph's nodes to the store, and return the id of each.

    Edges must look their ends up in this mapping: equal nodes, such as 1 and 1.0, may print differently.
    """
    usual = graph.graph.get("node_default", {})  # from GraphML
    nodes = {node: usual | data for node, data in graph.nodes(data=True)}
    is_fed = any(data.keys() & {"input", "reservoir"} for data in nodes.values())
    needs_none = is_fed and demand == "demand" and not _spare_numbers(nodes.values())
    wanted = _Attribute("demand", demand, "node", [] if needs_none else list(nodes.values()))
    ids, misplaced = {}, []
    for node, data in nodes.items():
        record = {key: _number(data[key]) for key in NODE_KEYS if key in data}
        with at_place(f"node {brief(node)}"):
            ids[node], amount = _node_id(node), wanted.of(data, node)
            if amount is not None:
                if "supply" in record and demand != "supply" and not wanted.function:
                    raise InputError(f"it has both {demand} and supply")
                record["supply"] = negated("demand", amount)
        if "position" not in record:
            record["position"] = _position(data)
            misplaced += [node] if data.get("pos") is not None and record["position"] is None else []
        store.add_node(ids[node], record)
    if misplaced:
        text.warn(f"the pos of {listing(misplaced)} is no pair of numbers, and is not used")
    return ids


def _add_edges(store: Store, graph: DiGraph, ids: dict[Any, Id], capacity: Any, weight: Any) -> None:
    usual = graph.graph.get("edge_default", {})
    edges = [(tail, head, usual | data) for tail, head, data in graph.edges(data=True)]
    items = [data for *_, data in edges]
    costs = _Attribute("weight", weight, "edge", items)
    limits = _Attribute("capacity", capacity, "edge", items)
    # Keep only unique ids: GraphML restarts them for each pair of nodes, and street graphs have lists.
    labels = [data["id"] if _is_id(data.get("id")) and data["id"] != "" else None for data in items]
    counts = Counter(labels)
    for (tail, head, data), label in zip(edges, labels, strict=True):
        record = {
            key: _number(data[key]) for key in EDGE_KEYS if key in data and key not in ("cost", "capacity")
        }
        cost = costs.of(data, tail, head)
        if cost is None and costs.function:
            continue  # as in networkx, the function hides this edge
        has_cost = costs.function or costs.name in data
        record |= {"cost": cost if has_cost else 0.0, "capacity": limits.of(data, tail, head)}
        store.add_edge(ids[tail], ids[head], label if counts[label] == 1 else None, record)


def from_graph(
    kind: Callable[..., Network],
    graph: DiGraph,
    demand: Any,
    capacity: Any,
    weight: Any,
    settings: Mapping[str, Any],
) -> Network:
    network = kind(**_settings(graph) | dict(settings))
    store = network._edited().store
    # Accept these only as `to_graph` writes them: a graph's "trips" may mean something else.
    stated = {key: x for key in ("trips", "commodities") if isinstance(x := graph.graph.get(key), list)}
    stated = {key: x for key, x in stated.items() if x and isinstance(x[0], dict)}
    _add_edges(store, graph, _add_nodes(store, graph, demand), capacity, weight)
    network._demand = Demand.parse(store, stated)
    return network


def to_graph(network: Network) -> MultiDiGraph:
    networkx = optional_module("networkx", "networkx", "to_networkx")
    store, start = network._assembly.flat(), network.start
    settings: Row = {"name": network.name, "horizon": network.horizon}
    if network.horizon is not None or start is not None or network.time_unit != "h":
        # As text, any file format can hold the date; but text cannot hold a zone's changes of the clocks.
        is_plain = start is not None and isinstance(start.tzinfo, dt.timezone | None)
        settings |= {
            "time_unit": network.time_unit,
            "start": start.isoformat() if start and is_plain else start,
        }
    settings |= {key: list(records) for key, records in network._demand.records().items()}
    graph = networkx.MultiDiGraph(**{key: value for key, value in settings.items() if value is not None})

    def whole(record: Row) -> Row:
        # networkx's simplex is exact on integers only.
        return {key: int(x) if isinstance(x, float) and x.is_integer() else x for key, x in record.items()}

    for record in store.node_records():
        record["demand"] = negated("supply", record.pop("supply", 0.0))
        graph.add_node(record.pop("id"), **whole(record))
    for edge, record in zip(store.edge_ids(), store.edge_records(), strict=True):
        record |= {"weight": record.pop("cost", 0.0), "id": edge}
        graph.add_edge(record.pop("from"), record.pop("to"), key=edge, **whole(record))
    return graph
