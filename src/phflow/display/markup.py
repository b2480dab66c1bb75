"""HTML and SVG, for Jupyter and for the page. Every piece of a user's text passes through `escape` here."""

from __future__ import annotations

from collections.abc import Sequence
from html import escape
from typing import Any

import numpy as np

from phflow._common import printable
from phflow.display import terminal
from phflow.display.layout import FONT, Layout, can_draw, lay_out, place_labels
from phflow.display.scene import (
    COST_COLOUR,
    EDGE_COLOURS,
    NODE_COLOURS,
    Scene,
    data_scene,
    node_names,
    result_scene,
)
from phflow.errors import InputError
from phflow.network.data import NetworkData
from phflow.network.network import Network
from phflow.results.comparison import Comparison

_HALO = 'stroke="#fff" stroke-width="8" stroke-linejoin="round" paint-order="stroke"'


def text(value: object) -> str:
    return escape(printable(value))


def paragraph(words: object) -> str:
    return f"<p>{text(words)}</p>"


def table(rows: Sequence[Sequence[str]], header: bool = True) -> str:
    def row(cells: Sequence[str], tag: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{text(cell)}</{tag}>" for cell in cells) + "</tr>"

    head = f"<thead>{row(rows[0], 'th')}</thead>" if header else ""
    return f"<table>{head}<tbody>{''.join(row(cells, 'td') for cells in rows[int(header) :])}</tbody></table>"


def comparison_table(comparison: Comparison) -> str:
    """Return the table of the methods, and a paragraph on each that has no result."""
    notes = (paragraph(f"{method}: {note}") for method, note in comparison.notes.items())
    return table(comparison._cells()) + "".join(notes)


def _point(xy: Sequence[float]) -> str:
    return f"{xy[0]:.1f},{-xy[1]:.1f}"


def _label(xy: Sequence[float], markup: str, attributes: str) -> str:
    """Return an SVG text element. One without a place is hidden but kept, since the script counts them."""
    place = 'display="none"' if np.isnan(xy[0]) else f'x="{xy[0]:.1f}" y="{-xy[1]:.1f}"'
    return f'<text {place} dy="0.35em" {attributes}>{markup}</text>'


def svg(network: NetworkData, layout: Layout, scene: Scene, others: Sequence[Scene] = ()) -> str:
    """Return a scene as SVG, with room in its labels for the `others`.

    Each edge and node is a group, in the network's order, so that the page's script can switch scenes.
    """
    names = node_names(network)
    spots = place_labels(layout, names, [*others, scene])
    (left, bottom), (right, top) = layout.box
    tip, thin = (15.0, 1.0) if layout.labelled else (6.0, 0.5)
    edges, labels = [], []
    for k, (curve, middle) in enumerate(zip(layout.curves, spots.edges, strict=True)):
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
        words = f'<tspan class="label">{text(scene.labels[k])}</tspan> '
        words += f'<tspan class="cost" fill="{COST_COLOUR}">{text(scene.costs[k])}</tspan>'
        labels.append(_label(middle, words, _HALO))
    nodes = []
    for k, (name, xy) in enumerate(zip(names, layout.nodes, strict=True)):
        paint = f'stroke="#55606e" fill="{NODE_COLOURS[scene.node_kinds[k]]}"'
        circle = f'<circle cx="{xy[0]:.1f}" cy="{-xy[1]:.1f}" r="{layout.radius}" {paint}/>'
        words = _label(spots.names[k], text(name), f'font-weight="600" {_HALO if len(name) > 4 else ""}')
        words += _label(spots.notes[k], text(scene.notes[k]), f'class="note" fill="#55606e" {_HALO}')
        nodes.append(f'<g class="node"><title>{text(network.nodes.ids[k])}</title>{circle}{words}</g>')
    return (
        f'<svg viewBox="{left:.0f} {-top:.0f} {right - left:.0f} {top - bottom:.0f}" '
        f'width="{right - left:.0f}" role="img" '
        f'aria-label="{text(scene.caption)}" data-thin="{thin}" '
        'style="max-width:100%;background:#fff" fill="#1b222c" '
        f'font-family="system-ui,sans-serif" font-size="{FONT:g}" text-anchor="middle">'
        f"{''.join(edges + labels + nodes)}</svg>"
    )


def notebook_view(subject: Any) -> str:
    """Return the HTML that Jupyter shows for a Network, a Result or a Comparison."""
    if isinstance(subject, Comparison):
        return comparison_table(subject)
    if isinstance(subject, Network):
        try:
            network = subject._network_data
        except InputError as error:  # a part may have series before it has a horizon
            return paragraph(f"{subject!r}: {error}")
        picture = svg(network, lay_out(network), data_scene(network)) if can_draw(network) else ""
        return paragraph(f"{network.name or 'Network'}: {terminal.size_text(network)}") + picture
    network, facts = subject._network, table(terminal.facts(subject), header=False)
    if can_draw(network) and subject.horizon is None:
        scene = result_scene(subject)
        caption = "; ".join(filter(None, (scene.caption, scene.key)))
        return facts + svg(network, lay_out(network), scene) + paragraph(caption)
    tables = (table(rows) + paragraph(note) for rows, note in terminal.tables(subject))
    return facts + paragraph(terminal.usage_text(subject)) + "".join(tables)
