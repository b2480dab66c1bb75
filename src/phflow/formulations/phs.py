"""The paper's optimal control problem, for a static network."""

from __future__ import annotations

from typing import Any

import numpy as np
import pyomo.core as pyo
from pyomo.dae import DerivativeVar

from phflow.formulations import terms
from phflow.formulations.balance import add_balance, net_outflows
from phflow.formulations.origin import Origin
from phflow.formulations.time_axis import TimeAxis
from phflow.grids.mesh import Mesh
from phflow.grids.schemes import Scheme
from phflow.network.columns import Columns
from phflow.network.rewrite import cost_scale


def fill_phs(block: Any, network: Columns, mesh: Mesh, scheme: Scheme) -> Origin:
    """Choose the initial flow w of a port-Hamiltonian system:

        min  ∫ C(x(t))² dt   subject to   ρ' = A x + u,   ρ(0) = 0,   u = −A x,
                                          x' = −Aᵀρ,      x(0) = w,
                                          A w = b,        lower ≤ w ≤ capacity

        w        initial_flow[e]                 A w = b    balance[v]
        x        flow[e, t], flow_rate           x' = …     flow_dynamics, flow_start
        ρ        rho[v, t], rho_rate             ρ' = …     rho_dynamics, rho_start
        u        feedback[v, t]                  c, b       cost[e], supply[v]; mutable
        C(x(t))  cost_rate[t], in cost_units     ∫ … dt     functional

    The square keeps the minimizer only while C ≥ 0. Where that is not certain, `power` is 1 and the
    cost itself is integrated. `total_cost` is the mean of C in the user's units.
    """
    edges = network.edges
    terms.add_network_data(block, network)
    block.initial_flow = pyo.Var(block.edges)
    control = list(block.initial_flow.values())
    terms.set_bounds(control, edges.lower, edges.capacity)

    axis = TimeAxis(block, mesh, scheme)
    block.rho = pyo.Var(block.nodes, block.t)
    block.flow = pyo.Var(block.edges, block.t)
    block.rho_rate = DerivativeVar(block.rho, wrt=block.t)
    block.flow_rate = DerivativeVar(block.flow, wrt=block.t)
    axis.discretize(block)

    supply = list(block.supply.values())
    balance = add_balance(block, network, [control], [terms.arrivals(edges, control)], [supply])
    _add_dynamics(block, network, axis)
    _add_functional(block, network, axis)
    return Origin("phs", network, balance, axis)


def _add_dynamics(block: Any, network: Columns, axis: TimeAxis) -> None:
    edges, per_time = network.edges, 1 / axis.unit
    flows = axis.table(block.flow, edges.ids)
    outflows = net_outflows(network, flows, [terms.arrivals(edges, flow) for flow in flows])
    block.feedback = pyo.Expression(block.nodes, block.points)
    block.rho_dynamics = pyo.Constraint(block.nodes, block.points)
    block.flow_dynamics = pyo.Constraint(block.edges, block.points)
    ends = list(zip(edges.ids, edges.tail.tolist(), edges.head.tolist(), strict=True))
    for t, flow, rho, outflow in zip(
        axis.points, flows, axis.table(block.rho, block.nodes), outflows, strict=True
    ):
        for v, node in enumerate(block.nodes):
            a_x = terms.total(outflow[v])
            block.feedback[node, t] = -a_x
            block.rho_dynamics[node, t] = per_time * block.rho_rate[node, t] == a_x + block.feedback[node, t]
        for k, (edge, tail, head) in enumerate(ends):
            gain = terms.gain_of(edges, k, flow[k])
            at_head = -gain * rho[head] if k in edges.gain_function else terms.times(-gain, rho[head])
            rate = terms.times(per_time, block.flow_rate[edge, t])
            block.flow_dynamics[edge, t] = terms.total([rate, rho[tail], at_head]) == 0
    block.rho_start = pyo.Constraint(block.nodes, rule=lambda b, v: b.rho[v, 0] == 0)
    block.flow_start = pyo.Constraint(block.edges, rule=lambda b, e: b.flow[e, 0] == b.initial_flow[e])


def may_square(network: Columns) -> bool:
    """Whether the cost is linear and cannot be negative, as the paper assumes."""
    edges = network.edges
    linear = not edges.curved.any() and not edges.piecewise
    return linear and bool(np.all((edges.slope == 0) | ((edges.slope > 0) & (edges.lower >= 0))))


def _functional(block: Any) -> Any:
    power = block.power.value  # a plain number: solvers must see that the functional is quadratic
    return sum(block.weight[t] * block.cost_rate[t] ** power for t in block.points)


def stop_squaring(block: Any) -> None:
    """Integrate the cost itself from now on, unless the user has replaced the functional."""
    origin = getattr(block, "_phflow", None)
    if block.power.value == 1 or (origin and block.functional.name in origin.changed_equations()):
        return
    block.power = 1
    block.functional.expr = _functional(block)
    if origin:
        origin.equations = [
            (entry, entry.expr if entry is block.functional else x) for entry, x in origin.equations
        ]


def _stop_squaring_if_negative(block: Any, cost: Any, *edge: Any) -> bool:
    """Pyomo calls this with each new value of `cost`, so the model stays right for any solver."""
    lower = block.initial_flow[edge].lb
    if cost < 0 or (cost > 0 and (lower is None or lower < 0)):
        stop_squaring(block)
    return True


def _add_functional(block: Any, network: Columns, axis: TimeAxis) -> None:
    edges = network.edges
    unit = cost_scale(network) / 100  # a cost rate near 100 keeps Ipopt's steps well scaled
    block.cost_unit = pyo.Param(initialize=unit)
    block.power = pyo.Param(initialize=2 if may_square(network) else 1, mutable=True)
    block.cost._validate = _stop_squaring_if_negative
    if edges.piecewise:
        terms.add_piecewise_costs(block, edges, block.flow, block.points)
    rates = {}
    for t, flow in zip(axis.points, axis.table(block.flow, edges.ids), strict=True):
        linear = terms.linear_costs(edges, list(block.cost.values()), flow)
        linear += [block.piecewise_cost[edges.ids[k], t] for k in edges.piecewise]
        rates[t] = terms.total(linear) / unit + pyo.quicksum(terms.congestion_costs(edges, flow, 1 / unit))
    if may_square(network):
        # A variable of its own: expanding (c·x)² would fill the whole Hessian.
        block.cost_rate = pyo.Var(block.points, initialize=100.0)
        block.cost_sum = pyo.Constraint(block.points, rule=lambda b, t: b.cost_rate[t] == rates[t])
    else:
        block.cost_rate = pyo.Expression(block.points, initialize=rates)
    weighted = [(block.weight[t], block.cost_rate[t]) for t in block.points]
    block.functional = pyo.Expression(expr=_functional(block))
    block.total_cost = pyo.Expression(expr=sum(w * unit / axis.mesh.horizon * rate for w, rate in weighted))
