"""Results as text, and a line of progress during long runs."""

from __future__ import annotations

import math
import sys
import threading
import time
from typing import TYPE_CHECKING, Any

from phflow._common import number_text, printable, text_table
from phflow.tolerances import NEGLIGIBLE

if TYPE_CHECKING:
    from phflow.results.result import Result

_MOST_ROWS = 30
_MOST_COLUMNS = 7


def facts(result: Result) -> list[list[str]]:
    from phflow.results.comparison import figure_text

    names = ["status", "objective", "gap", *(["discretization_error"] if result.horizon else []), "violation"]
    rows = [
        [name.replace("discretization_error", "grid error"), figure_text(name, getattr(result, name))]
        for name in names
    ]
    effort = f"{result.iterations} iterations, {result.seconds:.2f} s"
    return [*rows, ["method", f"{result.method} ({result.solver or 'no solver needed'}), {effort}"]]


def _rounded(value: float, scale: float) -> str:
    if math.isnan(value):
        return "-"
    return "none" if math.isinf(value) else number_text(value if abs(value) > NEGLIGIBLE * scale else 0.0, 7)


def _largest(sizes: Any, most: int) -> list[int]:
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
        return found
    import numpy as np

    times = np.linspace(0, result.horizon, 9)
    for name in ("flow", "stock", "input", "pump"):
        ids, values = result._quantity(name, times)
        if ids:
            shown = _largest(abs(values).max(axis=0), _MOST_COLUMNS)
            rows = [
                [number_text(t, 6), *(_rounded(x, 100 * abs(values).max()) for x in row[shown])]
                for t, row in zip(times, values, strict=True)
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


class Progress:
    """On a terminal, and after the first second: the time so far and the latest iterate."""

    def __init__(self) -> None:
        self.stage, self._latest = "reading", ""
        self.callback = self._note if sys.stderr.isatty() else None
        self._done = threading.Event()
        self._thread = threading.Thread(target=self._show, daemon=True)

    def _note(self, iterate: Any) -> None:
        gap = f", gap {iterate.gap:.1e}" if math.isfinite(iterate.gap) else ""
        self._latest = f": iteration {iterate.iteration}, cost {number_text(iterate.cost, 9)}{gap}"

    def _show(self) -> None:
        began, shown = time.perf_counter(), False
        while not self._done.wait(0.25 if shown else 1.0):
            shown = True
            print(
                f"\r{time.perf_counter() - began:4.0f} s {self.stage}{self._latest}\x1b[K",
                end="",
                file=sys.stderr,
                flush=True,
            )
        if shown:
            print("\r\x1b[K", end="", file=sys.stderr, flush=True)

    def __enter__(self) -> Progress:
        if self.callback:
            self._thread.start()
        return self

    def __exit__(self, *exception: object) -> None:
        self._done.set()
        if self.callback:
            self._thread.join()
