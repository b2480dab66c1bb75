"""The port-Hamiltonian control problem of a network over time."""

from __future__ import annotations

import numpy as np
import pyomo.core as pyo
from pyomo.dae import DerivativeVar

from phflow._common import Id
from phflow._libraries import Block, Expr
from phflow.deadline import check_deadline, with_deadline
from phflow.discretization.ramps import on_variables, ramps_of
from phflow.formulations.costs import add_piecewise_costs, congestion_costs
from phflow.formulations.record import BuildRecord
from phflow.network.graph import grouped
from phflow.program.ports import Table
from phflow.program.samples import Samples
from phflow.program.terms import fast_sum, times
from phflow.program.time_axis import TimeAxis, enclose_controls, enclose_states
from phflow.program.to_pyomo import Writer, as_relations, id_set
from phflow.symbolic.pyomo_shortcuts import set_bounds

_STATE_SETS = {"stock": "reservoirs", "momentum": "inert_edges"}


def fill_phs_over_time(block: Block, samples: Samples, editable: bool = False) -> BuildRecord:
    """Write a program over time as a control problem, discretized by collocation:

        min  ∫ Σ edge costs + Σ holding cost·s + Σ control costs  dt  −  Σ final value·s(T)

        s' + leak·s + Σ_out x(t) − Σ_in gain·x(t − transit) − input = b(t)       balance[v, t]
        inertia·x' + friction·x − (p_tail − p_head) − pump = 0                   pipe[e, t]
        |x'| ≤ ramp                                                              ramp_limit[e, t]
        s(T) = s(0), where a cyclic stock is not given                           cycle[v]

        x          flow[e, t]                  s     stock[v, t], stock_rate; the paper's ρ is −s
        inertia·x  momentum[e, t]              p     potential[v, t], where it is free
        input      input[v, t]                 pump  pump[e, t]
        ∫ … dt     total_cost                  c, b  cost[e], supply[v]; mutable, where constant

    The functions in features/ state each equation. With commodities, their index follows the node or edge.
    """
    axis = TimeAxis(block, samples.mesh, samples.scheme)
    _add_states(block, samples, axis)
    writer = Writer(block, samples.network, block.points)
    writer.add_variables(samples.lower, samples.capacity)
    for name in {"input", "pump"} - writer.variable_blocks.keys():
        block.add_component(name, pyo.Var([], block.points))
    states, rates = (_state_table(block, axis, suffix) for suffix in ("", "_rate"))
    rows = writer.add_equations(
        samples.supply, _deliveries(writer, samples), _state_terms(samples, axis, states, rates)
    )
    if "pipe" in writer.equation_blocks:
        _add_inertia(block, samples)
    _add_hulls(writer, samples, axis, editable)
    _add_ramps(writer, samples, axis)
    _add_state_limits(block, samples, axis, states)
    _add_total_cost(writer, samples, axis, states)
    return BuildRecord.of("phs", writer, rows.ravel().tolist(), axis=axis, samples=samples)


def _state_table(block: Block, axis: TimeAxis, suffix: str = "", times: list[float] | None = None) -> Table:
    """Return the stocks and then the momenta, with a row per time."""
    tables = (
        axis.table(block.component(name + suffix), block.component(ids), times)
        for name, ids in _STATE_SETS.items()
    )
    return [stocks + momenta for stocks, momenta in zip(*tables, strict=True)]


def _add_states(block: Block, samples: Samples, axis: TimeAxis) -> None:
    form, stocks = samples.network, samples.network.stocks
    for name, ids in _STATE_SETS.items():
        block.add_component(ids, id_set(form.state_blocks[name].keys if name in form.state_blocks else []))
        block.add_component(name, state := pyo.Var(block.component(ids), block.t))
        block.add_component(f"{name}_rate", DerivativeVar(state, wrt=block.t))
    axis.discretize(block)

    capacity = np.repeat(stocks.capacity, len(block.t))
    set_bounds(block.stock.values(), np.zeros(len(capacity)), capacity)
    at_ends = _state_table(block, axis, times=axis.ends)
    set_bounds([state for row in at_ends for state in row], *samples.end_bounds())
    if stocks.starts_free.any():
        keys = form.state_blocks["stock"].keys
        cyclic = {keys[j]: j for j in np.flatnonzero(stocks.starts_free).tolist()}
        block.cycle = pyo.Constraint(id_set(cyclic))
        for key, j in cyclic.items():
            block.cycle[key] = at_ends[-1][j] - at_ends[0][j] == 0


def _state_terms(samples: Samples, axis: TimeAxis, states: Table, rates: Table) -> list[Table]:
    """Return s' + leak·s + S·s, by point and equation."""
    form, entries, found = samples.network, samples.network.state_entries, []
    own = list(zip(form.states.row.tolist(), form.states.leak.tolist(), strict=True))
    further = []
    if entries is not None:
        further = list(
            zip(entries.row.tolist(), entries.column.tolist(), entries.value.tolist(), strict=True)
        )
    for values, derivatives in zip(states, rates, strict=True):
        terms: Table = [[] for _ in range(len(form.nodes))]
        for (row, leak), state, rate in zip(own, values, derivatives, strict=True):
            terms[row] += [axis.per_time(rate), times(leak, state)] if leak else [axis.per_time(rate)]
        for row, column, factor in further:
            terms[row].append(times(factor, values[column]))
        found.append(terms)
    return found


def _deliveries(writer: Writer, samples: Samples) -> Table:
    """Return gain·x(t − transit). A delayed flow is a mix of the flows at some earlier points."""
    edges, at_once = samples.network.edges, [writer.delivered(row) for row in writer.variables.tolist()]
    delivered = [list(row) for row in at_once]
    for transit, (arrivals, departures, shares) in samples.delays.items():
        mixes = grouped(len(at_once), arrivals, zip(shares.tolist(), departures.tolist(), strict=True))
        is_delayed = (edges.transit == transit) & (edges.head != samples.network.root) & (transit > 0)
        for k in with_deadline(np.flatnonzero(is_delayed).tolist()):
            for j, mix in enumerate(mixes):
                delivered[j][k] = sum(share * at_once[earlier][k] for share, earlier in mix)
    return delivered


def _add_inertia(block: Block, samples: Samples) -> None:
    form = samples.network
    mass = dict(zip(block.inert_edges, form.edges.inertia[samples.inert].tolist(), strict=True))
    block.pipes = id_set(form.equations["pipe"].keys)

    @block.Constraint(block.inert_edges, block.points)
    def inertia(b: Block, e: Id, t: float) -> Expr:
        return b.momentum[e, t] - mass[e] * b.flow[e, t] == 0


def _add_hulls(writer: Writer, samples: Samples, axis: TimeAxis, editable: bool) -> None:
    block, form = writer.block, samples.network
    if samples.enclosed:
        bounds = np.zeros(len(form.stocks)), form.stocks.capacity
        enclose_states(block, "stock_hull", axis, block.stock, block.reservoirs, bounds, editable)
    if samples.flows_enclosed:
        keys, places = writer.variable_blocks["flow"]
        flows = {k: key for k, key in zip(places.tolist(), keys, strict=True) if not form.edges.inertia[k]}
        others = np.setdiff1d(np.flatnonzero(~form.is_in("potential")), places).tolist()
        controls = {k: number for number, k in enumerate(others)}
        table, enclosure = writer.variables.tolist(), samples.enclosure()
        enclose_controls(block, "flow_hull", axis, table, flows, enclosure, editable)
        enclose_controls(block, "control_hull", axis, table, controls, enclosure, editable)


def _add_ramps(writer: Writer, samples: Samples, axis: TimeAxis) -> None:
    """Add `ramp_limit`. It bounds successive Bernstein coefficients, so the ramp holds at every instant."""
    ramps, variables = ramps_of(samples.network), writer.variables
    if ramps:
        writer.block.ramp_limit = pyo.Constraint(pyo.Any)
    places = np.arange(variables.size).reshape(variables.shape)
    for ramp in ramps:
        rows = samples.ramp_rows(ramp)
        count, points = rows.matrix.shape
        relations = as_relations(
            on_variables(rows, places[:, ramp.columns], ramp.signs, variables.size), variables.ravel()
        )
        for t, relation in zip(axis.points[points - count : points], relations, strict=True):
            writer.block.ramp_limit[ramp.name, t] = relation


def _add_state_limits(block: Block, samples: Samples, axis: TimeAxis, states: Table) -> None:
    """stock_capacity[v, n] is the n-th row that keeps the total stock at node v within its capacity."""
    if (rows := samples.state_limit_rows()) is not None:
        count, starts = len(samples.scheme.points), _state_table(block, axis, times=axis.ends[:-1])
        by_element = ([start, *states[k * count : (k + 1) * count]] for k, start in enumerate(starts))
        relations = as_relations(rows, [state for element in by_element for row in element for state in row])
        block.stock_capacity = pyo.Constraint(pyo.Any)
        for k, relation in enumerate(relations):
            block.stock_capacity[rows.ids[k % len(rows.ids)], k // len(rows.ids)] = relation


def _add_total_cost(writer: Writer, samples: Samples, axis: TimeAxis, states: Table) -> None:
    block, edges, stocks = writer.block, samples.network.edges, samples.network.stocks
    if edges.piecewise:
        add_piecewise_costs(block, edges, block.points)
    integrand, costs = [], samples.cost - edges.extra_slope
    for j, (t, weight) in enumerate(zip(axis.points, samples.weights.tolist(), strict=True)):
        check_deadline()
        flows = writer.variables[j].tolist()
        linear = writer.linear_costs(costs[j], flows)
        linear += [
            times(cost, stock) for cost, stock in zip(stocks.cost.tolist(), states[j], strict=False) if cost
        ]
        linear += [block.piecewise_cost[e, t] for e in edges.named(edges.piecewise)]
        integrand += [weight * fast_sum(linear)] if linear else []
        integrand += congestion_costs(edges, flows, weight)
    last = _state_table(block, axis, times=axis.ends[-1:])[0]
    integrand += [
        times(-value, stock) for value, stock in zip(stocks.final_value.tolist(), last, strict=False) if value
    ]
    block.total_cost = pyo.Expression(expr=pyo.quicksum(integrand))
