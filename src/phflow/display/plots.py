"""Pictures on matplotlib axes."""

from __future__ import annotations

import textwrap
from pathlib import Path
from typing import Any

import numpy as np

from phflow._common import (
    FilePath,
    atomic_path,
    brief,
    number_text,
    optional_module,
    printable,
    require_choice,
)
from phflow._libraries import Axes
from phflow.display.layout import can_draw, lay_out
from phflow.display.scene import (
    EDGE_COLOURS,
    NODE_COLOURS,
    Scene,
    data_scene,
    node_names,
    result_scene,
    size_text,
    usage_text,
)
from phflow.errors import InputError, PhflowError
from phflow.network.columns import Columns
from phflow.network.network import Network
from phflow.results.comparison import Comparison
from phflow.results.result import Outcome, Result
from phflow.tolerances import INVISIBLE, MACHINE_PRECISION

_MOST_LINES = 10
_LITERAL: dict[str, Any] = {"parse_math": False}  # an id with dollar signs is no formula


def _matplotlib(module: str) -> Any:
    return optional_module(f"matplotlib.{module}", "plot", "a picture")


def plot(
    subject: Network | Outcome | Comparison[Outcome],
    kind: str | None = None,
    ax: Axes | None = None,
    *,
    error: PhflowError | None = None,
) -> Axes:
    """Draw on matplotlib axes, new ones by default, and return them.

    a Network      with (capacity, cost) on its edges; with `error`, the cut or the cycle that it names
    a Result       kind "network" (the default if static), "flow" (the default over time), "stock",
                   "prices" or "convergence"
    a Comparison   each method's gap by iteration
    """
    if isinstance(subject, Result):
        kinds = (
            ["network", "convergence"]
            if subject.horizon is None
            else ["flow", "stock", "prices", "network", "convergence"]
        )
    elif isinstance(subject, Network | Comparison | Outcome):
        kinds = ["network" if isinstance(subject, Network) else "convergence"]
    else:
        raise InputError(f"expected a Network, a Result or a Comparison, not {brief(subject)}")
    require_choice("kind of plot", kind := kind or kinds[0], kinds)
    ax = _matplotlib("pyplot").subplots(figsize=(8, 5.5), layout="constrained")[1] if ax is None else ax
    if isinstance(subject, Comparison):
        _convergence(ax, list(subject.values()))
    elif isinstance(subject, Network):
        if can_draw(subject._columns):
            _network(ax, subject._columns, data_scene(subject._columns, error))
        else:
            _summary(ax, subject, error)
    elif kind == "convergence" or not isinstance(subject, Result):
        _convergence(ax, [subject])
    elif kind != "network":
        _over_time(ax, subject, kind)
    elif can_draw(subject._network):
        _network(ax, subject._network, result_scene(subject))
    else:
        _summary(ax, subject, error)
    return ax


def _title(ax: Axes, words: str) -> None:
    ax.set_title(textwrap.fill(words, 80, max_lines=4), fontsize=11, **_LITERAL)


def _legend(ax: Axes, handles: list[Any], labels: list[str], **placement: Any) -> None:
    for label in ax.legend(handles, labels, frameon=False, fontsize=9, **placement).get_texts():
        label.set_parse_math(False)


def _network(ax: Axes, network: Columns, scene: Scene) -> None:
    patches, shape = _matplotlib("patches"), _matplotlib("path").Path
    layout = lay_out(network)
    thin, box = (
        0.65 if layout.labelled else 0.3,
        {"boxstyle": "round,pad=0.12", "color": "white", "alpha": 0.85},
    )
    size = float(np.clip(26 / len(network.nodes) ** 0.4, 6.5, 10))
    for k, (curve, middle) in enumerate(zip(layout.curves, layout.along(0.45), strict=True)):
        path = shape(curve, [shape.MOVETO, *[shape.CURVE4] * 3])
        style = {
            "color": EDGE_COLOURS[scene.kinds[k]],
            "linewidth": thin * scene.widths[k],
            "joinstyle": "miter",
        }
        ax.add_patch(
            patches.FancyArrowPatch(
                path=path,
                arrowstyle="-|>",
                mutation_scale=20 * thin,
                zorder=1 + (scene.kinds[k] != "idle"),
                **style,
            )
        )
        if layout.labelled:
            x, y = middle
            ax.text(x, y, scene.labels[k], ha="center", va="center", fontsize=size - 1, bbox=box, zorder=4)
    for k, (name, (x, y)) in enumerate(zip(node_names(network), layout.nodes, strict=True)):
        ax.add_patch(
            patches.Circle(
                (x, y),
                layout.radius,
                facecolor=NODE_COLOURS[scene.node_kinds[k]],
                edgecolor="#55606e",
                zorder=3,
            )
        )
        if layout.labelled:
            ax.text(x, y, name, ha="center", va="center", fontsize=size, weight="bold", zorder=5, **_LITERAL)
            outside = y + (1 if y > 1 else -1) * (layout.radius + 12)
            ax.text(
                x,
                outside,
                scene.notes[k],
                ha="center",
                va="center",
                fontsize=size - 1,
                color="#55606e",
                zorder=5,
            )
    low, high = layout.box
    ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), aspect="equal")
    ax.set_axis_off()
    shown = [kind for kind in EDGE_COLOURS if kind in scene.kinds and kind != "plain"]
    if shown:
        lines = [_matplotlib("lines").Line2D([], [], color=EDGE_COLOURS[kind], linewidth=3) for kind in shown]
        _legend(ax, lines, shown, loc="upper center", bbox_to_anchor=(0.5, 0), ncols=len(shown))
    _title(ax, scene.caption)


def _summary(ax: Axes, subject: Network | Result, error: PhflowError | None) -> None:
    """For a network too large to draw: where its cost arises, or how its costs are spread."""
    if isinstance(subject, Network):
        ax.hist(subject._columns.edges.cost, bins=40, color=EDGE_COLOURS["used"])
        ax.set(xlabel="cost per unit", ylabel="edges")
        _title(ax, f"Too large to draw: {size_text(subject._columns)}. {printable(error or '')}")
        return
    costs = subject._checked.edge_costs
    dearest = np.argsort(-np.abs(costs))[:15][::-1]
    ax.barh(np.arange(len(dearest)), costs[dearest], color=EDGE_COLOURS["used"])
    ax.set_yticks(
        np.arange(len(dearest)),
        [printable(edge)[:30] for edge in subject._network.edges.named(dearest)],
        **_LITERAL,
    )
    ax.set_xlabel(f"the largest shares of the cost, {number_text(subject.objective)}")
    _title(ax, f"Too large to draw: {usage_text(subject)}")


def _over_time(ax: Axes, result: Result, kind: str) -> None:
    assert result._plan is not None
    times = result._plan.mesh.times(np.array([0, 0.25, 0.5, 0.75, 1 - INVISIBLE]))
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
        labels = [printable(ids[k])[:30] + (" (right axis)" if k == apart else "") for k in shown]
        _legend(ax, lines, labels, loc="upper left", bbox_to_anchor=(1 if apart is None else 1.08, 1))
    start = result._network.start
    ax.set(
        xlabel="time" if start is None else f"{result._network.time_unit} since {start}",
        ylabel=kind,
        xlim=(0, result.horizon),
    )
    ax.grid(alpha=0.3)
    if len(shown) < len(ids):
        _title(ax, f"the {len(shown)} largest of {len(ids)}")


def _convergence(ax: Axes, results: list[Outcome]) -> None:
    for result in results:
        rows = result._effort.history
        above = [abs(row["cost"] - result.objective) / (abs(result.objective) or 1.0) for row in rows]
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
    _matplotlib("figure")


def save_picture(subject: Network | Result, path: FilePath, error: PhflowError | None = None) -> None:
    """The picture that --plot writes. It opens no window, so it needs no display."""
    kinds: list[str | None] = [None]
    if isinstance(subject, Result) and subject.horizon is not None and subject._network.nodes.reservoir.any():
        kinds = ["flow", "stock"]
    figure = _matplotlib("figure").Figure(figsize=(8, 5.5 if len(kinds) == 1 else 7), layout="constrained")
    for ax, kind in zip(figure.subplots(len(kinds), squeeze=False)[:, 0], kinds, strict=True):
        plot(subject, kind, ax, error=error)
    with atomic_path(path) as draft:
        figure.savefig(draft, dpi=130, bbox_inches="tight")
