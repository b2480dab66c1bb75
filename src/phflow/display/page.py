"""The page that shows methods side by side: one self-contained HTML file, which works offline."""

from __future__ import annotations

import json
from dataclasses import asdict
from importlib.resources import files
from string import Template
from typing import Any

import numpy as np

from phflow._common import FilePath, atomic_path, number_text, printable
from phflow.display import markup, mathematics, scene, terminal
from phflow.display.layout import Layout, can_draw, lay_out
from phflow.display.scene import Scene, short
from phflow.errors import InputError
from phflow.methods.table import METHODS
from phflow.results.comparison import Comparison
from phflow.results.result import Result
from phflow.tolerances import INVISIBLE

_MOST_SHOWN = 60_000  # edges, over all steps of one method
_TIMES = 60


def _step_scene(result: Result, k: int, scale: float) -> Scene:
    """Return the scene of iterate k, with the edges marked whose flow the next step changes."""
    network, row, iterates = result._network, result._stats.history[k], result._stats.iterates
    count, cost = len(network.edges), f"cost {number_text(row['cost'], 7)}"
    step = scene.flow_scene(network, iterates[k][:count], scale, f"Iteration {k}: {cost}")
    change = (iterates[k + 1] - iterates[k])[:count]
    changed = np.flatnonzero(np.abs(change) > INVISIBLE * scale).tolist()
    step.marks = {e: "more" if change[e] > 0 else "less" for e in changed}
    if "entering" in row:  # a pivot
        entering, leaving = (
            printable("an artificial edge" if e is None else e) for e in (row["entering"], row["leaving"])
        )
        step.caption = f"Pivot {k + 1}, from {cost}: {entering} enters, {leaving} leaves; "
        step.caption += f"{short(row['step'])} moves around one cycle" if row["step"] else "no flow moves"
        if "potentials" in row:
            potentials = np.array(row["potentials"])
            step.notes = scene.price_notes(potentials[: len(network.nodes)] - potentials.min())
        tree = set(row.get("tree", ()))
        step.marks = {e: "tree" for e, edge in enumerate(network.edges.ids) if edge in tree} | step.marks
    elif "step" in row:  # a projection
        cycles = len(result.cycles(k)) if result._steps_circulate else 0
        around = f", around {cycles} cycle{'s' if cycles > 1 else ''}" if cycles else ""
        step.caption = f"Projection {k + 1}, from {cost}: a step of length {short(row['step'])}{around}"
    return step


def _scenes(result: Result) -> list[Scene]:
    """Return a scene for each position of the slider: the iterations or, over time, moments in time."""
    if result.horizon is not None:
        return [scene.moment_scene(result, t) for t in np.linspace(0, result.horizon, _TIMES + 1).tolist()]
    network, iterates = result._network, result._stats.iterates
    scale = max((float(np.abs(flow[: len(network.edges)]).max(initial=0)) for flow in iterates), default=0.0)
    steps = max(len(iterates) - 1, 0)
    shown = min(steps, _MOST_SHOWN // (len(network.edges) + 1))
    chosen = np.unique(np.linspace(0, steps - 1, shown).astype(int)).tolist()
    between = (_step_scene(result, k, scale) for k in chosen)
    return [scene.data_scene(network), *between, scene.result_scene(result)]


def _panel(result: Result, layout: Layout | None) -> tuple[str, list[dict[str, Any]]]:
    """Return the HTML of one method, and its scenes as data for the page's script."""
    heading = f"<h3>{result.method} <small>{METHODS[result.method].about}</small></h3>"
    scenes = [] if layout is None else _scenes(result)
    if layout is None:
        body = markup.paragraph(f"Too large to draw: {scene.usage_text(result)}. The largest flows:")
        body += markup.table(terminal.tables(result)[0][0])
    else:
        first = len(scenes) - 1 if result.horizon is None else 0
        limits = f'min="0" max="{len(scenes) - 1}" value="{first}"'
        body = markup.svg(result._network, layout, scenes[first], scenes)
        body += f'<input type="range" {limits} autocomplete="off" aria-label="step of {result.method}">'
        body += f'<p class="caption">{markup.text(scenes[first].caption)}</p>'
    return f'<article data-method="{result.method}">{heading}{body}</article>', list(map(asdict, scenes))


def write_page(comparison: Comparison, path: FilePath) -> None:
    results = list(comparison.values())
    if not results or not isinstance(results[0], Result):
        raise InputError("the page needs at least one method's result for a network")
    network = results[0]._network
    layout = lay_out(network) if can_draw(network) else None
    panels, scenes = zip(*(_panel(result, layout) for result in results), strict=True)
    data = {"colours": scene.EDGE_COLOURS, "together": network.horizon is not None, "scenes": scenes}
    page = Template(files("phflow.display").joinpath("page.html").read_text(encoding="utf-8")).substitute(
        title=markup.text(network.name or "Minimum cost network flow"),
        size=markup.text(scene.size_text(network)),
        table=markup.comparison_table(comparison),
        panels="\n".join(panels),
        legend="" if layout is None else "static" if network.horizon is None else "timed",
        shape="flat" if layout and np.divide(*np.ptp(layout.box, axis=0)) > 2 else "",
        mathematics=mathematics.formulations(network),
        # No "<" may stand in a script element: an id could close it.
        data=json.dumps(data, separators=(",", ":")).replace("<", "\\u003c"),
    )
    with atomic_path(path) as draft:
        draft.write_text(page, encoding="utf-8")
