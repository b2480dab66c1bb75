"""Where nodes and edges go in a picture. Lengths are in pixels, with y upward."""

from __future__ import annotations

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from phflow._common import Array
from phflow.network.data import NetworkData
from phflow.tolerances import HAIR, INVISIBLE, ROUNDING

_MOST_PLACED = 200  # nodes that are laid out here
_MOST_DRAWN = 3000  # edges
_MOST_LABELLED = 60, 400  # nodes and edges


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
