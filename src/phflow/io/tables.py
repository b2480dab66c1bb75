"""A network from tables of edges, nodes and series, under the headings that people use."""

from __future__ import annotations

import datetime as dt
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any
from unicodedata import normalize

from phflow._common import brief, listing, suggestion
from phflow.errors import InputError
from phflow.io import text
from phflow.io.cells import Numbers, Times
from phflow.io.sheets import Sheet, find_header, id_text, plain_heading
from phflow.network.network import Network
from phflow.network.profiles import as_date, as_timed, time_since
from phflow.network.records import RESERVOIR_KEYS, Row
from phflow.network.store import Store
from phflow.network.values import at_place


@dataclass(frozen=True)
class Layout:
    """A kind of table: the headings of each column, and the columns that it must have."""

    headings: dict[str, str]
    required: tuple[str, ...]

    def key_of(self, cell: Any) -> str | None:
        heading = plain_heading(cell)
        return next((key for key, names in self.headings.items() if heading in names.split(", ")), None)

    def is_header(self, cells: list[Any]) -> bool:
        return len(cells) > 1 and {self.key_of(cell) for cell in cells}.issuperset(self.required)


EDGES = Layout(
    {
        "from": "from, source, tail, origin, start, src, from node, source node, start node, u",
        "to": "to, target, head, destination, end, dst, dest, sink, to node, target node, end node, v",
        "id": "id, edge, arc, name, edge id, arc id",
        "cost": "cost, costs, weight, unit cost, cost per unit, price",
        "capacity": "capacity, cap, upper, upper bound, ub, max, maximum, max flow",
        "lower": "lower, lower bound, lb, min, minimum, min flow",
        "fixed_cost": "fixed cost, fixed costs, fixed charge, setup cost, opening cost",
        "integer": "integer, integral, whole",
        "gain": "gain, efficiency",
        "transit": "transit, transit time",
        "coefficient": "coefficient, congestion, congestion coefficient",
        "power": "power, congestion power",
        "inertia": "inertia",
        "friction": "friction",
        "initial_flow": "initial flow",
    },
    ("from", "to"),
)
NODES = Layout(
    {
        "id": "id, node, name, node id, node name, vertex",
        "supply": "supply, net supply, balance, b",
        "demand": "demand",
        "x": "x, lon, longitude",
        "y": "y, lat, latitude",
        "reservoir": "reservoir",
        "initial": "initial, initial stock",
        "final": "final, final stock",
        "capacity": "storage, storage capacity, reservoir capacity, capacity",
        "cost": "holding cost, storage cost, reservoir cost, cost",
        "leak": "leak",
        "capacitance": "capacitance",
        "input": "input",
        "input_lower": "input lower, input min, input minimum, min supply",
        "input_capacity": "input capacity, input max, input maximum, max supply",
        "input_cost": "input cost",
        "input_fixed_cost": "input fixed cost, fixed cost, fixed costs, fixed charge, opening cost",
    },
    ("id",),
)
SERIES = Layout({"time": "time, t, date, datetime, date time, timestamp, hour, day, period"}, ("time",))
_YES, _NO = {"yes", "y", "true", "1", "x"}, {"no", "n", "false", "0"}


class Table:
    def __init__(self, sheet: Sheet, layout: Layout, decimal: str | None) -> None:
        self.sheet = sheet
        top = find_header(sheet, layout.is_header)
        if top is None:
            wanted = " and ".join(
                f"{key!r} (or {layout.headings[key].split(', ')[1]!r})" for key in layout.required
            )
            number, cells = sheet.lines[0] if sheet.lines else (1, [])
            raise InputError(f"{sheet.place(number)}: expected a header with {wanted}, found {brief(cells)}")
        (number, self.header), self.lines = sheet.lines[top], sheet.lines[top + 1 :]
        self.place = sheet.place(number)
        self.columns: dict[str, int] = {}
        keys = [layout.key_of(cell) for cell in self.header]
        for k, (key, cell) in enumerate(zip(keys, self.header, strict=True)):
            if key is None or (plain_heading(cell) == "name" and keys.count("id") > 1):  # an id beats a name
                continue
            if key in self.columns:
                first = self.header[self.columns[key]]
                raise InputError(
                    f"{self.place}: the columns {first!r} and {cell!r} both give {key!r}; rename one"
                )
            self.columns[key] = k
        if not self.columns.keys() >= set(layout.required):
            raise InputError(f"{self.place}: several columns are called 'name'")
        words = {self.columns.get(key) for key in ("id", "from", "to")}
        counted = [
            k
            for k in (range(len(self.header)) if layout is SERIES else self.columns.values())
            if k not in words
        ]
        figures = (row[k] for _, row in self.lines for k in counted if k < len(row))
        self.number = Numbers(figures, decimal, point_is_usual=sheet.delimiter != ";")
        if layout is not SERIES:
            self.name_unused(set(self.columns.values()), layout)

    def name_unused(self, used: set[int], layout: Layout) -> None:
        for k, cell in enumerate(self.header):
            if k not in used and (
                cell is not None or any(row[k : k + 1] not in ([], [None]) for _, row in self.lines)
            ):
                name = f"{k + 1} (without a heading)" if cell is None else repr(cell)
                text.warn(
                    f"{self.place}: the column {name} is not used{suggestion(cell or '', layout.headings)}"
                )

    def mentions(self, cell: Any) -> bool:
        return any(cell in cells for _, cells in self.lines)

    def records(self) -> Iterator[tuple[str, Row]]:
        """Each row's place, and its cells that are not empty."""
        needed = max(self.columns.values()) + 1
        for number, cells in self.lines:
            place = self.sheet.place(number)
            if cells == self.header:
                continue
            if self.sheet.delimiter and any(cell is not None for cell in cells[len(self.header) :]):
                raise InputError(
                    f"{place}: {len(cells)} cells under a header of {len(self.header)}; "
                    f"a cell that holds {self.sheet.delimiter!r} needs quotes"
                )
            if self.sheet.delimiter and len(cells) < needed:
                text.warn(f"{place}: the row ends early; its missing cells count as empty")
            yield (
                place,
                {key: cells[k] for key, k in self.columns.items() if cells[k : k + 1] not in ([], [None])},
            )


class SeriesTable:
    """Columns over a column of times. A cell of another table uses one by its heading."""

    def __init__(self, sheet: Sheet, decimal: str | None, dates: str | None) -> None:
        self.table = table = Table(sheet, SERIES, decimal)
        self.used = {table.columns["time"]}
        rows = list(table.records())
        read = Times((record.get("time") for _, record in rows), table.number, dates)
        self.times = []
        for place, record in rows:
            with at_place(place):
                if "time" not in record:
                    raise InputError("the time is empty")
                self.times.append(read(record["time"]))
        heading = table.header[table.columns["time"]]
        first = self.times[0] if self.times else None
        if isinstance(first, float) and first > 10_000 and re.search("date|stamp", plain_heading(heading)):
            raise InputError(
                f"{table.place}: the column {heading!r} holds numbers such as {first:g}; "
                "format its cells as dates, or call it 'time' if they are times"
            )
        if not self.times:
            raise InputError(f"{table.place}: there are no rows under this header")

    def named(self, name: Any) -> Row | None:
        table = self.table
        matches = [
            k for k, cell in enumerate(table.header) if cell and plain_heading(cell) == plain_heading(name)
        ]
        if not matches:
            return None
        if len(matches) > 1:
            raise InputError(f"{table.place}: several series are named {name!r}")
        (k,), times, values = matches, [], []
        self.used.add(k)
        rows = (line for line in table.lines if line[1] != table.header)
        for time, (number, cells) in zip(self.times, rows, strict=True):
            if cells[k : k + 1] not in ([], [None]):
                with at_place(table.sheet.place(number)):
                    values.append(table.number(str(name), cells[k]))
                    times.append(time)
            else:
                text.warn(f"{table.sheet.place(number)}: {name!r} is empty; the rows around it fill the gap")
        step = "step" in str(table.header[k]).lower().partition("(")[2]
        series = {"times": times, "values": values, "interpolation": "step" if step else "linear"}
        with at_place(table.place):
            as_timed(f"the series {name!r}:", series, "")
        return series

    def span(self, horizon: float | None) -> dict[str, Any]:
        """The Network settings under which the horizon, unless it is given, ends with the table."""
        first, last = self.times[0], self.times[-1]
        if isinstance(first, dt.date):
            start = as_date("the first time", first)
            return {
                "start": start,
                "horizon": horizon or time_since(start, as_date("the last time", last), "h"),
            }
        return {"horizon": horizon or last}


def _values(record: Row, table: Table, series: SeriesTable | None) -> Row:
    """The numbers of a row, or the series that its cells name."""
    values = {}
    for key, cell in record.items():
        kind = key.removeprefix("input_")
        timed = kind in ("supply", "demand", "cost", "lower", "capacity") and isinstance(cell, str)
        named = series.named(cell) if series and timed and any(map(str.isalpha, cell)) else None
        if kind == "capacity" and cell in ("-", "–", "—"):
            continue
        values[key] = named or table.number(key, cell, {"capacity": math.inf, "lower": -math.inf}.get(kind))
    return values


def _take_flag(record: Row, key: str) -> bool | None:
    """None for an empty cell."""
    word = id_text(record.pop(key, "")).lower()
    if word and word not in _YES | _NO:
        raise InputError(f"{key} must be yes or no, not {brief(word)}")
    return word in _YES if word else None


def _described(key: str, flag: bool | None, data: Row) -> Row:
    """A node has a reservoir, or an input, if its flag says so or some of its cells are filled."""
    if flag is False and any(data.values()):
        raise InputError(f"the node has no {key}, but gives its {next(iter(data))}")
    return {key: data} if flag or (data and flag is None) else {}


def _node_record(record: Row, table: Table, series: SeriesTable | None) -> Row:
    has_reservoir, has_input = _take_flag(record, "reservoir"), _take_flag(record, "input")
    values = _values(record, table, series)
    supply, demand = values.get("supply", 0.0), values.get("demand", 0.0)
    if supply and demand and (isinstance(supply, dict) or isinstance(demand, dict)):
        raise InputError("a node with a series takes a supply or a demand, not both")
    if isinstance(demand, dict):
        supply = demand | {"values": [-value for value in demand["values"]]}
    node: Row = {"supply": supply if isinstance(supply, dict) else supply - demand}
    if "x" in values or "y" in values:
        node["position"] = [values[key] for key in "xy" if key in values]
    stock = {key: values[key] for key in RESERVOIR_KEYS if key in values}
    fed = {key.removeprefix("input_"): value for key, value in values.items() if key.startswith("input_")}
    if has_input is None and "capacity" not in fed and not any(fed.values()):
        fed = {}  # zeros under these headings must not open an endless source
    if (
        has_input is None
        and fed.get("fixed_cost")
        and not any(fed.get(key) for key in fed.keys() - {"fixed_cost"})
    ):
        raise InputError(
            "a fixed cost at a node is that of an input; give its input capacity, or yes under input"
        )
    return node | _described("reservoir", has_reservoir, stock) | _described("input", has_input, fed)


def _add_edges(store: Store, table: Table, series: SeriesTable | None, all_listed: bool) -> None:
    unlisted: dict[str, str] = {}
    # An accented letter has two encodings that look the same; the first one met stands for both.
    spelling = {normalize("NFC", str(node)): str(node) for node in store.node_ids}
    ends: tuple[set[str], set[str]] = set(), set()
    for place, record in table.records():
        with at_place(place):
            for key in EDGES.required:
                if key not in record:
                    raise InputError(f"the cell under {table.header[table.columns[key]]!r} is empty")
            typed = [id_text(record.pop(key)) for key in EDGES.required]
            nodes = [spelling.setdefault(normalize("NFC", node), node) for node in typed]
            edge = id_text(record.pop("id")) if "id" in record else None
            if "cost" in table.columns and "cost" not in record:
                text.warn(f"{place}: the empty cost counts as 0")
            whole = _take_flag(record, "integer")
            values = _values(record, table, series) | {"integer": bool(whole)}
            if values.get("coefficient"):
                values["congestion"] = {key: values[key] for key in ("coefficient", "power") if key in values}
            for node, seen in zip(nodes, ends, strict=True):
                seen.add(node)
                if node not in store.node_rows:
                    unlisted[node] = place
                    store.add_node(node, {})
            store.add_edge(nodes[0], nodes[1], edge, values)
    if all_listed and unlisted:
        listed = [node for node in store.node_ids if node not in unlisted]
        for node, place in unlisted.items():
            # A node that only passes flow on need not be listed. A dead end is more likely a typo.
            if node not in ends[0] or node not in ends[1]:
                raise InputError(f"{place}: unknown node {node!r}{suggestion(node, listed)}")
        text.warn(f"the node table lacks {listing(list(unlisted))}; their supply is 0")


def parse(
    edges: Sheet,
    nodes: Sheet | None = None,
    series: Sheet | None = None,
    decimal: str | None = None,
    dates: str | None = None,
    horizon: float | None = None,
) -> Network:
    edge_table = Table(edges, EDGES, decimal)
    if not edge_table.lines:
        raise InputError(f"{edge_table.place}: there are no edges under this header")
    timed = SeriesTable(series, decimal, dates) if series else None
    network = Network(**timed.span(horizon) if timed else {})
    store = network._edited().store
    if nodes is None:
        text.warn("there is no node table (--nodes), so every supply is 0")
    else:
        table = Table(nodes, NODES, decimal)
        table.number.share_evidence(edge_table.number)
        for place, record in table.records():
            if plain_heading(record.get("id")) in ("total", "sum") and not edge_table.mentions(record["id"]):
                text.warn(f"{place}: the row {record['id']!r} is not used")
                continue
            with at_place(place):
                store.add_node(id_text(record.pop("id", None)), _node_record(record, table, timed))
    _add_edges(store, edge_table, timed, all_listed=nodes is not None)
    if timed:
        timed.table.name_unused(timed.used, SERIES)
    return network
