"""Adds the values of tables to a network's store: rows of plain numbers in bulk, the others one by one."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from phflow._common import Array, Id
from phflow.errors import InputError
from phflow.io.tables.cells.sheet import Place
from phflow.io.tables.choices import flag
from phflow.io.tables.meaning.edge_lists import Routes
from phflow.io.tables.meaning.reading import Values
from phflow.network.profiles import negated
from phflow.network.records import EDGE_DEFAULTS, Row
from phflow.network.store import Store
from phflow.network.values import at_place

_RESERVOIR = {"storage": "capacity", "holding_cost": "cost"} | {
    key: key for key in ("initial", "final", "cyclic", "final_value", "leak", "capacitance")
}
_NOT_NEGATIVE = ("fixed_cost", "gain", "transit", "ramp")
_PLAIN_IN_EDGES = ("lower", "capacity", "cost", *_NOT_NEGATIVE, "integer", "two_way", "coefficient", "power")


def _runs(is_special: Array) -> Iterator[tuple[slice, int | None]]:
    """Yield each run of plain rows, with the special row that follows it."""
    start = 0
    for k in np.flatnonzero(is_special).tolist():
        yield slice(start, k), k
        start = k + 1
    yield slice(start, len(is_special)), None


def _row(values: dict[str, Values], k: int) -> Row:
    return {key: cell for key, found in values.items() if (cell := found.at(k)) is not None}


def _numbers(values: dict[str, Values], key: str, default: float, count: int) -> Array:
    if key not in values:
        return np.broadcast_to(default, count)
    return np.where(np.isnan(values[key].numbers), default, values[key].numbers)


def _nested_record(key: str, said: Any, data: Row) -> Row:
    """Return a node's "reservoir" or "input", if its yes/no cell (`said`) is yes or it has some `data`."""
    if said is not None and not isinstance(said, float):  # a DataFrame may hold the whole description
        return {key: dict(said) | data if data else said}
    if said == 0 and any(data.values()):
        raise InputError(f"the node has no {key}, but gives its {next(iter(data))}")
    return {key: data} if said or (data and said is None) else {}


def _node_record(row: Row) -> Row:
    supply, demand = row.get("supply", 0.0), row.get("demand", 0.0)
    if isinstance(supply, float) and isinstance(demand, float):
        supply -= demand
    elif isinstance(supply, float) and supply == 0:
        supply = negated("demand", demand)
    elif not isinstance(demand, float) or demand:
        raise InputError("a node with a series takes a supply or a demand, not both")
    node = {"supply": supply} | {key: row.get(key) for key in ("position", "throughput", "through")}
    if "x" in row or "y" in row:
        node["position"] = [row[key] for key in "xy" if key in row]
    stock = {name: row[key] for key, name in _RESERVOIR.items() if key in row}
    for key in ("cyclic", "final_value"):
        if stock.get(key) == 0:
            del stock[key]  # a "no" or a 0 down the whole column must not make every node a reservoir
    fed = {key.removeprefix("input_"): cell for key, cell in row.items() if key.startswith("input_")}
    priced = [key for key, cell in fed.items() if not isinstance(cell, float) or cell or key == "capacity"]
    if "input" not in row and priced and set(priced) <= {"fixed_cost", "ramp"}:
        raise InputError(
            f"a {priced[0].replace('_', ' ')} at a node is that of an input; "
            "give its input capacity, or yes under input"
        )
    if "input" not in row and not priced:
        fed = {}  # zeros under these headings must not open an endless source
    node |= _nested_record("reservoir", row.get("reservoir"), stock)
    return node | _nested_record("input", row.get("input"), fed)


def add_nodes(
    store: Store, ids: list[Id], values: dict[str, Values], place_of: Callable[[int], Place]
) -> None:
    count = len(ids)
    columns = {key: _numbers(values, key, np.nan, count) for key in "xy"}
    columns["supply"] = _numbers(values, "supply", 0.0, count) - _numbers(values, "demand", 0.0, count)
    is_special = np.isnan(columns["x"]) != np.isnan(columns["y"])
    for key, found in values.items():
        is_special[list(found.others) if key in ("supply", "demand", "x", "y") else found.given] = True
    for plain, k in _runs(is_special):
        store.add_plain_nodes(ids[plain], {key: column[plain] for key, column in columns.items()})
        if k is not None:
            try:  # not at_place: place_of searches, so it is asked only after a fault
                store.add_node(ids[k], _node_record(_row(values, k)))
            except InputError as error:
                raise InputError(f"{place_of(k)}: {error}") from None


def _edge_record(row: Row) -> Row:
    coefficient, power = row.pop("coefficient", 0.0), row.pop("power", None)
    if not isinstance(coefficient, float):
        return row | {"congestion": coefficient}
    stated = {"coefficient": coefficient} | ({} if power is None else {"power": power})
    return row | {"congestion": stated} if coefficient else row


def _claim_ids(store: Store, routes: Routes) -> None:
    first, k = store.edges.size, 0
    try:
        for k, edge in enumerate(() if routes.ids is None else routes.ids.tolist()):
            if edge is not None:
                store.claim_edge_id(first + k, edge)
    except InputError as error:
        raise routes.place(k).error(f"{error}; {flag('id')} lets phflow name the edges") from None


def add_edges(store: Store, routes: Routes, tail: Array, head: Array) -> None:
    values, count = routes.values, len(routes)
    defaults = EDGE_DEFAULTS | {"integer": 0.0}
    numbers = {key: _numbers(values, key, defaults[key], count) for key in _PLAIN_IN_EDGES}
    is_congested = numbers["coefficient"] != 0
    numbers["power"] = np.where(is_congested, _numbers(values, "power", np.nan, count), 1.0)
    # Invalid rows are added one by one too, so that the store reports what is wrong with them.
    is_special = (numbers["lower"] > numbers["capacity"]) | ~(numbers["power"] >= 1)
    is_special |= (numbers["two_way"] != 0) & (numbers["lower"] != 0)
    for key, found in values.items():
        is_special[list(found.others)] = True
        if key in _NOT_NEGATIVE:
            is_special |= numbers[key] < 0
        elif key not in _PLAIN_IN_EDGES:
            is_special |= np.nan_to_num(found.numbers) != 0
    columns = {"lot" if key == "integer" else key: numbers[key] for key in _PLAIN_IN_EDGES if key in values}
    columns |= {"tail": tail, "head": head}
    _claim_ids(store, routes)
    for plain, k in _runs(is_special):
        if plain.stop > plain.start:
            store.edges.extend(plain.stop - plain.start, {key: x[plain] for key, x in columns.items()})
        if k is not None:
            with at_place(routes.place(k)):
                record = _edge_record(_row(values, k))
                store.add_edge(store.node_ids[tail[k]], store.node_ids[head[k]], None, record)
