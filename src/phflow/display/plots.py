"""Pictures on matplotlib axes."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np

from phflow._common import FilePath, atomic_path, brief, number_text, printable, require_choice
from phflow._libraries import Axes
from phflow.display import drawing
from phflow.display.drawing import LITERAL, MAP_INCHES, USUAL_INCHES, legend, matplotlib, title
from phflow.display.layout import Layout, can_draw, lay_out
from phflow.display.scene import EDGE_COLOURS, data_scene, result_scene
from phflow.display.terminal import column_label, size_text, usage_text
from phflow.errors import InputError, PhflowError
from phflow.network.network import Network
from phflow.results.comparison import Comparison
from phflow.results.result import Outcome, Result
from phflow.tolerances import INVISIBLE, MACHINE_PRECISION

_MOST_LINES = 10
_MOST_IN_FULL = 10  # nodes of a road network whose every figure has room in the picture


def plot(
    subject: Network | Outcome | Comparison[Outcome],
    kind: str | None = None,
    ax: Axes | None = None,
    *,
    error: PhflowError | None = None,
) -> Axes:
    """Draw a network, a result or a comparison with matplotlib, and return the axes.

    subject  a Network is drawn with (capacity, cost) on its edges, and a Comparison as each method's gap
             by iteration
    kind     for a static Result: "network", "paths" or "load" (the default for large road networks);
             over time: "flow" (the default), "stock", "prices" or "network"; for both: "convergence"
    ax       the axes to draw on; by default those of a new figure
    error    with a Network: an InfeasibleError or UnboundedError, whose cut or cycle is highlighted

    Raises InputError for a kind that does not apply to the subject.
    """
    kinds = _kinds(subject)
    require_choice("kind of plot", kind := kind or kinds[0], kinds)
    layout = _layout_of(subject, kind)
    if ax is None:
        ax = matplotlib("pyplot").subplots(figsize=_inches(kind, layout), layout="constrained")[1]
    _draw(ax, subject, kind, layout, error)
    return ax


def _kinds(subject: object) -> list[str]:
    """Return the kinds of plot that apply to a subject, with the default first."""
    if not isinstance(subject, Network | Comparison | Outcome):
        raise InputError(f"expected a Network, a Result or a Comparison, not {brief(subject)}")
    if not isinstance(subject, Result):
        return ["network" if isinstance(subject, Network) else "convergence"]
    if subject.horizon is not None:
        return ["flow", "stock", "prices", "network", "convergence"]
    network = subject._network
    has_roads = np.isfinite(network.edges.design_volume).any()
    if has_roads and len(network.nodes) > _MOST_IN_FULL and drawing.can_map(network):
        return ["load", "network", "paths", "convergence"]
    return ["network", "paths", "load", "convergence"]


def _layout_of(subject: object, kind: str) -> Layout | None:
    """Return the layout of the subject's network, if this kind of plot needs one and it can be drawn."""
    if not isinstance(subject, Network | Result) or kind not in ("network", "paths"):
        return None
    network = subject._network_data if isinstance(subject, Network) else subject._network
    return lay_out(network) if can_draw(network) else None


def _inches(kind: str, layout: Layout | None) -> tuple[float, float]:
    return drawing.inches_for(layout) if layout else MAP_INCHES if kind == "load" else USUAL_INCHES


def _draw(ax: Axes, subject: Any, kind: str, layout: Layout | None, error: PhflowError | None) -> None:
    """Draw one of the `_kinds` of the subject."""
    if kind == "convergence":
        _convergence(ax, list(subject.values()) if isinstance(subject, Comparison) else [subject])
    elif kind == "load":
        drawing.draw_load(ax, subject)
    elif kind in ("flow", "stock", "prices"):
        _over_time(ax, subject, kind)
    elif layout is None:
        _summary(ax, subject, error)
    elif kind == "paths":
        drawing.draw_paths(ax, subject, layout)
    elif isinstance(subject, Network):
        drawing.draw_network(ax, subject._network_data, layout, data_scene(subject._network_data, error))
    else:
        drawing.draw_network(ax, subject._network, layout, result_scene(subject))


def _summary(ax: Axes, subject: Network | Result, error: PhflowError | None) -> None:
    """Draw a chart in place of a network that is too large: its costliest edges, or a histogram of costs."""
    if isinstance(subject, Network):
        ax.hist(subject._network_data.edges.cost, bins=40, color=EDGE_COLOURS["used"])
        ax.set(xlabel="cost per unit", ylabel="edges")
        title(ax, f"Too large to draw: {size_text(subject._network_data)}. {printable(error or '')}")
        return
    costs = subject._checked.edge_costs
    dearest = np.argsort(-np.abs(costs))[:15][::-1]
    ax.barh(np.arange(len(dearest)), costs[dearest], color=EDGE_COLOURS["used"])
    names = [printable(edge)[:30] for edge in subject._network.edges.named(dearest)]
    ax.set_yticks(np.arange(len(dearest)), names, **LITERAL)
    ax.set_xlabel(f"the largest shares of the cost, {number_text(subject._checked.cost)}")
    title(ax, f"Too large to draw: {usage_text(subject)}")


def _over_time(ax: Axes, result: Result, kind: str) -> None:
    assert result._timed is not None
    times = result._timed.mesh.times(np.array([0, 0.25, 0.5, 0.75, 1 - INVISIBLE]))
    ids, values = result._quantity(kind, times)
    shown = np.sort(np.argsort(-np.abs(values).max(axis=0), kind="stable")[:_MOST_LINES])
    if len(shown):
        peaks = np.abs(values[:, shown]).max(axis=0)
        # A line that would flatten all others gets an axis of its own.
        stands_out = len(shown) > 1 and peaks.max() > 20 * np.sort(peaks)[-2] > INVISIBLE * peaks.max()
        apart = shown[peaks.argmax()] if stands_out else None
        lines = [
            (ax.twinx() if k == apart else ax).plot(times, values[:, k], f"C{j}", linewidth=2)[0]
            for j, k in enumerate(shown)
        ]
        labels = [column_label(ids[k])[:30] + (" (right axis)" if k == apart else "") for k in shown]
        legend(ax, lines, labels, loc="upper left", bbox_to_anchor=(1 if apart is None else 1.08, 1))
    start = result._network.start
    unit = "time" if start is None else f"{result._network.time_unit} since {start}"
    ax.set(xlabel=unit, ylabel=kind, xlim=(0, result.horizon))
    ax.grid(alpha=0.3)
    if len(shown) < len(ids):
        title(ax, f"the {len(shown)} largest of {len(ids)}")


def _convergence(ax: Axes, results: list[Outcome]) -> None:
    """Draw each result's gap by iteration. If a method reports none, draw the distance to its final cost."""
    for result in results:
        rows, least = result._stats.history, result.objective
        if isinstance(result, Result) and result.horizon is None:
            least = result._checked.cost
        size = abs(least) or 1.0
        gaps = np.array([row.get("gap", abs(row["cost"] - least) / size) for row in rows], dtype=float)
        gaps = np.maximum(np.where(np.isinf(gaps), np.nan, gaps), MACHINE_PRECISION)
        ax.semilogy(gaps, "o-" if len(rows) < 60 else "-", label=result.method)
    ax.set(xlabel="iteration", ylabel="relative gap")
    ax.grid(alpha=0.3)
    ax.legend(frameon=False)


def require_picture_format(path: FilePath) -> None:
    require_choice("picture format", Path(path).suffix.lower(), (".png", ".svg", ".pdf", ".jpg"))
    matplotlib("figure")


def save_picture(
    subject: Network | Result, path: FilePath, error: PhflowError | None = None, kind: str | None = None
) -> None:
    """Write the picture for --plot. It opens no window, so it needs no display."""
    kinds = [kind or _kinds(subject)[0]]
    if isinstance(subject, Result) and subject.horizon is not None:
        kinds = ["flow", "stock"] if len(subject._network.stocks) else ["flow"]
    layout = _layout_of(subject, kinds[0])
    inches = _inches(kinds[0], layout) if len(kinds) == 1 else (8, 7)
    figure = matplotlib("figure").Figure(figsize=inches, layout="constrained")
    for ax, each in zip(figure.subplots(len(kinds), squeeze=False)[:, 0], kinds, strict=True):
        _draw(ax, subject, each, layout, error)
    with atomic_path(path) as draft:
        figure.savefig(draft, dpi=130, bbox_inches="tight")
