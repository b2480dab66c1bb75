"""Where nodes, edges and labels go in a picture. Lengths are in pixels, with y upward.

A label must not cover a node or another label; one that finds no room is left out.
"""

from __future__ import annotations

import unicodedata
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from phflow._common import Array
from phflow.display.scene import Scene
from phflow.network.data import NetworkData
from phflow.tolerances import HAIR, INVISIBLE, ROUNDING

_MOST_PLACED = 200  # nodes that are laid out here
_MOST_DRAWN = 3000  # edges
_MOST_LABELLED = 60, 400  # nodes and edges

# For the labels.
FONT = 16.0  # in the layout's pixels
_LINE = 1.3  # the height of a label, in letters; a little more than they need
# Candidate positions along an edge, best first.
_SHARES = np.array([0.45, 0.55, 0.36, 0.64, 0.27, 0.73, 0.18, 0.82, 0.11, 0.89])
_BOLD = 1.12  # bold text is this many times as wide
_ANGLES = np.radians(np.arange(0, 360, 30))
_MOST_AMONG_DOTS = 12, 25  # nodes and edges: a large network shows only its largest supplies and flows
_MOST_IN_USE = 100
_MOST_WITH_IDLE = 80, 30  # edges, for the idle ones to be labelled too; fewer between two columns


def _left_column(network: NetworkData) -> Array | None:
    """Return the mask of the suppliers if the network is bipartite and has no positions; otherwise None."""
    nodes, edges = network.nodes, network.edges
    is_supplier, is_relay = network.suppliers_and_relays()
    if len(nodes) < 3 or not len(edges) or is_relay.any() or not np.isnan(nodes.x).all():
        return None
    return is_supplier


def _two_columns(is_left: Array) -> Array:
    rows = max(is_left.sum(), (~is_left).sum())
    height = min(130.0 * (rows - 1), 1300)
    points = np.column_stack([np.where(is_left, -0.5, 0.5) * max(520, 0.9 * height), np.zeros(len(is_left))])
    for side in (is_left, ~is_left):
        points[side, 1] = np.linspace(1, -1, side.sum()) * height / 2 * ((side.sum() - 1) / (rows - 1)) ** 0.5
    return points


def can_draw(network: NetworkData) -> bool:
    """Return whether the network is small enough to draw. The limit is higher if it needs no graph layout."""
    placed = not np.isnan(network.nodes.x).any() or _left_column(network) is not None
    most_nodes, most_edges = (_MOST_DRAWN, _MOST_DRAWN) if placed else (_MOST_PLACED, 3 * _MOST_PLACED)
    return 0 < len(network.nodes) <= most_nodes and len(network.edges) <= most_edges


class Layout(NamedTuple):
    nodes: Array  # x and y
    curves: Array  # per edge, the four points of a cubic Bézier curve from rim to rim
    radius: float
    labelled: bool  # the nodes are circles with their names, and not dots
    in_columns: bool
    overhang: float  # how much further than usual the words reach to the left and right

    def along(self, share: float) -> Array:
        """Return the point of each edge's curve at the parameter `share`, from 0 at its tail to 1."""
        weights = [(1 - share) ** 3, 3 * share * (1 - share) ** 2, 3 * share**2 * (1 - share), share**3]
        return np.einsum("i,kic->kc", weights, self.curves)

    @property
    def box(self) -> tuple[Array, Array]:
        """The lower left and the upper right corner of the picture."""
        points, margin = np.vstack([self.nodes, self.along(0.5)]), np.array([2.6, 2.3]) * self.radius + 14
        margin[0] += self.overhang
        return points.min(axis=0) - margin, points.max(axis=0) + margin


def _stress_layout(network: NetworkData) -> Array:
    """Place the nodes by stress majorization: distances in the picture approximate those in the graph."""
    count, edges = len(network.nodes), network.edges
    distance = np.full((count, count), np.inf)
    distance[edges.tail, edges.head] = distance[edges.head, edges.tail] = 1
    np.fill_diagonal(distance, 0)
    for k in range(count):
        distance = np.minimum(distance, distance[:, k, None] + distance[k])
    distance[np.isinf(distance)] = distance[np.isfinite(distance)].max() + 1
    squares = distance**2
    values, vectors = np.linalg.eigh(squares.mean(0) + squares.mean(1)[:, None] - squares.mean() - squares)
    points = np.random.default_rng(0).normal(0, 0.05, (count, 2))
    points[:, : min(count, 2)] += (vectors * np.sqrt(np.abs(values) / 2))[:, ::-1][:, :2]
    weight = np.divide(1, squares, out=np.zeros_like(squares), where=squares > 0)
    spread = np.linalg.pinv(np.diag(weight.sum(axis=1)) - weight)
    for _ in range(200):
        pull = weight * distance / np.maximum(np.linalg.norm(points[:, None] - points, axis=2), HAIR)
        points = spread @ (pull.sum(axis=1)[:, None] * points - pull @ points)
    points = points @ np.linalg.eigh(points.T @ points)[1][:, ::-1]  # the long side across
    edges_rightward = (points[edges.head, 0] - points[edges.tail, 0]).sum()
    supplies_left = -np.sign(network.nodes.supply) @ points[:, 0]
    rightward = edges_rightward + 1000 * supplies_left  # the edges only break a tie
    return points * [1 if rightward >= 0 else -1, 1]


def positions(network: NetworkData) -> Array:
    """Return x and y for each node: the given position where there is one, or else a computed one."""
    given = np.column_stack([network.nodes.x, network.nodes.y])
    known = ~np.isnan(given[:, 0])
    if known.all() and np.ptp(given, axis=0).any():
        return given
    is_small = len(given) <= _MOST_PLACED
    points = _stress_layout(network) if is_small else np.random.default_rng(0).random(given.shape)
    if known.sum() > 2 and np.ptp(given[known], axis=0).all():  # fit the others around those that are given
        terms = np.column_stack([points, np.ones(len(points))])
        points = np.where(known[:, None], given, terms @ np.linalg.lstsq(terms[known], given[known])[0])
    return points


def _unit(vectors: Array) -> Array:
    return vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), ROUNDING)


def _in_pixels(points: Array, labelled: bool) -> Array:
    size = float(np.clip(200 * len(points) ** 0.5, 300, 1000))
    points = (points - points.mean(axis=0)) * size / (np.ptp(points, axis=0).max() or 1.0)
    width, height = np.ptp(points, axis=0)
    if height < width / 3:  # a flat picture has room to be wider
        points = points * max(560 / width, 1)
    if labelled and len(points) > 1:  # spread out until the closest nodes have room, within reason
        apart = np.linalg.norm(points[:, None] - points, axis=2)[np.triu_indices(len(points), 1)]
        points = points * np.clip(100 / max(apart.min(), HAIR), 1, 1.8)
    return points


def lay_out(network: NetworkData) -> Layout:
    """Place the nodes, and bend the edges between the same two nodes so that they lie apart."""
    edges, is_left = network.edges, _left_column(network)
    labelled = len(network.nodes) <= _MOST_LABELLED[0] and len(edges) <= _MOST_LABELLED[1]
    points = _in_pixels(positions(network), labelled) if is_left is None else _two_columns(is_left)
    radius = 19.0 if labelled else 4.0
    bundles = defaultdict(list)
    for k, ends in enumerate(zip(edges.tail.tolist(), edges.head.tolist(), strict=True)):
        bundles[min(ends), max(ends)].append(k)
    curves = np.zeros((len(edges), 4, 2))
    for (a, b), members in bundles.items():
        # A loop points away from the centre, or upward from the centre itself.
        along = _unit(points[b] - points[a]) if a != b else _unit(points[a] + [0, INVISIBLE])
        across = np.array([-along[1], along[0]])
        for place, k in enumerate(members):
            start, end = points[edges.tail[k]], points[edges.head[k]]
            if a == b:
                reach = (3.6 + 1.8 * place) * radius
                inner = start + reach * (along + 0.6 * across), start + reach * (along - 0.6 * across)
            else:
                spacing = min(3.4 * radius, np.linalg.norm(end - start) / 3)
                bow = (place - (len(members) - 1) / 2) * spacing * across
                inner = start + (end - start) / 3 + bow, start + 2 * (end - start) / 3 + bow
            on_tail = start + radius * _unit(inner[0] - start)
            curves[k] = on_tail, *inner, end + 1.1 * radius * _unit(inner[1] - end)
    letters = min(max(len(str(node)) for node in network.nodes.ids), 24) if labelled else 0
    overhang = max(6.5 * letters - 30, 0) if is_left is None else max(13 * letters, 100) - 30
    return Layout(points, curves, radius, labelled, is_left is not None, overhang)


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
