"""The paper's example: a warehouse sends one unit to each of four customers."""

import pyomo.environ as pyo

import phflow

net = phflow.Network("figure 1")
net.add_node(1, supply=4)
for customer in (2, 3, 4, 5):
    net.add_node(customer, supply=-1)
roads = [(1, 2, 4, 1), (1, 4, 4, 4), (2, 3, 3, 1), (3, 1, 2, 2), (3, 4, 3, 1), (4, 5, 3, 1), (5, 1, 1, 1)]
for tail, head, capacity, cost in roads:
    net.add_edge(tail, head, capacity=capacity, cost=cost)

# The classical LP is a plain Pyomo model, and any Pyomo solver takes it.
classical = phflow.build(net, "mcnf")
classical.balance.pprint()
pyo.SolverFactory("appsi_highs").solve(classical)
print("LP optimum:", classical.total_cost())

# The control problem chooses the initial flow of a system that a feedback holds still.
control = phflow.build(net, "phs", elements=2)
print("\ndirect:", phflow.solve(control, "direct").flow.round(9).to_dict())

# Algorithm 1, from the flow of cost 20 in the paper's figure.
descent = phflow.solve(net, "adjoint", start=[4, 2, 3, 2, 0, 1, 0])
print(descent.history[["cost", "gap", "step"]])

# A constraint of our own: the first road may carry only three units.
control.quota = pyo.Constraint(expr=control.initial_flow["1->2"] <= 3)
print(f"\nwith a quota: {phflow.solve(control).objective:.6g}\n")

print(phflow.compare(net))
