"""A production plan with stock: build boats ahead of the summer, or pay for overtime?"""

import phflow

demand = {"times": [0, 1, 2, 3], "values": [-40, -60, -75, -25], "interpolation": "step"}  # per quarter

net = phflow.Network("boats", horizon=4)
net.add_node("yard", input={})  # material is at hand in any amount
net.add_node("store", supply=demand, reservoir={"initial": 10, "cost": 20})
net.add_edge("yard", "store", id="regular", cost=400, capacity=40)
net.add_edge("yard", "store", id="overtime", cost=450)

comparison = phflow.compare(net)
print(comparison, end="\n\n")

plan = comparison["direct"].at([0.5, 1.1, 1.5, 2.5, 3.5])
print(plan.flow.assign(stock=plan.stock["store"], worth_of_a_boat=-plan.prices["store"]).round(1))
