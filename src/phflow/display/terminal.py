"""Networks and results as text, and an account of how an input file was read."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from phflow._common import Array, counted, number_text, printable, text_table
from phflow.io.account import NOT_USED, Account
from phflow.network.data import NetworkData
from phflow.results.comparison import Anarchy, figure_text
from phflow.results.paths import Path, flow_decomposition
from phflow.results.result import Result
from phflow.results.roads import load, travel_times
from phflow.results.writing import column_name
from phflow.tolerances import INVISIBLE, NEGLIGIBLE

_MOST_ROWS = 30
_MOST_TRIPS = 10
_MOST_COLUMNS = 7
_MOST_IN_MATRIX = 15
_MOST_COMMODITIES = 5
_MOST_USES = 40  # of one block; a table may have thousands of series
_MOST_IN_LINE = 3  # columns that a one-line account names

Table = tuple[list[list[str]], str]  # the rows, headings first, and a note on what is left out


def short(value: float, scale: float = 0.0) -> str:
    """Format a number with four digits. One that is mere round-off relative to `scale` becomes 0."""
    if math.isinf(value):
        return "∞" if value > 0 else "−∞"
    return number_text(value if abs(value) > INVISIBLE / 10 * scale else 0.0, 4).replace("-", "−")


def column_label(key: Any) -> str:
    """Return an id as text, and a pair of an id and a commodity as "id (commodity)"."""
    return printable(column_name(key))


def facts(result: Result) -> list[list[str]]:
    """Return the status, the objective and the other main figures, each as a name and a value."""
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


def _cell(value: float) -> str:
    return "-" if math.isnan(value) else "none" if math.isinf(value) else number_text(value, 7)


def _without_round_off(values: Array, reference: Array) -> Array:
    """Set to 0 the values that are negligible beside the largest finite one of `reference`."""
    scale = np.abs(reference[np.isfinite(reference)]).max(initial=0)
    return np.where(np.abs(values) <= NEGLIGIBLE * scale, 0.0, values)


def _largest(sizes: Array, most: int = _MOST_ROWS) -> list[int]:
    """Return the indices of all rows if they are few, or else of the largest nonzero ones, in row order."""
    if len(sizes) <= most:
        return list(range(len(sizes)))
    return sorted(k for k in (-sizes).argsort(kind="stable")[:most].tolist() if sizes[k] > 0)


def _note(shown: int, total: int, kind: str) -> str:
    return f"the {shown} largest of {total} {kind}; --output or --json gives all" if shown < total else ""


def _table(heading: str, ids: Sequence[Any], columns: Mapping[str, Array], sizes: Array, kind: str) -> Table:
    """Return a row per id; if they are many, those with the largest `sizes`, which the note calls `kind`."""
    shown = _largest(sizes)
    rows = ([column_label(ids[k]), *(_cell(column[k]) for column in columns.values())] for k in shown)
    return [[heading, *columns], *rows], _note(len(shown), len(ids), kind)


def _shortest_path_table(result: Result) -> Table:
    network, rows, total = result._network, [["edge", "to", "cost so far"]], 0.0
    for walk in flow_decomposition(network, result._flow)[:1]:
        for node, k in zip(walk.nodes[1:], walk.edges, strict=True):
            total += result._checked.edge_costs[k]
            rows.append([printable(network.edges.ids[k]), printable(network.nodes.ids[node]), _cell(total)])
    return rows, ""


def _matrix_table(result: Result) -> Table:
    plan = result.matrix
    amounts = _without_round_off(plan.to_numpy(), result._flow)
    rows = ([printable(label), *map(_cell, row)] for label, row in zip(plan.index, amounts, strict=True))
    return [["plan", *map(printable, plan.columns)], *rows], ""


def _edge_and_trip_tables(result: Result) -> list[Table]:
    """Return the tables of a static result with commodities, without the columns that would be empty."""
    network, flow, commodities = result._network, result._flow, result._commodity_tables
    assert commodities is not None
    edges, tolls = network.edges, result.tolls.to_numpy()[: len(flow)]
    columns = {"flow": flow}
    columns |= {"capacity": edges.capacity} if np.isfinite(edges.capacity).any() else {}
    columns |= {"load": load(result)} if np.isfinite(edges.design_volume).any() else {}
    columns["time" if edges.has_nonlinear_cost.any() else "cost"] = travel_times(result)
    columns |= {"toll": tolls} if tolls.any() else {}
    if 1 < len(network.many) <= _MOST_COMMODITIES:
        shares = commodities.signed_flows(network).toarray()
        columns |= {f"of {printable(name)}": own for name, own in zip(network.many.ids, shares, strict=True)}
    columns = {name: _without_round_off(column, column) for name, column in columns.items()}
    found = [_table("edge", edges.ids, columns, abs(flow), "flows")]
    trips = commodities.trip_rows()
    if count := len(trips[-1]):  # commodities that come only from inputs make no trips
        rows = [
            [printable(f"{origin} to {end}" + ("" if name == origin else f", {name}")), _cell(cost)]
            for name, origin, end, cost in commodities.named_trips(trips, _largest(trips[-1], _MOST_TRIPS))
        ]
        found.append(([["trip", "least cost"], *rows], _note(len(rows), count, "costs")))
    return found


def _edge_and_price_tables(result: Result) -> list[Table]:
    """Return the tables of a static result with one commodity: its flows, and its prices or minimum cut."""
    nodes, edges, sides = result._network.nodes, result._network.edges, result._network.question.matrix
    flow, prices = result._flow, result._prices
    if sides and max(len(side.nodes) for side in sides) <= _MOST_IN_MATRIX:
        found = [_matrix_table(result)]
    else:
        columns = {"flow": _without_round_off(flow, flow), "capacity": edges.capacity, "cost": edges.cost}
        found = [_table("edge", edges.ids, columns, abs(flow), "flows")]
    if result._cut is not None:
        cut = result.cut
        rest = f"the first {_MOST_ROWS} of {len(cut)}; --output or --json gives all"
        rows = [[printable(edge)] for edge in cut[:_MOST_ROWS]]
        found.append(([["minimum cut"], *rows], rest if len(cut) > _MOST_ROWS else ""))
    elif len(nodes) <= _MOST_ROWS:
        columns = {"supply": nodes.supply, "price": _without_round_off(prices, prices)}
        found.append(_table("node", nodes.ids, columns, abs(prices), "prices"))
    return found


def _node_tables(result: Result) -> Iterator[Table]:
    """Yield the tables of inputs, unmet demand and unused supply that a static result has."""
    for name in ("input", "unmet", "unused"):
        ids, values = result._quantity(name)
        if ids:
            if owners := result._network.owners(table := result._rows_of(name)):  # by commodity, not in total
                ids, values = list(zip(table.ids, owners, strict=True)), result._solution.values[name]
            yield _table(
                "node", ids, {name: _without_round_off(values, result._flow)}, abs(values), "amounts"
            )


def _tables_over_time(result: Result) -> Iterator[Table]:
    times = np.linspace(0, result._network.duration, 9)
    labels = [number_text(time, 6) for time in times]
    if result._network.start is not None:
        labels = [stamp.round("s").isoformat(" ") for stamp in result._time_index(times)]
    for name in ("flow", "commodity_flow", "stock", "input", "pump", "unmet", "unused"):
        ids, values = result._quantity(name, times)
        if ids:
            shown = _largest(abs(values).max(axis=0), _MOST_COLUMNS)
            headings = [f"{name.replace('_', ' ')} at time", *(column_label(ids[k]) for k in shown)]
            values = _without_round_off(values[:, shown], 100 * values)
            rows = ([label, *map(_cell, row)] for label, row in zip(labels, values, strict=True))
            yield [headings, *rows], _note(len(shown), len(ids), "columns")


def tables(result: Result) -> list[Table]:
    """Return tables short enough to read, each with a note on what it leaves out."""
    if result.horizon is not None:
        return list(_tables_over_time(result))
    if result._commodity_tables is not None:
        return [*_edge_and_trip_tables(result), *_node_tables(result)]
    if result._network.question.shortest_path:
        return [_shortest_path_table(result)]
    return [*_edge_and_price_tables(result), *_node_tables(result)]


def _table_text(table: Table) -> str:
    rows, note = table
    return text_table(rows) + (f"\n({note})" if note else "")


def result_text(result: Result) -> str:
    return "\n\n".join([text_table(facts(result), left=2), *map(_table_text, tables(result))])


def anarchy_text(anarchy: Anarchy) -> str:
    optimum = anarchy.optimum
    columns = {name.replace("_", " "): column for name, column in anarchy._edge_columns().items()}
    for name in ("equilibrium flow", "optimum flow"):
        columns[name] = _without_round_off(columns[name], optimum._flow)
    table = _table("edge", optimum._network.edges.ids, columns, columns["toll"], "tolls")
    return f"{anarchy!r}\n\n{_table_text(table)}"


def paths_text(paths: list[Path]) -> str:
    lines = ["paths and cycles"]
    for path in paths:
        # The trips from one node are a commodity named after it, which the path shows already.
        name = getattr(path, "commodity", path.origin)
        of = "" if name == path.origin else f" of {name}"
        lines.append(printable(f"{number_text(path.amount, 7)}{of}: {' -> '.join(map(str, path.nodes))}"))
    return "\n".join(lines)


def rows_text(rows: list[list[Any]]) -> str:
    cells = [[number_text(x, 9) if isinstance(x, float) else printable(x) for x in row] for row in rows]
    return text_table(cells)


def reservoir_count(network: NetworkData) -> int:
    """Count the nodes that can hold a stock, in their own reservoir or in that of a commodity."""
    return len(np.unique(network.stocks.node))


def size_text(network: NetworkData) -> str:
    """Return the size of a network, for a caption."""
    nodes, edges = network.nodes, network.edges
    text = f"{len(nodes):,} nodes and {len(edges):,} edges"
    if network.commodities is not None:
        text += f", {counted(len(network.many), 'commodity')}"
    if network.horizon is not None:
        return f"{text}, {reservoir_count(network):,} reservoirs, horizon {short(network.horizon)}"
    if network.commodities is not None:
        return f"{text} of {short(network.many.amounts.sum())} in all"
    return f"{text}, total supply {short(nodes.supply[nodes.supply > 0].sum())}"


def usage_text(result: Result) -> str:
    """Return a summary of a result, for a network that is too large to draw."""
    if result._timed is not None:
        return size_text(result._network)
    used = np.abs(result._flow) > NEGLIGIBLE * np.abs(result._flow).max(initial=0)
    full = used & np.isclose(result._flow, result._network.edges.capacity, rtol=NEGLIGIBLE, atol=0)
    return f"{size_text(result._network)}; edges in use: {int(used.sum()):,}, saturated: {int(full.sum()):,}"


def totals(network: NetworkData) -> str:
    """Return a one-line summary of a network: its size, total supply and demand, and horizon."""
    supply, varying = network.nodes.supply, len(network.nodes.profiles.get("supply", ()))
    facts = [counted(len(network.nodes), "node"), counted(len(network.edges), "edge")]
    is_plain = network.horizon is None and network.commodities is None
    for name, sign in (("supply", 1), ("demand", -1)):
        total = np.maximum(sign * supply, 0).sum()
        facts += [f"{name} {number_text(total)}"] if total or is_plain else []
    if network.commodities is not None:
        facts.append(counted(len(network.commodities), "commodity"))
        if network.horizon is None:  # over time, supplies are rates and may vary, so they have no such total
            facts[-1] += f" of {number_text(network.commodities.amounts.sum())} in all"
        varying = len({node for series in network.commodities.series.values() for node in series})
    counts = {"with a series": varying, "with an input": len(network.inputs)}
    counts["with a reservoir"] = reservoir_count(network)
    counts["closed to through traffic"] = np.sum(network.nodes.through == 0)
    facts += [f"{count:,} {what}" for what, count in counts.items() if count]
    if ends := network.question.maximum_flow:
        facts.append(printable(f"a maximum flow from {ends[0]} to {ends[1]}"))
    if network.horizon is not None:
        since = f" {network.time_unit} from {network.start}" if network.start else ""
        facts.append(f"horizon {number_text(network.horizon)}{since}")
    return ", ".join(facts)


def in_one_line(account: Account, network: NetworkData) -> str:
    """Return the network's totals, the columns that gave the costs, and the columns that were not used."""
    entries = account.entries.values()
    costs = [use.source for entry in entries for use in entry.uses if use.key.split(",")[0] == "cost"]
    left = [use.source for entry in entries for use in entry.uses if use.key == NOT_USED]
    left += [entry.place for entry in entries if entry.kind.endswith(NOT_USED)]
    parts = [totals(network)]
    for words, names in (("cost from", costs), (f"{NOT_USED}:", left)):
        more = f" and {len(names) - _MOST_IN_LINE} more" if len(names) > _MOST_IN_LINE else ""
        parts += [f"{words} {', '.join(names[:_MOST_IN_LINE])}{more}"] if names else []
    return printable("; ".join(parts))


def account_text(account: Account, network: NetworkData | None) -> str:
    """Return what became of each block and column. `network` is None if the reading ended in an error."""
    paragraphs = []
    for entry in account.entries.values():
        rows = [["", *map(printable, use)] for use in entry.uses[:_MOST_USES]]
        lines = [printable(f"{entry.place}: {entry.kind}"), *([text_table(rows, left=5)] if rows else [])]
        lines += [f"  and {len(entry.uses) - _MOST_USES} more"] if len(entry.uses) > _MOST_USES else []
        paragraphs.append("\n".join(lines))
    ending = [*map(printable, account.remarks), *([] if network is None else [f"in all: {totals(network)}"])]
    return "\n\n".join(filter(None, [*paragraphs, "\n".join(ending)]))


def account_object(account: Account) -> list[dict[str, Any]]:
    return [
        {"place": entry.place, "kind": entry.kind, "uses": [use._asdict() for use in entry.uses]}
        for entry in account.entries.values()
    ]
