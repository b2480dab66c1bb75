"""A result as JSON, CSV, an .xlsx workbook, a DIMACS solution or a TNTP flow file."""

from __future__ import annotations

import csv
import datetime as dt
import json
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

import phflow
from phflow._common import FilePath, atomic_path, optional_module, printable, require_choice
from phflow.errors import InputError, PhflowError
from phflow.io.dimacs import exact_text
from phflow.network.question import label_id
from phflow.results.result import Outcome, Result
from phflow.results.roads import travel_times

Rows = list[list[Any]]
_FIGURES = (
    "status",
    "objective",
    "gap",
    "violation",
    "method",
    "solver",
    "iterations",
    "variables",
    "constraints",
    "seconds",
    "engine",
    "model_objective",
    "bound",
)
_OVER_TIME = ("horizon", "discretization_error", "gap_is_estimated")
_SHEET = 1_048_576, 16_384  # rows and columns
_WORK_ON_RANGES = 200_000_000  # some seconds: the most that a workbook spends on a sensitivity unasked
_AT_NODES = {"input": "inputs", "unmet": "unmet_at", "unused": "unused_at"}  # with the JSON key of their ids


def _finite(value: Any) -> Any:
    """Replace NaN and infinity by None, since JSON and spreadsheets have neither."""
    if isinstance(value, list):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def summary(result: Outcome) -> dict[str, Any]:
    names = _FIGURES + (_OVER_TIME if getattr(result, "horizon", None) else ())
    return {name: _finite(getattr(result, name)) for name in names}


def _as_rows(columns: Mapping[str, Any]) -> Rows:
    """Return a row of headings and the rows below it, from lists or arrays by heading."""
    lists = (column.tolist() if isinstance(column, np.ndarray) else column for column in columns.values())
    return [list(columns), *map(list, zip(*lists, strict=True))]


def as_records(rows: Rows) -> list[dict[str, Any]]:
    """Return a JSON object for each row below the headings."""
    return [dict(zip(rows[0], _finite(row), strict=True)) for row in rows[1:]]


def column_name(key: Any) -> Any:
    """Return an id as it is, and a pair of an id and a commodity as "id (commodity)"."""
    return f"{key[0]} ({key[1]})" if isinstance(key, tuple) else key


def _reduced_costs(result: Result) -> list[float | None]:
    return _finite(result._checked.reduced_costs.tolist())  # type: ignore[union-attr]


def _dates(result: Result) -> list[dt.datetime]:
    return [stamp.to_pydatetime() for stamp in result._time_index(result._times)]


def _commodity_tables(result: Result) -> dict[str, Rows]:
    """Return the tables of a static result with commodities. They leave out amounts of 0."""
    assert result._commodity_tables is not None
    tables = result._commodity_tables.tables(result._network)
    for name in (name for name in _AT_NODES if name in result._solution.values):
        rows, amounts = result._rows_of(name), result._solution.values[name].tolist()
        entries = zip(result._network.owners(rows) or (), rows.ids, amounts, strict=True)
        tables[name] = [["commodity", "node", name], *(list(entry) for entry in entries if entry[2])]
    return tables


def as_object(result: Result) -> dict[str, Any]:
    """Return a result for JSON. `flow` follows `edges`, `prices` follows `nodes`, and rows follow `times`."""
    found = summary(result)
    if result._commodity_tables is not None:
        tables = {name: as_records(rows) for name, rows in _commodity_tables(result).items()}
        return found | {"edges": list(result._network.edges.ids), "flow": result._flow.tolist()} | tables
    quantities = {"flow": "edges", "prices": "nodes", **_AT_NODES}
    if result.horizon is not None:
        found |= {"times": result._times.tolist(), "mass_balance": result.mass_balance}
        found |= {"dates": [date.isoformat(" ") for date in _dates(result)]} if result._network.start else {}
        found |= {"energy_balance": result.energy_balance} if result.energy_balance else {}
        quantities |= {"stock": "reservoirs", "pump": "pumps", "commodity_flow": "commodity_edges"}
    for name, labels in quantities.items():
        ids, values = result._quantity(name)
        if ids or name == "flow":
            found |= {labels: ids, name: _finite(values.tolist())}
    if result._cut is not None:
        found["cut"] = result.cut
    if result._network.question.shortest_path:
        found["path"] = [node for path in result.paths()[:1] for node in path.nodes]
    if result.horizon is None:
        found["reduced_costs"] = _reduced_costs(result)
    return found


def _edge_table(result: Result) -> Rows:
    """Return a row for each edge of a static result."""
    nodes, edges, costs = result._network.nodes, result._network.edges, result._checked.edge_costs
    ends = {"edge": edges.ids, "from": nodes.named(edges.tail), "to": nodes.named(edges.head)}
    if result._commodity_tables is None:
        flows = {"flow": result._quantity("flow")[1], "total_cost": costs}
        return _as_rows(ends | flows | {"reduced_cost": _reduced_costs(result)})
    traffic = {"time": travel_times(result), "toll": result.tolls.to_numpy()[: len(edges)]}
    return _as_rows(ends | {"flow": result._flow, "total_cost": costs} | traffic)


def _static_tables(result: Result) -> dict[str, Rows]:
    tables = {"flow": _edge_table(result)}
    if result._commodity_tables is not None:
        return tables | _commodity_tables(result)
    nodes, prices = result._quantity("prices")
    tables["prices"] = _as_rows({"node": nodes, "price": _finite(prices.tolist())})
    for name in _AT_NODES:
        nodes, amounts = result._quantity(name)
        if nodes:
            tables[name] = _as_rows({"node": nodes, name: amounts})
    return tables


def _clock(result: Result) -> dict[str, list[Any]]:
    """Return the first columns of a table over time: the times and, if there is a start, the dates."""
    return {"time": result._times.tolist()} | ({"date": _dates(result)} if result._network.start else {})


def _tables_over_time(result: Result) -> dict[str, Rows]:
    """Return a table for each quantity, with a row per time and a column per id."""
    tables, clock = {}, _clock(result)
    for name in ("flow", "stock", "prices", "input", "pump", "unmet", "unused", "commodity_flow"):
        ids, values = result._quantity(name)
        if ids or name == "flow":
            rows = zip(*clock.values(), _finite(values.tolist()), strict=True)
            tables[name] = [[*clock, *map(column_name, ids)], *([*times, *row] for *times, row in rows)]
    return tables


def _as_one_table(result: Result) -> Rows:
    """Return a result for a CSV file, which holds only one table."""
    if result.horizon is None:  # inputs and slacks follow the edges, as flows into their nodes
        rows = _edge_table(result)
        empty = [None] * (len(rows[0]) - 4)
        for name in _AT_NODES:
            amounts = zip(*result._quantity(name), strict=True)
            rows += [[f"{node} ({name})", None, node, float(x), *empty] for node, x in amounts]
        return rows
    rows = _as_rows(clock := _clock(result))
    for name, (headings, *body) in _tables_over_time(result).items():  # side by side
        for row, cells in zip(rows, [[f"{name}: {label}" for label in headings], *body], strict=True):
            row += cells[len(clock) :]
    return rows


def _write_json(content: dict[str, Any], path: Path) -> None:
    path.write_text(json.dumps(content, ensure_ascii=False) + "\n", encoding="utf-8")


def _write_csv(rows: Rows, path: Path) -> None:
    def inert(cell: Any) -> Any:
        # A spreadsheet would run a cell that starts like a formula.
        is_live = isinstance(cell, str) and (
            cell.lstrip().startswith(("=", "+", "-", "@")) or cell[:1] in "\t\r"
        )
        return f"'{cell}" if is_live else cell

    plain = all(cell.isascii() for row in rows for cell in row if isinstance(cell, str))
    # Without a byte order mark, Excel reads UTF-8 as a legacy code page.
    with path.open("w", newline="", encoding="ascii" if plain else "utf-8-sig") as stream:
        csv.writer(stream).writerows([inert(cell) for cell in row] for row in rows)


def sensitivity_rows(result: Result, most_work: float = math.inf) -> Rows:
    result._require_static("sensitivity")
    table = phflow._sensitivity(result, most_work)
    table.insert(0, "cost", result._network.edges.cost)
    return [["edge", *table.columns], *map(list, table.itertuples(name=None))]


def _sheets(result: Result, ranges: Rows | None) -> dict[str, Rows]:
    """Return a result for a workbook: its tables, any matrix, cut and sensitivity, and a summary."""
    figures = [list(pair) for pair in summary(result).items()]
    if result.horizon is not None:
        return _tables_over_time(result) | {"summary": figures}
    sheets = _static_tables(result)
    if result._network.question.matrix and len((plan := result.matrix).columns) < _SHEET[1]:
        sheets["matrix"] = [[None, *map(label_id, plan.columns)]]
        sheets["matrix"] += [[label_id(label), *row] for label, *row in plan.itertuples(name=None)]
    if result._cut is not None:
        sheets["cut"] = _as_rows({"edge": result.cut})
    try:
        sheets["sensitivity"] = ranges or sensitivity_rows(result, _WORK_ON_RANGES)
    except PhflowError as reason:
        figures.append(["sensitivity", f"left out: {reason}"])
    return sheets | {"summary": figures}


def _write_workbook(tables: dict[str, Rows], path: Path) -> None:
    openpyxl = optional_module("openpyxl", "excel", "writing a workbook")
    illegal = openpyxl.cell.cell.ILLEGAL_CHARACTERS_RE
    if any(len(rows) > _SHEET[0] or len(rows[0]) > _SHEET[1] for rows in tables.values()):
        raise InputError("the result has more rows or columns than a sheet holds; write .csv or .json")
    book = openpyxl.Workbook(write_only=True)

    def as_cell(sheet: Any, value: Any) -> Any:
        if isinstance(value, dt.datetime) and value.tzinfo:
            # A cell's date has no zone, and would lose the hour that comes twice.
            value = value.isoformat(" ")
        if isinstance(value, float) and math.isinf(value):
            value = str(value)  # a cell holds no infinite number
        if not isinstance(value, str):
            return value
        cell = openpyxl.cell.WriteOnlyCell(sheet, illegal.sub(lambda match: printable(match[0]), value))
        cell.data_type, cell.number_format = "s", "@"  # text, even where it starts with "="
        return cell

    for name, rows in tables.items():
        sheet = book.create_sheet(name)
        # A date in a narrow column shows as ####.
        sheet.column_dimensions["B"].width = 26 if rows[0][1:2] == ["date"] else 13
        for row in rows:
            sheet.append([as_cell(sheet, value) for value in row])
    book.save(path)


def _dimacs_lines(result: Result) -> list[str]:
    nodes, edges = result._network.nodes, result._network.edges
    lines = [f"c {result.status}, by phflow's method {result.method}"]
    lines += [f"c node {k} is {json.dumps(node)}" for k, node in enumerate(nodes.ids, start=1) if node != k]
    for name in _AT_NODES:
        amounts = zip(*result._quantity(name), strict=True)
        lines += [f"c {name} at {json.dumps(node)} is {exact_text(float(x))}" for node, x in amounts]
    lines.append(f"s {exact_text(result.objective)}")
    arcs = zip(edges.tail.tolist(), edges.head.tolist(), result._flow.tolist(), strict=True)
    return lines + [f"f {tail + 1} {head + 1} {exact_text(flow)}" for tail, head, flow in arcs]


def _tntp_lines(result: Result) -> list[str]:
    """Return a line for each link, in their order: its ends, its volume and its travel time."""
    nodes, edges = result._network.nodes, result._network.edges
    # The format knows numbered nodes only. A line that starts with ~ is a comment.
    is_numbered = all(str(node).isascii() and str(node).isdecimal() for node in nodes.ids)
    numbers = list(nodes.ids) if is_numbered else list(range(1, len(nodes) + 1))
    lines, columns = ["From\tTo\tVolume\tCost"], (edges.tail, edges.head, result._flow, travel_times(result))
    for tail, head, flow, time in zip(*(column.tolist() for column in columns), strict=True):
        lines.append(f"{numbers[tail]}\t{numbers[head]}\t{exact_text(flow)}\t{exact_text(time)}")
    if not is_numbered:
        lines += [f"~ node {k} is {json.dumps(node)}" for k, node in enumerate(nodes.ids, start=1)]
    return lines


def require_result_format(path: FilePath, of_table: bool = False) -> str:
    """Return the path's suffix. Raise InputError unless a result, or a plain table, can be written so."""
    suffix = Path(path).suffix.lower()
    require_choice(
        "result format", suffix, (".json", ".csv", ".xlsx", *(() if of_table else (".sol", ".tntp")))
    )
    if suffix == ".xlsx":
        optional_module("openpyxl", "excel", "writing a workbook")
    return suffix


def write_result(result: Result, path: FilePath, ranges: Rows | None = None) -> None:
    """Write a result in the format of the path's suffix. `ranges` is its sensitivity table, if at hand."""
    suffix = require_result_format(path)
    with atomic_path(path) as draft:
        if suffix == ".json":
            _write_json(as_object(result), draft)
        elif suffix == ".csv":
            _write_csv(_as_one_table(result), draft)
        elif suffix == ".xlsx":
            _write_workbook(_sheets(result, ranges), draft)
        elif result.horizon is not None:
            kind = "a DIMACS solution" if suffix == ".sol" else "a TNTP flow file"
            raise InputError(f"{kind} cannot hold a flow over time; write .json, .csv or .xlsx")
        else:
            lines = _dimacs_lines(result) if suffix == ".sol" else _tntp_lines(result)
            draft.write_text("\n".join(lines) + "\n", encoding="ascii")


def write_table(name: str, rows: Rows, path: FilePath) -> None:
    """Write a table that is not a Result, such as that of a sweep or of the price of anarchy."""
    suffix = require_result_format(path, of_table=True)
    with atomic_path(path) as draft:
        if suffix == ".json":
            _write_json({name: as_records(rows)}, draft)
        elif suffix == ".csv":
            _write_csv(_finite(rows), draft)
        else:
            _write_workbook({name: _finite(rows)}, draft)
