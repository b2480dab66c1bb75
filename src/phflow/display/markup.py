"""HTML and SVG fragments. Every piece of a user's text passes through `escape` here."""

from __future__ import annotations

from collections.abc import Sequence
from html import escape

import numpy as np

from phflow._common import printable
from phflow.display.layout import Layout
from phflow.display.scene import EDGE_COLOURS, NODE_COLOURS, Scene, node_names
from phflow.network.columns import Columns

_HALO = 'stroke="#fff" stroke-width="8" stroke-linejoin="round" paint-order="stroke"'


def text(value: object) -> str:
    return escape(printable(value))


def table(rows: Sequence[Sequence[str]], header: bool = True) -> str:
    def row(cells: Sequence[str], tag: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{text(cell)}</{tag}>" for cell in cells) + "</tr>"

    head = f"<thead>{row(rows[0], 'th')}</thead>" if header else ""
    return f"<table>{head}<tbody>{''.join(row(cells, 'td') for cells in rows[int(header) :])}</tbody></table>"


def _point(xy: Sequence[float]) -> str:
    return f"{xy[0]:.1f},{-xy[1]:.1f}"


def _label(xy: Sequence[float], content: str, attributes: str) -> str:
    return f'<text x="{xy[0]:.1f}" y="{-xy[1]:.1f}" dy="0.35em" {attributes}>{text(content)}</text>'


def svg(network: Columns, layout: Layout, scene: Scene) -> str:
    """Each edge and node is a group, in the network's order, so that a script can restyle it."""
    (left, bottom), (right, top) = layout.box
    tip, thin = (15.0, 1.0) if layout.labelled else (6.0, 0.5)
    edges, labels = [], []
    for k, (curve, middle) in enumerate(zip(layout.curves, layout.along(0.45), strict=True)):
        back = (curve[2] - curve[3]) / (np.linalg.norm(curve[2] - curve[3]) or 1.0)
        base, side = curve[3] + tip * back, 0.45 * tip * np.array([-back[1], back[0]])
        path = f"M{_point(curve[0])} C{_point(curve[1])} {_point(curve[2])} {_point(base)}"
        edges.append(
            f'<g class="edge" data-kind="{scene.kinds[k]}" color="{EDGE_COLOURS[scene.kinds[k]]}">'
            f"<title>{text(network.edges.ids[k])}</title>"
            f'<path class="glow" d="{path}" fill="none" stroke-width="{18 * thin}" stroke-linecap="round"/>'
            f'<path class="line" d="{path}" fill="none" stroke="currentColor" '
            f'stroke-width="{scene.widths[k] * thin}"/>'
            f'<polygon points="{_point(curve[3])} {_point(base + side)} {_point(base - side)}" '
            'fill="currentColor"/></g>'
        )
        labels += [_label(middle, scene.labels[k], f'class="label" {_HALO}')] if layout.labelled else []
    nodes = []
    for k, (name, xy) in enumerate(zip(node_names(network), layout.nodes, strict=True)):
        paint = f'stroke="#55606e" fill="{NODE_COLOURS[scene.node_kinds[k]]}"'
        circle = f'<circle cx="{xy[0]:.1f}" cy="{-xy[1]:.1f}" r="{layout.radius}" {paint}/>'
        above = 1 if xy[1] > 1 else -1  # notes go to the outside, away from the edges
        words = _label(xy, name, f'font-weight="600" {_HALO if len(name) > 4 else ""}')
        words += _label(
            xy + np.array([0, above * (layout.radius + 13)]),
            scene.notes[k],
            f'class="note" fill="#55606e" {_HALO}',
        )
        nodes.append(
            f'<g class="node"><title>{text(network.nodes.ids[k])}</title>'
            f"{circle}{words if layout.labelled else ''}</g>"
        )
    return (
        f'<svg viewBox="{left:.0f} {-top:.0f} {right - left:.0f} {top - bottom:.0f}" '
        f'width="{right - left:.0f}" role="img" '
        f'aria-label="{text(scene.caption)}" data-thin="{thin}" '
        'style="max-width:100%;background:#fff" fill="#1b222c" '
        f'font-family="system-ui,sans-serif" font-size="16" text-anchor="middle">'
        f"{''.join(edges + labels + nodes)}</svg>"
    )
