"""What users would run instead of phflow. Each takes a network in memory and returns the optimal cost."""

import tempfile
from pathlib import Path

import numpy as np

ADAPTIVE = {"print_level": 0, "sb": "yes", "mu_strategy": "adaptive"}


def integers(network):
    nodes, edges = network._network_data.nodes, network._network_data.edges
    assert not edges.lower.any()
    return [
        column.astype(np.int64)
        for column in (nodes.supply, edges.tail, edges.head, edges.capacity, edges.cost)
    ]


def incidence(network):
    from phflow.systems.structure import incidence

    return incidence(network._network_data)


def stars(count, tail, head):
    leaving, entering = ([[] for _ in range(count)] for _ in range(2))
    for k, (start, end) in enumerate(zip(tail, head, strict=True)):
        leaving[start].append(k)
        entering[end].append(k)
    return leaving, entering


def pyomo_script(network, presolve):
    import pyomo.environ as pyo

    supply, tail, head, capacity, cost = (column.tolist() for column in integers(network))
    leaving, entering = stars(len(supply), tail, head)
    model = pyo.ConcreteModel()
    model.x = x = pyo.Var(range(len(cost)), bounds=lambda _, k: (0, capacity[k]))
    model.balance = pyo.Constraint(
        [v for v in range(len(supply)) if leaving[v] or entering[v]],
        rule=lambda _, v: sum(x[k] for k in leaving[v]) - sum(x[k] for k in entering[v]) == supply[v],
    )
    model.cost = pyo.Objective(expr=sum(c * x[k] for k, c in enumerate(cost)))
    pyo.SolverFactory("highs").solve(model, options={"presolve": presolve})
    return model.cost()


def or_tools(network):
    from ortools.graph.python.min_cost_flow import SimpleMinCostFlow

    supply, *arcs = integers(network)
    solver = SimpleMinCostFlow()
    added = solver.add_arcs_with_capacity_and_unit_cost(*arcs)
    solver.set_nodes_supplies(np.arange(len(supply)), supply)
    assert solver.solve() == solver.OPTIMAL
    return float(solver.flows(added) @ arcs[-1])


def pyomo_highs(model):
    """Pyomo's own interface to HiGHS. It neither loads the answer into the model nor checks it."""
    from pyomo.contrib.solver.common.factory import SolverFactory

    return SolverFactory("highs").solve(model, load_solutions=False).incumbent_objective


def lemon(network):
    """pylmcf takes no negative costs, so such arcs are saturated and turned around."""
    import pylmcf

    supply, tail, head, capacity, cost = integers(network)
    turned = cost < 0
    np.subtract.at(supply, tail[turned], capacity[turned])
    np.add.at(supply, head[turned], capacity[turned])
    tail, head = np.where(turned, head, tail), np.where(turned, tail, head)
    order = np.argsort(tail * len(supply) + head)
    graph = pylmcf.Graph(len(supply), tail[order], head[order])
    graph.set_node_supply(supply)
    graph.set_edge_capacities(capacity[order])
    graph.set_edge_costs(np.abs(cost)[order])
    graph.solve()
    return float(graph.total_cost() + cost[turned] @ capacity[turned])


def networkx(graph):
    import networkx

    return float(networkx.network_simplex(graph)[0])


def dae_script(network, tuned):
    """The paper's problem on phflow's default grid, scaled.

    `tuned` substitutes the feedback and lets Pyomo's linear presolve remove the states.
    """
    import casadi
    import pyomo.environ as pyo
    from pyomo.dae import ContinuousSet, DerivativeVar, Integral
    from pyomo.repn.plugins.nl_writer import NLWriter

    supply, tail, head, capacity, cost = (column.tolist() for column in integers(network))
    leaving, entering = stars(len(supply), tail, head)
    size = max(supply)
    unit = float(np.median(cost)) * sum(b for b in supply if b > 0) / 100
    m = pyo.ConcreteModel()
    m.t, nodes, edges = ContinuousSet(bounds=(0, 1)), range(len(supply)), range(len(cost))
    m.w = pyo.Var(edges, bounds=lambda _, k: (0, capacity[k] / size))
    m.x, m.rho, m.u = pyo.Var(edges, m.t), pyo.Var(nodes, m.t), pyo.Var(nodes, m.t)
    m.dx, m.drho, m.total = DerivativeVar(m.x), DerivativeVar(m.rho), pyo.Var(m.t)

    def outflow(v, flow):
        return sum(flow(k) for k in leaving[v]) - sum(flow(k) for k in entering[v])

    if tuned:
        m.potentials = pyo.Constraint(nodes, m.t, rule=lambda m, v, t: m.drho[v, t] == 0)
    else:
        m.feedback = pyo.Constraint(
            nodes, m.t, rule=lambda m, v, t: m.u[v, t] == -outflow(v, lambda k: m.x[k, t])
        )
        m.potentials = pyo.Constraint(
            nodes, m.t, rule=lambda m, v, t: m.drho[v, t] == outflow(v, lambda k: m.x[k, t]) + m.u[v, t]
        )
    m.flows = pyo.Constraint(
        edges, m.t, rule=lambda m, k, t: m.dx[k, t] == m.rho[head[k], t] - m.rho[tail[k], t]
    )
    m.empty = pyo.Constraint(nodes, rule=lambda m, v: m.rho[v, 0] == 0)
    m.start = pyo.Constraint(edges, rule=lambda m, k: m.x[k, 0] == m.w[k])
    m.balance = pyo.Constraint(nodes[1:], rule=lambda m, v: outflow(v, lambda k: m.w[k]) == supply[v] / size)
    m.sum = pyo.Constraint(
        m.t, rule=lambda m, t: m.total[t] == sum(cost[k] * size / unit * m.x[k, t] for k in edges)
    )
    m.square = Integral(m.t, rule=lambda m, t: m.total[t] ** 2)
    m.objective = pyo.Objective(rule=lambda m: m.square)
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=2)
    with tempfile.TemporaryDirectory() as folder:
        with open(path := Path(folder, "model.nl"), "w") as stream:
            NLWriter().write(m, stream, linear_presolve=tuned, export_defined_variables=False)
        problem = casadi.NlpBuilder()
        problem.import_nl(str(path))
    solver = casadi.nlpsol(
        "ipopt", "ipopt", problem, {"expand": True, "print_time": False, "ipopt": ADAPTIVE}
    )
    found = solver(x0=problem.x_init, lbx=problem.x_lb, ubx=problem.x_ub, lbg=problem.g_lb, ubg=problem.g_ub)
    return float(found["f"]) ** 0.5 * unit


def scaled_quadratic(network):
    """Flows in units of the largest supply, and costs near 1; one redundant balance is left out."""
    nodes, edges = network._network_data.nodes, network._network_data.edges
    size = nodes.supply.max()
    unit = np.median(edges.cost) * size
    costs = edges.cost * size / unit, edges.coefficient * size**2 / unit
    return *costs, incidence(network)[1:].tocsc(), nodes.supply[1:] / size, edges.capacity / size, unit


def ipopt_on_arrays(network):
    import casadi
    from scipy import sparse

    linear, square, a, b, capacity, unit = scaled_quadratic(network)
    x = casadi.MX.sym("x", len(linear))
    problem = {
        "x": x,
        "f": casadi.dot(linear, x) + casadi.dot(square, x**2),
        "g": casadi.DM(sparse.csc_matrix(a)) @ x,
    }
    options = ADAPTIVE | {"hessian_constant": "yes", "jac_c_constant": "yes", "tol": 1e-7}
    found = casadi.nlpsol("ipopt", "ipopt", problem, {"print_time": False, "ipopt": options})(
        lbx=0, ubx=capacity, lbg=b, ubg=b
    )
    return float(found["f"]) * unit


def piqp_on_arrays(network):
    import piqp
    from scipy import sparse

    linear, square, a, b, capacity, unit = scaled_quadratic(network)
    solver = piqp.SparseSolver()
    solver.settings.eps_abs = solver.settings.eps_duality_gap_rel = 1e-7
    solver.setup(
        sparse.csc_matrix(sparse.diags_array(2 * square)),
        linear,
        sparse.csc_matrix(a),
        b,
        x_l=0 * capacity,
        x_u=capacity,
    )
    solver.solve()
    return solver.result.info.primal_obj * unit


def admm_rounds(network, optimum, penalty, most=2000):
    """The rounds that ADMM needs on a static network in parts to get cost and port flows to 1e-4."""
    import piqp
    from scipy import sparse

    a, edges, supply = (
        incidence(network).tocsr(),
        network._network_data.edges,
        network._network_data.nodes.supply,
    )
    owned = [np.flatnonzero(edges.part == part) for part in np.unique(edges.part)]
    touches = np.array([abs(a[:, k]).sum(axis=1) > 0 for k in owned])
    sharing, parts = np.maximum(touches.sum(axis=0), 1), []
    for k, touched in zip(owned, touches, strict=True):
        inner, ports = (np.flatnonzero(touched & side) for side in (sharing == 1, sharing > 1))
        at_ports, solver = a[ports][:, k], piqp.SparseSolver()
        matrices = (
            sparse.csc_matrix(m).sorted_indices() for m in (penalty * at_ports.T @ at_ports, a[inner][:, k])
        )
        solver.setup(
            next(matrices),
            edges.cost[k],
            next(matrices),
            supply[inner],
            x_l=edges.lower[k],
            x_u=edges.capacity[k],
        )
        parts.append((k, ports, at_ports, solver))
    flow, prices = np.zeros(len(edges)), np.zeros(len(supply))
    for done in range(1, most + 1):
        share = (a @ flow - supply) / sharing
        for k, ports, at_ports, solver in parts:
            solver.update(
                c=edges.cost[k] + at_ports.T @ (prices[ports] - penalty * (at_ports @ flow[k] - share[ports]))
            )
            assert solver.solve() == piqp.PIQP_SOLVED
            flow[k] = solver.result.x
        missing = a @ flow - supply
        prices += penalty * missing / sharing
        if max(np.abs(missing).max() / np.abs(supply).max(), abs(edges.cost @ flow / optimum - 1)) < 1e-4:
            return done
    return float("inf")


def facility_script(data, tight=True):
    """The textbook model, with each delivery linked to its site if `tight`; to the same gap as phflow's."""
    import pyomo.environ as pyo

    capacity, fixed, demand, cost = (values.tolist() for values in data)
    sites, customers, m = range(len(capacity)), range(len(demand)), pyo.ConcreteModel()
    m.open, m.ship = pyo.Var(sites, domain=pyo.Binary), pyo.Var(sites, customers, bounds=(0, None))
    m.served = pyo.Constraint(customers, rule=lambda m, j: sum(m.ship[i, j] for i in sites) == demand[j])
    m.fits = pyo.Constraint(
        sites, rule=lambda m, i: sum(m.ship[i, j] for j in customers) <= capacity[i] * m.open[i]
    )
    if tight:
        m.link = pyo.Constraint(sites, customers, rule=lambda m, i, j: m.ship[i, j] <= demand[j] * m.open[i])
    shipping = sum(cost[i][j] * m.ship[i, j] for i, j in m.ship)
    m.cost = pyo.Objective(expr=shipping + sum(fixed[i] * m.open[i] for i in sites))
    pyo.SolverFactory("highs").solve(m, options={"mip_rel_gap": 5e-7})
    return m.cost()


def pypsa_network(data):
    """The smallest model of families.dispatch: a StorageUnit for a store with its two edges."""
    import logging

    import pandas as pd
    import pypsa

    logging.disable(logging.WARNING)
    network = pypsa.Network(snapshots=range(len(data["load"])))
    buses = pd.Index([f"bus{b}" for b in range(len(data["markup"]))])
    network.add("Bus", buses)
    network.add("Load", buses, bus=buses, p_set=pd.DataFrame(data["load"], columns=buses))
    wind = pd.DataFrame(data["wind"] / 120, columns=buses + " wind")
    network.add("Generator", wind.columns, bus=buses, p_nom=120, p_max_pu=wind)
    for name, (capacity, cost) in data["plants"].items():
        ramp = data["ramp"] / capacity if data["ramp"] and name == "base" else np.nan
        plant = {"p_nom": capacity, "marginal_cost": cost * data["markup"]}
        network.add(
            "Generator", buses + f" {name}", bus=buses, ramp_limit_up=ramp, ramp_limit_down=ramp, **plant
        )
    # Its limit of 30 is on what enters an edge, so 27 reach the bus.
    store = {
        "p_nom": 30,
        "p_max_pu": 0.9,
        "max_hours": 5,
        "efficiency_store": 0.9,
        "efficiency_dispatch": 0.9,
    }
    worth = pd.DataFrame(0.0, network.snapshots, buses + " store")
    worth.iloc[-1] = -data["final_value"]
    store |= {"marginal_cost_storage": worth} if data["final_value"] else {}
    network.add("StorageUnit", worth.columns, bus=buses, cyclic_state_of_charge=data["cyclic"], **store)
    lines, efficiency = np.array(data["lines"]), data["line_efficiency"]
    lines = np.vstack([lines, lines[:, ::-1]]) if efficiency else lines
    line = {"efficiency": efficiency} if efficiency else {"p_min_pu": -1}
    names = [f"line{k}" for k in range(len(lines))]
    network.add("Link", names, bus0=buses[lines[:, 0]], bus1=buses[lines[:, 1]], p_nom=35, **line)
    return network


def pypsa_cost(network):
    network.optimize(
        solver_name="highs", io_api="direct", log_to_console=False, include_objective_constant=False
    )
    return network.objective


def ends_of(network):
    """The largest supplier and the largest customer, by row."""
    supply = network._network_data.nodes.supply
    return int(supply.argmax()), int(supply.argmin())


def or_tools_maximum_flow(network):
    """The cheapest maximum flow, as phflow gives it."""
    from ortools.graph.python.min_cost_flow import SimpleMinCostFlow

    _, tail, head, capacity, cost = integers(network)
    solver, (source, sink) = SimpleMinCostFlow(), ends_of(network)
    added = solver.add_arcs_with_capacity_and_unit_cost(tail, head, capacity, cost)
    solver.set_node_supply(source, most := int(capacity[tail == source].sum()))
    solver.set_node_supply(sink, -most)
    assert solver.solve_max_flow_with_min_cost() == solver.OPTIMAL
    solver.flows(added)
    return float(solver.maximum_flow())


def or_tools_circulation(network):
    """The same, posed as phflow poses it: a minimum cost flow with an edge back."""
    from ortools.graph.python.min_cost_flow import SimpleMinCostFlow

    supply, tail, head, capacity, cost = integers(network)
    solver, (source, sink) = SimpleMinCostFlow(), ends_of(network)
    added = solver.add_arcs_with_capacity_and_unit_cost(tail, head, capacity, cost)
    most, reward = int(capacity[tail == source].sum()), int(len(supply) * cost.max() + 1)
    back = solver.add_arc_with_capacity_and_unit_cost(sink, source, most, -reward)
    assert solver.solve() == solver.OPTIMAL
    solver.flows(added)
    return float(solver.flow(back))


def scipy_maximum_flow(network):
    """Any maximum flow: it knows no costs."""
    from scipy.sparse import csgraph, csr_array

    supply, tail, head, capacity, _ = integers(network)
    ends = tail.astype(np.int32), head.astype(np.int32)
    graph = csr_array((capacity.astype(np.int32), ends), shape=(len(supply),) * 2)
    return float(csgraph.maximum_flow(graph, *ends_of(network)).flow_value)


def or_tools_assignment(costs):
    from ortools.graph.python.min_cost_flow import SimpleMinCostFlow

    count, cost, solver = len(costs), costs.to_numpy().ravel(), SimpleMinCostFlow()
    row, column = np.divmod(np.arange(count**2), count)
    added = solver.add_arcs_with_capacity_and_unit_cost(row, count + column, np.ones_like(cost), cost)
    solver.set_nodes_supplies(np.arange(2 * count), np.repeat([1, -1], count))
    assert solver.solve() == solver.OPTIMAL
    return float(solver.flows(added) @ cost)


def scipy_assignment(costs):
    from scipy.optimize import linear_sum_assignment

    return float(costs.to_numpy()[linear_sum_assignment(costs.to_numpy())].sum())


def or_tools_closures(problem):
    """Each closure anew. Returns the sum of the optima, of those that have one."""
    from ortools.graph.python.min_cost_flow import SimpleMinCostFlow

    network, rows = problem
    (supply, tail, head, capacity, cost), total = integers(network), 0.0
    for row in rows:
        solver, closed = SimpleMinCostFlow(), capacity * (np.arange(len(cost)) != row)
        added = solver.add_arcs_with_capacity_and_unit_cost(tail, head, closed, cost)
        solver.set_nodes_supplies(np.arange(len(supply)), supply)
        if solver.solve() == solver.OPTIMAL:
            total += solver.flows(added) @ cost
    return float(total)
