"""Both formulations of a network, typeset in plain HTML."""

from __future__ import annotations

import re

from phflow.network.data import NetworkData
from phflow.network.ramps import has_ramps

Lines = list[tuple[str, str, str]]  # a lead word, a formula, a remark
_CONTROL_TITLE = "The port-Hamiltonian control problem"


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


def formulations(network: NetworkData) -> str:
    return _static(network) if network.horizon is None else _over_time(network)


def _static(network: NetworkData) -> str:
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


def _over_time(network: NetworkData) -> str:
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
