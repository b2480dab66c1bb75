"""What solvers should know of a built model: the magnitudes of its variables, and its redundant rows."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from phflow._common import Array
from phflow._libraries import Constraint
from phflow.formulations.record import BuildRecord
from phflow.network.data import NetworkData
from phflow.network.scales import cost_scale, flow_scale, typical
from phflow.program.solution import SolverStats
from phflow.program.terms import factors_of
from phflow.solvers.compiled import CompiledModel, Structure, is_power
from phflow.solvers.program import SolverResult

_STATES = ("rho", "flow", "rho_rate", "flow_rate")
_DYNAMICS = (
    *("rho_dynamics", "flow_dynamics", "rho_start", "flow_start"),
    *("rho_rate_disc_eq", "flow_rate_disc_eq", "rho_t_cont_eq", "flow_t_cont_eq"),  # added by pyomo.dae
)


def usual_flow(record: BuildRecord) -> float:
    if record.samples is not None:
        return record.samples.rate_size
    return flow_scale(record.form.sizing) if record.matrices else typical(record.control_problem._sizes[0])


def objective_scale(record: BuildRecord) -> float:
    if record.samples is not None:
        return record.samples.objective_size
    if isinstance(source := record.source, NetworkData):
        return cost_scale(record.form.sizing)
    return abs(source._cost(*source._sizes, 0.0) * source.horizon) or 1.0


def _by_name(record: BuildRecord) -> Mapping[str, Array | float]:
    flow, axis, samples = usual_flow(record), record.axis, record.samples
    many: dict[str, Array | float] = dict.fromkeys(
        ("commodity_flow", "input", "unmet", "unused", "stock"), flow
    )
    if isinstance(record.source, NetworkData) and record.source.is_routing_problem:
        amounts = record.source.many.amounts
        many["commodity_flow"] = np.tile(np.where(amounts > 0, amounts, flow), len(record.source.edges))
    if axis is None:
        return {"flow": flow, "piece": flow, "piecewise_cost": objective_scale(record), **many}
    horizon, times = axis.mesh.horizon, len(record["t"])
    if not isinstance(record.source, NetworkData):
        state, control = np.repeat(record.source._sizes[0], times), record.source._sizes[1]
        inputs = np.repeat(control, len(axis.points))
        return {"state": state, "state_rate": state * axis.unit / horizon, "input": inputs}
    if samples is None:
        return {
            **dict.fromkeys(("initial_flow", "flow"), flow),
            **many,
            "rho": flow * horizon,
            "rho_rate": flow * axis.unit,
            "flow_rate": flow * axis.unit * horizon,
            "piecewise_cost": objective_scale(record),
            **({"cost_rate": 100.0} if record.entries("cost_sum") else {}),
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


def _variable_sizes(model: CompiledModel, records: list[BuildRecord]) -> Array:
    """Return the expected magnitude of each variable.

    Those of phflow's own variables are known by name. A user's variable gets the size at which it matters
    beside the other terms in its rows, but no more than its bounds allow.
    """
    program = model.program
    size = np.full(len(program.cost), np.nan)
    for record in records:
        for name, given in _by_name(record).items():
            variables = record.entries(name)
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
    usual = max(1.0, *map(usual_flow, records))
    size[unknown] = np.where(np.isfinite(limit) & (limit > 0), np.minimum(limit, usual), 1.0)[unknown]
    return size


def _own_objective_size(model: CompiledModel, size: Array, records: list[BuildRecord]) -> float:
    """Estimate the magnitude of an objective that the user may have written: a usual term at every time."""
    terms = [model.program.cost * size * (model.program.lower < model.program.upper)]
    for factor, term in model.nonlinear_objective:
        if is_power(term):
            terms.append(factor * size[model.columns(term.args[:1])] ** term.args[1])
    times = max(
        1 if record.control_name or record.axis is None else len(record.axis.points) for record in records
    )
    return typical(np.concatenate(terms) * times, min(1.0, *map(objective_scale, records)))


def _implied_balances(record: BuildRecord) -> list[Constraint]:
    """Return one balance of each lossless component. It is redundant, and Ipopt needs independent rows."""
    if not all(row is None or row.active for row in record.rows):
        return []
    return [record.rows[v] for v in np.unique(record.form.component[record.form.is_closed]).tolist()]


def structure_of(model: CompiledModel, records: list[BuildRecord], objective_size: float | None) -> Structure:
    size = _variable_sizes(model, records)
    structure = Structure(size, objective_size or _own_objective_size(model, size, records))
    static = [record for record in records if record.control_name]
    if not static:
        return structure
    dynamic = [record for record in static if record.axis is not None]
    unchanged = [record for record in static if record.keeps_its_constraints()]
    implied = [row for record in unchanged for row in _implied_balances(record)]
    return replace(
        structure,
        states=model.columns(entry for record in dynamic for entry in record.entries(*_STATES)),
        dynamics=model.rows(entry for record in dynamic for entry in record.entries(*_DYNAMICS)),
        redundant=model.rows(implied),
        equal=[  # under the feedback, the flow equals the initial flow at all times
            (
                model.columns(record.entries("flow")),
                np.repeat(model.columns(record.entries("initial_flow")), len(record["t"])),
            )
            for record in dynamic
            if record in unchanged
        ],
    )


def note_size(stats: SolverStats, model: CompiledModel, solution: SolverResult) -> None:
    stats.solver, stats.iterations = solution.solver, stats.iterations + solution.iterations
    stats.constraints, stats.variables = model.program.matrix.shape
