"""A map of the volume-to-capacity ratio of each edge. It suits networks of any size."""

from __future__ import annotations

import numpy as np

from phflow._common import Array, number_text
from phflow._libraries import Axes
from phflow.display.drawing import LITERAL, matplotlib, title
from phflow.display.layout import can_draw, positions
from phflow.display.scene import EDGE_COLOURS, NODE_COLOURS, node_names
from phflow.errors import InputError
from phflow.network.data import NetworkData
from phflow.results.result import Result
from phflow.results.roads import load

MAP_INCHES = (8.0, 8.0)
_LOAD_COLOURS = ["#56b4e9", "#0072b2", "#e69f00", "#d55e00", "#6b0020"]  # from empty to jammed
_MOST_NAMED = 60  # nodes
_MOST_SHOWN_LOAD = 3.0  # one jammed lane must not wash out all other colours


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
