"""What solvers should know of a built model: the magnitudes of its variables, and its dependent rows."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from phflow._common import Array
from phflow._libraries import Constraint
from phflow.formulations.origin import Origin
from phflow.network.columns import Columns
from phflow.network.rewrite import cost_scale, flow_scale, typical
from phflow.program.scaling import factors_of
from phflow.results.effort import Effort
from phflow.solvers.compiled import CompiledModel, Structure, is_power
from phflow.solvers.program import Solution

_STATES = ("rho", "flow", "rho_rate", "flow_rate")
_DYNAMICS = (
    *("rho_dynamics", "flow_dynamics", "rho_start", "flow_start"),
    *("rho_rate_disc_eq", "flow_rate_disc_eq", "rho_t_cont_eq", "flow_t_cont_eq"),  # added by pyomo.dae
)


def usual_flow(origin: Origin) -> float:
    if origin.samples is not None:
        return origin.samples.rate_size
    return flow_scale(origin.form.sizing) if origin.matrices else typical(origin.control_problem._sizes[0])


def usual_cost(origin: Origin) -> float:
    if origin.samples is not None:
        return origin.samples.objective_size
    if isinstance(source := origin.source, Columns):
        return cost_scale(origin.form.sizing)
    return abs(source._cost(*source._sizes, 0.0) * source.horizon) or 1.0


def _by_name(origin: Origin) -> Mapping[str, Array | float]:
    flow, axis, samples = usual_flow(origin), origin.axis, origin.samples
    many: dict[str, Array | float] = dict.fromkeys(
        ("commodity_flow", "input", "unmet", "unused", "stock"), flow
    )
    if isinstance(origin.source, Columns) and origin.source.is_routing_problem:
        amounts = origin.source.many.amounts
        many["commodity_flow"] = np.tile(np.where(amounts > 0, amounts, flow), len(origin.source.edges))
    if axis is None:
        return {"flow": flow, "piece": flow, "piecewise_cost": usual_cost(origin), **many}
    horizon, times = axis.mesh.horizon, len(origin["t"])
    if not isinstance(origin.source, Columns):
        state, control = np.repeat(origin.source._sizes[0], times), origin.source._sizes[1]
        return {
            "state": state,
            "state_rate": state * axis.unit / horizon,
            "input": np.repeat(control, len(axis.points)),
        }
    if samples is None:
        return {
            **dict.fromkeys(("initial_flow", "flow"), flow),
            **many,
            "rho": flow * horizon,
            "rho_rate": flow * axis.unit,
            "flow_rate": flow * axis.unit * horizon,
            "piecewise_cost": usual_cost(origin),
            **({"cost_rate": 100.0} if origin.entries("cost_sum") else {}),
        }
    momentum = np.repeat(flow * samples.network.edges.inertia[samples.inert], times)
    return {
        **many,
        "flow": flow,
        **dict.fromkeys(("pump", "potential"), samples.potential_size),
        "stock": samples.stock_size,
        "stock_rate": flow * axis.unit,
        "momentum": momentum,
        "momentum_rate": momentum * axis.unit / horizon,
        "piecewise_cost": samples.objective_size / horizon,
    }


def _variable_sizes(model: CompiledModel, origins: list[Origin]) -> Array:
    """Ours are known by name. Any other is as large as it must be to matter in its rows, or can be."""
    program = model.program
    size = np.full(len(program.cost), np.nan)
    for origin in origins:
        for name, given in _by_name(origin).items():
            variables = origin.entries(name)
            size[model.columns(variables)] = given * np.abs(factors_of(variables))
    entries = program.matrix.triplets()
    moves = program.lower < program.upper
    for k in np.flatnonzero(np.isnan(size)).tolist():
        moves[k] &= model.variables[k].is_continuous()  # a big M says nothing about sizes
    entries = entries.only((entries.value != 0) & moves[entries.column])
    limit = np.maximum(np.abs(program.lower), np.abs(program.upper))
    for _ in range(3):
        largest = np.zeros(entries.shape[0])
        np.fmax.at(largest, entries.row, np.abs(entries.value) * size[entries.column])
        new = entries.only(np.isnan(size)[entries.column] & (largest > 0)[entries.row])
        counts = np.bincount(new.column, minlength=len(size))
        logarithms = np.bincount(new.column, np.log(largest[new.row] / np.abs(new.value)), len(size))
        size[counts > 0] = np.minimum(np.exp(logarithms / np.maximum(counts, 1)), limit)[counts > 0]
    unknown = np.flatnonzero(np.isnan(size))
    usual = max(1.0, *map(usual_flow, origins))
    size[unknown] = np.where(np.isfinite(limit) & (limit > 0), np.minimum(limit, usual), 1.0)[unknown]
    return size


def own_objective_size(model: CompiledModel, size: Array, origins: list[Origin]) -> float:
    """Of an objective that the user may have written: that of a usual term, at every time."""
    terms = [model.program.cost * size * (model.program.lower < model.program.upper)]
    for factor, term in model.nonlinear_objective:
        if is_power(term):
            terms.append(factor * size[model.columns(term.args[:1])] ** term.args[1])
    times = max(
        1 if origin.control_name or origin.axis is None else len(origin.axis.points) for origin in origins
    )
    return typical(np.concatenate(terms) * times, min(1.0, *map(usual_cost, origins)))


def _implied_balances(origin: Origin) -> list[Constraint]:
    """The balances of a lossless component add up to 0 = 0, and Ipopt needs independent equations."""
    if not all(row is None or row.active for row in origin.rows):
        return []
    return [origin.rows[v] for v in np.unique(origin.form.component[origin.form.is_closed]).tolist()]


def structure_of(
    model: CompiledModel, origins: list[Origin], objective_size: float | None = None
) -> Structure:
    size = _variable_sizes(model, origins)
    structure = Structure(size, objective_size or own_objective_size(model, size, origins))
    static = [origin for origin in origins if origin.control_name]
    if not static:
        return structure
    dynamic = [origin for origin in static if origin.axis is not None]
    unchanged = [origin for origin in static if origin.keeps_its_constraints()]
    implied = [row for origin in unchanged for row in _implied_balances(origin)]
    return replace(
        structure,
        states=model.columns(entry for origin in dynamic for entry in origin.entries(*_STATES)),
        dynamics=model.rows(entry for origin in dynamic for entry in origin.entries(*_DYNAMICS)),
        redundant=model.rows(implied),
        equal=[  # the feedback holds the flow still
            (
                model.columns(origin.entries("flow")),
                np.repeat(model.columns(origin.entries("initial_flow")), len(origin["t"])),
            )
            for origin in dynamic
            if origin in unchanged
        ],
    )


def note_size(effort: Effort, model: CompiledModel, solution: Solution) -> None:
    effort.solver, effort.iterations = solution.solver, effort.iterations + solution.iterations
    effort.constraints, effort.variables = model.program.matrix.shape
