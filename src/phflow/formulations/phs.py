"""The paper's optimal control problem, for a static network."""

from __future__ import annotations

import numpy as np
import pyomo.core as pyo
from pyomo.dae import DerivativeVar

from phflow._common import Id
from phflow._libraries import Block, Expr, Variable
from phflow.deadline import check_deadline, with_deadline
from phflow.discretization.mesh import Mesh
from phflow.discretization.schemes import Scheme
from phflow.formulations.costs import add_piecewise_costs, congestion_costs
from phflow.formulations.objective import TotalCost
from phflow.formulations.record import BuildRecord
from phflow.network.data import NetworkData
from phflow.network.scales import cost_scale
from phflow.program.matrices import Matrices
from phflow.program.terms import fast_sum, times
from phflow.program.time_axis import TimeAxis
from phflow.program.to_pyomo import Writer
from phflow.symbolic.tracing import trace

DEFAULT_ELEMENTS = 2  # the feedback holds the flow still, so more would add nothing


def fill_phs(block: Block, form: Matrices, mesh: Mesh, scheme: Scheme) -> BuildRecord:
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

    With many commodities, w is the total of their initial flows. Each obeys the same
    linear dynamics, and so does their sum, which is all that the model has to integrate.
    """
    writer = Writer(block, form, flow="initial_flow", validate=_stop_squaring_if_negative)
    writer.add_variables(form.edges.lower, form.edges.capacity)
    controls = writer.variables[0].tolist()

    axis = TimeAxis(block, mesh, scheme)
    block.rho = pyo.Var(block.nodes, block.t)
    block.flow = pyo.Var(block.edges, block.t)
    block.rho_rate = DerivativeVar(block.rho, wrt=block.t)
    block.flow_rate = DerivativeVar(block.flow, wrt=block.t)
    axis.discretize(block)

    balance = writer.add_equations(form.nodes.supply[None], [writer.delivered(controls)])[0]
    _add_dynamics(block, form if form.source.commodities is None else form.source, axis)
    _add_functional(block, writer, axis)
    return BuildRecord.of("phs", writer, balance.tolist(), axis=axis)


def _add_dynamics(block: Block, network: NetworkData, axis: TimeAxis) -> None:
    """Add the dynamics of ρ and x. An input has no tail, and an unused supply no head."""
    nodes, edges = list(block.nodes), network.edges
    tail, head = (
        {e: nodes[v] for e, v in zip(block.edges, ends.tolist(), strict=False) if v != network.root}
        for ends in (edges.tail, edges.head)
    )
    row = {e: k for k, e in enumerate(block.edges)}

    def with_gain(e: Id, variable: Variable, t: float) -> Expr:  # gain(x)·variable
        if row[e] in edges.gain_function:
            return trace(f"the gain of edge {e!r}", edges.gain_function[row[e]], block.flow[e, t]) * variable
        return variable if edges.gain[row[e]] == 1 else times(float(edges.gain[row[e]]), variable)

    a_x: dict[tuple[Id, float], Expr] = {}
    for t in block.points:
        leaving, arriving = ({v: [] for v in nodes} for _ in range(2))  # type: ignore[var-annotated]
        for e, v in tail.items():
            leaving[v].append(block.flow[e, t])
        for e, v in head.items():
            arriving[v].append(with_gain(e, block.flow[e, t], t))
        a_x |= {(v, t): fast_sum(leaving[v], minus=arriving[v]) for v in with_deadline(nodes)}

    @block.Expression(block.nodes, block.points)
    def feedback(b: Block, v: Id, t: float) -> Expr:  # u = −A x
        return -a_x[v, t]

    @block.Constraint(block.nodes, block.points)
    def rho_dynamics(b: Block, v: Id, t: float) -> Expr:  # ρ' = A x + u
        return axis.per_time(b.rho_rate[v, t]) == a_x[v, t] + b.feedback[v, t]

    @block.Constraint(block.edges, block.points)
    def flow_dynamics(b: Block, e: Id, t: float) -> Expr:  # x' + Aᵀρ = 0
        check_deadline()
        at_tail = [b.rho[tail[e], t]] if e in tail else []
        at_head = [with_gain(e, b.rho[head[e], t], t)] if e in head else []
        return fast_sum([axis.per_time(b.flow_rate[e, t]), *at_tail], minus=at_head) == 0

    @block.Constraint(block.nodes)
    def rho_start(b: Block, v: Id) -> Expr:  # ρ(0) = 0
        return b.rho[v, 0] == 0

    @block.Constraint(block.edges)
    def flow_start(b: Block, e: Id) -> Expr:  # x(0) = w
        return b.flow[e, 0] == b.initial_flow[e]


def _add_functional(block: Block, writer: Writer, axis: TimeAxis) -> None:
    form = writer.form
    edges, squared = form.edges, may_square(form)
    unit = cost_scale(form.sizing) / 100  # a cost rate near 100 keeps Ipopt's steps well scaled
    block.cost_unit = pyo.Param(initialize=unit)
    block.power = pyo.Param(initialize=2 if squared else 1, mutable=True)
    if edges.piecewise:
        add_piecewise_costs(block, edges, block.points)

    def cost_at(b: Block, t: float) -> Expr:  # C(x(t))
        check_deadline()
        # What belongs to one of several commodities has no state, and is priced as it is chosen.
        flow = [*(b.flow[e, t] for e in b.edges), *writer.variables[0, len(b.edges) :]]
        linear = writer.linear_costs(edges.cost, flow)
        linear += [b.piecewise_cost[e, t] for e in edges.named(edges.piecewise)]
        return fast_sum(linear) / unit + pyo.quicksum(congestion_costs(edges, flow, weight=1 / unit))

    if squared:  # a variable of its own: expanding (c·x)² would fill the whole Hessian
        block.cost_rate = pyo.Var(block.points, initialize=100.0)
        block.cost_sum = pyo.Constraint(block.points, rule=lambda b, t: b.cost_rate[t] == cost_at(b, t))
    else:
        block.cost_rate = pyo.Expression(block.points, rule=cost_at)
    block.functional = pyo.Expression(expr=_functional(block))
    horizon = axis.mesh.horizon
    mean = sum(block.weight[t] * unit / horizon * block.cost_rate[t] for t in block.points)
    block.total_cost = TotalCost(expr=mean)


def may_square(form: Matrices) -> bool:
    """Return whether there is one commodity, with a linear cost that is never negative, as in the paper."""
    edges = form.edges
    linear = edges.has_linear_costs and form.source.commodities is None
    return linear and bool(np.all((edges.slope == 0) | ((edges.slope > 0) & (edges.lower >= 0))))


def _functional(block: Block) -> Expr:
    power = block.power.value  # a plain number: solvers must see that the functional is quadratic
    rate = block._phflow["cost_rate"] if hasattr(block, "_phflow") else block.cost_rate
    return sum(block.weight[t] * rate[t] ** power for t in block.points)


def stop_squaring(block: Block) -> None:
    """Integrate the cost itself from now on, unless the user has replaced the functional."""
    record = getattr(block, "_phflow", None)
    if block.power.value == 1 or (record and not record.is_as_built(block.functional)):
        return
    block.power = 1
    block.functional.expr = _functional(block)
    if record:
        record.adopt(block.functional)


def _stop_squaring_if_negative(block: Block, cost: float, edge: Id) -> bool:
    """Stop squaring if the cost can now be negative. Pyomo calls this for each new value of `cost`."""
    if not hasattr(block, "_phflow"):  # still being built
        return True
    lower = block._phflow["initial_flow"][edge].lb
    if cost < 0 or (cost > 0 and (lower is None or lower < 0)):
        stop_squaring(block)
    return True
