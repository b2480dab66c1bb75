"""Results as text."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from phflow._common import Array, number_text, printable, text_table
from phflow.display.scene import column_label
from phflow.results.anarchy import Anarchy
from phflow.results.comparison import figure_text
from phflow.results.paths import Path, flow_decomposition
from phflow.results.result import Result
from phflow.results.roads import load, travel_times
from phflow.tolerances import NEGLIGIBLE

_MOST_ROWS = 30
_MOST_COLUMNS = 7
_MOST_IN_MATRIX = 15
_MOST_COMMODITIES = 5

Table = tuple[list[list[str]], str]  # the rows, headings first, and a note on what is left out


def facts(result: Result) -> list[list[str]]:
    names = ["status", "objective", "gap", *(["discretization_error"] if result.horizon else []), "violation"]
    rows = [
        [name.replace("discretization_error", "grid error"), figure_text(name, getattr(result, name))]
        for name in names
    ]
    if result.gap_is_estimated:
        rows[2][1] += " (estimated)"
    if result.status == "limit" and not math.isnan(result.bound):
        rows.insert(2, ["bound", figure_text("bound", result.bound)])
    stats = f"{result.iterations} iterations, {result.seconds:.2f} s"
    route = f"{result.solver or 'no solver needed'}, {result.engine} engine"
    return [*rows, ["method", f"{result.method} ({route}), {stats}"]]


def _rounded(value: float, scale: float = 0.0) -> str:
    if math.isnan(value):
        return "-"
    return "none" if math.isinf(value) else number_text(value if abs(value) > NEGLIGIBLE * scale else 0.0, 7)


def _largest(sizes: Array, most: int) -> list[int]:
    """Return the indices of all rows if they are few, or else of the largest nonzero ones, in row order."""
    if len(sizes) <= most:
        return list(range(len(sizes)))
    return sorted(k for k in (-sizes).argsort(kind="stable")[:most].tolist() if sizes[k] > 0)


def _steps_of_the_path(result: Result) -> Table:
    network, rows, total = result._network, [["edge", "to", "cost so far"]], 0.0
    for walk in flow_decomposition(network, result._flow)[:1]:
        for node, k in zip(walk.nodes[1:], walk.edges, strict=True):
            total += result._checked.edge_costs[k]
            rows.append(
                [printable(network.edges.ids[k]), printable(network.nodes.ids[node]), _rounded(total)]
            )
    return rows, ""


def _matrix(result: Result) -> list[list[str]]:
    plan, scale = result.matrix, abs(result._flow).max(initial=0)
    rows = (
        [printable(label), *(_rounded(x, scale) for x in row)] for label, *row in plan.itertuples(name=None)
    )
    return [["plan", *map(printable, plan.columns)], *rows]


def _of(path: Path) -> str:
    """Return " of NAME" for a path's commodity, unless that is just named after the path's origin."""
    name = getattr(path, "commodity", path.origin)
    return "" if name == path.origin else f" of {printable(name)}"


def paths_text(paths: list[Path]) -> str:
    lines = (f"{number_text(p.amount, 7)}{_of(p)}: {' -> '.join(map(printable, p.nodes))}" for p in paths)
    return "\n".join(["paths and cycles", *lines])


def rows_text(rows: list[list[Any]]) -> str:
    return text_table(
        [[number_text(x, 9) if isinstance(x, float) else printable(x) for x in row] for row in rows]
    )


def note(shown: int, total: int, kind: str) -> str:
    return f"the {shown} largest of {total} {kind}; --output or --json gives all" if shown < total else ""


def _edge_and_trip_tables(result: Result) -> list[Table]:
    """Return the tables of a static result with commodities, without the columns that would be empty."""
    assert result._commodity_tables is not None
    network, flow = result._network, result._flow
    edges, tolls, loads = network.edges, result.tolls.to_numpy()[: len(flow)], load(result)
    columns = {"flow": flow}
    columns |= {"capacity": edges.capacity} if np.isfinite(edges.capacity).any() else {}
    columns |= {"load": loads} if np.isfinite(edges.design_volume).any() else {}
    columns["time" if edges.has_nonlinear_cost.any() else "cost"] = travel_times(result)
    columns |= {"toll": tolls} if tolls.any() else {}
    if 1 < len(network.many) <= _MOST_COMMODITIES:
        shares = result._commodity_tables.signed_flows(network).toarray()
        columns |= {f"of {printable(name)}": own for name, own in zip(network.many.ids, shares, strict=True)}
    shown = _largest(abs(flow), _MOST_ROWS)
    scales = {name: np.abs(column[np.isfinite(column)]).max(initial=0) for name, column in columns.items()}
    rows = [
        [printable(edges.ids[k]), *(_rounded(x[k], scales[name]) for name, x in columns.items())]
        for k in shown
    ]
    found = [([["edge", *columns], *rows], note(len(shown), len(edges), "flows"))]
    trips = result._commodity_tables.trip_rows()
    dearest = _largest(trips[-1], _MOST_ROWS // 3)
    rows = [
        [printable(f"{origin} to {destination}" + ("" if name == origin else f", {name}")), _rounded(cost)]
        for name, origin, destination, cost in result._commodity_tables.named_trips(trips, dearest)
    ]
    if len(trips[-1]):  # commodities that come only from inputs make no trips
        found.append(([["trip", "least cost"], *rows], note(len(dearest), len(trips[-1]), "costs")))
    return found + _node_tables(result)


def anarchy_text(anarchy: Anarchy) -> str:
    headings, *rows = anarchy._edge_rows()
    shown, scale = _largest(anarchy._tolls, _MOST_ROWS), abs(anarchy.optimum._flow).max(initial=0)
    cells = [
        [printable(edge), *(_rounded(x, scale * (j < 2)) for j, x in enumerate(figures))]
        for edge, *figures in (rows[k] for k in shown)
    ]
    rest = note(len(shown), len(rows), "tolls")
    table = text_table([[heading.replace("_", " ") for heading in headings], *cells])
    return f"{anarchy!r}\n\n{table}" + (f"\n({rest})" if rest else "")


def _static_tables(result: Result) -> list[Table]:
    network, edges, flow = result._network, result._network.edges, result._flow
    scale = abs(flow).max(initial=0)
    if (
        network.question.matrix
        and max(len(side.nodes) for side in network.question.matrix) <= _MOST_IN_MATRIX
    ):
        found = [(_matrix(result), "")]
    else:
        shown = _largest(abs(flow), _MOST_ROWS)
        rows = [
            [
                printable(edges.ids[k]),
                _rounded(flow[k], scale),
                _rounded(edges.capacity[k]),
                _rounded(edges.cost[k]),
            ]
            for k in shown
        ]
        found = [([["edge", "flow", "capacity", "cost"], *rows], note(len(shown), len(edges), "flows"))]
    if result._cut is not None:
        cut = result.cut
        rest = f"the first {_MOST_ROWS} of {len(cut)}; --output or --json gives all"
        rows = [[printable(edge)] for edge in cut[:_MOST_ROWS]]
        found.append(([["minimum cut"], *rows], rest if len(cut) > _MOST_ROWS else ""))
    elif len(network.nodes) <= _MOST_ROWS:
        prices = zip(network.nodes.ids, network.nodes.supply, result._prices, strict=True)
        scale = abs(result._prices).max(initial=0)
        rows = [[printable(node), _rounded(supply), _rounded(price, scale)] for node, supply, price in prices]
        found.append(([["node", "supply", "price"], *rows], ""))
    return found + _node_tables(result)


def _node_tables(result: Result) -> list[Table]:
    """Return the tables of inputs, unmet demand and unused supply that a static result has."""
    found, scale = [], abs(result._flow).max(initial=0)
    for name in ("input", "unmet", "unused"):
        ids, values = result._quantity(name)
        if ids:
            if owners := result._network.owners(table := result._rows_of(name)):  # not their totals
                ids, values = list(zip(table.ids, owners, strict=True)), result._solution.values[name]
            shown = _largest(abs(values), _MOST_ROWS)
            rows = [[column_label(ids[k]), _rounded(values[k], scale)] for k in shown]
            found.append(([["node", name], *rows], note(len(shown), len(ids), "amounts")))
    return found


def _tables_over_time(result: Result) -> list[Table]:
    found, times = [], np.linspace(0, result._network.duration, 9)
    labels = [number_text(time, 6) for time in times]
    if result._network.start is not None:
        labels = [stamp.round("s").isoformat(" ") for stamp in result._time_index(times)]
    for name in ("flow", "commodity_flow", "stock", "input", "pump", "unmet", "unused"):
        ids, values = result._quantity(name, times)
        if ids:
            shown = _largest(abs(values).max(axis=0), _MOST_COLUMNS)
            headings = [f"{name.replace('_', ' ')} at time", *(column_label(ids[k]) for k in shown)]
            rows = [
                [label, *(_rounded(x, 100 * abs(values).max()) for x in row[shown])]
                for label, row in zip(labels, values, strict=True)
            ]
            found.append(([headings, *rows], note(len(shown), len(ids), "columns")))
    return found


def tables(result: Result) -> list[Table]:
    """Return tables short enough to read, each with a note on what it leaves out."""
    if result.horizon is not None:
        return _tables_over_time(result)
    if result._commodity_tables is not None:
        return _edge_and_trip_tables(result)
    return [_steps_of_the_path(result)] if result._network.question.shortest_path else _static_tables(result)


def result_text(result: Result) -> str:
    blocks = [text_table(facts(result), left=2)]
    blocks += [text_table(rows) + (f"\n({note})" if note else "") for rows, note in tables(result)]
    return "\n\n".join(blocks)
