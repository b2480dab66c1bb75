"""The port-Hamiltonian control problem of a network over time."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pyomo.core as pyo
from pyomo.dae import DerivativeVar

from phflow._common import Array, Id
from phflow._libraries import Block, Component, Constraint, Expr
from phflow.formulations.costs import add_piecewise_costs, congestion_costs, extra_linear_costs
from phflow.formulations.coupling import add_rows
from phflow.formulations.data import Gains, add_network_data, by_id, by_node, edges_at_nodes, id_set
from phflow.formulations.enclosure import enclose_controls, enclose_states
from phflow.formulations.origin import Origin
from phflow.formulations.ports import divide_into_parts
from phflow.formulations.sums import fast_sum, products, times
from phflow.formulations.time_axis import TimeAxis
from phflow.grids.ramps import on_variables
from phflow.grids.samples import Samples
from phflow.network.ramps import has_ramps, ramps_of
from phflow.symbolic.pyomo_shortcuts import set_bounds

ByPoint = list[list[Expr]]  # a row per collocation point


def fill_phs_over_time(block: Block, samples: Samples, editable: bool = False) -> Origin:
    """Choose flows, inputs and pumps over time:

        min  ∫ Σ edge costs + Σ holding cost·s + Σ control costs  dt  −  Σ final value·s(T)
        s' + leak·s + Σ_out x(t) − Σ_in gain·x(t − transit) − input = b(t)       balance[v, t]
        inertia·x' + friction·x − (p_tail − p_head) − pump = 0                   pipe[e, t]
        |x'| ≤ ramp                                                              ramp_limit[e, t]
        s(T) = s(0), where a cyclic stock is not given                           cycle[v]

    A node without a reservoir has s = 0. A reservoir's potential p is s / capacitance; at any other
    end of a pipe it is free. Only edges with inertia or friction obey `pipe`.

        x          flow[e, t]                  s     stock[v, t], stock_rate; the paper's ρ is −s
        inertia·x  momentum[e, t]              p     potential[v, t], where it is free
        input      input[v, t]                 pump  pump[e, t]
        ∫ … dt     total_cost                  c, b  cost[e], supply[v]; mutable, where constant
    """
    network = samples.network
    add_network_data(block, network)
    axis = TimeAxis(block, samples.mesh, samples.scheme)
    _add_states(block, samples, axis)
    block.flow = pyo.Var(block.edges, block.points)
    set_bounds(block.flow.values(), samples.edges.lower.T, samples.edges.capacity.T)
    flows = axis.table(block.flow, block.edges)
    controls = _add_controls(block, samples, axis)

    balance = _add_balance(block, samples, axis, flows)
    if network.edges.is_pipe.any():
        _add_pipes(block, samples, axis)
    _add_hulls(block, samples, axis, flows, controls, editable)
    if has_ramps(network):
        _add_ramps(block, samples, axis, flows, controls)
    _add_total_cost(block, samples, axis, flows, controls)
    return Origin("phs", network, block, balance, axis, samples)


def _add_states(block: Block, samples: Samples, axis: TimeAxis) -> None:
    nodes, edges = samples.network.nodes, samples.network.edges
    block.reservoirs = id_set(nodes.named(samples.reservoirs))
    block.inert_edges = id_set(edges.named(samples.inert))
    block.stock = pyo.Var(block.reservoirs, block.t)
    block.momentum = pyo.Var(block.inert_edges, block.t)
    block.stock_rate = DerivativeVar(block.stock, wrt=block.t)
    block.momentum_rate = DerivativeVar(block.momentum, wrt=block.t)
    axis.discretize(block)
    capacity = np.repeat(nodes.capacity[samples.reservoirs], len(block.t))
    set_bounds(block.stock.values(), np.zeros(len(capacity)), capacity)
    stocks = axis.table(block.stock, block.reservoirs, axis.ends)
    momenta = axis.table(block.momentum, block.inert_edges, axis.ends)
    at_ends = [state for stock, momentum in zip(stocks, momenta, strict=True) for state in stock + momentum]
    set_bounds(at_ends, *samples.end_bounds())
    if nodes.starts_free.any():

        @block.Constraint(nodes.named(np.flatnonzero(nodes.starts_free)))
        def cycle(b: Block, v: Id) -> Expr:
            return b.stock[v, axis.ends[-1]] - b.stock[v, axis.ends[0]] == 0


def _add_controls(block: Block, samples: Samples, axis: TimeAxis) -> ByPoint:
    controls = samples.network.controls
    block.input = pyo.Var(controls.named(np.flatnonzero(controls.is_pump == 0)), block.points)
    block.pump = pyo.Var(controls.named(np.flatnonzero(controls.is_pump)), block.points)
    table = control_table(block.input, block.pump, samples, axis)
    set_bounds([u for row in table for u in row], samples.controls.lower, samples.controls.capacity)
    return table


def control_table(inputs: Component, pumps: Component, samples: Samples, axis: TimeAxis) -> ByPoint:
    """Inputs and pumps in the network's order, with a row per collocation point."""
    controls = samples.network.controls
    kinds = [
        (pumps if is_pump else inputs, k) for is_pump, k in zip(controls.is_pump, controls.ids, strict=True)
    ]
    return [[variable[k, t] for variable, k in kinds] for t in axis.points]


def _add_balance(block: Block, samples: Samples, axis: TimeAxis, flows: ByPoint) -> list[Constraint]:
    """Returns its rows by node and then by time."""
    network, nodes = samples.network, samples.network.nodes
    leaving, arriving = edges_at_nodes(network)
    reservoirs, leak = set(block.reservoirs), by_id(nodes, nodes.leak)
    fed = np.flatnonzero(network.controls.is_pump == 0)
    inputs = by_node(network, network.controls.target[fed], network.controls.named(fed))
    supply = _indexed(nodes.ids, axis, _per_point(block.supply, nodes.ids, samples.supply))
    sent = _indexed(network.edges.ids, axis, flows)
    delivered = _indexed(network.edges.ids, axis, _deliveries(samples, flows))
    owner = divide_into_parts(block, network, sent, delivered, block.points)  # or the block itself

    @owner.Constraint(block.nodes, block.points)
    def balance(b: Block, v: Id, t: float) -> Expr:
        stored = [axis.per_time(b.stock_rate[v, t])] if v in reservoirs else []
        leaked = [times(leak[v], b.stock[v, t])] if leak[v] else []
        outflow = [sent[e, t] for e in leaving[v]]
        inflow = [delivered[e, t] for e in arriving[v]]
        fed_in = [b.input[k, t] for k in inputs[v]]
        return fast_sum(stored + leaked + outflow, minus=inflow + fed_in) == supply[v, t]

    return list(owner.balance.values())


def _deliveries(samples: Samples, flows: ByPoint) -> ByPoint:
    """gain·x(t − transit). A delayed flow is a mix of the flows at some earlier points."""
    edges, gains = samples.network.edges, Gains(samples.network.edges)
    at_once = [list(gains.delivered(dict(zip(edges.ids, row, strict=True))).values()) for row in flows]
    delivered = [list(row) for row in at_once]
    for transit, (arrivals, departures, shares) in samples.delays.items():
        mixes: list[list[tuple[float, int]]] = [[] for _ in flows]
        for j, earlier, share in zip(arrivals.tolist(), departures.tolist(), shares.tolist(), strict=True):
            mixes[j].append((share, earlier))
        for k in np.flatnonzero(edges.transit == transit).tolist() if transit else ():
            for j, mix in enumerate(mixes):
                delivered[j][k] = sum(share * at_once[earlier][k] for share, earlier in mix)
    return delivered


def _indexed(ids: Sequence[Id], axis: TimeAxis, table: ByPoint) -> dict[tuple[Id, float], Expr]:
    rows = zip(axis.points, table, strict=True)
    return {(k, t): entry for t, row in rows for k, entry in zip(ids, row, strict=True)}


def _per_point(parameter: Component, ids: Sequence[Id], sampled: Array) -> ByPoint:
    """The mutable parameter where the data are constant, the sampled number elsewhere."""
    constant = [parameter[k] if k in parameter else None for k in ids]  # noqa: SIM401 (a Param has no get)
    return [[x if p is None else p for p, x in zip(constant, row, strict=True)] for row in sampled.tolist()]


def _add_pipes(block: Block, samples: Samples, axis: TimeAxis) -> None:
    nodes, edges = samples.network.nodes, samples.network.edges
    tail = dict(zip(edges.ids, nodes.named(edges.tail), strict=True))
    head = dict(zip(edges.ids, nodes.named(edges.head), strict=True))
    mass, friction = by_id(edges, edges.inertia), by_id(edges, edges.friction)
    capacitance, pumped = by_id(nodes, nodes.capacitance), {e for e, _ in block.pump}
    block.pipes = id_set(edges.named(np.flatnonzero(edges.is_pipe)))
    block.potential = pyo.Var(nodes.named(samples.junctions), block.points)

    def potential(v: Id, t: float) -> Expr:
        return block.stock[v, t] / capacitance[v] if v in block.reservoirs else block.potential[v, t]

    @block.Constraint(block.pipes, block.points)
    def pipe(b: Block, e: Id, t: float) -> Expr:
        acceleration = axis.per_time(b.momentum_rate[e, t]) if mass[e] else 0
        pump = b.pump[e, t] if e in pumped else 0
        drive = potential(tail[e], t) - potential(head[e], t) + pump
        return acceleration + friction[e] * b.flow[e, t] - drive == 0

    @block.Constraint(block.inert_edges, block.points)
    def inertia(b: Block, e: Id, t: float) -> Expr:
        return b.momentum[e, t] - mass[e] * b.flow[e, t] == 0


def _add_hulls(
    block: Block, samples: Samples, axis: TimeAxis, flows: ByPoint, controls: ByPoint, editable: bool
) -> None:
    edges = samples.network.edges
    if samples.enclosed:
        capacity = samples.network.nodes.capacity[samples.reservoirs]
        enclose_states(
            block,
            "stock_hull",
            axis,
            block.stock,
            block.reservoirs,
            (np.zeros(len(capacity)), capacity),
            editable,
        )
    if samples.flows_enclosed:
        steered = {k: edges.ids[k] for k in np.flatnonzero(edges.inertia == 0).tolist()}
        enclose_controls(block, "flow_hull", axis, flows, steered, samples.enclosure(samples.edges), editable)
        numbered = {k: k for k in range(len(samples.network.controls))}
        enclose_controls(
            block, "control_hull", axis, controls, numbered, samples.enclosure(samples.controls), editable
        )


def _add_ramps(block: Block, samples: Samples, axis: TimeAxis, flows: ByPoint, controls: ByPoint) -> None:
    """Each row compares a Bernstein coefficient with the one before, so the ramp holds at every instant."""
    block.ramp_limit = pyo.Constraint(pyo.Any)
    values = [value for both in zip(flows, controls, strict=True) for row in both for value in row]
    places = np.arange(len(values)).reshape(len(flows), -1)
    for ramp in ramps_of(samples.network):
        rows = samples.ramp_rows(ramp)
        count, points = rows.matrix.shape
        indices = [(ramp.name, t) for t in axis.points[points - count : points]]
        add_rows(
            block.ramp_limit,
            indices,
            on_variables(rows, places[:, ramp.columns], ramp.signs, len(values)),
            values,
        )


def _add_total_cost(
    block: Block, samples: Samples, axis: TimeAxis, flows: ByPoint, controls: ByPoint
) -> None:
    network, edges = samples.network, samples.network.edges
    if edges.piecewise:
        add_piecewise_costs(block, edges, block.points)
    edge_costs = _per_point(block.cost, edges.ids, samples.edges.cost - edges.extra_slope)
    holding = {v: cost for v, cost in by_id(network.nodes, network.nodes.cost).items() if cost}
    integrand = []
    for j, (t, weight) in enumerate(zip(axis.points, samples.weights.tolist(), strict=True)):
        linear = products(edge_costs[j], flows[j])
        linear += extra_linear_costs(edges, flows[j])
        linear += products(samples.controls.cost[j].tolist(), controls[j])
        linear += [times(cost, block.stock[node, t]) for node, cost in holding.items()]
        linear += [block.piecewise_cost[e, t] for e in edges.named(edges.piecewise)]
        integrand += [weight * fast_sum(linear)] if linear else []
        integrand += congestion_costs(edges, flows[j], weight)
        integrand += congestion_costs(network.controls, controls[j], weight)
    worth = by_id(network.nodes, network.nodes.final_value)
    integrand += [times(-value, block.stock[v, axis.ends[-1]]) for v, value in worth.items() if value]
    block.total_cost = pyo.Expression(expr=pyo.quicksum(integrand))
