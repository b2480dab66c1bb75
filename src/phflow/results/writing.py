"""A result as JSON, CSV, an .xlsx workbook, a DIMACS solution or a TNTP flow file."""

from __future__ import annotations

import csv
import datetime as dt
import json
import math
from pathlib import Path
from typing import Any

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
_WORK_ON_RANGES = 200_000_000  # unasked, for a workbook: some seconds
_AT_NODES = {"input": "inputs", "unmet": "unmet_at", "unused": "unused_at"}


def _finite(value: Any) -> Any:
    """Replace NaN and infinity by None, since JSON and spreadsheets have neither."""
    if isinstance(value, list):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def summary(result: Outcome) -> dict[str, Any]:
    names = _FIGURES + (_OVER_TIME if getattr(result, "horizon", None) else ())
    return {name: _finite(getattr(result, name)) for name in names}


def _dates(result: Result) -> list[dt.datetime]:
    return [stamp.to_pydatetime() for stamp in result._time_index(result._times)]


def _commodity_tables(result: Result) -> dict[str, Rows]:
    """Return the tables of static commodities, each under its headings and without what is 0."""
    assert result._commodity_tables is not None
    tables = result._commodity_tables.tables(result._network)
    for name in (name for name in _AT_NODES if name in result._solution.values):
        rows = result._rows_of(name)
        entries = zip(
            result._network.owners(rows) or (), rows.ids, result._solution.values[name].tolist(), strict=True
        )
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
        found["reduced_costs"] = _finite(result._checked.reduced_costs.tolist())  # type: ignore[union-attr]
    return found


def _shared_edges(result: Result) -> Rows:
    network, edges = result._network, result._network.edges
    ends = (network.nodes.named(column) for column in (edges.tail, edges.head))
    tolls = result.tolls.to_numpy()[: len(edges)]
    figures = result._flow, result._checked.edge_costs, travel_times(result), tolls
    rows = zip(edges.ids, *ends, *(column.tolist() for column in figures), strict=True)
    return [["edge", "from", "to", "flow", "total_cost", "time", "toll"], *map(list, rows)]


def _tables(result: Result) -> dict[str, Rows]:
    if result._commodity_tables is not None:
        return {"flow": _shared_edges(result)} | _commodity_tables(result)
    network, found = result._network, as_object(result)
    if result.horizon is None:
        ends = (network.nodes.named(column) for column in (network.edges.tail, network.edges.head))
        costs = result._checked.edge_costs.tolist()
        edges = zip(found["edges"], *ends, found["flow"], costs, found["reduced_costs"], strict=True)
        nodes = zip(found.get("nodes", []), found.get("prices", []), strict=True)
        at_nodes = {name: zip(*result._quantity(name), strict=True) for name in _AT_NODES if name in found}
        return {
            "flow": [["edge", "from", "to", "flow", "total_cost", "reduced_cost"], *map(list, edges)],
            "prices": [["node", "price"], *map(list, nodes)],
        } | {
            name: [["node", name], *([node, float(x)] for node, x in rows)] for name, rows in at_nodes.items()
        }
    tables: dict[str, Rows] = {}
    clock = {"time": found["times"]} | ({"date": _dates(result)} if network.start else {})
    for name in ("flow", "stock", "prices", "input", "pump", "unmet", "unused", "commodity_flow"):
        if name in found:
            rows = ([*times, *row] for *times, row in zip(*clock.values(), found[name], strict=True))
            ids = (
                f"{key[0]} ({key[1]})" if isinstance(key, tuple) else key for key in result._quantity(name)[0]
            )
            tables[name] = [[*clock, *ids], *rows]
    return tables


def _write_json(result: Result, path: Path) -> None:
    path.write_text(json.dumps(as_object(result), ensure_ascii=False) + "\n", encoding="utf-8")


def _write_result_csv(result: Result, path: Path) -> None:
    tables = _tables(result) if result._commodity_tables is None else {"flow": _shared_edges(result)}
    rows = tables["flow"]
    if result.horizon is None:  # inputs and slacks follow the edges, as flows into their nodes
        empty = [None] * (len(rows[0]) - 4)
        for name in _AT_NODES:
            nodes, amounts = result._quantity(name)
            rows += [
                [f"{v} ({name})", None, v, x, *empty] for v, x in zip(nodes, amounts.tolist(), strict=True)
            ]
    else:  # one wide table
        clock = 2 if result._network.start else 1  # the columns that all tables share
        labels = (f"{name}: {label}" for name, table in tables.items() for label in table[0][clock:])
        header = [*rows[0][:clock], *labels]
        rows = [header] + [
            [*rows[k][:clock], *(x for table in tables.values() for x in table[k][clock:])]
            for k in range(1, len(rows))
        ]
    _write_csv(rows, path)


def _write_csv(rows: Rows, path: Path) -> None:
    def inert(cell: Any) -> Any:
        # A spreadsheet would run a cell that starts like a formula.
        is_live = isinstance(cell, str) and (
            cell.lstrip().startswith(("=", "+", "-", "@")) or cell[:1] in "\t\r"
        )
        return f"'{cell}" if is_live else cell

    plain = all(cell.isascii() for row in rows for cell in row if isinstance(cell, str))
    # Without a mark, Excel reads UTF-8 as a legacy code page.
    with path.open("w", newline="", encoding="ascii" if plain else "utf-8-sig") as stream:
        csv.writer(stream).writerows([inert(cell) for cell in row] for row in rows)


def sensitivity_rows(result: Result, most_work: float = math.inf) -> Rows:
    result._require_static("sensitivity")
    table = phflow._sensitivity(result, most_work)
    table.insert(0, "cost", result._network.edges.cost)
    return [["edge", *table.columns], *map(list, table.itertuples(name=None))]


def _answers_to_questions(result: Result, ranges: Rows | None) -> tuple[dict[str, Rows], Rows]:
    """Return the further sheets of a static result, and a summary row if one of them is left out."""
    sheets: dict[str, Rows] = {}
    if result._network.question.matrix and len((plan := result.matrix).columns) < _SHEET[1]:
        sheets["matrix"] = [[None, *map(label_id, plan.columns)]]
        sheets["matrix"] += [[label_id(label), *row] for label, *row in plan.itertuples(name=None)]
    if result._cut is not None:
        sheets["cut"] = [["edge"], *([edge] for edge in result.cut)]
    try:
        return sheets | {"sensitivity": ranges or sensitivity_rows(result, _WORK_ON_RANGES)}, []
    except PhflowError as reason:
        return sheets, [["sensitivity", f"left out: {reason}"]]


def _write_result_workbook(result: Result, path: Path, ranges: Rows | None = None) -> None:
    further, remarks = _answers_to_questions(result, ranges) if result.horizon is None else ({}, [])
    figures = [list(pair) for pair in summary(result).items()]
    _write_workbook(_tables(result) | further | {"summary": figures + remarks}, path)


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


def _write_dimacs(result: Result, path: Path) -> None:
    if result.horizon is not None:
        raise InputError("a DIMACS solution cannot hold a flow over time; write .json, .csv or .xlsx")
    nodes, edges = result._network.nodes, result._network.edges
    lines = [f"c {result.status}, by phflow's method {result.method}"]
    lines += [f"c node {k} is {json.dumps(node)}" for k, node in enumerate(nodes.ids, start=1) if node != k]
    for name in _AT_NODES:
        amounts = zip(*result._quantity(name), strict=True)
        lines += [f"c {name} at {json.dumps(node)} is {exact_text(float(x))}" for node, x in amounts]
    lines.append(f"s {exact_text(result.objective)}")
    arcs = zip(edges.tail.tolist(), edges.head.tolist(), result._flow.tolist(), strict=True)
    lines += [f"f {tail + 1} {head + 1} {exact_text(flow)}" for tail, head, flow in arcs]
    path.write_text("\n".join(lines) + "\n", encoding="ascii")


def _write_tntp(result: Result, path: Path) -> None:
    """Write a line for each link, in their order: its ends, its volume and its travel time."""
    if result.horizon is not None:
        raise InputError("a TNTP flow file cannot hold a flow over time; write .json, .csv or .xlsx")
    nodes, edges = result._network.nodes, result._network.edges
    # The format knows numbered nodes only. A line that starts with ~ is a comment.
    is_numbered = all(str(node).isascii() and str(node).isdecimal() for node in nodes.ids)
    numbers = list(nodes.ids) if is_numbered else list(range(1, len(nodes) + 1))
    lines, columns = ["From\tTo\tVolume\tCost"], (edges.tail, edges.head, result._flow, travel_times(result))
    for tail, head, flow, time in zip(*(column.tolist() for column in columns), strict=True):
        lines.append(f"{numbers[tail]}\t{numbers[head]}\t{exact_text(flow)}\t{exact_text(time)}")
    if not is_numbered:
        lines += [f"~ node {k} is {json.dumps(node)}" for k, node in enumerate(nodes.ids, start=1)]
    path.write_text("\n".join(lines) + "\n", encoding="ascii")


_WRITERS = {
    ".json": _write_json,
    ".csv": _write_result_csv,
    ".xlsx": _write_result_workbook,
    ".sol": _write_dimacs,
    ".tntp": _write_tntp,
}


def require_result_format(path: FilePath, of_table: bool = False) -> None:
    suffix = Path(path).suffix.lower()
    require_choice("result format", suffix, (".json", ".csv", ".xlsx") if of_table else _WRITERS)
    if suffix == ".xlsx":
        optional_module("openpyxl", "excel", "writing a workbook")


def write_result(result: Result, path: FilePath, ranges: Rows | None = None) -> None:
    """Write a result in the format of the path's suffix. `ranges` is its sensitivity table, if at hand."""
    require_result_format(path)
    with atomic_path(path) as draft:
        if ranges and draft.suffix.lower() == ".xlsx":
            _write_result_workbook(result, draft, ranges)
        else:
            _WRITERS[draft.suffix.lower()](result, draft)


def as_records(rows: Rows) -> list[dict[str, Any]]:
    """Return a JSON object for each row below the headings."""
    return [dict(zip(rows[0], _finite(row), strict=True)) for row in rows[1:]]


def write_table(name: str, rows: Rows, path: FilePath) -> None:
    """Write a table that is not a Result, such as that of a sweep or of the price of anarchy."""
    require_result_format(path, of_table=True)
    with atomic_path(path) as draft:
        if draft.suffix.lower() == ".json":
            draft.write_text(
                json.dumps({name: as_records(rows)}, ensure_ascii=False) + "\n", encoding="utf-8"
            )
        elif draft.suffix.lower() == ".csv":
            _write_csv(_finite(rows), draft)
        else:
            _write_workbook({name: _finite(rows)}, draft)
