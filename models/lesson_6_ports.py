# %% [markdown]
# # Lesson 6: ports
#
# Three villages along a valley are built alike. We describe one, name the nodes at which it can be
# joined, and place copies.

# %%
import numpy as np

import phflow

village = phflow.Network("village")
village.add_node("upper")
village.add_node("market", supply=-4)
village.add_node("lower")
village.add_edge("upper", "market", cost=1)
village.add_edge("market", "lower", cost=1)
village.add_edge("upper", "lower", id="bypass", cost=1, congestion={"coefficient": 0.2, "power": 2})
village.add_port("in", "upper")
village.add_port("out", "lower")

valley = phflow.Network("valley")
valley.add_node("dairy", supply=12)
above = "dairy"
for name in ("first", "second", "third"):
    valley.add_part(name, village)
    valley.join(above, f"{name}.in", cost=2)
    above = f"{name}.out"

whole = phflow.solve(valley, "direct")
print(whole.part("first").flow.round(3), "\nthrough its lower port:", whole.port("first.out").round(3).item())

# %% [markdown]
# A part needs to know only the prices at its ports. The method `decomposed` lets each part solve its own
# equations, and moves the port prices until the port flows agree.

# %%
apart = phflow.solve(valley, "decomposed")
print(apart.history[["cost", "violation", "gap"]], "\nwhole:", whole.objective)

# %% [markdown]
# Systems have ports too. The rule $u_a = -y_b,\ u_b = y_a$ passes power from one to the other and loses
# none, so the joined system is port-Hamiltonian again and its energy is the sum.

# %%
spring = phflow.System(
    lambda z: z @ z / 2, J=[[0, 1], [-1, 0]], B=[[0], [0.2]], states=["q", "p"], inputs=["end"]
)
pair = phflow.interconnect({"a": spring, "b": spring}, [("a.end", "b.end")])
run = phflow.simulate(pair, {"a.q": 1}, horizon=80, steps=400)
in_b = (run.state["b.q"] ** 2 + run.state["b.p"] ** 2) / 2
print(f"total energy varies by {np.ptp(run.energy.stored):.0e}; b holds up to {in_b.max():.2f} of 0.5")

# %% [markdown]
# ## Exercises
#
# 1. Make the valley 30 villages long. How does the number of rounds grow?
# 2. Give the join into the third village a capacity of 3. What does the error say?
# 3. Run `evacuation.py`. Which is worth more: a second elevator, or a wider east stair?
