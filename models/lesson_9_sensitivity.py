# %% [markdown]
# # Lesson 9: sensitivity and integrality
#
# Nine containers go from the works to the quay: by rail through a yard, by barge, or by road. How sure is
# the plan when costs move, and which capacity is worth buying?

# %%
import matplotlib.pyplot as plt
import pyomo.environ as pyo

import phflow

net = phflow.Network("containers")
for node, supply, position in [("works", 9, (0, 0)), ("yard", 0, (1, 0.6)), ("quay", -9, (2, 0))]:
    net.add_node(node, supply, position=position)
net.add_edge("works", "yard", id="siding", cost=1, capacity=4)
net.add_edge("yard", "quay", id="rail", cost=1, capacity=4)
net.add_edge("works", "quay", id="barge", cost=4, capacity=3)
net.add_edge("works", "quay", id="road", cost=7)
result = phflow.solve(net)
result.plot()
print(result.sensitivity().assign(reduced_cost=result.reduced_costs))

# %% [markdown]
# A flow is optimal while no cycle of possible changes has a negative cost. So an edge's cost may move until
# the cheapest such cycle through it costs nothing.
#
# Look at the siding and the rail. Both are full, so the optimum is **degenerate**: several sets of prices
# prove it. The reduced costs come from one of them, as a spreadsheet's report does, and promise a saving
# of 5 from capacity. In truth neither edge is worth widening alone. A sweep shows it.

# %%
wider = {"capacity": 5}
scenarios = {
    "siding": {"edges": {"siding": wider}},
    "rail": {"edges": {"rail": wider}},
    "both": {"edges": {"siding": wider, "rail": wider}},
    "low water": {"edges": {"barge": {"capacity": 0}}},
    "no way": {"edges": {"road": {"capacity": 1}}},
}
print(phflow.sweep(net, scenarios))

# %% [markdown]
# Every answer so far was whole. Each square part of an incidence matrix has the determinant 0, 1 or −1: it
# is **totally unimodular**. With whole supplies and bounds, every corner of the LP is then whole too.
#
# One more row can end that. Suppose that a container on the rail takes two crane hours, one on the barge
# one hour, and that there are eight.

# %%
model = phflow.build(net)
model.cranes = pyo.Constraint(expr=2 * model.flow["rail"] + model.flow["barge"] <= 8)
relaxed = phflow.solve(model)
model.flow.domain = pyo.Integers
whole = phflow.solve(model)
print(f"LP {relaxed.objective:g}:", relaxed.flow.to_dict())
print(f"whole {whole.objective:g}:", whole.flow.to_dict())
plt.show()

# %% [markdown]
# ## Exercises
#
# 1. Set the barge's cost just inside its range, and just outside. What moves?
# 2. Sweep the barge's capacity from 3 to 7. For how many more containers does its `capacity_value` hold?
# 3. Round the LP's flow on the rail down, and send the rest by road. Is that the best whole plan?
