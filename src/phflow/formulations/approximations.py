"""Auxiliary variables that stand for nonlinear costs in a model, and the exact costs that replace them."""

from __future__ import annotations

import numpy as np
import pyomo.core as pyo

from phflow._common import Array
from phflow._libraries import Expr, Variable
from phflow.formulations.costs import congestion_costs
from phflow.formulations.mcnf import set_pieces
from phflow.formulations.pieces import Congested
from phflow.formulations.record import BuildRecord
from phflow.network.curves import Piecewise
from phflow.program.matrices import Matrices
from phflow.program.terms import assign, factors_of, values_of
from phflow.tolerances import DUAL_NOISE

Meanings = tuple[dict[int, Expr], set[int]]  # by id: expressions to substitute, and constraints to drop


def _unscaled(variables: list[Variable]) -> list[Expr]:
    return [
        x if factor == 1 else x / factor
        for x, factor in zip(variables, factors_of(variables).tolist(), strict=True)
    ]


def pieces_as_curves(record: BuildRecord) -> Meanings:
    """Substitute each congested edge's exact cost for its first piece, and 0 for its other pieces."""
    pieces = record.entries("piece")
    if not pieces:
        return {}, set()
    count = len(record["pieces"])
    costs = congestion_costs(record.form.edges, _unscaled(record.flows), weight=1.0)
    firsts = pieces[::count]
    meanings: dict[int, Expr] = dict.fromkeys(map(id, [*pieces, record["piece_offset"]]), 0.0)
    meanings |= dict.fromkeys(map(id, record.entries("piece_cost")), 1.0)
    meanings |= {
        id(x): k * cost for x, k, cost in zip(firsts, factors_of(firsts).tolist(), costs, strict=True)
    }
    return meanings, set(map(id, record.entries("split")))


def _cost_sums(record: BuildRecord) -> list[tuple[Variable, Expr]]:
    """Return each `cost_rate` of a static "phs" model with the sum that it equals, unless it was edited."""
    rates = record.entries("cost_rate") if record.entries("cost_sum") else []
    is_changed = any(rate.fixed or rate.bounds != (None, None) for rate in rates)
    if not rates or is_changed or not record.keeps_its_constraints():
        return []
    return [(rate, row.expr.args[1]) for rate, row in zip(rates, record.entries("cost_sum"), strict=True)]


def cost_rates_as_sums(record: BuildRecord) -> Meanings:
    """Substitute its sum for each `cost_rate`. In a constraint, a solver would lose the small costs."""
    meanings = {id(rate): total for rate, total in _cost_sums(record)}
    return meanings, set(map(id, record.entries("cost_sum") if meanings else ()))


def _piecewise(record: BuildRecord) -> tuple[list[Variable], list[Variable], list[Piecewise]]:
    """Return the entries of `piecewise_cost`, their flows and their curves."""
    costs = record.entries("piecewise_cost")
    if not costs:
        return [], [], []
    edges = record.form.edges
    curves = {edges.ids[k]: curve for k, curve in edges.piecewise.items()}
    indices = list(record["piecewise_cost"])
    flows = [record["flow"][index] for index in indices]
    return costs, flows, [curves[index[0] if isinstance(index, tuple) else index] for index in indices]


def piecewise_as_curves(record: BuildRecord) -> Meanings:
    """Substitute the exact curve for each `piecewise_cost`, where minimizing does not make it tight."""
    (costs, flows, curves), meanings = _piecewise(record), {}
    for cost, factor, x, curve in zip(
        costs, factors_of(costs).tolist(), _unscaled(flows), curves, strict=True
    ):
        kinks = zip(np.diff(curve.slopes).tolist(), curve.breakpoints, strict=True)
        bends = sum(rise / 2 * (abs(x - at) - abs(at)) for rise, at in kinks)
        meanings[id(cost)] = factor * ((curve.slopes[0] + curve.slopes[-1]) / 2 * x + bends)
    return meanings, set(map(id, record.entries("above_piece")))


def is_off_its_curves(record: BuildRecord) -> bool:
    """Return whether some `piecewise_cost` lies above the cost that it stands for."""
    costs, flows, curves = _piecewise(record)
    if not curves:
        return False
    amounts = values_of(flows)
    true = np.array([curve(x) for curve, x in zip(curves, amounts, strict=True)])
    steepest = np.array([np.abs(curve.slopes).max() for curve in curves])
    noise = DUAL_NOISE * steepest * np.abs(values_of(record.entries("flow"))).max(initial=0)
    return bool(np.any(values_of(costs) - true > noise))


def settle(record: BuildRecord, form: Matrices) -> None:
    """Set the auxiliary variables to the exact costs of the model's flows. `form` has the present bounds."""
    for rate, total in _cost_sums(record):
        rate.set_value(pyo.value(total, exception=False))
    costs, flows, curves = _piecewise(record)
    assign(costs, np.array([curve(x) for curve, x in zip(curves, values_of(flows), strict=True)]))
    if record.entries("piece"):
        congested = Congested(form)
        flow: Array = values_of(record.flows)[congested.edges]
        pieces = congested.exact_at(flow, len(record["pieces"]))
        set_pieces(record.block, record["piece"], pieces)
        assign(record.entries("piece"), pieces.filled(flow).T)


def approximation_in(records: list[BuildRecord]) -> str:
    """Return a remark on how the model approximates congestion, or "" if it does not."""
    counts = sorted({len(record["pieces"]) for record in records if record.entries("piece")})
    pieces = " or ".join(map(str, counts))
    return f"congestion is approximated by {pieces} linear pieces per edge" if counts else ""
