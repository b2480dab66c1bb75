"""The page that shows methods side by side: one self-contained HTML file, which works offline."""

from __future__ import annotations

import json
import re
from dataclasses import asdict
from importlib.resources import files
from string import Template
from typing import Any

import numpy as np

from phflow._common import FilePath, atomic_path, number_text, printable
from phflow.discretization.ramps import has_ramps
from phflow.display import markup, scene, terminal
from phflow.display.layout import Layout, can_draw, lay_out
from phflow.display.scene import Scene
from phflow.display.terminal import short
from phflow.errors import InputError
from phflow.methods.table import METHODS
from phflow.network.data import NetworkData
from phflow.results.comparison import Comparison
from phflow.results.result import Result
from phflow.tolerances import INVISIBLE

_MOST_SHOWN = 60_000  # edges, over all steps of one method
_TIMES = 60
Lines = list[tuple[str, str, str]]  # a lead word, a formula, a remark
_CONTROL_TITLE = "The port-Hamiltonian control problem"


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
        body = markup.paragraph(f"Too large to draw: {terminal.usage_text(result)}. The largest flows:")
        body += markup.table(terminal.tables(result)[0][0])
    else:
        first = len(scenes) - 1 if result.horizon is None else 0
        limits = f'min="0" max="{len(scenes) - 1}" value="{first}"'
        body = markup.svg(result._network, layout, scenes[first], scenes)
        body += f'<input type="range" {limits} autocomplete="off" aria-label="step of {result.method}">'
        body += f'<p class="caption">{markup.text(scenes[first].caption)}</p>'
    return f'<article data-method="{result.method}">{heading}{body}</article>', list(map(asdict, scenes))


def _typeset(formula: str) -> str:
    """Return a formula as HTML: letters in italics, _{…} as a subscript and ^{…} as a superscript."""
    italic = re.sub(r"[A-Za-zρξλτ]", lambda letter: f"<i>{letter[0]}</i>", formula)
    return re.sub(r"\^\{(.*?)\}", r"<sup>\1</sup>", re.sub(r"_\{(.*?)\}", r"<sub>\1</sub>", italic))


def _card(title: str, lines: Lines, remark: str) -> str:
    rows = "".join(
        f'<tr><th>{lead}</th><td class="formula">{_typeset(f)}</td><td>{note}</td></tr>'
        for lead, f, note in lines
    )
    return f'<article><h3>{title}</h3><table class="math">{rows}</table><p>{remark}</p></article>'


def _static_mathematics(network: NetworkData) -> str:
    """Return both formulations of a static network, as two cards."""
    edges = network.edges
    linear = edges.has_linear_costs
    is_nonnegative = (edges.slope >= 0).all() and (edges.lower >= 0).all()
    squared = linear and is_nonnegative and network.commodities is None
    cost = "c^{⊤}x" if linear else "Σ_{e} C_{e}(x_{e})"
    classical: Lines = [
        ("min", cost, "total cost"),
        ("s.t.", "A x = b", "conservation; its duals are the prices"),
        ("", "x_{ℓ} ≤ x ≤ x_{u}", "bounds"),
    ]
    control: Lines = [
        ("min", f"∫_{{0}}^{{T}} {f'({cost})^{{2}}' if squared else cost} dt", "over the initial flow"),
        ("s.t.", "ρ′ = A x + u,  ρ(0) = 0", "potentials"),
        ("", "x′ = −A^{⊤}ρ,  x(0) = w", "flows"),
        ("", "u = −A x", "feedback"),
        ("", "A w = b,  x_{ℓ} ≤ w ≤ x_{u}", "admissible controls"),
    ]
    if network.commodities is not None:
        classical[1] = "s.t.", "A x_{k} = b_{k},  x_{k} ≥ 0", "conservation of each commodity"
        size = "d_{k} " if network.commodities.sizes else ""
        total = "their total, with sizes d" if size else "their total"
        classical.insert(2, ("", f"x = Σ_{{k}} {size}x_{{k}}", total))
        admissible = f"w = Σ_{{k}} {size}w_{{k}},  " + "A w_{k} = b_{k},  w_{k} ≥ 0,  x_{ℓ} ≤ w ≤ x_{u}"
        control[-1] = "", admissible, "admissible controls"
    pieces = "" if linear else " Each curved cost becomes parallel edges of rising cost."
    gradient = "The feedback holds the flow still. The adjoint gives the gradient; an LP projects it."
    if network.is_routing_problem:
        gradient += " Without shared capacities, that LP falls apart into shortest paths."
    symbols = f"A is the incidence matrix and b holds the supplies.{pieces}"
    return _card("The linear program", classical, symbols) + _card(_CONTROL_TITLE, control, gradient)


def _timed_mathematics(network: NetworkData) -> str:
    """Return both formulations of a network over time, as two cards."""
    expanded: Lines = [
        ("min", "Σ_{k} Δ_{k} (C(x^{k}) + h^{⊤}s^{k})", "edge and holding costs"),
        ("s.t.", "s^{k+1} = s^{k} + Δ_{k} (b^{k} − λ s^{k} − A^{+}x^{k} + A^{−}x^{k−τ})", "a node per step"),
        ("", "x_{ℓ} ≤ x^{k} ≤ x_{u},  0 ≤ s^{k} ≤ s_{u}", "bounds"),
    ]
    control: Lines = [
        ("min", "∫_{0}^{T} C(x, t) + h^{⊤}s dt", "edge and holding costs"),
        ("s.t.", "s′ = b(t) − λ s − A^{+}x(t) + A^{−}x(t − τ)", "stocks"),
        *([("", "L x′ = A^{⊤}p − r x + u,  p = s / C", "pipes")] if network.edges.is_pipe.any() else []),
        ("", "x_{ℓ} ≤ x ≤ x_{u},  0 ≤ s ≤ s_{u}", "bounds"),
    ]
    if has_ramps(network):
        expanded.append(("", "|x^{k+1} − x^{k}| ≤ R Δ_{k}", "ramps"))
        control.append(("", "|x′| ≤ R", "ramps"))
    for lines in (expanded, control):
        if network.nodes.final_value.any():
            lines[0] = "min", f"{lines[0][1]} − v^{{⊤}}s(T)", "edge and holding costs, less the final value"
        if network.nodes.cyclic.any():
            lines.append(("", "s(T) = s(0)", "cyclic stocks"))
    symbols = "A⁺ marks leaving edges, A⁻ arriving ones with their gains; τ is the transit time, λ the leak."
    if network.commodities is not None:
        symbols += (
            " Each commodity has its own balance; bounds and costs apply to their total, Σ size·amount."
        )
    remark = "The stock s is minus the paper's ρ. Collocation makes flows and stocks polynomials in time."
    return _card("The time-expanded network", expanded, symbols) + _card(_CONTROL_TITLE, control, remark)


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
        size=markup.text(terminal.size_text(network)),
        table=markup.comparison_table(comparison),
        panels="\n".join(panels),
        legend="" if layout is None else "static" if network.horizon is None else "timed",
        shape="flat" if layout and np.divide(*np.ptp(layout.box, axis=0)) > 2 else "",
        mathematics=_static_mathematics(network) if network.horizon is None else _timed_mathematics(network),
        # No "<" may stand in a script element: an id could close it.
        data=json.dumps(data, separators=(",", ":")).replace("<", "\\u003c"),
    )
    with atomic_path(path) as draft:
        draft.write_text(page, encoding="utf-8")
