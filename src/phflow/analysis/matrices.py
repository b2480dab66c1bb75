"""`transportation` and `assignment`: a network from a table of costs."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from phflow._common import Array, Id, Values, brief, listing, suggestion
from phflow._libraries import pd
from phflow.errors import InputError
from phflow.network.network import Network, network_data
from phflow.network.question import Question, Side, label_id
from phflow.network.values import as_flag, as_number, as_numbers, at_place
from phflow.tolerances import LARGEST

# What single precision may leave of a total: a few units in its last place.
SINGLE_PRECISION_ROUNDING = 5e-7


def _as_table(costs: Any) -> pd.DataFrame:
    if isinstance(costs, dict):  # pandas would take the outer keys for the columns
        raise InputError("costs must be a DataFrame; pd.DataFrame.from_dict(costs, orient='index') makes one")
    try:
        table = costs if isinstance(costs, pd.DataFrame) else pd.DataFrame(costs)
    except (TypeError, ValueError):
        raise InputError(f"costs must be a DataFrame, not {brief(costs)}") from None
    if table.empty or (table is not costs and np.ndim(costs) != 2):
        raise InputError("costs must have rows and columns")
    return table


def _ids(kind: str, labels: pd.Index) -> list[Id]:
    with at_place(f"the {kind}s of costs"):
        if labels.nlevels == 1 and labels.hasnans:
            raise InputError("one has no name")
        ids = [label_id(label) for label in labels.tolist()]
        if twice := [name for name, count in Counter(ids).items() if count > 1]:
            raise InputError(f"{listing(twice)} occur{'s' * (len(twice) == 1)} more than once")
    return ids


def _cells(table: pd.DataFrame, maximize: bool) -> Array:
    """Return the table as costs, with NaN for a forbidden pair: an empty cell, or an infinitely bad one."""
    sign = -1.0 if maximize else 1.0
    if all(kind.kind in "iu" or kind == np.float64 for kind in set(table.dtypes)):
        cells = table.to_numpy(dtype=float, na_value=np.nan, copy=True)
        doubtful = (cells > LARGEST) | (cells < -LARGEST)
    else:
        cells, doubtful = np.full(table.shape, np.nan), table.notna().to_numpy()
    for i, j in np.argwhere(doubtful).tolist() if doubtful.any() else ():
        with at_place(f"row {brief(table.index[i])}, column {brief(table.columns[j])}"):
            cells[i, j] = as_number("the cost", table.iat[i, j], infinity=sign * np.inf)
    cells[np.isinf(cells)] = np.nan
    return 0.0 - cells if maximize else np.add(cells, 0.0, out=cells)  # either turns −0 into 0


def _amounts(name: str, given: Any, kind: str, labels: pd.Index) -> Array:
    """Return a supply or demand for each label, from a mapping by name or a list in the labels' order."""
    if not hasattr(given, "items"):
        values = as_numbers(name, given)
        if len(values) != len(labels):
            raise InputError(f"{name} has {len(values)} values, but costs has {len(labels)} {kind}s")
        given = dict(zip(labels, values, strict=True))
    amounts = dict(given.items())
    if len(amounts) < len(given):
        raise InputError(f"{name} names a {kind} more than once")
    if unknown := [label for label in amounts if label not in labels]:
        label = unknown[0]
        hint = suggestion(label, labels) or "; suppliers are the rows, and customers the columns"
        raise InputError(f"{name} names {brief(label)}, which is no {kind} of costs{hint}")
    if missing := [label for label in labels if label not in amounts]:
        raise InputError(f"{name} lacks {listing(missing)}")
    return np.array([as_number(f"{name}[{brief(label)}]", amounts[label], least=0) for label in labels])


def _is_rounded(given: Any, amounts: Array) -> bool:
    """Return whether amounts were given as fractions in single precision. Whole numbers are exact."""
    values = given.values() if isinstance(given, Mapping) else np.asarray(given).ravel()
    return any(isinstance(value, np.float32) for value in values) and bool(np.any(amounts % 1))


def _network(table: pd.DataFrame, supply: Array, demand: Array, role: str, question: Question) -> Network:
    """Return the bipartite network with an edge from each row to each column that is not forbidden.

    A column that has the name of a row becomes the node "name (role)". Edge ids keep the plain names.
    """
    rows, columns = _ids("row", table.index), _ids("column", table.columns)
    cells, network = _cells(table, question.profit), Network()
    store, of_rows, taken = network._edited().store, set(rows), {*rows, *columns}
    for j, name in enumerate(columns):
        if name in of_rows:
            columns[j] = f"{name} ({role})"
            while columns[j] in taken:
                columns[j] = f"{columns[j]}'"
            taken.add(columns[j])
            store.short_names[columns[j]] = str(name)
    tail, head = np.indices(cells.shape)
    head += len(rows)
    edges = {"tail": tail.ravel(), "head": head.ravel(), "cost": cells.ravel()}
    if (forbidden := np.isnan(edges["cost"])).any():
        edges = {key: values[~forbidden] for key, values in edges.items()}
    store.fill([*rows, *columns], {"supply": np.append(supply, 0.0 - demand)}, edges)
    network._question = replace(
        question, matrix=(Side(rows, table.index.copy()), Side(columns, table.columns.copy()))
    )
    return network


def transportation(costs: pd.DataFrame, supply: Values, demand: Values, *, maximize: bool = False) -> Network:
    """Return the network of a transportation problem, to be passed to `solve`.

    costs           per unit, with a row for each supplier and a column for each customer; NaN forbids a pair
    supply, demand  by name, or in order. Every demand is met, and surplus stays: see `Result.unused`.
                    Supplies that fall short only by the rounding of float32 are scaled up to fit.
    maximize        the table holds profits. The edges cost minus these, and `objective` is the profit.

    `Result.matrix` is the plan in the shape of `costs`. Raises InputError if a cost is not a number, or if
    the supplies and demands do not match the rows and columns.
    """
    table = _as_table(costs)
    offered = _amounts("supply", supply, "row", table.index)
    wanted = _amounts("demand", demand, "column", table.columns)
    is_just_short = 0 < wanted.sum() - offered.sum() <= SINGLE_PRECISION_ROUNDING * offered.sum()
    if is_just_short and (_is_rounded(supply, offered) or _is_rounded(demand, wanted)):
        offered *= wanted.sum() / offered.sum()
    question = Question(optional="supply", profit=as_flag("maximize", maximize))
    return _network(table, offered, wanted, "customer", question)


def assignment(costs: pd.DataFrame, *, maximize: bool = False) -> Network:
    """Return the network of an assignment problem, to be passed to `solve`.

    costs     of pairing each row with each column; NaN forbids a pair
    maximize  the table holds profits, and `objective` is the total profit

    This is the transportation problem with amounts of 1. If the table is not square, every member of the
    shorter side gets a partner. `Result.matrix` has a 1 for each pair, whatever the method. Raises InputError
    if `costs` is not a table of numbers.
    """
    table = _as_table(costs)
    rows, columns = table.shape
    question = Question(
        optional="supply" if rows >= columns else "demand", profit=as_flag("maximize", maximize), whole=True
    )
    return _network(table, np.ones(rows), np.ones(columns), "task", question)


def as_transportation(network: Network, maximize: bool) -> Network:
    """Return a bipartite network as a transportation problem, keeping its capacities and other data."""
    data = network_data(network)
    nodes, edges = data.nodes, data.edges
    if data.horizon is not None or len(data.parts) > 1 or data.question.ends:
        raise InputError("this is no transportation problem; phflow solve takes it")
    is_supplier, is_relay = data.suppliers_and_relays()
    if is_relay.any():
        node = nodes.ids[int(is_relay.argmax())]
        raise InputError(
            f"node {node!r} both receives and sends; phflow solve --keep-surplus takes such a network"
        )
    twin = network.copy()
    if maximize and not data.question.profit:
        if data.commodities is not None and any(data.commodities.costs.values()):
            raise InputError(
                "--maximize cannot turn the commodities' own costs into profits; give them a minus"
            )
        store = twin._edited().store
        store.edges = store.edges.with_columns(cost=0.0 - edges.cost)
    suppliers, customers = (nodes.named(np.flatnonzero(side)) for side in (is_supplier, ~is_supplier))
    matrix = data.question.matrix or (Side(suppliers, suppliers), Side(customers, customers))
    return twin._asked(Question(optional="supply", profit=maximize or data.question.profit, matrix=matrix))
