"""What stands in for a curve in a built model: how a solver is to read it, and its exact value afterwards."""

from __future__ import annotations

import numpy as np
import pyomo.core as pyo

from phflow._common import Array
from phflow._libraries import Expr, Variable
from phflow.formulations.costs import congestion_costs
from phflow.formulations.mcnf import set_pieces
from phflow.formulations.origin import Origin
from phflow.formulations.pieces import Congested
from phflow.network.curves import Piecewise
from phflow.program.matrices import Matrices
from phflow.program.scaling import assign, factors_of, values_of
from phflow.tolerances import DUAL_NOISE

Meanings = tuple[dict[int, Expr], set[int]]  # as CompiledModel takes them


def _unscaled(variables: list[Variable]) -> list[Expr]:
    return [
        x if factor == 1 else x / factor
        for x, factor in zip(variables, factors_of(variables).tolist(), strict=True)
    ]


def pieces_as_curves(origin: Origin) -> Meanings:
    """Each congested edge's first piece is read as its whole true cost, and the other pieces as nothing."""
    pieces = origin.entries("piece")
    if not pieces:
        return {}, set()
    count = len(origin["pieces"])
    costs, firsts = (
        congestion_costs(origin.form.edges, _unscaled(origin.flows), weight=1.0),
        pieces[::count],
    )
    meanings: dict[int, Expr] = dict.fromkeys(map(id, [*pieces, origin["piece_offset"]]), 0.0)
    meanings |= dict.fromkeys(map(id, origin.entries("piece_cost")), 1.0)
    meanings |= {
        id(x): k * cost for x, k, cost in zip(firsts, factors_of(firsts).tolist(), costs, strict=True)
    }
    return meanings, set(map(id, origin.entries("split")))


def _cost_sums(origin: Origin) -> list[tuple[Variable, Expr]]:
    """In a static "phs" model: each `cost_rate` and the sum that it equals, unless either was changed."""
    rates = origin.entries("cost_rate") if origin.entries("cost_sum") else []
    if (
        not rates
        or any(rate.fixed or rate.bounds != (None, None) for rate in rates)
        or not origin.keeps_its_constraints()
    ):
        return []
    return [(rate, row.expr.args[1]) for rate, row in zip(rates, origin.entries("cost_sum"), strict=True)]


def cost_rates_as_sums(origin: Origin) -> Meanings:
    """For an objective that squares none. In a row, a solver would lose small costs beside large ones."""
    meanings = {id(rate): total for rate, total in _cost_sums(origin)}
    return meanings, set(map(id, origin.entries("cost_sum") if meanings else ()))


def _piecewise(origin: Origin) -> tuple[list[Variable], list[Variable], list[Piecewise]]:
    """Each entry of `piecewise_cost`, with its flow and its curve."""
    costs = origin.entries("piecewise_cost")
    if not costs:
        return [], [], []
    edges = origin.form.edges
    curves, indices = (
        {edges.ids[k]: curve for k, curve in edges.piecewise.items()},
        list(origin["piecewise_cost"]),
    )
    flows = [origin["flow"][index] for index in indices]
    return costs, flows, [curves[index[0] if isinstance(index, tuple) else index] for index in indices]


def piecewise_as_curves(origin: Origin) -> Meanings:
    """For a model that does not press `piecewise_cost` onto its curve: that curve, as a sum of kinks."""
    (costs, flows, curves), meanings = _piecewise(origin), {}
    for cost, factor, x, curve in zip(
        costs, factors_of(costs).tolist(), _unscaled(flows), curves, strict=True
    ):
        kinks = zip(np.diff(curve.slopes).tolist(), curve.breakpoints, strict=True)
        bends = sum(rise / 2 * (abs(x - at) - abs(at)) for rise, at in kinks)
        meanings[id(cost)] = factor * ((curve.slopes[0] + curve.slopes[-1]) / 2 * x + bends)
    return meanings, set(map(id, origin.entries("above_piece")))


def is_off_its_curves(origin: Origin) -> bool:
    """Whether some `piecewise_cost` has risen above the cost that it stands for."""
    costs, flows, curves = _piecewise(origin)
    if not curves:
        return False
    amounts = values_of(flows)
    true = np.array([curve(x) for curve, x in zip(curves, amounts, strict=True)])
    steepest = np.array([np.abs(curve.slopes).max() for curve in curves])
    return bool(
        np.any(
            values_of(costs) - true
            > DUAL_NOISE * steepest * np.abs(values_of(origin.entries("flow"))).max(initial=0)
        )
    )


def settle(origin: Origin, form: Matrices) -> None:
    """Give the stand-ins the true costs of the flows in the model. `form` has the present bounds."""
    for rate, total in _cost_sums(origin):
        rate.set_value(pyo.value(total, exception=False))
    costs, flows, curves = _piecewise(origin)
    assign(costs, np.array([curve(x) for curve, x in zip(curves, values_of(flows), strict=True)]))
    if origin.entries("piece"):
        congested = Congested(form)
        flow: Array = values_of(origin.flows)[congested.edges]
        pieces = congested.exact_at(flow, len(origin["pieces"]))
        set_pieces(origin.block, origin["piece"], pieces)
        assign(origin.entries("piece"), pieces.filled(flow).T)


def approximation_in(origins: list[Origin]) -> str:
    """What a reader of the model's file must know, if anything."""
    counts = sorted({len(origin["pieces"]) for origin in origins if origin.entries("piece")})
    pieces = " or ".join(map(str, counts))
    return f"congestion is approximated by {pieces} linear pieces per edge" if counts else ""
