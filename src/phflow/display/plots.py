"""Pictures on matplotlib axes."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from phflow._common import (
    FilePath,
    atomic_path,
    brief,
    number_text,
    printable,
    require_choice,
)
from phflow._libraries import Axes
from phflow.display.drawing import (
    LITERAL,
    USUAL_INCHES,
    draw_network,
    draw_paths,
    inches_for,
    legend,
    matplotlib,
    title,
)
from phflow.display.layout import Layout, can_draw, lay_out
from phflow.display.load import MAP_INCHES, can_map, draw_load
from phflow.display.scene import (
    EDGE_COLOURS,
    column_label,
    data_scene,
    result_scene,
    size_text,
    usage_text,
)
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
    if isinstance(subject, Result):
        kinds = (
            [*dict.fromkeys([_default_kind(subject), "network", "paths", "load", "convergence"])]
            if subject.horizon is None
            else ["flow", "stock", "prices", "network", "convergence"]
        )
    elif isinstance(subject, Network | Comparison | Outcome):
        kinds = ["network" if isinstance(subject, Network) else "convergence"]
    else:
        raise InputError(f"expected a Network, a Result or a Comparison, not {brief(subject)}")
    require_choice("kind of plot", kind := kind or kinds[0], kinds)
    layout = _layout_of(subject, kind)
    if ax is None:
        inches = inches_for(layout) if layout else MAP_INCHES if kind == "load" else USUAL_INCHES
        ax = matplotlib("pyplot").subplots(figsize=inches, layout="constrained")[1]
    _draw(ax, subject, kind, layout, error)
    return ax


def _default_kind(subject: Network | Result) -> str:
    """Return "load" for a road network of some size that can be drawn as a map, and otherwise "network"."""
    if isinstance(subject, Network) or not np.isfinite(subject._network.edges.design_volume).any():
        return "network"
    return "load" if len(subject._network.nodes) > _MOST_IN_FULL and can_map(subject._network) else "network"


def _layout_of(subject: object, kind: str | None) -> Layout | None:
    if not isinstance(subject, Network | Result) or kind not in ("network", "paths"):
        return None
    network = subject._network_data if isinstance(subject, Network) else subject._network
    return lay_out(network) if can_draw(network) else None


def _draw(
    ax: Axes,
    subject: Network | Outcome | Comparison[Outcome],
    kind: str,
    layout: Layout | None,
    error: PhflowError | None,
) -> None:
    if isinstance(subject, Comparison):
        _convergence(ax, list(subject.values()))
    elif kind == "convergence" or not isinstance(subject, Network | Result):
        assert isinstance(subject, Outcome)
        _convergence(ax, [subject])
    elif isinstance(subject, Result) and kind == "load":
        draw_load(ax, subject)
    elif isinstance(subject, Result) and kind not in ("network", "paths"):
        _over_time(ax, subject, kind)
    elif layout is None:
        _summary(ax, subject, error)
    elif isinstance(subject, Network):
        draw_network(ax, subject._network_data, layout, data_scene(subject._network_data, error))
    elif kind == "paths":
        draw_paths(ax, subject, layout)
    else:
        draw_network(ax, subject._network, layout, result_scene(subject))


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
    ax.set_yticks(
        np.arange(len(dearest)),
        [printable(edge)[:30] for edge in subject._network.edges.named(dearest)],
        **LITERAL,
    )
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
        apart = (
            shown[peaks.argmax()]
            if len(shown) > 1 and peaks.max() > 20 * np.sort(peaks)[-2] > INVISIBLE * peaks.max()
            else None
        )
        lines = [
            (ax.twinx() if k == apart else ax).plot(times, values[:, k], f"C{j}", linewidth=2)[0]
            for j, k in enumerate(shown)
        ]
        labels = [column_label(ids[k])[:30] + (" (right axis)" if k == apart else "") for k in shown]
        legend(ax, lines, labels, loc="upper left", bbox_to_anchor=(1 if apart is None else 1.08, 1))
    start = result._network.start
    ax.set(
        xlabel="time" if start is None else f"{result._network.time_unit} since {start}",
        ylabel=kind,
        xlim=(0, result.horizon),
    )
    ax.grid(alpha=0.3)
    if len(shown) < len(ids):
        title(ax, f"the {len(shown)} largest of {len(ids)}")


def _convergence(ax: Axes, results: list[Outcome]) -> None:
    for result in results:
        rows = result._stats.history
        least = (
            result._checked.cost
            if isinstance(result, Result) and result.horizon is None
            else result.objective
        )
        above = [abs(row["cost"] - least) / (abs(least) or 1.0) for row in rows]
        gaps = np.array(
            [row.get("gap", distance) for row, distance in zip(rows, above, strict=True)], dtype=float
        )
        ax.semilogy(
            np.maximum(np.where(np.isinf(gaps), np.nan, gaps), MACHINE_PRECISION),
            "o-" if len(rows) < 60 else "-",
            label=result.method,
        )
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
    kinds = [kind or _default_kind(subject)]
    if isinstance(subject, Result) and subject.horizon is not None:
        kinds = ["flow", "stock"] if len(subject._network.stocks) else ["flow"]
    layout = _layout_of(subject, kinds[0])
    inches = inches_for(layout) if layout else USUAL_INCHES if len(kinds) == 1 else (8, 7)
    inches = MAP_INCHES if kinds == ["load"] else inches
    figure = matplotlib("figure").Figure(figsize=inches, layout="constrained")
    for ax, each in zip(figure.subplots(len(kinds), squeeze=False)[:, 0], kinds, strict=True):
        _draw(ax, subject, each, layout, error)
    with atomic_path(path) as draft:
        figure.savefig(draft, dpi=130, bbox_inches="tight")
