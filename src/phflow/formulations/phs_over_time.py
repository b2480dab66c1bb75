"""The port-Hamiltonian control problem of a network over time."""

from __future__ import annotations

from typing import Any

import numpy as np
import pyomo.core as pyo
from pyomo.dae import DerivativeVar

from phflow.formulations import terms
from phflow.formulations.balance import add_balance
from phflow.formulations.enclosure import enclose_controls, enclose_states
from phflow.formulations.origin import Origin
from phflow.formulations.time_axis import TimeAxis
from phflow.grids.samples import Samples


def fill_phs_over_time(block: Any, samples: Samples) -> Origin:
    """Choose flows, inputs and pumps over time:

        min  ∫ Σ edge costs + Σ holding cost·s + Σ control costs  dt
        s' + leak·s + Σ_out x(t) − Σ_in gain·x(t − transit) − input = b(t)       balance[v, t]
        inertia·x' + friction·x − (p_tail − p_head) − pump = 0                   pipe[e, t]

    A node without a reservoir has s = 0. A reservoir's potential p is s / capacitance; at any other
    end of a pipe it is free. Only edges with inertia or friction obey `pipe`.

        x          flow[e, t]                  s     stock[v, t], stock_rate; the paper's ρ is −s
        inertia·x  momentum[e, t]              p     potential[v, t], where it is free
        input      input[v, t]                 pump  pump[e, t]
        ∫ … dt     total_cost                  c, b  cost[e], supply[v]; mutable, where constant
    """
    network = samples.network
    terms.add_network_data(block, network)
    axis = TimeAxis(block, samples.mesh, samples.scheme)
    _add_states(block, samples, axis)
    block.flow = pyo.Var(block.edges, block.points)
    terms.set_bounds(block.flow.values(), samples.edges.lower.T, samples.edges.capacity.T)
    flows = axis.table(block.flow, block.edges)
    controls = _add_controls(block, samples, axis)
    balance = _add_balance(block, samples, axis, flows)
    if network.edges.is_pipe.any():
        _add_pipes(block, samples, axis, flows)
    _add_hulls(block, samples, axis, flows, controls)
    _add_total_cost(block, samples, axis, flows, controls)
    return Origin("phs", network, balance, axis, samples)


def _add_states(block: Any, samples: Samples, axis: TimeAxis) -> None:
    nodes, edges = samples.network.nodes, samples.network.edges
    block.reservoirs = terms.id_set(nodes.named(samples.reservoirs))
    block.inert_edges = terms.id_set(edges.named(samples.inert))
    block.stock = pyo.Var(block.reservoirs, block.t)
    block.momentum = pyo.Var(block.inert_edges, block.t)
    block.stock_rate = DerivativeVar(block.stock, wrt=block.t)
    block.momentum_rate = DerivativeVar(block.momentum, wrt=block.t)
    axis.discretize(block)
    capacity = np.repeat(nodes.capacity[samples.reservoirs], len(block.t))
    terms.set_bounds(block.stock.values(), np.zeros(len(capacity)), capacity)
    stocks = axis.table(block.stock, block.reservoirs, axis.ends)
    momenta = axis.table(block.momentum, block.inert_edges, axis.ends)
    at_ends = [state for stock, momentum in zip(stocks, momenta, strict=True) for state in stock + momentum]
    terms.set_bounds(at_ends, *samples.end_bounds())


def _add_controls(block: Any, samples: Samples, axis: TimeAxis) -> list[list[Any]]:
    controls = samples.network.controls
    block.input = pyo.Var(controls.named(np.flatnonzero(controls.is_pump == 0)), block.points)
    block.pump = pyo.Var(controls.named(np.flatnonzero(controls.is_pump)), block.points)
    table = control_table(block, samples, axis)
    terms.set_bounds([u for row in table for u in row], samples.controls.lower, samples.controls.capacity)
    return table


def control_table(block: Any, samples: Samples, axis: TimeAxis) -> list[list[Any]]:
    """Inputs and pumps in the network's order, with a row per collocation point."""
    controls = samples.network.controls
    kinds = [
        (block.pump if is_pump else block.input, k)
        for is_pump, k in zip(controls.is_pump, controls.ids, strict=True)
    ]
    return [[variable[k, t] for variable, k in kinds] for t in axis.points]


def _delayed_arrivals(samples: Samples, flows: list[list[Any]]) -> list[list[Any]]:
    edges = samples.network.edges
    sent = [terms.arrivals(edges, flow) for flow in flows]
    arriving = [list(row) for row in sent]
    for transit, (rows, columns, shares) in samples.delays.items():
        sources: list[list[tuple[float, int]]] = [[] for _ in flows]
        for row, column, share in zip(rows.tolist(), columns.tolist(), shares.tolist(), strict=True):
            sources[row].append((share, column))
        for k in np.flatnonzero(edges.transit == transit).tolist() if transit else ():
            for row, parts in enumerate(sources):
                arriving[row][k] = sum(share * sent[column][k] for share, column in parts)
    return arriving


def _add_balance(block: Any, samples: Samples, axis: TimeAxis, flows: list[list[Any]]) -> list[Any]:
    nodes, controls = samples.network.nodes, samples.network.controls
    fed = set(controls.target[controls.is_pump == 0].tolist())

    def stored_less_fed(v: int, moment: int) -> list[Any]:
        index = nodes.ids[v], axis.points[moment]
        found = [terms.times(1 / axis.unit, block.stock_rate[index])] if nodes.reservoir[v] else []
        if nodes.leak[v]:
            found.append(terms.times(float(nodes.leak[v]), block.stock[index]))
        return [*found, terms.times(-1, block.input[index])] if v in fed else found

    supply = _per_point(block.supply, nodes.ids, samples.supply)
    arriving = _delayed_arrivals(samples, flows)
    return add_balance(block, samples.network, flows, arriving, supply, block.points, stored_less_fed)


def _per_point(parameter: Any, ids: Any, sampled: Any) -> list[list[Any]]:
    """The mutable parameter where the data are constant, the sampled number elsewhere."""
    constant = [parameter[k] if k in parameter else None for k in ids]  # noqa: SIM401 (a Param has no get)
    return [[x if p is None else p for p, x in zip(constant, row, strict=True)] for row in sampled.tolist()]


def _add_pipes(block: Any, samples: Samples, axis: TimeAxis, flows: list[list[Any]]) -> None:
    nodes, edges = samples.network.nodes, samples.network.edges
    block.pipes = terms.id_set(edges.named(np.flatnonzero(edges.is_pipe)))
    block.potential = pyo.Var(nodes.named(samples.junctions), block.points)
    block.pipe = pyo.Constraint(block.pipes, block.points)
    block.inertia = pyo.Constraint(block.inert_edges, block.points)

    def potential(v: int, t: float) -> Any:
        if nodes.reservoir[v]:
            return block.stock[nodes.ids[v], t] / float(nodes.capacitance[v])
        return block.potential[nodes.ids[v], t]

    for k in np.flatnonzero(edges.is_pipe).tolist():
        edge = edges.ids[k]
        for t, flow in zip(axis.points, flows, strict=True):
            drive = potential(edges.tail[k], t) - potential(edges.head[k], t)
            if (edge, t) in block.pump:
                drive += block.pump[edge, t]
            resistance = float(edges.friction[k]) * flow[k]
            if edges.inertia[k]:
                block.inertia[edge, t] = block.momentum[edge, t] - float(edges.inertia[k]) * flow[k] == 0
                resistance += block.momentum_rate[edge, t] / axis.unit
            block.pipe[edge, t] = resistance - drive == 0


def _add_hulls(
    block: Any, samples: Samples, axis: TimeAxis, flows: list[list[Any]], controls: list[list[Any]]
) -> None:
    edges = samples.network.edges
    if samples.enclosed:
        capacity = samples.network.nodes.capacity[samples.reservoirs]
        enclose_states(
            block, "stock_hull", axis, block.stock, block.reservoirs, (np.zeros(len(capacity)), capacity)
        )
    if samples.flows_enclosed:
        steered = {k: edges.ids[k] for k in np.flatnonzero(edges.inertia == 0).tolist()}
        enclose_controls(block, "flow_hull", axis, flows, steered, samples.enclosure(samples.edges))
        numbered = {k: k for k in range(len(samples.network.controls))}
        enclose_controls(block, "control_hull", axis, controls, numbered, samples.enclosure(samples.controls))


def _add_total_cost(
    block: Any, samples: Samples, axis: TimeAxis, flows: list[list[Any]], controls: list[list[Any]]
) -> None:
    network, edges = samples.network, samples.network.edges
    if edges.piecewise:
        terms.add_piecewise_costs(block, edges, block.flow, block.points)
    edge_costs = _per_point(block.cost, edges.ids, samples.edges.cost - edges.extra_slope)
    holding = [
        (network.nodes.ids[v], float(network.nodes.cost[v]))
        for v in np.flatnonzero(network.nodes.cost).tolist()
    ]
    integrand = []
    for j, (t, weight) in enumerate(zip(axis.points, samples.weights.tolist(), strict=True)):
        linear = terms.linear_costs(edges, edge_costs[j], flows[j])
        linear += map(terms.times, samples.controls.cost[j].tolist(), controls[j])
        linear += [terms.times(cost, block.stock[node, t]) for node, cost in holding]
        linear += [block.piecewise_cost[edges.ids[k], t] for k in edges.piecewise]
        integrand += [weight * terms.total(linear)] if linear else []
        integrand += terms.congestion_costs(edges, flows[j], weight)
        integrand += terms.congestion_costs(network.controls, controls[j], weight)
    block.total_cost = pyo.Expression(expr=pyo.quicksum(integrand))
