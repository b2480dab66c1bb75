"""Label placement. A label must not cover a node or another label; one that finds no room is left out."""

from __future__ import annotations

import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from phflow._common import Array
from phflow.display.layout import Layout
from phflow.display.scene import Scene

FONT = 16.0  # in the layout's pixels
_LINE = 1.3  # the height of a label, in letters; a little more than they need
# Candidate positions along an edge, best first.
_SHARES = np.array([0.45, 0.55, 0.36, 0.64, 0.27, 0.73, 0.18, 0.82, 0.11, 0.89])
_BOLD = 1.12  # bold text is this many times as wide
_ANGLES = np.radians(np.arange(0, 360, 30))
_MOST_AMONG_DOTS = 12, 25  # nodes and edges: a large network shows only its largest supplies and flows
_MOST_IN_USE = 100
_MOST_WITH_IDLE = 80, 30  # edges, for the idle ones to be labelled too; fewer between two columns


def width_of(words: str) -> float:
    """Estimate the width of a text in units of the font size, erring on the wide side."""

    def of(letter: str) -> float:
        is_wide = letter in "mwMW@%…" or unicodedata.east_asian_width(letter) in "WF"
        if is_wide or letter in " .,/()ijl":
            return 1.03 if is_wide else 0.4
        return 0.85 if letter in "∞−+" or letter.isupper() else 0.65

    return sum(map(of, words))


class Spots(NamedTuple):
    """The centre of each label, or NaN for one that is left out."""

    names: Array
    notes: Array
    edges: Array


class _Canvas:
    """The rectangles that nodes and labels occupy so far, each as its centre and half its size."""

    def __init__(self, layout: Layout, font: float, widths: Array) -> None:
        self.layout, self.font, self.widths = layout, font, widths
        self.middles, self.halves = layout.nodes, np.full(layout.nodes.shape, layout.radius)
        self.lines = np.stack([layout.along(share) for share in np.linspace(0, 1, 40)], axis=1)

    def half(self, width: float) -> Array:
        return self.font * np.array([width + 0.5, _LINE]) / 2

    def take(self, spots: Array, half: Array, penalties: Array, own: int | None = None) -> Array:
        """Occupy and return the best free spot: the least penalty and the fewest other edges hidden."""
        low, high = self.layout.box
        apart = np.abs(spots[:, None] - self.middles) >= half + self.halves
        is_inside = np.all((spots - half >= low) & (spots + half <= high), axis=1)
        is_free = is_inside & apart.any(axis=2).all(axis=1)
        if not is_free.any():
            return np.full(2, np.nan)
        hidden = (np.abs(spots[:, None, None] - self.lines) < half + self.font / 2).all(axis=3).any(axis=2)
        hidden[:, [] if own is None else [own]] = False
        best = spots[np.where(is_free, penalties + hidden @ self.widths, np.inf).argmin()]
        self.middles, self.halves = np.vstack([self.middles, best]), np.vstack([self.halves, half])
        return best

    def at_edge(self, k: int, width: float) -> Array:
        """Place a label on edge k if there is room, or else right beside it."""
        half, edge = self.half(width), self.layout._replace(curves=self.layout.curves[k : k + 1])
        points = np.vstack([edge.along(share) for share in _SHARES])
        ahead = np.vstack([edge.along(share + 0.01) for share in _SHARES]) - points
        across = ahead[:, ::-1] * [-1, 1] / np.maximum(np.hypot(*ahead.T), 0.01)[:, None]
        aside = across * 0.85 * (np.abs(across) @ half)[:, None]
        penalties = np.add.outer([0, 3, 3], 0.1 * np.arange(len(_SHARES))).ravel()
        return self.take(np.vstack([points, points + aside, points - aside]), half, penalties, own=k)

    def at_node(self, v: int, width: float) -> Array:
        """Place a label beside node v, preferably on the side away from the centre of the picture."""
        half, node = self.half(width), self.layout.nodes[v]
        ways = np.column_stack([np.cos(_ANGLES), np.sin(_ANGLES)])
        reach = (half + self.layout.radius + 1) / np.maximum(np.abs(ways), 0.01)
        outward = np.sign(node) * ([1, 0] if self.layout.in_columns else [0.1, 1]) - [0, 0.01]
        return self.take(node + ways * reach.min(axis=1)[:, None], half, -ways @ outward)


def place_labels(layout: Layout, names: Sequence[str], scenes: Sequence[Scene], font: float = FONT) -> Spots:
    """Place the labels greedily, thicker edges first. Each gets the room of its widest text in any scene."""
    thickness, sizes = np.max([scene.widths for scene in scenes], axis=0), np.array(scenes[-1].node_sizes)
    canvas = _Canvas(layout, font, 0.5 * thickness)
    spots = Spots(*(np.full((len(rows), 2), np.nan) for rows in (names, names, thickness)))
    nodes, edges = np.argsort(-sizes, kind="stable"), np.argsort(-thickness, kind="stable")
    if not layout.labelled:
        nodes, edges = nodes[sizes[nodes] > 0][: _MOST_AMONG_DOTS[0]], edges[: _MOST_AMONG_DOTS[1]]
    is_idle = np.all([np.array(scene.kinds) == "idle" for scene in scenes], axis=0)[edges]

    def label(rows: Array) -> None:
        for k in rows.tolist():
            if width := max(width_of(f"{scene.labels[k]} {scene.costs[k]}".strip()) for scene in scenes):
                spots.edges[k] = canvas.at_edge(k, width)

    for v in nodes.tolist():
        width = _BOLD * width_of(names[v])
        spots.names[v] = layout.nodes[v] if font * width < 2.2 * layout.radius else canvas.at_node(v, width)
    label(edges[~is_idle][:_MOST_IN_USE])
    for v in nodes.tolist() if layout.labelled else ():
        if width := max(width_of(scene.notes[v]) for scene in scenes):
            spots.notes[v] = canvas.at_node(v, width)
    if layout.labelled and len(edges) <= _MOST_WITH_IDLE[layout.in_columns]:
        label(edges[is_idle])
    return spots


def left_out(spots: Spots, scene: Scene) -> str:
    """Return a remark for the caption if some edges have no label, and otherwise ""."""
    wanted = [k for k, label in enumerate(scene.labels) if label or scene.costs[k]]
    shown = np.count_nonzero(~np.isnan(spots.edges[wanted, 0]))
    return f"{shown} of {len(wanted):,} edges are labelled" if shown < len(wanted) else ""
