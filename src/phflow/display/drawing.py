"""A network on matplotlib axes: with labels, as paths, or as a map of each edge's load."""

from __future__ import annotations

import textwrap
from typing import Any

import numpy as np

from phflow._common import Array, counted, number_text, optional_module, printable
from phflow._libraries import Axes
from phflow.display.layout import FONT, Layout, Spots, can_draw, left_out, place_labels, positions, width_of
from phflow.display.scene import (
    COST_COLOUR,
    EDGE_COLOURS,
    NODE_COLOURS,
    Scene,
    data_scene,
    node_names,
    result_scene,
)
from phflow.display.terminal import short
from phflow.errors import InputError
from phflow.network.data import NetworkData
from phflow.network.graph import Walk
from phflow.results.paths import flow_decomposition
from phflow.results.result import Result
from phflow.results.roads import load

LITERAL: dict[str, Any] = {"parse_math": False}  # an id with dollar signs is no formula
USUAL_INCHES, _MOST_INCHES = (8.0, 5.5), 13.0
_POINTS_PER_PIXEL = 0.55
_FONT_POINTS = 7.5, 10.5
_MOST_PATHS = 10

# For the map of loads.
MAP_INCHES = (8.0, 8.0)
_LOAD_COLOURS = ["#56b4e9", "#0072b2", "#e69f00", "#d55e00", "#6b0020"]  # from empty to jammed
_MOST_NAMED = 60  # nodes
_MOST_SHOWN_LOAD = 3.0  # one jammed lane must not wash out all other colours


def matplotlib(module: str) -> Any:
    """Import a module of matplotlib, which is an optional dependency."""
    return optional_module(f"matplotlib.{module}", "plot", "a picture")


def title(ax: Axes, words: str) -> None:
    ax.set_title(textwrap.fill(words, 80, max_lines=4), fontsize=11, **LITERAL)


def legend(ax: Axes, handles: list[Any], labels: list[str], **placement: Any) -> None:
    for label in ax.legend(handles, labels, frameon=False, fontsize=9, **placement).get_texts():
        label.set_parse_math(False)


def inches_for(layout: Layout) -> tuple[float, float]:
    """Return a figure size, in inches, at which the layout's labels are legible."""
    wanted = np.ptp(layout.box, axis=0) * _POINTS_PER_PIXEL / 72 / 0.75
    width, height = np.maximum(wanted * min(1, _MOST_INCHES / wanted.max()), USUAL_INCHES).tolist()
    return width, height


def _points_per_pixel(ax: Axes, layout: Layout) -> float:
    """Return the scale of the layout on these axes, less a margin for a title and a legend."""
    size = np.array(ax.get_position(original=True).size) * ax.figure.bbox.size * 72 / ax.figure.dpi
    return 0.93 * float((size / np.ptp(layout.box, axis=0)).min())


def _draw_shapes(ax: Axes, layout: Layout, scene: Scene) -> None:
    patches, shape, thin = matplotlib("patches"), matplotlib("path").Path, 0.65 if layout.labelled else 0.3
    arrow = {"arrowstyle": "-|>", "mutation_scale": 20 * thin, "shrinkA": 0, "shrinkB": 0}
    for curve, kind, width in zip(layout.curves, scene.kinds, scene.widths, strict=True):
        path = shape(curve, [shape.MOVETO, *[shape.CURVE4] * 3])
        style = {"color": EDGE_COLOURS[kind], "linewidth": thin * width, "zorder": 1 + (kind != "idle")}
        ax.add_artist(patches.FancyArrowPatch(path=path, joinstyle="miter", **arrow, **style))
    rim = {"edgecolor": "#55606e", "linewidth": 1.5 * thin, "zorder": 3}
    for middle, kind in zip(layout.nodes, scene.node_kinds, strict=True):
        ax.add_artist(patches.Circle(middle, layout.radius, facecolor=NODE_COLOURS[kind], **rim))


def _draw_labels(ax: Axes, names: list[str], layout: Layout, scene: Scene) -> Spots:
    scale = _points_per_pixel(ax, layout)
    points = float(np.clip(FONT * scale, *_FONT_POINTS))
    spots = place_labels(layout, names, [scene], font := points / scale)
    backing = {"boxstyle": "square,pad=0.16", "facecolor": "white", "linewidth": 0, "alpha": 0.92}

    def write(spot: Array, words: str, side: str = "center", **style: Any) -> None:
        if words and not np.isnan(spot[0]):
            x, y = spot
            ax.text(x, y, words, ha=side, va="center", fontsize=points, zorder=4, **LITERAL, **style)

    for spot, label, cost, kind in zip(spots.edges, scene.labels, scene.costs, scene.kinds, strict=True):
        seam = spot + np.array([font * (width_of(label) - width_of(cost)) / 2, 0])
        space, alpha = np.array([0.11 * font * bool(label and cost), 0]), 0.7 if kind == "idle" else 1
        write(seam - space, label, "right", bbox=backing, alpha=alpha)
        write(seam + space, cost, "left", bbox=backing, alpha=alpha, color=COST_COLOUR)
    for v, name in enumerate(names):
        is_inside = np.array_equal(spots.names[v], layout.nodes[v])
        write(spots.names[v], name, weight="bold", bbox=None if is_inside else backing)
        write(spots.notes[v], scene.notes[v], color="#55606e", bbox=backing)
    return spots


def draw_network(ax: Axes, network: NetworkData, layout: Layout, scene: Scene) -> None:
    low, high = layout.box
    ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), aspect="equal")
    ax.set_axis_off()
    _draw_shapes(ax, layout, scene)
    spots = _draw_labels(ax, node_names(network), layout, scene)
    shown = [kind for kind in EDGE_COLOURS if kind in scene.kinds and kind != "plain"]
    if shown:
        lines = [matplotlib("lines").Line2D([], [], color=EDGE_COLOURS[kind], linewidth=3) for kind in shown]
        legend(ax, lines, shown, loc="upper center", bbox_to_anchor=(0.5, 0), ncols=len(shown))
    title(ax, "; ".join(filter(None, (scene.caption, scene.key, left_out(spots, scene)))))


def draw_paths(ax: Axes, result: Result, layout: Layout) -> None:
    """Draw each path or cycle as a band of its own colour. Bands that share an edge lie side by side."""
    network, tables = result._network, result._commodity_tables
    walks: list[tuple[int | None, Walk]]  # each with its commodity
    if tables is None:
        walks = [(None, walk) for walk in flow_decomposition(network, result._flow)]
    else:
        walks = [*tables.walks(network)]
    walks.sort(key=lambda pair: (pair[1].is_cycle, -pair[1].amount))
    scene, shown, names = result_scene(result), walks[:_MOST_PATHS], node_names(network)
    cycles = sum(walk.is_cycle for _, walk in walks)
    caption = f"The flow as {counted(len(walks) - cycles, 'path')}"
    if cycles:
        caption += f" and {counted(cycles, 'cycle')}"
    if len(shown) < len(walks):
        caption += f", of which {len(shown)} are drawn"
    scene.caption, scene.kinds, scene.widths = caption, ["plain"] * len(scene.kinds), [0.8] * len(scene.kinds)
    scene.node_kinds, scene.notes = data_scene(network).node_kinds, [""] * len(names)
    draw_network(ax, network, layout, scene)
    curves = np.stack([layout.along(share) for share in np.linspace(0, 0.93, 20)], axis=1)
    ahead = np.gradient(curves, axis=1)
    across = ahead[:, :, ::-1] * [-1, 1] / np.maximum(np.linalg.norm(ahead, axis=2, keepdims=True), 0.01)
    sharing = np.bincount([k for _, walk in shown for k in walk.edges], minlength=len(curves))
    place, lines, labels, pixels = (1 - sharing) / 2, [], [], 3.6 / _points_per_pixel(ax, layout)
    for j, (owner, (amount, nodes, edges)) in enumerate(shown):
        for k in edges:
            band = ax.plot(*(curves[k] + pixels * place[k] * across[k]).T, f"C{j}", linewidth=3, zorder=2)
            place[k] += 1
        lines += band
        stops = [names[v] for v in nodes]
        label = short(amount)
        # The trips from one node are a commodity named after it, which the path shows already.
        if owner is not None and network.many.ids[owner] != network.nodes.ids[nodes[0]]:
            label += f" of {printable(network.many.ids[owner])}"
        labels.append(f"{label}: " + " → ".join(stops if len(stops) < 8 else [*stops[:3], "…", *stops[-3:]]))
    if lines:
        legend(ax, lines, labels, loc="upper center", bbox_to_anchor=(0.5, 0), ncols=1 + (len(lines) > 3))


def _has_coordinates(network: NetworkData) -> bool:
    """Return whether nearly all nodes have a position. Files often lack a few; their edges are left out."""
    return bool(np.mean(~np.isnan(network.nodes.x)) > 0.9) if len(network.nodes) else False


def can_map(network: NetworkData) -> bool:
    return _has_coordinates(network) or can_draw(network)


def _equal_scale(points: Array) -> tuple[Array, float]:
    """Return the points with the same scale in x and y, and the length of the map's longer side."""
    x, y = points.T
    width, height = np.nanmax(points, axis=0) - np.nanmin(points, axis=0)
    # A town in degrees is small, and far from the origin. A degree of longitude shrinks towards the poles.
    is_in_degrees = max(width, height) < 2 and np.nanmax(np.abs(x)) <= 180 and 10 < np.nanmax(np.abs(y)) < 85
    squeeze = np.cos(np.radians(np.nanmean(y))) if is_in_degrees else 1.0
    return points * [squeeze, 1], float(max(width * squeeze, height)) or 1.0


def draw_load(ax: Axes, result: Result) -> None:
    """Draw each edge with its load as the colour and its flow as the width. Traffic keeps to the right."""
    network, edges, loads = result._network, result._network.edges, load(result)
    if np.isnan(loads).all():
        raise InputError("no edge has a design_volume or a capacity, against which its flow could be drawn")
    if not can_map(network):
        raise InputError(
            "a network of this size needs the position of its nodes; for TNTP, pass --nodes FILE"
        )
    given = np.column_stack([network.nodes.x, network.nodes.y])
    points, side = _equal_scale(positions(network) if can_draw(network) and np.isnan(given).any() else given)
    is_named, flow = len(points) <= _MOST_NAMED, np.abs(result._flow)
    widest = float(np.clip(50 / np.sqrt(len(edges)), 1.6, 6))
    widths = widest * (0.15 + 0.85 * flow / (flow.max() or 1.0))
    start, end = points[edges.tail], points[edges.head]
    start, end = np.where((result._flow < 0)[:, None], [end, start], [start, end])
    along = (end - start) / np.maximum(np.linalg.norm(end - start, axis=1, keepdims=True), side / 1000)
    right = along[:, ::-1] * [1, -1]
    aside = right * (widths[:, None] / 2 + widest / 12) * side / (0.85 * 72 * MAP_INCHES[1])
    segments, is_placed = np.stack([start + aside, end + aside], axis=1), ~np.isnan(along[:, 0])

    lines, colours = matplotlib("collections").LineCollection, matplotlib("colors")
    plain = is_placed & np.isnan(loads)
    ax.add_collection(lines(segments[plain], linewidths=widths[plain], color=EDGE_COLOURS["idle"]))
    shown = np.flatnonzero(is_placed & ~plain)
    shown = shown[np.argsort(loads[shown])]  # the fullest on top
    top = float(np.clip(np.nanmax(loads), 1, _MOST_SHOWN_LOAD))
    shades = colours.LinearSegmentedColormap.from_list("load", _LOAD_COLOURS)
    # Orange always stands for full, whatever the fullest edge has.
    if top > 1.05:
        scale = colours.TwoSlopeNorm(1, 0, top)
    else:
        shades, scale = colours.ListedColormap(shades(np.linspace(0, 0.5, 128))), colours.Normalize(0, top)
    drawn = lines(segments[shown], linewidths=widths[shown], array=loads[shown], cmap=shades, norm=scale)
    ax.add_collection(drawn)
    extend = "max" if np.nanmax(loads) > top else "neither"
    ax.figure.colorbar(drawn, ax=ax, label="volume / capacity", shrink=0.6, extend=extend)
    paint = {"facecolor": NODE_COLOURS["transit"], "edgecolor": EDGE_COLOURS["plain"]}
    for (x, y), name in zip(points, node_names(network), strict=True) if is_named else ():
        box = paint | {"boxstyle": "circle,pad=0.25" if len(name) < 4 else "round"}
        ax.text(x, y, name, ha="center", va="center", fontsize=9, bbox=box, **LITERAL)
    ax.set_aspect("equal")
    ax.autoscale_view()
    ax.set_axis_off()
    missing = "" if is_placed.all() else f"; {np.sum(~is_placed):,} edges lack a position"
    figures = f"cost {number_text(result.objective, 7)}; the widest edge carries {number_text(flow.max(), 5)}"
    title(ax, f"{result.status.capitalize()}: {figures}{missing}")
