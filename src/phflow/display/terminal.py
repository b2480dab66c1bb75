"""Results as text."""

from __future__ import annotations

import math

import numpy as np

from phflow._common import Array, number_text, printable, text_table
from phflow.results.comparison import figure_text
from phflow.results.result import Result
from phflow.tolerances import NEGLIGIBLE

_MOST_ROWS = 30
_MOST_COLUMNS = 7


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
    effort = f"{result.iterations} iterations, {result.seconds:.2f} s"
    route = f"{result.solver or 'no solver needed'}, {result.engine} engine"
    return [*rows, ["method", f"{result.method} ({route}), {effort}"]]


def _rounded(value: float, scale: float) -> str:
    if math.isnan(value):
        return "-"
    return "none" if math.isinf(value) else number_text(value if abs(value) > NEGLIGIBLE * scale else 0.0, 7)


def _largest(sizes: Array, most: int) -> list[int]:
    """All rows if they are few, otherwise the largest that are not zero, in their own order."""
    if len(sizes) <= most:
        return list(range(len(sizes)))
    return sorted(k for k in (-sizes).argsort(kind="stable")[:most].tolist() if sizes[k] > 0)


def tables(result: Result) -> list[tuple[list[list[str]], str]]:
    """Tables short enough to read, each with a note on what it leaves out."""

    def note(shown: int, total: int, kind: str) -> str:
        return f"the {shown} largest of {total} {kind}; --output or --json gives all" if shown < total else ""

    network, found = result._network, []
    if result.horizon is None:
        edges, flow = network.edges, result._flow
        shown, scale = _largest(abs(flow), _MOST_ROWS), abs(flow).max(initial=0)
        rows = [
            [
                printable(edges.ids[k]),
                _rounded(flow[k], scale),
                _rounded(edges.capacity[k], 0),
                _rounded(edges.cost[k], 0),
            ]
            for k in shown
        ]
        found.append(([["edge", "flow", "capacity", "cost"], *rows], note(len(shown), len(edges), "flows")))
        if len(network.nodes) <= _MOST_ROWS:
            prices = zip(network.nodes.ids, network.nodes.supply, result._prices, strict=True)
            scale = abs(result._prices).max(initial=0)
            rows = [
                [printable(node), _rounded(supply, 0), _rounded(price, scale)]
                for node, supply, price in prices
            ]
            found.append(([["node", "supply", "price"], *rows], ""))
        for name in ("input", "unmet", "unused"):
            ids, values = result._quantity(name)
            shown = _largest(abs(values), _MOST_ROWS)
            rows = [[printable(ids[k]), _rounded(values[k], abs(flow).max(initial=0))] for k in shown]
            found += [([["node", name], *rows], note(len(shown), len(ids), "amounts"))] if ids else []
        return found
    times = np.linspace(0, result.horizon, 9)
    labels = [number_text(time, 6) for time in times]
    if network.start is not None:
        labels = [stamp.round("s").isoformat(" ") for stamp in result._time_index(times)]
    for name in ("flow", "stock", "input", "pump", "unmet", "unused"):
        ids, values = result._quantity(name, times)
        if ids:
            shown = _largest(abs(values).max(axis=0), _MOST_COLUMNS)
            rows = [
                [label, *(_rounded(x, 100 * abs(values).max()) for x in row[shown])]
                for label, row in zip(labels, values, strict=True)
            ]
            found.append(
                (
                    [[f"{name} at time", *(printable(ids[k]) for k in shown)], *rows],
                    note(len(shown), len(ids), "columns"),
                )
            )
    return found


def result_text(result: Result) -> str:
    blocks = [text_table(facts(result), left=2)]
    blocks += [text_table(rows) + (f"\n({note})" if note else "") for rows, note in tables(result)]
    return "\n\n".join(blocks)
